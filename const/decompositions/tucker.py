"""The Tucker decomposition, by higher-order orthogonal iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from const.contraction import einsum
from const.decompositions import factors as dense
from const.decompositions import fitting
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
    given = fitting.given_factors(init, whole.shape, sizes := _ranks(ranks, whole.shape))
    tensor, rows, norm = fitting.compact(whole, sizes, threads)
    factors = [u[kept] for u, kept in zip(given, rows)] or fitting.random_factors(seed, list(map(len, rows)), sizes)

    def result(core: Array, fetch: Callable[[], list[Array]], fits: list[float]) -> Tucker:
        return Tucker(core, list(map(fitting.widened, fetch(), rows, whole.shape)), fits[-1], fits)

    for core, fetch in fitting.steps(tensor, rows, _step, factors, allocate(sizes, float, "the core"), threads):
        yield fitting.Sweep(fitting.fit(norm, norm**2 - float(np.vdot(core, core))), partial(result, core, fetch))
        del fetch  # it holds the old factors


def _step(team: Team, tensor: Sparse, factors: list[Array], last: Array) -> Array:
    """Returns the core. Of the last one, only the shape matters."""
    modes, core = range(order := tensor.ndim), np.empty(last.shape)

    def update(n: int) -> None:
        others = [x for m in modes if m != n for x in (factors[m], [m, order + m])]
        output = [m if m == n else order + m for m in modes]
        product = einsum(tensor, modes, *others, output, format="dense", threads=team.threads).astype(float, copy=False)
        # Any order of the columns will do if the team agrees on it, so take the one that needs no copy.
        strides = team.total(np.array(product.strides))
        axes = sorted(modes, key=lambda m: (m != n, -strides[m]))
        unfolding = team.collect(n, product.transpose(axes).reshape(tensor.shape[n], -1))
        rows = dense.leading_vectors(unfolding, team.owned(n, factors[n]), count(team.threads), team, team.shape[n])
        factors[n] = team.spread(n, rows)
        if n == modes[-1]:
            core.transpose(axes).flat[:] = team.total(rows.T @ unfolding)

    for n in modes:
        update(n)
    return core


def _ranks(ranks: Any, shape: Sequence[int]) -> list[int]:
    sizes = [fitting.positive(rank, "a rank") for rank in (ranks if np.iterable(ranks) else [ranks] * len(shape))]
    if len(sizes) != len(shape):
        raise Error(f"{len(sizes)} ranks were given, but the tensor has {len(shape)} modes")
    for mode, (rank, extent) in enumerate(zip(sizes, shape)):
        if rank > extent:
            raise Error(f"the rank of mode {mode} is {rank}, which is more than its extent {extent}")
    return sizes
