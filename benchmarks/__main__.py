"""Runs benchmark suites, each in a process of its own. With no suite named, it runs them all.

The arguments that follow the names go to each suite. `python -m benchmarks SUITE --help` describes those of one.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
from collections.abc import Sequence
from itertools import takewhile
from time import perf_counter

from benchmarks.harness import report

SUITES = (
    "race",
    "limits",
    "threads",
    "schedules",
    "matrices",
    "ranks",
    "wild",
    "blocks",
    "memory",
    "semirings",
    "layers",
    "programs",
    "dropin",
    "overheads",
    "estimates",
    "regret",
    "plans",
    "steady",
    "fields",
    "decompositions",
    "models",
    "tables",
    "cluster",
)


def parsed(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """The suites to run, and the arguments for each of them."""
    if leading := list(takewhile(SUITES.__contains__, argv)):
        return leading, list(argv[len(leading) :])
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"default: all of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help=report.QUICK_HELP)
    options = parser.parse_intermixed_args(argv)
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite '{min(unknown)}'; there are {', '.join(SUITES)}")
    return options.suites or list(SUITES), ["--quick"] if options.quick else []


def succeeds(suite: str, arguments: Sequence[str]) -> bool:
    """Runs the suite in a new process, whose usage message names the command that the user typed."""
    program = f"import sys; sys.argv[0] = 'python -m benchmarks {suite}'; import benchmarks.suites.{suite} as suite"
    return subprocess.call([sys.executable, "-c", f"{program}; suite.main(sys.argv[1:])", *arguments]) == 0


def main(argv: Sequence[str]) -> None:
    suites, arguments = parsed(argv)
    failed = []
    for suite in suites:
        report.note(f"## {suite}")
        start = perf_counter()
        if not succeeds(suite, arguments):
            failed.append(suite)
        report.progress(f"{suite} took {perf_counter() - start:.0f} s")
    if failed:
        raise SystemExit(f"error: these suites failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
