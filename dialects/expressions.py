"""Right sides as they are written, and how their parentheses and operators become statements of their own.

`R(i) = (A(i,j) + B(i,j)) * x(j)` reads as `W(i,j) = A(i,j) + B(i,j)` and then `R(i) = W(i,j) * x(j)`. An index that
occurs only inside a pair of parentheses is summed there.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from const.dialects.declarations import not_alone
from const.dialects.diagnostics import Error, Location
from const.dialects.notation import Assign, Ref, Term
from const.dialects.operators import QUOTIENT, TIMES, Operator


class Factor(NamedTuple):
    operand: Ref | int | float | Applied | list[Written]  # the last is a sum in parentheses
    conjugated: bool = False
    operator: Operator = TIMES  # that stands between the factors before it and this one


class Applied(NamedTuple):
    """A function, each of whose arguments is read like a sum in parentheses."""

    operator: Operator
    arguments: tuple[Factor, ...]


class Written(NamedTuple):
    """A term as it is written."""

    negative: bool
    factors: tuple[Factor, ...]
    at: Location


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


def expanded(origin: Assign, written: Sequence[Written], names: Iterator[str]) -> tuple[Assign, ...]:
    """The statements that a right side stands for. `origin` has the left side and the pins."""
    pieces = Pieces(origin, names)
    terms = _sum(written, {*origin.target.indices}, pieces)
    indices = {*origin.target.indices, *(index for ref in references(written) for index in ref.indices)}
    if not pieces.statements or (origin.loops is not None and sorted(origin.loops) != sorted(indices)):
        return (*pieces.statements, replace(origin, terms=terms))  # the verifier names a wrong pin
    return pieces.finish(*terms)


def flat(written: Sequence[Written]) -> tuple[Term, ...]:
    """The right side of a dialect below tn, which has no way to name a new intermediate."""
    return tuple(map(_flat, written))


def _flat(term: Written) -> Term:
    tensors = _tensors(term)
    operator = next((factor.operator for factor in tensors if factor.operator is not TIMES), TIMES)
    if isinstance(applied := tensors[0].operand, Applied) and len(tensors) == 1 and not tensors[0].conjugated:
        operator, tensors = applied.operator, list(applied.arguments)
    return Term(tuple(_plain(factor, term.at) for factor in tensors), _coefficient(term), operator)


def _plain(factor: Factor, at: Location) -> Ref:
    match factor.operand:
        case Ref() as ref:
            return _conjugated(ref, factor.conjugated)
        case Applied(operator):
            raise not_alone(operator, at)
        case [Written(False, (Factor(Ref(), operator=operator) as inner,))] if operator is TIMES:
            return _conjugated(_plain(inner, at), factor.conjugated)
    raise Error("only the tn dialect has parentheses", at)


def _conjugated(ref: Ref, flips: bool) -> Ref:
    return replace(ref, conjugated=not ref.conjugated) if flips else ref


def _sum(written: Sequence[Written], needed: set[str], pieces: Pieces) -> tuple[Term, ...]:
    """`needed` are the indices that occur outside it."""
    terms = [replace(_product(_tensors(term), needed, pieces), coefficient=_coefficient(term)) for term in written]
    if len(terms) == 1:
        return tuple(terms)
    return tuple(term if term.is_product else Term((_named([term], needed, pieces),)) for term in terms)


def _product(factors: Sequence[Factor], needed: set[str], pieces: Pieces) -> Term:
    """From the left. An operator other than `*` takes all that comes before it as one operand."""
    match factors:
        case [Factor(Applied(operator, arguments), False)]:
            return Term(tuple(_operand(arguments, n, needed, pieces) for n in range(len(arguments))), 1, operator)
    term = Term(())
    for n, factor in enumerate(factors):
        if not term.is_product or (factor.operator is not TIMES and len(term.factors) > 1):
            term = Term((_named([term], _with_indices_of(factors[n:], needed), pieces),))
        term = Term((*term.factors, _operand(factors, n, needed, pieces)), 1, factor.operator)
    return term


def _operand(factors: Sequence[Factor], n: int, needed: set[str], pieces: Pieces) -> Ref:
    """Factor n as a reference, to a new intermediate if need be."""
    operand, conjugated, _ = factors[n]
    if not isinstance(operand, Ref):
        outside = _with_indices_of([*factors[:n], *factors[n + 1 :]], needed)
        if isinstance(operand, list):
            operand = _named(_sum(operand, outside, pieces), outside, pieces)
        else:
            operand = _named([_product([Factor(operand)], outside, pieces)], outside, pieces)
    return _conjugated(operand, conjugated)


def _with_indices_of(factors: Iterable[Factor], indices: set[str]) -> set[str]:
    return indices.union(*(ref.indices for ref in _references(factors)))


def _named(terms: Sequence[Term], needed: set[str], pieces: Pieces) -> Ref:
    indices = dict.fromkeys(index for term in terms for index in term.indices)
    if len(terms) == 1 and terms[0] == Term(terms[0].factors[:1]) and needed >= indices.keys():
        return terms[0].factors[0]
    return pieces.intermediate((index for index in indices if index in needed), *terms)


def _tensors(term: Written) -> list[Factor]:
    """The factors that are no numbers."""
    tensors = [factor for factor in term.factors if not isinstance(factor.operand, int | float)]
    if not tensors:
        raise Error("a term needs a tensor: a number can only be a coefficient", term.at)
    if tensors[0].operator is not TIMES:
        raise Error(f"a term needs a tensor before its '{tensors[0].operator.symbol}'", term.at)
    return tensors


def _coefficient(term: Written) -> int | float:
    numbers = [(x, operator) for x, _, operator in term.factors if isinstance(x, int | float)]
    above, below = ([x for x, operator in numbers if operator is side] for side in (TIMES, QUOTIENT))
    if 0 in below:
        raise Error("division by zero", term.at)
    if not math.isfinite(math.prod(map(float, above)) * math.prod(1 / x for x in below)):
        raise Error("the coefficient is too large", term.at)
    coefficient = math.prod(above) * (-1 if term.negative else 1)
    for divisor in below:
        coefficient /= divisor
    whole = coefficient == int(coefficient) and abs(coefficient) < 1 << 53
    return int(coefficient) if whole else float(coefficient)
