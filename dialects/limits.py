"""Bounds on what the compiler takes on. Each is far above real use, and is checked before any costly work."""

from const.dialects.diagnostics import Error, Location

TEXT_BYTES = 1 << 22
NESTING = 1000
RECURSION = 20_000  # Python frames, which the parser and the passes need for IR that nests so deep
OPERANDS = 16_384  # references to inputs in one network
STATEMENTS = 49_152  # binarizing takes up to three for each operand
SEARCHED = 64  # statements, up to which --partition looks for kernels that fuse several
FUSED = 512  # statements in one kernel
ORDER = 64  # of an input or the result, as in NumPy
INDICES = 65_536  # in one statement
EXTENT = 1 << 62


def check(count: int, limit: int, what: str, at: Location | None = None) -> None:
    if count > limit:
        raise Error(f"too many {what}: {count:,}, and the limit is {limit:,}", at)
