"""The CP decomposition, by alternating least squares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from const.contraction import einsum
from const.decompositions import factors as dense
from const.decompositions import fitting
from const.decompositions.results import CP
from const.native.threads import count
from const.storage.arrays import Array


def cp_als(
    T: Any,
    rank: int,
    iterations: int = 50,
    tol: float = 1e-5,
    seed: Any = None,
    threads: int | None = None,
    *,
    init: Any = None,
    nonnegative: bool = False,
) -> CP:
    """The CP decomposition of a sparse tensor, by alternating least squares. An absent entry is a zero.

    It stops after `iterations`, or once the fit changes by less than `tol`. It starts from `init`, which is a matrix
    for each mode or an earlier decomposition, or else from random factors drawn with `seed`.
    With `nonnegative`, no factor has a negative entry, and the method is hierarchical alternating least squares.
    """
    return fitting.run(sweeps(T, rank, seed, threads, init, nonnegative), iterations, tol, "CP-ALS")


def sweeps(
    T: Any, rank: int, seed: Any, threads: int | None, init: Any, nonnegative: bool = False
) -> Iterator[fitting.Sweep[CP]]:
    whole, rank, cores = fitting.operand(T), fitting.positive(rank, "rank"), count(threads)
    modes = range(r := whole.ndim)  # in subscripts, the number after the modes stands for the rank
    given = fitting.given_cp(init, whole.shape, rank, nonnegative)
    tensor, rows, norm = fitting.compact(whole, [1] * r, threads)
    factors = [u[kept] for u, kept in zip(given, rows)] or fitting.random_factors(seed, tensor.shape, [rank] * r)
    grams = [dense.gram(u, cores) for u in given or factors]

    def mttkrp(n: int) -> Array:
        others = [x for m in modes if m != n for x in (factors[m], [m, r])] or [np.ones(rank), [r]]
        return np.ascontiguousarray(einsum(tensor, modes, *others, [n, r], format="dense", threads=threads))

    if nonnegative and not given:  # from a start that is too large, the first step would clip most columns to zero
        factors[0] *= max(float(np.vdot(mttkrp(0), factors[0])), 0) / np.prod(grams, axis=0).sum()
    while True:
        for n in modes:
            system = math.prod((grams[m] for m in modes if m != n), start=np.ones((rank, rank)))
            old, factors[n] = factors[n] if nonnegative else None, mttkrp(n)
            grams[n], inner = dense.update(factors[n], system, old, cores)
        fit = fitting.fit(norm, norm**2 - 2 * inner + float(np.vdot(system, grams[-1])))
        # Scaling columns changes no step's model, so they are normalized once and not in every step.
        lengths = np.sqrt([gram.diagonal() for gram in grams])
        yield fitting.Sweep(fit, partial(fitting.normalized, factors[:], lengths, rows, whole.shape))
