"""Runs the compiler's passes, or finds what they gave in the cache. A hit needs no parser, solver or template."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from const import dialects
from const.dialects import limits
from const.dialects.catalogue import Catalogued, named
from const.dialects.diagnostics import Error, Location
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Extent, Ref, Slice, Term
from const.dialects.operators.given import Given, given
from const.dialects.sched import Schedule
from const.dialects.settings import Machine, Settings
from const.dialects.tn import Network
from const.native import cache, toolchain

if TYPE_CHECKING:
    from const.dialects.imp.module import ImpKernel
    from const.dialects.loop import LoopKernel

OBJECTIVES = {"auto": "time", "paper": "order", "unfused": "unfused", "nary": "nary"}
TINY = 4096  # entries in all operands


class Source(NamedTuple):
    code: str
    inputs: tuple[Declaration, ...]  # as the C function takes them, each with its index type
    results: tuple[Declaration, ...]
    polls: bool  # whether the function takes `listens`


class Routed(NamedTuple):
    network: Network  # each statement has what computes it
    held: float  # about how many bytes its intermediates take at once


Promise = tuple[str, str, str]  # an input, and an attribute with its value, which changes its code but not its plan


def network(text: str, file: str) -> Network:
    def parse() -> Network:
        from const.dialects import parser

        module = parser.parse(text, file)
        if not isinstance(module, Network):
            raise Error(f"expected a network, but this is the {module.dialect} dialect", module.at)
        return module.unsliced()  # Slices are chosen for the operands at hand.

    found: Network = _cached(repr(("network", text, file)), parse)
    return found


def partitioned(network: Network, schedule: str, always_compile: bool) -> Routed:
    def cut() -> Routed:
        from const.passes import manager, partition
        from const.passes.planning.memory import held

        if not _is_one_kernel(network, schedule):
            found = manager.run([partition.Partition(always_compile)], _binary(network, schedule), _remark)
            return Routed(found, held(found, "time"))
        size = 0.0 if schedule == "nary" else held(_in_one_kernel(_binary(network, schedule)), OBJECTIVES[schedule])
        return Routed(_in_one_kernel(network), size)

    if is_tiny(network) and not always_compile and len(network.refs) < 16:
        return cut()  # Planning it takes less time than the look-up.
    found: Routed = _cached(repr(("partitioned", str(network), schedule, always_compile)), cut)
    return found


def sliced(network: Network, schedule: str, margin: int) -> Network | None:
    """A partitioned network in slices, or None if it fits as it is."""

    def cut() -> Network | None:
        from const.passes import manager, slice

        is_whole = _is_one_kernel(network, schedule)
        binary = _in_one_kernel(_binary(network, schedule)) if is_whole else network
        found: Network = manager.run(
            [slice.SliceToFit(margin, OBJECTIVES[schedule] if is_whole else "time")], binary, _remark
        )
        return None if found is binary else found

    found: Network | None = _cached(repr(("sliced", str(network), schedule, margin)), cut)
    return found


def _binary(network: Network, schedule: str) -> Network:
    from const.passes import binarize, manager  # `pipelines` would import the solver, which a small call never needs

    found: Network = manager.run(binarize.binarizing(schedule == "unfused"), network, _remark)
    return found


def _is_one_kernel(network: Network, schedule: str) -> bool:
    """The paper's schedules are those of one kernel."""
    return schedule != "auto" and len(network.refs) <= limits.FUSED


def _in_one_kernel(network: Network) -> Network:
    return replace(network, statements=tuple(replace(s, by="kernel") for s in network.statements))


def tiled(network: Network, always_compile: bool) -> Schedule | None:
    """The schedule of the network over tiles, if those are estimated to pay."""

    def plan() -> Schedule | None:
        from const.passes import manager, solve_fusion, split_blocks

        split = manager.run([split_blocks.SplitBlocks(large_only=not always_compile)], network, _remark)
        return None if split is network else manager.run([solve_fusion.SolveFusion("time")], split, _remark)

    found: Schedule | None = _cached(repr(("tiled", str(network), always_compile)), plan)
    return found


def over_tiles(schedule: Schedule) -> str:
    """The C of the kernel that runs a list of products of tiles."""

    def build() -> str:
        from const.passes import emit_c, lower_tiles, manager

        return str(manager.run([lower_tiles.LowerTiles(polls=True), emit_c.EmitC(bare=True)], schedule, _remark))

    found: str = _cached(repr(("over tiles", str(schedule))), build)
    return found


def is_tiny(network: Network) -> bool:
    """Whether the operands are so small that no choice in a kernel matters."""
    return sum(t.nnz or 0 if t.sparse else math.prod(e.size or 1 for e in t.shape) for t in network.inputs) < TINY


def with_merged_modes(network: Network) -> Network:
    """One kernel's network, with those modes merged for which that pays."""

    def merge() -> Network:
        from const.passes import manager, merge_modes

        found: Network = manager.run([merge_modes.MergeModes()], network, _remark)
        return found

    if is_tiny(network) or not any(t.order > 1 and t.fibers and not t.calls for t in network.inputs):
        return network
    found: Network = _cached(repr(("merged", str(network))), merge)
    return found


def worth_fixing(network: Network, schedule: str) -> tuple[Mode, ...]:
    """Modes of the inputs whose exact extents would make the kernel faster."""

    def find() -> tuple[Mode, ...]:
        from const.passes.planning.extents import worth_fixing

        return worth_fixing(_scheduled(network, schedule))

    found: tuple[Mode, ...] = () if is_tiny(network) else _cached(repr(("fixed", str(network), schedule)), find)
    return found


def source(
    network: Network,
    schedule: str,
    fixed: tuple[tuple[Mode, int], ...] = (),
    bare: bool = False,
    promises: Sequence[Promise] = (),
) -> Source:
    """The C of a network as one kernel, with the extents of some modes compiled in.

    A bare kernel is for our own calls, which can adapt to the passes that change its function's signature.
    """

    def build() -> Source:
        from const.passes import manager, pipelines
        from const.passes.planning.extents import with_extents

        exact = with_extents(_scheduled(network, schedule), fixed)
        exact = replace(exact, declared=tuple(_promised(t, promises) for t in exact.declared))
        sorting = [manager.create("sort-fibers")] if bare and schedule == "auto" else []
        passes = [*sorting, *pipelines.whole("sched"), *map(manager.create, pipelines.RUN_TIME_PASSES if bare else ())]
        return emitted(manager.run(passes, exact, _remark), bare)

    found: Source = _cached(repr(("source", str(network), schedule, fixed, bare, promises)), build)
    return found


@functools.lru_cache(32)
def _scheduled(network: Network, schedule: str) -> Schedule:
    from const.passes import manager, pipelines

    network.verify()
    found: Schedule = manager.run(pipelines.planning(objective=OBJECTIVES[schedule]), network, _remark)
    return found


def _remark(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def explanation(network: Network, schedule: str) -> str:
    from const.passes.planning.explain import explain

    return explain(network, OBJECTIVES[schedule])


def explanation_of_tiles(schedule: Schedule, figures: tuple[int, float] | None) -> str:
    from const.passes.planning.blocks.explain import explain

    return explain(schedule, figures)


def _promised(tensor: Declaration, promises: Sequence[Promise]) -> Declaration:
    attributes: dict[str, Any] = {key: value for name, key, value in promises if name in (tensor.name, tensor.copy)}
    return replace(tensor, **attributes) if tensor.sparse and tensor.order else tensor


def emitted(kernel: LoopKernel | ImpKernel, bare: bool = True) -> Source:
    from const.passes import manager
    from const.passes.emit_c import EmitC
    from const.passes.lower_levels import LowerLevels

    lowered = manager.run([] if kernel.dialect == "imp" else [LowerLevels()], kernel, _remark)
    inputs, code = tuple(each.tensor for each in lowered.inputs), manager.run([EmitC(bare=bare)], lowered, _remark)
    return Source(code, inputs, tuple(each.tensor for each in lowered.results), kernel.polls)


def _cached(key: str, build: Callable[[], object]) -> Any:
    import json

    key = _compiler_version() + key
    if (data := cache.get(key)) is not None:
        return _decoded(json.loads(data))
    value = build()
    cache.put(key, json.dumps(_encoded(value)).encode())
    return value


@functools.cache
def _compiler_version() -> str:
    """Changes whenever a file of the compiler does, so that no stale entry is ever used."""
    root = os.path.dirname(dialects.__path__[0])
    stamps, folders = [], [os.path.join(root, name) for name in ("dialects", "passes")]
    while folders:
        for entry in os.scandir(folders.pop()):
            if entry.is_file():
                stamps.append((entry.path, entry.stat().st_size, entry.stat().st_mtime_ns))
            elif entry.name != "__pycache__":
                folders.append(entry.path)
    return repr((sorted(stamps), os.stat(__file__).st_mtime_ns))


_KINDS: dict[str, Callable[..., object]] = {
    kind.__name__: kind
    for kinds in (
        (Assign, Declaration, Extent, Location, Machine, Mode, Network, Ref, Schedule, Settings, Slice, Term),
        (Routed, Source),
    )
    for kind in kinds
} | {"Catalogued": named, "Given": given, "complex": complex}


def _encoded(value: Any) -> object:
    if isinstance(value, complex):
        return {"": "complex", "real": value.real, "imag": value.imag}
    if isinstance(value, Given):
        return {"": "Given", "whole": _encoded(value.whole), "place": value.place, "number": _encoded(value.number)}
    if isinstance(value, Catalogued):
        return {"": "Catalogued", "package": value.package, "name": value.name}
    if (kind := type(value).__name__) in _KINDS:
        fields = ((name, getattr(value, name), default) for name, default in _defaults(kind).items())
        return {"": kind} | {name: _encoded(each) for name, each, default in fields if each is not default}
    return list(map(_encoded, value)) if isinstance(value, tuple) else value


@functools.cache
def _defaults(name: str) -> dict[str, object]:
    """The fields of a kind of node. One that has its default value is left out of the cache."""
    kind: Any = _KINDS[name]
    if dataclasses.is_dataclass(kind):
        return {field.name: field.default for field in dataclasses.fields(kind)}
    return {field: kind._field_defaults.get(field, dataclasses.MISSING) for field in kind._fields}


def _decoded(value: object) -> Any:
    if isinstance(value, dict):
        return _KINDS[value[""]](**{name: _decoded(each) for name, each in value.items() if name})
    return tuple(map(_decoded, value)) if isinstance(value, list) else value


def _load_compiler() -> None:
    """Once C must be built, the cache is cold, and so a kernel is likely to be planned and emitted next."""
    from const.passes import manager, templating

    manager.registry()
    for name in ("kernel", "imp", "interface", "signatures", "summary", "support/basics", "support/cells"):
        templating.template(f"{name}.c.j2")


toolchain.while_waiting.append(_load_compiler)
