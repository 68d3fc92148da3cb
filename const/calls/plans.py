"""From the description of a call to what computes it. For a call like an earlier one, that is a look-up."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from const import requests
from const.dialects import limits, tiles
from const.dialects.diagnostics import Error
from const.dialects.notation import listed
from const.dialects.tn import Network
from const.jit import dumps, hints, sources
from const.jit.dumps import DumpExecutable, DumpPlan
from const.jit.executable import Executable, Planned, Wanted
from const.jit.hints import Summary
from const.jit.stages import Traits
from const.jit.stored import Source, without_collection
from const.jit.tiled import TiledExecutable, TiledPlan
from const.requests import Request, networks
from const.storage.blocks import Fill

Runnable: TypeAlias = Executable | TiledExecutable | DumpExecutable


class Description(NamedTuple):
    """All that the plan of a call depends on."""

    request: Request
    summaries: tuple[Summary, ...]
    first: tuple[int, ...]  # for each operand, the first place that the same object has
    converts: bool  # whether a sparse result goes to another library or a file


def executable(
    description: Description, shapes: tuple[tuple[int, ...], ...], fills: tuple[Fill, ...] = (), traits: Traits = ()
) -> Runnable:
    """What computes the call for operands of exactly these shapes."""
    try:
        with without_collection() if len(shapes) > limits.FUSED else nullcontext():
            plan = planned_for_blocks(description, fills) if fills else _of_text(description)
            found = plan.executable(shapes, traits) if traits and isinstance(plan, Planned) else plan.executable(shapes)
    except Error:
        _check_shapes(description, shapes)
        raise
    if found is None:
        _check_shapes(description, shapes)
    assert found is not None, "a plan refused shapes that fit the network"
    return found


def _of_text(description: Description) -> Planned | TiledPlan | DumpPlan:
    return dumped(description) if requests.is_dump(description.request) else planned(description)


@functools.lru_cache(256)
def dumped(description: Description) -> TiledPlan | DumpPlan:
    request, summaries, first, _ = description
    (interface, results), dump = networks.for_operands(request, summaries, first), requests.read(request).dump
    assert dump
    return (
        DumpPlan(interface, dump, results) if isinstance(dump, Source) else TiledPlan(planned(description), None, dump)
    )


@functools.lru_cache(256)
def planned(description: Description) -> Planned:
    request, summaries, first, converts = description
    network, results = networks.for_operands(request, summaries, first)
    places = {name: n for n, name in enumerate(requests.names(request)) if first[n] == n or request.file}
    operands = {name: summaries[first[n]] for name, n in places.items()}
    kind, wanted, computed = networks.value_type_of(network, results, summaries), [], []
    for t in results:
        pattern = places[t.pattern] if t.pattern and t.sparse else None
        wanted.append(Wanted(pattern, None if t.value_type == kind else hints.DTYPES[t.value_type]))
        stored = tuple(range(t.order)) if t.sparse and converts else t.stored  # other libraries and files want rows
        computed.append(replace(t, type=kind, pattern=None, stored=stored))
    network = hints.informed(network, operands, computed, request.memory)
    is_tuned = request.tuned and request.tuned[0] == skeleton(network)
    won = (
        hints.informed(pinned(request.tuned), operands, computed, request.memory)
        if request.tuned and is_tuned
        else None
    )
    always_compile = request.always_compile or request.schedule != "auto"
    return Planned(network, won, places, request.schedule, always_compile, wanted)


def skeleton(network: Network) -> str:
    """A network without its figures. A plan that was pinned for one gives the right result for any other with it."""
    kinds = ((t.name, t.sparse, t.type, t.symmetric, [e.size for e in t.shape if e.exact]) for t in network.declared)
    return listed([*kinds, *network.statements], "\n")


def pinned(tuned: tuple[str, str]) -> Network:
    return dumps.parsed(tuned[1], requests.TUNED).network


@functools.lru_cache(256)
def planned_for_blocks(description: Description, fills: tuple[Fill, ...]) -> Planned | TiledPlan:
    """`fills` tells of each operand's blocks. The plan for entries does not depend on those."""
    entries = planned(description)
    network = hints.with_fills(entries.chosen, {name: fills[place] for name, place in entries.places.items()})
    if not (any(each.fill for each in fills) or tiles.are_pinned(network)):
        return entries
    schedule = sources.tiled(network, entries.always_compile)
    return TiledPlan(entries, network, schedule) if schedule else entries.with_hints(network)


def _check_shapes(description: Description, shapes: Sequence[tuple[int, ...]]) -> None:
    """Raises whatever is wrong with the shapes, in their own figures and not the rounded ones."""
    request, summaries, first, _ = description
    exact = [summary._replace(shape=shape) for summary, shape in zip(summaries, shapes)]
    network, names = networks.for_operands(request, exact, first)[0], requests.names(request)
    labels = {name: parameter.label for name, parameter in zip(names, requests.parameters(request))}
    hints.extents(network, {name: x for name, x in zip(names, exact) if name in network.tensors}, labels)
