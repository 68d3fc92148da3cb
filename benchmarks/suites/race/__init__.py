"""Races const.einsum against its rivals and against hand-tuned C, on one thread, on inputs that are packed beforehand.

An argument that names a tensor file adds MTTKRP and TTMc along each of its modes, named as in mttkrp/FILE/0.
With no pattern beside it, the reference workloads run too.

rivals:
  by-hand       rivals/by_hand.c: no rival, but the code to match
  paper         the schedules of the paper's artifact, lowered by TACO, with its C flags ($TACO_LOWER)
  paper-native  the same, with -march=native ($TACO_LOWER)
  nary-native   TACO's single loop nest ($TACO_LOWER)
  splatt        SPLATT's MTTKRP ($SPLATT_LIB)
  scipy         matricized products
  pyttb         MTTKRP, and TTMc on small workloads only
  pydata        pydata/sparse, on small workloads only
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean

from benchmarks import rivals
from benchmarks.data import workloads
from benchmarks.harness import contest, report
from benchmarks.harness.cases import Case
from benchmarks.harness.contest import OURS
from benchmarks.rivals import BY_HAND, RIVALS, Rival

Times = dict[str, dict[str, float]]  # seconds, by workload and by contender
FAMILIES = ("MTTKRP", "TTMc", "DLPNO")
BEST = "best rival"
BUDGET = 3.0  # seconds. First touching a large result's memory can take one, so a call of that length must be repeated.


def main(argv: Sequence[str]) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--rivals", default=",".join(RIVALS), metavar="A,B", help="default: all that are present")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write the times as JSON, after each workload")
    parser.add_argument(
        "--load",
        type=Path,
        action="append",
        metavar="FILE",
        help="run nothing, and read that JSON or a run's progress lines; a later file's workloads replace an earlier's",
    )
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the speed-ups, as .svg or .png")
    options = parser.parse_intermixed_args(argv)
    labels = [label for label in options.rivals.split(",") if label]
    if unknown := set(labels) - set(RIVALS):
        parser.error(f"there is no rival '{min(unknown)}'; there are {', '.join(RIVALS)}")
    if options.chart and options.chart.suffix not in (".svg", ".png"):
        parser.error("a chart's name must end in .svg or .png")
    if options.chart and not find_spec("matplotlib"):
        parser.error("a chart needs matplotlib")
    for path in filter(None, (options.chart, options.save)):
        if path.is_dir() or not os.access(path if path.exists() else f"{path.parent}/", os.W_OK):
            parser.error(f"cannot write {path}")

    times: Times = {}
    if options.load:
        loaded = {name: row for path in options.load for name, row in load(path).items()}
        for name, row in report.selected(loaded, options.patterns).items():
            times[name] = {label: row[label] for label in (OURS, *labels) if label in row}
    else:
        chosen, present = workloads.chosen(options.patterns, workloads.reference(options.quick)), rivals.present(labels)
        for name, make in chosen.items():
            times[name] = race(name, make(), present)
            report.progress(f"{name:22} {' | '.join(f'{label} {report.ms(s)}' for label, s in times[name].items())}")
            save(options.save, times)
    save(options.save, times)
    show(times)
    if options.chart:
        from benchmarks.suites.race import chart

        chart.draw(by_family(times), options.chart)


def race(name: str, case: Case, present: Mapping[str, Rival]) -> dict[str, float]:
    kind = name.split("/")[0]
    sides = {OURS: [contest.ours(case)]} | {label: rival.entries(kind, case) for label, rival in present.items()}
    return contest.compare(name, case, sides, BUDGET)


def save(path: Path | None, times: Times) -> None:
    if path:
        path.write_text(json.dumps(times, indent=1) + "\n")


def load(path: Path) -> Times:
    try:
        text = path.read_text()
        times: Times = json.loads(text) if text.startswith("{") else {}
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: cannot read {path}: {error}") from None
    for name, cells in re.findall(r"^(\S+/\S+) +((?:[\w-]+ [\d.]+(?: \| )?)+)$", text, re.MULTILINE):
        times[name] = {label: float(ms) / 1e3 for label, ms in map(str.split, cells.split("|"))}
    if not times or not all(isinstance(row, dict) and row.get(OURS) for row in times.values()):
        raise SystemExit(f"error: {path} does not hold the times of a race")
    return times


def families(times: Times) -> dict[str, Times]:
    found = {family: {name: times[name] for name in times if name.startswith(family.lower())} for family in FAMILIES}
    return {family: members for family, members in found.items() if members}


def speedups(row: Mapping[str, float]) -> dict[str, float]:
    ratios = {label: seconds / row[OURS] for label, seconds in row.items() if label != OURS}
    others = [ratio for label, ratio in ratios.items() if label != BY_HAND]
    return ratios | ({BEST: min(others)} if others else {})


def by_family(times: Times) -> dict[str, dict[str, dict[str, float]]]:
    """Speed-ups by family, by whom they are against, and by workload."""
    found: dict[str, dict[str, dict[str, float]]] = {}
    for family, members in families(times).items():
        ratios = {name: speedups(row) for name, row in members.items()}
        for label in (*RIVALS, BEST):
            if each := {name: row[label] for name, row in ratios.items() if label in row}:
                found.setdefault(family, {})[label] = each
    return found


def show(times: Times) -> None:
    labels = [label for label in (OURS, *RIVALS) if any(label in row for row in times.values())]
    report.table(
        "The race, in ms on one thread",
        ["workload", *labels, f"against the {BEST}"],
        (
            [name, *(report.ms(row.get(label)) for label in labels), report.times(speedups(row).get(BEST))]
            for members in families(times).values()
            for name, row in members.items()
        ),
    )
    rows = []
    for family, against in by_family(times).items():
        for label, ratios in against.items():
            mean, worst = geometric_mean(ratios.values()), min(ratios, key=ratios.__getitem__)
            rows.append([family, label, len(ratios), report.times(mean), report.times(ratios[worst]), worst])
    report.table("Speed-ups", ["family", "against", "workloads", "geomean", "worst", "on"], rows)
