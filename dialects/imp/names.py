"""The names that are in scope at a place in an imp program, and the types of expressions there."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NoReturn

from const.dialects import imp
from const.dialects.diagnostics import Error, suggestion
from const.dialects.imp import Let
from const.dialects.imp.expressions import (
    CHOICE,
    COORDINATE,
    FLAG,
    INDEX,
    LIST,
    UNSIGNED,
    VALUE,
    VOID,
    ZERO,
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
from const.dialects.imp.module import LISTENS, THREADS, Formal, Function, ImpKernel
from const.dialects.imp.printer import COMPARING, INFIX, expression_text, type_text
from const.dialects.imp.routines import ANY_VECTOR, Routine, records, routines
from const.dialects.imp.walks import parts
from const.dialects.notation import VALUE_BYTES

INTEGERS = (INDEX, FLAG, UNSIGNED, COORDINATE)
SCALARS = frozenset({*INTEGERS, VALUE, *VALUE_BYTES})


def covering(vector: str) -> tuple[Variable, Variable, Variable]:
    """For the vector type x_vec: the length of its row, its lanes, and how many of it cover the row."""
    stem = vector.removesuffix("vec")
    return Variable(f"{stem}size"), Variable(f"{stem}lanes"), Variable(f"{stem}vecs")


class Names:
    """A block works on a copy, and declares its names in that. An ill-typed expression is an Error with no place."""

    def __init__(self, kernel: ImpKernel, declared: dict[str, Let]) -> None:
        self.kernel, self.declared = kernel, declared

    @classmethod
    def of(cls, kernel: ImpKernel, function: Function | None = None) -> Names:
        """Those at the start of a function, or of the kernel's own body."""
        if function:
            return cls(kernel, {each.name: each for each in function.parameters})
        operands = [Let(each.name, f"operand {each.name}", kind=imp.VAR) for each in kernel.operands]
        others = [Let(each.name, FLAG, kind=imp.VAR) for each in (THREADS, LISTENS)]
        return cls(kernel, {each.name: each for each in operands + others})

    def inside(self, statement: imp.Statement) -> Names:
        counter = {statement.variable: Let(statement.variable, INDEX)} if isinstance(statement, imp.Loop) else {}
        return Names(self.kernel, self.declared | counter)

    def is_vector(self, kind: Type) -> bool:
        return isinstance(kind, str) and kind in self.declared and self.declared[kind].kind == imp.VECTOR

    def is_constant(self, expression: Expression) -> bool:
        """Whether it is an integer that the C compiler knows."""

        def is_known(part: Expression) -> bool:
            match part:
                case Variable(name) if name in self.declared:
                    return self.declared[name].kind == imp.CONST
                case Variable(name) | Call(name):
                    return name in INFIX or name == CHOICE or (name in routines() and routines()[name].is_constant)
            return isinstance(part, Number) and isinstance(part.value, int)

        return all(map(is_known, parts(expression)))

    def type_of(self, expression: Expression) -> Type:
        match expression:
            case Variable(name):
                return self._variable(name)
            case Number(value):
                return INDEX if isinstance(value, int) else "f64"
            case Element(array, subscript):
                self.require(subscript, INTEGERS, "an integer")
                kind = self.type_of(array)
                if not isinstance(kind, str) and kind.element != VOID:
                    return kind.element
                return VALUE if self.is_vector(kind) else self._refuse(array, "an array")
            case Field(record, name):
                members = self._members(self.type_of(record))
                if name not in members:
                    raise Error(f"{expression_text(record)} has no member '{name}'{suggestion(name, members)}")
                return members[name]
            case Vector(kind, start, number):
                self.require(number, INTEGERS, "an integer")
                if not self.is_vector(kind) or any(each.name not in self.declared for each in covering(kind)):
                    size, lanes, count = (each.name for each in covering(kind))
                    raise Error(f"a row needs the vector type {kind}, and {size}, {lanes} and {count}")
                cells = self.type_of(start)
                return kind if not isinstance(cells, str) and cells.element == VALUE else self._refuse(start, "a row")
            case Cast(kind, operand):
                self.check_type(kind)
                self.check_conversion(operand, VALUE if self.is_vector(kind) else kind, is_cast=True)
                return kind if kind not in records() else self._refuse(operand, "a record")
            case Call(function, arguments):
                return self._call(function, arguments)
        raise AssertionError(expression)

    def require(self, expression: Expression, kinds: Iterable[Type], what: str) -> None:
        if self.type_of(expression) not in kinds:
            self._refuse(expression, what)

    def check_condition(self, expression: Expression) -> None:
        if (kind := self.type_of(expression)) not in SCALARS and not isinstance(kind, Pointer):
            self._refuse(expression, "a condition")

    def check_type(self, kind: Type) -> None:
        if isinstance(kind, FixedArray) and not self.is_constant(kind.size):
            raise Error(f"the size of an array must be a constant, and {expression_text(kind.size)} is not")
        if not isinstance(kind, str):
            self.check_type(kind.element)
        elif kind not in SCALARS and kind not in records() and not self.is_vector(kind):
            raise Error(f"unknown type '{kind}'{suggestion(kind, [*SCALARS, *records()])}")

    def check_conversion(self, expression: Expression, wanted: Type, is_cast: bool = False) -> Type:
        """Any scalar converts to any other, and 0 or any array to a pointer, but not so that it becomes writable.

        Only a cast changes the type of the cells.
        """
        kind = self.type_of(expression)
        if isinstance(wanted, Pointer) and (expression, kind) == (ZERO, INDEX):
            suits = True
        elif isinstance(wanted, Pointer):
            suits = not isinstance(kind, str) and (not wanted.writable or isinstance(kind, FixedArray) or kind.writable)
            suits = suits and (is_cast or self._are_alike(kind, wanted))
        else:
            suits = kind == wanted or (kind in SCALARS and wanted in SCALARS)
        return kind if suits and not isinstance(wanted, FixedArray) else self._refuse(expression, type_text(wanted))

    def _are_alike(self, a: Type, b: Type) -> bool:
        """Whether cells of one type can be read as those of the other."""
        if not (isinstance(a, str) or isinstance(b, str)):
            return VOID in (a.element, b.element) or self._are_alike(a.element, b.element)
        aliases: dict[Type, Type] = {VALUE: self.kernel.value_type, COORDINATE: self.kernel.coordinate_type}
        return aliases.get(a, a) == aliases.get(b, b)

    def _refuse(self, expression: Expression, what: str) -> NoReturn:
        raise Error(f"expected {what}, but {expression_text(expression)} is {type_text(self.type_of(expression))}")

    def _variable(self, name: str) -> Type:
        if name in self.declared and self.declared[name].kind != imp.VECTOR:
            return self.declared[name].type
        if name in routines() and routines()[name].parameters is None:
            return routines()[name].result
        raise Error(f"no variable is called '{name}'{suggestion(name, self.declared.keys() - {name})}")

    def _members(self, record: Type) -> dict[str, Type]:
        for each in self.kernel.operands:
            if record == f"operand {each.name}":
                return _operand_members(self.kernel, each)
        return records().get(record, {}) if isinstance(record, str) else {}

    def _call(self, function: str, arguments: tuple[Expression, ...]) -> Type:
        if function in ("&&", "||", "!"):
            for each in arguments:
                self.check_condition(each)
            return FLAG
        if function in INFIX:
            return self._infix(function, *arguments)
        if function == CHOICE:
            self.check_condition(arguments[0])
            first = self.type_of(arguments[1])
            second = self.check_conversion(arguments[2], first)
            return second if first in INTEGERS else first
        if function == LIST:
            for each in arguments:
                self.require(each, INTEGERS, "an integer")
            return Pointer(INDEX, writable=False)
        if function == "&":
            is_place = isinstance(arguments[0], Variable | Element | Field) and not self.is_constant(arguments[0])
            return Pointer(self.type_of(arguments[0])) if is_place else self._refuse(arguments[0], "a variable")
        return self._routine(function, arguments)

    def _infix(self, symbol: str, left: Expression, right: Expression) -> Type:
        a, b = self.type_of(left), self.type_of(right)
        if a in INTEGERS and b in INTEGERS:
            return FLAG if INFIX[symbol] == COMPARING else INDEX
        if symbol == "+" and not isinstance(a, str) and b in INTEGERS:
            return a if isinstance(a, Pointer) else Pointer(a.element)
        vector = next(filter(self.is_vector, (a, b)), None)
        if symbol in ("+", "-", "*") and vector:
            kinds: Iterable[Type] = (vector, VALUE)
        else:
            kinds = SCALARS if symbol in ("+", "-", "*", "/", "==", "!=") else INTEGERS
        for operand, kind in ((left, a), (right, b)):
            if kind not in kinds:
                self._refuse(operand, f"an operand for '{symbol}'")
        return FLAG if INFIX[symbol] == COMPARING else vector or (b if a in INTEGERS else a)

    def _routine(self, name: str, arguments: tuple[Expression, ...]) -> Type:
        functions = {f.name: Routine(tuple(p.type for p in f.parameters), VOID) for f in self.kernel.functions}
        routine = routines().get(name) or functions.get(name)
        if not routine or routine.parameters is None:
            raise Error(f"no routine is called '{name}'{suggestion(name, {*routines(), *functions} - {name})}")
        if len(arguments) != len(routine.parameters):
            raise Error(f"the arguments of {name} must number {len(routine.parameters)}, not {len(arguments)}")
        vector: Type = VOID
        for argument, wanted in zip(arguments, routine.parameters):
            if wanted != ANY_VECTOR or vector != VOID:
                self.check_conversion(argument, vector if wanted == ANY_VECTOR else wanted)
            elif not self.is_vector(vector := self.type_of(argument)):
                self._refuse(argument, "a vector")
        return vector if routine.result == ANY_VECTOR else routine.result


def _operand_members(kernel: ImpKernel, operand: Formal) -> dict[str, Type]:
    """Only a result's may be written to."""
    tensor, writable = operand.tensor, operand in kernel.results
    value = VALUE if tensor.value_type == kernel.value_type else tensor.value_type
    members: dict[str, Type] = {"vals": Pointer(value, writable)}
    if tensor.order:
        members["shape"] = Pointer(INDEX, writable)
    if tensor.depth:
        members["pos"] = Pointer(Pointer(INDEX if writable else tensor.index_type, writable), writable)
        members["crd"] = Pointer(Pointer(tensor.index_type, writable), writable)
    return members
