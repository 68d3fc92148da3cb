"""The largest and the smallest values along some modes, and the runs of entries that any such reduction works on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.levels import COMPRESSED
from const.operations import indexing
from const.operations.indexing import Shape
from const.storage import packing
from const.storage.arrays import INT64, Array, index_type
from const.storage.formats import Coo, Format
from const.storage.sparse import Sparse


class Runs(NamedTuple):
    """A tensor's values, in a run for each cell of the result that has any."""

    shape: Shape  # of the result, as are the coordinates
    coords: tuple[Array, ...]
    values: Array
    starts: Array
    cells: int  # how many cells of the tensor go into one of the result

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts, append=len(self.values))


def extreme(x: Sparse, function: np.ufunc, axis: Any, keepdims: bool) -> Any:
    """The reduction by `numpy.maximum` or `numpy.minimum`, in which an absent entry counts as what it stands for."""
    if x.dtype.kind == "c":
        raise Error(f"complex values have no order, and so no {function.__name__}; use abs() or .real first")
    modes = reduced_modes(axis, x.ndim)
    require_cells(x.shape, modes, function)
    found = runs(x, modes, keepdims)
    return result(found, extremes(found, function, x.absent), x.absent, x.boolean)


def reduced_modes(axis: Any, order: int) -> tuple[int, ...]:
    return tuple(range(order)) if axis is None else indexing.modes(axis, order)


def require_cells(shape: Shape, modes: tuple[int, ...], function: np.ufunc) -> None:
    for mode in modes:
        if not shape[mode]:
            raise Error(f"axis {mode} of a tensor of shape {shape} is empty, and so has no {function.__name__}")


def runs(x: Sparse, modes: tuple[int, ...], keepdims: bool) -> Runs:
    """For a reduction over `modes`. The tensor keeps the layout that has them last."""
    kept = [mode for mode in range(x.ndim) if mode not in modes]
    if kept:
        index = index_type(x.stored_entries, *x.shape)
        tree = x.packed(Format((*kept, *sorted(modes)), (COMPRESSED,) * x.ndim, x.dtype, index), None)
        values, starts = tree.values, _starts(tree.pos[len(kept) :], len(tree.values))
        columns = packing.coordinates(tree, starts)
    else:
        values, columns = x.values(), []
        starts = np.zeros(min(len(values), 1), INT64)
    left = range(x.ndim) if keepdims else kept
    shape = tuple(x.shape[mode] if mode in kept else 1 for mode in left)
    coords = tuple(
        columns[mode].astype(index_type(extent)) if mode in kept else np.zeros(len(starts), index_type(extent))
        for mode, extent in zip(left, shape)
    )
    return Runs(shape, coords, values, starts, math.prod(x.shape[mode] for mode in modes))


def _starts(levels: tuple[Any, ...], count: int) -> Array:
    """Where the values start under each fiber that has any, given the pos arrays from those fibers down."""
    if not levels:
        return np.arange(count)
    bounds: Array = levels[0]
    for pos in levels[1:]:
        bounds = pos[bounds]
    return bounds[:-1][bounds[:-1] < bounds[1:]]


def extremes(found: Runs, function: np.ufunc, absent: float) -> Array:
    """That of each run, which includes the absent value unless the run fills its cells."""
    values: Array = function.reduceat(found.values, found.starts)
    has_gap = found.lengths < min(found.cells, len(found.values) + 1)  # NumPy's integers may not hold the cells.
    values[has_gap] = function(values[has_gap], values.dtype.type(absent))
    return values


def result(found: Runs, values: Array, absent: float = 0, boolean: bool = False) -> Any:
    """Sparse data with a value for each run, less those that are absent, or a NumPy scalar if no mode is left."""
    if not found.shape:
        return values[0] if len(values) else values.dtype.type(absent)
    keep = values != absent
    coo = Coo(found.shape, tuple(column[keep] for column in found.coords), values[keep])
    return Sparse(coo, boolean=boolean, absent=absent)
