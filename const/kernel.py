"""`einsum` and `compile`."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from const import compiled, plans, requests
from const.dialects.diagnostics import Error, suggestion
from const.dialects.notation import listed
from const.dialects.tn import Network
from const.remote import first_remote
from const.requests import Request
from const.storage import Array
from const.subscripts import from_interleaved
from const.threads import count

T = TypeVar("T")


def einsum(
    subscripts: Any,
    /,
    *operands: Any,
    format: str = "auto",
    threads: int | None = None,
    schedule: str = "auto",
    out: Array | None = None,
    optimize: object = None,
) -> Any:
    """`numpy.einsum` for sparse and dense operands, as one fused C kernel.

    format: "auto" gives a sparse result if all operands are sparse, or if two or more result indices belong to sparse
        operands. "dense" and "sparse" force it. A sparse result is of the first sparse operand's library.
    threads: by default OMP_NUM_THREADS, else the cores that the process may use.
    schedule: "auto" (least estimated time), "paper" (smallest workspace order), "unfused" or "nary".
    out: an ndarray to write a dense result to.
    optimize: NumPy's option, which changes nothing here: the contraction order is always optimized.
    """
    given: Sequence[Any] = operands
    if not isinstance(subscripts, str):
        subscripts, given = from_interleaved((subscripts, *operands))
    request = requests.checked(subscripts, None, format, schedule)
    if out is not None:
        if format == "sparse" or not isinstance(out, np.ndarray) or not out.flags.writeable:
            raise Error("out must be a writable ndarray, and takes a dense result")
        request = request._replace(format="dense", widen_to=out.dtype)
    if remote := first_remote(given):
        result = remote.contract(request, given, threads)
    else:
        plan, borrowed = plans.prepare(request, given)
        result = plan.run(given, borrowed, threads)
    if out is None:
        return result
    shape, dtype = result.shape, result.dtype
    if out.shape != shape or not np.can_cast(dtype, out.dtype, "same_kind"):
        raise Error(f"out is {out.dtype} of shape {out.shape}, but the result is {dtype} of shape {shape}")
    out[...] = result
    return out


def compile(
    network: str, /, *examples: Any, format: str = "auto", threads: int | None = None, schedule: str = "auto"
) -> Kernel:
    """A kernel for .tn text or for subscripts. With example operands it is planned and built at once.

    The options are those of `einsum`. For .tn text, the format "auto" is the one that the result is declared with.
    """
    is_text = isinstance(network, str) and any(mark in network for mark in "=([")
    if not isinstance(network, str) or (not is_text and network.endswith(".tn")):
        raise Error("expected the text of a network or subscripts; to compile a file, pass its contents")
    count(threads)
    kernel = Kernel(requests.checked(network, "<network>" if is_text else None, format, schedule), threads)
    if examples and not first_remote(examples):  # each worker plans for its own partitions
        kernel._plan = plans.prepare(kernel._request, in_order(requests.names(kernel._request), examples, {}))[0]
    return kernel


class Kernel:
    """Call it with the operands in order, or by name. It plans anew for operands unlike any that it has seen."""

    def __init__(self, request: Request, threads: int | None) -> None:
        self._request, self._threads = request, threads
        self._declared = requests.without_operands(request)
        self._plan: plans.Plan | None = None

    def __call__(self, /, *operands: Any, **named: Any) -> Any:
        given = in_order(requests.names(self._request), operands, named)
        if remote := first_remote(given):
            return remote.contract(self._request, given, self._threads)
        plan, borrowed = plans.prepare(self._request, given)
        self._plan = plan
        return plan.run(given, borrowed, self._threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self._request, self._threads)

    @property
    def c_source(self) -> str:
        """The C for the latest operands or the examples. Before any, for what the network declares."""
        return compiled.source(self._network, self._request.schedule).code

    def explain(self) -> str:
        """The plan behind `c_source`, beside the unfused and the n-ary one."""
        return compiled.explanation(self._network, self._request.schedule)

    @property
    def _network(self) -> Network:
        return self._plan.network if self._plan else self._declared


def in_order(names: Sequence[str], operands: Sequence[T], named: dict[str, T]) -> Sequence[T]:
    if len(operands) > len(names):
        raise Error(f"the network takes {len(names)} operands ({listed(names)}), but {len(operands)} were given")
    spellings = {unicodedata.normalize("NFKC", name): name for name in names} if named else {}  # as Python reads them
    named = {name if name in names else spellings.get(name, name): value for name, value in named.items()}
    for name in named:
        if name not in names:
            raise Error(f"the network has no input '{name}'{suggestion(name, names) or f'; it has {listed(names)}'}")
        if name in names[: len(operands)]:
            raise Error(f"operand '{name}' is given twice")
    if missing := [name for name in names[len(operands) :] if name not in named]:
        raise Error(f"no operand is given for {listed(missing)}")
    return [*operands, *(named[name] for name in names[len(operands) :])]
