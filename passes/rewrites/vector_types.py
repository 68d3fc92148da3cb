"""The declarations that vectorized loops need: a vector type for each size of row, and arrays of those vectors."""

from __future__ import annotations

from dataclasses import replace

from const.dialects import imp
from const.dialects.imp import CONST, Let
from const.dialects.imp.directives import VECTORIZE, directive
from const.dialects.imp.expressions import INDEX, VALUE, Element, Expression, FixedArray, Type, Variable, call
from const.dialects.imp.names import covering
from const.dialects.imp.walks import declared_in, parts_in, walk, with_blocks
from const.passes.rewrites.dependence import array_of


def over(size: Expression) -> str:
    """The vector type for rows of `x_size` values is `x_vec`."""
    assert isinstance(size, Variable)
    return f"{size.name.removesuffix('size')}vec"


def declared(block: imp.Block) -> imp.Block:
    """Each vector type follows the declaration of its size."""
    done: list[imp.Statement] = []
    for n, statement in enumerate(block):
        if isinstance(statement, Let):
            done += [_as_vectors(statement, block[n + 1 :]), *_vector_type(statement, block[n + 1 :])]
        else:
            done.append(with_blocks(statement, declared))
    return tuple(done)


def _loops(size: Expression, block: imp.Block) -> list[imp.Loop]:
    return [
        each for each in walk(block) if isinstance(each, imp.Loop) and each.stop == size and directive(each, VECTORIZE)
    ]


def _vector_type(let: Let, following: imp.Block) -> imp.Block:
    if not let.name.endswith("_size") or not _loops(Variable(let.name), following):
        return ()
    if (vector := over(Variable(let.name))) in declared_in(following):
        return ()
    size, lanes, count = covering(vector)
    is_constant = let.kind == CONST  # then a row that is shorter than a register has narrower vectors
    return (
        Let(lanes.name, INDEX, call("LANES_IN", size) if is_constant else Variable("LANES"), CONST, at=let.at),
        Let(count.name, INDEX, (size + lanes - 1) // lanes, let.kind, at=let.at),
        Let(vector, FixedArray(VALUE, lanes), kind=imp.VECTOR, at=let.at),
    )


def _as_vectors(let: Let, following: imp.Block) -> Let:
    """A local array whose rows only vectorized loops use holds vectors, and so can live in registers."""
    row = let.type
    while isinstance(row, FixedArray) and isinstance(row.element, FixedArray):
        row = row.element
    if not (isinstance(row, FixedArray) and row.element == VALUE and let.kind == imp.VAR):
        return let
    array = Variable(let.name)
    whole = [
        part
        for loop in _loops(row.size, following)
        for part in parts_in(loop.body)
        if isinstance(part, Element) and part.subscript == Variable(loop.variable) and array_of(part) == array
    ]
    if not whole or len(whole) < parts_in(following).count(array):
        return let
    return replace(let, type=_with_rows(let.type, FixedArray(over(row.size), covering(over(row.size))[2])))


def _with_rows(array: Type, rows: FixedArray) -> FixedArray:
    assert isinstance(array, FixedArray)
    return array._replace(element=_with_rows(array.element, rows)) if isinstance(array.element, FixedArray) else rows
