"""The lesser and the greater of two values, and of all along some indices. A NaN wins either, as in NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.base import Constant, Factor, Operator
from const.dialects.operators.selections import STEP, real_parts


class Extreme(Operator):
    arity, keeps_zero, unites, kinds = 2, (), True, "if"
    reduces, idempotent, vectorizes = True, True, True

    def __init__(self, name: str, comparison: str, ufunc: str, identity: float) -> None:
        self.name, self.comparison, self.ufunc, self.identity = name, comparison, ufunc, identity

    def c(self, value_type: str) -> str:
        chosen = f" {self.comparison} ".join(real_parts(value_type)) + " ? a : b"
        return chosen if value_type.startswith("i") else f"__builtin_expect(a != a, 0) ? a : {chosen}"

    def c_on_vectors(self, value_type: str) -> str:
        wins = f"a {self.comparison} b"
        return f"SELECT({wins if value_type.startswith('i') else f'({wins}) | (a != a)'}, a, b)"

    def numpy(self, np: Any, absent: Any) -> Any:
        return getattr(np, self.ufunc)

    def keeps_zero_given(self, place: int, number: Constant) -> bool:
        return number.real <= 0 if self.identity < 0 else number.real >= 0

    def wins(self, x: Any, y: Any, apply: Callable[..., Factor]) -> Factor:
        """1 where x is chosen over y, and a half where they tie."""
        return apply(STEP, x, y) if self.identity < 0 else apply(STEP, y, x)

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return 1, (gradient, self.wins(operands[n], operands[1 - n], apply))


class Reduction(Operator):
    """It takes the place of a term's sum. The term has at most one value, and any number of patterns after that.

    It ranges over the cells that are entries of all the patterns. There an absent value is a zero, and so is the
    reduction of no cell.
    """

    is_function, kinds, vectorizes = False, "if", True

    def __init__(self, extreme: Extreme) -> None:
        self.extreme, self.name, self.noun = extreme, f"reduce_{extreme.name}", f"reduce({extreme.name})"

    def spelled(self, operands: Sequence[str]) -> str:
        return f"{' * '.join(operands)} {self.noun}"


MIN, MAX = Extreme("min", "<", "minimum", math.inf), Extreme("max", ">", "maximum", -math.inf)
REDUCE_MIN, REDUCE_MAX = Reduction(MIN), Reduction(MAX)
REDUCTIONS = {"max": REDUCE_MAX, "min": REDUCE_MIN}
