"""`numpy.array_equal` from the entries."""

from __future__ import annotations

import math

import numpy as np

from const.operations import indexing
from const.operations.indexing import Shape
from const.storage.arrays import Array
from const.storage.columns import keys
from const.storage.sparse import Operand, Sparse


def are_equal(a: Operand, b: Operand, shape: Shape, equal_nan: bool) -> bool:
    """Whether dense copies would be, once both are broadcast to `shape`. At least one is sparse."""

    def agree(left: Array, right: Array | float) -> Array:
        return np.asarray((left == right) | (equal_nan & (left != left) & (right != right)))

    if not isinstance(a, Sparse):
        a, b = b, a
    assert isinstance(a, Sparse)
    ours = indexing.broadcast(a, shape).stored()
    if not isinstance(b, Sparse):
        met = np.broadcast_to(indexing.values_at(b, ours), ours.values.shape)
        unlike_gaps = np.count_nonzero(b != a.absent) * (math.prod(shape) // max(b.size, 1))
        return bool(agree(ours.values, met).all() and np.count_nonzero(met != a.absent) == unlike_gaps)
    theirs = indexing.broadcast(b, shape).stored()
    count = len(ours.values)
    both = keys([*map(np.concatenate, zip(ours.coords, theirs.coords))], shape, count + len(theirs.values))
    cells, places = np.unique(both, return_inverse=True)
    left, right = np.full(len(cells), a.absent, a.dtype), np.full(len(cells), b.absent, b.dtype)
    left[places[:count]], right[places[count:]] = ours.values, theirs.values
    return bool(agree(left, right).all() and (a.absent == b.absent or len(cells) == math.prod(shape)))
