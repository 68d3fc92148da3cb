"""The statements of the imp dialect.

A name is declared once in all the blocks around a place, and arrays with different names do not overlap.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from const.dialects.diagnostics import Located
from const.dialects.imp.expressions import ONE, Call, Expression, Type

CONST, LET, VAR, VECTOR = "const", "let", "var", "vector"


class Directive(NamedTuple):
    name: str
    arguments: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class Let(Located):
    """Declares a name. A `const` is known when the C is compiled, a `let` never changes, and a `var` may.

    A `vector` is no value, but the name of a vector type with the lanes of this array type.
    """

    name: str
    type: Type
    value: Expression | None = None
    kind: str = LET


@dataclass(frozen=True)
class Store(Located):
    target: Expression
    value: Expression


@dataclass(frozen=True)
class Do(Located):
    call: Call


@dataclass(frozen=True)
class Loop(Located):
    """Counts from `start` while it is below `stop`, which is read once."""

    variable: str
    start: Expression
    stop: Expression
    body: Block
    directives: tuple[Directive, ...] = ()
    step: Expression = ONE


@dataclass(frozen=True)
class While(Located):
    condition: Expression
    body: Block


@dataclass(frozen=True)
class Branch(Located):
    condition: Expression
    body: Block
    otherwise: Block = ()


@dataclass(frozen=True)
class Group(Located):
    """A block of its own, which ends the life of the names that it declares."""

    body: Block
    directives: tuple[Directive, ...] = ()


@dataclass(frozen=True)
class Threads(Located):
    """Each of so many threads runs the body. They share out the turns of a loop that is `@static` or `@dynamic`."""

    count: Expression
    body: Block


@dataclass(frozen=True)
class Goto(Located):
    """Skips to a label that comes later in one of the blocks around it."""

    label: str


@dataclass(frozen=True)
class Label(Located):
    name: str


@dataclass(frozen=True)
class Return(Located):
    value: Expression


@dataclass(frozen=True)
class Note(Located):
    """A comment for the reader of the C."""

    text: str


Nested: TypeAlias = Loop | While | Branch | Group | Threads
Statement: TypeAlias = Nested | Let | Store | Do | Goto | Label | Return | Note
Block: TypeAlias = tuple[Statement, ...]
