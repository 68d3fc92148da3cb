"""Division. A zero in the numerator is no entry, however the numerator is stored, so it gives zero."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.base import Factor, Operator


class Quotient(Operator):
    name, arity, is_function, symbol, noun = "quotient", 2, False, "/", "a quotient"
    keeps_zero, linear, kinds = (0,), (0,), "fc"

    def c(self, value_type: str) -> str:
        return "a != 0 ? a / b : 0"

    def numpy(self, np: Any, absent: Any) -> Callable[..., Any]:
        return lambda a, b: np.where(a != 0, a / b, absent)

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[float, Sequence[Factor]]:
        x, m = operands
        if n == 0:
            return 1, (apply(self, gradient, m),)
        return -1, (gradient, apply(self, apply(self, x, m), m))  # -x / m / m, which is zero wherever x is


QUOTIENT = Quotient()
