"""How a sparse tensor lies in memory, as plain data."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from const.dialects.diagnostics import Error
from const.dialects.levels import Level
from const.storage.arrays import INT32, INT64, Array, address, contiguous, index_type, value_type


class Format(NamedTuple):
    layout: tuple[int, ...]  # the mode stored at each level, outermost first
    levels: tuple[Level, ...]  # each dense or compressed
    dtype: np.dtype[Any]
    index: np.dtype[Any]  # type: ignore[assignment]  # of pos and crd; hides tuple.index


@dataclass(frozen=True, slots=True, eq=False)
class Coo:
    """Entries in any order. Those with the same coordinates add up."""

    shape: tuple[int, ...]
    coords: tuple[Array, ...]  # one array a mode
    values: Array

    def selected(self, which: Array) -> Coo:
        """A copy of the entries at these positions, or where this mask is true."""
        return Coo(self.shape, tuple(column[which] for column in self.coords), self.values[which])


@dataclass(frozen=True, slots=True, eq=False)
class Packed:
    """A tree of levels, as in TACO.

    Under position p, a compressed level has the positions pos[p] to pos[p + 1], whose crd ascend strictly,
    and a dense level has p * extent + coordinate. The root lies under position 0. The last level indexes `values`.
    """

    shape: tuple[int, ...]  # in mode order
    format: Format
    pos: tuple[Array | None, ...]  # by level, None where it is dense
    crd: tuple[Array | None, ...]
    values: Array
    _struct: bytes = field(default=b"", init=False, repr=False)

    @property
    def struct(self) -> bytes:
        """`struct {int64_t shape[n]; index *pos[n]; index *crd[n]; value *vals;}`, valid while this object lives."""
        if not self._struct:
            pointers = [0 if array is None else address(array) for array in (*self.pos, *self.crd, self.values)]
            layout = f"{len(self.shape)}q{len(pointers)}P"
            object.__setattr__(self, "_struct", struct.pack(layout, *self.shape, *pointers))
        return self._struct

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must not inherit the pointers."""
        return Packed, (self.shape, self.format, self.pos, self.crd, self.values)


def checked(coo: Coo, name: str = "the tensor", indices: Sequence[str] = ()) -> Coo:
    """The same entries in arrays that C can trust, or an Error about `name`, whose modes are called `indices`."""
    shape, values = tuple(map(int, coo.shape)), np.asarray(coo.values)
    coords = [np.asarray(column) for column in coo.coords]
    if not all(0 <= extent < 1 << 63 for extent in shape):
        raise Error(f"{name} has shape {shape}, but an extent must be at least 0 and below 2^63")
    if len(coords) != len(shape) or values.ndim != 1 or any(column.shape != values.shape for column in coords):
        found = f"coordinate arrays of shapes {[column.shape for column in coords]} and values of shape {values.shape}"
        raise Error(f"{name} has {found}, but needs {len(shape)} coordinates for each value")
    for mode, (column, extent) in enumerate(zip(coords, shape)):
        if len(column):
            if column.dtype.kind not in "iu":
                raise Error(f"{name} has coordinates of type {column.dtype} in mode {mode}, but they must be integers")
            if (worst := _extreme(column, False)) < 0 or (worst := _extreme(column, True)) >= extent:
                index = f" (index {indices[mode]})" if len(indices) == len(shape) else ""
                fault = f"outside its extent {extent}" if extent or worst >= 0 else "but none may be negative"
                raise Error(f"{name} has coordinate {worst} in mode {mode}{index}, {fault}")
        coords[mode] = contiguous(column, column.dtype if column.dtype in (INT32, INT64) else index_type(extent))
    return Coo(shape, tuple(coords), contiguous(values, value_type(values.dtype)))


def _extreme(column: Array, largest: bool) -> int:
    """On a short array, finding the place takes a fifth of the time that a reduction takes to start."""
    if len(column) < 1024:
        return int(column.item(column.argmax() if largest else column.argmin()))
    return int(column.max() if largest else column.min())
