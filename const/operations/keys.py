"""Reads a NumPy index: which coordinates it picks in each mode, and which axes of the result they run along."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from const.operations.indexing import BadIndex, Shape
from const.storage.arrays import INT64, Array
from const.storage.memory import allocate


class Stretch(NamedTuple):
    """What a slice picks, or an integer, which has no axis."""

    modes: tuple[int]
    axes: tuple[int, ...]
    run: range

    @property
    def size(self) -> int:
        return len(self.run)


class Points(NamedTuple):
    """What some arrays pick together: a tuple of coordinates for each cell of their axes, in row-major order."""

    modes: tuple[int, ...]
    axes: tuple[int, ...]
    columns: tuple[Array, ...]  # one for each mode

    @property
    def size(self) -> int:
        return len(self.columns[0])


Pick = Stretch | Points


def read(key: Any, extents: Shape) -> tuple[Shape, list[Pick]]:
    """The shape of the result, and picks whose outer product it is. A result with no cells may lack some."""
    given = [_item(item) for item in (key if isinstance(key, tuple) else (key,))]
    shape: list[int] = []
    slices, picks, arrays = list[tuple[int, int, range]](), list[Pick](), dict[int, Array]()
    mode, first = 0, None  # the axis that the first integer or array would have
    for item in _spelled_out(given, len(extents)):
        if item is None:
            shape.append(1)
            continue
        if isinstance(item, slice):
            slices.append((mode, len(shape), run := sliced(item, mode, extents[mode])))
            shape.append(len(run))
        else:
            first = len(shape) if first is None else first
            if isinstance(item, int):
                picks.append(Stretch((mode,), (), single(item, mode, extents[mode])))
            else:
                arrays[mode] = unmasked(item, mode, extents[mode])
        mode += 1
    joint, at = _joint_shape(arrays), (first or 0) if arrays and _are_adjacent(given) else 0
    picks += [Stretch((mode,), (axis + len(joint) * (axis >= at),), run) for mode, axis, run in slices]
    if arrays and all(joint):  # NumPy too checks no index that it has no use for.
        picks += _points({mode: in_range(array, mode, extents[mode]) for mode, array in arrays.items()}, joint, at)
    return (*shape[:at], *joint, *shape[at:]), picks


def numbers(item: Any) -> int | Array:
    """An integer, or an array of integers or of truth values that has at least one axis."""
    if type(item) is int:
        return item
    try:
        array = np.asarray(item)
    except (TypeError, ValueError, RuntimeError) as error:
        raise BadIndex(
            f"the {type(item).__name__} in the index must be an integer or an array of them: {error}"
        ) from None
    if not array.ndim:
        if array.dtype.kind in "iuO":
            with suppress(TypeError):
                return operator.index(item)
        kind = item.dtype if isinstance(item, np.ndarray) else type(item).__name__
        raise BadIndex(f"a mode is indexed by an integer, a slice, an array or a mask, not by {kind}")
    if not array.size and not hasattr(item, "dtype"):  # NumPy makes floats of an empty list.
        return array.astype(INT64)
    if array.dtype.kind not in "iub":
        raise BadIndex(f"an array in an index must hold 64-bit integers or truth values, but it holds {array.dtype}")
    return array


def single(item: int, mode: int, extent: int) -> range:
    """The one coordinate that an integer picks."""
    if not -extent <= item < extent:
        raise _out_of_range(item, mode, extent)
    return range(item % extent, item % extent + 1)


def sliced(item: slice, mode: int, extent: int) -> range:
    """The coordinates that a slice picks, in order. The step is less than the extent, and so fits an index type."""
    try:
        run = range(*item.indices(extent))
    except (TypeError, ValueError) as error:
        raise BadIndex(f"{item} in mode {mode}: {error}") from None
    return run if len(run) > 1 else range(run.start, run.start + len(run))


def unmasked(array: Array, mode: int, extent: int) -> Array:
    """The coordinates that a mask marks. An array of integers stays as it is."""
    if array.dtype.kind != "b":
        return array
    if array.ndim != 1:
        raise BadIndex(f"a mask must have one axis, but it has shape {array.shape}; index by its nonzero()")
    if len(array) not in (0, extent):  # NumPy takes an empty mask for any extent.
        raise BadIndex(f"a mask of length {len(array)} does not fit mode {mode}, of extent {extent}")
    return array.nonzero()[0]


def in_range(array: Array, mode: int, extent: int) -> Array:
    """Coordinates from 0, for at least one integer that may count from the end."""
    low, high = int(array.min()), int(array.max())
    if low < -extent or high >= extent:
        raise _out_of_range(low if low < -extent else high, mode, extent)
    array = array.astype(INT64, copy=False)
    return array % extent if low < 0 else array


def _out_of_range(item: int, mode: int, extent: int) -> BadIndex:
    return BadIndex(f"index {item} is out of range for mode {mode}, of extent {extent}")


def _item(item: Any) -> Any:
    return item if item is None or item is ... or isinstance(item, slice) else numbers(item)


def _spelled_out(items: list[Any], order: int) -> list[Any]:
    """An item for each mode, with None wherever a new mode goes."""
    ellipses = [place for place, item in enumerate(items) if item is ...]
    if len(ellipses) > 1:
        raise BadIndex("an index can have only one ellipsis")
    given = sum(item is not None for item in items) - len(ellipses)
    if given > order:
        raise BadIndex(f"{given} indices are too many for a tensor of order {order}")
    at = ellipses[0] if ellipses else len(items)
    return [*items[:at], *[slice(None)] * (order - given), *items[at + 1 :]]


def _are_adjacent(items: Sequence[Any]) -> bool:
    """Whether nothing stands between the arrays and integers, not even an ellipsis that stands for no mode."""
    places = [place for place, item in enumerate(items) if isinstance(item, int | np.ndarray)]
    return places[-1] - places[0] < len(places)


def _joint_shape(arrays: dict[int, Array]) -> Shape:
    """NumPy's own function refuses shapes of more than 2^63 cells, which an outer product may have."""
    shapes, joint = [array.shape for array in arrays.values()], []
    for axis in range(-max(map(len, shapes), default=0), 0):
        extents = {shape[axis] for shape in shapes if len(shape) >= -axis} - {1}
        if len(extents) > 1:
            found = " and ".join(map(str, shapes))
            raise BadIndex(f"index arrays of shapes {found} do not broadcast together; numpy.ix_ picks a block")
        joint.append(max(extents, default=1))
    return tuple(joint)


def _points(arrays: dict[int, Array], joint: Shape, at: int) -> list[Points]:
    """Only arrays that vary along a common axis are broadcast together, so `numpy.ix_` makes no grid."""
    groups: list[tuple[set[int], list[int]]] = []
    for mode, array in arrays.items():
        axes, modes = {axis for axis, extent in enumerate(array.shape, len(joint) - array.ndim) if extent > 1}, [mode]
        for group in [group for group in groups if group[0] & axes]:
            groups.remove(group)
            axes, modes = axes | group[0], group[1] + modes
        groups.append((axes, modes))
    found = []
    for axes, modes in groups:
        shape = [extent if axis in axes else 1 for axis, extent in enumerate(joint)]
        columns = tuple(_flat(arrays[mode], shape) for mode in modes)
        found.append(Points(tuple(modes), tuple(at + axis for axis in sorted(axes)), columns))
    return found


def _flat(array: Array, shape: Sequence[int]) -> Array:
    if array.size == math.prod(shape):
        return array.ravel()
    spread = allocate(shape, array.dtype, "index arrays that are broadcast together")
    spread[...] = array
    return spread.ravel()
