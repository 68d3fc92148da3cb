"""The networks that automatic differentiation runs beside a planned one. Each is a request like any other."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from const import requests
from const.dialects.notation import Assign, Declaration, Extent, Ref, Term, fresh, fresh_names, with_operands
from const.dialects.settings import Settings
from const.dialects.tn import Network
from const.jit.executable import Planned
from const.passes.differentiate import Differentiate
from const.requests import Request


class Derived(NamedTuple):
    """Its operands are chosen from a list: the planned network's, then the identities, then the result's gradient."""

    request: Request
    places: tuple[int, ...]
    identities: tuple[int, ...] = ()  # for each sparse identity matrix, a mode of the input that has its extent


@lru_cache(256)
def gradient(forward: Request, planned: Planned, place: int) -> Derived | None:
    """For the gradient of an operand, or None if the result does not depend on its values."""
    wrt = requests.names(forward)[place]
    if all(ref.pattern for ref in planned.network.refs if ref.tensor == wrt):
        return None
    network, identities = _without_diagonals(_plain(planned.network), wrt)
    count = len(requests.names(forward))
    places = {**planned.places, **{name: count + n for n, name in enumerate(identities)}}
    backward = Differentiate(wrt).run(network, print)
    chosen = tuple(places.get(tensor.name, count + len(identities)) for tensor in backward.inputs)
    return Derived(_request(forward, backward), chosen, tuple(identities.values()))


@lru_cache(256)
def support(forward: Request, planned: Planned) -> Derived:
    """Given ones for values, it has an entry wherever the result may have one, since nothing in it cancels."""
    network = _plain(planned.network)
    statements = (replace(s, terms=tuple(replace(t, coefficient=1) for t in s.terms)) for s in network.statements)
    network = replace(network, statements=tuple(statements))
    return Derived(_request(forward, network), tuple(planned.places[tensor.name] for tensor in network.inputs))


def _request(forward: Request, network: Network) -> Request:
    request = Request(str(network), "<gradient>", "auto", forward.schedule)
    return request._replace(always_compile=forward.always_compile, memory=forward.memory)


def _plain(network: Network) -> Network:
    """With the kinds and types of its tensors, and no figures: each call brings its own."""
    declared = (
        Declaration(t.name, t.sparse, (Extent(),) * t.order, network.result.type)
        for t in (*network.inputs, network.result)
    )
    return replace(network, declared=tuple(declared), settings=Settings())


def _without_diagonals(network: Network, wrt: str) -> tuple[Network, dict[str, int]]:
    """No statement can assign dB(i,i), so B(i,i) becomes D(i), where D(i) = B(i,j) * I(i,j) and I is the identity."""
    names, identities, diagonals = fresh_names("D", network.tensors), dict[str, int](), list[Assign]()

    def rewritten(ref: Ref) -> Ref:
        if ref.tensor != wrt or ref.pattern or len(set(ref.indices)) == len(ref.indices):
            return ref
        apart, factors = list[str](), list[Ref]()
        for mode, index in enumerate(ref.indices):
            apart.append(fresh(index, {*ref.indices, *apart}) if index in apart else index)
            if apart[-1] != index:
                factors.append(Ref(next(names), (index, apart[-1])))
                identities[factors[-1].tensor] = mode
        target = Ref(next(names), tuple(dict.fromkeys(ref.indices)))
        diagonals.append(Assign(target, (Term((Ref(wrt, tuple(apart)), *factors)),)))
        return replace(ref, tensor=target.tensor, indices=target.indices)

    statements = [with_operands(statement, rewritten) for statement in network.statements]
    return replace(network, statements=(*diagonals, *statements)), identities
