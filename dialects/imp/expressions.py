"""The types and expressions of the imp dialect.

Python's operators build arithmetic on positions and coordinates, so that `crd[at + 1] < end` is an expression.
`&`, `|` and `~` stand for C's `&&`, `||` and `!`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeAlias

# The scalar types are these, and those that a tensor may have. VALUE is the one that the kernel computes in.
VALUE, INDEX, FLAG, UNSIGNED, COORDINATE, VOID = "value", "i64", "i32", "u64", "coordinate", "void"


class Pointer(NamedTuple):
    element: Type
    writable: bool = True


class FixedArray(NamedTuple):
    element: Type
    size: Expression


Type: TypeAlias = str | Pointer | FixedArray  # a string names a scalar, a vector or a record


class Expression:
    __slots__ = ()
    __iter__ = None  # Python would otherwise iterate by subscripts, and never stop

    def __add__(self, other: Operand) -> Expression:
        return expression(other) if self == ZERO else self if other in (0, ZERO) else _folded("+", self, other)

    def __sub__(self, other: Operand) -> Expression:
        return self if other in (0, ZERO) else _folded("-", self, other)

    def __mul__(self, other: Operand) -> Expression:
        if self == ZERO or other in (1, ONE):
            return self
        return expression(other) if self == ONE else _folded("*", self, other)

    def __floordiv__(self, other: Operand) -> Expression:
        return self if other in (1, ONE) else call("/", self, other)

    def __mod__(self, other: Operand) -> Expression:
        return call("%", self, other)

    def __lt__(self, other: Operand) -> Expression:
        return call("<", self, other)

    def __le__(self, other: Operand) -> Expression:
        return call("<=", self, other)

    def __gt__(self, other: Operand) -> Expression:
        return call(">", self, other)

    def __ge__(self, other: Operand) -> Expression:
        return call(">=", self, other)

    def equals(self, other: Operand) -> Expression:
        return call("==", self, other)

    def differs(self, other: Operand) -> Expression:
        return call("!=", self, other)

    def __and__(self, other: Operand) -> Expression:
        return call("&&", self, other)

    def __or__(self, other: Operand) -> Expression:
        return call("||", self, other)

    def __invert__(self) -> Expression:
        return call("!", self)

    def __getitem__(self, subscript: Operand) -> Expression:
        return Element(self, expression(subscript))

    @property
    def address(self) -> Expression:
        return call("&", self)


@dataclass(frozen=True, slots=True)
class Number(Expression):
    value: int | float


@dataclass(frozen=True, slots=True)
class Variable(Expression):
    name: str


@dataclass(frozen=True, slots=True)
class Element(Expression):
    """A cell of an array, or a lane of a vector."""

    array: Expression
    subscript: Expression


@dataclass(frozen=True, slots=True)
class Field(Expression):
    record: Expression
    name: str


@dataclass(frozen=True, slots=True)
class Vector(Expression):
    """One of the `x_vecs` vectors of type `x_vec` that cover the `x_size` values from `start`.

    The last one ends where the row does, and so may overlap its neighbour.
    """

    type: str
    start: Expression
    number: Expression


@dataclass(frozen=True, slots=True)
class Cast(Expression):
    """To a vector type, it puts a scalar in every lane."""

    type: Type
    operand: Expression


@dataclass(frozen=True, slots=True)
class Call(Expression):
    """Of a routine, of an operator, or of one of C's own operators, which goes by its symbol."""

    function: str
    arguments: tuple[Expression, ...]


Operand: TypeAlias = Expression | int
ZERO: Expression = Number(0)
ONE: Expression = Number(1)
LONGEST_CHAIN = 64
CHOICE, LIST = "?", "[]"  # the functions behind `a ? b : c`, and behind `[i, j]`, which is an array of coordinates


def expression(operand: Operand) -> Expression:
    return operand if isinstance(operand, Expression) else Number(int(operand))


def call(function: str, *arguments: Operand) -> Call:
    return Call(function, tuple(map(expression, arguments)))


def choice(condition: Expression, then: Operand, otherwise: Operand) -> Expression:
    return call(CHOICE, condition, then, otherwise)


def chained(function: str, operands: Iterable[Expression]) -> Expression:
    """An associative function of any number of operands: from the left, but in halves if that would nest deeply."""
    if len(every := list(operands)) > LONGEST_CHAIN:
        every = [chained(function, every[: len(every) // 2]), chained(function, every[len(every) // 2 :])]
    return reduce(lambda a, b: call(function, a, b), every)


def _folded(symbol: str, left: Expression, right: Operand) -> Expression:
    match left, expression(right):
        case Number(a), Number(b):
            return Number(a + b if symbol == "+" else a - b if symbol == "-" else a * b)
    return call(symbol, left, right)
