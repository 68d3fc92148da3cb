"""The one place that decides how a call runs: on a cluster, as a node of PyTorch's graph, or plainly in this process.

Dask and PyTorch are optional and slow to import, so each is imported by the first call that needs it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from const import calls, libraries, requests
from const.calls import unchecked
from const.calls.plans import Runnable
from const.dialects.diagnostics import Error
from const.dispatch import results
from const.operations import stacking
from const.remote import Remote, is_dask_array
from const.requests import Request
from const.storage.arrays import Array

Way = Literal["cluster", "pytorch", "local"]


def choose(operands: Sequence[Any], gather: bool = True, out: Array | None = None) -> Way:
    """The way that a call on these operands takes."""
    for x in operands:
        if isinstance(x, Remote):
            return "cluster"
    # A Dask array is computed here like any other array, unless the result is to stay on the workers.
    if not gather and "distributed" in sys.modules and any(map(is_dask_array, operands)):
        return "cluster"
    # An ndarray cannot carry a gradient, so with `out` PyTorch's tensors are read like any other operand.
    return "pytorch" if out is None and libraries.torch.among(operands) else "local"


def prepare(request: Request, examples: Sequence[Any]) -> Runnable | None:
    """Plans and builds for operands like these. On a cluster there is nothing to do, since each worker plans."""
    if choose(examples, request.gather) == "cluster":
        return None
    return calls.prepare(request, local(request, requests.in_order(requests.names(request), examples, {}))).executable


def local(request: Request, operands: Sequence[Any]) -> Sequence[Any]:
    """The operands for a call in this process that is only measured, and so records no gradient."""
    if (way := choose(operands, request.gather)) == "cluster":
        raise Error("a call on a cluster is planned by each worker, so it cannot be profiled or tuned here")
    if way == "pytorch":
        from const import autograd

        return autograd.data(request, operands)
    return operands


def evaluate(
    request: Request,
    operands: Sequence[Any],
    threads: int | None,
    out: Array | None = None,
    order: str = "K",
    on_plan: Callable[[Runnable], None] | None = None,
) -> Any:
    """The result as an array, a scalar, another library's tensor, or sparse data for the caller to wrap.

    `on_plan` is told what computes the result, if that is built in this process.
    """
    way = choose(operands, request.gather, out)
    if way == "pytorch":
        from const import autograd

        result, executable = autograd.evaluate(request, operands, threads)
        if on_plan:
            on_plan(executable)
        return autograd.in_order(result, order)
    if way == "cluster":
        result = _on_cluster(request, operands, threads)
    elif out is None and (found := unchecked.evaluate(request, operands, threads)):
        result, executable = found
        if on_plan:
            on_plan(executable)
    else:
        call = calls.prepare(request, operands)
        if on_plan:
            on_plan(call.executable)
        result = calls.finish(call, threads, out if type(out) is np.ndarray and request.dtype is None else None)
    if out is None and order == "K" and request.dtype is None:
        return result
    return results.as_asked(result, request, out, order)


def stack(operands: Sequence[Any], axis: Any) -> Any:
    """The operands along a new mode. The result is of a kind that `evaluate` gives."""
    way = choose(operands)
    if way == "cluster":
        raise Error("stack takes no partitioned tensor; stack the tensors before they are scattered")
    if way == "pytorch":
        from const.autograd.stacking import stack_tensors

        return stack_tensors(operands, axis)
    return stacking.stack(operands, axis)


def _on_cluster(request: Request, operands: Sequence[Any], threads: int | None) -> Any:
    from const.distributed import contraction

    client = contraction.client_of(operands)
    if client is None:  # The operands are Dask arrays, and no cluster is running.
        return calls.evaluate(request._replace(gather=True), operands, threads)
    return contraction.contract(client, request, operands, threads)
