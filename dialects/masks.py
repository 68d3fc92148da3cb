"""Which sparse inputs bound the entries of an intermediate, and which bound those that anything reads?

A mask is a reference to a sparse input, in the indices of one statement. It stands for the input's pattern.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace

from const.dialects.diagnostics import Error
from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh_names
from const.dialects.tn import Network, Statements, substituted

Masks = tuple[Ref, ...]
ANY = ""  # in the place of an index: the mask lets through what has an entry for any coordinate of that mode
WAYS = 4  # to the result, past which only the masks that they all have are kept


def bounding(network: Statements) -> dict[str, Masks]:
    """For each computed tensor, the masks outside which it has no entry."""
    found: dict[str, Masks] = {}
    for name, statement in network.producers.items():
        same = statement.target.indices
        found[name] = _common(_carried(of_factors(network, each, found), same, same) for each in statement.supports)
    return found


def exact(network: Statements) -> dict[str, Masks]:
    """The computed tensors that have an entry wherever some masks all let one through, and nowhere else.

    A tensor with no masks has every cell. A copy of an input goes by the name of its original.
    """
    found: dict[str, Masks] = {}
    for name, statement in network.producers.items():
        kept, needed = statement.target.indices, (ref for group in statement.supports for ref in group)
        is_known = all(ref.tensor in found or ref.tensor not in network.producers for ref in needed)
        if not is_known or network.tensors[name].threshold or len({*kept}) < len(kept):
            continue
        groups = [_strongest(network, of_factors(network, group, found)) for group in statement.supports]
        widest = [a for a in groups if all(_implies(b, a) for b in groups)]
        if not widest or any({*kept}.isdisjoint(mask.indices) for mask in widest[0]):
            continue
        summed = [index for mask in widest[0] for index in mask.indices if index and index not in kept]
        if len({*summed}) == len(summed):  # or masks would have to agree on a coordinate that is lost
            found[name] = _carried(widest[0], kept, kept)
    return found


def mirrored(network: Statements) -> dict[str, Ref]:
    """The computed tensors that have just the entries of one input, each with a dense block, and that input."""
    single = {name: each[0] for name, each in exact(network).items() if len(each) == 1}
    return {name: m for name, m in single.items() if ANY not in m.indices and len({*m.indices}) == len(m.indices)}


def singular(network: Statements) -> set[str]:
    """The tensors that are computed from a function which makes something of a zero, and so perhaps an infinity."""
    return network.dependents(name for name, statement in network.producers.items() if statement.terms[0].fills)


def partial(network: Statements) -> set[str]:
    """The tensors that may lack entries: the sparse inputs, and those whose every term needs such a tensor."""
    found = {tensor.name for tensor in network.inputs if tensor.sparse and tensor.order}
    for name, statement in network.producers.items():
        if all(any(ref.tensor in found for ref in group) for group in statement.supports):
            found.add(name)
    return found


def exposed(network: Statements, infinite: Container[str]) -> set[str]:
    """The tensors that are multiplied by one of those that may be `infinite`, or by the number ∞."""
    found: set[str] = set()
    for term in (term for statement in network.statements for term in statement.terms):
        count = sum(ref.tensor in infinite for ref in term.needed) + math.isinf(abs(term.coefficient))
        found.update(ref.tensor for ref in term.needed if count > (ref.tensor in infinite))
    return found


def filled(network: Statements) -> dict[str, tuple[list[int], Term]]:
    """The tensors to which a function or a number gives every coordinate of some modes, with the modes and the term."""
    full = {t.name: set() if t.sparse else {*range(t.order)} for t in network.inputs}
    causes: dict[str, Term] = {}
    for name, statement in network.producers.items():
        full[name] = set()
        for term, group in statement.supported:
            held = {i for ref in group for mode, i in enumerate(ref.indices) if mode not in full[ref.tensor]}
            modes = {mode for mode, index in enumerate(statement.target.indices) if index not in held}
            if len(modes) >= len(full[name]):
                cause = term if not group else next((causes[r.tensor] for r in group if r.tensor in causes), None)
                full[name] = modes
                causes |= {name: cause} if cause and modes else {}
    return {name: (sorted(full[name]), term) for name, term in causes.items()}


def _strongest(network: Statements, masks: Masks) -> Masks:
    """Without those that another implies."""
    each = dict.fromkeys(replace(mask, tensor=network.tensors[mask.tensor].copy or mask.tensor) for mask in masks)
    return tuple(mask for mask in each if not _implies([other for other in each if other != mask], [mask]))


def _implies(given: Iterable[Ref], wanted: Iterable[Ref]) -> bool:
    """Whether a cell that passes some masks is sure to pass others."""
    return all(
        any(a.tensor == b.tensor and all(y in (x, ANY) for x, y in zip(a.indices, b.indices)) for a in given)
        for b in wanted
    )


def of_factors(network: Statements, factors: Iterable[Ref], bounds: Mapping[str, Masks]) -> Masks:
    """Those outside which a product is absent, given those that bound each intermediate."""
    found: list[Ref] = []
    for ref in factors:
        if ref.tensor in network.producers:
            found += _carried(bounds[ref.tensor], network.producers[ref.tensor].target.indices, ref.indices)
        elif network.tensors[ref.tensor].sparse and ref.indices:
            found.append(ref.plain)
    return tuple(dict.fromkeys(found))


def needed(network: Statements) -> dict[str, Masks]:
    """For each computed tensor, the masks outside which no entry of it reaches a result."""
    return {name: _common(ways) for name, ways in needed_by_use(network).items()}


def needed_by_use(network: Statements) -> dict[str, list[Masks]]:
    """The same for each of its ways to a result. An entry is needed if it passes all the masks of any way."""
    bounds, found = bounding(network), dict[str, list[Masks]]()
    uses: dict[str, list[Masks]] = {name: [] for name in network.producers}
    for name, statement in reversed(network.producers.items()):
        if network.tensors[name].symmetric or network.is_result(name):  # In the first, an entry stands for two.
            uses[name] = []
        ways = [*dict.fromkeys(tuple(m for m in way if m not in bounds[name]) for way in uses[name])]
        common = _common(ways)
        found[name] = ways if 0 < len(ways) <= WAYS and all({*way} != {*common} for way in ways) else [common]
        for term in statement.terms:
            own = of_factors(network, term.needed, bounds)
            for ref in (ref for ref in term.factors if ref.tensor in uses):
                there = network.producers[ref.tensor].target.indices
                uses[ref.tensor] += [_carried((*way, *own), ref.indices, there) for way in found[name]]
    return found


def _carried(masks: Iterable[Ref], here: tuple[str, ...], there: tuple[str, ...]) -> Masks:
    """What masks say of a tensor, whose modes go by one set of indices here and by another there."""
    names = dict(zip(here, there))
    each = (replace(mask, indices=tuple(names.get(index, ANY) for index in mask.indices)) for mask in masks)
    return tuple(dict.fromkeys(mask for mask in each if any(mask.indices)))


def _common(each: Iterable[Masks]) -> Masks:
    first, *others = [*each] or [()]
    return tuple(mask for mask in first if all(mask in other for other in others))


def with_pattern(network: Network, result: Declaration) -> Network:
    """The network with a result confined to the entries of its `pattern`. A binary statement stays binary."""
    name, last = result.pattern or "", network.producers[result.name]
    mask = Ref(name, last.target.indices, pattern=True, at=result.at)
    if name in network.producers:
        raise Error(f"pattern(...) takes an input, and '{name}' is computed", mask.at)
    if (tensor := network.tensors.get(name)) and (tensor.order != result.order or not tensor.sparse):
        cause = (
            f"the result has the pattern of '{name}', which must therefore be sparse, and of order {len(mask.indices)}"
        )
        raise Error(cause, mask.at)
    if mask.plain in bounding(network)[last.target.tensor]:
        return network
    return substituted(
        network, {result.name: confined(Pieces(last, fresh_names("W", {*network.tensors, name})), [mask])}
    )


def confined(pieces: Pieces, masks: Iterable[Ref]) -> tuple[Assign, ...]:
    """A statement times the patterns of some masks."""
    (term, *others), statement = pieces.origin.terms, pieces.origin
    if others or not term.is_product or len(term.factors) == 2:
        kept = (index for index in statement.target.indices if any(index in ref.indices for ref in statement.operands))
        term = Term((pieces.intermediate(kept, *statement.terms),))
    return pieces.finish(replace(term, factors=(*term.factors, *(replace(mask, pattern=True) for mask in masks))))
