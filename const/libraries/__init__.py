"""Operands from other libraries come in here, and results go back out. Each library has one module.

An object of a library can exist only once that library is imported, so recognizing one never imports anything.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from const.dialects.diagnostics import Error
from const.libraries import numpy, pydata, pyttb, scipy
from const.storage.arrays import Array, value_type
from const.storage.formats import Coo, Packed, checked
from const.storage.memory import within_memory
from const.storage.sparse import Sparse, sparse_copy


class Library(Protocol):
    """What each module of this package provides."""

    def owns(self, kind: type) -> bool:
        """Whether objects of this class belong to the library."""

    def adopt(self, x: Any, name: str) -> Coo | Packed | Array:
        """The contents of an operand, which errors call `name`. Only a Coo is checked afterwards."""

    def hand_back(self, result: Sparse, example: Any) -> object:
        """A sparse result as an object like `example`. It may take over the result's arrays."""


class Handle:
    """The base of `const.Tensor`, whose data needs neither a check nor a conversion."""

    __slots__ = ("__weakref__", "_data")
    _data: Sparse


_LIBRARIES: tuple[Library, ...] = (scipy, pydata, pyttb, numpy)  # NumPy takes whatever the others leave


def adopt(x: Any, name: str, indices: Sequence[str] = ()) -> Sparse | Array:
    """The data of `x`. It shares memory with `x` where it can, and so is good for one call only.

    Errors call it `name`, and its modes `indices`.
    """
    if isinstance(x, Handle):
        return x._data
    if isinstance(x, Sparse):
        return x
    kind: Any = type(x)
    contents = _library(kind).adopt(x, name)
    if isinstance(contents, Packed):
        return Sparse(contents)
    try:
        value_type((contents.values if isinstance(contents, Coo) else contents).dtype)
    except Error as error:
        raise Error(f"{name}: {error}") from None
    return contents if isinstance(contents, np.ndarray) else Sparse(checked(contents, name, indices))


def kept(x: Any) -> Sparse:
    """Sparse data that may be used for many calls: a Tensor's own, or else a copy."""
    return x._data if isinstance(x, Handle) else sparse_copy(adopt(x, "the tensor"))


@within_memory
def hand_back(result: Sparse, example: Any) -> object:
    """The result in the family of `example`, or as it is if that is no other library's. It must not be used again."""
    kind: Any = type(example)
    return _library(kind).hand_back(result, example)


@lru_cache(64)
def _library(kind: type) -> Library:
    return next(library for library in _LIBRARIES if library.owns(kind))
