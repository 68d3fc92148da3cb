"""What `+` and `*` may mean in a network.

Each pair is a commutative semiring: both operations are associative and commutative, the multiplication distributes
over the addition, and the addition's identity, which is what an absent entry stands for, absorbs under multiplication.
No pass relies on more than that, unless it first checks `is_arithmetic`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from const.dialects.operators import PLUS, TIMES, Operator
from const.dialects.operators.conjunction import AND
from const.dialects.operators.extremes import MAX, MIN
from const.dialects.operators.length import LENGTH


class Semiring(NamedTuple):
    addition: Operator
    multiplication: Operator
    absent: float  # the addition's identity. In an integer type, an infinity stands for the extreme value.

    @property
    def is_arithmetic(self) -> bool:
        """Whether it has numbers, subtraction, complex values, and operators besides its own two."""
        return self.addition is PLUS


ARITHMETIC = "plus_times"
SEMIRINGS = {
    ARITHMETIC: Semiring(PLUS, TIMES, 0),
    "min_plus": Semiring(MIN, LENGTH, math.inf),
    "max_plus": Semiring(MAX, LENGTH, -math.inf),
    "max_times": Semiring(MAX, TIMES, 0),  # a semiring only on values that are not negative
    "max_min": Semiring(MAX, MIN, -math.inf),
    "min_max": Semiring(MIN, MAX, math.inf),
    "or_and": Semiring(MAX, AND, 0),  # `and` gives 0 or 1, and on those `max` is `or`
}
