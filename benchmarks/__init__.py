"""CoNST's benchmarks. `python -m benchmarks` runs every suite, and `python -m benchmarks.SUITE` runs one."""
