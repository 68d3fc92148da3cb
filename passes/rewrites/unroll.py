"""Unrolling. Where a loop sums into a variable, each unrolled turn gets a sum of its own, so that they overlap."""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import imp
from const.dialects.imp import VAR, Directive, Let, Loop, Store
from const.dialects.imp.directives import UNROLL, UNROLLED, without
from const.dialects.imp.expressions import FLAG, INDEX, ONE, ZERO, Cast, Expression, FixedArray, Number, Variable, call
from const.dialects.imp.names import INTEGERS, Names
from const.dialects.imp.walks import mentioned, parts_in, substituted
from const.passes.rewrites.base import Fresh, Rewrite
from const.passes.rewrites.dependence import Addition, Effects, is_prefetch

LONG = 6  # unrolled turns. A shorter loop goes through the remainder alone, and so misses one branch and not two.


@dataclass(frozen=True)
class ImpUnroll(Rewrite):
    """Unroll each loop marked @unroll, and split its sums so that their additions overlap."""

    name, directive = "imp-unroll", UNROLL

    def rewritten(self, statement: Loop, arguments: tuple[Expression, ...], names: Names) -> imp.Block:
        loop, (factor,) = without(statement, UNROLLED), arguments
        assert isinstance(factor, Number)
        if not (sums := _sums(loop, names)):  # the C compiler needs no help with the rest
            return (replace(loop, directives=(*loop.directives, Directive(UNROLLED, arguments))),)
        fresh = Fresh([loop], names)
        lane, (first, end, is_long) = fresh("lane"), (fresh(loop.variable, word) for word in ("next", "end", "is_long"))
        parts = {total: fresh(total.name, "parts") for total in sums}

        def each_lane(*body: imp.Statement) -> Loop:
            return Loop(lane.name, ZERO, factor, body, (Directive(UNROLLED),))

        before: list[imp.Statement] = []
        after: list[imp.Statement] = []
        for total, (function, zero) in sums.items():
            before.append(Let(parts[total].name, FixedArray(names.type_of(total), factor), kind=VAR))
            before.append(each_lane(Store(parts[total][lane], zero)))
            whole = _pairwise(function, [parts[total][n] for n in range(int(factor.value))])
            after.append(Store(total, call(function, total, whole)))
        shared = tuple(each for each in loop.body if _fetches_in_order(each, loop))
        own = tuple(each for each in loop.body if each not in shared)
        body = substituted(own, {total: part[lane] for total, part in parts.items()})
        turn = (
            *substituted(shared, {Variable(loop.variable): first}),
            each_lane(Let(loop.variable, INDEX, first + lane), *body),
            Store(first, first + factor),
        )
        return (
            Let(first.name, INDEX, loop.start, VAR),
            Let(end.name, INDEX, loop.stop),
            Let(is_long.name, FLAG, end - first >= factor * LONG),
            *before,
            imp.While(is_long & (first + factor <= end), turn),
            replace(loop, start=first, stop=end),
            *after,
        )


def _fetches_in_order(statement: imp.Statement, loop: Loop) -> bool:
    """Whether it only prefetches, at addresses that need nothing from the turn. Neighbouring turns can share that."""
    if not isinstance(statement, imp.Branch) or statement.otherwise or not all(map(is_prefetch, statement.body)):
        return False
    return Effects(loop).changing & mentioned(*parts_in([statement])) <= {loop.variable}


def _sums(loop: Loop, names: Names) -> dict[Variable, Addition]:
    """The variables that the loop only adds values to."""
    effects, found = Effects(loop), dict[Variable, Addition]()
    if not effects.is_plain or loop.step != ONE or loop.directives:
        return found
    for total, (function, zero) in effects.sums(names).items():
        is_whole = all(store.target == total for store in effects.stores[total])
        if isinstance(total, Variable) and is_whole and (kind := names.type_of(total)) not in INTEGERS:
            found[total] = Addition(function, Cast(kind, zero) if names.is_vector(kind) else zero)
    return found


def _pairwise(function: str, terms: list[Expression]) -> Expression:
    half = len(terms) // 2
    return call(function, _pairwise(function, terms[:half]), _pairwise(function, terms[half:])) if half else terms[0]
