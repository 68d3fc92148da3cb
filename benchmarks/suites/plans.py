"""How far the planner's estimates are from a profile, and what tuning gains, on the jobs of three other suites.

Those are wild, blocks and race. Each job has a process of its own, and runs on one thread. An error is the ratio of the
estimate to the truth or its inverse, whichever is above 1. That of entries is the worst of the statements that take a
twentieth of the time. The gain is measured anew after tuning, while the two kernels take turns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean
from typing import Any, NamedTuple

import const
from benchmarks.data import workloads
from benchmarks.harness import contest, isolated, report, timing
from benchmarks.suites import blocks, wild
from const import calls, requests
from const.calls import profiling

QUICK_JOBS = ("wild/graph/triangles/hubs", "blocks/sectors/dmrg/128", "race/mttkrp/small/0")


class Figures(NamedTuple):
    """The first three are estimates over the truth."""

    operations: float
    entries: float
    time: float
    seconds: float
    gain: float


def loaded(name: str, quick: bool, files: Mapping[str, str]) -> tuple[str, list[Any]]:
    """A job's network, and its operands in order."""
    suite, _, own = name.partition("/")
    if suite == "blocks":
        job = blocks.JOBS[own](quick)
        names = requests.names(requests.checked(job.network, "<job>", "auto", "auto"))
        return job.network, contest.kept([job.operands[name] for name in names])
    case = wild.jobs.JOBS[own](wild.jobs.Inputs(quick, files)) if suite == "wild" else workloads.reference(quick)[own]()
    return case.subscripts, contest.kept(case.operands)


def error(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def measure(name: str, quick: bool, files: Mapping[str, str], seconds: float) -> Figures:
    network, operands = loaded(name, quick, files)
    plain, tuned = (const.compile(network, threads=1) for _ in range(2))
    calls.finish(call := calls.prepare(plain._request, operands), 1)
    lines = profiling.measured(plain._request, call)

    def ratio(some: Sequence[Any], what: str) -> float:
        estimated, true = (math.fsum(getattr(getattr(x, side), what) for x in some) for side in ("estimated", "true"))
        return max(estimated, 1) / max(true, 1)

    least = profiling.SLIGHT * sum(line.true.nanoseconds for line in lines)
    entries = max((ratio([line], "entries") for line in lines if line.true.nanoseconds >= least), key=error, default=1)
    tuned.tune(*operands, seconds=seconds)
    runs = [partial(kernel, *operands) for kernel in (plain, tuned)]
    for run in runs:  # Tuning keeps none of what it packed.
        run()
    before, after = timing.interleaved(runs)
    return Figures(ratio(lines, "operations"), entries, ratio(lines, "nanoseconds"), before, before / after)


def main(argv: Sequence[str]) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seconds", type=float, help="for tuning each job (default: 10, or 1 if quick)")
    options, files = wild.with_graphs(parser, argv)
    every = {"wild": wild.jobs.JOBS, "blocks": blocks.JOBS, "race": workloads.reference(options.quick)}
    names = [f"{suite}/{name}" for suite, each in every.items() for name in each]
    if not find_spec("pyscf"):
        report.note("The jobs on molecules are skipped: PySCF is not installed.")
        names = [n for n in names if "/chemistry/" not in n and n.partition("/")[2] not in blocks.local.ON_MOLECULE]
    chosen = report.selected(dict.fromkeys(names), options.patterns or (QUICK_JOBS if options.quick else ()))
    seconds, suites = options.seconds or (1 if options.quick else 10), dict[str, list[Figures]]()

    def rows() -> Iterator[list[str]]:
        for name in chosen:
            found = Figures(*isolated.call(measure, name, options.quick, files, seconds))
            suites.setdefault(name.partition("/")[0], []).append(found)
            yield [name, *map(report.figure, found[:3]), report.ms(found.seconds), report.times(found.gain)]

    def summary(each: list[Figures]) -> Iterator[str]:
        *ratios, _, gains = zip(*each)
        for errors in ([*map(error, column)] for column in ratios):
            yield f"{report.times(geometric_mean(errors))} ({report.times(max(errors))})"
        yield f"{report.summary(gains)}, best {report.times(max(gains))}"

    estimates = ["operations", "entries", "time"]
    report.table("Estimate over truth, and the gain from tuning", ["job", *estimates, "ms", "gain"], rows())
    summaries = ([suite, *summary(each)] for suite, each in suites.items())
    report.table("The errors' geomean and worst, and the gains", ["suite", *estimates, "gain"], summaries)
