"""The imp dialect's verifier: names are declared, types agree, no input is written to, and every jump lands.

It does not prove subscripts to be within bounds, nor threads to be free of races.
"""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from const.dialects import declarations, imp, levels
from const.dialects.diagnostics import Error, Located, require, suggestion
from const.dialects.imp import directives
from const.dialects.imp.expressions import (
    INDEX,
    VALUE,
    Element,
    Expression,
    Field,
    FixedArray,
    Number,
    Pointer,
    Variable,
    Vector,
)
from const.dialects.imp.module import LISTENS, THREADS, ImpKernel
from const.dialects.imp.names import INTEGERS, SCALARS, Names
from const.dialects.imp.printer import expression_text
from const.dialects.imp.routines import records, routines
from const.dialects.imp.walks import walk
from const.dialects.notation import listed

# The keywords of C and of imp, and the names that a file of C defines whatever it calls.
_RESERVED = """
    asm auto break case char const continue default do double else enum extern float for goto if inline int long
    register restrict return short signed sizeof static struct switch typedef typeof union unsigned void volatile while
    as by function in kernel label let parallel row to var vector
    EACH I INLINE NULL OMP RARE ROW SPLAT STATIC UNROLL int32_t int64_t linux uint64_t unix
"""
RESERVED = frozenset(_RESERVED.split())
MOST_UNROLLED = 64


def verify(kernel: ImpKernel) -> None:
    operands, results = kernel.operands, [each.tensor for each in kernel.results]
    for name, extents, tensor in operands:
        declarations.verify_attributes(tensor, levels.PACKED)
        require(len(extents) == tensor.order, f"'{name}' needs an extent for each of {tensor.order} levels", tensor)
    require(results, "a kernel needs a result", kernel)
    for t in results:
        require(t.depth in (0, sum(level.walked for level in t.formats)), "cannot assemble the result", t)
    declarations.verify_types((), {each.tensor.name: each.tensor for each in operands}, results, kernel.settings)
    globals_ = [THREADS.name, LISTENS.name, *(each.name for each in operands), *(f.name for f in kernel.functions)]
    for names in (globals_, ["compute", *(each.stem for each in operands)]):  # a stem names a type in C
        for name, count in Counter(names).items():
            require(count == 1, f"'{name}' is declared twice", kernel)
    for name in globals_:
        _check_spelling(name, kernel)
    for n, function in enumerate(kernel.functions):
        earlier = ImpKernel(kernel.inputs, kernel.results, kernel.functions[:n], ())
        _body((*function.parameters, *function.body), Names(earlier, {}), len(function.parameters))
    _body(kernel.body, Names.of(kernel))
    require(kernel.body and isinstance(kernel.body[-1], imp.Return), "the kernel must end in a return", kernel)


def _check_spelling(name: str, node: Located) -> None:
    is_taken = name in RESERVED or name in SCALARS or name in routines() or name in records()
    require(not is_taken and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name), f"the name '{name}' is reserved", node)


class _Around(NamedTuple):
    """What the statements around a place allow there."""

    labels: frozenset[str]  # that can be reached
    returns: bool
    shares: bool = False  # whether a loop may be shared out among threads


def _body(block: imp.Block, names: Names, parameters: int | None = None) -> None:
    """That of the kernel, or that of a function, which starts with so many parameters."""
    labels: set[str] = set()
    for label in (each for each in walk(block) if isinstance(each, imp.Label)):
        _check_spelling(label.name, label)
        require(label.name not in labels, f"the label '{label.name}' stands twice", label)
        labels.add(label.name)
    _block(block, names, _Around(frozenset(), returns=parameters is None), parameters or 0)


def _block(block: imp.Block, names: Names, around: _Around, parameters: int = 0) -> None:
    around = around._replace(labels=around.labels | {each.name for each in block if isinstance(each, imp.Label)})
    for n, statement in enumerate(block):
        try:
            _statement(statement, names, around, is_parameter=n < parameters)
        except Error as error:
            raise Error(error.cause, error.at or statement.at or names.kernel.at) from None
        if isinstance(statement, imp.Label):
            around = around._replace(labels=around.labels - {statement.name})


def _statement(statement: imp.Statement, names: Names, around: _Around, is_parameter: bool) -> None:
    inside = around._replace(shares=False)
    match statement:
        case imp.Let():
            _let(statement, names, is_parameter)
        case imp.Store(target, value):
            names.check_conversion(value, names.type_of(target))
            require(_is_writable(target, names), f"{expression_text(target)} cannot be written to", statement)
        case imp.Do(call):
            names.type_of(call)
        case imp.Loop(variable, start, stop, step=step):
            _new(variable, names, statement)
            for bound in (start, stop, step):
                names.require(bound, INTEGERS, "an integer")
            require(names.is_constant(step) and step != Number(0), "a loop's step must be a constant", statement)
            if directives.directive(statement, directives.STATIC, directives.DYNAMIC):
                require(around.shares, "a loop is shared out only directly within `parallel`", statement)
                alone = len(statement.directives) == 1 and isinstance(stop, Variable | Number)
                require(alone, "a shared loop has no other directive, and a variable for its end", statement)
                inside = _Around(frozenset(), returns=False)
        case imp.While(condition) | imp.Branch(condition):
            names.check_condition(condition)
        case imp.Threads(count):
            names.require(count, INTEGERS, "an integer")
            inside = _Around(frozenset(), returns=False, shares=True)
        case imp.Goto(label):
            require(label in around.labels, f"no label '{label}' follows within reach", statement)
        case imp.Return(value):
            names.require(value, INTEGERS, "a status")
            require(around.returns, "only the kernel returns, and not from among threads", statement)
    if isinstance(statement, imp.Loop | imp.Group):
        _directives(statement, names)
    if isinstance(statement, imp.Nested):
        _block(statement.body, names.inside(statement), inside)
    if isinstance(statement, imp.Branch):
        _block(statement.otherwise, names.inside(statement), inside)


def _new(name: str, names: Names, node: Located) -> None:
    _check_spelling(name, node)
    is_taken = name in names.declared or any(name == function.name for function in names.kernel.functions)
    require(not is_taken, f"'{name}' is declared twice", node)


def _let(let: imp.Let, names: Names, is_parameter: bool) -> None:
    _new(let.name, names, let)
    names.check_type(let.type)
    if let.value:
        names.check_conversion(let.value, let.type)
    if let.kind == imp.VECTOR:
        suits = isinstance(let.type, FixedArray) and let.type.element == VALUE and let.name.endswith("_vec")
        require(suits, "a vector type is declared as in `vector x_vec: [x_lanes]value`", let)
        require(not names.kernel.is_complex, "there are no vectors of complex values", let)
    elif let.kind == imp.CONST:
        is_known = let.type == INDEX and let.value and names.is_constant(let.value)
        require(is_known, f"the constant '{let.name}' must be an i64 that is made of constants", let)
    else:
        require(let.value or let.kind == imp.VAR or is_parameter, f"'{let.name}' needs a value", let)
    names.declared[let.name] = let


def _is_writable(place: Expression, names: Names) -> bool:
    match place:
        case Variable(name):
            return name in names.declared and names.declared[name].kind == imp.VAR
        case Field(record):
            return record not in [Variable(each.name) for each in names.kernel.inputs] and _is_writable(record, names)
        case Element(array) | Vector(_, array):
            kind = names.type_of(array)
            return kind.writable if isinstance(kind, Pointer) else _is_writable(array, names)
    return False


def _directives(statement: imp.Loop | imp.Group, names: Names) -> None:
    for n, (name, arguments) in enumerate(statement.directives):
        require(name in directives.KNOWN, f"unknown directive '{name}'{suggestion(name, directives.KNOWN)}", statement)
        require(name not in dict(statement.directives[:n]), f"@{name} is given twice", statement)
        owner, counts = directives.KNOWN[name]
        require(isinstance(statement, owner), f"@{name} belongs on a {owner.__name__.lower()}", statement)
        require(len(arguments) in counts, f"the arguments of @{name} must number {listed(counts, ' or ')}", statement)
        if name == directives.SIMD:
            is_plain = all(isinstance(each, imp.Let | imp.Store) for each in statement.body)
            require(is_plain and len(statement.directives) == 1, "@simd stands alone, on lets and stores", statement)
        for argument in arguments:
            names.require(argument, INTEGERS, "an integer")
        match arguments:
            case (factor,):
                is_count = isinstance(factor, Number) and 1 <= factor.value <= MOST_UNROLLED
                require(is_count, f"@{name} takes a number from 1 to {MOST_UNROLLED}", statement)
            case (cursor, _, _):
                require(isinstance(cursor, Variable), f"@{name} starts with the variable that moves on", statement)
