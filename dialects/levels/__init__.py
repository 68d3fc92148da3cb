"""The level formats. `base` says what each must answer, and every other module defines one or two."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

from const.dialects.catalogue import catalogue
from const.dialects.levels.base import Level
from const.dialects.levels.compressed import COMPRESSED
from const.dialects.levels.dense import DENSE, FUSED, REGISTER

__all__ = ["COMPRESSED", "DENSE", "FUSED", "PACKED", "REGISTER", "Level", "depth_of", "every", "tracked"]

# Those that an operand may have, since the packers of the run time and of the C interface build them.
PACKED = (DENSE, COMPRESSED)


def depth_of(levels: Sequence[Level]) -> int:
    """How many of a tensor's levels it takes to tell whether an entry is present."""
    return max((n + 1 for n, level in enumerate(levels) if not level.full), default=0)


@cache
def every() -> dict[str, Level]:
    return catalogue(__name__, Level)


@cache
def tracked() -> tuple[Level, ...]:
    """Those that take entries in any order. The ones with room for every coordinate come first."""
    return tuple(sorted((level for level in every().values() if level.tracked), key=lambda level: not level.is_roomy))
