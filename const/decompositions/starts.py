"""The factors that a model starts from: random ones, or those of `init`.

An update is a product with the other factors, so what is zero at the start would stay zero, and is drawn anew.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from const.contraction import einsum
from const.dialects.diagnostics import Error
from const.remote import Remote
from const.storage.arrays import Array
from const.storage.memory import allocate
from const.storage.sparse import Sparse
from const.tracing import untraced

_DIGITS = 140  # A step squares the product of any of the factors, which must neither overflow nor underflow.
_FAINT = 12  # digits by which a component is smaller than the largest, and so as good as gone


class Revived(NamedTuple):
    factors: list[Array]
    idle: Array  # for each component, whether it added nothing to the start. Its columns now have a largest entry of 1.


def random(seed: Any, shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise Error(f"seed must be None, an integer that is at least 0 or a NumPy generator, not {seed!r}") from None
    return [generator.random(out=allocate(size, float, "a factor")) for size in zip(shape, ranks)]


def given_tucker(init: Any, shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
    """The matrices of `init`, if any, without its core."""
    if init is None:
        return []
    _check_not_zero(arrays := _matrices(init, shape, ranks))
    return arrays


def given_cp(init: Any, shape: Sequence[int], rank: int, nonnegative: bool = False) -> list[Array]:
    """The matrices of `init`, if any, with its weights in the first."""
    if init is None:
        return []
    arrays, weights = _matrices(init, shape, [rank] * len(shape)), getattr(init, "weights", None)
    if isinstance(init, tuple | list) and len(init) == 2 and np.ndim(init[0]) == 1:
        weights = init[0]
    weights = np.ones(rank) if weights is None else np.asarray(weights)
    if weights.shape != (rank,) or weights.dtype.kind not in "iuf" or not np.isfinite(weights).all():
        raise Error(f"init must have {rank} finite real weights")
    if weights.any():  # otherwise it is a result in which every component vanished
        _check_not_zero(arrays)
    _check_scale([weights, *arrays])
    arrays[0] = arrays[0] * weights
    for mode, array in enumerate(arrays):
        if nonnegative and array.min() < 0:
            raise Error(f"init has a negative value in the matrix of mode {mode}, but the model allows none")
    return arrays


def revived_cp(
    given: list[Array], tensor: Sparse | Remote, rows: Sequence[Array], seed: Any, threads: int | None
) -> Revived:
    """The `rows` of the given matrices, in which every component can learn from the compact tensor.

    One that is zero in every mode has been left out on purpose, and stays so unless they all are.
    """
    factors = [u[kept] for u, kept in zip(given, rows)]
    stranded = _stranded(factors, tensor, rows, threads)
    with np.errstate(divide="ignore"):
        digits = np.log10([_largest(u) for u in factors])
    sizes = digits.sum(axis=0)
    idle = stranded | (np.minimum(digits, 0).sum(axis=0) < -_DIGITS) | (sizes < sizes.max() - _FAINT)
    renewed = _renewed(factors, [idle] * len(factors), stranded, seed)
    wanted = np.any([u.any(axis=0) for u in given], axis=0)
    if wanted.all() or not wanted.any():
        return Revived(renewed, idle)
    return Revived([u * wanted for u in renewed], idle & wanted)


def revived_tucker(
    given: list[Array], tensor: Sparse | Remote, rows: Sequence[Array], seed: Any, threads: int | None
) -> list[Array]:
    """The same for Tucker, where a column meets all the columns of the other modes."""
    factors = [u[kept] for u, kept in zip(given, rows)]
    stranded = _stranded([abs(u).max(axis=1, keepdims=True) for u in factors], tensor, rows, threads)
    return _renewed(factors, [_largest(u) < 10.0**-_FAINT for u in factors], stranded, seed)


def _stranded(factors: list[Array], tensor: Sparse | Remote, rows: Sequence[Array], threads: int | None) -> Array:
    """Which components have nonzeros in each column but miss every entry, as columns of an identity matrix may.

    The first factor does not count, since it is the first to be replaced.
    """
    modes, others = range(r := tensor.ndim), factors[1:]
    suspects: Array = np.all([u.any(axis=0) for u in others], axis=0) & ~np.all([u.all(axis=0) for u in others], axis=0)
    if not suspects.any():
        return np.zeros(factors[0].shape[1], bool)
    # With random weights, the entries that a component meets do not cancel.
    probes = random(0, tensor.shape, [len(suspects)] * r)
    for probe, u, kept in zip(probes[1:], others, rows[1:]):
        probe[kept if len(probe) > len(u) else slice(None)] *= u != 0  # a partitioned tensor keeps its empty slices
    met = einsum(tensor, modes, *(x for m in modes for x in (probes[m], [m, r])), [r], format="dense", threads=threads)
    found: Array = suspects & (met == 0)
    return found


def _renewed(factors: list[Array], faint: list[Array], stranded: Array, seed: Any) -> list[Array]:
    """Draws the zero and the stranded columns at random, and scales the faint ones to a largest entry of 1."""
    if not stranded.any() and not any(columns.any() for columns in faint):
        return factors
    fresh = random(seed, list(map(len, factors)), [u.shape[1] for u in factors])
    drawn = [np.where(stranded | ~u.any(axis=0), new, u) for u, new in zip(factors, fresh)]
    return [u / np.where(columns & u.any(axis=0), _largest(u), 1) for u, columns in zip(drawn, faint)]


def _largest(factor: Array) -> Array:
    """The magnitude of each column's largest entry."""
    found: Array = np.maximum(factor.max(axis=0, initial=0), -factor.min(axis=0, initial=0))
    return found


def _matrices(init: Any, shape: Sequence[int], ranks: Sequence[int]) -> list[Array]:
    # Our models and TensorLy's have `factors`, and pyttb's have `factor_matrices`.
    arrays = _real_arrays(getattr(init, "factors", None) or getattr(init, "factor_matrices", init))
    if (found := [array.shape for array in arrays]) != (wanted := list(zip(shape, ranks))):
        raise Error(f"init has matrices of shapes {found}, but they must be {wanted}")
    for mode, array in enumerate(arrays):
        if not np.isfinite(array).all():
            raise Error(f"init has a value that is not finite in the matrix of mode {mode}")
    _check_scale(arrays)
    return arrays


@untraced  # Another library's model may hold tensors that a tracer follows, which the public function did not see.
def _real_arrays(matrices: Any) -> list[Array]:
    try:
        if len(matrices) == 2 and np.ndim(next(iter(matrices[1]))) == 2:
            _, matrices = matrices
        return [np.asarray(matrix).astype(float, casting="same_kind", copy=False) for matrix in matrices]
    except (TypeError, ValueError, LookupError, RuntimeError, StopIteration):
        raise Error("init must be a real matrix for each mode, or an earlier decomposition") from None


def _check_scale(arrays: Sequence[Array]) -> None:
    if sum(math.log10(max(float(array.max()), -float(array.min()), 1)) for array in arrays) > _DIGITS:
        cause = f"the largest entries of its arrays multiply to more than 1e{_DIGITS}"
        raise Error(f"init is too large: {cause}; scale it down")


def _check_not_zero(arrays: Sequence[Array]) -> None:
    if not any(array.any() for array in arrays):
        raise Error("init is all zeros, from which a model learns nothing; leave it out for a random start")
