"""The dense half of a decomposition: products with tall matrices.

BLAS's threads spin after a call, and would take the cores from the next kernel's OpenMP threads. So BLAS gets one
thread, and large products are shared out by rows among Python threads, which sleep when they are done.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from const.storage.arrays import Array

T = TypeVar("T")

_BLOCK = 1 << 15  # numbers: a block of rows and its product stay in the second-level cache
_WORTH_A_THREAD = 1 << 27  # multiplications: several milliseconds, which is how long OpenMP's threads spin


def serial_blas() -> AbstractContextManager[Any]:
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1, "blas")
    return limits


def gram(tall: Array, threads: int) -> Array:
    total: Array = np.sum(_by_rows(lambda rows: rows.T @ rows, tall, tall.shape[1], threads), axis=0)
    return total


def inverse(gram: Array) -> Array:
    """A pseudo-inverse. Scaling to a unit diagonal first keeps a short column from passing for a dependent one."""
    lengths = np.sqrt(gram.diagonal())
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > values[-1] * len(values) * np.finfo(float).eps
    basis = vectors[:, kept] * scale[:, None]
    result: Array = basis / values[kept] @ basis.T
    return result


def transform(tall: Array, square: Array, threads: int) -> tuple[Array, float]:
    """`tall @= square` in one pass over memory. Returns its new Gram matrix, and its inner product with the old one."""
    step = max(_BLOCK // len(square), len(square))

    def share(rows: Array) -> tuple[Array, float]:
        gram, inner, buffer = np.zeros_like(square), 0.0, np.empty_like(rows[:step])
        for start in range(0, len(rows), step):
            old = rows[start : start + step]
            new = np.matmul(old, square, out=buffer[: len(old)])
            gram += new.T @ new
            inner += float(np.vdot(old, new))
            old[...] = new
        return gram, inner

    grams, inners = zip(*_by_rows(share, tall, 2 * len(square), threads))
    return np.sum(grams, axis=0), sum(inners)


def leading_vectors(matrix: Array, rank: int, threads: int) -> Array:
    """The first left singular vectors, from the smaller Gram matrix. They are orthonormal even past its rank."""
    from scipy.linalg import eigh, qr

    def eigenvectors(tall: Array) -> Array:
        size = tall.shape[1]
        vectors: Array = eigh(gram(tall, threads), subset_by_index=(max(size - rank, 0), size - 1))[1]
        return np.pad(vectors[:, ::-1], ((0, 0), (0, rank - vectors.shape[1])))

    if len(matrix) <= matrix.shape[1]:
        return np.ascontiguousarray(eigenvectors(matrix.T))
    right = eigenvectors(matrix)
    left = np.concatenate(_by_rows(lambda rows: rows @ right, matrix, rank, threads))
    return np.ascontiguousarray(qr(left, mode="economic", overwrite_a=True, check_finite=False)[0])


def _by_rows(work: Callable[[Array], T], tall: Array, cost: int, threads: int) -> list[T]:
    """`work` on each thread's share of the rows. It takes `cost` multiplications for each number."""
    from concurrent.futures import ThreadPoolExecutor

    first, *others = np.array_split(tall, max(1, min(threads, tall.size * cost // _WORTH_A_THREAD)))
    with ThreadPoolExecutor(threads) as pool:
        rest = pool.map(work, others)
        return [work(first), *rest]
