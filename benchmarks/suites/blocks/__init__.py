"""Networks whose sparse operands are made of dense blocks, against what their users run: mostly loops of BLAS products.

The families are: local (correlation, in quantum chemistry), sectors (of a symmetry), matrix. Our sparse operands are
plain Tensors, with no word about their blocks. Where a job renews an operand, as a solver does, our time includes
`with_data` and reading the result's `data`. Each job has a process of its own and an empty cache, so our first call
includes planning, compiling and packing. Every result is checked against the first rival's. The `rivals` extra
installs MKL.
"""

from __future__ import annotations

import cmath
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

import const
from benchmarks.data import molecules
from benchmarks.harness import contest, isolated, report, timing
from benchmarks.rivals import libraries
from benchmarks.suites.blocks import local, matrix, sectors
from benchmarks.suites.blocks.job import Job

T = TypeVar("T")
Figures = dict[str, Any]  # the seconds, bytes and ratios of one job, or its "failure"

JOBS = local.JOBS | sectors.JOBS | matrix.JOBS
QUICK_JOBS = ("local/residual/12", "sectors/dmrg/128", "matrix/pruned")  # those of a quick run without patterns
SHORT_CHAIN, LONG_CHAIN = "local/residual/12", "local/residual/48"

SECONDS, MEMORY = 150, 8 << 30  # that our first call may take
FAILED = 0.01  # the speed-up that a job without an answer counts as
BUDGET = 3.0  # seconds after which a side makes no more calls
SHORTEST = 0.02  # seconds; a job that takes less on one thread is not timed on two
CONTROL = 700  # the extent of a dense product that takes about that long

HEADER = (
    *("job", "the best rival", "rival, ms", "ours, ms", "speed-up", "our first call, ms"),
    *("peak of the first call, MB", "peak of a later call, MB", "operands' values, MB", "result's values, MB"),
    *("two threads over one", "the machine's own gain"),
)
LEGEND = (
    "A peak is how far the resident set rose above its level just before our Tensors were first used, so that of a "
    "later call includes what the first one kept. It can be 0, since packing frees a Tensor's list of coordinates. "
    "The C compiler's process is not counted. The sizes of the operands and of the result are the bytes of their "
    "values alone, without coordinates: the nonzeros of a sparse tensor, and all of a dense one. The machine's own "
    "gain is that of two dense products at once. It is far below 2x while its two processors share one core."
)


class Ours:
    """Our side of a job. Its Tensors are made at once, but nothing uses them before `first_call`."""

    def __init__(self, job: Job) -> None:
        self.operands = dict(zip(job.operands, contest.kept(list(job.operands.values()))))
        self.kernels = {threads: const.compile(job.network, threads=threads) for threads in (1, 2)}
        self.renewed = job.renewed
        # The new values are the caller's, so they are made resident before any peak is measured.
        self.values = np.ones_like(job.operands[job.renewed].data) if job.renewed else None

    def first_call(self) -> tuple[float, Any]:
        """The seconds and the result. The renewed operand's values are read off the clock."""
        if self.renewed:
            np.copyto(self.values, self.operands[self.renewed].data)
        return timing.timed(self.call)

    def call(self, threads: int = 1) -> Any:
        if not self.renewed:
            return self.kernels[threads](**self.operands)
        renewed = {self.renewed: self.operands[self.renewed].with_data(self.values)}
        result = self.kernels[threads](**self.operands | renewed)
        if isinstance(result, const.Tensor):
            np.asarray(result.data)  # a solver reads the values, so whatever work that takes is timed
        return result


def measure(name: str, quick: bool) -> Figures | None:
    """The figures of a job, or else our refusal. A job with no rival gives None. It runs in a process of its own."""
    job = JOBS[name](quick)
    if not job.rivals:
        return None
    (_, oracle), *others = job.rivals.items()
    exact = oracle.fetch(oracle.run())
    check = partial(_check, name, contest.digest(exact), 1e-4 if exact.dtype == np.float32 else 1e-7)
    found: Figures = {"operands": sum(map(_bytes_of_values, job.operands.values())), "result": _bytes_of_values(exact)}
    del exact
    for label, rival in others:
        check(label, rival.fetch(rival.run()))
    try:
        return found | _race(job, check, quick)
    except (const.Error, MemoryError) as error:
        return found | {"failure": f"refused: {(str(error) or 'out of memory').splitlines()[0][:100]}"}


def _race(job: Job, check: Callable[[str, Any], None], quick: bool) -> Figures:
    """Checks our calls and measures their memory, and then times all sides."""
    ours, budget, level = Ours(job), 0.05 if quick else BUDGET, None
    if isolated.MEASURES_MEMORY:
        isolated.limit_memory(MEMORY)
        level = isolated.resident()
    with isolated.time_limit(SECONDS):
        first_peak, (first, result) = _with_peak(ours.first_call, level)
    check(contest.OURS, result)
    del result
    later_peak, result = _with_peak(ours.call, level)
    check(f"a later call of {contest.OURS}", result)
    del result
    warm, *others = timing.interleaved([ours.call, *(rival.run for rival in job.rivals.values())], budget=budget)
    theirs, best = min(zip(others, job.rivals))
    found = {"ours": warm, "first": first, "rival": best, "theirs": theirs}
    if quick or warm > SHORTEST:
        check(f"{contest.OURS} with two threads", ours.call(threads=2))
        found["two threads"], found["two cores"] = _gains(ours, budget)
    return found | {"first peak": first_peak, "later peak": later_peak}


def _gains(ours: Ours, budget: float) -> tuple[float, float]:
    """Ours from a second thread, and in the same spell that of two dense products, which share nothing."""
    square = np.ones((CONTROL, CONTROL))
    with ThreadPoolExecutor(2) as pool:
        controls = [lambda n=n: [*pool.map(np.matmul, [square] * n, [square] * n)] for n in (1, 2)]
        one, two, alone, together = timing.interleaved([ours.call, partial(ours.call, 2), *controls], budget=budget)
    return one / two, 2 * alone / together


def _with_peak(run: Callable[[], T], level: int | None) -> tuple[int | None, T]:
    """There is no level, and so no peak, on a system that cannot measure memory."""
    return (None, run()) if level is None else isolated.with_peak(run, above=level)


def _check(name: str, want: complex, tolerance: float, label: str, result: Any) -> None:
    if not cmath.isclose(found := contest.digest(result), want, rel_tol=tolerance):
        raise SystemExit(f"error: {label} on {name} is wrong: its digest is {found}, not {want}")


def _bytes_of_values(x: Any) -> int:
    return int(np.count_nonzero(x.data)) * x.dtype.itemsize if sp.issparse(x) else x.nbytes


def _in_a_process(name: str, quick: bool) -> Figures | None:
    with tempfile.TemporaryDirectory() as cache:
        try:
            return isolated.call(measure, name, quick, environment={"OMP_NUM_THREADS": "1", "CONST_CACHE_DIR": cache})
        except isolated.OutOfTime:
            return {"failure": f"no answer in {SECONDS} s"}


def _speedup(found: Figures) -> float:
    return FAILED if "failure" in found else found["theirs"] / found["ours"]


def _row(name: str, found: Figures) -> list[str]:
    sizes = (found.get(key) for key in ("first peak", "later peak", "operands", "result"))
    return [
        name,
        found.get("rival", ""),
        report.ms(found.get("theirs")),
        found.get("failure") or report.ms(found["ours"]),
        report.times(_speedup(found)),
        report.ms(found.get("first")),
        *("" if size is None else report.figure(size / 1e6) for size in sizes),
        *(report.times(found.get(key)) for key in ("two threads", "two cores")),
    ]


def _sum_up(results: Mapping[str, Figures]) -> None:
    families: dict[str, list[Figures]] = {}
    for name, found in results.items():
        families.setdefault(name.split("/")[0], []).append(found)
    rows = []
    for family, members in (families | {"all": list(results.values())}).items():
        gains = [found["two threads"] for found in members if "two threads" in found]
        speedups = [_speedup(found) for found in members]
        rows.append([family, report.summary(speedups), report.summary(gains) if gains else ""])
    report.table("Speed-ups by family", ["family", "over the best rival", "two threads over one"], rows)
    short, long = results.get(SHORT_CHAIN, {}), results.get(LONG_CHAIN, {})
    if "ours" in short and "ours" in long:
        ours, theirs = (report.times(long[side] / short[side]) for side in ("ours", "theirs"))
        report.note(
            f"{LONG_CHAIN} takes {ours} the time of {SHORT_CHAIN} for us, and {theirs} for the rival. "
            "Its chain is four times as long."
        )


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_intermixed_args(argv)
    names = list(QUICK_JOBS if options.quick and not options.patterns else report.selected(JOBS, options.patterns))
    if absent := [rival for rival in libraries.absent() if rival in ("MKL", "opt_einsum")]:
        report.note(f"These rivals are skipped, with the jobs that have no other: {', '.join(absent)}.")
    if local.ON_MOLECULE.keys() & names and not molecules.available(*local.chain(options.quick)):
        report.note("The jobs on water molecules are skipped: PySCF is not installed.")
        names = [name for name in names if name not in local.ON_MOLECULE]
    results: dict[str, Figures] = {}

    def rows() -> Iterator[list[str]]:
        for name in names:
            if found := _in_a_process(name, options.quick):
                results[name] = found
                yield _row(name, found)

    report.table("Networks of dense blocks, on one thread", HEADER, rows())
    if results:
        report.note(LEGEND)
        _sum_up(results)
