"""Scalar replacement: a cell that a loop keeps adding to is summed in a variable, and added to once."""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import imp
from const.dialects.imp.directives import KEEP
from const.dialects.imp.expressions import Element, Expression, call
from const.dialects.imp.names import Names
from const.dialects.imp.walks import mentioned, substituted
from const.passes.rewrites.base import Fresh, Rewrite
from const.passes.rewrites.dependence import Effects, identity


@dataclass(frozen=True)
class ImpKeepInRegisters(Rewrite):
    """In each loop marked @keep, sum in a variable what every turn adds to one cell of memory."""

    name, directive = "imp-keep-in-registers", KEEP

    def obstacle(self, statement: imp.Loop, names: Names) -> str | None:
        if not Effects(statement).is_plain:
            return "it does more than compute and store"
        return None if _sums(statement, names) else "it keeps adding to no one cell"

    def rewritten(self, statement: imp.Loop, arguments: tuple[Expression, ...], names: Names) -> imp.Block:
        fresh, before, after = Fresh([statement], names), list[imp.Statement](), list[imp.Statement]()
        for cell, (function, zero) in _sums(statement, names).items():
            total = fresh("sum")
            before.append(imp.Let(total.name, names.type_of(cell), zero, imp.VAR))
            after.append(imp.Store(cell, call(function, cell, total)))
            statement = replace(statement, body=substituted(statement.body, {cell: total}))
        return *before, statement, *after


def _sums(loop: imp.Loop, names: Names) -> dict[Expression, tuple[str, Expression]]:
    """The cells that stay where they are and are only added to, each with its addition and the zero of that."""
    effects, found = Effects(loop), dict[Expression, tuple[str, Expression]]()
    for array in effects.outer():
        if (summed := effects.summed_by(array)) and (zero := identity(summed.operator, names)):
            cells = (store.target for store in effects.stores[array] if isinstance(store.target, Element))
            staying = (cell for cell in cells if effects.changing.isdisjoint(mentioned(cell) - mentioned(array)))
            found |= dict.fromkeys(staying, (summed.function, zero))
    return found
