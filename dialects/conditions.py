"""Where a computation can be nonzero: intersections and unions of the fibers that are present.

As a condition, `T[i,j]` holds where T has that fiber, and `W[]` holds once something has been written to W.
`*` holds everywhere.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from const.dialects.notation import Ref


@dataclass(frozen=True)
class Meet:
    parts: tuple[Condition, ...]


@dataclass(frozen=True)
class Join:
    parts: tuple[Condition, ...]


Condition: TypeAlias = Ref | Meet | Join
TRUE = Meet(())


def meet(conditions: Iterable[Condition]) -> Condition:
    parts = tuple(dict.fromkeys(p for c in conditions for p in (c.parts if isinstance(c, Meet) else (c,))))
    return parts[0] if len(parts) == 1 else Meet(parts)


def join(conditions: Iterable[Condition]) -> Condition:
    parts = tuple(dict.fromkeys(p for c in conditions for p in (c.parts if isinstance(c, Join) else (c,))))
    return parts[0] if len(parts) == 1 else Join(parts)


def leaves(condition: Condition) -> tuple[Ref, ...]:
    if isinstance(condition, Ref):
        return (condition,)
    return tuple(dict.fromkeys(leaf for part in condition.parts for leaf in leaves(part)))


def implied(condition: Condition) -> frozenset[Condition]:
    """What is certain where the condition holds."""
    match condition:
        case Ref(_, indices):
            return frozenset(condition.prefix(n) for n in range(len(indices) + 1))
        case Meet(parts):
            return frozenset().union(*map(implied, parts))
        case Join(parts):
            return frozenset.intersection(*map(implied, parts)) | {condition}


def given(condition: Condition, facts: Collection[Condition], keep: Collection[Ref] = ()) -> Condition:
    """What is left to test of a condition. A union with everything still walks the fibers to `keep`."""
    if condition in facts:
        return TRUE
    if isinstance(condition, Ref):
        return condition
    left = (meet if isinstance(condition, Meet) else join)(given(part, facts, keep) for part in condition.parts)
    always = isinstance(left, Join) and TRUE in left.parts and not any(leaf in keep for leaf in leaves(left))
    return TRUE if always or left in facts else left


def condition_text(condition: Condition) -> str:
    match condition:
        case Ref():
            return condition.spelled("[]")
        case Meet(()):
            return "*"
        case Meet(parts):
            return " & ".join(f"({condition_text(p)})" if isinstance(p, Join) else condition_text(p) for p in parts)
        case Join(parts):
            return " | ".join(map(condition_text, parts))


def simplified(condition: Condition, walked: Collection[Ref] = ()) -> Condition:
    """With what all parts of a union need taken out of it, and with no union that the rest of an intersection implies.

    Such a union stays if a loop needs it to walk a fiber.
    """
    if isinstance(condition, Ref):
        return condition
    parts = [simplified(part, walked) for part in condition.parts]
    if isinstance(condition, Join):
        each = [part.parts if isinstance(part, Meet) else (part,) for part in parts]
        if not (common := [need for need in each[0] if all(need in other for other in each)]):
            return join(parts)
        return simplified(meet([*common, join(meet(n for n in own if n not in common) for own in each)]), walked)
    whole = meet(parts)
    needs = whole.parts if isinstance(whole, Meet) else (whole,)
    fibers = {need for need in needs if isinstance(need, Ref)}
    facts, others = implied(meet(fibers)), [ref for ref in walked if ref not in fibers]
    return meet(need if need in fibers else given(need, facts, others) for need in needs)
