"""`D(i,i) = diagonal(x(i))` lays a tensor along a diagonal. Only such a statement may repeat an index on its left."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from const.dialects.operators.base import Constant, Factor, Operator


class Diagonal(Operator):
    name, linear = "diagonal", (0,)

    def c(self, value_type: str) -> str:
        return "a"

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.positive

    def derivative(
        self, n: int, operands: Sequence[Factor], gradient: Factor, apply: Callable[..., Factor]
    ) -> tuple[Constant, Sequence[Factor]]:
        return 1, (gradient,)


DIAGONAL = Diagonal()
