"""The lesser and the greater of two values. A NaN wins either, as in NumPy."""

from __future__ import annotations

from typing import Any

from const.dialects.operators.base import Operator


class Extreme(Operator):
    arity, is_function, keeps_zero, kinds = 2, False, (), "if"
    reduces, idempotent, vectorizes = True, True, True

    def __init__(self, name: str, comparison: str, ufunc: str) -> None:
        self.name, self.wins, self.ufunc = name, f"a {comparison} b", ufunc

    def c(self, value_type: str) -> str:
        chosen = f"{self.wins} ? a : b"
        return chosen if value_type.startswith("i") else f"__builtin_expect(a != a, 0) ? a : {chosen}"

    def c_on_vectors(self, value_type: str) -> str:
        return f"SELECT({self.wins if value_type.startswith('i') else f'({self.wins}) | (a != a)'}, a, b)"

    def numpy(self, np: Any, absent: Any) -> Any:
        return getattr(np, self.ufunc)


MIN, MAX = Extreme("min", "<", "minimum"), Extreme("max", ">", "maximum")
