"""The arithmetic of an update, in the semiring's operators."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from const.dialects import imp
from const.dialects.imp.expressions import ONE, VALUE, Cast, Expression, Number, Variable, call, chained, choice
from const.dialects.loop import For, Update
from const.dialects.loop_scope import Access, temporaries
from const.dialects.notation import ONES, WIDER, Ref, Term
from const.dialects.operators import CONJUGATE, Constant, Operator
from const.dialects.semirings import Semiring
from const.passes.lower_levels.naming import Site


def scalar_type(site: Site, name: str) -> str:
    """A scalar that is added to has double precision, since in single precision a long sum stalls."""
    is_sum = name in site.naming.sums and site.kernel.settings.ring.is_arithmetic
    return WIDER.get(site.kernel.value_type, VALUE) if is_sum else VALUE


def update(site: Site, step: Update) -> imp.Block:
    return _stored(site, step, _term(site, step.term, partial(_factor, site), lambda _: False))


def in_vectors(site: Site, loop: For) -> imp.Block:
    """The body of a vector loop, as stores alone. A scalar that lives for one turn is written out where it is read."""
    known = dict.fromkeys(temporaries(site.kernel, loop), site.zero)
    code: list[imp.Statement] = []

    def factor(ref: Ref) -> Expression:
        return known[ref.tensor] if ref.tensor in known else _factor(site, ref)

    for step in (step for step in loop.body if isinstance(step, Update)):
        value = _term(site, step.term, factor, lambda ref: loop.index in ref.indices or ref.tensor in known)
        if (name := step.target.tensor) not in known:
            code += _stored(site, step, value)
        elif step.adds and (known[name] != site.zero or step.term.extreme):
            known[name] = call(_addition(site, step).routine, known[name], value)
        else:
            known[name] = value
    return tuple(code)


def _addition(site: Site, step: Update) -> Operator:
    return step.term.extreme or site.kernel.settings.ring.addition


def _stored(site: Site, step: Update, value: Expression) -> imp.Block:
    target = site.element(step.target)
    value = call(_addition(site, step).routine, target, value) if step.adds else value
    return imp.Store(target, value), *site.written(step.target.tensor)


def added(ring: Semiring, target: Expression, value: Expression) -> imp.Store:
    return imp.Store(target, call(ring.addition.routine, target, value))


def product(ring: Semiring, factors: Sequence[Expression]) -> Expression:
    is_bare = len(factors) == 1 and ring.multiplication.truth_valued
    return chained(ring.multiplication.routine, [*factors, *factors] if is_bare else factors)


def _term(site: Site, term: Term, factor: Callable[[Ref], Expression], moves: Callable[[Ref], bool]) -> Expression:
    """The factors that do not move with the innermost loop come first: their product is the same on each turn."""
    if term.is_product or term.extreme:
        factors = [*map(factor, sorted(term.factors, key=moves))]
    else:
        factors = [applied(term.operator, [*map(factor, term.factors)], site.kernel.value_type)]
    scale = [] if term.coefficient == 1 and factors else [number(term.coefficient)]
    return product(site.kernel.settings.ring, [*scale, *factors])


def applied(operator: Operator, operands: Sequence[Expression], value_type: str) -> Expression:
    whole, every = operator.completed(operands, value_type)
    return call(whole.routine, *(each if isinstance(each, Expression) else number(each) for each in every))


def number(x: Constant) -> Expression:
    """In the type that the kernel computes in."""
    if x.imag:
        return call("+", number(x.real), call("*", number(x.imag), Variable("IMAGINARY")))
    return Variable("HIGHEST" if x.real > 0 else "LOWEST") if math.isinf(x.real) else Cast(VALUE, Number(x.real))


def _factor(site: Site, ref: Ref) -> Expression:
    """In the type that the kernel computes in."""
    if ref.pattern or site.uniform(ref.tensor) == ONES:
        return Cast(VALUE, ONE)
    kernel, tensor, value = site.kernel, site.kernel.tensors[ref.tensor], site.element(ref)
    absent, is_foreign = kernel.settings.ring.absent, Access.of(kernel, ref).is_converted
    if is_foreign and absent and tensor.value_type.startswith("i"):
        extreme = Variable(f"INT{tensor.value_type[1:]}_{'MIN' if absent < 0 else 'MAX'}")  # stands for the infinity
        return choice(value.equals(extreme), site.zero, Cast(VALUE, value))
    if ref.conjugated and kernel.is_complex:
        return call(CONJUGATE.routine, value)
    is_wider = site.is_scalar(ref.tensor) and scalar_type(site, ref.tensor) != VALUE
    return Cast(VALUE, value) if is_foreign or is_wider else value
