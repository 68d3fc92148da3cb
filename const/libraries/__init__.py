"""Operands from other libraries come in here, and results go back out. Each library has one module.

An object of a library can exist only once that library is imported, so recognizing one never imports anything.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from const.dialects.diagnostics import Error
from const.libraries import caller, numpy, pydata, pyttb, scipy, torch
from const.storage.arrays import Array, computing_type, is_held_exactly, value_type
from const.storage.formats import Coo, Packed, checked
from const.storage.patterns import Deferred
from const.storage.sparse import Sparse, sparse_copy
from const.storage.tiled import Tiled


class Library(Protocol):
    """What each module of this package provides."""

    def owns(self, kind: type) -> bool:
        """Whether objects of this class belong to the library."""

    def adopt(self, x: Any, name: str) -> Coo | Packed | Tiled | Array:
        """The contents of an operand, which errors call `name`. Only a Coo is checked afterwards."""

    def hand_back(self, result: Sparse, example: Any) -> object:
        """A sparse result as an object like `example`. It may take over the result's arrays."""


class Handle:
    """The base of `const.Tensor`, whose data needs neither a check nor a conversion."""

    __slots__ = ("__weakref__", "_data")
    _data: Sparse


OURS = (Handle, Sparse)  # the kinds of operand that keep their packings from one call to the next
_LIBRARIES: tuple[Library, ...] = (scipy, pydata, pyttb, torch, numpy)  # NumPy takes whatever the others leave


def adopt(
    x: Any, name: str, indices: Sequence[str] = (), dtype: np.dtype[Any] | None = None, absent: float | None = 0
) -> Sparse | Array:
    """The data of `x`. It shares memory with `x` where it can, and so is good for one call only.

    Errors call it `name`, and its modes `indices`. With `dtype`, its values are first converted to that type.
    If it says what its absent entries stand for, that must be 0 or `absent`, where None allows either infinity.
    """
    if isinstance(x, OURS):
        data = x if isinstance(x, Sparse) else x._data
        return data if dtype is None else _converted(data, dtype)
    kind: Any = type(x)
    absent = pydata.absent(x, name, absent) if (library := _library(kind)) is pydata else 0
    contents = library.adopt(x, name)
    if isinstance(contents, Packed | Tiled):
        data = Sparse(contents, boolean=x.dtype == bool) if isinstance(contents, Packed) else contents
        return data if dtype is None else _converted(data, dtype)
    values = contents.values if isinstance(contents, Coo) else contents
    if not is_held_exactly(values.dtype):
        _check_values(values, name, rounds=dtype is None)
    if isinstance(contents, np.ndarray):
        return contents if dtype is None else _cast(contents, dtype)
    if dtype is not None and values.dtype.kind == "u":  # now, while a uint64 still has all its bits
        contents = replace(contents, values=_cast(values, dtype))
    data = Sparse(checked(contents, name, indices), boolean=values.dtype == bool, absent=absent)
    return data if dtype is None else _converted(data, dtype)


def unchecked(x: Any) -> Sparse | None:
    """A large CSR or CSC matrix as it lies. Its indices may be out of order, repeated or corrupt."""
    kind: Any = type(x)
    packed = scipy.unchecked(x) if _library(kind) is scipy else None
    return Sparse(packed) if packed else None


def _check_values(values: Array, name: str, rounds: bool) -> None:
    try:
        value_type(values.dtype)
    except Error as error:
        raise Error(f"{name}: {error}") from None
    if rounds and values.dtype.kind == "u" and int(values.max(initial=0)) > 1 << 53:
        advice = "convert them to int64, or give einsum dtype=numpy.uint64, for the exact result"
        caller.warn(f"{name} has uint64 values above 2^53, which are rounded to float64; {advice}")


def _cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """As `dtype` holds them, in a type that a computation in `dtype` takes with no further loss."""
    with np.errstate(all="ignore"):
        return values.astype(dtype, copy=False).astype(computing_type(dtype), copy=False)


def _converted(data: Sparse, dtype: np.dtype[Any]) -> Sparse:
    """A conversion that loses nothing is left to the packing, which a Tensor remembers."""
    if data.boolean or np.can_cast(data.dtype, dtype):
        return data

    def convert(data: Sparse) -> Sparse:
        source = data.source if isinstance(data.source, Packed) else data.listed()
        values = _cast(source.values, dtype)
        if isinstance(source, Packed):
            source = Packed(source.shape, source.format._replace(dtype=values.dtype), source.pos, source.crd, values)
        return Sparse(replace(source, values=values), data.padded, dtype.kind == "b")

    return data.converted(dtype, convert)


def kept(x: Any) -> Sparse:
    """Sparse data that may be used for many calls: a Tensor's own, or else a copy."""
    return x._data if isinstance(x, Handle) else sparse_copy(adopt(x, "the tensor"))


def hand_back(result: Sparse, example: Any, keeps_zeros: bool = False) -> object:
    """The result in the family of `example`, or as it is if that is no other library's. It must not be used again."""
    kind: Any = type(example)
    if isinstance(result, Deferred) and _library(kind) is not numpy:  # it shares its coordinates with other tensors
        result = sparse_copy(result)
        result.keeps_zeros |= keeps_zeros
    return _library(kind).hand_back(result, example)


@lru_cache(64)
def _library(kind: type) -> Library:
    return next(library for library in _LIBRARIES if library.owns(kind))
