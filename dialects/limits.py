"""Bounds on what the compiler takes on. Each is far above real use, and is checked before any costly work."""

from const.dialects.diagnostics import Error, Location

TEXT_BYTES = 1 << 20
NESTING = 1000
OPERANDS = 128  # references to inputs in one network
STATEMENTS = 512
ORDER = 32
INDICES = 64  # in one statement
EXTENT = 1 << 62


def check(count: int, limit: int, what: str, at: Location | None = None) -> None:
    if count > limit:
        raise Error(f"too many {what}: {count:,}, and the limit is {limit:,}", at)
