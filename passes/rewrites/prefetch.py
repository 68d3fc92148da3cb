"""Prefetching: a group that fetches what one turn of a loop reads is run for a later turn instead."""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import imp
from const.dialects.imp.directives import AHEAD
from const.dialects.imp.expressions import Expression, Variable
from const.dialects.imp.names import Names
from const.dialects.imp.routines import is_pure
from const.dialects.imp.walks import mentioned, replaced, substituted
from const.passes.rewrites.base import Fresh, Rewrite
from const.passes.rewrites.dependence import is_prefetch


@dataclass(frozen=True)
class ImpPrefetch(Rewrite):
    """Run each group of prefetches marked @ahead for the turn that is so many further on."""

    name, directive = "imp-prefetch", AHEAD

    def obstacle(self, statement: imp.Group, names: Names) -> str | None:
        return None if all(map(is_prefetch, statement.body)) else "it does more than prefetch"

    def rewritten(self, statement: imp.Group, arguments: tuple[Expression, ...], names: Names) -> imp.Block:
        cursor, distance, limit = arguments
        # What the fetches depend on is computed again, in the order that it was declared, from the later position.
        needed = mentioned(*(each.call for each in statement.body if isinstance(each, imp.Do)))
        sources: list[imp.Let] = []
        for let in reversed(names.declared.values()):
            if let.name in needed - mentioned(cursor) and let.kind == imp.LET and let.value and is_pure(let.value):
                sources.insert(0, let)
                needed |= mentioned(let.value)
        fresh, later, again = Fresh([statement], names), {cursor: cursor + distance}, list[imp.Statement]()
        for let in sources:
            if let.value and (value := replaced(let.value, later)) != let.value:
                later[Variable(let.name)] = ahead = fresh(let.name, "ahead")
                again.append(replace(let, name=ahead.name, value=value))
        return (imp.Branch(cursor + distance < limit, (*again, *substituted(statement.body, later))),)
