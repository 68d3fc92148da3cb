"""The arithmetic of an update, in the semiring's operators."""

from __future__ import annotations

from collections.abc import Sequence

from const.dialects import imp
from const.dialects.imp.expressions import ONE, VALUE, Cast, Expression, Number, Variable, call, chained, choice
from const.dialects.loop import Update
from const.dialects.loop_scope import Access
from const.dialects.notation import ONES, Ref, Term
from const.dialects.operators import CONJUGATE
from const.dialects.semirings import Semiring
from const.passes.lower_levels.naming import Site

DOUBLE = {"f32": "f64", "c64": "c128"}


def scalar_type(site: Site, name: str) -> str:
    """A scalar that is added to has double precision, since in single precision a long sum stalls."""
    is_sum = name in site.naming.sums and site.kernel.settings.ring.is_arithmetic
    return DOUBLE.get(site.kernel.value_type, VALUE) if is_sum else VALUE


def update(site: Site, step: Update, innermost: str | None = None) -> imp.Block:
    """The factors without the `innermost` index come first, so that their product is the same on each turn of it."""
    target, value = site.element(step.target), _term(site, step.term, innermost)
    store = added(site.kernel.settings.ring, target, value) if step.adds else imp.Store(target, value)
    return store, *site.written(step.target.tensor)


def added(ring: Semiring, target: Expression, value: Expression) -> imp.Store:
    return imp.Store(target, call(ring.addition.routine, target, value))


def product(ring: Semiring, factors: Sequence[Expression]) -> Expression:
    is_bare = len(factors) == 1 and ring.multiplication.truth_valued
    return chained(ring.multiplication.routine, [*factors, *factors] if is_bare else factors)


def _term(site: Site, term: Term, innermost: str | None) -> Expression:
    if term.is_product:
        factors = [_factor(site, ref) for ref in sorted(term.factors, key=lambda ref: innermost in ref.indices)]
    else:
        factors = [call(term.operator.routine, *(_factor(site, ref) for ref in term.factors))]
    scale = [] if term.coefficient == 1 else [Cast(VALUE, Number(term.coefficient))]
    return product(site.kernel.settings.ring, [*scale, *factors])


def _factor(site: Site, ref: Ref) -> Expression:
    """In the type that the kernel computes in."""
    if ref.pattern or site.uniform(ref.tensor) == ONES:
        return Cast(VALUE, ONE)
    kernel, tensor, value = site.kernel, site.kernel.tensors[ref.tensor], site.element(ref)
    absent, is_foreign = kernel.settings.ring.absent, Access.of(kernel, ref).is_converted
    if is_foreign and absent and tensor.value_type.startswith("i"):
        extreme = Variable(f"INT{tensor.value_type[1:]}_{'MIN' if absent < 0 else 'MAX'}")  # stands for the infinity
        return choice(value.equals(extreme), site.zero, Cast(VALUE, value))
    if ref.conjugated and kernel.result.is_complex:
        return call(CONJUGATE.routine, value)
    is_wider = site.is_scalar(ref.tensor) and scalar_type(site, ref.tensor) != VALUE
    return Cast(VALUE, value) if is_foreign or is_wider else value
