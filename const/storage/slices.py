"""Keeps some of a tensor's slices, and numbers them from 0. Dense work and traffic go by extents, not by entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from const.storage.arrays import Array, index_type
from const.storage.formats import Coo
from const.storage.sparse import Sparse

Slices = Sequence["Array | None"]  # for each mode, ascending coordinates, or None for all of them


def occupied(coo: Coo) -> list[Array]:
    """For each mode, the coordinates that occur."""
    return [distinct(column, extent) for column, extent in zip(coo.coords, coo.shape)]


def restricted(x: Sparse | Array, rows: Slices) -> Sparse | Array:
    """`x` itself if every slice is kept, so that it stays packed."""
    if all(kept is None or len(kept) == extent for kept, extent in zip(rows, x.shape)):
        return x
    return Sparse(renumbered(x.entries(), rows)) if isinstance(x, Sparse) else x[window(rows, x.shape)]


def renumbered(coo: Coo, rows: Slices) -> Coo:
    shape = tuple(extent if kept is None else len(kept) for kept, extent in zip(rows, coo.shape))
    coords = [c if kept is None else _places(c, kept, extent) for c, kept, extent in zip(coo.coords, rows, coo.shape)]
    keep = np.ones(len(coo.values), bool)
    for column in coords:
        keep &= column >= 0
    if keep.all():
        return Coo(shape, tuple(coords), coo.values)
    return Coo(shape, tuple(column[keep] for column in coords), coo.values[keep])


def window(rows: Slices, shape: Sequence[int]) -> tuple[Any, ...]:
    """A NumPy index for those slices. A run of coordinates becomes a `slice`, which copies nothing."""
    index = [slice(None) if kept is None else _run(kept) for kept in rows]
    if sum(isinstance(each, np.ndarray) for each in index) < 2:
        return tuple(index)
    return np.ix_(*(np.arange(extent) if kept is None else kept for kept, extent in zip(rows, shape)))


def _run(kept: Array) -> slice | Array:
    return slice(kept[0], kept[-1] + 1) if len(kept) and kept[-1] - kept[0] + 1 == len(kept) else kept


def _suits_table(column: Array, extent: int) -> bool:
    return extent <= 8 * len(column)


def distinct(column: Array, extent: int) -> Array:
    if not _suits_table(column, extent):
        return np.unique(column).astype(np.intp)
    seen = np.zeros(extent, bool)
    seen[column] = True
    return np.flatnonzero(seen)


def _places(column: Array, kept: Array, extent: int) -> Array:
    """Where each coordinate is in `kept`, or -1."""
    index = index_type(len(kept))
    if _suits_table(column, extent):
        table = np.full(extent, -1, index)
        table[kept] = np.arange(len(kept))
        return table[column]
    places = np.searchsorted(kept, column)
    return np.where(np.append(kept, -1)[places] == column, places, -1).astype(index)
