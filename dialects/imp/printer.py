"""The text of the imp dialect. Its operators are C's, so the printer of C shares the rules for parentheses."""

from __future__ import annotations

from collections.abc import Callable

from const.dialects import imp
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

# How tightly each kind of expression binds.
INFIX = {
    "||": 2,
    "&&": 3,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%": 6,
}
PREFIX = ("!", "&")
CHOOSING, COMPARING, CASTING, UNARY, POSTFIX = 1, 4, 7, 8, 9


def binding(expression: Expression) -> int:
    match expression:
        case Call(function):
            return INFIX.get(function) or (CHOOSING if function == CHOICE else UNARY if function in PREFIX else POSTFIX)
        case Cast():
            return CASTING
        case Number(value) if value < 0:
            return UNARY
    return POSTFIX


def spelling(expression: Expression, own: Callable[[Expression], str | None], least: int = 0) -> str:
    """In parentheses, unless it binds at `least` so tightly. `own` spells the nodes on which imp and C differ."""
    text, binds = own(expression), binding(expression)

    def of(operand: Expression, least: int = 0) -> str:
        return spelling(operand, own, least)

    match expression if text is None else None:
        case Variable(name):
            return name
        case Number(value):
            text = repr(value)
        case Element(array, subscript):
            text = f"{of(array, POSTFIX)}[{of(subscript)}]"
        case Field(record, name):
            text = f"{of(record, POSTFIX)}.{name}"
        case Call(symbol, (left, right)) if symbol in INFIX:
            # C compilers warn of an && that is bare within an ||, and comparisons do not chain.
            sides = [COMPARING if symbol == "||" and binding(side) != binds else binds for side in (left, right)]
            text = f"{of(left, sides[0] + (binds == COMPARING))} {symbol} {of(right, max(sides[1], binds + 1))}"
        case Call(symbol, (operand,)) if symbol in PREFIX:
            text = f"{symbol}{of(operand, POSTFIX)}"
        case Call(symbol, (condition, then, otherwise)) if symbol == CHOICE:
            text = f"{of(condition, binds + 1)} ? {of(then, binds + 1)} : {of(otherwise, binds)}"
        case Call(function, arguments):
            text = f"{function}({', '.join(map(of, arguments))})"
    return f"({text})" if binds < least else f"{text}"


def assignment(store: imp.Store) -> tuple[str, Expression]:
    """Its sign and its right side, where `x = x + y` reads `x += y`."""
    match store.value:
        case Call("+", (left, right)) if left == store.target:
            return "+=", right
    return "=", store.value


def expression_text(expression: Expression) -> str:
    return spelling(expression, _own)


def _own(expression: Expression) -> str | None:
    match expression:
        case Vector(kind, start, number):
            return f"row {kind}({expression_text(start)}, {expression_text(number)})"
        case Cast(kind, operand):
            return f"{spelling(operand, _own, CASTING)} as {type_text(kind)}"
        case Call(function, items) if function == LIST:
            return f"[{', '.join(map(expression_text, items))}]"
    return None


def type_text(declared: Type) -> str:
    match declared:
        case Pointer(element, writable):
            return f"*{'' if writable else 'const '}{type_text(element)}"
        case FixedArray(element, size):
            return f"[{expression_text(size)}]{type_text(element)}"
    return declared


def block_text(block: imp.Block, margin: str = "") -> str:
    inner = margin + "  "
    return "{\n" + "".join(f"{inner}{_statement(each, inner)}\n" for each in block) + margin + "}"


def _statement(statement: imp.Statement, margin: str) -> str:
    text = expression_text
    match statement:
        case imp.Let(name, declared, value, kind):
            return f"{kind} {name}: {type_text(declared)}" + (f" = {text(value)}" if value else "")
        case imp.Store(target):
            sign, right = assignment(statement)
            return f"{text(target)} {sign} {text(right)}"
        case imp.Do(call):
            return text(call)
        case imp.Loop(variable, start, stop, body, directives, step):
            by = "" if step == ONE else f" by {text(step)}"
            head = f"for {variable} in {text(start)} to {text(stop)}{by} {_directives(directives)}"
            return head + block_text(body, margin)
        case imp.While(condition, body):
            return f"while {text(condition)} {block_text(body, margin)}"
        case imp.Branch(condition, body, otherwise):
            rest = f" else {block_text(otherwise, margin)}" if otherwise else ""
            return f"if {text(condition)} {block_text(body, margin)}{rest}"
        case imp.Group(body, directives):
            return _directives(directives) + block_text(body, margin)
        case imp.Threads(count, body):
            return f"parallel {text(count)} {block_text(body, margin)}"
        case imp.Goto(label):
            return f"goto {label}"
        case imp.Label(name):
            return f"label {name}"
        case imp.Return(value):
            return f"return {text(value)}"
        case imp.Note(note):
            return f"# {note}"


def _directives(directives: tuple[imp.Directive, ...]) -> str:
    calls = (expression_text(Call(name, arguments)) if arguments else name for name, arguments in directives)
    return "".join(f"@{each} " for each in calls)
