"""CoNST's benchmarks. `python -m benchmarks` runs every suite, and `python -m benchmarks SUITE` runs one.

Each of these imports only from those before it: harness, data, rivals, suites.
"""
