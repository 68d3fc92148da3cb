"""A call on PyTorch tensors, which takes part in autograd. This package is imported only once an operand is one.

Inside, a sparse tensor is a fixed pattern and a strided vector of values, so PyTorch sees only dense gradients.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from const import calls, libraries, requests
from const.autograd import gradients, nodes
from const.autograd.nodes import Argument, Contract, Contraction, Scatter
from const.calls.plans import Runnable
from const.dialects.diagnostics import Error
from const.libraries import torch as tensors
from const.requests import Request
from const.storage.patterns import Pattern, Valued, pattern_of
from const.storage.sparse import Operand, Sparse, sparse_copy


def data(request: Request, given: Sequence[Any]) -> list[Any]:
    """The operands as a call on them sees them."""
    return [argument.data() for argument in _arguments(request, given, False)]


def evaluate(request: Request, given: Sequence[Any], threads: int | None) -> tuple[Any, Runnable]:
    """The result as a PyTorch tensor, or several as a tuple, and what computed it."""
    ours = [x for x in given if isinstance(x, torch.Tensor)]
    recorded = torch.is_grad_enabled() and any(x.requires_grad for x in ours)
    if recorded and not requests.ring(request).is_arithmetic:
        raise Error("only sums of products have gradients; with another semiring, use .detach() or torch.no_grad()")
    arguments, sparse = _arguments(request, given, recorded), [x for x in ours if x.layout != torch.strided]
    job = nodes.contraction(request, arguments, torch.get_num_threads() if threads is None else threads, sparse)
    executable = job.call.executable
    if recorded:
        _ = executable.planned  # A dump is refused now, and not in the backward pass.
    has_gradients = requests.ring(request).is_arithmetic and not requests.is_dump(request)
    unknown = (t.sparse and t.order and not (t.threshold or each) for t, each in zip(executable.results, job.patterns))
    if has_gradients and (wanted := tuple(n for n, is_unknown in enumerate(unknown) if is_unknown)):
        for n, pattern in zip(wanted, _supports(job, wanted)):
            job.patterns[n] = pattern
    results, layout = [], tensors.layout(sparse[0]) if sparse else tensors.COO
    for n, result in enumerate(Contract.apply(job, *[argument.tensor for argument in arguments])):
        result = result if request.dtype is None else result.to(getattr(torch, request.dtype.name))
        results.append(Scatter.apply(result, job.patterns[n], layout) if job.patterns[n] else result)
    return tuple(results) if results[1:] else results[0], executable


def in_order(x: Any, order: str) -> Any:
    """A dense result in NumPy's order "C" or "F"."""
    if order == "K" or x.layout != torch.strided:
        return x
    if order == "C":
        return x.contiguous()
    backwards = list(reversed(range(x.ndim)))
    return x.permute(backwards).contiguous().permute(backwards)


def _arguments(request: Request, given: Sequence[Any], recorded: bool) -> list[Argument]:
    arguments = []
    for n, x in enumerate(given):
        name, indices = requests.describe(request, n)
        if isinstance(x, torch.Tensor):
            arguments.append(nodes.argument(x, name, requests.ring(request).is_arithmetic))
        elif recorded and not isinstance(x, libraries.Handle):  # a copy, since it may change before the backward pass
            data = libraries.adopt(x, name, indices)
            arguments.append(Argument(None, sparse_copy(data) if isinstance(data, Sparse) else data.copy("K")))
        else:
            arguments.append(Argument(None, x))
    return arguments


def _supports(job: Contraction, results: tuple[int, ...]) -> list[Pattern]:
    """Where sparse results may have entries. One that happens to be zero has a gradient all the same, so it stays.

    It stays when no gradient is recorded too, or a softmax of the result would differ between training and inference.
    """
    planned, each = job.call.executable.planned, [*map(_pattern, job.call.operands)]
    mirrored = [None if place is None else each[place] for place in gradients.mirrored(planned, results)]
    if len(found := [x for x in mirrored if isinstance(x, Pattern)]) == len(results):
        return found
    derived = gradients.supports(job.request, planned, results)
    key = [weakref.ref(x) if isinstance(x, Pattern) else x for x in each]
    memo = next((x.memo for x in each if isinstance(x, Pattern)), {})
    if (known := memo.get(derived)) is None or known[0] != key:
        ones = [_ones(x) if isinstance(x, Pattern) else np.ones(x, "f4") for x in map(each.__getitem__, derived.reads)]
        counts = calls.evaluate(derived.request, ones, job.threads)
        listed = (tensor.entries() for tensor in (counts if results[1:] else [counts]))
        memo[derived] = known = key, [Pattern(coo.shape, coo.coords) for coo in listed]
    return list(known[1])


def _pattern(x: Operand) -> Pattern | tuple[int, ...]:
    """That of a sparse operand, or the shape of a dense one."""
    return pattern_of(x) if isinstance(x, Sparse) and x.shape else x.shape


def _ones(pattern: Pattern) -> Valued:
    return Valued(pattern, np.ones(pattern.size, "f4"))
