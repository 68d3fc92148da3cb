"""How C spells the expressions and types of the imp dialect. The statements are in templates/imp.c.j2."""

from __future__ import annotations

from const.dialects import imp
from const.dialects.imp.directives import UNROLLED, directive
from const.dialects.imp.expressions import (
    LIST,
    ONE,
    VALUE,
    ZERO,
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
from const.dialects.imp.module import Function, ImpKernel
from const.dialects.imp.printer import INFIX, UNARY, assignment, spelling
from const.dialects.imp.walks import declared_in, parts, walk
from const.dialects.notation import fresh
from const.passes.templating import c_type


class Spelling:
    directive = staticmethod(directive)

    def __init__(self, kernel: ImpKernel) -> None:
        self._operands = {Variable(operand.name) for operand in kernel.operands}
        parameters = [parameter for function in kernel.functions for parameter in function.parameters]
        self._taken = declared_in((*parameters, *kernel.statements)) | {operand.name for operand in self._operands}

    def value(self, expression: Expression) -> str:
        return spelling(expression, self._own)

    def _own(self, expression: Expression) -> str | None:
        match expression:
            case Field(record, name) if record in self._operands:
                return f"{self.value(record)}->{name}"
            case Vector(kind, start, number):
                return f"ROW({kind.removesuffix('vec')}, {self.value(start)}, {self.value(number)})"
            case Cast(str(kind), operand) if kind.endswith("_vec"):
                return f"SPLAT({kind}, {self.value(operand)})"
            case Cast(kind, operand):
                return f"({self._declarator(kind, '').strip()}){spelling(operand, self._own, UNARY)}"
            case Call(function, items) if function == LIST:
                return f"((int64_t[]){{{', '.join(map(self.value, items))}}})"
        return None

    def store(self, store: imp.Store) -> str:
        sign, right = assignment(store)
        return f"{self.value(store.target)} {sign} {self.value(right)}"

    # Declarations

    def declaration(self, let: imp.Let) -> str:
        """Arrays with different names do not overlap, which `restrict` tells the compiler."""
        is_restricted = isinstance(let.type, Pointer) and let.kind == imp.LET
        return self._declarator(let.type, f"restrict {let.name}" if is_restricted else let.name, let.kind == imp.LET)

    def parameters(self, function: Function) -> str:
        return ", ".join(self._declarator(each.type, each.name) for each in function.parameters) or "void"

    def _declarator(self, kind: Type, inner: str, is_const: bool = False) -> str:
        const = "const " if is_const else ""
        match kind:
            case Pointer(element, writable):
                inner = f"(*{const}{inner})" if isinstance(element, FixedArray) else f"*{const}{inner}"
                return self._declarator(element, inner, not writable)
            case FixedArray(element, size):
                return self._declarator(element, f"{inner}[{self.value(size)}]", is_const)
        return f"{const}{c_type(kind)} {inner}"

    def is_row(self, kind: Type) -> bool:
        """Whether vectors may be stored to an array, which is faster if it starts on a cache line."""
        return isinstance(kind, FixedArray) and kind.element == VALUE and isinstance(kind.size, Variable)

    # Loops

    def end(self, loop: imp.Loop) -> str | None:
        """A name for a loop's end, unless C can read that on every turn, at no cost and to the same effect."""
        read = parts(loop.stop)
        calls = (part.function for part in read if isinstance(part, Call))
        is_costly = any(isinstance(part, Element | Field) for part in read) or not {*calls} <= INFIX.keys()
        may_change = any(isinstance(each, imp.Store) and each.target in read for each in walk(loop.body))
        return fresh(f"{loop.variable.rstrip('_')}_end", self._taken) if is_costly or may_change else None

    def below(self, loop: imp.Loop) -> str:
        return self.value(Variable(loop.variable) < loop.stop)

    def is_written_out(self, loop: imp.Loop) -> bool:
        """Whether it counts from zero, and is unrolled whole."""
        counts = loop.start == ZERO and loop.step == ONE and not self.end(loop)
        return counts and loop.directives == (imp.Directive(UNROLLED),)

    def is_brief(self, block: imp.Block) -> bool:
        """Whether a body needs no braces, and fits on the line of its head."""
        match block:
            case (imp.Store() | imp.Do() | imp.Goto() | imp.Return(),):
                return True
            case (imp.Loop() as loop,):
                return self.is_written_out(loop) and self.is_brief(loop.body)
        return False
