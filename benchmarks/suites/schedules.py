"""The paper's comparison: the time and the peak memory of each value of `schedule`, on one thread.

Each runs in a process of its own, with a limit on both. Memory is what a call adds to its packed operands: the result
and the intermediates. An argument that names a tensor file adds MTTKRP and TTMc along each of its modes.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import partial

import const
from benchmarks.data import synthetic, workloads
from benchmarks.harness import contest, isolated, report, timing
from benchmarks.harness.cases import Case, against_numpy

SCHEDULES = ("auto", "paper", "unfused", "nary")
MEMORY = 6 << 30


def known(quick: bool) -> workloads.Workloads:
    """Small enough for the baselines: the paper's running example, a stand-in of 1M entries, and the chemistry."""

    def running() -> Case:
        n = 20 if quick else 60
        operands = [synthetic.uniform((n, n, n), n**3 // 20, seed) for seed in range(4)]
        return against_numpy("ipq,jpr,kqr,jkr->ijk", *operands)

    def decomposition(kind: str, mode: int) -> Case:
        t = synthetic.fibered((6_000, 4_500, 14_000), 100_000, 1_000_000)
        return workloads.mttkrp(t, mode) if kind == "mttkrp" else workloads.ttmc(t, mode)

    if quick:
        return {"running": running, "ttmc/small/0": workloads.reference(quick)["ttmc/small/0"]}
    return (
        {"running": running}
        | {f"{kind}/1M/{mode}": partial(decomposition, kind, mode) for kind in ("mttkrp", "ttmc") for mode in (0, 2)}
        | {
            name: make
            for name, make in workloads.reference().items()
            if name.startswith("dlpno") and name != "dlpno4/he100"
        }
    )


def measure(name: str, files: list[str], quick: bool, schedule: str, seconds: float) -> tuple[float, int] | None:
    """Seconds and bytes, or None for want of memory. It runs in a process of its own."""
    case = workloads.chosen(files, known(quick))[name]()
    operands = contest.kept(case.operands)
    isolated.limit_memory(MEMORY)
    try:
        run = partial(const.compile(case.subscripts, *operands, threads=1, schedule=schedule), *operands)
        with isolated.time_limit(seconds):
            result = run()
    except const.Error as error:
        if "memory" not in str(error):
            raise
        return None
    case.check(contest.exported(result), f"the schedule {schedule} on {name}")
    del result
    peak, (once, _) = isolated.with_peak(lambda: timing.timed(run))
    return (once if once > 0.5 else min(once, timing.best(run, budget=0.5))), peak


def main(argv: Sequence[str]) -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--limit", type=float, default=5, metavar="SECONDS", help="on a call; default: %(default)s")
    options = parser.parse_intermixed_args(argv)
    if not isolated.MEASURES_MEMORY:
        report.note("This suite is skipped: it needs Linux to measure memory.")
        return
    files = [os.path.abspath(argument) for argument in options.patterns if os.path.isfile(argument)]
    ratios: dict[str, list[float]] = {schedule: [] for schedule in SCHEDULES[1:]}

    def cells(name: str) -> Iterator[str]:
        auto = None
        for schedule in SCHEDULES:
            try:
                found = isolated.call(measure, name, files, options.quick, schedule, options.limit)
            except isolated.OutOfTime:
                yield from (f"over {options.limit * 1e3:.0f}", "")
                continue
            if found is None:
                yield from ("", f"over {MEMORY / 1e6:.0f}")
                continue
            seconds, peak = found
            yield from (report.ms(seconds), f"{peak / 1e6:.1f}")
            if schedule == "auto":
                auto = seconds
            elif auto:
                ratios[schedule].append(seconds / auto)

    header = ["workload", *(f"{schedule}, {unit}" for schedule in SCHEDULES for unit in ("ms", "MB"))]
    names = workloads.chosen(options.patterns, known(options.quick))
    report.table("Schedules", header, ([name, *cells(name)] for name in names))
    for schedule, each in ratios.items():
        if each:
            report.note(f"auto against {schedule}, where both finished: {report.summary(each)}.")
