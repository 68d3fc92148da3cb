"""From the description of a call to what computes it. For a call like an earlier one, that is a look-up."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from const import requests
from const.dialects.diagnostics import Error
from const.jit import hints, sources
from const.jit.executable import Executable, Planned
from const.jit.hints import Summary
from const.jit.tiled import TiledExecutable, TiledPlan
from const.requests import Request, networks

Runnable: TypeAlias = Executable | TiledExecutable


class Description(NamedTuple):
    """All that the plan of a call depends on."""

    request: Request
    summaries: tuple[Summary, ...]
    first: tuple[int, ...]  # for each operand, the first place that the same object has
    converts: bool  # whether a sparse result goes to another library or a file


def executable(description: Description, shapes: tuple[tuple[int, ...], ...]) -> Runnable:
    """What computes the call for operands of exactly these shapes."""
    try:
        found = planned(description).executable(shapes)
    except Error:
        _check_shapes(description, shapes)
        raise
    if found is None:
        _check_shapes(description, shapes)
    assert found is not None, "a plan refused shapes that fit the network"
    return found


@functools.lru_cache(256)
def planned(description: Description) -> Planned | TiledPlan:
    request, summaries, first, converts = description
    network, result = networks.for_operands(request, summaries, first)
    places = {name: n for n, name in enumerate(requests.names(request)) if first[n] == n or request.file}
    operands = {name: summaries[first[n]] for name, n in places.items()}
    if result.sparse and converts:  # other libraries and files want their entries row-major
        result = replace(result, stored=tuple(range(result.order)))
    pattern = places[result.pattern] if result.pattern and result.sparse else None
    network = hints.informed(network, operands, replace(result, pattern=None))
    always_compile = request.always_compile or request.schedule != "auto"
    entries = Planned(hints.without_blocks(network), places, request.schedule, always_compile, pattern)
    if any(tensor.fill for tensor in network.inputs) and (schedule := sources.tiled(network, always_compile)):
        return TiledPlan(entries, schedule)
    return entries


def _check_shapes(description: Description, shapes: Sequence[tuple[int, ...]]) -> None:
    """Raises whatever is wrong with the shapes, in their own figures and not the rounded ones."""
    request, summaries, first, _ = description
    exact = [summary._replace(shape=shape) for summary, shape in zip(summaries, shapes)]
    network, names = networks.for_operands(request, exact, first)[0], requests.names(request)
    labels = {name: parameter.label for name, parameter in zip(names, requests.parameters(request))}
    hints.extents(network, {name: x for name, x in zip(names, exact) if name in network.tensors}, labels)
