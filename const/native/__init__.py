"""What a run needs from the machine: a C compiler, a cache on disk, threads, and a terminal for its progress."""
