"""How a sparse tensor lies in memory, as plain data."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from const.dialects.diagnostics import Error

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike

Array: TypeAlias = "np.ndarray[Any, np.dtype[Any]]"

INT32, INT64 = np.dtype(np.int32), np.dtype(np.int64)

_VALUE_TYPES = {
    np.dtype(given): np.dtype(held)
    for held, givens in {
        "i4": ("b1", "i1", "i2", "i4", "u1", "u2"),
        "i8": ("i8", "u4"),
        "f4": ("f2", "f4"),
        "f8": ("f8", "u8"),
        "c8": ("c8",),
        "c16": ("c16",),
    }.items()
    for given in givens
}


class Format(NamedTuple):
    layout: tuple[int, ...]  # the mode stored at each level, outermost first
    levels: tuple[str, ...]  # each DENSE or COMPRESSED
    dtype: np.dtype[Any]
    index: np.dtype[Any]  # type: ignore[assignment]  # of pos and crd; hides tuple.index


@dataclass(frozen=True, slots=True, eq=False)
class Coo:
    """Entries in any order. Those with the same coordinates add up."""

    shape: tuple[int, ...]
    coords: tuple[Array, ...]  # one array a mode
    values: Array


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


def value_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The type that kernels compute in for values of `dtype`."""
    given = np.dtype(dtype)
    held = _VALUE_TYPES.get(given if given.isnative else given.newbyteorder("="))
    if held is None:
        raise Error(f"values of type {given} are not supported; convert them to float64, complex128 or int64")
    return held


def index_type(*bounds: int) -> np.dtype[Any]:
    """The narrowest index type that holds all of these extents and counts."""
    return INT64 if bounds and max(bounds) >= 1 << 31 else INT32


def address(array: Array) -> int:
    buffer: Any = array
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(buffer))  # much the fastest way
    except (TypeError, ValueError):  # read-only, empty or not in C order
        return array.ctypes.data


def contiguous(array: ArrayLike, dtype: DTypeLike) -> Array:
    """The array as C can read it, copied only if need be."""
    result = np.ascontiguousarray(array, dtype)
    return result if result.flags.aligned else result.copy()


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
            if (worst := int(column.min())) < 0 or (worst := int(column.max())) >= extent:
                index = f" (index {indices[mode]})" if len(indices) == len(shape) else ""
                raise Error(f"{name} has coordinate {worst} in mode {mode}{index}, outside its extent {extent}")
        coords[mode] = contiguous(column, column.dtype if column.dtype in (INT32, INT64) else index_type(extent))
    return Coo(shape, tuple(coords), contiguous(values, value_type(values.dtype)))


def allocate(shape: Sequence[int], dtype: DTypeLike, what: str) -> Array:
    """An uninitialized array. The system would grant one too large for it, and kill the process that fills it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > 1 << 24 and size > _memory():
        cause = f"shape {tuple(shape)} needs {_amount(size)} of memory, and the machine allows {_amount(_memory())}"
        raise Error(f"cannot allocate {what}: {cause}")
    try:
        return np.empty(shape, dtype)
    except (MemoryError, ValueError) as error:
        raise Error(f"cannot allocate {what}: {error}") from None


def _amount(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size < 1 << 64 else f"at least 2^{size.bit_length() - 1} bytes"


@functools.cache
def _memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError), open(path) as file:  # "max" means no limit
            limits.append(int(file.read()))
    return min(limits)


def _cgroup_limit_files() -> list[str]:
    """Those of the process's control group and of its ancestors, in version 2 and in version 1."""
    places = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
    paths = []
    with suppress(OSError), open("/proc/self/cgroup") as file:
        for _, controller, group in (line.strip().split(":", 2) for line in file):
            if controller in places:
                (root, name), steps = places[controller], group.split("/")
                paths += [os.path.join(root, *steps[:depth], name) for depth in range(1, len(steps) + 1)]
    return paths
