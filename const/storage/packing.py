"""Conversions between coordinate lists and trees of levels. The passes over entries are in packing.c."""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.notation import COMPRESSED, DENSE
from const.native import toolchain
from const.native.threads import count
from const.storage.arrays import INT32, INT64, Array, address, contiguous, index_type
from const.storage.formats import Coo, Format, Packed, checked
from const.storage.memory import allocate, within_memory

_GRAIN = 1 << 15  # the fewest entries that are worth a thread
_WHAT = "a packed sparse tensor"

Level = tuple[Array, Array]  # the pos and crd of a compressed level


class _Column(NamedTuple):
    """The coordinates of one level, as a bit field of an array."""

    array: Array
    shift: int = 0
    bits: int = 64


@within_memory
def pack(coo: Coo, format: Format, threads: int | None) -> Packed:
    """Duplicates add up in the order given, and zeros stay. The result may share `coo.values`."""
    coo = checked(coo)
    values = contiguous(coo.values, format.dtype)
    if not coo.shape:
        return Packed((), format, (), (), values.sum(dtype=format.dtype, keepdims=True))
    parts = min(count(threads), len(values) // _GRAIN + 1)
    columns = [_Column(coo.coords[mode]) for mode in format.layout]
    counts = _count_nodes(columns, parts)
    if counts is None:
        columns, values = _sort([column.array for column in columns], values, parts)
        counts = _count_nodes(columns, parts)
        assert counts is not None
    index = INT64 if format.index == INT64 else index_type(len(values), *coo.shape)
    tree, values = _write_nodes(columns, values, counts, index)
    return _assemble(coo.shape, format, tree, values)


@within_memory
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


@within_memory
def convert(packed: Packed, format: Format) -> Packed:
    """The tensor in another format of the same layout, with no sort. Shares the arrays that need no change."""
    if format.levels == packed.format.levels:
        return _typed(packed.shape, format, packed.pos, packed.crd, packed.values)
    keep = packed.values != 0 if packed.format.levels[-1] == DENSE else None
    return _assemble(packed.shape, format, *_prune(_tree(packed), packed.values, keep))


@within_memory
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


def is_sorted(coo: Coo) -> bool:
    """Whether checked entries are in row-major order. Duplicates may be among them."""
    return not coo.shape or _count_nodes([_Column(column) for column in coo.coords], 1) is not None


def is_canonical(pos: Array, crd: Array, extent: int) -> bool:
    """Whether contiguous arrays of one index type are a valid compressed level, sorted and without duplicates."""
    narrow = crd.itemsize == 4
    check = _library().is_canonical32 if narrow else _library().is_canonical64
    return bool(check(address(pos), len(pos) - 1, address(crd), len(crd), min(extent, 1 << 31) if narrow else extent))


@within_memory
def distinct(coo: Coo, subsets: Sequence[Sequence[int]]) -> list[float]:
    """Estimates how many coordinate tuples checked entries have over each subset of modes."""
    order, counts = len(coo.shape), (ctypes.c_double * len(subsets))()
    members = bytes(mode in subset for subset in subsets for mode in range(order))
    columns = _structs([_Column(column) for column in coo.coords])
    if not _library().sketch(columns, order, len(coo.values), members, len(subsets), counts):
        raise MemoryError
    return list(counts)


@functools.cache
def _library() -> ctypes.CDLL:
    library = toolchain.load_resource("const.storage", "packing.c")
    p, n = ctypes.c_void_p, ctypes.c_int64
    library.sort.argtypes = [p, n, n, n, p, n, p, p]
    library.count_nodes.argtypes = [p, n, n, n, p]
    library.write_nodes.argtypes = [p, n, n, n, p, p, p, n, p]
    library.sketch.argtypes = [p, n, n, p, n, p]
    library.is_canonical32.argtypes = library.is_canonical64.argtypes = [p, n, p, n, n]
    return library


def _structs(columns: Sequence[_Column]) -> bytes:
    return b"".join(struct.pack("P3q", address(array), array.itemsize, shift, bits) for array, shift, bits in columns)


def _sort(coords: list[Array], values: Array, parts: int) -> tuple[list[_Column], Array]:
    words: list[list[_Column]] = [[]]
    for array in coords:
        bits = max(1, int(array.max()).bit_length())
        if sum(column.bits for column in words[-1]) + bits > 64:
            words.append([])
        words[-1].append(_Column(array, 0, bits))
    if len(words) == 1:
        return _sort_word(words[0], values, parts)
    # The sort is stable, so it can take a longer key a word at a time, from the last.
    order = _sort_word(words[-1], np.arange(len(values), dtype=index_type(len(values))), parts)[1]
    for word in reversed(words[:-1]):
        first, order = _sort_word([_Column(array.take(order), 0, bits) for array, _, bits in word], order, parts)
    return first + [_Column(array.take(order)) for array in coords[len(first) :]], values.take(order)


def _sort_word(columns: list[_Column], values: Array, parts: int) -> tuple[list[_Column], Array]:
    keys, result = allocate(values.shape, INT64, _WHAT), allocate(values.shape, values.dtype, _WHAT)
    entries = (_structs(columns), len(columns), len(values), parts)
    if not _library().sort(*entries, address(values), values.itemsize, address(keys), address(result)):
        raise MemoryError
    widths = [column.bits for column in columns]
    return [_Column(keys, sum(widths) - end, bits) for bits, end in zip(widths, accumulate(widths))], result


def _count_nodes(columns: list[_Column], parts: int) -> Array | None:
    """The nodes that each part of the entries adds to each level, or None if they are unsorted."""
    counts = np.zeros((parts, len(columns)), INT64)
    ascending = _library().count_nodes(_structs(columns), len(columns), len(columns[0].array), parts, address(counts))
    return counts if ascending else None


def _write_nodes(
    columns: list[_Column], values: Array, counts: Array, index: np.dtype[Any]
) -> tuple[list[Level], Array]:
    ends = counts.cumsum(axis=0)
    starts, sizes = ends - counts, ends[-1].tolist()
    pos = [allocate((parents + 1,), index, _WHAT) for parents in (1, *sizes[:-1])]
    crd = [allocate((size,), index, _WHAT) for size in sizes]
    for array, size in zip(pos, sizes):
        array[0], array[-1] = 0, size
    fresh = allocate(values.shape, bool, _WHAT) if sizes[-1] < len(values) else None
    entries = (_structs(columns), len(columns), len(values), len(counts))
    pointers = [struct.pack(f"{len(arrays)}P", *map(address, arrays)) for arrays in (pos, crd)]
    _library().write_nodes(*entries, address(starts), *pointers, index.itemsize, 0 if fresh is None else address(fresh))
    if fresh is not None:
        repeats, sums = np.flatnonzero(~fresh), values[fresh]
        with np.errstate(all="ignore"):
            np.add.at(sums, repeats - np.arange(1, len(repeats) + 1), values[repeats])
        values = sums
    return list(zip(pos, crd)), values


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
        if format.levels[level] == COMPRESSED:
            if places is not None:
                lengths = _spread(np.diff(pos), places + 1, size + 1)
                pos = np.cumsum(lengths, out=lengths)
            all_pos[level], all_crd[level], size, places = pos, crd, len(crd), None
        else:
            extent = shape[format.layout[level]]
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
