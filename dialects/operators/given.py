"""An operator of two values, one of which is a number, as in `max(x, 0)`, `x ** 1.5` and `1 / x`.

The number decides what it makes of a zero, and so it is a part of the operator and not a tensor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from const.dialects.operators.base import Constant, Factor, Operator


def number_text(number: Constant) -> str:
    """As a network spells it."""
    if isinstance(number, complex):
        return repr(number) if number.real else f"{repr(number.imag).removesuffix('.0')}j"
    return repr(number).replace("inf", "∞") if math.isinf(number) else repr(number)


def simplest(number: Constant) -> Constant:
    """The same number in the narrowest of Python's types, so that equal numbers print alike."""
    if number.imag:
        return number
    return int(number.real) if abs(number.real) < 1 << 53 and number.real == int(number.real) else float(number.real)


class Given(Operator):
    def __init__(self, whole: Operator, place: int, number: Constant) -> None:
        self.whole, self.place, self.number = whole, place, number
        self.name, self.noun, self.real_valued = whole.name, whole.noun, whole.real_valued
        self.hides_nan = whole.hides_nan
        self.keeps_zero = (0,) if whole.keeps_zero_given(place, number) else ()
        self.kinds, self.effort, self.vectorizes = whole.kinds_given(place, number), whole.effort, whole.vectorizes

    def __reduce__(self) -> tuple[Any, ...]:
        return given, (self.whole, self.place, self.number)

    def _beside(self, operand: Any, number: Any) -> list[Any]:
        return [operand, number] if self.place else [number, operand]

    def completed(self, operands: Sequence[Any], value_type: str) -> tuple[Operator, list[Any]]:
        return self.whole, self._beside(operands[0], self.whole.in_type(self.number, value_type))

    def spelled(self, operands: Sequence[str]) -> str:
        text = number_text(self.number)
        return self.whole.spelled(self._beside(operands[0], f"({text})" if text[0] == "-" and not self.place else text))

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]] | None:
        both = self._beside(operands[0], self.number.conjugate())  # The operand has been conjugated too.
        return self.whole.derivative(1 - self.place, both, gradient, apply)


def given(whole: Operator, place: int, number: Constant) -> Given:
    """There is one of each, as of any operator."""
    return _given(whole, place, simplest(number))


_given = cache(Given)
