"""An iteration of CP-ALS beside SPLATT's and pyttb's, and one of Tucker beside pyttb's and TensorLy's.

Every side gets the tensor without its empty slices. Rows are named splatt/TENSOR, pyttb/TENSOR and tucker/TENSOR.
The rows sharing/TENSOR compare sweeps of our own CP-ALS with and without work that modes share.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import const
from benchmarks import rivals
from benchmarks.data import synthetic
from benchmarks.data.workloads import CP_RANK, STAND_INS, TUCKER_RANK, without_empty_slices
from benchmarks.harness import report
from benchmarks.harness.cases import Sparse
from benchmarks.harness.timing import interleaved, per_iteration
from benchmarks.rivals import splatt
from benchmarks.rivals.toolboxes import sptensor
from const.decompositions import cp, fitting, sharing
from const.decompositions.factors import serial_blas
from const.decompositions.results import CP
from const.native.threads import count

LARGEST_DENSE = 1 << 27  # numbers, in a tensor or a product that a rival stores densely

Row = list[str]


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    tensors = ("cube60",) if options.quick else ("cube300", "small", *STAND_INS)
    tables = {
        "splatt": (f"CP-ALS at rank {CP_RANK}", ["threads", "ours", "SPLATT", "speed-up"], beside_splatt),
        "pyttb": (f"CP-ALS at rank {CP_RANK}, one thread", ["ours", "pyttb", "speed-up", "fits differ"], beside_pyttb),
        "sharing": (
            f"CP-ALS at rank {CP_RANK}",
            ["threads", "shared modes", "apart", "as chosen", "speed-up", "if 0 and 1 share"],
            with_and_without_sharing,
        ),
        "tucker": (f"Tucker at rank {TUCKER_RANK}, one thread", ["ours", "pyttb", "TensorLy", "fits differ"], tucker),
    }
    rows = report.selected({f"{kind}/{name}": (kind, name) for kind in tables for name in tensors}, options.patterns)
    for kind, (title, header, measure) in tables.items():
        if not (names := [name for each, name in rows.values() if each == kind]):
            continue
        if kind == "splatt" and not rivals.present(["splatt"]):
            continue
        measured = ([name, *row] for name in names for row in measure(without_empty_slices(name)))
        report.table(f"{title}: ms an iteration", ["tensor", *header], measured)


def start_of_a_long_run(T: const.Tensor, threads: int, init: Any, iterations: int) -> CP:
    """`cp_als` would plan for just these few iterations, and so share less work than it does by default."""
    return fitting.run(cp.sweeps(T, CP_RANK, 0, threads, init), iterations, 0, "CP-ALS")


def two(sweeps: Iterator[object]) -> None:
    """Sweeps may differ, but with three modes they repeat after two."""
    next(sweeps)
    next(sweeps)


def with_and_without_sharing(t: Sparse) -> Iterator[Row]:
    """The last column is the speed-up if the first two modes share, whatever the estimate says."""
    T, apart = const.Tensor(t), [(n,) for n in range(t.ndim)]

    for threads in sorted({1, count(None)}):
        chosen = sharing.chosen(fitting.operand(T), CP_RANK, cp.LIKELY_SWEEPS, threads)
        plans = apart, chosen, [(0, 1), *apart[2:]]
        sides = [functools.partial(two, cp.sweeps(T, CP_RANK, 0, threads, None, runs=runs)) for runs in plans]
        with serial_blas():
            for side in sides:
                side()  # compiles and packs
            without, ours, forced = (seconds / 2 for seconds in interleaved(sides, rounds=7, budget=10))
        shared = " ".join("+".join(map(str, run)) for run in chosen if len(run) > 1) or "none"
        yield [
            str(threads),
            shared,
            report.ms(without),
            report.ms(ours),
            *(report.times(without / each) for each in (ours, forced)),
        ]


def beside_splatt(t: Sparse) -> Iterator[Row]:
    """SPLATT has a CSF for each mode, and the better of one BLAS thread and all of them."""
    T = const.Tensor(t)
    for threads in sorted({1, count(None)}):
        runs = sharing.chosen(fitting.operand(T), CP_RANK, cp.LIKELY_SWEEPS, threads)
        with serial_blas():
            two(sweeps := cp.sweeps(T, CP_RANK, 0, threads, None, runs=runs))  # compiles and packs
            seconds = interleaved([functools.partial(two, sweeps)], rounds=3, budget=3)[0] / 2
        theirs = [functools.partial(splatt.cp_als, t, CP_RANK, threads, blas) for blas in {1, threads}]
        theirs[0](0)  # converts the tensor
        others = per_iteration(*theirs)
        yield [str(threads), report.ms(seconds), report.ms(min(others)), report.times(min(others) / seconds)]


def beside_pyttb(t: Sparse) -> Iterator[Row]:
    import pyttb

    init, converted = pyttb.ktensor(synthetic.initial_factors(t.shape, [CP_RANK] * t.ndim)), sptensor(t)
    ours = functools.partial(start_of_a_long_run, const.Tensor(t), 1, init)
    fits = {}

    def theirs(n: int) -> None:
        fits[n] = pyttb.cp_als(converted, CP_RANK, stoptol=0, maxiters=n, init=init, printitn=0)[2]["fit"]

    pyttb.cp_als(sptensor(without_empty_slices("cube60")), 1, maxiters=1, printitn=0)  # its first call loads libraries
    fit = ours(2).fit
    with threadpool_limits(1, "blas"):
        (seconds,), (rival,) = per_iteration(ours), per_iteration(theirs, more=1)
    yield [report.ms(seconds), report.ms(rival), report.times(rival / seconds), f"{abs(fit - fits[2]):.0e}"]


def tucker(t: Sparse) -> Iterator[Row]:
    """TensorLy works on a dense copy, and pyttb on dense products with one factor. Each runs where those are small."""
    import pyttb
    import tensorly.decomposition

    ranks = [min(TUCKER_RANK, extent) for extent in t.shape]
    init = [np.linalg.qr(matrix)[0] for matrix in synthetic.initial_factors(t.shape, ranks)]
    ours = functools.partial(const.tucker, const.Tensor(t), ranks, tol=0, threads=1, init=init)
    runs: list[Callable[[int], Any]] = [ours]
    fit, difference = ours(2).fit, ""
    with threadpool_limits(1, "blas"):
        if math.prod(t.shape) // min(t.shape) * TUCKER_RANK <= LARGEST_DENSE:
            theirs = sptensor(t)
            runs.append(lambda n: pyttb.tucker_als(theirs, ranks, stoptol=0, maxiters=n, init=init, printitn=0))
            difference = f"{abs(fit - runs[1](2)[2]['fit']):.0e}"
        if math.prod(t.shape) <= LARGEST_DENSE:
            dense, core = t.toarray(), np.zeros(ranks)
            runs.append(
                lambda n: tensorly.decomposition.tucker(dense, ranks, n_iter_max=n, init=(core, init[:]), tol=0)
            )
        seconds = per_iteration(*runs, more=2)
    not_run = [""] * (3 - len(runs))
    yield [*map(report.ms, seconds), *not_run, difference]
