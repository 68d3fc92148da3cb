"""Hides a call from Dynamo, the tracer of `torch.compile`. This module is imported only once Dynamo is.

Dynamo follows every Python function that a compiled one calls, and runs its NumPy code on PyTorch's imitation of NumPy.
That one returns a view where NumPy makes a copy, so code that updates its own copy would write to an operand.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch._dynamo.comptime import comptime
from torch._dynamo.exc import Unsupported

from const.dialects.diagnostics import Error
from const.tracing import recorders


class GraphBreak(Unsupported, Error):  # type: ignore[misc]
    """Dynamo ends its graph here and runs the call as it stands. If the graph must be whole, the user gets this."""


def _break_graph(_: object) -> NoReturn:
    raise GraphBreak(
        "a CoNST call cannot be part of the graph of torch.compile(fullgraph=True) or torch.export; "
        "compile without fullgraph, or make the call in an operator of your own from torch.library.custom_op"
    )


_hidden_call = torch.compiler.disable(recorders.call)


def call(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    comptime(_break_graph)  # It runs its argument only while Dynamo traces.
    return _hidden_call(function, args, kwargs)
