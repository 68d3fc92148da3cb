"""The CP decomposition, by alternating least squares."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from const.decompositions import factors as dense
from const.decompositions import fitting, sharing, starts
from const.decompositions.mttkrps import mttkrps
from const.decompositions.results import CP
from const.native.threads import count
from const.remote.team import Team
from const.storage.arrays import Array
from const.storage.sparse import Sparse
from const.storage.statistics import Modes
from const.tracing import untraced

LIKELY_SWEEPS = 25  # how many are counted on to repay a set-up, where the fit may settle at any time

# Given a partition and its factors, the MTTKRP of each mode in turn.
Source: TypeAlias = Callable[[Team, Sparse, list[Array]], Iterator[Array]]


class Moments(NamedTuple):
    grams: list[Array]  # of each factor
    inner: float  # the model's inner product with the tensor, or NaN before the first step


@untraced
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
    most = fitting.positive(iterations, "iterations")
    expected = min(most, LIKELY_SWEEPS) if fitting.at_least_zero(tol, "tol") else most
    return fitting.run(sweeps(T, rank, seed, threads, init, nonnegative, expected), iterations, tol, "CP-ALS")


def sweeps(
    T: Any,
    rank: int,
    seed: Any,
    threads: int | None,
    init: Any,
    nonnegative: bool = False,
    expected: int = LIKELY_SWEEPS,
    runs: Sequence[Modes] = (),
) -> Iterator[fitting.Sweep[CP]]:
    """Modes share work where that pays within the `expected` sweeps, unless `runs` says which do, as for `mttkrps`."""
    whole, cores = fitting.operand(T), count(threads)
    rank = fitting.cp_rank(rank, whole.ndim)
    given = starts.given_cp(init, whole.shape, rank, nonnegative)
    tensor, rows, norm = fitting.compact(whole, [1] * whole.ndim, threads)
    if given:
        factors, idle = starts.revived_cp(given, tensor, rows, seed, threads)
        factors[0][:, idle] = 0  # so that the start is the same model as before
    else:
        factors = starts.random(seed, list(map(len, rows)), [rank] * whole.ndim)
    # The rows of empty slices count in the first sweep, as they do in other libraries.
    start = Moments([dense.gram(u, cores) for u in (given if given and not idle.any() else factors)], math.nan)
    source: Source = partial(_for_one_sweep, expected, runs)
    if isinstance(tensor, Sparse):
        source = partial(
            _ongoing, mttkrps(tensor, factors, runs or sharing.chosen(tensor, rank, expected, cores), threads)
        )
    step = partial(_step, source, nonnegative, nonnegative and not given)

    def result(grams: list[Array], fetch: Callable[[], list[Array]], fits: list[float]) -> CP:
        # Scaling columns changes no step's model, so they are normalized once and not in every step.
        return fitting.normalized(fetch(), np.sqrt([gram.diagonal() for gram in grams]), rows, whole.shape, fits)

    for (grams, inner), fetch in fitting.steps(tensor, rows, step, factors, start, threads):
        fit = fitting.fit(norm, norm**2 - 2 * inner + float(np.prod(grams, axis=0).sum()))
        yield fitting.Sweep(fit, partial(result, grams, fetch))
        del fetch  # it holds the old factors


def _ongoing(products: Iterator[Array], *_: object) -> Iterator[Array]:
    """In one process, each sweep takes up the shared product and its memory where the last one left them."""
    return products


def _for_one_sweep(
    expected: int, runs: Sequence[Modes], team: Team, tensor: Sparse, factors: list[Array]
) -> Iterator[Array]:
    """A worker keeps no product between sweeps. Sharing sends no message, so each decides for its own partition."""
    runs = runs or sharing.chosen(tensor, factors[0].shape[1], expected, count(team.threads), lasting=False)
    return mttkrps(tensor, factors, runs, team.threads)


def _step(
    source: Source, nonnegative: bool, rescale: bool, team: Team, tensor: Sparse, factors: list[Array], last: Moments
) -> Moments:
    grams, modes, rank = last.grams[:], range(tensor.ndim), len(last.grams[0])
    products = source(team, tensor, factors)
    for n in modes:
        old = team.owned(n, factors[n]) if nonnegative else None
        factors[n] = next(products)
        rows = team.collect(n, factors[n])
        if old is not None and rescale and math.isnan(last.inner) and n == 0:
            # From a start that is too large, the first step would clip most columns to zero.
            old = old * max(float(team.total(np.array(np.vdot(rows, old)))), 0) / np.prod(grams, axis=0).sum()
        system = math.prod((grams[m] for m in modes if m != n), start=np.ones((rank, rank)))
        passes = 5 if math.isnan(last.inner) else 1  # a rough first step tends to end in a worse local optimum
        gram, inner = dense.update(rows, system, old, count(team.threads), passes)
        factors[n], sums = team.spread(n, rows), team.total(np.append(gram, inner))
        grams[n] = sums[:-1].reshape(gram.shape)
    return Moments(grams, float(sums[-1]))
