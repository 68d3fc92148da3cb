"""Gives a result the type, the order and the array that NumPy's keywords ask for."""

from __future__ import annotations

from typing import Any

import numpy as np

from const import libraries
from const.dialects.diagnostics import Error
from const.requests import Request
from const.storage.arrays import Array
from const.storage.sparse import Sparse


def as_asked(result: Any, request: Request, out: Array | None, order: Any) -> Any:
    if result is out:  # The kernel has written there.
        return out
    if request.dtype is not None and result.dtype != request.dtype:
        if isinstance(result, Sparse) and request.semiring == "or_and" and request.dtype.kind == "b":
            result.boolean = True  # Its values are 0 and 1 as they are.
        result = _narrowed(result, request.dtype)
    if out is None:
        return np.asarray(result, order=order) if isinstance(result, np.ndarray) else result
    # The default casting lets a float64 result into a float32 array.
    casting: Any = "same_kind" if request.casting == "safe" else request.casting
    if out.shape != result.shape or not np.can_cast(result.dtype, out.dtype, casting):
        found = f"the result is {result.dtype} of shape {result.shape}"
        raise Error(f"out is {out.dtype} of shape {out.shape}, but {found}")
    np.copyto(out, result, "unsafe")
    return out


def _narrowed(result: Any, dtype: np.dtype[Any]) -> Any:
    """From the type that it was computed in. A Tensor holds only those types, so only its values are narrowed."""
    with np.errstate(all="ignore"):
        if isinstance(result, Sparse):
            return libraries.adopt(result, "the result", (), dtype)
        if not hasattr(result, "astype"):
            raise Error(f"a result of type {type(result).__name__} cannot be converted to {dtype}")
        narrow = result.astype(dtype)
    if hasattr(narrow, "eliminate_zeros"):
        narrow.eliminate_zeros()
    return narrow
