"""Parse trees of the imp dialect to its nodes."""

from __future__ import annotations

import math
from typing import Any

from lark import Token

from const.dialects import imp
from const.dialects.builder import Builder
from const.dialects.diagnostics import Error
from const.dialects.imp.expressions import (
    CHOICE,
    LIST,
    ONE,
    Call,
    Cast,
    Element,
    Expression,
    Field,
    FixedArray,
    Number,
    Pointer,
    Type,
    Variable,
    Vector,
)
from const.dialects.imp.module import Formal, Function, ImpKernel
from const.dialects.notation import Assign, Declaration
from const.dialects.settings import Settings


class ImpBuilder(Builder):
    """One method for each rule of imp.lark."""

    functions = parameters = operands = block = directives = Builder._tuple
    store, do, while_, threads, return_ = imp.Store, imp.Do, imp.While, imp.Threads, imp.Return
    element, pointer = Element, Pointer

    def module(
        self, settings: Settings, computes: tuple[Assign, ...], declared: tuple[Declaration, ...], *parts: Any
    ) -> ImpKernel:
        functions, inputs, results, body = parts
        if len(declared) != len(inputs) + len(results):
            count = len(inputs) + len(results)
            cause = f"the kernel has {count} operands with its result, but {len(declared)} are declared"
            raise Error(cause, declared[-1].at if declared else self.at)
        every = tuple(Formal(name, extents, tensor) for (name, extents), tensor in zip((*inputs, *results), declared))
        return ImpKernel(every[: len(inputs)], every[len(inputs) :], functions, body, computes, settings=settings)

    def operand(self, name: Token, *extents: Token) -> tuple[str, tuple[str, ...]]:
        return str(name), tuple(map(str, extents))

    def function(self, name: Token, parameters: tuple[imp.Let, ...], body: imp.Block) -> Function:
        return Function(str(name), parameters, body)

    def parameter(self, name: Token, kind: Type) -> imp.Let:
        return imp.Let(str(name), kind)

    # Statements

    def binder(self, word: Token) -> str:
        return str(word)

    def let(self, binder: str, name: Token, kind: Type, value: Expression | None) -> imp.Let:
        return imp.Let(str(name), kind, value, binder)

    def addition(self, target: Expression, term: Expression) -> imp.Store:
        return imp.Store(target, Call("+", (target, term)))

    def loop(self, variable: Token, start: Expression, stop: Expression, *parts: Any) -> imp.Loop:
        step, directives, body = parts
        return imp.Loop(str(variable), start, stop, body, directives, step or ONE)

    def branch(self, condition: Expression, body: imp.Block, otherwise: imp.Block | None) -> imp.Branch:
        return imp.Branch(condition, body, otherwise or ())

    def group(self, directives: tuple[imp.Directive, ...], body: imp.Block) -> imp.Group:
        return imp.Group(body, directives)

    def directive(self, name: Token, *arguments: Expression) -> imp.Directive:
        return imp.Directive(str(name), arguments)

    def goto(self, label: Token) -> imp.Goto:
        return imp.Goto(str(label))

    def label(self, name: Token) -> imp.Label:
        return imp.Label(str(name))

    def note(self, line: Token) -> imp.Note:
        return imp.Note(line[1:].strip())

    # Types

    def named_type(self, name: Token) -> str:
        return str(name)

    def reader(self, element: Type) -> Pointer:
        return Pointer(element, writable=False)

    def array(self, size: Expression, element: Type) -> FixedArray:
        return FixedArray(element, size)

    # Expressions

    def number(self, digits: Token) -> Number:
        if not digits.isdigit() and not math.isfinite(float(digits)):
            raise Error(f"{digits[:30]} is too large", self.at)
        return Number(self._integer(digits) if digits.isdigit() else float(digits))

    def negative(self, digits: Token) -> Number:
        return Number(-self.number(digits).value)

    def variable(self, name: Token) -> Variable:
        return Variable(str(name))

    def member(self, record: Expression, name: Token) -> Field:
        return Field(record, str(name))

    def vector(self, kind: Token, start: Expression, number: Expression) -> Vector:
        return Vector(str(kind), start, number)

    def conversion(self, operand: Expression, kind: Type) -> Cast:
        return Cast(kind, operand)

    def invocation(self, function: Token, *arguments: Expression) -> Call:
        return Call(str(function), arguments)

    prefix = invocation

    def infix(self, left: Expression, symbol: Token, right: Expression) -> Call:
        return Call(str(symbol), (left, right))

    def choice(self, *operands: Expression) -> Call:
        return Call(CHOICE, operands)

    def items(self, *coordinates: Expression) -> Call:
        return Call(LIST, coordinates)
