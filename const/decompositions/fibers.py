"""A tensor with some of its modes merged into one, which numbers the combinations of their coordinates that occur.

The product of the tensor with the other modes' factors is then a plain matrix with a row for each such fiber. Unlike a
sparse result, it can be overwritten in every sweep, and no later call has to survey or pack it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from const.dialects.levels import COMPRESSED
from const.storage.arrays import Array, index_type
from const.storage.formats import Format, Packed
from const.storage.sparse import Sparse
from const.storage.statistics import Modes


class Fibers(NamedTuple):
    """The tensor is the product of these two, summed over the fibers."""

    places: Sparse  # over the merged modes and then the fibers, with a 1 where each fiber lies
    entries: Sparse  # over the fibers and then the other modes


def split(tensor: Sparse, merged: Modes, others: Modes, threads: int | None) -> Fibers:
    """The fibers are numbered in the order of `merged`. The result is kept with the tensor, like a layout."""
    if (key := ("fibers", merged, others)) not in tensor.memo:
        index = index_type(tensor.stored_entries, *tensor.shape)
        tree = tensor.packed(Format(merged + others, (COMPRESSED,) * tensor.ndim, tensor.dtype, index), threads)
        tensor.memo[key] = _cut(tree, len(merged))
    found: Fibers = tensor.memo[key]
    return found


def _cut(tree: Packed, depth: int) -> Fibers:
    """The levels above `depth` and those from it on. Both share the tree's arrays."""
    extents, last = [tree.shape[mode] for mode in tree.format.layout], tree.crd[depth - 1]
    assert last is not None
    count, index = len(last), tree.format.index
    ends = np.arange(count + 1, dtype=index)
    numbers, root = ends[:-1], np.array([0, count], index)

    def part(shape: Modes, pos: tuple[Array | None, ...], crd: tuple[Array | None, ...], values: Array) -> Sparse:
        format = Format(tuple(range(len(shape))), (COMPRESSED,) * len(shape), values.dtype, index)
        return Sparse(Packed(shape, format, pos, crd, values))

    return Fibers(
        part((*extents[:depth], count), (*tree.pos[:depth], ends), (*tree.crd[:depth], numbers), np.ones(count)),
        part((count, *extents[depth:]), (root, *tree.pos[depth:]), (numbers, *tree.crd[depth:]), tree.values),
    )
