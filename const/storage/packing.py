"""Conversions between coordinate lists and trees of levels. The passes over entries are in packing.c."""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.native import toolchain
from const.native.threads import count
from const.storage.arrays import INT32, INT64, Array, address, contiguous, index_type, widest
from const.storage.columns import FEW, Column, keys, starts, structs
from const.storage.formats import Coo, Format, Packed, checked
from const.storage.memory import allocate

_GRAIN = 1 << 15  # the fewest entries that are worth a thread
_WHAT = "a packed sparse tensor"

Level = tuple[Array, Array]  # the pos and crd of a compressed level


def pack(coo: Coo, format: Format, threads: int | None) -> Packed:
    """Duplicates add up in the order given, and zeros stay. The result may share `coo.values`."""
    coo = checked(coo)
    values = contiguous(coo.values, format.dtype)
    if not coo.shape:
        return Packed((), format, (), (), values.sum(dtype=format.dtype, keepdims=True))
    index = INT64 if format.index == INT64 else index_type(len(values), *coo.shape)
    if len(values) <= FEW:
        tree, values = _few_nodes(coo, format.layout, values)
        return _assemble(coo.shape, format, tree, values)
    parts = min(count(threads), len(values) // _GRAIN + 1)
    columns = [Column(coo.coords[mode]) for mode in format.layout]
    counts = _count_nodes(columns, parts)
    if counts is None:
        columns, values = _sort([column.array for column in columns], values, parts)
        counts = _count_nodes(columns, parts)
        assert counts is not None
    tree, values = _write_nodes(columns, values, counts, index)
    return _assemble(coo.shape, format, tree, values)


def unpack(packed: Packed) -> Coo:
    """Every stored entry, zeros included, in stored order. The result may share arrays with `packed`."""
    tree = _tree(packed)
    columns = [crd for _, crd in tree]
    leaves = None  # where the entries under each node of a level start
    for level in reversed(range(len(tree) - 1)):
        pos = tree[level + 1][0]
        leaves = pos if leaves is None else leaves[pos]
        columns[level] = np.repeat(columns[level], np.diff(leaves))
    layout = packed.format.layout
    return Coo(packed.shape, tuple(columns[layout.index(mode)] for mode in range(len(tree))), packed.values)


def convert(packed: Packed, format: Format) -> Packed:
    """The tensor in another format of the same layout, with no sort. Shares the arrays that need no change."""
    if format.levels == packed.format.levels:
        return _typed(packed.shape, format, packed.pos, packed.crd, packed.values)
    keep = packed.values != 0 if packed.format.levels[-1].full else None
    return _assemble(packed.shape, format, *_prune(_tree(packed), packed.values, keep))


def without_zeros(packed: Packed) -> Packed:
    """Drops the zeros of a tensor whose last level is compressed."""
    keep = packed.values != 0
    if keep.all():
        return packed
    return _assemble(packed.shape, packed.format, *_prune(_tree(packed), packed.values, keep))


def coordinates(packed: Packed, positions: Array) -> list[Array]:
    """Those of the entries at some positions, as one array a mode."""
    columns = {}
    for mode, pos, crd in reversed(list(zip(packed.format.layout, packed.pos, packed.crd))):
        if pos is None or crd is None:
            positions, columns[mode] = np.divmod(positions, packed.shape[mode])
        else:
            columns[mode], positions = crd[positions], pos.searchsorted(positions.astype(pos.dtype), "right") - 1
    return [columns[mode] for mode in sorted(columns)]


@functools.cache
def prepare() -> None:
    """Gets the compiler started on the C that a large tensor is likely to need once it is planned for."""
    toolchain.prepare_resource("const.storage", "columns.c", "packing.c")


@functools.cache
def _library() -> ctypes.CDLL:
    library = toolchain.load_resource("const.storage", "columns.c", "packing.c")
    p, n = ctypes.c_void_p, ctypes.c_int64
    library.sort.argtypes = [p, n, n, n, p, n, p, p]
    library.count_nodes.argtypes = [p, n, n, n, p]
    library.write_nodes.argtypes = [p, n, n, n, p, p, p, n, p]
    return library


def _few_nodes(coo: Coo, layout: Sequence[int], values: Array) -> tuple[list[Level], Array]:
    """What the C does for many entries."""
    columns = [coo.coords[mode] for mode in layout]
    order = keys(columns, [coo.shape[mode] for mode in layout], len(values)).argsort(kind="stable")
    tree, opens, parents = [], np.zeros(len(values), bool), np.zeros(1, INT64)
    for column in (column[order] for column in columns):
        opens |= starts(column)
        nodes = opens.nonzero()[0]
        tree.append((np.append(nodes.searchsorted(parents), len(nodes)), column[nodes]))
        parents = nodes
    return tree, values[order] if len(nodes) == len(values) else _summed(values[order], opens)


def _summed(values: Array, fresh: Array) -> Array:
    """Adds each value that is not `fresh` to the one before it. Single precision would stall on a long run."""
    repeats = np.flatnonzero(~fresh)
    sums = values[fresh].astype(widest(values.dtype), copy=False)
    with np.errstate(all="ignore"):
        np.add.at(sums, repeats - np.arange(1, len(repeats) + 1), values[repeats].astype(sums.dtype, copy=False))
        return sums.astype(values.dtype, copy=False)


def _sort(coords: list[Array], values: Array, parts: int) -> tuple[list[Column], Array]:
    words: list[list[Column]] = [[]]
    for array in coords:
        bits = max(1, int(array.max()).bit_length())
        if sum(column.bits for column in words[-1]) + bits > 64:
            words.append([])
        words[-1].append(Column(array, 0, bits))
    if len(words) == 1:
        return _sort_word(words[0], values, parts)
    # The sort is stable, so it can take a longer key a word at a time, from the last.
    order = _sort_word(words[-1], np.arange(len(values), dtype=index_type(len(values))), parts)[1]
    for word in reversed(words[:-1]):
        first, order = _sort_word([Column(array.take(order), 0, bits) for array, _, bits in word], order, parts)
    return first + [Column(array.take(order)) for array in coords[len(first) :]], values.take(order)


def _sort_word(columns: list[Column], values: Array, parts: int) -> tuple[list[Column], Array]:
    keys, result = allocate(values.shape, INT64, _WHAT), allocate(values.shape, values.dtype, _WHAT)
    entries = (structs(columns), len(columns), len(values), parts)
    if not _library().sort(*entries, address(values), values.itemsize, address(keys), address(result)):
        raise MemoryError
    widths = [column.bits for column in columns]
    return [Column(keys, sum(widths) - end, bits) for bits, end in zip(widths, accumulate(widths))], result


def _count_nodes(columns: list[Column], parts: int) -> Array | None:
    """The nodes that each part of the entries adds to each level, or None if they are unsorted."""
    counts = np.zeros((parts, len(columns)), INT64)
    ascending = _library().count_nodes(structs(columns), len(columns), len(columns[0].array), parts, address(counts))
    return counts if ascending else None


def _write_nodes(
    columns: list[Column], values: Array, counts: Array, index: np.dtype[Any]
) -> tuple[list[Level], Array]:
    ends = counts.cumsum(axis=0)
    firsts, sizes = ends - counts, ends[-1].tolist()
    pos = [allocate((parents + 1,), index, _WHAT) for parents in (1, *sizes[:-1])]
    crd = [allocate((size,), index, _WHAT) for size in sizes]
    for array, size in zip(pos, sizes):
        array[0], array[-1] = 0, size
    fresh = allocate(values.shape, bool, _WHAT) if sizes[-1] < len(values) else None
    entries = (structs(columns), len(columns), len(values), len(counts))
    pointers = [struct.pack(f"{len(arrays)}P", *map(address, arrays)) for arrays in (pos, crd)]
    _library().write_nodes(*entries, address(firsts), *pointers, index.itemsize, 0 if fresh is None else address(fresh))
    return list(zip(pos, crd)), values if fresh is None else _summed(values, fresh)


def _tree(packed: Packed) -> list[Level]:
    """The levels, with each dense one spelled out as a compressed one."""
    tree, size = [], 1
    for mode, pos, crd in zip(packed.format.layout, packed.pos, packed.crd):
        if pos is None or crd is None:
            extent = packed.shape[mode] if size else 0
            pos, crd = np.arange(size + 1) * extent, np.tile(np.arange(extent, dtype=index_type(extent)), size)
        tree.append((pos, crd))
        size = len(crd)
    return tree


def _prune(tree: list[Level], values: Array, keep: Array | None) -> tuple[list[Level], Array]:
    """Drops the entries that `keep` does not mark, and every node with no entry under it."""
    values = values if keep is None else values[keep]
    pruned: list[Level] = []
    for pos, crd in reversed(tree):
        if keep is not None and not keep.all():
            kept = np.zeros(len(keep) + 1, pos.dtype)
            np.cumsum(keep, out=kept[1:])
            pos, crd = kept[pos], crd[keep]
        keep = pos[1:] > pos[:-1]
        is_root = len(pruned) == len(tree) - 1
        pruned.append((pos if is_root or keep.all() else pos[np.append(keep, True)], crd))
    return pruned[::-1], values


def _assemble(shape: tuple[int, ...], format: Format, tree: list[Level], values: Array) -> Packed:
    """Spreads out the levels that `format` wants dense."""
    all_pos: list[Array | None] = [None] * len(tree)
    all_crd = all_pos.copy()
    size, places = 1, None  # a level's positions, and those of the tree's nodes among them if these are not all
    for level, (pos, crd) in enumerate(tree):
        if format.levels[level].walked:
            if places is not None:
                lengths = _spread(np.diff(pos), places + 1, size + 1)
                pos = np.cumsum(lengths, out=lengths)
            all_pos[level], all_crd[level], size, places = pos, crd, len(crd), None
        elif len(crd) == size * (extent := shape[format.layout[level]]):  # Every coordinate is there already.
            size, places = len(crd), None
        else:
            parents = np.arange(size) if places is None else places
            size, places = size * extent, np.repeat(parents * extent, np.diff(pos)) + crd
    return _typed(shape, format, all_pos, all_crd, values if places is None else _spread(values, places, size))


def _spread(items: Array, places: Array, size: int) -> Array:
    result = allocate((size,), items.dtype, "the dense levels of a sparse tensor")
    result.fill(0)
    result[places] = items
    return result


def _typed(
    shape: tuple[int, ...], format: Format, pos: Sequence[Array | None], crd: Sequence[Array | None], values: Array
) -> Packed:
    index = format.index
    for mode, array in zip(format.layout, crd):
        if array is not None and index == INT32 and index_type(shape[mode], len(array)) != INT32:
            raise Error(f"mode {mode}, with extent {shape[mode]} and {len(array)} coordinates, needs 64-bit indices")
    typed = tuple([None if array is None else contiguous(array, index) for array in (*pos, *crd)])
    return Packed(shape, format, typed[: len(shape)], typed[len(shape) :], contiguous(values, format.dtype))
