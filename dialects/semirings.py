"""What `+` and `*` may mean in a network.

Each pair is a commutative semiring: both operations are associative and commutative, the multiplication distributes
over the addition, and the addition's identity, which is what an absent entry stands for, absorbs under multiplication.
No pass relies on more than that, unless it first checks `is_arithmetic`.
"""

from __future__ import annotations

import math
from typing import NamedTuple


class Semiring(NamedTuple):
    addition: str
    multiplication: str
    absent: float  # the addition's identity. In an integer type, an infinity stands for the extreme value.

    @property
    def is_arithmetic(self) -> bool:
        """Whether it has numbers, subtraction, division and complex values."""
        return self.addition == "plus"


ARITHMETIC = "plus_times"
SEMIRINGS = {
    ARITHMETIC: Semiring("plus", "times", 0),
    "min_plus": Semiring("min", "plus", math.inf),
    "max_plus": Semiring("max", "plus", -math.inf),
    "max_times": Semiring("max", "times", 0),  # a semiring only on values that are not negative
    "max_min": Semiring("max", "min", -math.inf),
    "min_max": Semiring("min", "max", math.inf),
    "or_and": Semiring("max", "and", 0),  # `and` gives 0 or 1, and on those `max` is `or`
}
