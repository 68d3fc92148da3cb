"""`const.stack`, with which cotengra joins the slices of a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from const import dispatch
from const.dialects.diagnostics import Error
from const.storage.arrays import Array
from const.tensor import wrapped
from const.tracing import untraced


@untraced
def stack(arrays: Sequence[Any] | Array, axis: int = 0) -> Any:
    """`numpy.stack` for any operands of `einsum` that lie in this process. They must all have one shape.

    If one of them is sparse then so is the result, which is of the first sparse operand's library.
    If one of them is a PyTorch tensor then so is the result, and it takes part in autograd.
    """
    if not (isinstance(arrays, Sequence) or (isinstance(arrays, np.ndarray) and arrays.ndim)):
        raise Error(f"stack takes a list or a tuple of operands, not one {type(arrays).__name__}")
    if not len(arrays):
        raise Error("stack needs at least one operand")
    return wrapped(dispatch.stack(list(arrays), axis))
