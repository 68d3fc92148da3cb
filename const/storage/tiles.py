"""Where the cells of a tensor lie in dense tiles of one size. A complex tile has its real part, and then the other."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from const.storage import moves
from const.storage.arrays import INT64, Array, index_type
from const.storage.blocks import CHUNK
from const.storage.columns import keys, starts
from const.storage.memory import allocate
from const.storage.moves import Cells, Moves, Pool
from const.storage.patterns import Pattern


class Division:
    """Where the coordinates of a dimension lie in its tiles. A *padded* coordinate counts the padding too."""

    def __init__(self, extent: int, size: int, cut: Array | None = None) -> None:
        """`cut` has the first coordinate of each tile. Without it, every tile but the last is full."""
        is_even = cut is None or np.array_equal(cut, np.arange(0, extent, size))
        self.extent, self.size, self.cut = extent, size, None if is_even else cut
        self.count = -(-extent // size) if self.cut is None else len(self.cut)
        self.key = extent, size, b"" if self.cut is None else self.cut.astype(INT64).tobytes()

    def bounds(self, tiles: Array) -> tuple[Array, Array]:
        """The first coordinate of some tiles, and how many each has."""
        if self.cut is None:
            return tiles * self.size, np.minimum(self.extent - tiles * self.size, self.size)
        return self.cut[tiles], np.diff(self.cut, append=self.extent)[tiles]

    @cached_property
    def places(self) -> Array:
        """The padded coordinate of each coordinate."""
        first, lengths = self.bounds(tiles := np.arange(self.count))
        return (np.repeat(tiles * self.size - first, lengths) + np.arange(self.extent)).astype(
            index_type(self.count * self.size)
        )

    def padded(self, column: Array) -> Array:
        return column if self.cut is None else self.places.take(column)


def tile_keys(divisions: Sequence[Division], order: Sequence[int], padded: Sequence[Array]) -> Array:
    """A number for the tile of each of some cells, which orders tiles by these modes."""
    columns = [padded[m] if divisions[m].size == 1 else padded[m] // divisions[m].size for m in order]
    return keys(columns, [divisions[mode].count for mode in order], len(columns[0]))


def _in_chunks(divisions: Sequence[Division], coords: Sequence[Array]) -> Iterator[list[Array]]:
    for start in range(0, len(coords[0]), CHUNK):
        yield [division.padded(column[start : start + CHUNK]) for division, column in zip(divisions, coords)]


def distinct(numbers: Array) -> Array:
    """In order. Dropping those that repeat their neighbours first leaves little to sort."""
    ordered = np.sort(numbers[starts(numbers)])
    found: Array = ordered[starts(ordered)]
    return found


def occupied(divisions: Sequence[Division], coords: Sequence[Array]) -> list[Array]:
    """The coordinates of the tiles that some entries lie in."""
    each = [distinct(tile_keys(divisions, range(len(coords)), padded)) for padded in _in_chunks(divisions, coords)]
    found = distinct(np.concatenate([np.empty(0, INT64), *each]))
    return list(np.unravel_index(found, [division.count for division in divisions]))


class TileSet:
    """Which tiles of a tensor are stored, and how. Equal ones are interchangeable."""

    def __init__(
        self,
        divisions: Sequence[Division],
        tiles: Sequence[Array],
        order: Sequence[int],
        inner: Sequence[int],
        dtype: np.dtype[Any],
    ) -> None:
        """The distinct `tiles` are sorted by the modes in `order`, and each has its modes in the order `inner`."""
        self.divisions, self.order, self.dtype = tuple(divisions), tuple(order), dtype
        self.shape, self._counts = tuple(each.extent for each in divisions), [divisions[m].count for m in order]
        self.keys = np.sort(keys([tiles[mode] for mode in order], self._counts, len(tiles[0]) if tiles else 1))
        self.strides, cells = [1] * len(divisions), 1
        for mode in reversed(inner):
            self.strides[mode], cells = cells, cells * divisions[mode].size
        self.gap, self.cells = (cells, 2 * cells) if dtype.kind == "c" else (0, cells)
        self.pool = Pool(len(self.keys) * self.cells, dtype)
        self.nonzeros: Nonzeros | None = None  # those of the last tensor whose entries were asked for
        text = repr(([each.key for each in divisions], self.order, self.strides, dtype.char)).encode()
        self.digest = hashlib.blake2b(text + self.keys.tobytes()).digest()

    def tiles(self) -> list[Array]:
        """Their coordinates."""
        columns = np.unravel_index(self.keys, self._counts) if self.order else ()
        return [columns[self.order.index(mode)] for mode in range(len(self.order))]

    def numbers(self, tile_keys: Array) -> Array:
        """The place of each of some tiles in the set, or -1."""
        at = self.keys.searchsorted(tile_keys)
        return np.where(self.keys.take(at, mode="clip") == tile_keys, at, -1) if len(self.keys) else at - 1

    def locate(self, coords: Sequence[Array]) -> Iterator[Array]:
        """The cell of each of some entries, a chunk at a time. It is negative if their tile is not stored."""
        for padded in _in_chunks(self.divisions, coords):
            firsts = np.flatnonzero(starts(found := tile_keys(self.divisions, self.order, padded)))
            at = np.repeat(self.numbers(found[firsts]) * self.cells, np.diff(firsts, append=len(found)))
            for column, division, stride in zip(padded, self.divisions, self.strides):
                if division.size > 1:
                    at += (column - column // division.size * division.size) * stride
            yield at

    def moves_of(self, pattern: Pattern) -> Moves:
        """Between a pattern's values and their cells. Those whose tile is not stored do not move."""
        runs, start = [np.empty((0, 3), INT64)], 0
        for at in self.locate(pattern.coords):
            stored = np.flatnonzero(at >= 0)
            runs.append(moves.runs_of(stored + start, at[stored], 1, self.strides[-1]))
            start += len(at)
        return Moves(np.concatenate(runs), self.strides[-1], self.gap, self.dtype)

    def rows(self, last: int) -> tuple[list[Array], Array, Array]:
        """The rows of the tiles along one mode, but for padding: their first coordinates, first cells and lengths."""
        bounds = [division.bounds(column) for division, column in zip(self.divisions, self.tiles())]
        numbers, cells, offsets = np.arange(len(self.keys)), np.arange(len(self.keys)) * self.cells, dict[int, Array]()
        for mode, (_, lengths) in enumerate(bounds):
            if mode != last and self.divisions[mode].size > 1:
                parents, offset = np.nonzero(np.arange(self.divisions[mode].size) < lengths[numbers, None])
                offsets = {m: each[parents] for m, each in offsets.items()} | {mode: offset}
                numbers, cells = numbers[parents], cells[parents] + offset * self.strides[mode]
        coords = [first[numbers] + offsets.get(mode, 0) for mode, (first, _) in enumerate(bounds)]
        return coords, cells, bounds[last][1][numbers]

    def moves_of_array(self, layout: Sequence[int]) -> Moves:
        """From an array that has its modes in this order in memory."""
        if not layout:
            return Moves(np.array([[0, 0, 1]]), 1, self.gap, self.dtype)
        coords, cells, lengths = self.rows(layout[-1])
        values = keys([coords[mode] for mode in layout], [self.shape[mode] for mode in layout], len(cells))
        stride = self.strides[layout[-1]]
        return Moves(moves.runs_of(values, cells, lengths, stride), stride, self.gap, self.dtype)


class Nonzeros:
    """Which cells of a set of tiles were entries, in row-major order. The next result of a solver has the same."""

    def __init__(self, tiles: TileSet, cells: Array) -> None:
        coords, firsts, _ = tiles.rows(len(tiles.shape) - 1)
        order = keys(coords, tiles.shape, len(firsts)).argsort(kind="stable")
        self.shape, self._stride, size = tiles.shape, tiles.strides[-1], tiles.divisions[-1].size
        self._rows = [column[order].astype(index_type(extent)) for column, extent in zip(coords, tiles.shape)]
        runs, kept, count, along = (
            [np.empty((0, 3), INT64)],
            [np.empty((0, size), bool)],
            0,
            np.arange(size) * self._stride,
        )
        for start in range(0, len(order), step := CHUNK // size + 1):
            at = firsts[order[start : start + step], None] + along
            kept.append((cells[at] != 0) | (cells[at + tiles.gap] != 0) if tiles.gap else cells[at] != 0)
            at = at[kept[-1]]
            runs.append(moves.runs_of(np.arange(count, count := count + len(at)), at, 1, self._stride))
        self._kept, self.moves = np.concatenate(kept), Moves(np.concatenate(runs), self._stride, tiles.gap, tiles.dtype)

    @cached_property
    def pattern(self) -> Pattern:
        rows, offsets = self._kept.nonzero()
        *coords, last = (column[rows] for column in self._rows)
        return Pattern(self.shape, (*coords, last + offsets.astype(last.dtype)))

    @property
    def nbytes(self) -> int:
        """With the coordinates, and as much again for their levels, if those have been asked for."""
        listed = 2 * sum(column.nbytes for column in self.pattern.coords) if "pattern" in vars(self) else 0
        return listed + self._kept.nbytes + self.moves.runs.nbytes + sum(column.nbytes for column in self._rows)


class PaddedArray:
    """The memory of a dense result: an array with room for the padding of its tiles, and with its parts apart."""

    def __init__(self, divisions: Sequence[Division], order: Sequence[int], dtype: np.dtype[Any]) -> None:
        """`order` has its modes as they lie in memory."""
        self._divisions, self._dtype, self._real = [divisions[mode] for mode in order], dtype, moves.real_type(dtype)
        self._shape, self._back = [each.count * each.size for each in self._divisions], np.argsort(order).tolist()
        self.strides = [math.prod(self._shape[order.index(mode) + 1 :]) for mode in range(len(order))]
        self.cells, self._parts = math.prod(self._shape), 2 if dtype.kind == "c" else 1
        self._is_padded = self._shape != [each.extent for each in self._divisions]

    def take(self) -> Cells:
        """It becomes the caller's, and so comes from no pool."""
        return Cells(*moves.aligned(self._parts * self.cells, self._real, zeros=False))

    def unpadded(self, cells: Cells) -> Array:
        if self._parts == 1 and not self._is_padded:
            return cells.array.reshape(self._shape).transpose(self._back)
        parts = cells.array.reshape(-1, *self._shape)
        for axis, division in enumerate(self._divisions, 1):
            parts = parts if division.cut is None else parts.take(division.places, axis)
        parts = parts[(slice(None), *(slice(each.extent) for each in self._divisions))]
        array = allocate(parts.shape[1:], self._dtype, "the dense result")
        array.real = parts[0]
        if self._parts == 2:
            array.imag = parts[1]
        return array.transpose(self._back)
