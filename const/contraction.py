"""`const.einsum`: NumPy's way to ask for a product of tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from const import calls, requests
from const.dialects.diagnostics import Error
from const.storage.arrays import Array
from const.subscripts import from_interleaved
from const.tensor import wrapped


def einsum(
    subscripts: Any,
    /,
    *operands: Any,
    format: str = "auto",
    threads: int | None = None,
    schedule: str = "auto",
    out: Array | None = None,
    optimize: object = None,
    gather: bool = True,
) -> Any:
    """`numpy.einsum` for sparse and dense operands, as one fused C kernel.

    format: "auto" gives a sparse result if all operands are sparse, or if two or more result indices belong to sparse
        operands. "dense" and "sparse" force it. A sparse result is of the first sparse operand's library.
    threads: by default OMP_NUM_THREADS, else the cores that the process may use.
    schedule: "auto" (least estimated time), "paper" (smallest workspace order), "unfused" or "nary".
    out: an ndarray to write a dense result to.
    optimize: NumPy's option, which changes nothing here: the contraction order is always optimized.
    gather: False leaves a result that a cluster computes on its workers, as a Dask array or a partitioned tensor.
    """
    given: Sequence[Any] = operands
    if not isinstance(subscripts, str):
        subscripts, given = from_interleaved((subscripts, *operands))
    request = requests.checked(subscripts, None, format, schedule)
    if not gather:
        if out is not None:
            raise Error("out takes the result to the client, so it cannot go with gather=False")
        request = request._replace(gather=False)
    if out is not None:
        if format == "sparse" or not isinstance(out, np.ndarray) or not out.flags.writeable:
            raise Error("out must be a writable ndarray, and takes a dense result")
        request = request._replace(format="dense", widen_to=out.dtype)
    result = wrapped(calls.evaluate(request, given, threads))
    if out is None:
        return result
    shape, dtype = result.shape, result.dtype
    if out.shape != shape or not np.can_cast(dtype, out.dtype, "same_kind"):
        raise Error(f"out is {out.dtype} of shape {out.shape}, but the result is {dtype} of shape {shape}")
    out[...] = result
    return out
