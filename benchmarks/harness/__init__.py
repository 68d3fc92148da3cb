"""What all suites use to check results, to measure time and memory, and to print tables."""
