"""Keeps PyTorch's tracers from making a call wrong. Nothing here imports PyTorch before the user has.

`torch.compile` rewrites the Python that it runs, so a call is hidden from it (`dynamo`). The other tracers watch only
PyTorch's own operators and would miss a kernel, so a call on their tensors is refused (`recorders`).
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from const.dialects.diagnostics import Error, is_exhaustion

P = ParamSpec("P")
T = TypeVar("T")


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a way into this package: a public function or method, or one that PyTorch calls back.

    It also turns any failed allocation within, NumPy's and Arrow's too, into an Error.
    """

    @functools.wraps(function)
    def entry(*args: Any, **kwargs: Any) -> Any:
        try:
            if sys.modules.get("torch") is None:
                return function(*args, **kwargs)
            if "torch._dynamo" in sys.modules:
                import const.tracing.dynamo

                return const.tracing.dynamo.call(function, args, kwargs)
            import const.tracing.recorders

            return const.tracing.recorders.call(function, args, kwargs)
        except Exception as error:
            if not is_exhaustion(error):
                raise
            raise Error(f"out of memory in {function.__qualname__}. {error}".rstrip()) from None

    return entry
