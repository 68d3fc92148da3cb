"""Everything that an imp program may call: the common routines, those of the level formats, and the operators."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from const.dialects import levels, operators
from const.dialects.imp.expressions import VALUE, Call, Expression, Pointer, Type
from const.dialects.imp.libraries import COMMON, CLibrary
from const.dialects.imp.walks import parts

ANY_VECTOR = "vector"  # in a signature, the one vector type that the arguments and the result share


class Routine(NamedTuple):
    parameters: tuple[Type, ...] | None  # None for a constant
    result: Type
    is_pure: bool = True
    is_constant: bool = False  # whether the C compiler can evaluate it
    library: CLibrary | None = None  # None for an operator, whose C is its own


def named_type(text: str) -> Type:
    if text.startswith("*const "):
        return Pointer(named_type(text.removeprefix("*const ")), writable=False)
    return Pointer(named_type(text[1:])) if text.startswith("*") else text


@cache
def libraries() -> tuple[CLibrary, ...]:
    """Each after those that it needs."""
    own = {library.name: library for level in levels.every().values() for library in level.libraries}
    return (*COMMON, *own.values())


@cache
def routines() -> dict[str, Routine]:
    found = dict(_routine(signature, library) for library in libraries() for signature in library.signatures)
    for operator in (each for each in operators.every().values() if each.routine.isidentifier()):
        found[operator.routine] = Routine((VALUE,) * operator.arity, VALUE)
        if operator.vectorizes:
            found[operator.vector_routine] = Routine((ANY_VECTOR,) * operator.arity, ANY_VECTOR)
    return found


def _routine(signature: str, library: CLibrary) -> tuple[str, Routine]:
    match = re.fullmatch(r"(\w+)(?:\((.*)\))? (\S+) ?(pure|const)?", signature)
    assert match, f"cannot read the signature '{signature}'"
    name, listed, result, promise = match.groups()
    parameters = None if listed is None else tuple(map(named_type, filter(None, listed.split(", "))))
    return name, Routine(parameters, named_type(result), bool(promise), promise == "const", library)


@cache
def records() -> dict[str, dict[str, Type]]:
    every = (record for library in libraries() for record in library.records.items())
    return {name: {member: named_type(text) for member, text in members.items()} for name, members in every}


def is_pure(*expressions: Expression) -> bool:
    """Whether they do nothing but give their values."""
    calls = (part.function for part in parts(*expressions) if isinstance(part, Call) and part.function.isidentifier())
    return all(name in routines() and routines()[name].is_pure for name in calls)


def with_needs(names: Iterable[str]) -> set[str]:
    """Those of the names that are routines, and all that their libraries need."""
    found = [name for name in names if name in routines()]
    for name in found:
        if library := routines()[name].library:
            found += [needed for needed in library.needs if needed not in found]
    return set(found)
