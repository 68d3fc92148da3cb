"""The CP decomposition of counts, by alternating Poisson regression with multiplicative updates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from const.decompositions import fitting, networks, starts
from const.decompositions.results import CP
from const.native.threads import count
from const.storage.arrays import Array
from const.storage.sparse import Sparse
from const.tracing import untraced

_STEPS = 3  # updates of a factor in a sweep; more gain less than moving on to the next factor does
_FLOOR = 1e-10  # of an entry, relative to its slice's sum: a multiplicative update could never leave zero
_SHARE = 0.01  # of the counts, which a component that had none starts with


@untraced
def cp_apr(
    T: Any,
    rank: int,
    iterations: int = 50,
    tol: float = 1e-5,
    seed: Any = None,
    threads: int | None = None,
    *,
    init: Any = None,
) -> CP:
    """The non-negative CP model under which a tensor of Poisson counts is most likely. An absent entry is a zero.

    Each column sums to 1, so a weight is the count that its component explains. The fit is the share of a constant
    model's deviance that this one removes. The options are those of `cp_als`.
    """
    return fitting.run(sweeps(T, rank, seed, threads, init), iterations, tol, "CP-APR")


def sweeps(T: Any, rank: int, seed: Any, threads: int | None, init: Any) -> Iterator[fitting.Sweep[CP]]:
    whole, rank, _ = fitting.local_operand(T, "cp_apr"), fitting.positive(rank, "rank"), count(threads)
    modes = range(order := whole.ndim)
    given = starts.given_cp(init, whole.shape, rank, nonnegative=True)
    counts, rows = fitting.compact_entries(entries := whole.entries())
    fitting.check_entries(entries, entries.values < 0, "counts cannot be negative")
    yield from fitting.if_all_zero(counts, whole.shape, rank)

    # The counts become shares of their total, so that nothing below depends on their scale.
    total = counts.values.sum()
    tensor = Sparse(replace(counts, values=(shares := np.maximum(counts.values / total, 1e-100))))
    least = 1e-200 ** (1 / order)  # the model must not underflow at an entry
    floors = [np.maximum(_FLOOR * np.bincount(column, shares), least) for column in counts.coords]
    baseline = float(shares @ np.log(shares)) + math.log(math.prod(whole.shape))  # a constant model's divergence
    updates = [networks.poisson_update(order, n, threads) for n in modes]
    divergence = networks.divergence(order, threads)

    if given:
        factors, idle = starts.revived_cp(given, tensor, rows, seed, threads)
    else:
        factors, idle = starts.random(seed, tensor.shape, [rank] * order), np.zeros(rank, bool)
    weights = np.prod([_normalize(u) for u in factors], axis=0)
    weights[idle] = _SHARE * weights[~idle].sum() or 1
    _normalize(weights)
    weights, factors = np.maximum(weights, _FLOOR), [np.maximum(u, floor[:, None]) for u, floor in zip(factors, floors)]
    while True:
        for n in modes:
            factors[n] = factors[n] * weights
            for _ in range(_STEPS):
                factors[n] = updates[n](tensor, *factors, floors[n])
            _normalize(weights := _normalize(factors[n]))  # the best model has the tensor's total
        remaining = float(divergence(tensor, *factors[:-1], factors[-1] * weights))
        fit = 1 - remaining / baseline if baseline > 1e-12 else 1.0
        yield fitting.Sweep(fit, partial(_result, factors[:], weights * total, rows, whole.shape))


def _normalize(columns: Array) -> Array:
    """Scales each column to a sum of 1 unless it is zero, and returns the old sums."""
    sums: Array = columns.sum(axis=0)
    columns /= np.where(sums > 0, sums, 1)
    return sums


def _result(factors: list[Array], weights: Array, rows: list[Array], shape: tuple[int, ...], fits: list[float]) -> CP:
    descending = np.argsort(-weights, kind="stable")
    wide = map(fitting.widened, (u.take(descending, axis=1) for u in factors), rows, shape)
    return CP(weights[descending], list(wide), fits[-1], fits)
