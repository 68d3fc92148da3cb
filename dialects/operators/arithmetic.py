"""Addition and multiplication."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.base import Constant, Factor, Operator


class _OfC(Operator):
    """C has it already, for scalars and for vectors."""

    arity, is_function, reduces, vectorizes = 2, False, True, True

    @property
    def routine(self) -> str:
        return self.symbol  # which is the same in capitals, and so names the routine for vectors too


class Plus(_OfC):
    name, symbol, keeps_zero = "plus", "+", ()

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.add


class Times(_OfC):
    """The operator of a plain term, of any number of factors. There it stands for the semiring's multiplication."""

    name, symbol = "times", "*"

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.multiply

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return 1, (gradient, *operands[:n], *operands[n + 1 :])


PLUS, TIMES = Plus(), Times()
