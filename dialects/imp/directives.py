"""What a loop or a group may be marked with. No directive changes what a program computes, but for rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from const.dialects.imp import Directive, Group, Loop, Statement

# Each of these asks for one rewrite, which removes it.
KEEP = "keep"  # --imp-keep-in-registers
JAM = "jam"  # --imp-unroll-and-jam, by so many turns, or by as many as fill the registers
VECTORIZE = "vectorize"  # --imp-vectorize
UNROLL = "unroll"  # --imp-unroll, by so many turns
AHEAD = "ahead"  # --imp-prefetch runs a group for when a variable has moved on so far, if it is then below a limit
# These are printed for the C compiler, which alone knows how wide a vector is, and so how often such a loop turns.
UNROLLED = "unrolled"  # whole, or by so many turns
SIMD = "simd"  # in vectors of whatever types it moves, which @vectorize would refuse to mix
STATIC, DYNAMIC = "static", "dynamic"  # how the threads around a loop share out its turns

# What each may stand on, and how many arguments it may have.
KNOWN: dict[str, tuple[type[Statement], tuple[int, ...]]] = {
    KEEP: (Group, (0,)),
    JAM: (Loop, (0, 1)),
    VECTORIZE: (Loop, (0,)),
    UNROLL: (Loop, (1,)),
    AHEAD: (Group, (3,)),
    UNROLLED: (Loop, (0, 1)),
    SIMD: (Loop, (0,)),
    STATIC: (Loop, (0,)),
    DYNAMIC: (Loop, (0,)),
}

Directed = TypeVar("Directed", Loop, Group)


def directive(statement: Statement, *names: str) -> Directive | None:
    """The statement's directive of one of these names."""
    if isinstance(statement, Loop | Group):
        return next((each for each in statement.directives if each.name in names), None)
    return None


def without(statement: Directed, name: str) -> Directed:
    return replace(statement, directives=tuple(each for each in statement.directives if each.name != name))
