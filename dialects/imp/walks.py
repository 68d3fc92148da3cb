"""Visits and rebuilds the statements and expressions of the imp dialect."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

from const.dialects import imp
from const.dialects.imp import Block, Directive, Statement
from const.dialects.imp.expressions import (
    Call,
    Cast,
    Element,
    Expression,
    Field,
    FixedArray,
    Pointer,
    Type,
    Variable,
    Vector,
)


def walk(block: Iterable[Statement]) -> Iterator[Statement]:
    """Every statement, each before those inside it."""
    waiting = [*block][::-1]
    while waiting:
        yield (statement := waiting.pop())
        if isinstance(statement, imp.Branch):
            waiting += statement.otherwise[::-1]
        if isinstance(statement, imp.Nested):
            waiting += statement.body[::-1]


def with_blocks(statement: Statement, change: Callable[[Block], Block]) -> Statement:
    if isinstance(statement, imp.Branch):
        return replace(statement, body=change(statement.body), otherwise=change(statement.otherwise))
    return replace(statement, body=change(statement.body)) if isinstance(statement, imp.Nested) else statement


def expressions_of(statement: Statement) -> tuple[Expression, ...]:
    """Those of the statement itself, without its blocks."""
    match statement:
        case imp.Store(target, value):
            return target, value
        case imp.Let(_, declared, value):
            return (*sizes(declared), value) if value else sizes(declared)
        case imp.Loop(_, start, stop, _, directives, step):
            return start, stop, step, *(argument for each in directives for argument in each.arguments)
        case imp.Group(_, directives):
            return tuple(argument for each in directives for argument in each.arguments)
        case imp.Do(only) | imp.While(only) | imp.Branch(only) | imp.Threads(only) | imp.Return(only):
            return (only,)
    return ()


def sizes(declared: Type) -> tuple[Expression, ...]:
    """Those of the arrays in a type, outermost first."""
    if isinstance(declared, FixedArray):
        return declared.size, *sizes(declared.element)
    return sizes(declared.element) if isinstance(declared, Pointer) else ()


def operands(expression: Expression) -> tuple[Expression, ...]:
    match expression:
        case Variable():
            return ()
        case Call(_, arguments):
            return arguments
        case Element(a, b) | Vector(_, a, b):
            return a, b
        case Field(only) | Cast(_, only):
            return (only,)
    return ()


def with_operands_of(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    match expression:
        case Call(function, arguments):
            return Call(function, tuple(map(change, arguments)))
        case Element(array, subscript):
            return Element(change(array), change(subscript))
        case Vector(kind, start, number):
            return Vector(kind, change(start), change(number))
        case Field(record, name):
            return Field(change(record), name)
        case Cast(kind, operand):
            return Cast(kind, change(operand))
    return expression


def parts(*expressions: Expression) -> list[Expression]:
    """The expressions, and all that are inside them."""
    found = list(expressions)
    for each in found:
        found += operands(each)
    return found


def parts_in(block: Iterable[Statement]) -> list[Expression]:
    return parts(*(each for statement in walk(block) for each in expressions_of(statement)))


def mentioned(*expressions: Expression) -> set[str]:
    return {each.name for each in parts(*expressions) if isinstance(each, Variable)}


def declared_in(block: Iterable[Statement]) -> set[str]:
    found = [each for each in walk(block) if isinstance(each, imp.Let | imp.Loop)]
    return {each.name if isinstance(each, imp.Let) else each.variable for each in found}


def replaced(expression: Expression, changes: Mapping[Expression, Expression]) -> Expression:
    if expression in changes:
        return changes[expression]
    return with_operands_of(expression, lambda operand: replaced(operand, changes))


def substituted(block: Block, changes: Mapping[Expression, Expression]) -> Block:
    """The block with each of some expressions replaced. No name is declared twice, so none can be captured."""

    def new(old: Expression) -> Expression:
        return replaced(old, changes)

    def directed(directives: tuple[Directive, ...]) -> tuple[Directive, ...]:
        return tuple(Directive(name, tuple(map(new, arguments))) for name, arguments in directives)

    def statement(old: Statement) -> Statement:
        match old:
            case imp.Store(target, value):
                return replace(old, target=new(target), value=new(value))
            case imp.Let(value=Expression() as value) | imp.Return(value):
                return replace(old, value=new(value))
            case imp.Do(Call(function, arguments)):
                return replace(old, call=Call(function, tuple(map(new, arguments))))
            case imp.Loop(_, start, stop, _, directives, step):
                return replace(old, start=new(start), stop=new(stop), directives=directed(directives), step=new(step))
            case imp.While(condition) | imp.Branch(condition):
                return replace(old, condition=new(condition))
            case imp.Group(_, directives):
                return replace(old, directives=directed(directives))
            case imp.Threads(count):
                return replace(old, count=new(count))
        return old

    return tuple(with_blocks(statement(each), lambda inner: substituted(inner, changes)) for each in block)


def ungrouped(block: Block) -> Block:
    """A group that ends a block needs no braces of its own."""
    match block[-1:]:
        case (imp.Group(body, ()),):
            return block[:-1] + ungrouped(body)
    return block
