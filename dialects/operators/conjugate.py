"""The complex conjugate. It distributes over sums and products, so a reference carries it, and it needs no term."""

from __future__ import annotations

from typing import Any

from const.dialects.operators.base import Operator


class Conjugate(Operator):
    name = "conj"

    def c(self, value_type: str) -> str:
        return "__extension__ ~a" if value_type.startswith("c") else "a"

    def numpy(self, np: Any, absent: Any) -> Any:
        return np.conjugate


CONJUGATE = Conjugate()
