"""What CoNST is raced against. All run in this process, on one thread, on inputs that are packed beforehand."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

from benchmarks.harness import report
from benchmarks.harness.cases import Case
from benchmarks.harness.contest import Entry
from benchmarks.rivals import by_hand, matricized, splatt, taco, toolboxes

BY_HAND = "by-hand"  # no rival, but the code to match


class Rival(NamedTuple):
    entries: Callable[[str, Case], list[Entry]]  # for a kind of workload; none if it cannot run this case
    variable: str | None = None  # names what the user has built
    module: str | None = None


_TRIALS: dict[str, Callable[[], object]] = {"TACO_LOWER": taco.trial, "SPLATT_LIB": splatt.shared_library}
RIVALS = {
    BY_HAND: Rival(by_hand.entries),
    "paper": Rival(partial(taco.entries, taco.paper, taco.PAPER_FLAGS), variable="TACO_LOWER"),
    "paper-native": Rival(partial(taco.entries, taco.paper, taco.NATIVE_FLAGS), variable="TACO_LOWER"),
    "nary-native": Rival(partial(taco.entries, taco.nary, taco.NATIVE_FLAGS), variable="TACO_LOWER"),
    "splatt": Rival(splatt.entries, variable="SPLATT_LIB"),
    "scipy": Rival(matricized.entries),
    "pyttb": Rival(toolboxes.pyttb_entries, module="pyttb"),
    "pydata": Rival(toolboxes.pydata_entries, module="sparse"),
}


def present(labels: Iterable[str]) -> dict[str, Rival]:
    found = {}
    for label in labels:
        _, variable, module = RIVALS[label]
        if variable and not os.path.isfile(os.environ.get(variable, "")):
            report.note(f"{label} is skipped: ${variable} names no file.")
        elif module and not find_spec(module):
            report.note(f"{label} is skipped: the package {module} is not installed.")
        else:
            if variable:
                _try(variable)
            found[label] = RIVALS[label]
    return found


def _try(variable: str) -> None:
    try:
        _TRIALS[variable]()
    except (OSError, AttributeError, subprocess.CalledProcessError) as error:
        raise SystemExit(f"error: ${variable} names a file that does not work: {error}") from None
