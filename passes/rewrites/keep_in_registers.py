"""Scalar replacement: a cell that a loop keeps adding to is summed in a variable, and written once.

The group around the loop may first clear the cell, perhaps on a condition. The sum is then stored to it and not added.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import imp
from const.dialects.imp import Branch, Group, Loop, Store
from const.dialects.imp.directives import KEEP
from const.dialects.imp.expressions import Call, Element, Expression, call
from const.dialects.imp.names import Names
from const.dialects.imp.routines import is_pure
from const.dialects.imp.walks import mentioned, substituted
from const.passes.rewrites.base import Fresh, Rewrite
from const.passes.rewrites.dependence import Addition, Effects


@dataclass(frozen=True)
class ImpKeepInRegisters(Rewrite):
    """In each group marked @keep, sum in a variable what every turn of its loop adds to one cell of memory."""

    name, directive = "imp-keep-in-registers", KEEP

    def obstacle(self, statement: Group, names: Names) -> str | None:
        *before, loop = statement.body or (statement,)
        if not isinstance(loop, Loop) or not (effects := Effects(loop)).is_plain:
            return "it does not end in a loop that only computes and stores"
        if not (cells := _cells(effects, names)) or not effects.is_invariant(loop.start, loop.stop):
            return "its loop has no one cell that it keeps adding to, and uses in no other way"
        clearings = [Store(cell, each.zero) for cell, each in cells.items()]
        for each in before:
            match each:
                case Branch(condition, (inner,), ()) if effects.is_invariant(condition) and is_pure(condition):
                    each = inner
            if each not in clearings:
                return "it does more before its loop than clear each of those cells once"
            clearings.remove(each)
        return None

    def rewritten(self, statement: Group, arguments: tuple[Expression, ...], names: Names) -> imp.Block:
        (*before, loop), fresh = statement.body, Fresh([statement], names)
        assert isinstance(loop, Loop)
        starts: list[imp.Statement] = []
        ends: list[imp.Statement] = []
        for cell, (function, zero) in _cells(Effects(loop), names).items():
            total, clearing = fresh("sum"), Store(cell, zero)
            starts.append(imp.Let(total.name, names.type_of(cell), zero, imp.VAR))
            loop = replace(loop, body=substituted(loop.body, {cell: total}))
            guards = [each.condition for each in before if isinstance(each, Branch) and each.body == (clearing,)]
            ends += [Branch(_negated(guard), (Store(total, call(function, total, cell)),)) for guard in guards]
            ends.append(Store(cell, total if guards or clearing in before else call(function, cell, total)))
        return *starts, loop, *ends


def _cells(effects: Effects, names: Names) -> dict[Expression, Addition]:
    """Those that are only added to, each the only place in its array that the loop uses, and the same on every turn."""
    found: dict[Expression, Addition] = {}
    for array, summed in effects.sums(names).items():
        cell, *others = dict.fromkeys(store.target for store in effects.stores[array])
        if isinstance(cell, Element) and not others and effects.changing.isdisjoint(mentioned(cell) - mentioned(array)):
            found[cell] = summed
    return found


def _negated(condition: Expression) -> Expression:
    match condition:
        case Call("!", (inner,)):
            return inner
    return ~condition
