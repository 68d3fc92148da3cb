"""Right sides as they are written, and how their parentheses and operators become statements of their own.

`R(i) = (A(i,j) + B(i,j)) * x(j)` reads as `W(i,j) = A(i,j) + B(i,j)` and then `R(i) = W(i,j) * x(j)`. An index that
occurs only inside a pair of parentheses is summed there.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from const.dialects.declarations import not_alone
from const.dialects.diagnostics import Error, Location
from const.dialects.notation import Assign, Ref, Term
from const.dialects.operators import QUOTIENT, TIMES, Constant, Operator
from const.dialects.operators.given import given, simplest


class Factor(NamedTuple):
    operand: Ref | Constant | Applied | list[Written]  # the last is a sum in parentheses
    conjugated: bool = False
    operator: Operator = TIMES  # that stands between the factors before it and this one


class Applied(NamedTuple):
    """A function, each of whose arguments is read like a sum in parentheses."""

    operator: Operator
    arguments: tuple[Factor, ...]
    at: Location


class Written(NamedTuple):
    """A term as it is written."""

    negative: bool
    factors: tuple[Factor, ...]
    at: Location


class Right(NamedTuple):
    terms: tuple[Written, ...]
    reduction: Operator | None = None  # that takes the place of the sum of its one term


class Pieces:
    """The statements that take the place of one, through new intermediates that get their names from `names`."""

    def __init__(self, origin: Assign, names: Iterator[str]) -> None:
        self.origin, self.names = origin, names
        self.statements: list[Assign] = []

    def intermediate(self, indices: Iterable[str], *terms: Term) -> Ref:
        self._add(target := Ref(next(self.names), tuple(indices), at=self.origin.at), terms)
        return target

    def finish(self, *terms: Term) -> tuple[Assign, ...]:
        self._add(self.origin.target, terms)
        return tuple(self.statements)

    def _add(self, target: Ref, terms: tuple[Term, ...]) -> None:
        """A piece keeps the pinned order of the loops that it has."""
        piece = replace(self.origin, target=target, terms=terms)
        piece = piece if target == self.origin.target else replace(piece, fuses=None)
        self.statements.append(
            replace(piece, loops=piece.loops and tuple(i for i in piece.loops if i in piece.indices))
        )


def references(terms: Iterable[Written]) -> Iterator[Ref]:
    """From left to right."""
    for term in terms:
        yield from _references(term.factors)


def _references(factors: Iterable[Factor]) -> Iterator[Ref]:
    for factor in factors:
        match factor.operand:
            case Ref() as ref:
                yield ref
            case Applied(_, arguments):
                yield from _references(arguments)
            case list(terms):
                yield from references(terms)


def expanded(origin: Assign, right: Right, names: Iterator[str]) -> tuple[Assign, ...]:
    """The statements that a right side stands for. `origin` has the left side and the pins."""
    pieces, kept = Pieces(origin, names), {*origin.target.indices}
    terms = (
        _reduced(right.terms[0], right.reduction, kept, pieces) if right.reduction else _sum(right.terms, kept, pieces)
    )
    indices = kept.union(*(ref.indices for ref in references(right.terms)))
    if not pieces.statements or (origin.loops is not None and sorted(origin.loops) != sorted(indices)):
        return (*pieces.statements, replace(origin, terms=terms))  # the verifier names a wrong pin
    return pieces.finish(*terms)


def folded(written: Sequence[Written]) -> Constant | None:
    """The value of a sum, if it has nothing but numbers."""
    return None if any(map(_tensors, written)) else simplest(sum(map(_coefficient, written)))


def flat(right: Right) -> tuple[Term, ...]:
    """The right side of a dialect below tn, which has no way to name a new intermediate."""
    terms = tuple(map(_flat, right.terms))
    if right.reduction and not terms[0].is_product:
        raise not_alone(terms[0].operator, terms[0].at)
    return (replace(terms[0], operator=right.reduction),) if right.reduction else terms


def _flat(term: Written) -> Term:
    tensors = _tensors(term)
    operator = next((factor.operator for factor in tensors if factor.operator is not TIMES), TIMES)
    match tensors:
        case [Factor(Applied() as applied, False)]:
            operator, tensors = _without_a_number(applied)
    return Term(tuple(_plain(factor, term.at) for factor in tensors), _coefficient(term), operator, at=term.at)


def _plain(factor: Factor, at: Location) -> Ref:
    match factor.operand:
        case Ref() as ref:
            return _conjugated(ref, factor.conjugated)
        case Applied(operator):
            raise not_alone(operator, at)
        case [Written(False, (Factor(Ref() | list(), operator=operator) as inner,))] if operator is TIMES:
            return _conjugated(_plain(inner, at), factor.conjugated)
    raise Error("only the tn dialect has parentheses", at)


def _conjugated(ref: Ref, flips: bool) -> Ref:
    return replace(ref, conjugated=not ref.conjugated) if flips else ref


def _without_a_number(applied: Applied) -> tuple[Operator, list[Factor]]:
    """One of two arguments that is a number becomes a part of the operator."""
    operator, arguments = applied.operator, list(applied.arguments)
    for place in (1, 0) if operator.arity == 2 else ():
        if isinstance(number := arguments[place].operand, Constant):
            return given(operator, place, number), [arguments[1 - place]]
    return operator, arguments


def _reduced(written: Written, reduction: Operator, kept: set[str], pieces: Pieces) -> tuple[Term, ...]:
    """Its patterns tell the range, and all else in the term is one value for each cell of that."""
    patterns = [factor for factor in written.factors if _is_pattern(factor)]
    others = written._replace(factors=tuple(factor for factor in written.factors if not _is_pattern(factor)))
    masks = tuple(_plain(factor, written.at) for factor in patterns)
    (value,) = _sum([others], _with_indices_of(patterns, kept), pieces)
    indices = {*value.indices}.union(*(mask.indices for mask in masks))
    if indices <= kept and (summed := [i for ref in references([written]) for i in ref.indices if i not in kept]):
        cause = f"{reduction.described} has no index left, since {summed[0]} is summed within its parentheses"
        raise Error(f"{cause}; give what they hold a statement of its own that keeps {summed[0]}", written.at)
    if indices <= kept and value.is_product:  # There is nothing to reduce.
        return (replace(value, factors=(*value.factors, *masks)),)
    values = () if value == Term(()) else (_named([value], indices, pieces),)
    return (Term((*values, *masks), 1, TIMES if indices <= kept else reduction, at=written.at),)


def _is_pattern(factor: Factor) -> bool:
    return isinstance(factor.operand, Ref) and factor.operand.pattern and factor.operator is TIMES


def _sum(written: Sequence[Written], needed: set[str], pieces: Pieces) -> tuple[Term, ...]:
    """`needed` are the indices that occur outside it."""
    products = (_product(_tensors(term), needed, pieces, term.at) for term in written)
    terms = [replace(product, coefficient=_coefficient(term)) for product, term in zip(products, written)]
    if len(terms) == 1:
        return tuple(terms)
    return tuple(term if term.is_product else Term((_named([term], needed, pieces),), at=term.at) for term in terms)


def _product(factors: Sequence[Factor], needed: set[str], pieces: Pieces, at: Location | None) -> Term:
    """From the left. An operator other than `*` takes all that comes before it as one operand."""
    match factors:
        case [Factor(Applied() as applied, False)]:
            operator, arguments = _without_a_number(applied)
            operands = tuple(_operand(arguments, n, needed, pieces) for n in range(len(arguments)))
            return Term(operands, 1, operator, at=applied.at)
    term = Term((), at=at)
    for n, factor in enumerate(factors):
        if not term.is_product or (factor.operator is not TIMES and len(term.factors) > 1):
            term = Term((_named([term], _with_indices_of(factors[n:], needed), pieces),))
        term = Term((*term.factors, _operand(factors, n, needed, pieces)), 1, factor.operator, at=at)
    return term


def _operand(factors: Sequence[Factor], n: int, needed: set[str], pieces: Pieces) -> Ref:
    """Factor n as a reference, to a new intermediate if need be."""
    operand, conjugated, _ = factors[n]
    if not isinstance(operand, Ref):
        outside = _with_indices_of([*factors[:n], *factors[n + 1 :]], needed)
        if isinstance(operand, list):
            operand = _named(_sum(operand, outside, pieces), outside, pieces)
        elif isinstance(operand, Applied):  # An index that two arguments share belongs to the term around them.
            applied = _product([Factor(operand)], outside, pieces, operand.at)
            operand = _named([applied], {*applied.indices}, pieces)
        else:
            operand = pieces.intermediate((), Term((), operand))
    return _conjugated(operand, conjugated)


def _with_indices_of(factors: Iterable[Factor], indices: set[str]) -> set[str]:
    return indices.union(*(ref.indices for ref in _references(factors)))


def _named(terms: Sequence[Term], needed: set[str], pieces: Pieces) -> Ref:
    indices = dict.fromkeys(index for term in terms for index in term.indices)
    match terms:
        case [Term((ref,), 1, operator)] if operator is TIMES and needed >= indices.keys():
            return ref
    return pieces.intermediate((index for index in indices if index in needed), *terms)


def _tensors(term: Written) -> list[Factor]:
    """The factors that are no numbers. If the first is a divisor, it is a reciprocal."""
    tensors = [factor for factor in term.factors if not isinstance(factor.operand, Constant)]
    if tensors and tensors[0].operator is QUOTIENT:
        tensors[0] = Factor(Applied(QUOTIENT, (Factor(1), tensors[0]._replace(operator=TIMES)), term.at))
    return tensors


def _coefficient(term: Written) -> Constant:
    numbers = [(x, operator) for x, _, operator in term.factors if isinstance(x, Constant)]
    above, below = ([x for x, operator in numbers if operator is side] for side in (TIMES, QUOTIENT))
    if 0 in below:
        raise Error("division by zero", term.at)
    size = math.prod(x * 1.0 for x in above) * math.prod(1 / x for x in below)
    if not cmath.isfinite(size) and not (len(above) == 1 and not below):
        raise Error("the coefficient is too large", term.at)
    coefficient = math.prod(above) * (-1 if term.negative else 1)
    for divisor in below:
        coefficient /= divisor
    return simplest(coefficient)
