"""Removes the declarations that nothing reads, and joins a declaration with a store that follows it at once."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from const.dialects import imp
from const.dialects.imp.expressions import Call, Number, Variable
from const.dialects.imp.routines import is_pure
from const.dialects.imp.walks import expressions_of, mentioned, with_blocks


def tidied(block: imp.Block, read: set[str] | None = None) -> imp.Block:
    """Works from the end, and adds to `read` the names that the block takes from outside."""
    kept: list[imp.Statement] = []
    used: set[str] = set()
    for statement in reversed(block):
        match statement, kept[-1:]:
            case imp.Let(name, _, value), _ if name not in used and (not value or is_pure(value)):
                continue
            case imp.Let(name, _, Call() as value), _ if name not in used:
                statement = imp.Do(value)
            case imp.Let(name, _, Number() | Variable()), [imp.Store(target, value)] if target == Variable(name):
                if name not in mentioned(value):
                    statement = replace(statement, value=value)
                    kept.pop()
        kept.append(with_blocks(statement, partial(tidied, read=used)))
        if isinstance(statement, imp.Let | imp.Loop):
            used.discard(statement.name if isinstance(statement, imp.Let) else statement.variable)
        used |= mentioned(*expressions_of(statement))
    if read is not None:
        read |= used
    return tuple(reversed(kept))
