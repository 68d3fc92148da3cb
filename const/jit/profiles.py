"""Measures what each statement of a call does, and sets that beside the planner's estimates.

The estimates are for one thread, so the steps are run on one. A kernel runs three times over: as it is, for its time;
with --mark-statements, while another thread samples which statement it is in; and with --count-work.
"""

from __future__ import annotations

import ctypes
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from const.dialects import tiles
from const.dialects.modules import Module
from const.dialects.notation import BLAS, Assign
from const.dialects.parser import parse
from const.dialects.sched import Schedule
from const.jit import dumps, joins, sources
from const.jit.dumps import DumpExecutable
from const.jit.executable import Executable
from const.jit.kernels import CompiledKernel, Results, Shape
from const.jit.sliced import Sliced, SlicedStep
from const.jit.stages import Stage, Stages, StepProgram, Variant
from const.jit.tiled import TiledExecutable
from const.native import threads as native_threads
from const.native import toolchain
from const.native.loading import MachineCode
from const.passes import manager, pipelines
from const.passes.optimize.instrument import is_plain
from const.passes.planning import pins
from const.passes.planning.blocks.explain import estimates as estimates_on_tiles
from const.passes.planning.estimates import Estimate, after_tiling, without_a_kernel
from const.passes.planning.forest import with_global_names
from const.passes.planning.sparsity import Sparsity
from const.storage.formats import Coo
from const.storage.sparse import Operand, Sparse

T = TypeVar("T")

BRIEF = 0.05  # seconds. A run that takes less is repeated, and the least time counts.
SAMPLED = 0.2  # seconds, for which the kernels of a call are sampled at least
INTERVAL = 1e-4  # seconds between samples
# A kernel that counts has only the passes that keep it from taking many times as long.
COUNTING = "fix-extents,count-work,batch-fibers,vectorize,gallop,probe-fibers,poll-signals"
UNKNOWN = Estimate(math.nan, math.nan, math.nan)

_alone = threading.Lock()  # The counts of a kernel are the same variables for every thread.


class Measured(NamedTuple):
    """One statement's. A figure that is not known is NaN."""

    statement: str
    by: str
    estimated: Estimate
    true: Estimate


def timed(run: Callable[[], T]) -> tuple[T, float]:
    """A result, and the least of the nanoseconds that a few runs take. The first, which may pack, is not among them."""
    result, times = run(), list[int]()
    while not times or (sum(times) < BRIEF * 1e9 and len(times) < 100):
        del result
        start = time.perf_counter_ns()
        result = run()
        times.append(time.perf_counter_ns() - start)
    return result, min(times)


def lines(ran: Executable | TiledExecutable, operands: Sequence[Operand]) -> list[Measured]:
    """The executable must have just been called on these operands."""
    if isinstance(ran, TiledExecutable):
        return lines(ran.on_entries(), operands) if ran.fell_back else _on_tiles(ran, operands)
    with _alone:
        profiler = _Profiler(SAMPLED / (100 if isinstance(ran.body, Sliced) else len(ran.body.variants) or 1))
        if isinstance(ran.body, Sliced):
            ran.body.through(operands, profiler.sliced)
        else:
            profiler.run(ran.body, operands, ran.planned.program.cut.producers)
        return list(profiler.lines.values())


class _Profiler:
    """Adds up the lines of all the stages that it runs. In slices, each of those runs many times."""

    def __init__(self, sampled: float) -> None:
        self.sampled, self.lines = sampled, dict[object, Measured]()
        self._instrumented: dict[tuple[StepProgram, Variant], tuple[Schedule, _Instrumented]] = {}
        self._sparsities: dict[StepProgram, Sparsity] = {}

    def sliced(self, step: SlicedStep, operands: Sequence[Operand]) -> Results:
        return self.run(step.stages(operands), operands, {s.target.tensor: s for s in step.statements})

    def run(self, stages: Stages, operands: Sequence[Operand], written: Mapping[str, Assign]) -> Results:
        """`written` has the statements as the user is to see them."""

        def watch(stage: Stage, given: list[Any]) -> Any:
            if stage.unit < 0:
                return stage.run(given, 1)
            results, nanoseconds = timed(partial(stage.run, given, 1))
            measure = self._kernel if stage.unit in stages.variants else self._in_numpy
            for name, line in measure(stages, stage.unit, given, results, nanoseconds):
                shown = replace(written[name].unpinned, by=None, slices=()) if name in written else line.statement
                self._add((stages.program, stage.unit, name), line._replace(statement=str(shown)))
            return results

        return stages.watched(operands, watch)

    def _add(self, key: object, line: Measured) -> None:
        if before := self.lines.get(key):
            estimated, true = (Estimate(*map(sum, zip(a, b))) for a, b in zip(before[2:], line[2:]))
            line = line._replace(estimated=estimated, true=true)
        self.lines[key] = line

    def _in_numpy(
        self, stages: Stages, unit: int, given: list[Any], results: list[Any], nanoseconds: float
    ) -> Iterable[tuple[str, Measured]]:
        program, (statement,) = stages.program, stages.program.units[unit].statements
        if program not in self._sparsities:
            self._sparsities[program] = Sparsity(with_global_names(program.cut))
        sparsity, name = self._sparsities[program], statement.target.tensor
        extents = {i: n for ref in statement.refs for i, n in zip(ref.indices, stages.shapes[ref.tensor])}
        if statement.by == BLAS:
            operations = math.prod(extents.values()) * max(len(statement.operands), 1)
        else:
            operations = joins.operations(statement, extents, stages.dtype, program.cut.settings, given)
        true = Estimate(_entries(results[0], program.cut.settings.ring.absent), operations, nanoseconds)
        yield name, Measured("", statement.by or "", without_a_kernel(sparsity, sparsity.network.producers[name]), true)

    def _kernel(
        self, stages: Stages, unit: int, given: list[Any], results: list[Any], nanoseconds: float
    ) -> Iterable[tuple[str, Measured]]:
        program, variant, own = stages.program, stages.variants[unit], stages.program.units[unit]
        network = program.kernels[variant.kernel]
        if (program, variant) not in self._instrumented:
            schedule = sources.stored(network, program.schedule, variant.fixed, variant.promises)
            places = {tensor.name: n for n, tensor in enumerate(network.inputs)}
            loops = manager.run(pipelines.for_calls(), schedule, sources.warn)
            self._instrumented[program, variant] = schedule, _Instrumented(schedule, loops, places)
        assert own.kernel
        shapes, (schedule, kernels) = [stages.shapes[name] for name in own.writes], self._instrumented[program, variant]
        estimates = after_tiling(schedule, pins.estimates_of(own.kernel, sources.OBJECTIVES[program.schedule]))
        for statement, true in kernels.measured(shapes, given, results, nanoseconds, self.sampled):
            name = statement.target.tensor
            line = Measured(str(statement), own.statements[0].by or "", estimates.get(name, UNKNOWN), true)
            yield own.names.get(name, f"{name} in {line.by}"), line


class _Instrumented:
    """The two further kernels of one step."""

    def __init__(self, plain: Module | None, loops: Any, places: Mapping[str, int]) -> None:
        """`plain` is the step before its loops are optimized, if that is known."""
        self.loops, modules = loops, [manager.run([manager.create("mark-statements")], loops, sources.warn)]
        modules += [manager.run(manager.parse_pipeline(COUNTING), plain, sources.warn)] if plain else []
        found = [*map(sources.emitted, modules)]
        toolchain.prepare(found[-1].code)
        self.marked, *self.counting = (CompiledKernel(source, places) for source in found)

    def measured(
        self, shapes: Sequence[Shape], given: Sequence[Operand], results: Results, nanoseconds: float, sampled: float
    ) -> Iterable[tuple[Assign, Estimate]]:
        statements = self.loops.computes
        shares = _sampled(self.marked.library, partial(self.marked, shapes, given, 1), sampled, len(statements))
        counts = [math.nan] * 2 * len(statements)
        for kernel in self.counting:
            loaded = kernel.library.loaded()
            counters = (ctypes.c_int64 * len(counts)).in_dll(loaded.handle, "kernel_profile_counts")
            ctypes.memset(counters, 0, ctypes.sizeof(counters))
            kernel(shapes, given, 1)
            counts = list(counters)
        whole = {t.name: _entries(x, self.loops.settings.ring.absent) for t, x in zip(self.loops.results, results)}
        for n, statement in enumerate(statements):
            entries = whole.get(statement.target.tensor, counts[2 * n + 1])
            yield statement, Estimate(entries, counts[2 * n], shares[n] * nanoseconds)


def _sampled(library: MachineCode, run: Callable[[], object], seconds: float, statements: int) -> list[float]:
    """The share of each statement in the time of a kernel that marks them."""
    if statements == 1:
        return [1.0]
    loaded = library.loaded()
    current = ctypes.c_int32.in_dll(loaded.handle, "kernel_profile_statement")
    samples, done = Counter[int](), threading.Event()

    def sample() -> None:
        native_threads.unbind()
        while not done.wait(INTERVAL):
            samples[current.value] += 1

    run()  # It may have to pack.
    current.value, sampler, end = 0, threading.Thread(target=sample, name="const-sample"), time.perf_counter() + seconds
    sampler.start()
    try:
        while time.perf_counter() < end:
            run()
            current.value = 0
    finally:
        done.set()
        sampler.join()
    total = samples.total() - samples[0]
    return [samples[n + 1] / total if total else 1 / statements for n in range(statements)]


def _entries(x: Operand | Coo, absent: float) -> float:
    if isinstance(x, Sparse) and not absent:
        return x.nnz
    values = x.source.values if isinstance(x, Sparse) else x.values if isinstance(x, Coo) else np.asarray(x)
    return int(np.count_nonzero(values != absent))


def _on_tiles(ran: TiledExecutable, operands: Sequence[Operand]) -> list[Measured]:
    """The list of products tells the counts, which include padding."""
    schedule, found = ran.plan.schedule, ran.inspected(operands)
    assert found
    nests, estimates = tiles.nests(schedule), estimates_on_tiles(ran.plan.network, schedule) if ran.plan.network else {}
    _, nanoseconds = timed(partial(ran.run, ran.plan.library, found, operands, 1))
    library = toolchain.library(sources.over_tiles(schedule, marks=True))
    with _alone:
        shares = _sampled(library, partial(ran.run, library, found, operands, 1), SAMPLED, len(nests))
    inner, steps = tiles.inner_extents(schedule), found.tables.steps
    products = iter(np.bincount(steps[:, 0] // 2, steps[:, 3], sum(len(nest.statement.terms) for nest in nests)))
    each = []
    for (statement, _, _), share in zip(nests, shares):
        target, operations = statement.target, 0.0
        for term in statement.terms:
            cells = math.prod(inner.get(index, 1) for index in {*target.indices, *term.indices})
            operations += next(products) * cells * len(term.factors)
        true = Estimate(found.tiles[target.tensor] * tiles.cells(schedule.tensors[target.tensor]), operations, 0.0)
        estimated = estimates.get(target.tensor, UNKNOWN)
        each.append(
            Measured(str(statement.unpinned), "tiles", estimated, true._replace(nanoseconds=share * nanoseconds))
        )
    return each


def of_dump(ran: DumpExecutable, text: str, file: str, operands: Sequence[Operand]) -> list[Measured]:
    """It has no estimates. Loops that are optimized already have no counts, and imp has no statements to tell apart."""
    module = dumps.planned(parse(text, file))
    loops: Any = dumps.optimized(module)
    if module.dialect == "imp" or not loops.computes:
        return []
    plain = module if isinstance(module, Schedule) or module.dialect == "cin" or is_plain(loops) else None
    results, nanoseconds = timed(partial(ran, operands, 1))
    with _alone:
        each = _Instrumented(plain, loops, ran.plan.places).measured(
            ran.shapes, operands, results, nanoseconds, SAMPLED
        )
        return [Measured(str(statement), "kernel", UNKNOWN, true) for statement, true in each]
