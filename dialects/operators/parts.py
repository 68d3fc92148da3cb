"""The parts of a value: the real and the imaginary one, its magnitude and its sign.

No derivative here is a complex one, so each takes the real part of its gradient, as PyTorch does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.arithmetic import TIMES
from const.dialects.operators.base import Constant, Factor, Operator
from const.dialects.operators.conjugate import CONJUGATE
from const.dialects.operators.quotient import QUOTIENT


class Real(Operator):
    name, real_valued, vectorizes = "real", True, True

    def c(self, value_type: str) -> str:
        return "__real__ a" if value_type[0] == "c" else "a"

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.real

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return 1, (apply(self, gradient),)


class Imag(Operator):
    name, real_valued = "imag", True

    def c(self, value_type: str) -> str:
        return "__imag__ a" if value_type[0] == "c" else "(void)a, 0"

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.imag

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return 1j, (apply(REAL, gradient),)


class Abs(Operator):
    name, real_valued, vectorizes = "abs", True, True

    def c(self, value_type: str) -> str:
        return "__builtin_cabs(a)" if value_type[0] == "c" else "a <= 0 ? 0 - a : a"

    def c_on_vectors(self, value_type: str) -> str:
        return "SELECT(a <= 0, 0 - a, a)"

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.absolute

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return 1, (apply(REAL, gradient), apply(SIGN, apply(CONJUGATE, *operands)))


class Sign(Operator):
    """A value over its magnitude, or zero."""

    name, vectorizes = "sign", True

    def c(self, value_type: str) -> str:
        return "a != 0 ? a / __builtin_cabs(a) : 0" if value_type[0] == "c" else "a > 0 ? 1 : a < 0 ? -1 : a"

    def c_on_vectors(self, value_type: str) -> str:
        return "SELECT(a > 0, (__typeof__(a)){0} + 1, SELECT(a < 0, (__typeof__(a)){0} - 1, a))"

    def numpy(self, np: Any, absent: Any) -> Any:
        return (lambda a: np.where(a != 0, a / abs(a), absent)) if absent.dtype.kind == "c" else np.sign

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        """It turns with the phase of its operand, and so is flat on real values."""
        (x,) = operands
        turning = apply(IMAG, apply(TIMES, gradient, apply(self, x)))
        return 1j, (apply(QUOTIENT, turning, apply(ABS, x)), apply(self, apply(CONJUGATE, x)))


REAL, IMAG, ABS, SIGN = Real(), Imag(), Abs(), Sign()
