"""The coordinates of a list of entries, a column for each mode, as C takes them and as NumPy sorts them."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from const.storage.arrays import INT64, Array, address

FEW = 1 << 14  # entries, up to which NumPy does the work of the C, and a first call need not wait for the compiler


class Column(NamedTuple):
    """The coordinates of one level, as a bit field of an array."""

    array: Array
    shift: int = 0
    bits: int = 64


def structs(columns: Sequence[Column]) -> bytes:
    return b"".join(struct.pack("P3q", address(array), array.itemsize, shift, bits) for array, shift, bits in columns)


def keys(columns: Sequence[Array], extents: Sequence[int], count: int) -> Array:
    """A number for each of `count` entries, which orders them as their coordinates do."""
    if math.prod(extents) < 1 << 62:
        total = columns[0].astype(INT64) if len(columns) else np.zeros(count, INT64)
        for column, extent in zip(columns[1:], extents[1:]):
            total *= extent
            total += column
        return total
    order = np.lexsort(columns[::-1])
    ranks = np.empty(count, INT64)
    ranks[order] = np.cumsum(np.any([starts(column[order]) for column in columns], axis=0))
    return ranks


def starts(column: Array) -> Array:
    """Whether each item differs from the one before it."""
    found = np.empty(len(column), bool)
    found[:1] = True
    np.not_equal(column[1:], column[:-1], out=found[1:])
    return found


def runs(first: Array, lengths: Array, step: int = 1) -> Array:
    """Runs of numbers, one after another. Each has its own start and length, and goes up by `step`."""
    ends = lengths.cumsum()
    found = np.arange(0, step * ends.item(-1) if len(ends) else 0, step)
    found += (first - step * (ends - lengths)).repeat(lengths)
    return found
