"""Runs the benchmark suites, each in a process of its own. Each also runs alone: python -m benchmarks.SUITE --help."""

from __future__ import annotations

import argparse
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from time import perf_counter

from benchmarks import report

SUITES = (
    "race",
    "limits",
    "threads",
    "schedules",
    "matrices",
    "ranks",
    "wild",
    "semirings",
    "layers",
    "dropin",
    "overheads",
    "estimates",
    "regret",
    "fields",
    "decompositions",
    "models",
    "tables",
    "cluster",
)
_RUN = "import sys, benchmarks.{} as suite; sys.exit(suite.main(sys.argv[1:]))"


def main(argv: Sequence[str] | None = None) -> None:
    known = [suite for suite in SUITES if find_spec(f"benchmarks.{suite}")]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"default: all of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="a few small inputs: shows that it works, not how fast")
    options = parser.parse_intermixed_args(argv)
    if unknown := set(options.suites) - set(known):
        parser.error(f"there is no suite '{min(unknown)}'; there are {', '.join(known)}")
    failed = []
    for suite in options.suites or known:
        report.note(f"## {suite}")
        start = perf_counter()
        if subprocess.call([sys.executable, "-c", _RUN.format(suite), *["--quick"] * options.quick]):
            failed.append(suite)
        report.progress(f"{suite} took {perf_counter() - start:.0f} s")
    if failed:
        raise SystemExit(f"error: these suites failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
