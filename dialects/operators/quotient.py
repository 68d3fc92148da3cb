"""Division. A zero in the numerator is no entry, however the numerator is stored, so it gives zero."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.arithmetic import TIMES
from const.dialects.operators.base import Constant, Factor, Operator


class Quotient(Operator):
    name, arity, is_function, symbol, noun = "quotient", 2, False, "/", "a quotient"
    keeps_zero, linear, kinds, effort, vectorizes = (0,), (0,), "fc", 4, True

    def c(self, value_type: str) -> str:
        return f"a != 0 ? {'scaled_quotient(a, b)' if value_type[0] == 'c' else 'a / b'} : 0"

    def c_on_vectors(self, value_type: str) -> str:
        return "SELECT(a != 0, a / b, (__typeof__(a)){0})"

    def numpy(self, np: Any, absent: Any) -> Callable[..., Any]:
        return lambda a, b: np.where(a != 0, a / b, absent)

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        x, m = operands
        if n == 0:
            return 1, (apply(self, gradient, m),)
        # The gradient is divided last, so that where it or x is zero, a zero in m does no harm.
        return -1, (apply(self, apply(self, apply(TIMES, gradient, x), m), m),)


QUOTIENT = Quotient()
