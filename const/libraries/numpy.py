"""NumPy arrays, and whatever NumPy can make one of."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.libraries import tables
from const.libraries.classes import derives
from const.storage.arrays import Array
from const.storage.sparse import Sparse


def owns(kind: type) -> bool:
    return True


def adopt(x: Any, name: str) -> Array:
    if type(x) is np.ndarray:
        return x
    if _is_masked(x):
        raise Error(f"{name} is a masked array; say what its masked cells hold with .filled(0)")
    if isinstance(x, str | os.PathLike):
        raise Error(f"{name} is {str(x)[:60]!r}, but text is not supported; const.read reads a file")
    tables.check_is_matrix(x, name)
    try:
        array = np.asarray(x)
    except (TypeError, ValueError, RuntimeError) as error:
        if isinstance(x, tuple) and x and derives(type(x[0]), "const", "Tensor"):
            raise Error(f"{name} is a tuple that starts with a Tensor; unpack it, and pass the Tensor") from None
        raise Error(f"{name} is not an array: {error}") from None
    if array.dtype == object and not array.shape:
        cause = f"{name} is of type {type(x).__name__}, which is neither a numeric array nor a sparse tensor"
        raise Error(f"{cause}; {tables.FROM_TABLE}" if isinstance(x, dict) else cause)
    return array


def _is_masked(x: Any) -> bool:
    """Also of nested lists, from whose rows NumPy would drop the masks. It makes NaN of a single masked number."""
    if isinstance(x, list | tuple):
        return bool(x) and not np.isscalar(x[0]) and any(map(_is_masked, x))
    return derives(type(x), "numpy.ma", "MaskedArray")


def hand_back(result: Sparse, example: Any) -> object:
    """NumPy has no sparse arrays, so the front door makes a Tensor of it."""
    return result
