"""Refuses a call whose tensors are being recorded or transformed. This module is imported only once PyTorch is.

A kernel reads a tensor's memory behind PyTorch's back. A trace would hold its result as a constant, and a transform
would lose its batch or its tangent.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import _C
from torch.autograd import forward_ad
from torch.fx import Proxy, _symbolic_trace

from const.dialects.diagnostics import Error

T = TypeVar("T")

_CUSTOM_OP = "make the call outside it, or in an operator of your own from torch.library.custom_op"
# The releases of PyTorch that have the first of these log a warning from the second.
_is_fx_tracing = getattr(_symbolic_trace, "is_fx_symbolic_tracing", _symbolic_trace.is_fx_tracing)


def call(function: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
    """A call on other data than PyTorch's is a constant to every tracer, and goes through."""
    if _any_may_be_at_work():
        for x in _leaves((args, kwargs)):
            if refusal := _refusal(x):
                raise Error(refusal)
    return function(*args, **kwargs)


def _any_may_be_at_work() -> bool:
    """A quick test, which spares an ordinary call the search through its arguments."""
    return bool(
        _C._len_torch_dispatch_stack()
        or _C._are_functorch_transforms_active()
        or _C._is_tracing()
        or _is_fx_tracing()
        or forward_ad._current_level >= 0
    )


def _refusal(x: object) -> str | None:
    """Why a call cannot take this argument now, if it cannot."""
    if isinstance(x, Proxy):
        return "torch.fx.symbolic_trace cannot record a CoNST call; make it in a function under torch.fx.wrap"
    if not isinstance(x, torch.Tensor):
        return None
    modes = _C._TorchDispatchModeKey
    if _C._is_tracing():
        return f"torch.jit.trace cannot record a CoNST call on PyTorch tensors; {_CUSTOM_OP}"
    if _C._get_dispatch_mode(modes.PROXY) or torch._ops._get_dispatch_mode_pre_dispatch(modes.PROXY):
        return f"a trace by make_fx or torch.export cannot record a CoNST call on PyTorch tensors; {_CUSTOM_OP}"
    if _C._get_dispatch_mode(modes.FAKE):
        return f"FakeTensorMode gives tensors no values, but a CoNST call needs them; {_CUSTOM_OP}"
    if _C._are_functorch_transforms_active():
        advice = "give a batch an index of its own, and take gradients with torch.autograd.grad"
        return f"a transform of torch.func, such as vmap or grad, cannot pass through a CoNST call; {advice}"
    if x.layout == torch.strided and forward_ad.unpack_dual(x).tangent is not None:
        return "a CoNST call has no forward-mode derivative, so it takes no dual tensor; use torch.autograd.grad"
    return None


def _leaves(given: object) -> Iterator[object]:
    """What nested lists, tuples and dictionaries hold. One that holds itself is opened once."""
    waiting, opened = [given], set[int]()
    while waiting:
        x = waiting.pop()
        if not isinstance(x, list | tuple | dict):
            yield x
        elif id(x) not in opened:
            opened.add(id(x))
            waiting.extend(x.values() if isinstance(x, dict) else x)
