"""How the semiring's operations are spelled in C: as operators, or by the names in support/semiring.c.j2."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from const.dialects.semirings import Semiring


@dataclass(frozen=True)
class Arithmetic:
    """With `vector`, the name of a vector type, an operation is on vectors of that type."""

    ring: Semiring

    @property
    def zero(self) -> str:
        return "ABSENT" if self.ring.absent else "0"

    def zeros(self, vector: str) -> str:
        return f"SPLAT({vector}, ABSENT)" if self.ring.absent else f"({vector}){{0}}"

    def clear(self, address: str, cells: str) -> str:
        """An expression whose value is the address."""
        return (
            f"clear_cells({address}, {cells})" if self.ring.absent else f"memset({address}, 0, sizeof(value) * {cells})"
        )

    def sum(self, a: str, b: str, vector: str = "") -> str:
        return f"{a} + {b}" if self.ring.is_arithmetic else f"{'PLUS' if vector else 'plus'}({a}, {b})"

    def add(self, target: str, term: str, vector: str = "") -> str:
        return f"{target} += {term}" if self.ring.is_arithmetic else f"{target} = {self.sum(target, term, vector)}"

    def product(self, scalars: Sequence[str], rows: Sequence[str] = (), vector: str = "") -> str:
        if self.ring.is_arithmetic:
            return " * ".join([*scalars, *rows])
        factors = [*(f"SPLAT({vector}, {scalar})" if vector else scalar for scalar in scalars), *rows]
        if self.ring.multiplication == "and" and len(factors) == 1:
            factors *= 2  # which makes a truth value of it
        return reduce(lambda a, b: f"{'MULTIPLY' if vector else 'multiply'}({a}, {b})", factors) if factors else ""
