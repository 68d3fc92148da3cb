"""`const.einsum`: NumPy's way to ask for a product of tensors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from const import calls, libraries, requests
from const.dialects.diagnostics import Error
from const.dialects.semirings import ARITHMETIC
from const.remote import first_remote
from const.requests import Request
from const.storage.arrays import Array, computing_type, value_type
from const.storage.sparse import Sparse
from const.subscripts import from_interleaved
from const.tensor import wrapped
from const.tracing import untraced

_ROUNDING: dict[str, Any] = {"safe": "same_kind"}


@untraced
def einsum(
    subscripts: Any,
    /,
    *operands: Any,
    format: str = "auto",
    threads: int | None = None,
    schedule: str = "auto",
    out: Array | None = None,
    dtype: Any = None,
    order: str = "K",
    casting: str = "safe",
    optimize: object = None,
    semiring: str | None = None,
    threshold: float | None = None,
    gather: bool = True,
) -> Any:
    """`numpy.einsum` for sparse and dense operands, as fused C kernels and BLAS, or if they are small in NumPy.

    If an operand is a PyTorch tensor, so is the result, and it takes part in autograd.

    format: "auto" gives a sparse result if all operands are sparse, or if two or more result indices belong to sparse
        operands. "dense" and "sparse" force it. A sparse result is of the first sparse operand's library.
    threads: by default OMP_NUM_THREADS, else the cores that the process may use.
    schedule: "auto" (least estimated time), "paper" (smallest workspace order), "unfused" or "nary".
    out: an ndarray to write a dense result to.
    dtype, casting: the type that the operands are converted to and the result has, and the conversions allowed.
    order: "C" or "F" for a dense result in that order, "A" for "F" if all operands are so, "K" for the fastest.
    optimize: a path, as NumPy or opt_einsum gives it, to follow. With anything else the tree is searched for.
    semiring: the addition and multiplication, such as "min_plus". "or_and" gives booleans, as dtype=bool does.
    threshold: a sparse result keeps only the entries of at least this magnitude.
    gather: False leaves a result that a cluster computes on its workers, as a Dask array or a partitioned tensor.
    """
    given: Sequence[Any] = operands
    if not isinstance(subscripts, str):
        subscripts, given = from_interleaved((subscripts, *operands))
    request = requests.checked(subscripts, None, format, schedule)
    if optimize is not None or threshold is not None or not gather:
        request = requests.with_threshold(requests.with_path(request, optimize), threshold)._replace(
            gather=bool(gather)
        )
    if semiring is not None:
        request = requests.with_semiring(request, semiring)
        if semiring == "or_and" and dtype is None:
            dtype, casting = bool, "unsafe"
    in_torch = libraries.torch.among(given) and out is None and not first_remote(given, request.gather)
    if out is None and dtype is None and order == "K" and casting == "safe" and not in_torch:
        return wrapped(calls.evaluate(request, given, threads))
    requests.check_choice("casting", casting, requests.CASTINGS)
    layout = _layout(order, given)
    if out is not None:
        request = _for_out(request, out)
    if (asked := _type(dtype, out, given)) is not None:
        request = request._replace(dtype=asked, casting=casting)
        given = [_converted(x, n, asked, casting) for n, x in enumerate(given)]
        if asked.kind == "b" and request.semiring in (None, ARITHMETIC):
            request = request._replace(semiring="or_and")
        if requests.ring(request).absent and computing_type(asked) != asked:
            raise Error(f"the semiring {request.semiring} needs a dtype that kernels compute in, which {asked} is not")
    if in_torch:
        from const import autograd

        return autograd.in_order(autograd.evaluate(request, given, threads)[0], layout)
    result = calls.evaluate(request, given, threads, out if type(out) is np.ndarray and asked is None else None)
    if result is out:
        return out
    if asked is not None and result.dtype != asked:
        result = _narrowed(result, asked)
    if out is None:
        return np.asarray(result, order=layout) if isinstance(result, np.ndarray) else wrapped(result)
    # The default has always let a float64 result into a float32 array.
    if out.shape != result.shape or not np.can_cast(result.dtype, out.dtype, _ROUNDING.get(casting, casting)):
        raise Error(
            f"out is {out.dtype} of shape {out.shape}, but the result is {result.dtype} of shape {result.shape}"
        )
    np.copyto(out, result, "unsafe")
    return out


def _layout(order: Any, operands: Sequence[Any]) -> Any:
    letter = "K" if order is None else order.upper() if isinstance(order, str) else order
    requests.check_choice("order", letter, ("C", "F", "A", "K"))
    if letter != "A":
        return letter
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
        given = [x.dtype for x in operands if isinstance(getattr(x, "dtype", None), np.dtype)]
        promoted = reduce(np.promote_types, given, out.dtype) if out is not None and out.dtype.kind in "bu" else None
        return promoted if promoted is not None and promoted.kind in "bu" and len(given) == len(operands) else None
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
