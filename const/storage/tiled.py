"""Tensors whose values lie in tiles, and the packing of any other into them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from const.dialects.diagnostics import Error
from const.storage import moves
from const.storage.arrays import Array, contiguous, value_type
from const.storage.formats import Coo
from const.storage.memory import allocate
from const.storage.moves import Cells, Moves, Pool
from const.storage.patterns import Deferred, Pattern, Valued, pattern_of
from const.storage.recent import with_latest
from const.storage.sparse import Sparse
from const.storage.tiles import Nonzeros, TileSet

T = TypeVar("T")
KEPT = 4  # the sets of tiles that an operand or a pattern remembers


class Tiled(Deferred):
    """A tensor whose entries are the nonzero cells of some tiles. They are found only once they are asked for."""

    __slots__ = ("_nonzeros", "_threads", "_valued", "_values", "cells", "tiles")

    def __init__(self, tiles: TileSet, cells: Cells, threads: int = 1) -> None:
        self.tiles, self.cells, self._threads = tiles, cells, threads
        self._values: Array | None = None
        self._valued: Valued | None = None
        self._start(tiles.shape, tiles.dtype, False, False, 0)

    @property
    def nnz(self) -> int:
        if self._nnz is None:
            is_listed = self._values is not None or self.tiles.gap
            self._nnz = len(self.values()) if is_listed else moves.count_nonzero(self.cells, self._threads)
        return self._nnz

    def values(self) -> Array:
        if self._values is None:
            known = self.tiles.nonzeros
            if known is None or (values := known.moves.nonzeros(self.cells, self._threads)) is None:
                known = self.tiles.nonzeros = Nonzeros(self.tiles, self.cells.array)
                values = known.moves.gather(self.cells, known.moves.count, self._threads)
            self._nonzeros, self._values = known, values
        return self._values

    @property
    def valued(self) -> Valued:
        if self._valued is None:
            values = self.values()
            self._valued = Valued(self._nonzeros.pattern, values)
        return self._valued

    def at(self, pattern: Pattern) -> Array:
        return _placing(pattern, self.tiles).moves.gather(self.cells, pattern.size, self._threads)


class Placing(NamedTuple):
    """How the values of a pattern go into a set of tiles."""

    digest: bytes  # the set's
    moves: Moves
    pool: Pool

    def scattered(self, values: Array, threads: int) -> Cells:
        self.moves.scatter(contiguous(values, self.moves.dtype), cells := self.pool.take(), threads)
        return cells


class Scattered(Valued):
    """New values for a pattern, copied straight into the tiles that its last values were wanted in."""

    __slots__ = ("_cells", "_placing")

    def __init__(self, pattern: Pattern, values: Array, placing: Placing, threads: int) -> None:
        self.pattern, self._placing, self._cells = pattern, placing, placing.scattered(values, threads)
        self._start(pattern.shape, values.dtype, False, False, 0)
        self.memo["tilings"] = {placing.digest: self._cells}

    @property
    def stored_entries(self) -> int:
        return self.pattern.size

    def values(self) -> Array:
        if not hasattr(self, "_values"):
            self._values = self._placing.moves.gather(self._cells, self.pattern.size, 1)
        return self._values


def with_values(tensor: Sparse, given: Array) -> Sparse:
    """The same coordinates with a copy of other values, which are in the order of the tensor's own."""
    pattern = pattern_of(tensor) if tensor.shape else None
    if given.shape != (count := pattern.size if pattern else len(tensor.values()),):
        raise Error(f"the values have shape {given.shape}, but the tensor's data has shape ({count},)")
    if not pattern:
        return Sparse(Coo((), (), given.astype(value_type(given.dtype))), absent=tensor.absent)
    placing = pattern.memo.get("last placing")
    if placing and placing.moves.dtype == given.dtype and not tensor.absent:
        return Scattered(pattern, given, placing, pattern.memo.get("last threads", 1))
    return Valued(pattern, given.copy(), tensor.absent)


def packed(tensor: Sparse, tiles: TileSet, threads: int) -> Cells:
    """A tensor in a set of tiles that holds all of its entries. It keeps them, like a layout."""
    if isinstance(tensor, Valued):
        tensor.pattern.memo["last threads"] = threads  # which will also move the pattern's next values
    try:
        found: Cells = tensor.memo["tilings"][tiles.digest]
    except KeyError:
        return _remembered(tensor.memo, tiles, lambda: _packed(tensor, tiles, threads))
    return found


def _packed(tensor: Sparse, tiles: TileSet, threads: int) -> Cells:
    if isinstance(tensor, Tiled) and tensor.tiles.digest == tiles.digest:
        return tensor.cells
    if isinstance(tensor, Deferred):
        pattern = tensor.valued.pattern
        placing = pattern.memo["last placing"] = _placing(pattern, tiles)
        return placing.scattered(tensor.values(), threads)
    coo, cells = tensor.unsorted(), Cells(*moves.aligned(tiles.pool.count, tiles.pool.dtype, zeros=True))
    if _written(coo.coords, coo.values, tiles, cells.array) < len(coo.values):  # Packing adds up the duplicates.
        coo = tensor.listed()
        _written(coo.coords, coo.values, tiles, cells.array)
    return cells


def _written(coords: Sequence[Array], values: Array, tiles: TileSet, cells: Array) -> int:
    """Writes entries to their cells, and gives the number of those."""
    written, start = allocate(cells.shape, bool, "the tiles of a tensor", zeros=True), 0
    for at in tiles.locate(coords):
        chunk, start = values[start : start + len(at)], start + len(at)
        with np.errstate(all="ignore"):
            cells[at], written[at] = chunk.real, True
            if chunk.dtype.kind == "c":
                cells[at + tiles.gap] = chunk.imag
    return int(np.count_nonzero(written))


def _placing(pattern: Pattern, tiles: TileSet) -> Placing:
    def find() -> Placing:
        return Placing(tiles.digest, tiles.moves_of(pattern), Pool(tiles.pool.count, tiles.dtype))

    return _remembered(pattern.memo, tiles, find)


def _remembered(memo: dict[object, Any], tiles: TileSet, find: Callable[[], T]) -> T:
    """What a tensor or a pattern keeps for a set of tiles. Each partner may bring another, so only a few stay."""
    known: dict[bytes, T] = memo.get("tilings", {})
    if (found := known.get(tiles.digest)) is None:
        memo["tilings"] = with_latest(known, tiles.digest, found := find(), KEPT)
    return found
