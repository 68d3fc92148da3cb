"""Reads a user's text in any dialect, and runs a dump: a module that has its plan already.

A schedule and concrete index notation are optimized, as by -O. Loops and imp run as they stand, so that an edit shows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from const.dialects import tiles
from const.dialects.diagnostics import Error
from const.dialects.notation import Assign, Declaration, Extent, Ref, Term, indices_of, with_operands
from const.dialects.sched import Schedule
from const.dialects.tn import Network, Statements
from const.jit import sources
from const.jit.executable import Wanted
from const.jit.hints import DTYPES
from const.jit.kernels import CompiledKernel, Results, Shape
from const.jit.stages import Shaping
from const.jit.stored import Parsed, Source, cached
from const.native.threads import count
from const.storage.arrays import Array, in_type
from const.storage.modes import merged_shape
from const.storage.sparse import Operand, Sparse

if TYPE_CHECKING:
    from const.dialects.imp.module import Formal, ImpKernel
    from const.dialects.modules import Module


def parsed(text: str, file: str) -> Parsed:
    def parse() -> Parsed:
        from const.dialects import parser

        module = parser.parse(text, file)
        if isinstance(module, Network) and not any(t.tiles or t.merged for t in module.declared):
            return Parsed(module.unsliced())  # Slices are chosen for the operands at hand.
        if isinstance(module := planned(module), Schedule) and tiles.is_split(module):
            sources.over_tiles(module)  # It may refuse the schedule.
            return Parsed(_on_entries(module), module)
        kernel = lowered(module, polls=True)
        return Parsed(_interface(kernel), sources.emitted(kernel))

    found: Parsed = cached(repr(("parsed", text, file)), parse)
    return found


def planned(module: Module) -> Module:
    """A network whose modes a pass has changed takes other operands than it declares, and so counts as a dump."""
    from const.passes import manager, pipelines, solve_fusion

    is_split = isinstance(module, Network) and tiles.is_split(module)
    passes = [solve_fusion.SolveFusion("time")] if is_split else pipelines.planning(module.dialect)
    found: Module = manager.run(passes, module, sources.warn)
    return found


def optimized(module: Module) -> Module:
    from const.passes import manager, pipelines

    is_final = module.dialect in ("loop", "imp")
    found: Module = module if is_final else manager.run([pipelines.Optimize()], module, sources.warn)
    return found


def lowered(module: Module, polls: bool) -> ImpKernel:
    from const.passes import manager

    passes = [*["poll-signals"] * polls, "lower-levels"] if module.dialect != "imp" else []
    found: ImpKernel = manager.run(map(manager.create, passes), optimized(module), sources.warn)
    return found


def _interface(kernel: ImpKernel) -> Network:
    """A network with the same operands and results, whose indices tell which extents must agree. It is never run."""
    from const.passes.lower_tiles import TABLES

    if {*TABLES} <= {each.name for each in kernel.inputs}:
        cause = "this kernel takes a list of products of tiles, which is worked out from its schedule"
        raise Error(f"{cause}; run the dump from before --lower-tiles", kernel.at)
    (inputs, factors), (results, targets) = (zip(*map(_as_given, each)) for each in (kernel.inputs, kernel.results))
    for target in targets:
        if not {*target.indices} <= {*indices_of(factors)}:
            raise Error(f"no input gives '{target.tensor}' all of its extents", target.at)
    declared = {t.name: t for t in reversed(inputs)}
    masks = {ref.tensor for statement in kernel.computes for ref in statement.operands if ref.pattern}
    masks = {t.copy or t.name for t in (each.tensor for each in kernel.inputs) if t.name in masks}
    factors += tuple(replace(ref, pattern=True) for ref in factors if ref.tensor in masks)
    statements = tuple(Assign(target, (Term(factors),), at=target.at) for target in targets)
    settings = kernel.settings.with_results(tensor.name for tensor in results)
    return Network(
        (*map(declared.__getitem__, dict.fromkeys(t.name for t in inputs)), *results), statements, settings=settings
    )


def _as_given(formal: Formal) -> tuple[Declaration, Ref]:
    """An operand as its user has it: with no mode for blocks, and with merged modes apart."""
    t, modes = formal.tensor, dict[int, tuple[str, Extent]]()
    names = dict(zip(t.modes, formal.extents))
    for n, own in enumerate(t.given_modes or [(mode,) for mode in range(t.order - bool(t.blocks))]):
        modes |= {m: (f"{names[n]}.{k}", Extent()) if own[1:] else (names[n], t.shape[n]) for k, m in enumerate(own)}
    indices, shape = (tuple(modes[mode][n] for mode in sorted(modes)) for n in (0, 1))
    whole = Declaration(t.copy or t.name, t.sparse, shape, t.value_type, threshold=t.threshold, at=t.at)  # type: ignore[arg-type]
    whole = replace(whole, uniform=t.uniform, swaps=None if t.tiles else t.swaps)
    return whole, Ref(whole.name, tuple(str(index).replace("_size", "") for index in indices), at=t.at)


def _on_entries(schedule: Statements) -> Network:
    """The network that was split into tiles, which also serves where a call cannot run on those."""

    def ref(old: Ref) -> Ref:
        return replace(old, tensor=schedule.tensors[old.tensor].copy or old.tensor, indices=tiles.outer(schedule, old))

    def declaration(t: Declaration) -> Declaration:
        shape = (Extent(),) * len(tiles.sizes(t))
        return Declaration(t.name, t.sparse, shape, t.value_type, threshold=t.threshold, swaps=t.swaps, at=t.at)

    declared = tuple(declaration(t) for t in (*schedule.inputs, *schedule.results) if not t.copy)
    statements = tuple(replace(with_operands(s.unpinned, ref), target=ref(s.target)) for s in schedule.statements)
    return Network(declared, statements, at=schedule.at, settings=schedule.settings._replace(passes=()))


class DumpPlan:
    """A dump serves all operands that do not contradict it."""

    def __init__(self, interface: Network, source: Source, results: Sequence[Declaration]) -> None:
        """`results` are declared as the call wants them."""
        self.interface, self.source, self.results = interface, source, results
        self.places = {tensor.name: n for n, tensor in enumerate(interface.inputs)}
        self._shaping = Shaping(interface, self.places)

    @cached_property
    def kernel(self) -> CompiledKernel:
        return CompiledKernel(self.source, self.places)

    def executable(self, shapes: tuple[Shape, ...]) -> DumpExecutable | None:
        if any(len(shape) != tensor.order for shape, tensor in zip(shapes, self.interface.inputs)):
            return None
        every = self._shaping.of_tensors(shapes)
        return None if every is None else DumpExecutable(self, every)


class DumpExecutable:
    ends_in_a_kernel, checks = False, False

    def __init__(self, plan: DumpPlan, shapes: Mapping[str, Shape]) -> None:
        self.plan, self.results, self.wanted = plan, plan.results, [Wanted(None, None)] * len(plan.results)
        self.dtype = DTYPES[plan.source.results[0].value_type]
        self.absent = in_type(plan.interface.settings.ring.absent, self.dtype)
        self.shapes = [shapes[tensor.name] for tensor in plan.results]
        for t in (*plan.source.inputs, *plan.source.results):
            _check_extents(t, merged_shape(shapes[t.copy or t.name], t.given_modes))
        self.kernel = plan.kernel

    @property
    def planned(self) -> NoReturn:
        raise Error("a dump has no gradients; compile the network that it came from, or use torch.no_grad()")

    def __call__(self, operands: Sequence[Operand], threads: int | None, out: Array | None = None) -> Results:
        for t in self.plan.source.inputs:
            x = operands[self.plan.places[t.copy or t.name]]
            if t.depth and t.index != "i64" and isinstance(x, Sparse) and x.stored_entries >= 1 << 31:
                raise Error(f"operand '{t.copy or t.name}' has too many entries for index(i32)", t.at)
            if (own := DTYPES[t.value_type]) != self.dtype and not _holds(own, x):
                raise Error(f"operand '{t.copy or t.name}' has values that type({t.value_type}) cannot hold", t.at)
        return self.kernel(self.shapes, operands, count(threads), out)


def _holds(dtype: np.dtype[Any], x: Operand) -> bool:
    """A network would convert the operand straight to the type that it computes in, and so not round it on the way."""
    if np.can_cast(x.dtype, dtype):
        return True
    with np.errstate(all="ignore"):
        values = x.values() if isinstance(x, Sparse) else x
        return bool(np.array_equal(values.astype(dtype), values, equal_nan=True))


def _check_extents(t: Declaration, shape: Shape) -> None:
    for mode, (size, extent) in enumerate(zip(shape, t.shape)):
        if extent.exact and size != extent.size:
            raise Error(f"mode {mode} of '{t.name}' comes to {size} with these operands, and not to {extent}", t.at)
        if size >= 1 << 31 and t.depth and t.index != "i64":
            raise Error(f"mode {mode} of '{t.name}' has extent {size}, so its network needs index(i64) there", t.at)
