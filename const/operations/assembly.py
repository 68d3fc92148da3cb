"""Makes sparse data of dense blocks. Blocks of one shape are placed together, so that a small one costs little."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from const import libraries
from const.dialects.diagnostics import Error
from const.operations import keys
from const.operations.indexing import BadIndex, Shape
from const.storage.arrays import INT64, Array, index_type, is_held_exactly, value_type
from const.storage.formats import Coo
from const.storage.memory import allocate
from const.storage.sparse import Sparse

_WHAT = "the entries of the blocks"


class GivenBlock(NamedTuple):
    number: int
    key: Any  # the index as it was given, for errors
    sides: list[Any]  # for each mode a range, or an array whose bounds are yet to be checked
    values: Array


def from_blocks(blocks: Any, shape: Shape) -> Sparse:
    """Every cell of every block is an entry."""
    if not all(0 <= extent < 1 << 63 for extent in shape):
        raise Error(f"the tensor has shape {shape}, but an extent must be at least 0 and below 2^63")
    if not np.iterable(blocks):
        raise Error(f"the blocks must be an iterable of pairs (index, block), not {type(blocks).__name__}")
    alike, types = dict[tuple[Any, ...], list[GivenBlock]](), set[np.dtype[Any]]()
    for number, pair in enumerate(blocks.items() if isinstance(blocks, Mapping) else blocks):
        block = _read(number, pair, shape)
        if block.values.size or hasattr(pair[1], "dtype"):  # An empty list has no type to promote the others to.
            types.add(block.values.dtype)
        alike.setdefault((*map(len, block.sides), *map(type, block.sides)), []).append(block)
    dtype = np.result_type(*types) if types else np.dtype(np.float64)
    count = sum(len(group) * group[0].values.size for group in alike.values())
    values = allocate((count,), value_type(dtype), _WHAT)
    coords = tuple(allocate((count,), index_type(extent), _WHAT) for extent in shape)
    end = 0
    for group in alike.values():
        start, end = end, end + len(group) * group[0].values.size
        np.concatenate([block.values for block in group], out=values[start:end], casting="unsafe")
        _place(group, [column[start:end] for column in coords], shape)
    return Sparse(Coo(shape, coords, values), boolean=dtype.kind == "b")


def _read(number: int, pair: Any, shape: Shape) -> GivenBlock:
    """Its arrays are copied at once, since a generator may fill the same ones anew for the next block."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise Error(f"block {number} must be a pair (index, block), but it is {_brief(pair)}")
    key, given = pair
    items = key if isinstance(key, tuple) else (key,)
    try:
        if len(items) != len(shape):
            raise BadIndex(f"the index must be a tuple with an item for each of the {len(shape)} modes")
        sides, wanted = list[Any](), []
        for mode, item in enumerate(items):
            if isinstance(item, slice):
                side: Any = _within(item, mode, shape[mode])
            elif isinstance(item := keys.numbers(item), int):
                sides.append(keys.single(item, mode, shape[mode]))
                continue
            else:
                side = _listed(_flat(item, mode - len(shape)), mode, shape[mode])
            sides.append(side)
            wanted.append(len(side))
        values = given if type(given) is np.ndarray and is_held_exactly(given.dtype) else _array(given)
        if values.shape != tuple(wanted) and values.shape != tuple(map(len, sides)):
            raise Error(f"the block has shape {values.shape}, but its index picks the shape {tuple(wanted)}")
    except Error as error:
        raise _named(error, number, key) from None
    return GivenBlock(number, key, sides, values.flatten())


def _array(given: Any) -> Array:
    values = libraries.adopt(given, "the block")
    if isinstance(values, Sparse):
        raise Error("the block is a sparse tensor, but must be an array")
    return values


def _within(item: slice, mode: int, extent: int) -> range:
    """NumPy would cut a slice short, which here would hide a wrong extent."""
    run = keys.sliced(item, mode, extent)
    low, high = (-extent, extent) if item.step is None or item.step > 0 else (-extent - 1, extent - 1)
    for bound in (item.start, item.stop):
        if bound is not None and not low <= bound <= high:
            raise BadIndex(f"{item} runs outside mode {mode}, of extent {extent}")
    return run


def _flat(item: Array, axis: int) -> Array:
    """An array of `numpy.ix_` runs along the axis of its own mode, which is counted from the end."""
    return item.ravel() if item.ndim >= -axis and item.size == item.shape[axis] else item


def _listed(item: Array, mode: int, extent: int) -> Array:
    if item.ndim != 1:
        raise BadIndex(f"the array for mode {mode} has shape {item.shape}, but must have one axis")
    if item.dtype.kind == "u" and len(item):  # now, while a uint64 still has all its bits
        keys.in_range(item, mode, extent)
    return keys.unmasked(item, mode, extent).astype(INT64)


def _place(group: Sequence[GivenBlock], columns: Sequence[Array], shape: Shape) -> None:
    """Writes the coordinates of every cell of blocks that are alike."""
    lengths = [*map(len, group[0].sides)]
    for mode, column in enumerate(columns):
        is_run = isinstance(group[0].sides[mode], range)
        if len(column) or (lengths[mode] and not is_run):  # The lists of a block with no cells are checked too.
            rows = _runs(group, mode) if is_run else _lists(group, mode, shape[mode])
            cells = column.reshape(len(group), math.prod(lengths[:mode]), lengths[mode], math.prod(lengths[mode + 1 :]))
            cells[...] = rows.astype(column.dtype, copy=False)[:, None, :, None]


def _runs(group: Sequence[GivenBlock], mode: int) -> Array:
    """The coordinates in a mode where each block has a range, with a row for each block."""
    runs = [block.sides[mode] for block in group]
    firsts, steps = np.array([[run.start for run in runs], [run.step for run in runs]], INT64)
    rows: Array = firsts[:, None] + steps[:, None] * np.arange(len(runs[0]))
    return rows


def _lists(group: Sequence[GivenBlock], mode: int, extent: int) -> Array:
    """The coordinates in a mode where each block has an array, with a row for each block."""
    rows = np.concatenate([block.sides[mode] for block in group]).reshape(len(group), -1)
    try:
        return keys.in_range(rows, mode, extent)
    except BadIndex as error:
        worst = rows.argmin() if rows.min() < -extent else rows.argmax()  # the one that the error names
        block = group[int(worst) // rows.shape[1]]
        raise _named(error, block.number, block.key) from None


def _named(error: Error, number: int, key: Any) -> Error:
    kind = BadIndex if isinstance(error, BadIndex) else Error
    return kind(f"block {number}, at {_brief(key)}: {error}")


def _brief(item: Any, outermost: bool = True) -> str:
    """An index or a part of one, without most of a long list."""
    if outermost and isinstance(item, tuple) and len(item) <= 64:
        return f"({', '.join(_brief(part, False) for part in item)}{',' * (len(item) == 1)})"
    if isinstance(item, np.ndarray | np.generic):
        item = np.asarray(item)[:7].tolist() if item.ndim else item.item()
    return repr(item) if isinstance(item, slice) else reprlib.repr(item)
