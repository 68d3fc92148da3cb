"""The networks that automatic differentiation runs beside a planned one. Each is a request like any other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from const import requests
from const.dialects import masks
from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, Declaration, Extent, Ref, Term, fresh_names
from const.dialects.operators.diagonal import DIAGONAL
from const.dialects.operators.elementary import POWER
from const.dialects.operators.given import given
from const.dialects.settings import Settings
from const.dialects.tn import Network, needed_for, substituted
from const.jit.executable import Planned
from const.passes import differentiate
from const.requests import Request


class Derived(NamedTuple):
    request: Request
    reads: tuple[int, ...]  # places in a list of the planned network's operands, and then the gradients of its results
    gives: tuple[int, ...]  # for each of its own results, the operand or the result that it is about


@lru_cache(256)
def gradients(forward: Request, planned: Planned, wanted: tuple[int, ...], known: tuple[int, ...]) -> Derived | None:
    """For the gradients of the `wanted` operands, from those of the `known` results. Some may not depend on them."""
    network, names = _plain(planned.network), requests.names(forward)
    results = [network.results[n].name for n in known]
    wrt = {names[n]: n for n in wanted if not differentiate.varying(network, [names[n]]).isdisjoint(results)}
    if not wrt:
        return None
    backward, seeds = differentiate.backward(network, [*wrt], results)
    numbers = {tensor.name: len(names) + n for n, tensor in enumerate(network.results)}
    places = {**planned.places, **{seed: numbers[name] for seed, name in seeds.items()}}
    return _derived(forward, backward, places, tuple(wrt.values()))


@lru_cache(256)
def mirrored(planned: Planned, wanted: tuple[int, ...]) -> list[int | None]:
    """For each of these results the operand whose entries it has, if there is one. That spares a run of `supports`."""
    network = planned.network
    is_empty = any(dimension.extent.size == 0 for dimension in network.dimensions.values())
    found, targets = {} if is_empty else masks.mirrored(network), (network.results[n].name for n in wanted)
    pairs = ((found.get(name), network.producers[name].target) for name in targets)
    return [planned.places[mask.tensor] if mask and mask.indices == target.indices else None for mask, target in pairs]


@lru_cache(256)
def supports(forward: Request, planned: Planned, wanted: tuple[int, ...]) -> Derived:
    """Given ones for values, it has an entry wherever these results may have one, since nothing in it cancels."""
    network = _plain(planned.network)
    names, results = fresh_names("W", network.tensors), [network.results[n] for n in wanted]
    counting = substituted(network, {name: _counting(Pieces(s, names)) for name, s in network.producers.items()})
    counting = needed_for(counting, [tensor.name for tensor in results])
    declared = (*(t for t in network.inputs if t.name in counting.tensors), *results)
    return _derived(forward, replace(counting, declared=declared), planned.places, wanted)


def _counting(pieces: Pieces) -> tuple[Assign, ...]:
    """A sum of products that is present where the statement is. An operand that is not needed lends its indices."""
    (first, *_), terms = pieces.origin.terms, list[Term]()
    if first.operator is DIAGONAL:
        return (pieces.origin,)

    def ones(ref: Ref) -> Ref:
        return pieces.intermediate(dict.fromkeys(ref.indices), Term((ref,), 1, given(POWER, 1, 0)))

    for term, group in pieces.origin.supported:
        others = (ref for ref in term.factors if not {*ref.indices} <= {*Term(group).indices})
        terms.append(Term((*group, *map(ones, others))))
    return pieces.finish(*terms)


def _derived(forward: Request, network: Network, places: Mapping[str, int], gives: tuple[int, ...]) -> Derived:
    request = Request(str(network), "<gradient>", "auto", forward.schedule)
    request = request._replace(always_compile=forward.always_compile, memory=forward.memory)
    return Derived(request, tuple(places[tensor.name] for tensor in network.inputs), gives)


def _plain(network: Network) -> Network:
    """With the kinds of its operands and results, and no figures or pins: each call brings its own."""

    def plain(t: Declaration) -> Declaration:
        kind = network.value_type if t.name in network.producers else None
        return Declaration(t.name, t.sparse, (Extent(),) * t.order, kind, threshold=t.threshold)

    screened = (t for t in network.declared if t.threshold and not network.is_result(t.name))
    declared = tuple(map(plain, (*network.inputs, *screened, *network.results)))
    statements = tuple(replace(statement.unpinned, by=None) for statement in network.statements)
    return Network(declared, statements, settings=Settings(results=network.settings.results))
