"""Runs the compiler's passes, or finds what they gave in the cache."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from const.dialects import limits
from const.dialects.extents import Mode
from const.dialects.notation import Declaration
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.jit.stored import Routed, Source, cached
from const.native import toolchain
from const.storage import packing
from const.storage.columns import FEW

if TYPE_CHECKING:
    from const.dialects.imp.module import ImpKernel
    from const.dialects.loop import LoopKernel

OBJECTIVES = {"auto": "time", "paper": "order", "unfused": "unfused", "nary": "nary"}


Fixed = tuple[tuple[Mode, int], ...]  # modes of inputs, each with its exact extent
Promise = tuple[str, str, str]  # an input, and an attribute with its value, which changes its code but not its plan


def partitioned(network: Network, schedule: str, always_compile: bool) -> Routed:
    def cut() -> Routed:
        from const.passes import manager, partition
        from const.passes.planning import padding
        from const.passes.planning.memory import held

        if not is_one_kernel(network, schedule):
            found = manager.run([partition.Partition(always_compile)], _binary(network, schedule), warn)
            size = held(found, "time")
        else:
            found = _in_one_kernel(network)
            size = 0.0 if schedule == "nary" else held(_in_one_kernel(_binary(network, schedule)), OBJECTIVES[schedule])
        return Routed(found, size, padding.between_steps(found) if padding.matters(found) else None)

    if network.is_slight and not always_compile and len(network.refs) < 16:
        return cut()  # Planning it takes less time than the look-up.
    found: Routed = cached(repr(("partitioned", str(network), schedule, always_compile)), cut)
    return found


def sliced(network: Network, schedule: str, margin: int, memory: int) -> Network | None:
    """A partitioned network in slices for its measured extents, or None if it fits as it is."""

    def cut() -> Network | None:
        from const.passes import manager, slice

        is_whole = is_one_kernel(network, schedule)
        binary = _in_one_kernel(_binary(network, schedule)) if is_whole else network
        fitting = slice.SliceToFit(margin, OBJECTIVES[schedule] if is_whole else "time", memory)
        found: Network = manager.run([fitting], binary, warn)
        return None if found.statements == binary.statements else found

    found: Network | None = cached(repr(("sliced", str(network), schedule, margin, memory)), cut)
    return found


def _binary(network: Network, schedule: str) -> Network:
    from const.passes import binarize, manager  # `pipelines` would import the solver, which a small call never needs

    found: Network = manager.run(binarize.binarizing(schedule == "unfused"), network, warn)
    return found


def is_one_kernel(network: Network, schedule: str) -> bool:
    """The paper's schedules are those of one kernel."""
    return schedule != "auto" and len(network.refs) <= limits.FUSED


def _in_one_kernel(network: Network) -> Network:
    return replace(network, statements=tuple(replace(s, by="kernel") for s in network.statements))


def tiled(network: Network, always_compile: bool) -> Schedule | None:
    """The schedule of the network over tiles, if those are estimated to pay."""

    def plan() -> Schedule | None:
        from const.passes import manager, solve_fusion, split_blocks

        split = manager.run([split_blocks.SplitBlocks(large_only=not always_compile)], network, warn)
        return None if split is network else manager.run([solve_fusion.SolveFusion("time")], split, warn)

    found: Schedule | None = cached(repr(("tiled", str(network), always_compile)), plan)
    return found


def over_tiles(schedule: Schedule, marks: bool = False) -> str:
    """The C of the kernel that runs a list of products of tiles."""

    def build() -> str:
        from const.passes import emit_c, lower_tiles, manager

        return str(manager.run([lower_tiles.LowerTiles(True, marks), emit_c.EmitC(bare=True)], schedule, warn))

    found: str = cached(repr(("over tiles", str(schedule), marks)), build)
    return found


def with_merged_modes(network: Network) -> Network:
    """One kernel's network, with those modes merged for which that pays."""

    def merge() -> Network:
        from const.passes import manager, merge_modes

        found: Network = manager.run([merge_modes.MergeModes()], network, warn)
        return found

    may_pay = not network.is_slight and any(t.order > 1 and t.fibers and not t.calls for t in network.inputs)
    if not (may_pay or network.settings.passes):  # This spares most calls the look-up.
        return network
    found: Network = cached(repr(("merged", str(network))), merge)
    return found


def worth_fixing(network: Network, schedule: str) -> tuple[Mode, ...]:
    """Modes of the inputs of one step whose exact extents would make its kernel faster."""

    def find() -> tuple[Mode, ...]:
        from const.passes.planning.extents import worth_fixing

        return worth_fixing(_scheduled(network, schedule))

    found: tuple[Mode, ...] = () if network.is_slight else cached(repr(("fixed", str(network), schedule)), find)
    return found


def source(network: Network, schedule: str, fixed: Fixed = (), promises: Sequence[Promise] = ()) -> Source:
    """The C of one step, with the extents of some modes compiled in.

    It is for our own calls, which can adapt to the passes that change its function's signature.
    """

    def build() -> Source:
        from const.passes import manager, pipelines
        from const.passes.planning import padding

        planned = stored(network, schedule, fixed, promises)
        if any(t.sparse and t.modes != tuple(range(t.order)) and (t.nnz or 0) > FEW for t in planned.results):
            packing.prepare()  # Its entries will have to be sorted, and the two compilers can run side by side.
        return emitted(manager.run(pipelines.for_calls(), planned, warn))._replace(pads=padding.in_levels(planned))

    found: Source = cached(repr(("source", str(network), schedule, fixed, promises)), build)
    return found


def stored(network: Network, schedule: str, fixed: Fixed, promises: Sequence[Promise]) -> Schedule:
    """The schedule of one step, once it is settled how every tensor is stored."""
    from const.passes import manager, pipelines
    from const.passes.planning.extents import with_extents

    exact = with_extents(_scheduled(network, schedule), fixed)
    exact = replace(exact, declared=tuple(_promised(t, promises) for t in exact.declared))
    found: Schedule = manager.run(pipelines.storing(OBJECTIVES[schedule], sorts=True), exact, warn)
    return found


@functools.lru_cache(32)
def _scheduled(network: Network, schedule: str) -> Schedule:
    from const.passes import manager, pipelines

    network.verify()
    passes = pipelines.scheduling(OBJECTIVES[schedule], is_binary=schedule == "auto")
    found: Schedule = manager.run(passes, network, warn)
    return found


def standing_alone(network: Network, schedule: str) -> str:
    """The C of a whole network as one kernel, with its interface. It is what `const-opt -O --emit-c` prints."""

    def build() -> str:
        from const.passes import emit_c, manager, pipelines

        network.verify()
        return str(manager.run([*pipelines.whole("tn", OBJECTIVES[schedule]), emit_c.EmitC()], network, warn))

    found: str = cached(repr(("standing alone", str(network), schedule)), build)
    return found


def warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def _promised(tensor: Declaration, promises: Sequence[Promise]) -> Declaration:
    attributes: dict[str, Any] = {key: value for name, key, value in promises if name in (tensor.name, tensor.copy)}
    return replace(tensor, **attributes) if tensor.sparse and tensor.order else tensor


def emitted(kernel: LoopKernel | ImpKernel) -> Source:
    from const.passes import manager
    from const.passes.emit_c import EmitC
    from const.passes.lower_levels import LowerLevels

    lowered = manager.run([] if kernel.dialect == "imp" else [LowerLevels()], kernel, warn)
    inputs, code = tuple(each.tensor for each in lowered.inputs), manager.run([EmitC(bare=True)], lowered, warn)
    return Source(code, inputs, tuple(each.tensor for each in lowered.results), kernel.polls)


def _load_compiler() -> None:
    """Once C must be built, the cache is cold, and so a kernel is likely to be planned and emitted next."""
    from const.passes import manager, templating

    manager.registry()
    for name in ("kernel", "imp", "interface", "signatures", "summary", "support/basics", "support/cells"):
        templating.template(f"{name}.c.j2")


toolchain.while_waiting.append(_load_compiler)
