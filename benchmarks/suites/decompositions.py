"""An iteration of CP-ALS beside SPLATT's and pyttb's, and one of Tucker beside pyttb's and TensorLy's.

Every side gets the tensor without its empty slices. Rows are named splatt/TENSOR, pyttb/TENSOR and tucker/TENSOR.
"""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import const
from benchmarks import rivals
from benchmarks.data import synthetic, workloads
from benchmarks.harness import report
from benchmarks.harness.cases import Array, Sparse
from benchmarks.harness.timing import interleaved
from benchmarks.rivals import splatt
from const.native.threads import count

CP_RANK, TUCKER_RANK = 50, 16
STAND_INS = ("nell2", "flickr", "nell1", "vast")
CUBES = {"cube60": ((60,) * 3, 5_000), "cube300": ((300,) * 3, 100_000)}  # small enough for TensorLy to densify
LARGEST_DENSE = 1 << 27  # numbers, in a tensor or a product that a rival stores densely
TOLERANCE, NITER = 1, 3  # places in SPLATT's array of options

Row = list[str]


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    tensors = ("cube60",) if options.quick else ("cube300", "small", *STAND_INS)
    tables = {
        "splatt": (f"CP-ALS at rank {CP_RANK}", ["threads", "ours", "SPLATT", "speed-up"], beside_splatt),
        "pyttb": (f"CP-ALS at rank {CP_RANK}, one thread", ["ours", "pyttb", "speed-up", "fits differ"], beside_pyttb),
        "tucker": (f"Tucker at rank {TUCKER_RANK}, one thread", ["ours", "pyttb", "TensorLy", "fits differ"], tucker),
    }
    rows = report.selected({f"{kind}/{name}": (kind, name) for kind in tables for name in tensors}, options.patterns)
    for kind, (title, header, measure) in tables.items():
        if not (names := [name for each, name in rows.values() if each == kind]):
            continue
        if kind == "splatt" and not rivals.present(["splatt"]):
            continue
        measured = ([name, *row] for name in names for row in measure(load(name)))
        report.table(f"{title}: ms an iteration", ["tensor", *header], measured)


def load(name: str) -> Sparse:
    t = synthetic.power_law(*CUBES[name]) if name in CUBES else workloads.tensor(name)
    return scipy.sparse.coo_array((t.data, tuple((np.cumsum(np.bincount(c) > 0) - 1)[c] for c in t.coords)))


def iteration(*runs: Callable[[int], object], more: int = 3) -> list[float]:
    """Seconds, from the difference between 1 and 1 + `more` iterations, which leaves out every side's set-up."""
    seconds = interleaved([functools.partial(run, n) for run in runs for n in (1, 1 + more)], rounds=3, budget=3)
    pairs = zip(seconds[::2], seconds[1::2])
    # Where noise swamps the difference, the set-up stays in.
    return [(long - short) / more if long > short else long / (1 + more) for short, long in pairs]


def start(shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
    rng = np.random.default_rng(0)
    return [rng.random(size) for size in zip(shape, ranks)]


def beside_splatt(t: Sparse) -> Iterator[Row]:
    """SPLATT has a CSF for each mode, and the better of one BLAS thread and all of them."""
    T = const.Tensor(t)
    for threads in sorted({1, count(None)}):
        ours = functools.partial(const.cp_als, T, CP_RANK, tol=0, seed=0, threads=threads)
        ours(1)
        theirs = [functools.partial(splatt_cp, t, threads, blas) for blas in {1, threads}]
        theirs[0](0)
        seconds, *rivals = iteration(ours, *theirs)
        yield [str(threads), report.ms(seconds), report.ms(min(rivals)), report.times(min(rivals) / seconds)]


def splatt_cp(t: Sparse, threads: int, blas_threads: int, iterations: int) -> None:
    library, tree = splatt.shared_library()[0], splatt.converted(t)[0]
    options, result = library.splatt_default_opts(), ctypes.create_string_buffer(1024)  # a splatt_kruskal
    options[splatt.NTHREADS], options[splatt.VERBOSITY] = threads, splatt.SILENT
    options[splatt.CSF_ALLOC], options[TOLERANCE], options[NITER] = splatt.ALL_MODES, 0, iterations
    with threadpool_limits(blas_threads, "blas"):
        library.splatt_cpd_als(tree, ctypes.c_uint64(CP_RANK), options, result)
    library.splatt_free_kruskal(result)
    library.splatt_free_opts(options)


def sptensor(t: Sparse) -> Any:
    import pyttb

    return pyttb.sptensor(np.transpose(t.coords), t.data[:, None], t.shape)


def beside_pyttb(t: Sparse) -> Iterator[Row]:
    import pyttb

    init, converted = pyttb.ktensor(start(t.shape, [CP_RANK] * t.ndim)), sptensor(t)
    ours = functools.partial(const.cp_als, const.Tensor(t), CP_RANK, tol=0, threads=1, init=init)
    fits = {}

    def theirs(n: int) -> None:
        fits[n] = pyttb.cp_als(converted, CP_RANK, stoptol=0, maxiters=n, init=init, printitn=0)[2]["fit"]

    pyttb.cp_als(sptensor(load("cube60")), 1, maxiters=1, printitn=0)  # its first call loads libraries
    fit = ours(2).fit
    with threadpool_limits(1, "blas"):
        (seconds,), (rival,) = iteration(ours), iteration(theirs, more=1)
    yield [report.ms(seconds), report.ms(rival), report.times(rival / seconds), f"{abs(fit - fits[2]):.0e}"]


def tucker(t: Sparse) -> Iterator[Row]:
    """TensorLy works on a dense copy, and pyttb on dense products with one factor. Each runs where those are small."""
    import pyttb
    import tensorly.decomposition

    ranks = [min(TUCKER_RANK, extent) for extent in t.shape]
    init = [np.linalg.qr(matrix)[0] for matrix in start(t.shape, ranks)]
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
        seconds = iteration(*runs, more=2)
    yield [*map(report.ms, seconds), *[""] * (3 - len(runs)), difference]
