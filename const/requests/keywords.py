"""The keywords that `einsum` shares with NumPy's: `out`, `dtype`, `order` and `casting`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from const import libraries, requests
from const.dialects.diagnostics import Error
from const.dialects.semirings import ARITHMETIC
from const.requests import Request
from const.storage.arrays import Array, computing_type, value_type

_CASTINGS = ("no", "equiv", "safe", "same_kind", "unsafe")


def applied(
    request: Request, operands: Sequence[Any], out: Array | None, dtype: Any, casting: str
) -> tuple[Request, Sequence[Any]]:
    """The request with these keywords checked and written in, and its operands."""
    requests.check_choice("casting", casting, _CASTINGS)
    if out is not None:
        request = _for_out(request, out)
    asked = _type(dtype, out, operands)
    request = request._replace(dtype=asked, casting=casting)
    if asked is None:
        return request, operands
    operands = [_converted(x, n, asked, casting) for n, x in enumerate(operands)]
    if asked.kind == "b" and request.semiring in (None, ARITHMETIC):
        request = request._replace(semiring="or_and")
    if requests.ring(request).absent and computing_type(asked) != asked:
        raise Error(f"the semiring {request.semiring} needs a dtype that kernels compute in, which {asked} is not")
    return request, operands


def layout(order: Any, operands: Sequence[Any]) -> str:
    """The order of a dense result: "C", "F", or "K" for whichever is fastest."""
    letter: Any = "K" if order is None else order
    if isinstance(letter, str):
        letter = letter.upper()
    requests.check_choice("order", letter, ("C", "F", "A", "K"))
    if letter != "A":
        return str(letter)
    return "F" if all(isinstance(x, np.ndarray) and x.flags.f_contiguous for x in operands) else "C"


def _for_out(request: Request, out: object) -> Request:
    if not request.gather:
        raise Error("out takes the result to the client, so it cannot go with gather=False")
    if not isinstance(out, np.ndarray) or not out.flags.writeable:
        found = "read-only" if isinstance(out, np.ndarray) else f"of type {type(out).__name__}"
        raise Error(f"out must be a writable ndarray, but is {found}")
    if request.format == "sparse":
        raise Error('out takes a dense result, so it cannot go with format="sparse"')
    return request._replace(format="dense", widen_to=out.dtype)


def _type(dtype: Any, out: Array | None, operands: Sequence[Any]) -> np.dtype[Any] | None:
    """The type that was asked for. No kernel computes in an unsigned or boolean type, so such an `out` asks for it."""
    if dtype is None:
        if out is None or out.dtype.kind not in "bu":
            return None
        given = [x.dtype for x in operands if isinstance(getattr(x, "dtype", None), np.dtype)]
        promoted = reduce(np.promote_types, given, out.dtype)
        return promoted if promoted.kind in "bu" and len(given) == len(operands) else None
    try:
        asked: np.dtype[Any] = np.dtype(libraries.torch.numpy_type(dtype))
    except (TypeError, ValueError):
        raise Error(f"dtype must be a NumPy type such as float32, not {dtype!r}") from None
    value_type(asked)
    return asked


def _converted(operand: Any, n: int, dtype: np.dtype[Any], casting: Any) -> Any:
    """Objects and long doubles have no type to be held in but the one that was asked for."""
    if not isinstance(operand, np.ndarray) or operand.dtype.char not in "OgG":
        return operand
    try:
        return operand.astype(dtype, casting=casting)
    except (TypeError, ValueError, OverflowError) as error:
        raise Error(f"operand {n} cannot be converted to {dtype} with casting={casting!r}: {error}") from None
