"""The CP decomposition, by alternating least squares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from const import _unpickle
from const.contraction import einsum
from const.decompositions import factors as dense
from const.decompositions import fitting
from const.native.threads import count
from const.storage.arrays import Array


@dataclass(frozen=True, eq=False)
class CP:
    """Unpacks as `weights, factors`. The weights descend, and the factors' columns have unit length."""

    weights: Array = field(repr=False)
    factors: list[Array] = field(repr=False)
    fit: float  # 1 - |T - model| / |T|
    fits: list[float] = field(repr=False)  # after each iteration

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, ("CP", dict(vars(self)))


def cp_als(
    T: Any,
    rank: int,
    iterations: int = 50,
    tol: float = 1e-5,
    seed: Any = None,
    threads: int | None = None,
    *,
    init: Any = None,
) -> CP:
    """The CP decomposition of a sparse tensor, by alternating least squares.

    It stops after `iterations`, or once the fit changes by less than `tol`. It starts from `init`, which is a matrix
    for each mode or an earlier decomposition, or else from random factors drawn with `seed`.
    """
    whole, rank, cores = fitting.operand(T), fitting.positive(rank, "rank"), count(threads)
    fitting.check_stop(iterations, tol)
    modes = range(r := whole.ndim)  # in subscripts, the number after the modes stands for the rank
    given = fitting.given_factors(init, whole.shape, [rank] * r)
    tensor, rows, norm = fitting.compact(whole, [1] * r, threads)
    factors = [u[kept] for u, kept in zip(given, rows)] or fitting.random_factors(seed, tensor.shape, [rank] * r)

    def sweep() -> float:
        for n in modes:
            others = [x for m in modes if m != n for x in (factors[m], [m, r])] or [np.ones(rank), [r]]
            factors[n] = np.ascontiguousarray(einsum(tensor, modes, *others, [n, r], format="dense", threads=threads))
            system = math.prod((grams[m] for m in modes if m != n), start=np.ones((rank, rank)))
            grams[n], inner = dense.transform(factors[n], dense.inverse(system), cores)
        return fitting.fit(norm, norm**2 - 2 * inner + float(np.vdot(system, grams[-1])))

    with dense.serial_blas():
        grams = [dense.gram(u, cores) for u in given or factors]
        fits = fitting.iterate(sweep, iterations, tol, "CP-ALS")
    # Scaling columns changes no step's model, so they are normalized once and not in every step.
    lengths = np.sqrt([gram.diagonal() for gram in grams])
    weights = lengths.prod(axis=0)
    descending = np.argsort(-weights, kind="stable")
    for n in modes:
        factors[n] /= np.where(lengths[n] > 0, lengths[n], 1)
        factors[n] = fitting.widened(factors[n].take(descending, axis=1), rows[n], whole.shape[n])
    return CP(weights[descending], factors, fits[-1], fits)
