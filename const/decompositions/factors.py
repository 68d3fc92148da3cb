"""The dense half of a decomposition: products with tall matrices.

BLAS's threads spin after a call, and would take the cores from the next kernel's OpenMP threads. So BLAS gets one
thread, and large products are shared out by rows among Python threads, which sleep when they are done.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from const.native.threads import unbind
from const.remote.team import Team
from const.storage.arrays import Array

T = TypeVar("T")

_ALONE = Team()
_BLOCK = 1 << 15  # numbers: a block of rows and its product stay in the second-level cache
_PANEL = 25  # columns that a non-negative update takes one by one, between two matrix products
_WORTH_A_THREAD = 1 << 27  # multiplications: several milliseconds, which is how long OpenMP's threads spin
_WORTH_ITERATING = 1 << 28  # multiplications in a Gram matrix, below which exact singular vectors are cheap


def serial_blas() -> AbstractContextManager[Any]:
    limits: AbstractContextManager[Any] = _libraries().limit(limits=1, user_api="blas")
    return limits


@functools.cache
def _libraries() -> Any:
    """Finding the loaded libraries takes milliseconds, so it is done once."""
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded before it can be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def gram(tall: Array, threads: int) -> Array:
    total: Array = np.sum(_by_rows(lambda rows: tall[rows].T @ tall[rows], tall, tall.shape[1], threads), axis=0)
    return total


def update(product: Array, system: Array, old: Array | None, threads: int, passes: int = 1) -> tuple[Array, float]:
    """Turns rows of an MTTKRP into the same rows of the new factor, in place and in one pass over memory.

    `system` is the elementwise product of the other factors' Gram matrices. Given the `old` rows of the factor, the new
    ones are not negative, and come from `passes` over the columns. Returns their Gram matrix and their inner product
    with the MTTKRP. Rows do not depend on each other, so any share of them may be updated anywhere, and the two results
    add up over the shares.
    """
    solve = _least_squares(product, system) if old is None else _nonnegative(product, system, old, passes)
    step = max(_BLOCK * (1 if old is None else 2) // len(system), len(system))  # HALS makes many calls for a block

    def share(rows: slice) -> tuple[Array, float]:
        gram, inner = np.zeros_like(system), 0.0
        for start in range(rows.start, rows.stop, step):
            new = solve(block := slice(start, min(start + step, rows.stop)))
            gram += new.T @ new
            inner += float(np.vdot(product[block], new))
            product[block] = new
        return gram, inner

    grams, inners = zip(*_by_rows(share, product, 2 * len(system), threads))
    return sum(grams[1:], grams[0]), sum(inners)


def _least_squares(product: Array, system: Array) -> Callable[[slice], Array]:
    square = inverse(system)
    return lambda rows: product[rows] @ square


def _nonnegative(product: Array, system: Array, old: Array, passes: int) -> Callable[[slice], Array]:
    """HALS: in a pass, each column in turn becomes the best that is not negative, given all the others."""
    rank, diagonal = len(system), system.diagonal()
    # A component that is zero in another mode has no best column. It keeps its old one, so that it can come back.
    later, earlier = np.diag(diagonal == 0) - np.triu(system, 1), -np.tril(system, -1)
    own = (np.eye(rank) + earlier) / np.where(diagonal > 0, diagonal, 1)[:, None]

    def solve(rows: slice) -> Array:
        columns, zeros = old[rows].T, np.zeros(rows.stop - rows.start)
        for _ in range(passes):
            columns = later @ columns
            columns += product[rows].T
            for first in range(0, rank, _PANEL):
                if first:
                    columns[first : first + _PANEL] += earlier[first : first + _PANEL, :first] @ columns[:first]
                for k in range(first, min(first + _PANEL, rank)):
                    np.maximum(own[k, first : k + 1].dot(columns[first : k + 1]), zeros, out=columns[k])
        return np.ascontiguousarray(columns.T)

    return solve


def inverse(gram: Array) -> Array:
    """A pseudo-inverse. Scaling to a unit diagonal first keeps a short column from passing for a dependent one."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    lengths = np.sqrt(gram.diagonal())
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    unit = gram * scale * scale[:, None]
    root, failed = dpotrf(unit)
    if not failed and np.abs(basis := dtrtri(root)[0]).max() < 1e4:  # far from singular, and ten times as fast
        basis *= scale[:, None]
    else:
        values, vectors = np.linalg.eigh(unit)
        kept = values > values[-1] * len(values) * np.finfo(float).eps
        basis = vectors[:, kept] * scale[:, None] / np.sqrt(values[kept])
    result: Array = basis @ basis.T
    return result


def leading_vectors(matrix: Array, start: Array, threads: int, team: Team = _ALONE, height: int = 0) -> Array:
    """As many left singular vectors as `start` has columns. They are orthonormal even past the matrix's rank.

    For a large matrix they are the best in a Krylov space of `start`, and so capture no less of it than `start` does.
    In a team, each passes and gets its own rows, of which there are `height` in all.
    """
    from scipy.linalg import eigh, qr

    rank, height, width = start.shape[1], height or len(matrix), matrix.shape[1]

    def times(right: Array) -> Array:
        return np.concatenate(_by_rows(lambda rows: matrix[rows] @ right, matrix, right.shape[1], threads))

    def transposed_times(left: Array) -> Array:
        return team.total(np.sum(_by_rows(lambda rows: left[rows].T @ matrix[rows], matrix, rank, threads), axis=0).T)

    def orthonormal(tall: Array) -> Array:
        return np.ascontiguousarray(qr(tall, mode="economic", check_finite=False)[0])

    def eigenvectors(square: Array) -> Array:
        size = len(square)
        vectors: Array = eigh(square, subset_by_index=(max(size - rank, 0), size - 1))[1]
        return np.pad(vectors[:, ::-1], ((0, 0), (0, rank - vectors.shape[1])))

    if (side := min(height, width)) > 8 * rank and height * width * side > _WORTH_ITERATING:
        first = times(basis := team.agreed(orthonormal, transposed_times(start)))
        second = times(team.agreed(orthonormal, np.hstack([basis, transposed_times(first)]))[:, rank:])
        return leading_vectors(np.hstack([first, second]), start, threads, team, height)
    if height <= width:
        return np.ascontiguousarray(team.jointly(lambda whole: eigenvectors(gram(whole.T, threads)), matrix))
    left = times(team.agreed(eigenvectors, team.total(gram(matrix, threads))))
    if team.size == 1:
        return orthonormal(left)
    own, triangle = qr(left, mode="economic", check_finite=False)  # tall and skinny QR: only the triangles travel
    vectors: Array = own @ team.jointly(orthonormal, triangle)
    return vectors


def _by_rows(work: Callable[[slice], T], tall: Array, cost: int, threads: int) -> list[T]:
    """`work` on each thread's share of the rows. It takes `cost` multiplications for each number."""
    from concurrent.futures import ThreadPoolExecutor

    shares = max(1, min(threads, tall.size * cost // _WORTH_A_THREAD))
    first, *others = (slice(len(tall) * n // shares, len(tall) * (n + 1) // shares) for n in range(shares))
    if not others:
        return [work(first)]
    with ThreadPoolExecutor(threads, initializer=unbind) as pool:
        rest = pool.map(work, others)
        return [work(first), *rest]
