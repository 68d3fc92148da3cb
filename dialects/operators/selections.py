"""The functions that choose by a comparison. Gradients and thresholds are made of them."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.base import Constant, Factor, Operator


class Choice(Operator):
    """The second value where the first is not zero. Unlike a product, it is zero elsewhere even if that is infinite."""

    name, arity, keeps_zero, linear, vectorizes = "where", 2, (0, 1), (1,), True
    hides_nan = True

    def c(self, value_type: str) -> str:
        return "a != 0 ? b : 0"

    def c_on_vectors(self, value_type: str) -> str:
        return "SELECT(a != 0, b, (__typeof__(a)){0})"

    def numpy(self, np: Any, absent: Any) -> Any:
        return lambda a, b: np.where(a != 0, b, absent)

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return (1, (apply(self, operands[0], gradient),)) if n else (0, (gradient,))


class Heaviside(Operator):
    """1 where the first value is the greater, 0 where it is the lesser, and a half where they are equal."""

    name, arity, keeps_zero, kinds, real_valued, vectorizes = "step", 2, (), "f", True, True
    hides_nan = True

    def c(self, value_type: str) -> str:
        a, b = real_parts(value_type)
        return f"{a} > {b} ? 1 : {a} == {b} ? (value)0.5 : 0"

    def c_on_vectors(self, value_type: str) -> str:
        zeros = "(__typeof__(a)){0}"
        return f"SELECT(a > b, {zeros} + 1, SELECT(a == b, {zeros} + (value)0.5, {zeros}))"

    def numpy(self, np: Any, absent: Any) -> Any:
        return lambda a, b: (a.real > b.real) + (a.real == b.real) * absent.dtype.type(0.5)

    def keeps_zero_given(self, place: int, number: Constant) -> bool:
        return number.real > 0 if place else number.real < 0

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return 0, (gradient,)


class Sieve(Operator):
    """The first value, unless its magnitude is below the second. A threshold on an intermediate comes to this."""

    name, arity = "screen", 2

    def c(self, value_type: str) -> str:
        return "__builtin_cabs(a) < __real__ b ? 0 : a" if value_type[0] == "c" else "-b < a && a < b ? 0 : a"

    def numpy(self, np: Any, absent: Any) -> Any:
        if absent.dtype.kind == "c":
            return lambda a, b: np.where(abs(a.astype("c16")) < b.real, absent, a)
        return lambda a, b: np.where((-b < a) & (a < b), absent, a)

    def in_type(self, number: Constant, value_type: str) -> Constant:
        """The least value that reaches the threshold, so that rounding lets no smaller one through."""
        if value_type[0] == "i":
            return min(math.ceil(number.real), (1 << int(value_type[1:]) - 1) - 1)
        if value_type not in ("f32", "c64") or not 0 < number.real < 1e38:
            return number
        (bits,) = struct.unpack("i", struct.pack("f", number.real))
        nearest, above = struct.unpack("ff", struct.pack("ii", bits, bits + 1))
        return float(nearest if nearest >= number.real else above)

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return (0, (gradient,)) if n else (1, (apply(WHERE, apply(self, *operands), gradient),))


def real_parts(value_type: str) -> tuple[str, str]:
    """How C compares `a` and `b`. In a complex kernel only values that are known to be real are compared."""
    return ("__real__ a", "__real__ b") if value_type[0] == "c" else ("a", "b")


WHERE, STEP, SCREEN = Choice(), Heaviside(), Sieve()
