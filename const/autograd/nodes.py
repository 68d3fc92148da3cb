"""The nodes that a call adds to PyTorch's graph: it gathers values, contracts them, and scatters the result.

Each backward pass is made of the same nodes, and so can be differentiated in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch

from const import calls
from const.autograd import gradients
from const.libraries import torch as tensors
from const.requests import Request
from const.storage.arrays import Array
from const.storage.patterns import Listing, Pattern, Valued
from const.storage.sparse import Operand, Sparse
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


def argument(x: Any, name: str, has_gradients: bool = True) -> Argument:
    """One of PyTorch's tensors, which errors call `name`."""
    tensors.check(x, name)
    if x.layout == torch.strided or not x.ndim:
        return Argument(x.to_dense())
    listing = tensors.listing(x, name, has_gradients)
    values = Gather.apply(x, listing.pattern, listing)
    if values.requires_grad and tensors.layout(x) == tensors.CSC:
        first = _FIRST_USES.setdefault((id(x), x._version, listing.pattern), values)
        values = Reuse.apply(first, (values.detach(), x))
    return Argument(values, listing.pattern)


@dataclass
class Contraction:
    """One call, ready to run."""

    request: Request
    call: calls.Prepared
    forms: list[Any]
    threads: int
    patterns: list[Pattern | None]  # of each sparse result. If one is not known, the run finds it.
    watched: Sequence[Any] = ()  # the sparse tensors that share their values with the arguments


def contraction(request: Request, arguments: Sequence[Argument], threads: int, watched: Sequence[Any]) -> Contraction:
    call = calls.prepare(request, [argument.data() for argument in arguments])._replace(example=None)
    patterns = [*map(call.pattern, range(len(call.executable.results)))]
    return Contraction(request, call, [argument.form for argument in arguments], threads, patterns, watched)


def _own(array: Array, operands: Sequence[Operand]) -> Any:
    """A tensor that may be changed in place. A result that only permutes an operand may be a view of it."""
    held = (x.source.values if isinstance(x, Sparse) else x for x in operands)
    is_shared = not array.flags.writeable or any(np.may_share_memory(array, x) for x in held)
    return torch.from_numpy(array.copy() if is_shared else array)


class Contract(torch.autograd.Function):  # type: ignore[misc]
    """From the tensors of the arguments to each dense result, and to the values of each sparse one."""

    @staticmethod
    def forward(ctx: Any, job: Contraction, *given: Any) -> tuple[Any, ...]:
        found, operands = calls.finish(job.call, job.threads), job.call.operands
        results = [_values(job, n, each) for n, each in enumerate(found if job.patterns[1:] else [found])]
        ctx.save_for_backward(*given, *job.watched)
        ctx.set_materialize_grads(False)  # A result that is not used has no part in the backward network.
        # The job lets go of the operands, so that they are freed when PyTorch frees what it has saved.
        job.call, job.watched = job.call._replace(operands=[]), ()
        ctx.job = job
        return tuple(_own(result, operands) for result in results)

    @staticmethod
    @untraced
    def backward(ctx: Any, *incoming: Any) -> tuple[Any, ...]:
        job, saved = ctx.job, ctx.saved_tensors
        arguments, found = [*map(Argument, saved, job.forms)], [None] * len(job.forms)
        wanted = tuple(n for n, need in enumerate(ctx.needs_input_grad[1:]) if need)
        known = tuple(n for n, each in enumerate(incoming) if each is not None)
        if derived := gradients.gradients(job.request, job.call.executable.planned, wanted, known):
            every = [*arguments, *(Argument(_strided(each), pattern) for each, pattern in zip(incoming, job.patterns))]
            chosen = [every[n] for n in derived.reads]
            backward = contraction(derived.request, chosen, job.threads, saved[len(arguments) :])
            backward.patterns = [arguments[n].form for n in derived.gives]
            for n, result in zip(derived.gives, Contract.apply(backward, *[argument.tensor for argument in chosen])):
                found[n] = (result if saved[n].is_complex() else result.real).to(saved[n].dtype)
        return None, *found


def _values(job: Contraction, n: int, result: Any) -> Array:
    if not isinstance(result, Sparse):
        return np.asarray(result)
    if not result.shape:
        return result.to_numpy()
    if pattern := job.patterns[n]:
        return pattern.values_of(result)
    coo = result.entries()
    job.patterns[n] = Pattern(coo.shape, coo.coords)
    return coo.values


def _strided(gradient: Any) -> Any:
    if gradient is None:
        return None
    dense = gradient.to_dense()
    return dense.contiguous() if 0 in dense.stride() else dense


class Hybrid(NamedTuple):
    """The layout COO with dense dimensions."""

    dense: int


def _gradient_kind(x: Any, is_whole: bool) -> str | Hybrid:
    """The layout for the gradient of a sparse tensor. `is_whole` says that it has a value for each stored cell.

    PyTorch takes COO for any tensor. It cannot store a gradient in blocks, and adds batched or hybrid CSR wrongly.
    """
    kind, dense = tensors.layout(x), x.dense_dim()
    if kind == tensors.COO and dense and is_whole:
        return Hybrid(dense)
    return kind if kind in (tensors.CSR, tensors.CSC) and x.ndim == 2 else tensors.COO


class Gather(torch.autograd.Function):  # type: ignore[misc]
    """The values that a tensor of any layout has at a pattern. `listing` is the tensor's own, if it is at hand."""

    @staticmethod
    def forward(ctx: Any, x: Any, pattern: Pattern, listing: Listing | None) -> Any:
        ctx.pattern, ctx.kind, ctx.of_csc_leaf = pattern, tensors.layout(x), False
        if ctx.kind == tensors.STRIDED:
            return torch.from_numpy(tensors.array(x)[pattern.coords])
        listing = listing or tensors.stored_cells(x)
        ctx.kind, base = _gradient_kind(x, listing.pattern is pattern), x if x.is_leaf or x._base is None else x._base
        ctx.of_csc_leaf = base.is_leaf and tensors.layout(base) == tensors.CSC  # if it is one, or its transpose
        values = listing.merged(tensors.values(x))
        if listing.pattern is not pattern:
            values = pattern.values_of(Valued(listing.pattern, values))
        return torch.from_numpy(values)

    @staticmethod
    @untraced
    def backward(ctx: Any, incoming: Any) -> tuple[Any, ...]:
        # The last test tells `backward`, which fills `.grad`, from `grad`. PyTorch cannot store a gradient in CSC.
        is_stored = ctx.of_csc_leaf and torch.autograd._is_checkpoint_valid()
        return Scatter.apply(incoming, ctx.pattern, tensors.COO if is_stored else ctx.kind), None, None


_FIRST_USES: WeakValueDictionary[object, Any] = WeakValueDictionary()  # the values of each CSC tensor in a live graph


class Reuse(torch.autograd.Function):  # type: ignore[misc]
    """The values that a CSC tensor has now, whose gradient is added to that of its first use.

    PyTorch cannot add two CSC tensors, so all uses of one must come to it through a single node.
    """

    @staticmethod
    def forward(ctx: Any, first: Any, now: tuple[Any, Any]) -> Any:
        values, tensor = now
        ctx.held = first, tensor  # The one is found by the identity of the other, so they live equally long.
        return values

    @staticmethod
    def backward(ctx: Any, incoming: Any) -> tuple[Any, ...]:
        return incoming, None


class Scatter(torch.autograd.Function):  # type: ignore[misc]
    """The tensor of some layout that has these values at a pattern."""

    @staticmethod
    def forward(ctx: Any, values: Any, pattern: Pattern, kind: str | Hybrid) -> Any:
        ctx.pattern, array = pattern, tensors.array(values.contiguous())
        if isinstance(kind, Hybrid):
            return tensors.hybrid(pattern, array, kind.dense)
        return tensors.assembled(pattern, array, kind)

    @staticmethod
    @untraced
    def backward(ctx: Any, incoming: Any) -> tuple[Any, ...]:
        return Gather.apply(incoming, ctx.pattern, None), None, None
