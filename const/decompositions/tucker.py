"""The Tucker decomposition, by higher-order orthogonal iteration."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from const.contraction import einsum
from const.decompositions import factors as dense
from const.decompositions import fitting, starts
from const.decompositions.results import Tucker
from const.dialects.diagnostics import Error
from const.native.threads import count
from const.remote.team import Team
from const.storage.arrays import Array
from const.storage.memory import allocate
from const.storage.sparse import Sparse
from const.tracing import untraced


@untraced
def tucker(
    T: Any,
    ranks: int | Sequence[int],
    iterations: int = 50,
    tol: float = 1e-5,
    seed: Any = None,
    threads: int | None = None,
    *,
    init: Any = None,
) -> Tucker:
    """The Tucker decomposition of a sparse tensor, by higher-order orthogonal iteration.

    `ranks` is the shape of the core, or one rank for all modes. The options are those of `cp_als`.
    """
    return fitting.run(sweeps(T, ranks, seed, threads, init), iterations, tol, "Tucker")


def sweeps(T: Any, ranks: Any, seed: Any, threads: int | None, init: Any) -> Iterator[fitting.Sweep[Tucker]]:
    whole = fitting.operand(T)
    given = starts.given_tucker(init, whole.shape, sizes := _ranks(ranks, whole.shape))
    tensor, rows, norm = fitting.compact(whole, sizes, threads)
    if given:
        factors = starts.revived_tucker(given, tensor, rows, seed, threads)
    else:
        factors = starts.random(seed, list(map(len, rows)), sizes)

    def result(core: Array, fetch: Callable[[], list[Array]], fits: list[float]) -> Tucker:
        return Tucker(core, list(map(fitting.widened, fetch(), rows, whole.shape)), fits[-1], fits)

    for core, fetch in fitting.steps(tensor, rows, _step, factors, allocate(sizes, float, "the core"), threads):
        yield fitting.Sweep(fitting.fit(norm, norm**2 - float(np.vdot(core, core))), partial(result, core, fetch))
        del fetch  # it holds the old factors


def _step(team: Team, tensor: Sparse, factors: list[Array], last: Array) -> Array:
    """Returns the core. Of the last one, only the shape matters."""
    modes, core, threads = range(tensor.ndim), np.empty(last.shape), count(team.threads)

    def update(n: int) -> None:
        start = team.owned(n, factors[n])
        if _is_long(team, tensor, core.shape, n):
            unfolding, columns = _unformed(team, tensor, factors, n), [m for m in modes if m != n]
            rows = dense.krylov_vectors(unfolding, start, threads, team)
        else:
            matrix, columns = _formed(team, tensor, factors, n)
            unfolding = dense.products(matrix, threads, team)
            rows = dense.leading_vectors(matrix, start, threads, team, team.shape[n])
        factors[n] = team.spread(n, rows)
        if n == modes[-1]:
            core.transpose(*columns, n).flat[:] = unfolding.transposed_times(rows)

    for n in modes:
        update(n)
    return core


def _is_long(team: Team, tensor: Sparse, ranks: Sequence[int], n: int) -> bool:
    """Whether a product with the unfolding of mode n takes fewer multiplications through the tensor than as a matrix.

    For each column of the unfolding, the matrix takes `rank` for each row. The tensor takes at most one for each
    entry, once the small matrix has been multiplied into the shortest of the other factors.
    """
    rank, others = ranks[n], [m for m in range(tensor.ndim) if m != n]
    if not dense.is_worth_iterating(team.shape[n], math.prod(ranks[m] for m in others), rank):
        return False
    through_tensor = tensor.stored_entries + rank * min(tensor.shape[m] for m in others)
    return bool(team.total(np.array([rank * tensor.shape[n] - through_tensor]))[0] > 0)


def _formed(team: Team, tensor: Sparse, factors: list[Array], n: int) -> tuple[Array, list[int]]:
    """The unfolding along mode n of the tensor times the other factors, and the modes of its columns, slowest first."""
    modes = range(order := tensor.ndim)
    product = _projected(team, tensor, factors, n, [m if m == n else order + m for m in modes])
    # Any order of the columns will do if the team agrees on it, so take the one that needs no copy.
    strides = team.total(np.array(product.strides))
    columns = sorted((m for m in modes if m != n), key=lambda m: -strides[m])
    return team.collect(n, product.transpose(n, *columns).reshape(tensor.shape[n], -1)), columns


def _unformed(team: Team, tensor: Sparse, factors: list[Array], n: int) -> dense.Products:
    """The same unfolding with its columns in the order of the modes. Each product with it is a network of its own."""
    order, rank = tensor.ndim, factors[n].shape[1]
    others = [m for m in range(order) if m != n]
    shape, small, tall = [factors[m].shape[1] for m in (*others, n)], [order + m for m in (*others, n)], [n, order + n]

    def times(right: Array) -> Array:
        product = _projected(team, tensor, factors, n, np.ascontiguousarray(right).reshape(shape), small, tall)
        return team.collect(n, np.ascontiguousarray(product))

    def transposed_times(left: Array) -> Array:
        return team.total(_projected(team, tensor, factors, n, team.spread(n, left), tall, small).reshape(-1, rank))

    return dense.Products(times, transposed_times)


def _projected(team: Team, tensor: Sparse, factors: list[Array], n: int, *rest: Any) -> Array:
    """The tensor times every factor but that of mode n, and then the `rest` of einsum's arguments.

    Mode m has the label m, and the columns of its factor have the label m plus the tensor's order.
    """
    modes = range(order := tensor.ndim)
    others = [x for m in modes if m != n for x in (factors[m], [m, order + m])]
    product: Array = einsum(tensor, modes, *others, *rest, format="dense", threads=team.threads)
    return product.astype(float, copy=False)


def _ranks(ranks: Any, shape: Sequence[int]) -> list[int]:
    sizes = [fitting.positive(rank, "a rank") for rank in (ranks if np.iterable(ranks) else [ranks] * len(shape))]
    if len(sizes) != len(shape):
        raise Error(f"{len(sizes)} ranks were given, but the tensor has {len(shape)} modes")
    for mode, (rank, extent) in enumerate(zip(sizes, shape)):
        if rank > extent:
            raise Error(f"the rank of mode {mode} is {rank}, which is more than its extent {extent}")
    return sizes
