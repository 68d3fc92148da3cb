"""The dense half of a decomposition: products with tall matrices.

BLAS's threads spin after a call, and would take the cores from the next kernel's OpenMP threads. So BLAS gets one
thread, and large products are shared out by rows among Python threads, which sleep when they are done.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeVar

import numpy as np

from const.native import blas
from const.native.threads import unbind
from const.remote.team import Team
from const.storage.arrays import Array

T = TypeVar("T")

_ALONE = Team()
_BLOCK = 1 << 15  # numbers: a block of rows and its product stay in the second-level cache
_LEAST_SQUARE = 1e-280  # a sum of squares that is less may have lost digits to underflow
_PANEL = 25  # columns that a non-negative update takes one by one, between two matrix products
_WORTH_A_THREAD = 1 << 27  # multiplications: several milliseconds, which is how long OpenMP's threads spin
_WORTH_ITERATING = 1 << 28  # multiplications in a Gram matrix, below which exact singular vectors are cheap


def serial_blas() -> AbstractContextManager[None]:
    return blas.limited(1, with_scipy=True)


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
    numbers = _BLOCK * (1 if old is None else 2)  # HALS makes many calls for a block

    def share(rows: slice) -> tuple[Array, float]:
        gram, inner = np.zeros_like(system), 0.0
        for block in _blocks(rows, len(system), numbers):
            new = solve(block)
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


class Products(NamedTuple):
    """A matrix M, known by what it does. In a team, each passes and gets its own rows of whatever is as high as M."""

    times: Callable[[Array], Array]  # M @ right
    transposed_times: Callable[[Array], Array]  # M.T @ left, over the whole team


def products(matrix: Array, threads: int, team: Team = _ALONE) -> Products:
    def times(right: Array) -> Array:
        result, cost = np.empty((len(matrix), right.shape[1])), right.shape[1]
        _by_rows(lambda rows: np.matmul(matrix[rows], right, out=result[rows]), matrix, cost, threads)
        return result

    def transposed_times(left: Array) -> Array:
        shares = _by_rows(lambda rows: left[rows].T @ matrix[rows], matrix, left.shape[1], threads)
        return team.total(np.sum(shares, axis=0).T)

    return Products(times, transposed_times)


def is_worth_iterating(height: int, width: int, rank: int) -> bool:
    """Whether a Krylov step costs much less than the exact singular vectors of such a matrix."""
    return (side := min(height, width)) > 8 * rank and height * width * side > _WORTH_ITERATING


def leading_vectors(matrix: Array, start: Array, threads: int, team: Team = _ALONE, height: int = 0) -> Array:
    """As many left singular vectors as `start` has columns. They are orthonormal even past the matrix's rank.

    For a large matrix they are those of `krylov_vectors`.
    In a team, each passes and gets its own rows, of which there are `height` in all.
    """
    rank, height, width = start.shape[1], height or len(matrix), matrix.shape[1]
    if is_worth_iterating(height, width, rank):
        return krylov_vectors(products(matrix, threads, team), start, threads, team)
    if height <= width:
        return np.ascontiguousarray(team.jointly(lambda whole: _eigenvectors(gram(whole.T, threads), rank), matrix))
    right = team.agreed(lambda square: _eigenvectors(square, rank), team.total(gram(matrix, threads)))
    return _orthonormalized(products(matrix, threads).times(right), threads, team)


def krylov_vectors(matrix: Products, start: Array, threads: int, team: Team = _ALONE) -> Array:
    """The best orthonormal vectors in a Krylov space of `start`, which capture no less of the matrix than it does."""
    rank = start.shape[1]
    first = matrix.times(basis := team.agreed(_householder, matrix.transposed_times(start)))
    second = matrix.times(team.agreed(_householder, np.hstack([basis, matrix.transposed_times(first)]))[:, rank:])

    def both(rows: slice) -> Array:
        """The two are put side by side only in the cache."""
        return np.hstack([first[rows], second[rows]])

    def gram_of_both(share: slice) -> Array:
        return sum((block.T @ block for block in map(both, _blocks(share, 2 * rank))), np.zeros((2 * rank, 2 * rank)))

    square = team.total(np.sum(_by_rows(gram_of_both, first, 4 * rank, threads), axis=0))
    _overwrite(first, both, team.agreed(lambda square: _eigenvectors(square, rank), square), threads)
    return _orthonormalized(first, threads, team)


def _eigenvectors(square: Array, rank: int) -> Array:
    """Those of the largest eigenvalues first, and then zeros if there are too few."""
    from scipy.linalg import eigh

    size = len(square)
    vectors: Array = eigh(square, subset_by_index=(max(size - rank, 0), size - 1))[1]
    return np.pad(vectors[:, ::-1], ((0, 0), (0, rank - vectors.shape[1])))


def _orthonormalized(tall: Array, threads: int, team: Team) -> Array:
    """The Q of its QR decomposition. It may overwrite `tall`."""
    from scipy.linalg import qr

    square = team.agreed(_inverse_root, team.total(gram(tall, threads)))
    if square.any():
        _overwrite(tall, lambda rows: tall[rows], square, threads)
        return tall
    if team.size == 1:
        return _householder(tall)
    own, triangle = qr(tall, mode="economic", check_finite=False)  # tall and skinny QR: only the triangles travel
    vectors: Array = own @ team.jointly(_householder, triangle)
    return vectors


def _inverse_root(gram: Array) -> Array:
    """The triangle that makes columns with this Gram matrix orthonormal, or zeros if it would not do so accurately.

    Its error grows with the square of their condition number at unit length, so they must be nearly orthogonal.
    """
    from scipy.linalg.lapack import dpotrf, dtrtri

    if gram.diagonal().min() > _LEAST_SQUARE:
        scale = 1 / np.sqrt(gram.diagonal())
        unit = gram * scale * scale[:, None]
        if np.linalg.norm(unit - np.eye(len(unit))) < 0.5:
            root: Array = dtrtri(dpotrf(unit)[0])[0] * scale[:, None]
            return root
    return np.zeros_like(gram)


def _householder(tall: Array) -> Array:
    """The Q of a QR decomposition that is slow, but orthonormal whatever the columns are."""
    from scipy.linalg import qr

    return np.ascontiguousarray(qr(tall, mode="economic", check_finite=False)[0])


def _overwrite(tall: Array, left: Callable[[slice], Array], right: Array, threads: int) -> None:
    """Puts `left(rows) @ right` in place of its rows, block by block, to spare the page faults of a new array."""

    def share(rows: slice) -> None:
        for block in _blocks(rows, len(right)):
            tall[block] = left(block) @ right

    _by_rows(share, tall, len(right), threads)


def _blocks(rows: slice, width: int, numbers: int = _BLOCK) -> Iterator[slice]:
    step = max(numbers // width, width)
    return (slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step))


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
