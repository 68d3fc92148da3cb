"""Where the values of a sparse PyTorch tensor lie, with its batches, blocks and dense dimensions spelled out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from const.dialects.diagnostics import Error
from const.storage.arrays import INT64, Array, index_type
from const.storage.memory import allocate

Extents = tuple[int, ...]


class Arrangement(NamedTuple):
    """All that says how a sparse tensor lies in memory, but for its indices."""

    shape: Extents
    values: Extents  # the shape of its values
    outer: int | None  # 0 if its rows are compressed, 1 if its columns are, and None for COO
    blocked: bool


def coordinates(form: Arrangement, indices: Sequence[Array], name: str) -> tuple[Array, ...]:
    """Those of each value, in row-major order of the values. By default PyTorch has not checked the indices."""
    if any(array.dtype.kind != "i" for array in indices):
        raise Error(f"{name} has indices of type {indices[0].dtype} and {indices[-1].dtype}, which must be integers")
    if form.outer is None:
        columns, sizes = _of_coo(form, indices[0], name)
    else:
        columns, sizes = _of_compressed(form, indices[0], indices[1], name)
    if len(columns) == len(sizes) and math.prod(sizes) == 1:
        return tuple(columns)
    count = math.prod(form.values) // max(math.prod(sizes), 1)
    firsts = [*columns, *[np.zeros(count, INT64)] * (len(sizes) - len(columns))]
    return tuple(_spread(first, mode, sizes, form.shape[mode], name) for mode, first in enumerate(firsts))


def _of_coo(form: Arrangement, indices: Array, name: str) -> tuple[list[Array], Extents]:
    """The coordinates of each item in the sparse modes, and the extents of an item in every mode."""
    sparse = len(indices)
    if indices.ndim != 2 or sparse > len(form.shape) or form.values != (indices.shape[1], *form.shape[sparse:]):
        raise _misfit(form, [indices], name)
    return [*indices], (1,) * sparse + form.shape[sparse:]


def _of_compressed(form: Arrangement, pos: Array, crd: Array, name: str) -> tuple[list[Array], Extents]:
    """Like `_of_coo`, where an item may be a block, whose coordinates count blocks."""
    batches = max(pos.ndim - 1, 0)
    batch, matrix, dense = form.shape[:batches], form.shape[batches : batches + 2], form.shape[batches + 2 :]
    block = form.values[batches + 1 : batches + 3] if form.blocked else (1, 1)
    wanted = (*crd.shape, *(block if form.blocked else ()), *dense)
    if (len(matrix), len(block), crd.ndim) != (2, 2, batches + 1) or crd.shape[:-1] != batch or form.values != wanted:
        raise _misfit(form, [pos, crd], name)
    if not all(size and extent % size == 0 for extent, size in zip(matrix, block)):
        raise Error(f"{name} has blocks of shape {block}, which do not tile a matrix of shape {matrix}")
    outer, count = form.outer or 0, crd.shape[-1]
    rows = matrix[outer] // block[outer]
    if pos.shape != (*batch, rows + 1) or not _rises(pos, count):
        raise Error(f"{name} has broken compressed indices: they must be {rows + 1} that rise from 0 to {count}")
    *leading, row = (
        np.broadcast_to(column, (*batch, rows)).ravel().repeat(np.diff(pos).ravel())
        for column in np.indices((*batch, rows), sparse=True)
    )
    pair = (crd.ravel(), row) if outer else (row, crd.ravel())
    return [*leading, *pair], (1,) * batches + block + dense


def _rises(pos: Array, count: int) -> bool:
    return not (pos[..., 0].any() or (pos[..., -1] != count).any() or (pos[..., 1:] < pos[..., :-1]).any())


def _misfit(form: Arrangement, indices: Sequence[Array], name: str) -> Error:
    found = f"indices of shape {' and '.join(str(array.shape) for array in indices)} and values of shape {form.values}"
    return Error(f"{name} has {found}, which do not make a tensor of shape {form.shape}")


def _spread(items: Array, mode: int, sizes: Extents, extent: int, name: str) -> Array:
    """The coordinate in one mode of each cell of each item."""
    size, index = sizes[mode], index_type(extent)
    around = len(items), math.prod(sizes[:mode]), size, math.prod(sizes[mode + 1 :])
    cells = allocate(around, index, f"the coordinates of {name}")
    if cells.size:
        # Checked now, since a coordinate that is far too large could wrap around to a good one.
        if (worst := int(items.min())) < 0 or (worst := int(items.max())) >= extent // size:
            unit = f" in blocks of {size}" if size > 1 else ""
            raise Error(f"{name} has coordinate {worst} in mode {mode}, outside its extent {extent // size}{unit}")
        cells[...] = (items.astype(index)[:, None] * size + np.arange(size, dtype=index))[:, None, :, None]
    return cells.reshape(-1)
