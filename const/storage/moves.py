"""Moves values between a list and the cells of tiles, by a map that is worked out once. The passes are in moves.c."""

from __future__ import annotations

import ctypes
import functools
import mmap
import struct
from typing import Any

import numpy as np

from const.native import toolchain
from const.native.threads import count as usable
from const.storage.arrays import INT32, Array, address
from const.storage.memory import allocate

MOST_CELLS = (1 << 31) - 1  # in an array of tiles, or in a list of values that moves
GRAIN = 1 << 17  # the fewest values that are worth a thread
LARGEST_SPARE = 1 << 28  # bytes
ALIGNMENT = 64  # bytes
_OPERAND = struct.Struct("qP").pack
_VALUES = "the values of a tensor"


def real_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(dtype.char.lower())


def source(real: str) -> str:
    """The C of the passes, for the real type with this character code."""
    return f"typedef {'float' if real == 'f' else 'double'} real;\n{toolchain.resource('const.storage', 'moves.c')}"


@functools.cache
def _library(real: str) -> ctypes.CDLL:
    found = toolchain.load(source(real))
    p, n = ctypes.c_void_p, ctypes.c_int64
    found.scatter.argtypes = found.gather.argtypes = [p, p, p, n]
    found.gather_nonzeros.argtypes = [p, p, n, p, n]
    found.count_nonzero.argtypes, found.count_nonzero.restype = [p, n, n], n
    return found


class Cells:
    """Real memory for tiles. Once nothing holds it, it goes back to the pool that it came from."""

    __slots__ = ("address", "array", "operand", "pool")

    def __init__(self, array: Array, start: int, pool: Pool | None = None) -> None:
        self.array, self.address, self.pool = array, start, pool
        self.operand = _OPERAND(len(array), start)  # as a kernel takes a dense tensor of one mode

    def __del__(self) -> None:
        if self.pool and not self.pool.spare and self.array.nbytes <= LARGEST_SPARE:
            self.pool.spare.append((self.array, self.address))


class Pool:
    """Arrays of one size, which start as zeros. One is kept for the next call, which spares that its page faults.

    Each user must write the same cells, so that the others stay zero.
    """

    def __init__(self, count: int, dtype: np.dtype[Any]) -> None:
        self.count, self.dtype, self.spare = count, real_type(dtype), list[tuple[Array, int]]()

    def take(self) -> Cells:
        try:
            return Cells(*self.spare.pop(), self)
        except IndexError:
            return Cells(*aligned(self.count, self.dtype, zeros=True), self)


def borrowed(array: Array) -> Cells:
    """Cells that belong to someone else."""
    return Cells(array, address(array))


def borrowed_tiles(array: Array) -> Cells:
    """A kernel may read the cell after the last. So tiles that end with a page of memory are copied."""
    if (address(array) + array.nbytes) % mmap.PAGESIZE:
        return borrowed(array)
    cells = Cells(*aligned(len(array), array.dtype, zeros=False))
    cells.array[:] = array
    return cells


def aligned(count: int, dtype: np.dtype[Any], zeros: bool) -> tuple[Array, int]:
    """An array that starts on a cache line, and its address. The cell after its last one is readable too."""
    raw = allocate((count + ALIGNMENT // dtype.itemsize,), dtype, "the tiles of a tensor", zeros)
    skipped = -(start := address(raw)) % ALIGNMENT
    return raw[skipped // dtype.itemsize :][:count], start + skipped


class Moves:
    """The map between some values of a type and their cells."""

    def __init__(self, runs: Array, stride: int, gap: int, dtype: np.dtype[Any]) -> None:
        """`runs` has a row for each: its first value, its first cell, and its length."""
        self.runs, self.dtype, self.count = np.ascontiguousarray(runs, INT32), dtype, int(runs[:, 2].sum())
        self._struct = struct.pack("P3q", address(self.runs), len(runs), stride, gap)
        self._library = _library(dtype.char.lower())

    def scatter(self, values: Array, cells: Cells, threads: int) -> None:
        """`values` are contiguous, and of its type."""
        self._library.scatter(self._struct, cells.address, address(values), _parts(self.count, threads))

    def gather(self, cells: Cells, count: int, threads: int) -> Array:
        """So many values, of which those that it does not reach are zero."""
        values = allocate((count,), self.dtype, _VALUES, zeros=self.count < count)
        self._library.gather(self._struct, cells.address, address(values), _parts(self.count, threads))
        return values

    def nonzeros(self, cells: Cells, threads: int) -> Array | None:
        """The values, if they are exactly the nonzeros among the cells."""
        values, parts = allocate((self.count,), self.dtype, _VALUES), _parts(self.count, threads)
        are_all = self._library.gather_nonzeros(self._struct, cells.address, len(cells.array), address(values), parts)
        return values if are_all else None


def _parts(values: int, threads: int) -> int:
    """The threads were counted for an earlier call, and the process may have forked since."""
    return 1 if threads == 1 or values < GRAIN else min(usable(threads), values // GRAIN + 1)


def runs_of(values: Array, cells: Array, lengths: Array | int, stride: int) -> Array:
    """Runs for `Moves`, in which each that goes on where the last one ends is joined to that."""
    lengths = np.broadcast_to(lengths, values.shape)
    is_first = np.ones(len(values), bool)
    is_first[1:] = (np.diff(values) != lengths[:-1]) | (np.diff(cells) != lengths[:-1] * stride)
    firsts = np.flatnonzero(is_first)
    totals = np.add.reduceat(lengths, firsts) if len(firsts) else firsts
    return np.stack([values[firsts], cells[firsts], totals], axis=1).astype(INT32)


def count_nonzero(cells: Cells, threads: int) -> int:
    count = len(cells.array)
    return int(_library(cells.array.dtype.char).count_nonzero(cells.address, count, _parts(count, threads)))
