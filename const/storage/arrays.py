"""NumPy arrays as C reads them: their value types, index types and addresses."""

from __future__ import annotations

import ctypes
import math
from typing import TYPE_CHECKING, Any, TypeAlias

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


def is_held_exactly(dtype: np.dtype[Any]) -> bool:
    """Whether values of a type in native byte order can be computed with, and lose nothing on the way."""
    return dtype in _VALUE_TYPES and dtype != np.uint64


def value_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The type that kernels compute in for values of `dtype`."""
    given = np.dtype(dtype)
    held = _VALUE_TYPES.get(given if given.isnative else given.newbyteorder("="))
    if held is None:
        raise Error(f"values of type {given} are not supported; convert them to float64, complex128 or int64")
    return held


def computing_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that gives a result of exactly `dtype`. Signed and unsigned integers wrap around alike."""
    return INT64 if dtype.kind == "u" and dtype.itemsize == 8 else value_type(dtype)


def widest(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type for a long sum of values of this one."""
    return np.promote_types(dtype, np.float64) if dtype.kind in "fc" else dtype


def in_type(number: float, dtype: np.dtype[Any]) -> float:
    """What an absent entry stands for, as a type holds it. In an integer type an infinity is the extreme value."""
    if dtype.kind == "i" and math.isinf(number):
        return np.iinfo(dtype).max if number > 0 else np.iinfo(dtype).min
    return number


def infinity(value: np.generic) -> float:
    """The one that a value stands for, or else 0."""
    return next((each for each in (math.inf, -math.inf) if value.item() == in_type(each, value.dtype)), 0)


def index_type(*bounds: int) -> np.dtype[Any]:
    """The narrowest index type that holds all of these extents and counts."""
    return INT64 if bounds and max(bounds) >= 1 << 31 else INT32


def address(array: Array) -> int:
    buffer: Any = array
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(buffer))  # much the fastest way
    except (TypeError, ValueError):  # read-only, empty or not in C order
        return array.ctypes.data


def memory_order(array: Array) -> tuple[int, ...]:
    """Its modes, from the longest stride to the shortest."""
    return tuple(sorted(range(array.ndim), key=lambda mode: -abs(array.strides[mode])))


def contiguous(array: ArrayLike, dtype: DTypeLike) -> Array:
    """The array as C can read it, copied only if need be."""
    result = np.ascontiguousarray(array, dtype)
    return result if result.flags.aligned else result.copy()
