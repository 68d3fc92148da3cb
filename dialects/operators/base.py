"""What the compiler asks of an operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from const.dialects.catalogue import Catalogued

Factor = TypeVar("Factor")
Constant: TypeAlias = int | float | complex


class Operator(Catalogued):
    """A function of values, which a term applies to its factors entry by entry. The defaults suit one of one value."""

    # Its spelling.
    arity = 1
    is_function = True  # whether a network may write `name(x)`
    symbol = ""  # or what stands between its operands there
    noun = ""  # what an error calls its result, if not `name(...)`

    # What it makes of a zero. The result is zero, or absent, wherever any of these operands is.
    keeps_zero: tuple[int, ...] = (0,)
    unites = False  # whether, with no such operand, it is at least zero where all of them are

    # Its laws.
    linear: tuple[int, ...] = ()  # the operands in which it distributes over a sum
    reduces = False  # whether it is associative and commutative, so that it combines any number of values in any order
    idempotent = False  # whether a value that is combined twice counts once
    truth_valued = False  # whether its result is 0 or 1, so that even a product of one factor must go through it
    kinds = "ifc"  # of the types that it is defined on: integer, floating-point and complex
    hides_nan = False  # whether a NaN in an operand can decide its result and not show there
    real_valued = False  # whether its result is real even if its operands are complex

    effort = 1  # its time, in multiplications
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
    ) -> tuple[Constant, Sequence[Factor]] | None:
        """The gradient of operand n, given that of the result, as a coefficient and factors. None if it has none.

        `apply(operator, *operands)` computes an intermediate. One of two operands may be a number, here and there.
        """
        return None

    # If one of its two operands is a number.

    def keeps_zero_given(self, place: int, number: Constant) -> bool:
        """Whether it keeps a zero of the other."""
        return 1 - place in self.keeps_zero

    def kinds_given(self, place: int, number: Constant) -> str:
        return self.kinds

    def in_type(self, number: Constant, value_type: str) -> Constant:
        """The number that stands for this one when it computes in a type."""
        return number

    def completed(self, operands: Sequence[Any], value_type: str) -> tuple[Operator, list[Any]]:
        """The operator that does the work, and all of its operands, numbers included."""
        return self, list(operands)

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
