"""Addition as the multiplication of min_plus and max_plus: the length of two paths end to end.

An absent path is infinitely long. An integer has no infinity, so the value that stands for one must not be added to.
"""

from __future__ import annotations

from typing import Any

from const.dialects.operators.base import Operator


class Length(Operator):
    name, arity, is_function, keeps_zero, kinds = "length", 2, False, (0, 1), "if"
    reduces, vectorizes = True, True

    def c(self, value_type: str) -> str:
        return "a == ABSENT || b == ABSENT ? ABSENT : a + b" if value_type.startswith("i") else "a + b"

    def c_on_vectors(self, value_type: str) -> str:
        guarded = "SELECT((a == ABSENT) | (b == ABSENT), (__typeof__(a)){0} + ABSENT, a + b)"
        return guarded if value_type.startswith("i") else "a + b"

    def numpy(self, np: Any, absent: Any) -> Any:
        if absent.dtype.kind != "i":
            return np.add
        return lambda a, b: np.where((a == absent) | (b == absent), absent, a + b)


LENGTH = Length()
