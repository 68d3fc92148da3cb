"""Right sides as they are written, and how their parentheses and quotients become statements of their own.

`R(i) = (A(i,j) + B(i,j)) * x(j)` reads as `W(i,j) = A(i,j) + B(i,j)` and then `R(i) = W(i,j) * x(j)`. An index that
occurs only inside a pair of parentheses is summed there.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from const.dialects.diagnostics import Error, Location
from const.dialects.notation import Assign, Ref, Term


class Factor(NamedTuple):
    operand: Ref | int | float | tuple[Written, ...]  # the last is a sum in parentheses
    conjugated: bool = False
    divides: bool = False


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
    for operand, _, _ in factors:
        yield from references(operand) if isinstance(operand, tuple) else [operand] if isinstance(operand, Ref) else []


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
    return tuple(_term(term, [_plain(factor, term.at) for factor in term.factors]) for term in written)


def _plain(factor: Factor, at: Location) -> Factor:
    match factor.operand:
        case (Written(False, (Factor(Ref() as ref, conjugated),)),):
            return Factor(ref, conjugated != factor.conjugated, factor.divides)
        case tuple():
            raise Error("only the tn dialect has parentheses", at)
    return factor


def _sum(written: Sequence[Written], needed: set[str], pieces: Pieces) -> tuple[Term, ...]:
    """`needed` are the indices that occur outside it."""
    terms = [_product(term, needed, pieces) for term in written]
    if len(terms) == 1:
        return tuple(terms)
    return tuple(Term((_named([term], needed, pieces),)) if term.is_quotient else term for term in terms)


def _product(term: Written, needed: set[str], pieces: Pieces) -> Term:
    numbers = [factor for factor in term.factors if isinstance(factor.operand, int | float)]
    tensors = [factor for factor in term.factors if not isinstance(factor.operand, int | float)]
    refs: list[Ref] = []

    def used(factors: Iterable[Factor]) -> set[str]:
        return needed.union(*(ref.indices for ref in _references(factors)))

    for n, (operand, conjugated, divides) in enumerate(tensors):
        if refs and (refs[-1].divides or (divides and len(refs) > 1)):
            refs = [_named([Term(tuple(refs))], used(tensors[n:]), pieces)]
        if isinstance(operand, tuple):
            outside = used(tensors[:n] + tensors[n + 1 :])
            operand = _named(_sum(operand, outside, pieces), outside, pieces)
        assert isinstance(operand, Ref)
        conjugated ^= operand.conjugated
        refs.append(replace(operand, conjugated=conjugated, divides=divides))
    return _term(term, [*numbers, *(Factor(ref, ref.conjugated, ref.divides) for ref in refs)])


def _named(terms: Sequence[Term], needed: set[str], pieces: Pieces) -> Ref:
    indices = dict.fromkeys(index for term in terms for index in term.indices)
    if len(terms) == 1 and terms[0] == Term(terms[0].factors[:1]) and needed >= indices.keys():
        return terms[0].factors[0]
    return pieces.intermediate((index for index in indices if index in needed), *terms)


def _term(term: Written, factors: Sequence[Factor]) -> Term:
    refs = tuple(
        replace(x, conjugated=conjugated, divides=divides) if conjugated or divides else x
        for x, conjugated, divides in factors
        if isinstance(x, Ref)
    )
    above, below = (
        [x for x, _, divides in factors if isinstance(x, int | float) and divides == side] for side in (False, True)
    )
    if not refs or refs[0].divides:
        where = "before its '/'" if refs else "a number can only be a coefficient"
        raise Error(f"a term needs a tensor{' ' if refs else ': '}{where}", term.at)
    if 0 in below:
        raise Error("division by zero", term.at)
    if not math.isfinite(math.prod(map(float, above)) * math.prod(1 / x for x in below)):
        raise Error("the coefficient is too large", term.at)
    coefficient = math.prod(above) * (-1 if term.negative else 1)
    for divisor in below:
        coefficient /= divisor
    whole = coefficient == int(coefficient) and abs(coefficient) < 1 << 53
    return Term(refs, int(coefficient) if whole else float(coefficient))
