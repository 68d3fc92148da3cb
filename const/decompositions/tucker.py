"""The Tucker decomposition, by higher-order orthogonal iteration."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from const.contraction import einsum
from const.decompositions import factors as dense
from const.decompositions import fitting
from const.decompositions.results import Tucker
from const.dialects.diagnostics import Error
from const.native.threads import count
from const.storage.arrays import Array
from const.storage.memory import allocate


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
    whole, cores = fitting.operand(T), count(threads)
    sizes, modes = _ranks(ranks, whole.shape), range(order := whole.ndim)
    given = fitting.given_factors(init, whole.shape, sizes)
    tensor, rows, norm = fitting.compact(whole, sizes, threads)
    factors = [u[kept] for u, kept in zip(given, rows)] or fitting.random_factors(seed, tensor.shape, sizes)
    core = allocate(sizes, float, "the core")

    def update(n: int) -> None:
        others = [x for m in modes if m != n for x in (factors[m], [m, order + m])]
        output = [m if m == n else order + m for m in modes]
        product = einsum(tensor, modes, *others, output, format="dense", threads=threads).astype(float, copy=False)
        # Any order of the columns will do, so take the one that needs no copy.
        axes = sorted(modes, key=lambda m: (m != n, -product.strides[m]))
        unfolding = product.transpose(axes).reshape(tensor.shape[n], -1)
        factors[n] = dense.leading_vectors(unfolding, factors[n], cores)
        if n == modes[-1]:
            core.transpose(axes).flat[:] = factors[n].T @ unfolding

    def result(core: Array, factors: list[Array], fits: list[float]) -> Tucker:
        return Tucker(core, list(map(fitting.widened, factors, rows, whole.shape)), fits[-1], fits)

    while True:
        for n in modes:
            update(n)
        fit = fitting.fit(norm, norm**2 - float(np.vdot(core, core)))
        yield fitting.Sweep(fit, partial(result, core.copy(), factors[:]))


def _ranks(ranks: Any, shape: Sequence[int]) -> list[int]:
    sizes = [fitting.positive(rank, "a rank") for rank in (ranks if np.iterable(ranks) else [ranks] * len(shape))]
    if len(sizes) != len(shape):
        raise Error(f"{len(sizes)} ranks were given, but the tensor has {len(shape)} modes")
    for mode, (rank, extent) in enumerate(zip(sizes, shape)):
        if rank > extent:
            raise Error(f"the rank of mode {mode} is {rank}, which is more than its extent {extent}")
    return sizes
