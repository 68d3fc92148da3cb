"""From the statements of a network as they are written to those of the tn dialect.

The terms of repeated `+=` are gathered, parentheses and functions get statements of their own, and what a declaration
says of a computed tensor's entries becomes a part of its statement.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from const.dialects import masks, operators
from const.dialects.diagnostics import Error
from const.dialects.expressions import Applied, Factor, Pieces, Right, Written, expanded, references
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh, fresh_names, renamed, with_operands
from const.dialects.operators.given import given
from const.dialects.operators.selections import SCREEN
from const.dialects.settings import Settings
from const.dialects.tn import Network, substituted


class Equation(NamedTuple):
    origin: Assign  # with no right side yet
    right: Right


def network(declared: tuple[Declaration, ...], lines: Sequence[Equation], settings: Settings) -> Network:
    lines = _with_scalar_arguments(declared, lines, settings)
    # Operands are passed in the order of the text, which is not the order in which parentheses are computed.
    as_written = Network(declared, tuple(replace(s, terms=(Term((*references(r.terms),)),)) for s, r in lines))
    found = Network(declared, tuple(_statements(lines, fresh_names("W", as_written.tensors))), settings=settings)
    if not lines or len(found.producers) < len(found.statements):
        return found  # The verifier says what is wrong.
    found = found.with_inputs_of(as_written)
    for tensor in (t for t in found.results if t.pattern):
        found = masks.with_pattern(found, tensor)
    return screened(found)


def _statements(lines: Sequence[Equation], names: Iterator[str]) -> Iterator[Assign]:
    """A tensor that several lines add to is assigned where the last of them stands."""
    left, parts = Counter(origin.target.tensor for origin, _ in lines), dict[str, list[Assign]]()
    for origin, right in lines:
        name = origin.target.tensor
        if early := next((ref for ref in references(right.terms) if ref.tensor in parts), None):
            raise Error(f"'{early.tensor}' is used before the last line that adds to it", early.at)
        if name in parts and not origin.accumulates:
            raise Error(f"'{name}' is assigned twice; to add to it, write +=", origin.target.at)
        *before, statement = expanded(replace(origin, accumulates=False), right, names)
        yield from before
        parts.setdefault(name, []).append(statement)
        left[name] -= 1
        if not left[name]:
            yield from _added(parts.pop(name), names)


def _added(parts: list[Assign], names: Iterator[str]) -> Iterator[Assign]:
    """One statement with the terms of all. A part that is no plain sum of products gets an intermediate."""
    if len(parts) == 1:
        yield parts[0]
        return
    target, terms = parts[0].target, list[Term]()
    for part in parts:
        own = part.target.indices
        if len(own) != len(target.indices) or len({*own}) < len(own):
            raise Error(f"{part.target} needs a different index for each mode of {target}", part.target.at)
        spelling = dict(zip(own, target.indices))
        for index in part.indices[len(own) :]:
            spelling[index] = fresh(index, {*part.indices, *spelling.values()}) if index in spelling.values() else index
        part = renamed(part, spelling) if part.loops is None or {*part.loops} <= spelling.keys() else part
        if part.terms[0].is_product and part.loops is None:
            terms += part.terms
        else:
            kept = tuple(i for i in part.target.indices if any(i in ref.indices for ref in part.operands))
            yield replace(part, target=(ref := Ref(next(names), kept, at=part.at)))
            terms.append(Term((ref,), at=part.at))
    yield Assign(target, tuple(terms), at=parts[0].at)


def screened(network: Network, every: bool = False) -> Network:
    """A tensor with a threshold is screened by value, so that no plan can matter: each that is read, or `every` one."""
    names, found = fresh_names("W", network.tensors), {}
    for t in (
        t for t in network.declared if t.threshold and t.name in (network.producers if every else network.readers)
    ):
        statement, screen = network.producers[t.name], given(SCREEN, 1, t.threshold or 0)
        if statement.terms[0].operator is not screen:
            whole = (pieces := Pieces(statement, names)).intermediate(statement.target.indices, *statement.terms)
            found[t.name] = pieces.finish(Term((whole,), 1, screen, at=t.at))
    return substituted(network, found) if found else network


def with_unread_results(network: Network) -> Network:
    """A result that is read later becomes a copy of an intermediate, which may then be fused, or stored as suits it."""
    fresh_name = fresh_names("W", network.tensors)
    names = {tensor.name: next(fresh_name) for tensor in network.results if tensor.name in network.readers}
    if not names:
        return network

    def inner(ref: Ref) -> Ref:
        return replace(ref, tensor=names.get(ref.tensor, ref.tensor))

    statements: list[Assign] = []
    for name, s in network.producers.items():
        statements.append(replace(with_operands(s, inner), target=inner(s.target)))
        if name in names:
            whole = replace(s.target, indices=tuple(f"i{n}" for n in range(len(s.target.indices))))
            whole = s.target if len({*s.target.indices}) == len(whole.indices) else whole
            statements.append(Assign(whole, (Term((inner(whole),)),), at=s.at))
    screened = (
        t
        for t in network.results
        if t.name in names and network.producers[t.name].terms[0].operator.name == SCREEN.name
    )
    declared = (Declaration(names[t.name], True, t.shape, threshold=t.threshold, at=t.at) for t in screened)
    return replace(network, declared=(*network.declared, *declared), statements=tuple(statements))


def _with_scalar_arguments(
    declared: Sequence[Declaration], lines: Sequence[Equation], settings: Settings
) -> list[Equation]:
    """`sqrt(s)` looks like a tensor with the index s. It is a function where s is a scalar that has no other use."""
    refs = [ref for _, right in lines for ref in references(right.terms)]
    known = {t.name: t.order for t in declared} | {s.target.tensor: len(s.target.indices) for s, _ in lines}
    scalars = {name for name, order in known.items() if not order}
    idle = scalars - ({ref.tensor for ref in refs} - {*settings.results})

    def term(written: Written) -> Written:
        return written._replace(factors=tuple(map(factor, written.factors)))

    def factor(old: Factor) -> Factor:
        match old.operand:
            case Ref(name, indices) as ref if scalars >= {*indices} and idle & {*indices} and name not in known:
                operator = operators.functions().get(name)
                if operator and operator.arity == len(indices) and ref.at and ref == ref.plain:
                    arguments = tuple(Factor(Ref(index, (), at=ref.at)) for index in indices)
                    return old._replace(operand=Applied(operator, arguments, ref.at))
            case Applied(_, arguments) as applied:
                return old._replace(operand=applied._replace(arguments=tuple(map(factor, arguments))))
            case list(terms):
                return old._replace(operand=[*map(term, terms)])
        return old

    if not any(idle.intersection(ref.indices) for ref in refs):
        return list(lines)
    return [Equation(origin, right._replace(terms=tuple(map(term, right.terms)))) for origin, right in lines]
