"""The elementary functions. The real forms are in templates/support/elementary.c.j2, and the complex ones are C's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.arithmetic import PLUS
from const.dialects.operators.base import Constant, Factor, Operator
from const.dialects.operators.quotient import QUOTIENT
from const.dialects.operators.selections import WHERE

Derivative = tuple[Constant, Sequence[Factor]]


class _Elementary(Operator):
    kinds, effort, vectorizes = "fc", 10, True
    support: str  # the routine for real values

    def c(self, value_type: str) -> str:
        complex_routine = f"__builtin_c{self.name}{'f' * (value_type == 'c64')}"
        return f"{complex_routine if value_type[0] == 'c' else self.support}(a)"

    def c_on_vectors(self, value_type: str) -> str:
        return f"{self.support.upper()}(a)"

    def numpy(self, np: Any, absent: Any) -> Any:
        return getattr(np, self.name)


class Exp(_Elementary):
    name, support, keeps_zero = "exp", "exponential", ()

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> Derivative[Factor]:
        return 1, (gradient, apply(self, *operands))


class Log(_Elementary):
    name, support, keeps_zero = "log", "logarithm", ()

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> Derivative[Factor]:
        return 1, (apply(QUOTIENT, gradient, *operands),)


class Sqrt(_Elementary):
    name, support = "sqrt", "square_root"

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> Derivative[Factor]:
        return 0.5, (apply(QUOTIENT, gradient, apply(self, *operands)),)


class Tanh(_Elementary):
    name, support = "tanh", "hyperbolic_tangent"

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> Derivative[Factor]:
        return -1, (gradient, apply(PLUS, apply(POWER, apply(self, *operands), 2), -1))


class Power(Operator):
    name, arity, is_function, symbol, noun = "power", 2, False, "**", "a power"
    keeps_zero, kinds, effort, vectorizes = (), "fc", 10, True

    def c(self, value_type: str) -> str:
        return "power(a, b)" if value_type[0] == "f" else "power_by_squaring(a, b)"

    def c_on_vectors(self, value_type: str) -> str:
        return "POWER(a, b)" if value_type[0] == "f" else "POWER_BY_SQUARING(a, b)"

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.power

    def keeps_zero_given(self, place: int, number: Constant) -> bool:
        return place == 1 and not number.imag and number.real > 0

    def kinds_given(self, place: int, number: Constant) -> str:
        return "ifc" if place == 1 and isinstance(number, int) and number >= 0 else self.kinds

    def derivative(
        self, n: int, operands: Sequence[Any], gradient: Factor, apply: Callable[..., Factor]
    ) -> Derivative[Factor]:
        """As in PyTorch, a zero exponent gives the base no gradient, and a zero base gives none to the exponent."""
        x, y = operands
        if n == 1:
            return 1, (gradient, apply(self, x, y), apply(WHERE, x, apply(LOG, x)))
        if not isinstance(y, Constant):
            return 1, (gradient, y, apply(WHERE, y, apply(self, x, apply(PLUS, y, -1))))
        return y, (gradient,) if y in (0, 1) else (gradient, x if y == 2 else apply(self, x, y - 1))


EXP, LOG, SQRT, TANH, POWER = Exp(), Log(), Sqrt(), Tanh(), Power()
