"""Unroll and jam: a loop is split into tiles, and the turns of one tile go through the loops inside it together.

What those loops load for one turn then serves the whole tile, and each variable of a turn becomes an array with a cell
for each. The C compiler unrolls the loops over a tile, and so keeps such an array in registers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import imp
from const.dialects.imp import CONST, VAR, Directive, Let, Loop
from const.dialects.imp.directives import AHEAD, DYNAMIC, JAM, STATIC, UNROLLED, VECTORIZE, directive
from const.dialects.imp.expressions import (
    INDEX,
    ONE,
    ZERO,
    Call,
    Element,
    Expression,
    FixedArray,
    Number,
    Pointer,
    Variable,
    call,
    chained,
)
from const.dialects.imp.names import Names
from const.dialects.imp.walks import expressions_of, mentioned, parts_in, replaced, substituted, walk, with_blocks
from const.passes.rewrites.base import Fresh, Rewrite, scoped
from const.passes.rewrites.dependence import Effects, accumulation

LANES, REGISTERS = Variable("LANES"), Variable("REGISTERS")
MOST_TURNS = 8  # in a tile, which is as many sums as it takes to keep the multipliers busy


@dataclass(frozen=True)
class ImpUnrollAndJam(Rewrite):
    """Split each loop marked @jam into tiles, whose turns go through the loops inside it together."""

    name, directive = "imp-unroll-and-jam", JAM

    def obstacle(self, statement: Loop, names: Names) -> str | None:
        if statement.step != ONE or directive(statement, STATIC, DYNAMIC):
            return "it does not count by one"
        if any(directive(each, AHEAD) for each in walk(statement.body)):
            return "it holds an @ahead, which --imp-prefetch must carry out first"
        effects = Effects(statement)
        return effects.dependence() or (None if effects.is_invariant(statement.stop) else "it changes its own end")

    def rewritten(self, statement: Loop, arguments: tuple[Expression, ...], names: Names) -> imp.Block:
        loop, fresh, count = statement, Fresh([statement], names), statement.stop - statement.start
        first, size, last, rest = (fresh(loop.variable, word) for word in ("first", "tile_size", "last", "last_size"))
        is_vector, is_constant = bool(directive(loop, VECTORIZE)), names.is_constant(count)
        # Vectors overlap at the end of a row, so its last tile takes what is left over, and never has just a few lanes.
        whole = call("AT_LEAST", count - (size - LANES + 1), 0) if is_vector and is_constant else count
        if isinstance(count, Number) and count.value > 0 and arguments and not is_vector:
            return _counted(loop, int(count.value), arguments[0], size, first, rest)
        known = int(arguments[0].value) if arguments and isinstance(arguments[0], Number) and not is_vector else 0
        if not is_constant:
            ending: imp.Block = (replace(loop, start=loop.start + last, directives=()),)
        else:  # an array cannot be empty, so unless it becomes vectors, that of the last tile has room for a whole one
            tile = _tile(loop, loop.start + last, rest, rest if is_vector else size)
            ending = Let(rest.name, INDEX, count - last, CONST), *tile
        return (
            Let(size.name, INDEX, _turns(loop, arguments), CONST),
            Let(last.name, INDEX, whole // size * size, CONST if is_constant else imp.LET),
            Loop(first.name, ZERO, last, _tile(loop, loop.start + first, size, size, known), step=size),
            *scoped(ending),
        )


def _counted(loop: Loop, count: int, asked: Expression, size: Variable, first: Variable, rest: Variable) -> imp.Block:
    """The whole tiles, if there are any, and then what is left over, if anything is."""
    assert isinstance(asked, Number)
    last, code = count - count % int(asked.value), list[imp.Statement]()
    if last:
        tile = _tile(loop, loop.start + first, size, size)
        code += Let(size.name, INDEX, asked, CONST), Loop(first.name, ZERO, Number(last), tile, step=size)
    if count > last:
        code += scoped(
            (Let(rest.name, INDEX, Number(count - last), CONST), *_tile(loop, loop.start + last, rest, rest))
        )
    return tuple(code)


def _turns(loop: Loop, asked: tuple[Expression, ...]) -> Expression:
    """In one tile. Unless a number is asked for, as many as leave registers for the operands beside their sums."""
    if directive(loop, VECTORIZE):
        return (asked[0] if asked else REGISTERS // 8) * LANES
    rows = (each for each in walk(loop.body) if isinstance(each, Loop) and directive(each, UNROLLED))
    vectors = next((call("VECTORS_IN", row.stop) for row in rows if directive(row, VECTORIZE)), ONE)
    return asked[0] if asked else call("AT_LEAST", call("AT_MOST", (REGISTERS - 2) // vectors - 1, MOST_TURNS), 1)


def _tile(loop: Loop, first: Expression, size: Variable, room: Variable, count: int = 0) -> imp.Block:
    """The loop's body for `size` turns from `first`, which are `count` if that is known. Its variable counts those."""
    turn, effects = Variable(loop.variable), Effects(loop)
    asked = (*(each for each in loop.directives if each.name == VECTORIZE), Directive(UNROLLED))
    varying = {turn.name} | mentioned(*effects.stores)

    def for_each(*statements: imp.Statement) -> Loop:
        return Loop(turn.name, ZERO, size, statements, asked, at=statements[0].at)

    def jammed(block: imp.Block) -> imp.Block:
        done: list[imp.Statement] = []
        while block:
            statement, block = block[0], block[1:]
            is_shared = varying.isdisjoint(mentioned(*expressions_of(statement)))
            moving = _moving(statement, first + turn, varying)
            if isinstance(statement, Let) and moving and (cells := _cells(Variable(statement.name), block)):
                # With a pointer for each turn, the C compiler would keep all their offsets, and run out of registers.
                base, stride = moving
                done.append(replace(statement, value=base + first * stride))
                block = substituted(block, {each: each.array[each.subscript + turn * stride] for each in cells})
            elif isinstance(statement, Let) and (statement.kind == VAR or not is_shared):
                cell = Variable(statement.name)[turn]
                done.append(replace(statement, type=FixedArray(statement.type, room), value=None, kind=VAR))
                done += [for_each(imp.Store(cell, statement.value))] if statement.value else []
                block = substituted(block, {Variable(statement.name): cell})
                varying.add(statement.name)
            elif is_shared and count and (summed := _summed_together(statement, turn, count)):
                done.append(summed)
            elif is_shared and not isinstance(statement, imp.Store) and not directive(statement, UNROLLED, VECTORIZE):
                done.append(with_blocks(statement, jammed))
            else:
                done.append(for_each(statement))
        return tuple(done)

    return jammed(substituted(loop.body, {turn: first + turn}))


def _summed_together(statement: imp.Statement, turn: Variable, count: int) -> Loop | None:
    """If every turn adds to the same row in a vectorized loop, one pass over that row adds all their terms.

    They are summed first, so that only one addition waits for the last pass.
    """
    match statement:
        case Loop(body=(imp.Store(target) as store,)) if directive(statement, VECTORIZE):
            is_one_row = statement.variable in mentioned(target) and turn.name not in mentioned(target)
            if is_one_row and (summed := accumulation(store)):
                terms = (replaced(summed.term, {turn: Number(n)}) for n in range(count))
                return replace(
                    statement,
                    body=(replace(store, value=call(summed.function, target, chained(summed.function, terms))),),
                )
    return None


def _moving(statement: imp.Statement, index: Expression, varying: set[str]) -> tuple[Expression, Expression] | None:
    """The base and the stride of a pointer that moves evenly with the index, and with nothing else that varies."""
    match statement:
        case Let(type=Pointer(), value=Call("+", (base, Call("*", (moved, Number() as stride)))), kind=imp.LET):
            return (base, stride) if moved == index and varying.isdisjoint(mentioned(base)) else None
    return None


def _cells(pointer: Variable, block: imp.Block) -> list[Element]:
    """Those that a block reads through a pointer. There are none if it uses the pointer in any other way."""
    cells = [each for each in parts_in(block) if isinstance(each, Element) and each.array == pointer]
    rest = substituted(block, {each: each.subscript for each in cells})
    return [] if pointer in parts_in(rest) else cells
