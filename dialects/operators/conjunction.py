"""Logical and, of values that count as true unless they are zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from const.dialects.operators.base import Operator


class And(Operator):
    name, arity, is_function, keeps_zero, kinds = "and", 2, False, (0, 1), "if"
    reduces, truth_valued, vectorizes = True, True, True

    def c(self, value_type: str) -> str:
        return "(value)((a != 0) & (b != 0))"

    def c_on_vectors(self, value_type: str) -> str:
        return "SELECT((a != 0) & (b != 0), (__typeof__(a)){0} + 1, (__typeof__(a)){0})"

    def numpy(self, np: Any, absent: Any) -> Callable[..., Any]:
        return lambda a, b: np.logical_and(a, b).astype(absent.dtype)


AND = And()
