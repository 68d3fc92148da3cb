"""Poisson CP, non-negative CP and completion beside their rivals and oracles, and where a Tucker sweep's time goes.

All run on one thread, with their kernels compiled beforehand. Rows are named TABLE/TENSOR.
"""

from __future__ import annotations

import functools
import itertools
import string
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse

import const
from benchmarks.data import synthetic
from benchmarks.data.workloads import CP_RANK, STAND_INS, TUCKER_RANK, without_empty_slices
from benchmarks.harness import report
from benchmarks.harness.cases import Array, Sparse
from benchmarks.harness.timing import best, one_blas_thread, per_iteration, timed
from benchmarks.rivals.toolboxes import sptensor
from const.decompositions import fitting, poisson, tucker

RANK = 10
PYTTB_ITERATIONS, MOST_ITERATIONS = 10, 200
COUNTS = {"tiny": ((30, 20, 10), 3_000), "small": ((300, 200, 100), 50_000), "medium": ((3000, 2000, 500), 300_000)}
WIDE_SHAPE, WIDE_ENTRIES = (15_000, 15_000, 10_000), 5_000_000
WIDE_RANKS = 64, 16, 64  # their products are large

Row = list[str]


class Table(NamedTuple):
    title: str
    header: list[str]
    measure: Callable[[str], Row]  # takes the name of a tensor
    tensors: list[str]
    quick_tensor: str


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    named = {
        f"{kind}/{name}": (kind, name)
        for kind, table in TABLES.items()
        for name in ([table.quick_tensor] if options.quick else table.tensors)
    }
    with one_blas_thread():
        for kind, rows in itertools.groupby(report.selected(named, options.patterns).values(), lambda row: row[0]):
            table = TABLES[kind]
            report.table(table.title, ["tensor", *table.header], ([name, *table.measure(name)] for _, name in rows))


def counts(name: str) -> Sparse:
    """Events drawn from a mixture of components, each of which prefers a few slices of every mode."""
    (shape, events), rng = COUNTS[name], np.random.default_rng(0)
    sizes = rng.multinomial(events, rng.dirichlet([5] * RANK))
    coords = [np.concatenate([rng.choice(n, size, p=rng.dirichlet([0.2] * n)) for size in sizes]) for n in shape]
    t = scipy.sparse.coo_array((np.ones(events), tuple(np.unique(c, return_inverse=True)[1] for c in coords)))
    t.sum_duplicates()
    return t


def beside_pyttb(name: str) -> Row:
    """Both start from the same factors. Our time is that of a whole call on SciPy's array, packing included."""
    import pyttb

    t = counts(name)
    init, converted = pyttb.ktensor(synthetic.initial_factors(t.shape, [RANK] * t.ndim)), sptensor(t)
    ours = functools.partial(const.cp_apr, t, RANK, tol=0, threads=1, init=init)

    def likelihood(weights: Array, factors: Sequence[Array]) -> float:
        model = np.prod([u[column] for u, column in zip(factors, t.coords)], axis=0) @ weights
        return float(t.data @ np.log(model) - np.prod([u.sum(axis=0) for u in factors], axis=0) @ weights)

    pyttb.cp_apr(converted, RANK, maxiters=1, maxinneriters=1, init=init, printitn=0)  # its first call loads libraries
    rival, (theirs, *_) = timed(lambda: pyttb.cp_apr(converted, RANK, maxiters=PYTTB_ITERATIONS, init=init, printitn=0))
    goal, found = likelihood(theirs.weights, theirs.factor_matrices), []
    sweeps = poisson.sweeps(t, RANK, None, 1, init)
    for each in itertools.islice(sweeps, MOST_ITERATIONS):
        found.append(likelihood(*each.result([each.fit])))
        if found[-1] >= goal:
            seconds = best(lambda: ours(len(found)))
            outcome = [report.ms(seconds), str(len(found)), report.times(rival / seconds)]
            break
    else:
        outcome = ["", f"only {found[-1]:,.0f} after {len(found)}", ""]
    return [f"{t.nnz:,}", f"{goal:,.0f}", report.ms(rival), *outcome]


def nonnegative(name: str) -> Row:
    T = const.Tensor(without_empty_slices(name))
    runs = [functools.partial(const.cp_als, T, CP_RANK, tol=0, seed=0, threads=1, nonnegative=n) for n in (False, True)]
    runs[0](1)  # compiles and packs
    plain, constrained = per_iteration(*runs)
    return [report.ms(plain), report.ms(constrained), report.times(constrained / plain)]


def beside_tensorly(name: str) -> Row:
    import tensorly.decomposition

    t = counts(name) if name in COUNTS else without_empty_slices(name)
    x, init = t.toarray(), synthetic.initial_factors(t.shape, [RANK] * t.ndim)
    const.cp_als(t, RANK, 1, threads=1)
    seconds, ours = timed(lambda: const.cp_als(t, RANK, 1000, 1e-8, threads=1, init=init, nonnegative=True))
    hals = tensorly.decomposition.non_negative_parafac_hals
    rival, theirs = timed(lambda: hals(x, RANK, 1000, init=(None, init), tol=1e-8))
    fits = [1 - np.linalg.norm(x - tensorly.cp_to_tensor(each)) / np.linalg.norm(x) for each in (ours, theirs)]
    return [*(f"{fit:.6f}" for fit in fits), report.ms(seconds), report.ms(rival)]


def complete(name: str) -> Row:
    """With the default options. The name gives the distribution of the planted factors, and the cube's side."""
    side, errors, seconds = int(name.lstrip(string.ascii_letters)), [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        planted = (rng.random if name.startswith("uniform") else rng.standard_normal)((3, side, 5))
        x, known = np.einsum("ir,jr,kr->ijk", *planted, optimize=True), rng.random((side,) * 3) < 0.02
        t = scipy.sparse.coo_array((x[known], known.nonzero()), shape=x.shape)
        const.complete(t, 5, 1, threads=1)
        spent, (weights, factors) = timed(functools.partial(const.complete, t, 5, seed=100 + seed, threads=1))
        model = np.einsum("r,ir,jr,kr->ijk", weights, *factors, optimize=True)
        errors.append(np.linalg.norm((model - x)[~known]) / np.linalg.norm(x[~known]))
        seconds.append(spent)
    below = f"{sum(error < 0.01 for error in errors)} of {len(errors)}"
    return [f"{np.median(errors):.2%}", f"{max(errors):.2%}", below, report.ms(float(np.median(seconds)))]


def sweep(name: str) -> Row:
    """The second sweep, since the first one compiles and packs."""
    t = synthetic.power_law(WIDE_SHAPE, WIDE_ENTRIES) if name == "wide" else without_empty_slices(name)
    ranks = WIDE_RANKS if name == "wide" else tuple(min(TUCKER_RANK, extent) for extent in t.shape)
    inside = []

    def einsum(*operands: Any, **options: Any) -> Any:
        seconds, result = timed(lambda: const.einsum(*operands, **options))
        inside.append(seconds)
        return result

    sweeps = tucker.sweeps(t, ranks, 0, 1, None)
    fitting.run(sweeps, 1, 0, "Tucker")
    with mock.patch.object(tucker, "einsum", einsum), one_blas_thread():
        whole = timed(lambda: next(sweeps))[0]
    outside = whole - sum(inside)
    return [" x ".join(map(str, ranks)), report.ms(sum(inside)), report.ms(outside), f"{outside / whole:.0%}"]


TABLES = {
    "poisson": Table(
        f"Poisson CP at rank {RANK}: ms to the log-likelihood of {PYTTB_ITERATIONS} iterations of pyttb",
        ["entries", "log-likelihood", "pyttb", "ours", "our iterations", "speed-up"],
        beside_pyttb,
        tensors=["small", "medium"],
        quick_tensor="tiny",
    ),
    "nonnegative": Table(
        f"CP at rank {CP_RANK}: ms an iteration",
        ["unconstrained", "non-negative", "ratio"],
        nonnegative,
        tensors=["cube300", "small", *STAND_INS],
        quick_tensor="cube60",
    ),
    "tensorly": Table(
        f"Non-negative CP at rank {RANK} beside TensorLy's HALS on a dense copy, until the fit settles",
        ["our fit", "TensorLy's fit", "our ms", "TensorLy's ms"],
        beside_tensorly,
        tensors=["tiny", "cube60"],
        quick_tensor="tiny",
    ),
    "complete": Table(
        "Completion of a planted rank-5 cube from 2% of its entries: relative error on the rest, over 5 tensors",
        ["median", "worst", "below 1%", "median ms"],
        complete,
        tensors=["uniform100", "normal100", "uniform200", "normal200"],
        quick_tensor="uniform60",
    ),
    "sweep": Table(
        "A Tucker sweep: ms",
        ["ranks", "in einsum", "outside", "share outside"],
        sweep,
        tensors=["wide", *STAND_INS],
        quick_tensor="cube60",
    ),
}
