"""Vectorization: a loop over a row becomes one over the vectors that cover it.

The last vector ends where the row does, and so overlaps its neighbour: there is no scalar tail. How many lanes a vector
has is left to the C compiler, so the same code suits every width.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import imp, operators
from const.dialects.imp import CONST, LET, VAR, Branch, Directive, Let, Loop, Store
from const.dialects.imp.directives import UNROLLED, VECTORIZE
from const.dialects.imp.expressions import (
    INDEX,
    ONE,
    VALUE,
    ZERO,
    Call,
    Cast,
    Element,
    Expression,
    Number,
    Variable,
    Vector,
    call,
)
from const.dialects.imp.names import INTEGERS, Names, covering
from const.dialects.imp.printer import expression_text
from const.dialects.imp.walks import mentioned, parts, replaced, substituted
from const.passes.rewrites import vector_types
from const.passes.rewrites.base import Fresh, Rewrite, scoped
from const.passes.rewrites.dependence import Effects, accumulation, identity, offset


@dataclass(frozen=True)
class ImpVectorize(Rewrite):
    """Run each loop marked @vectorize on vectors, and make arrays of vectors of the local rows that only they use."""

    name, directive = "imp-vectorize", VECTORIZE

    def normalized(self, statement: Loop, names: Names) -> imp.Block | None:
        """The loop counts from 0 to a name that ends in `_size`, after which its vector type is named."""
        size = names.declared.get(statement.stop.name) if isinstance(statement.stop, Variable) else None
        if statement.start == ZERO and size and size.name.endswith("_size") and size.kind != VAR and size.value:
            return None
        fresh, lane, start = Fresh([statement], names), Variable(statement.variable), statement.start
        first, length = fresh(lane.name, "first"), fresh(lane.name, "size")
        kind = CONST if names.is_constant(statement.stop - start) else LET
        body = substituted(statement.body, {} if start == ZERO else {lane: first + lane})
        counting = (
            Let(length.name, INDEX, statement.stop - start, kind),
            replace(statement, start=ZERO, stop=length, body=body),
        )
        return counting if start == ZERO else (Let(first.name, INDEX, start), *counting)

    def prepared(self, block: imp.Block) -> imp.Block:
        return vector_types.declared(block)

    def rewritten(self, statement: Loop, arguments: tuple[Expression, ...], names: Names) -> imp.Block:
        stores = (store for store in statement.body if isinstance(store, Store))
        code = tuple(each for store in stores for each in scoped(_Row(statement, names).store(store)))
        size = names.declared[covering(vector_types.over(statement.stop))[0].name]
        if size.kind != CONST:
            return (Branch(statement.stop >= Variable("LANES"), code, (replace(statement, directives=()),)),)
        # What stands outside the loops over the vectors takes for granted that there is one.
        is_safe = isinstance(size.value, Number) and size.value.value > 0
        return code if is_safe or _is_all_in_loops(code) else (Branch(statement.stop > 0, code),)

    def obstacle(self, statement: Loop, names: Names) -> str | None:
        if statement.step != ONE:
            return "it does not count by one"
        if names.kernel.is_complex:
            return "there are no vectors of complex values"
        inside, lane = names.inside(statement), Variable(statement.variable)
        for store in statement.body:
            if not isinstance(store, Store):
                return f"it holds a {type(store).__name__.lower()}, and may only hold stores"
            summed = accumulation(store) if lane.name not in mentioned(store.target) else None
            has_lanes = summed and (summed.operator.idempotent or identity(summed.operator, names))
            if summed and not (has_lanes and lane.name in mentioned(summed.term)):
                return f"{expression_text(store.target)} is no sum of a row"
            for each in (summed.term,) if summed else (store.target, store.value):
                if scattered := _scattered(each, lane, inside):
                    return f"{expression_text(scattered)} is not made of rows of values by operators on vectors"
        return Effects(statement).dependence()


def _is_all_in_loops(code: imp.Block) -> bool:
    """But for the scalars that are computed before them."""
    outer = (inner for each in code for inner in (each.body if isinstance(each, imp.Group) else (each,)))
    return all(isinstance(each, Loop) or (isinstance(each, Let) and each.type == VALUE) for each in outer)


def _scattered(expression: Expression, lane: Variable, names: Names) -> Expression | None:
    """The first part of an expression that has no form as a vector."""
    if lane.name not in mentioned(expression):
        return None
    match expression:
        case Element(array, subscript) if lane.name not in mentioned(array) and offset(subscript, lane):
            is_value = names.type_of(expression) == VALUE and not names.is_vector(names.type_of(array))
            return None if is_value else expression
        case Call(function, arguments) if (operator := operators.called(function)) and operator.vectorizes:
            if {*map(names.type_of, arguments)} - {VALUE, *INTEGERS, names.kernel.value_type}:
                return expression  # C computes it in a wider type than the lanes have
            return next(filter(None, (_scattered(each, lane, names) for each in arguments)), None)
    return expression


def _with_shared_rows(value: Expression, target: Expression) -> Expression:
    """If the target is one of several local rows, a row that is read for each of them is loaded once, and held."""
    match target:
        case Element(Element(_, Variable(turn)), _):
            shared = (each for each in parts(value) if isinstance(each, Vector) and turn not in mentioned(each))
            return replaced(value, {each: call("LANES_HELD", each) for each in shared})
    return value


class _Row:
    """Makes the code for one store of a loop. The turns are independent, so each store can have a loop of its own."""

    def __init__(self, loop: Loop, names: Names) -> None:
        self.loop, self.names, self.fresh = loop, names, Fresh([loop], names)
        self.lane, self.number, self.type = Variable(loop.variable), self.fresh("vec"), vector_types.over(loop.stop)
        self.hoisted: list[imp.Statement] = []

    def store(self, store: Store) -> imp.Block:
        if self.lane.name not in mentioned(store.target):
            return self._sum(store) if accumulation(store) else (store,)
        count = covering(self.type)[2]
        target, value = self._vector(store.target), self._splat(self._vector(store.value))
        if not (isinstance(target, Vector) and target in parts(value)):
            return *self.hoisted, self._each(count, Store(target, _with_shared_rows(value, target)))
        # The lanes that the last vector shares with its neighbour must be read before that is written.
        last = self.fresh("last")
        first = Let(last.name, self.type, self._last(value))
        return *self.hoisted, first, self._each(count - 1, Store(target, value)), Store(self._last(target), last)

    def _sum(self, store: Store) -> imp.Block:
        """Each lane has a sum of its own, which starts with the last vector."""
        summed, (size, lanes, count) = accumulation(store), covering(self.type)
        assert summed
        term, total, lane = self._vector(summed.term), self.fresh("sum"), self.fresh("lane")

        def each_lane(statement: imp.Statement) -> Loop:
            return Loop(lane.name, ZERO, lanes, (statement,), (Directive(UNROLLED),))

        code = [*self.hoisted, Let(total.name, self.type, self._last(term), VAR)]
        if not summed.operator.idempotent:  # the lanes that overlap must count once
            code.append(each_lane(Branch(lane < count * lanes - size, (Store(total[lane], ZERO),))))
        code.append(self._each(count - 1, Store(total, call(summed.operator.vector_routine, total, term))))
        if summed.operator is operators.PLUS:
            return *code, Store(store.target, store.target + call("ADD_LANES", total))
        return *code, each_lane(Store(store.target, call(summed.function, store.target, total[lane])))

    def _last(self, expression: Expression) -> Expression:
        return replaced(expression, {self.number: covering(self.type)[2] - 1})

    def _each(self, count: Expression, store: Store) -> Loop:
        return replace(self.loop, variable=self.number.name, stop=count, body=(store,))

    def _vector(self, expression: Expression) -> Expression:
        """Or a scalar, if it is the same in every lane. That is computed once, before the loop."""
        if self.lane.name not in mentioned(expression):
            if isinstance(expression, Number):
                return Cast(self.type, expression)
            if isinstance(expression, Variable) and self.names.type_of(expression) == VALUE:
                return expression
            self.hoisted.append(Let((scale := self.fresh("scale")).name, VALUE, expression))
            return scale
        if isinstance(expression, Element):
            if self.names.type_of(expression.array[0]) == self.type:
                return expression.array[self.number]
            return Vector(self.type, expression.array + (offset(expression.subscript, self.lane) or ZERO), self.number)
        assert isinstance(expression, Call)
        operator = operators.called(expression.function)
        assert operator
        arguments = map(self._vector, expression.arguments)
        is_infix = not operator.routine.isidentifier()  # C itself takes a scalar beside a vector
        return call(operator.vector_routine, *(arguments if is_infix else map(self._splat, arguments)))

    def _splat(self, expression: Expression) -> Expression:
        return Cast(self.type, expression) if isinstance(expression, Variable) else expression
