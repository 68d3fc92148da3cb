"""What running C needs from the machine: a compiler, a cache on disk, and threads."""
