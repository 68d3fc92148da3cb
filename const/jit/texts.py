"""What a kernel shows of the plan that ran: its explanation, its C, and its network with the measured hints."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from const.dialects import kinds
from const.dialects.diagnostics import Error
from const.dialects.notation import Declaration, listed
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.jit import dumps, hints, sources
from const.jit.executable import Executable, Planned
from const.jit.hints import TYPE_NAMES
from const.jit.sliced import Sliced
from const.jit.sources import OBJECTIVES
from const.jit.stages import Stages
from const.jit.tiled import TiledExecutable

if TYPE_CHECKING:
    from const.passes.manager import Pass

Ran = Executable | TiledExecutable


def explanation(ran: Ran) -> str:
    if isinstance(ran, Executable):
        cut = ran.body.network if isinstance(ran.body, Sliced) else ran.planned.program.cut
        outgrown = f"\nAn intermediate outgrew these estimates, so the slices allow for {ran.margin} times as much.\n"
        return of_network(ran.planned.chosen, ran.planned.schedule, cut) + outgrown * (ran.margin > 1)
    if ran.fell_back:
        cause = "Its result on tiles was not all finite" if ran.figures else "Its patterns did not suit tiles"
        return f"{explanation(ran.on_entries())}\nThe latest call ran on entries. {cause}.\n"
    from const.passes.planning.blocks.explain import explain

    return explain(ran.plan.network, ran.plan.schedule, ran.figures)


def of_network(network: Network, schedule: str, cut: Network | None = None) -> str:
    from const.passes.planning.explain import explain

    return explain(network, cut, OBJECTIVES[schedule])


def of_dump(text: str, file: str) -> str:
    """The loops that it comes to. It was not planned here, so there are no estimates and no other plans."""
    from const.dialects.parser import parse
    from const.passes.planning.blocks.explain import explain

    dump = dumps.parsed(text, file).dump
    if isinstance(dump, Schedule):
        return explain(None, dump, None)
    return f"// A dump is run as it is planned, and comes to this.\n{dumps.optimized(dumps.planned(parse(text, file)))}"


def c_of_dump(text: str, file: str) -> str:
    from const.dialects.parser import parse
    from const.passes import emit_c, manager

    network, dump = dumps.parsed(text, file)
    if isinstance(dump, Schedule):
        return sources.standing_alone(network, "auto")
    kernel = dumps.lowered(dumps.planned(parse(text, file)), polls=False)
    return str(manager.run([emit_c.EmitC()], kernel, sources.warn))


def c_source(ran: Ran) -> str:
    """A file that stands alone, and so has the whole network as one kernel, on entries."""
    return sources.standing_alone(measured(ran), ran.planned.schedule)


def measured(ran: Ran) -> Network:
    """The network that the passes were given, with the exact extents beside the rounded ones."""
    if isinstance(ran, Executable):
        return hints.with_shapes(ran.planned.chosen, ran.shapes)
    return hints.with_shapes(ran.plan.network or ran.planned.chosen, ran.plan.shaping.of_tensors(ran.shapes) or {})


def tn_source(ran: Ran, names: Sequence[str]) -> str:
    """`names` are those of the call's operands, of which some may have been one and the same."""
    network, places = as_called(measured(ran), ran.planned), ran.planned.places
    notes = ["The hints were measured on the operands. These flags of const-opt give the plan that ran:"]
    notes += (f"  {title}: {flags}" if title else f"  {flags}" for title, flags in _commands(ran))
    if repeated := [name for name in names if name not in places]:
        notes.append(f"A tensor that was given again, as {listed(repeated)}, is one input here, and is passed once.")
    return "".join(f"// {note}\n" for note in notes) + str(network)


def as_called(network: Network, planned: Planned) -> Network:
    """With the patterns and the types that its results are handed back in, so that its text gives the same."""
    inputs, wanted = {n: name for name, n in planned.places.items()}, dict(zip(network.results, planned.wanted))

    def with_pattern(t: Declaration) -> Declaration:
        return replace(t, pattern=inputs[place]) if t in wanted and (place := wanted[t].pattern) is not None else t

    def with_type(t: Declaration) -> Declaration:
        narrow = next((each.dtype for result, each in wanted.items() if result.name == t.name), None)
        return t if narrow is None else replace(t, type=TYPE_NAMES[narrow])

    found = replace(network, declared=tuple(map(with_pattern, network.declared)))
    with suppress(Error):  # Real inputs that are planned for as complex may not let a result be known as real.
        kinds.verify(typed := replace(found, declared=tuple(map(with_type, found.declared))))
        return typed if typed.value_type == found.value_type else found
    return found


def _commands(ran: Ran) -> Iterator[tuple[str, str]]:
    """The flags for the steps and for each kernel, each after what they give."""
    from const.passes import binarize, partition, slice, solve_fusion, split_blocks

    planned, objective = ran.planned, OBJECTIVES[ran.planned.schedule]
    if isinstance(ran, TiledExecutable):
        yield "on tiles", _flags([split_blocks.SplitBlocks(), solve_fusion.SolveFusion("time")])
        yield from _commands(ran.on_entries()) if ran.fell_back else ()
        return
    cutting = [*binarize.binarizing(objective == "unfused"), partition.Partition(planned.always_compile)]
    if isinstance(ran.body, Sliced):
        kernels = objective if sources.is_one_kernel(planned.chosen, planned.schedule) else "time"
        yield "the steps", _flags([*cutting, slice.SliceToFit(ran.margin, kernels, ran.memory)])
        return
    is_whole = len(planned.program.units) == 1 and bool(ran.body.variants)
    if not is_whole:
        yield "the steps", _flags(cutting)
    seen: Mapping[int, int] = {variant.kernel: n for n, variant in reversed(ran.body.variants.items())}
    for n in sorted(seen.values()):
        name = planned.program.units[n].statements[0].by or ""
        outlining = [] if is_whole and objective != "time" else [*cutting, partition.Outline(name)]
        yield "" if is_whole else name, _for_kernel(ran.body, n, outlining)


def _for_kernel(stages: Stages, unit: int, outlining: Sequence[Pass]) -> str:
    from const.passes import merge_modes, pipelines, specialize

    program, variant = stages.program, stages.variants[unit]
    network, objective = program.kernels[variant.kernel], OBJECTIVES[program.schedule]
    merges = network != program.units[unit].kernel
    sorts = any(t.blocks and t.blocks[2:] for t in program.compiled(variant).source.inputs)
    if objective == "time" and not (program.units[1:] or merges or sorts):
        return "-O"
    passes = [*outlining, *[merge_modes.MergeModes()] * merges]
    passes += [*pipelines.scheduling(objective, is_binary=objective == "time"), specialize.Specialize()]
    return _flags([*passes, *pipelines.storing(objective, sorts), pipelines.Optimize()])


def _flags(passes: Sequence[Pass]) -> str:
    from const.passes.manager import flag

    return listed(map(flag, passes), " ")
