"""Moves values between a list and the cells of tiles, by a map that is worked out once. The passes are in moves.c."""

from __future__ import annotations

import ctypes
import functools
import struct
from typing import Any

import numpy as np

from const.native import toolchain
from const.storage.arrays import INT32, Array, address
from const.storage.memory import allocate

MOST_CELLS = (1 << 31) - 1  # in an array of tiles, or in a list of values that moves
GRAIN = 1 << 17  # the fewest values that are worth a thread
ALIGNMENT = 64  # bytes


def real_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(dtype.char.lower())


@functools.cache
def _library(real: str) -> ctypes.CDLL:
    found = toolchain.load(
        f"typedef {'float' if real == 'f' else 'double'} real;\n{toolchain.resource('const.storage', 'moves.c')}"
    )
    p, n = ctypes.c_void_p, ctypes.c_int64
    found.scatter.argtypes = found.gather.argtypes = [p, p, p, n]
    found.count_nonzero.argtypes, found.count_nonzero.restype = [p, n, n], n
    return found


class Cells:
    """Real memory that starts on a cache line. Once nothing holds it, it goes back to its pool."""

    __slots__ = ("address", "array", "operand", "pool")

    def __init__(self, pool: Pool, array: Array, start: int, operand: bytes) -> None:
        self.pool, self.array, self.address = pool, array, start
        self.operand = operand  # as a kernel takes a dense tensor of one mode

    def __del__(self) -> None:
        if not self.pool.spare:
            self.pool.spare.append((self.array, self.address, self.operand))


class Pool:
    """Arrays of one size, which start as zeros. One is kept for the next call, which spares that its page faults.

    Each user must write the same cells, so that the others stay zero.
    """

    def __init__(self, count: int, dtype: np.dtype[Any]) -> None:
        self.count, self.dtype, self.spare = count, real_type(dtype), list[tuple[Array, int, bytes]]()

    def take(self) -> Cells:
        try:
            return Cells(self, *self.spare.pop())
        except IndexError:
            array = aligned(self.count, self.dtype, zeros=True)
            return Cells(self, array, address(array), as_operand(array))


def borrowed(array: Array) -> Cells:
    """Cells that belong to someone else."""
    return Cells(Pool(len(array), array.dtype), array, address(array), as_operand(array))


def aligned(count: int, dtype: np.dtype[Any], zeros: bool) -> Array:
    raw = allocate((count + ALIGNMENT // dtype.itemsize,), dtype, "the tiles of a tensor", zeros)
    start = -address(raw) % ALIGNMENT // dtype.itemsize
    return raw[start : start + count]


def as_operand(array: Array) -> bytes:
    return struct.pack("qP", array.size, address(array))


class Moves:
    """The map between some values of a type and their cells."""

    def __init__(self, runs: Array, stride: int, gap: int, dtype: np.dtype[Any]) -> None:
        """`runs` has a row for each: its first value, its first cell, and its length."""
        self.runs, self.dtype, self.count = np.ascontiguousarray(runs, INT32), dtype, int(runs[:, 2].sum())
        self._struct = struct.pack("P3q", address(self.runs), len(runs), stride, gap)
        self._library, self._most_parts = _library(dtype.char.lower()), self.count // GRAIN + 1

    def scatter(self, values: Array, cells: Cells, threads: int) -> None:
        """`values` are contiguous, and of its type."""
        self._library.scatter(self._struct, cells.address, address(values), min(threads, self._most_parts))

    def gather(self, cells: Cells, values: Array, threads: int) -> None:
        self._library.gather(self._struct, cells.address, address(values), min(threads, self._most_parts))


def runs_of(values: Array, cells: Array, lengths: Array | int, stride: int) -> Array:
    """Runs for `Moves`, in which each that goes on where the last one ends is joined to that."""
    lengths = np.broadcast_to(lengths, values.shape)
    is_first = np.ones(len(values), bool)
    is_first[1:] = (np.diff(values) != lengths[:-1]) | (np.diff(cells) != lengths[:-1] * stride)
    firsts = np.flatnonzero(is_first)
    totals = np.add.reduceat(lengths, firsts) if len(firsts) else firsts
    return np.stack([values[firsts], cells[firsts], totals], axis=1).astype(INT32)


def count_nonzero(start: int, count: int, dtype: np.dtype[Any], threads: int) -> int:
    """Among so many real cells from an address."""
    return int(_library(dtype.char.lower()).count_nonzero(start, count, min(threads, count // GRAIN + 1)))
