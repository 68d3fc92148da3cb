"""The way of one call: adopt the operands, describe them, plan, build, run, and hand back the result.

Planning and building depend on the descriptions alone, so for a call like an earlier one they are a single look-up.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from const import libraries, requests
from const.dialects.extents import Mode
from const.jit import hints, sources
from const.jit.executable import CompiledKernel, Executable, check_dense_result
from const.jit.hints import Summary
from const.native.threads import count
from const.remote import first_remote
from const.requests import Request
from const.storage.sparse import Operand, Sparse, sparse_copy


class Call(NamedTuple):
    """A call that is ready to run."""

    executable: Executable
    operands: list[Operand]
    example: object  # the first sparse operand as it was given, whose library a sparse result is for


def evaluate(request: Request, given: Sequence[Any], threads: int | None) -> Any:
    """The result as an array, a scalar, another library's tensor, or sparse data for the caller to wrap."""
    if remote := first_remote(given, request.gather):
        return remote.contract(request, given, threads)
    return finish(prepare(request, given), threads)


def prepare(request: Request, given: Sequence[Any], kept: bool = True) -> Call:
    """Adopts, describes, plans and builds. Without `kept`, even a Tensor is taken to be for this call alone."""
    operands: list[Operand] = []
    summaries: list[Summary] = []
    first: list[int] = []  # for each operand, the first place that the same object has
    seen: dict[int, int] = {}
    example, converts = None, False
    for n, x in enumerate(given):
        first.append(earlier := seen.setdefault(id(x), n))
        if earlier < n:
            operand, summary = operands[earlier], summaries[earlier]
        else:
            operand = libraries.adopt(x, *requests.describe(request, n))
            is_kept = kept and isinstance(x, libraries.Handle | Sparse)
            dtype = x.dtype if isinstance(getattr(x, "dtype", None), np.dtype) else operand.dtype
            summary = hints.summary(operand, dtype, is_kept)
            if example is None and isinstance(operand, Sparse):
                example, converts = x, not is_kept
        operands.append(operand)
        summaries.append(summary)
    return Call(_executable(request, tuple(summaries), tuple(first), converts), operands, example)


def finish(call: Call, threads: int | None) -> Any:
    """Runs, and hands back."""
    result = call.executable(call.operands, count(threads))
    if isinstance(result, np.ndarray) and not call.executable.network.result.sparse:
        return result if result.shape else result[()]
    return libraries.hand_back(result if isinstance(result, Sparse) else sparse_copy(result), call.example)


@functools.lru_cache(256)
def _executable(request: Request, summaries: tuple[Summary, ...], first: tuple[int, ...], converts: bool) -> Executable:
    network, result = requests.network(request, summaries, first)
    places = {name: n for n, name in enumerate(requests.names(request)) if name in network.tensors}
    operands = {name: summaries[n] for name, n in places.items()}
    sizes = hints.extents(network, operands, {name: requests.describe(request, n)[0] for name, n in places.items()})
    shape = tuple(sizes[network.dimensions[Mode(result.name, mode)]] for mode in range(result.order))
    if not result.sparse:
        check_dense_result(shape, hints.DTYPES[result.value_type])
    elif converts:  # other libraries and files want their entries row-major
        result = replace(result, stored=tuple(range(result.order)))
    network = hints.informed(network, operands, sizes, result)
    return Executable(network, CompiledKernel(sources.source(network, request.schedule), places, shape))
