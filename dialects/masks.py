"""Which sparse inputs bound the entries of an intermediate, and which bound those that anything reads?

A mask is a reference to a sparse input, in the indices of one statement. It stands for the input's pattern.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from const.dialects.diagnostics import Error
from const.dialects.expressions import Pieces
from const.dialects.notation import Ref, Term, fresh_names
from const.dialects.tn import Network, Statements

Masks = tuple[Ref, ...]
ANY = ""  # in the place of an index: the mask lets through what has an entry for any coordinate of that mode
WAYS = 4  # to the result, past which only the masks that they all have are kept


def bounding(network: Statements) -> dict[str, Masks]:
    """For each computed tensor, the masks outside which it has no entry."""
    found: dict[str, Masks] = {}
    for name, statement in network.producers.items():
        same = statement.target.indices
        found[name] = _common(_carried(of_term(network, term, found), same, same) for term in statement.terms)
    return found


def of_term(network: Statements, term: Term, bounds: Mapping[str, Masks]) -> Masks:
    """Those outside which a term is absent, given those that bound each intermediate."""
    found: list[Ref] = []
    for ref in term.needed:
        if ref.tensor in network.producers:
            found += _carried(bounds[ref.tensor], network.producers[ref.tensor].target.indices, ref.indices)
        elif network.tensors[ref.tensor].sparse and ref.indices:
            found.append(ref.plain)
    return tuple(dict.fromkeys(found))


def needed(network: Statements) -> dict[str, Masks]:
    """For each computed tensor, the masks outside which no entry of it reaches the result."""
    return {name: _common(ways) for name, ways in needed_by_use(network).items()}


def needed_by_use(network: Statements) -> dict[str, list[Masks]]:
    """The same for each of its ways to the result. An entry is needed if it passes all the masks of any way."""
    bounds, found = bounding(network), dict[str, list[Masks]]()
    uses: dict[str, list[Masks]] = {name: [] for name in network.producers}
    for name, statement in reversed(network.producers.items()):
        if network.tensors[name].symmetric:  # An entry of it stands for its mirror image too.
            uses[name] = []
        ways = [*dict.fromkeys(tuple(m for m in way if m not in bounds[name]) for way in uses[name])]
        common = _common(ways)
        found[name] = ways if 0 < len(ways) <= WAYS and all({*way} != {*common} for way in ways) else [common]
        for term in statement.terms:
            own = of_term(network, term, bounds)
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


def with_pattern(network: Network, name: str) -> Network:
    """The network with its result confined to the entries of an input. A binary statement stays binary."""
    *before, last = network.statements
    mask = Ref(name, last.target.indices, pattern=True, at=network.result.at)
    if name in network.producers:
        raise Error(f"pattern(...) takes an input, and '{name}' is computed", mask.at)
    if (tensor := network.tensors.get(name)) and (tensor.order != network.result.order or not tensor.sparse):
        cause = (
            f"the result has the pattern of '{name}', which must therefore be sparse, and of order {len(mask.indices)}"
        )
        raise Error(cause, mask.at)
    if mask.plain in bounding(network)[last.target.tensor]:
        return network
    pieces, (term, *others) = Pieces(last, fresh_names("W", {*network.tensors, name})), last.terms
    if others or not term.is_product or len(term.factors) == 2:
        kept = (index for index in mask.indices if any(index in term.indices for term in last.terms))
        term = Term((pieces.intermediate(kept, *last.terms),))
    return replace(network, statements=(*before, *pieces.finish(replace(term, factors=(*term.factors, mask)))))
