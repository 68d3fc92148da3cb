"""What the suites' command lines and output have in common. Markdown goes to stdout, and progress to stderr."""

from __future__ import annotations

import argparse
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from statistics import geometric_mean
from typing import TypeVar

T = TypeVar("T")

QUICK_HELP = "a few small inputs: shows that it works, not how fast"


def parser(description: str | None) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    found.add_argument("patterns", nargs="*", metavar="PATTERN", help="a regular expression that selects rows by name")
    found.add_argument("--quick", action="store_true", help=QUICK_HELP)
    return found


def selected(named: Mapping[str, T], patterns: Sequence[str]) -> dict[str, T]:
    for pattern in patterns:
        try:
            if not any(re.search(pattern, name) for name in named):
                raise SystemExit(f"error: '{pattern}' matches none of: {', '.join(named)}")
        except re.error as error:
            raise SystemExit(f"error: '{pattern}' is no regular expression: {error}") from None
    return {name: each for name, each in named.items() if any(re.search(p, name) for p in patterns or [""])}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints each row as soon as it is known."""
    print(f"### {title}\n\n{_row(header)}\n{_row(['---'] * len(header))}", flush=True)
    for row in rows:
        print(_row(row), flush=True)
    print()


def note(text: str) -> None:
    print(f"{text}\n", flush=True)


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def figure(value: float) -> str:
    """Three significant digits or more, and no exponent."""
    return f"{value:.{max(2 - math.floor(math.log10(value)), 0)}f}" if value > 0 else f"{value:.0f}"


def ms(seconds: float | None) -> str:
    return "" if seconds is None else figure(seconds * 1e3)


def times(ratio: float | None) -> str:
    return "" if ratio is None else f"{figure(ratio)}x"


def summary(ratios: Sequence[float]) -> str:
    """The geomean, the worst and the number of some speed-ups."""
    return f"geomean {times(geometric_mean(ratios))}, worst {times(min(ratios))}, of {len(ratios)}"


def _row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"
