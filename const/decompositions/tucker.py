"""The Tucker decomposition, by higher-order orthogonal iteration."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from const import _unpickle
from const.contraction import einsum
from const.decompositions import factors as dense
from const.decompositions import fitting
from const.dialects.diagnostics import Error
from const.native.threads import count
from const.storage.arrays import Array
from const.storage.memory import allocate


@dataclass(frozen=True, eq=False)
class Tucker:
    """Unpacks as `core, factors`. The factors' columns are orthonormal."""

    core: Array = field(repr=False)
    factors: list[Array] = field(repr=False)
    fit: float
    fits: list[float] = field(repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, ("Tucker", dict(vars(self)))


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
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it can be limited

    whole, cores = fitting.operand(T), count(threads)
    sizes, modes = _ranks(ranks, whole.shape), range(order := whole.ndim)
    fitting.check_stop(iterations, tol)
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
        factors[n] = dense.leading_vectors(unfolding, sizes[n], cores)
        if n == modes[-1]:
            core.transpose(axes).flat[:] = factors[n].T @ unfolding

    def sweep() -> float:
        for n in modes:
            update(n)
        return fitting.fit(norm, norm**2 - float(np.vdot(core, core)))

    with dense.serial_blas():
        fits = fitting.iterate(sweep, iterations, tol, "Tucker")
    return Tucker(core, list(map(fitting.widened, factors, rows, whole.shape)), fits[-1], fits)


def _ranks(ranks: Any, shape: Sequence[int]) -> list[int]:
    sizes = [fitting.positive(rank, "a rank") for rank in (ranks if np.iterable(ranks) else [ranks] * len(shape))]
    if len(sizes) != len(shape):
        raise Error(f"{len(sizes)} ranks were given, but the tensor has {len(shape)} modes")
    for mode, (rank, extent) in enumerate(zip(sizes, shape)):
        if rank > extent:
            raise Error(f"the rank of mode {mode} is {rank}, which is more than its extent {extent}")
    return sizes
