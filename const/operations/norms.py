"""`numpy.linalg.norm` and `numpy.vdot` from the entries. Their sums are taken in double precision."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.operations import indexing, reductions
from const.operations.reductions import Runs
from const.storage.arrays import Array, widest
from const.storage.columns import keys
from const.storage.sparse import Sparse

_LEAST_SAFE_SUM = 1e-280  # Squares that underflow add less than a rounding error to a sum of this size.


def norm(x: Sparse, ord: Any, axis: Any, keepdims: bool) -> Any:
    """Sparse data, or a NumPy scalar if no mode is left."""
    _require_zeros(x, "norm")
    modes = reductions.reduced_modes(axis, x.ndim)
    if len(modes) not in (1, 2) and not (ord is None and axis is None):
        raise Error(f"a norm with ord or axis is taken over one axis or two, but this one is over {len(modes)}")
    if ord is None or (len(modes) == 2 and isinstance(ord, str) and ord in ("fro", "f")):
        found, norms = _vector_norms(x, 2, modes, keepdims)
    elif len(modes) == 2:
        found, norms = _matrix_norms(x, ord, modes, keepdims)
    elif isinstance(ord, Real) and not math.isnan(ord):
        found, norms = _vector_norms(x, float(ord), modes, keepdims)
    else:
        raise Error(f"the ord of a vector norm must be a real number, not {ord!r}")
    return reductions.result(found, norms.astype(np.finfo(x.dtype).dtype if x.dtype.kind in "fc" else np.float64))


def _vector_norms(x: Sparse, p: float, modes: tuple[int, ...], keepdims: bool) -> tuple[Runs, Array]:
    if p < 0:
        reductions.require_cells(x.shape, modes, np.minimum)
    found = reductions.runs(x, modes, keepdims)
    values = found.values.astype(np.promote_types(x.dtype, np.float64), copy=False)
    if p == 2 and len(found.starts) == 1 and _LEAST_SAFE_SUM < (squares := _sum_of_squares(values)) < math.inf:
        return found, np.sqrt([squares])
    return found, _p_norms(found._replace(values=np.abs(values)), p)


def _sum_of_squares(values: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.vdot(values, values).real)


def _p_norms(found: Runs, p: float) -> Array:
    """Those of runs of magnitudes. Each is scaled by the one that weighs most, so that no power overflows."""
    if p in (0, 1):
        return np.add.reduceat(found.values if p else found.values != 0, found.starts, dtype=np.float64)
    weightiest = reductions.extremes(found, np.maximum if p > 0 else np.minimum, 0)
    if math.isinf(p):
        return weightiest
    # Dividing by a power of two rounds nothing, but a high power of what is left could overflow.
    scales = np.ldexp(0.5, np.frexp(weightiest)[1]) if p == 2 else weightiest
    with np.errstate(all="ignore"):
        sums = np.add.reduceat((found.values / scales.repeat(found.lengths)) ** p, found.starts)
        return np.where(np.isfinite(weightiest) & (weightiest > 0), scales * sums ** (1 / p), weightiest)


def _matrix_norms(x: Sparse, ord: Any, modes: tuple[int, ...], keepdims: bool) -> tuple[Runs, Array]:
    """The largest or the smallest sum of the magnitudes in a column or a row."""
    if not (isinstance(ord, Real) and abs(ord) in (1, math.inf)):
        offered = "'fro', 1, -1, inf and -inf; 2, -2 and 'nuc' need its singular values"
        raise Error(f"a Tensor has no matrix norm of ord {ord!r}, but only {offered}")
    summed, compared = modes if abs(ord) == 1 else modes[::-1]
    function = np.minimum if ord < 0 else np.maximum
    if ord < 0:
        reductions.require_cells(x.shape, (compared,), function)
    sums = reductions.result(*_vector_norms(x, 1, (summed,), keepdims=True))
    found = reductions.runs(sums, modes, keepdims)
    return found, reductions.extremes(found, function, 0)


def vdot(a: Any, b: Any) -> Any:
    """Of sparse data and an operand of arithmetic, in either order. As in a product, an absent entry meets nothing."""
    a, b = (x if isinstance(x, Sparse) else np.asarray(x) for x in (a, b))
    for x in a, b:
        _require_zeros(x, "vdot")
    if math.prod(a.shape) != math.prod(b.shape):
        raise Error(f"vdot needs operands with equally many cells, but they have the shapes {a.shape} and {b.shape}")
    left, right = _paired(a, b) if isinstance(a, Sparse) else _paired(b, a)[::-1]
    dtype = np.promote_types(a.dtype, b.dtype)
    total = np.vdot(left.astype(widest(dtype), copy=False), right.astype(widest(dtype), copy=False))
    return total.astype(dtype)


def _paired(x: Sparse, other: Sparse | Array) -> tuple[Array, Array]:
    """The values of both in the cells where both have an entry, with the cells numbered in row-major order."""
    ours = (x if x.shape == other.shape else indexing.reshape(x, other.shape)).stored()
    if not isinstance(other, Sparse):
        return ours.values, np.broadcast_to(indexing.values_at(other, ours), ours.values.shape)
    theirs, count = other.stored(), len(ours.values)
    if count == len(theirs.values) and indexing.are_equal(ours.coords, theirs.coords):
        return ours.values, theirs.values
    both = keys([*map(np.concatenate, zip(ours.coords, theirs.coords))], other.shape, count + len(theirs.values))
    _, here, there = np.intersect1d(both[:count], both[count:], assume_unique=True, return_indices=True)
    return ours.values[here], theirs.values[there]


def _require_zeros(x: Sparse | Array, name: str) -> None:
    if isinstance(x, Sparse) and x.absent:
        advice = "const.Tensor((T.data, T.coords), T.shape) has zeros there"
        raise Error(f"{name} needs absent entries to be zeros, but these stand for {x.absent}; {advice}")
