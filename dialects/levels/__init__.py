"""The level formats. `base` says what each must answer, and every other module defines one or two."""

from __future__ import annotations

from functools import cache

from const.dialects.catalogue import catalogue
from const.dialects.levels.base import Level
from const.dialects.levels.compressed import COMPRESSED
from const.dialects.levels.dense import DENSE, FUSED, REGISTER

__all__ = ["COMPRESSED", "DENSE", "FUSED", "REGISTER", "Level", "every", "of_operands", "tracked"]


@cache
def every() -> dict[str, Level]:
    return catalogue(__name__, Level)


@cache
def of_operands() -> tuple[Level, ...]:
    """Those that an input or the result may have."""
    return tuple(sorted((level for level in every().values() if level.is_packed), key=lambda level: not level.full))


@cache
def tracked() -> tuple[Level, ...]:
    """Those that take entries in any order. The ones with room for every coordinate come first."""
    return tuple(sorted((level for level in every().values() if level.tracked), key=lambda level: not level.is_roomy))
