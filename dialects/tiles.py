"""Networks over tiles, as --split-blocks makes them, and the products of tiles that a schedule of one comes to.

A tensor that is declared with `tiles(1,16)` had two modes. They now count tiles, and a third mode runs within a tile
along the second. An *outer* index counts tiles, and an *inner* one runs within a tile.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from const.dialects.notation import Assign, Declaration, Ref, Term
from const.dialects.operators.extremes import REDUCE_MAX
from const.dialects.operators.parts import ABS
from const.dialects.sched import Schedule
from const.dialects.tn import Statements


def is_split(network: Statements) -> bool:
    return any(tensor.tiles for tensor in network.declared)


def are_pinned(network: Statements) -> bool:
    """Whether it asks to be split, whatever the estimates say."""
    return network.settings.forces("split-blocks") or any(tensor.split for tensor in network.declared)


def sizes(tensor: Declaration) -> tuple[int, ...]:
    """Those of a tile, along each outer mode."""
    return tensor.tiles or (1,) * tensor.order


def cells(tensor: Declaration) -> int:
    return math.prod(sizes(tensor))


def outer(network: Statements, ref: Ref) -> tuple[str, ...]:
    """In the order of the modes."""
    return ref.indices[: len(sizes(network.tensors[ref.tensor]))]


def inner(network: Statements, ref: Ref) -> tuple[str, ...]:
    """In the order that a tile stores them in."""
    tensor = network.tensors[ref.tensor]
    return tuple(ref.indices[mode] for mode in tensor.modes if mode >= len(sizes(tensor)))


def outer_layout(tensor: Declaration) -> tuple[int, ...]:
    """The modes that its tiles are sorted by."""
    return tuple(mode for mode in tensor.modes if mode < len(sizes(tensor)))


def inner_layout(tensor: Declaration) -> tuple[int, ...]:
    """The order of the modes within a tile, each by the number of the outer mode that it belongs to."""
    return tuple(outer_mode(tensor, mode) for mode in tensor.modes if mode >= len(sizes(tensor)))


def outer_mode(tensor: Declaration, mode: int) -> int:
    """The mode itself, or the one that counts the tiles which it runs within."""
    each = sizes(tensor)
    return [*range(len(each)), *(n for n, size in enumerate(each) if size > 1)][mode]


def inner_extents(network: Statements) -> dict[str, int]:
    """For a network whose indices have global names."""
    each = ((ref.indices[::-1], sizes(network.tensors[ref.tensor])[::-1]) for ref in network.refs)
    return {index: size for indices, all_sizes in each for index, size in zip(indices, (n for n in all_sizes if n > 1))}


def ignores_padding(network: Statements, term: Term) -> bool:
    """Whether a reduction can tell padding from entries by its patterns, or need not, being the greatest magnitude."""
    value = network.producers.get(term.factors[0].tensor)
    is_magnitude = term.operator is REDUCE_MAX and value is not None and value.terms[0].operator is ABS
    return is_magnitude or any(ref.pattern for ref in term.factors)


class TileNest(NamedTuple):
    """A statement that computes one tile of its target at a time. Each term sums over indices of its own."""

    statement: Assign
    loops: tuple[str, ...]  # the target's outer indices, outermost first
    shared: int  # how many of those it shares with the nest before it


def nests(schedule: Schedule) -> list[TileNest]:
    """The statements, where each that would only hand a tile to a sum or to a scaling is a part of that one."""
    folded: dict[str, Assign] = {}
    for name, statement in schedule.producers.items():
        terms = [new for term in statement.terms for new in _unfolded(schedule, statement, term, folded)]
        folded[name] = replace(
            statement, terms=(*terms, *(each for term in terms for each in _mirrors(schedule, term)))
        )
    found, start = list[TileNest](), 0
    for name, statement in folded.items():
        end, count = schedule.positions[name] + 1, len(outer(schedule, statement.target))
        found.append(TileNest(statement, (statement.loops or ())[:count], min(schedule.shared[start:end])))
        start = end
    return found


def _unfolded(schedule: Schedule, statement: Assign, term: Term, folded: dict[str, Assign]) -> list[Term]:
    """The term with the right sides of such factors in their place. Their statements leave `folded`."""
    target = statement.target
    if not term.is_product or not _is_elementwise(target, term):
        return [term]
    for n, ref in enumerate(term.factors):
        is_one_tile = ref.tensor in schedule.consumers and schedule.fused(ref.tensor) == len(outer(schedule, target))
        is_alike = ref == ref.plain and inner(schedule, ref) == inner(schedule, target)
        if not (is_one_tile and is_alike and [f.tensor for f in term.factors].count(ref.tensor) == 1):
            continue
        first, *others = terms = folded[ref.tensor].terms
        if len(term.factors) == 1 or (first.is_product and not others and _is_elementwise(target, first)):
            del folded[ref.tensor]
            before, after = term.factors[:n], term.factors[n + 1 :]
            return [Term((*before, *t.factors, *after), term.coefficient * t.coefficient, t.operator) for t in terms]
    return [term]


def _mirrors(schedule: Schedule, term: Term) -> list[Term]:
    """A symmetric intermediate holds its tiles on and below the diagonal. Its copy takes the others transposed."""
    ref = next((ref for ref in term.factors[:1] if ref.tensor in schedule.producers), None)
    if not ref or not (tensor := schedule.tensors[ref.tensor]).symmetric:
        return []
    indices = list(ref.indices)
    first, second = ([m for m in range(tensor.order) if outer_mode(tensor, m) == each] for each in tensor.symmetric)
    for a, b in zip(first, second):
        indices[a], indices[b] = indices[b], indices[a]
    return [replace(term, factors=(replace(ref, indices=tuple(indices)),))]


def _is_elementwise(target: Ref, term: Term) -> bool:
    return {*term.indices} <= {*target.indices}


def stored_form(ref: Ref) -> tuple[str, bool]:
    """Which array of tiles a reference reads. Padding is no entry, so an input's pattern has an array of its own."""
    return ref.tensor, ref.pattern


def operands(schedule: Schedule) -> list[tuple[str, bool]]:
    """The arrays of tiles that a kernel is given, in order."""
    refs = (ref for ref in schedule.refs if ref.tensor not in schedule.producers)
    return list(dict.fromkeys(map(stored_form, refs)))
