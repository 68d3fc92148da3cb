"""What does one turn of a loop leave for another? That decides whether a rewrite may reorder them."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from const.dialects import imp, operators
from const.dialects.imp.expressions import ZERO, Call, Element, Expression, Field, Pointer, Variable, Vector
from const.dialects.imp.names import Names
from const.dialects.imp.printer import expression_text
from const.dialects.imp.routines import is_pure, routines
from const.dialects.imp.walks import declared_in, expressions_of, mentioned, operands, walk
from const.dialects.operators import Operator


class Accumulation(NamedTuple):
    """A store `x = x + term`, or the same with another operator that lets terms come in any order."""

    operator: Operator
    function: str
    term: Expression


class Addition(NamedTuple):
    """The addition of some accumulations, and what it gives for no terms."""

    function: str
    zero: Expression


def accumulation(store: imp.Store) -> Accumulation | None:
    match store.value:
        case Call(function, (left, term)) if left == store.target and (operator := operators.called(function)):
            return Accumulation(operator, function, term) if operator.reduces else None
    return None


def identity(operator: Operator, names: Names) -> Expression | None:
    """What a sum of no terms is, if the operator is an addition."""
    ring = names.kernel.settings.ring
    if operator is ring.addition and ring.absent:
        return Variable("ABSENT")
    return ZERO if operator in (operators.PLUS, ring.addition) else None


def array_of(place: Expression) -> Expression:
    """The variable, or the member of a record, that a place lies in."""
    while isinstance(place, Element | Vector) or (isinstance(place, Call) and place.function == "+"):
        place = operands(place)[0]
    return place


def offset(subscript: Expression, variable: Variable) -> Expression | None:
    """What is added to the variable, if the subscript is such a sum, and so goes up by one with it."""
    match subscript:
        case Variable() if subscript == variable:
            return ZERO
        case Call("+", (left, right)):
            moving, fixed = (left, right) if variable.name in mentioned(left) else (right, left)
            rest = offset(moving, variable) if variable.name not in mentioned(fixed) else None
            return rest and fixed + rest
    return None


def is_prefetch(statement: imp.Statement) -> bool:
    if not isinstance(statement, imp.Do) or not is_pure(*statement.call.arguments):
        return False
    routine = routines().get(statement.call.function)
    return bool(routine and routine.library and routine.library.name == "prefetch")


def _only_computes(statement: imp.Statement) -> bool:
    """A pointer that can be written through would be another name for some array, and so does not count."""
    if isinstance(statement, imp.Let) and isinstance(statement.type, Pointer) and statement.type.writable:
        return False
    if isinstance(statement, imp.Do):
        return is_prefetch(statement)
    is_structured = isinstance(statement, imp.Let | imp.Store | imp.Loop | imp.Branch | imp.Group | imp.Note)
    return is_structured and is_pure(*expressions_of(statement))


class Effects:
    """What the body of a loop reads and writes outside itself."""

    def __init__(self, loop: imp.Loop) -> None:
        self.loop, self.inner = loop, declared_in([loop])
        self.stores: dict[Expression, list[imp.Store]] = defaultdict(list)  # by array
        self.uses: dict[Expression, list[Expression]] = defaultdict(list)  # the places that are read or written
        self.is_plain = True  # whether it does nothing but compute and store, and always runs to its end
        for statement in walk(loop.body):
            self.is_plain &= _only_computes(statement)
            if isinstance(statement, imp.Store):
                self.stores[array_of(statement.target)].append(statement)
            for each in expressions_of(statement):
                self._note_uses(each)
        self.changing = self.inner | mentioned(*self.stores)

    def _note_uses(self, expression: Expression, is_array: bool = False) -> None:
        is_place = isinstance(expression, Variable | Element | Vector | Field)
        if is_place and not is_array:
            self.uses[array_of(expression)].append(expression)
        for n, operand in enumerate(operands(expression)):
            self._note_uses(operand, (is_place or is_array) and n == 0)

    def is_invariant(self, *expressions: Expression) -> bool:
        return self.changing.isdisjoint(mentioned(*expressions))

    def outer(self) -> list[Expression]:
        """The arrays and variables from outside that it writes to."""
        return [array for array in self.stores if self.inner.isdisjoint(mentioned(array))]

    def summed_by(self, array: Expression) -> Accumulation | None:
        """One of the accumulations into an array, if they all have one operator, and it is used for nothing else."""
        found = [accumulation(store) for store in self.stores[array]]
        functions = {each and each.function for each in found}
        is_read_elsewhere = len(self.uses[array]) > 2 * len(found)  # an accumulation names its place twice
        return found[0] if len(functions) == 1 and not is_read_elsewhere else None

    def sums(self, names: Names) -> dict[Expression, Addition]:
        """The arrays and variables from outside that it only adds to."""
        summed = ((array, each) for array in self.outer() if (each := self.summed_by(array)))
        return {
            array: Addition(each.function, zero) for array, each in summed if (zero := identity(each.operator, names))
        }

    def is_flag(self, array: Expression) -> bool:
        """Whether it is a variable that every turn sets to the same value, and that none reads."""
        first, *others = stores = self.stores[array]
        is_fixed = first.target == array and self.is_invariant(first.value) and all(each == first for each in others)
        return is_fixed and len(self.uses[array]) == len(stores)

    def is_owned(self, array: Expression) -> bool:
        """Whether each turn uses cells of its own: those under one subscript that moves with the loop."""
        place, *others = self.uses[array]
        if any(other != place for other in others):
            return False
        while isinstance(place, Element):
            if (base := offset(place.subscript, Variable(self.loop.variable))) and self.is_invariant(base):
                return True
            place = place.array
        return False

    def dependence(self) -> str | None:
        """Why the turns cannot run in any order, or interleaved, if they cannot."""
        if not self.is_plain:
            return "it does more than compute and store"
        for array in self.outer():
            if not (self.is_owned(array) or self.summed_by(array) or self.is_flag(array)):
                return f"its turns depend on each other through {expression_text(array)}"
        return None
