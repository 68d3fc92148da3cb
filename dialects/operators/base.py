"""What the compiler asks of an operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from const.dialects.catalogue import Catalogued

Factor = TypeVar("Factor")


class Operator(Catalogued):
    """A function of values, which a term applies to its factors entry by entry. The defaults suit one of one value."""

    # Its spelling.
    arity = 1
    is_function = True  # whether a network may write `name(x)`
    symbol = ""  # or what stands between its operands there
    noun = ""  # what an error calls its result, if not `name(...)`

    # What it makes of a zero. The result is zero, or absent, wherever any of these operands is. It needs at least one.
    keeps_zero: tuple[int, ...] = (0,)

    # Its laws.
    linear: tuple[int, ...] = ()  # the operands in which it distributes over a sum
    reduces = False  # whether it is associative and commutative, so that it combines any number of values in any order
    idempotent = False  # whether a value that is combined twice counts once
    truth_valued = False  # whether its result is 0 or 1, so that even a product of one factor must go through it
    kinds = "ifc"  # of the types that it is defined on: integer, floating-point and complex

    vectorizes = False  # whether it has `c_on_vectors`

    def c(self, value_type: str) -> str:
        """Its value as a C expression in `a` and `b`, which have the type `value`."""
        raise NotImplementedError

    def c_on_vectors(self, value_type: str) -> str:
        return self.c(value_type)

    def numpy(self, np: Any, absent: Any) -> Any:
        """Its value, as a function of arrays: a ufunc, if it is a semiring's addition.

        `absent` is what an absent entry stands for, as a NumPy scalar of their type.
        """
        raise NotImplementedError

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[float, Sequence[Factor]] | None:
        """The gradient of operand n, given that of the result, as a coefficient and factors. None if it has none.

        `apply(operator, *operands)` computes an intermediate.
        """
        return None

    def spelled(self, operands: Sequence[str]) -> str:
        return f" {self.symbol} ".join(operands) if self.symbol else f"{self.name}({', '.join(operands)})"

    @property
    def described(self) -> str:
        return self.noun or f"{self.name}(...)"

    @property
    def routine(self) -> str:
        """What the imp dialect and the C call it. A bare name such as `exp` would clash with the C library's."""
        return f"{self.name}_of"

    @property
    def vector_routine(self) -> str:
        return self.routine.upper()
