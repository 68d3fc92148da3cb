"""A call on PyTorch tensors, as a node of PyTorch's graph. It is imported only once an operand is such a tensor.

Inside, a sparse tensor is a fixed pattern and a strided vector of values, so PyTorch sees only dense gradients.
Each backward pass is made of the same three functions as the forward one, and so can be differentiated in turn.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from const import calls, gradients, libraries, requests
from const.dialects.diagnostics import Error
from const.jit.executable import Executable
from const.libraries import torch as tensors
from const.requests import Request
from const.storage.arrays import Array
from const.storage.formats import Coo
from const.storage.patterns import Listing, Pattern, Valued
from const.storage.sparse import Operand, Sparse, sparse_copy
from const.tracing import untraced


class Argument(NamedTuple):
    """An operand: a strided tensor, the values of a pattern, or with no tensor a constant from another library."""

    tensor: Any
    form: Any = None  # the pattern or the constant

    def data(self) -> Any:
        if self.tensor is None:
            return self.form
        array = tensors.array(self.tensor)
        return array if self.form is None else Valued(self.form, array)


@dataclass
class Contraction:
    """One call, ready to run."""

    request: Request
    call: calls.Call
    forms: list[Any]
    threads: int
    pattern: Pattern | None  # of a sparse result. If it is not known, the run finds it.
    watched: Sequence[Any] = ()  # the sparse tensors that share their values with the arguments


def prepare(request: Request, given: Sequence[Any]) -> Executable:
    return calls.prepare(request, [argument.data() for argument in _arguments(request, given, False)]).executable


def evaluate(request: Request, given: Sequence[Any], threads: int | None) -> tuple[Any, Executable]:
    """The result as a PyTorch tensor, and what computed it."""
    ours = [x for x in given if isinstance(x, torch.Tensor)]
    recorded = torch.is_grad_enabled() and any(x.requires_grad for x in ours)
    if recorded and not requests.ring(request).is_arithmetic:
        raise Error("only sums of products have gradients; with another semiring, use .detach() or torch.no_grad()")
    arguments, sparse = _arguments(request, given, recorded), [x for x in ours if x.layout != torch.strided]
    job = _contraction(request, arguments, torch.get_num_threads() if threads is None else threads, None, sparse)
    executable = job.call.executable
    if recorded and executable.result.sparse and executable.result.order and not executable.result.threshold:
        job.pattern = _support(job)
    result = Contract.apply(job, *[argument.tensor for argument in arguments])
    if request.dtype is not None:
        result = result.to(getattr(torch, request.dtype.name))
    if job.pattern:
        result = Scatter.apply(result, job.pattern, tensors.layout(sparse[0]) if sparse else tensors.COO)
    return result, executable


def in_order(x: Any, order: str) -> Any:
    """A dense result in NumPy's order "C" or "F"."""
    if order == "K" or x.layout != torch.strided:
        return x
    modes = [*range(x.ndim)][:: 1 if order == "C" else -1]
    return x.permute(modes).contiguous().permute(modes)


def _arguments(request: Request, given: Sequence[Any], recorded: bool) -> list[Argument]:
    arguments = []
    for n, x in enumerate(given):
        name, indices = requests.describe(request, n)
        if isinstance(x, torch.Tensor):
            tensors.check(x, name)
            if x.layout == torch.strided or not x.ndim:
                arguments.append(Argument(x.to_dense()))
            else:
                listing = tensors.listing(x, name)
                arguments.append(Argument(Gather.apply(x, listing.pattern, listing), listing.pattern))
        elif recorded and not isinstance(x, libraries.Handle):  # a copy, since it may change before the backward pass
            data = libraries.adopt(x, name, indices)
            arguments.append(Argument(None, sparse_copy(data) if isinstance(data, Sparse) else data.copy("K")))
        else:
            arguments.append(Argument(None, x))
    return arguments


def _contraction(
    request: Request, arguments: Sequence[Argument], threads: int, pattern: Pattern | None, watched: Sequence[Any]
) -> Contraction:
    call = calls.prepare(request, [argument.data() for argument in arguments])._replace(example=None)
    return Contraction(request, call, [argument.form for argument in arguments], threads, pattern, watched)


def _support(job: Contraction) -> Pattern:
    """Where a sparse result may have entries. One that happens to be zero has a gradient all the same, so it stays."""
    derived = gradients.support(job.request, job.call.executable.planned)
    each = [_pattern(form, x) for form, x in zip(job.forms, job.call.operands)]
    key = [weakref.ref(x) if isinstance(x, Pattern) else x for x in each]
    memo = next((x.memo for x in each if isinstance(x, Pattern)), {})
    if (known := memo.get(derived)) is None or known[0] != key:
        ones = [Valued(x, np.ones(x.size, "f4")) if isinstance(x, Pattern) else np.ones(x, "f4") for x in each]
        coo = calls.evaluate(derived.request, [ones[place] for place in derived.places], job.threads).entries()
        memo[derived] = known = key, Pattern(coo.shape, coo.coords)
    found: Pattern = known[1]
    return found


def _pattern(form: Any, x: Operand) -> Pattern | tuple[int, ...]:
    """That of a sparse operand, or the shape of a dense one."""
    if not isinstance(x, Sparse) or not x.shape:
        return x.shape
    if isinstance(form, Pattern):
        return form
    ones = x.converted("ones", lambda x: Valued(s := Pattern(x.shape, x.stored().coords), np.ones(s.size, "f4")))
    assert isinstance(ones, Valued)
    return ones.pattern


def _own(array: Array, operands: Sequence[Operand]) -> Any:
    """A tensor that may be changed in place. A result that only permutes an operand may be a view of it."""
    held = (x.source.values if isinstance(x, Sparse) else x for x in operands)
    is_shared = not array.flags.writeable or any(np.may_share_memory(array, x) for x in held)
    return torch.from_numpy(array.copy() if is_shared else array)


class Contract(torch.autograd.Function):  # type: ignore[misc]
    """From the tensors of the arguments to a dense result, or to the values of a sparse one."""

    @staticmethod
    def forward(ctx: Any, job: Contraction, *given: Any) -> Any:
        result, operands = calls.finish(job.call, job.threads), job.call.operands
        if isinstance(result, Sparse):
            if not result.shape:
                result = result.to_numpy()
            elif job.pattern:
                result = job.pattern.values_of(result)
            else:
                coo = result.entries()
                job.pattern, result = Pattern(coo.shape, coo.coords), coo.values
        ctx.save_for_backward(*given, *job.watched)
        ctx.job, job.call, job.watched = job, job.call._replace(operands=[]), ()  # PyTorch frees what it has saved
        return _own(np.asarray(result), operands)

    @staticmethod
    @untraced
    def backward(ctx: Any, incoming: Any) -> tuple[Any, ...]:
        job, saved = ctx.job, ctx.saved_tensors
        arguments, incoming = [*map(Argument, saved, job.forms)], incoming.to_dense()
        last = Argument(incoming.contiguous() if 0 in incoming.stride() else incoming, job.pattern)
        needs = enumerate(ctx.needs_input_grad[1:])
        return None, *[
            _gradient(job, arguments, n, last, saved[len(arguments) :]) if need else None for n, need in needs
        ]


def _gradient(
    job: Contraction, arguments: list[Argument], place: int, incoming: Argument, watched: Sequence[Any]
) -> Any:
    derived = gradients.gradient(job.request, job.call.executable.planned, place)
    if derived is None:
        return None
    tensor, pattern = arguments[place]
    shape = (pattern or tensor).shape
    every = [*arguments, *(Argument(None, _identity(shape[mode])) for mode in derived.identities), incoming]
    chosen = [every[n] for n in derived.places]
    backward = _contraction(derived.request, chosen, job.threads, pattern, watched)
    result = Contract.apply(backward, *[argument.tensor for argument in chosen])
    return (result if tensor.is_complex() else result.real).to(tensor.dtype)


def _identity(extent: int) -> Sparse:
    return Sparse(Coo((extent, extent), (np.arange(extent),) * 2, np.ones(extent, "f4")))


class Gather(torch.autograd.Function):  # type: ignore[misc]
    """The values that a tensor of any layout has at a pattern. `listing` is the tensor's own, if it is at hand."""

    @staticmethod
    def forward(ctx: Any, x: Any, pattern: Pattern, listing: Listing | None) -> Any:
        ctx.pattern, ctx.kind = pattern, tensors.layout(x)
        if ctx.kind == tensors.STRIDED:
            return torch.from_numpy(tensors.array(x)[pattern.coords])
        listing = listing or tensors.listing(x)
        values = listing.merged(tensors.values(x))
        if listing.pattern is not pattern:
            values = pattern.values_of(Valued(listing.pattern, values))
        return torch.from_numpy(values)

    @staticmethod
    @untraced
    def backward(ctx: Any, incoming: Any) -> tuple[Any, ...]:
        return Scatter.apply(incoming, ctx.pattern, ctx.kind), None, None


class Scatter(torch.autograd.Function):  # type: ignore[misc]
    """The tensor of some layout that has these values at a pattern."""

    @staticmethod
    def forward(ctx: Any, values: Any, pattern: Pattern, kind: str) -> Any:
        ctx.pattern = pattern
        return tensors.assembled(pattern, tensors.array(values.contiguous()), kind)

    @staticmethod
    @untraced
    def backward(ctx: Any, incoming: Any) -> tuple[Any, ...]:
        return Gather.apply(incoming, ctx.pattern, None), None, None
