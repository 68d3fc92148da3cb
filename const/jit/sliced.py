"""Runs a network whose statements stand in loops over slices. Each step is a program of its own, on windows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from const.dialects import slices
from const.dialects.notation import Assign, Ref, Slice
from const.dialects.outline import turn, units
from const.dialects.tn import Network
from const.jit.hints import DTYPES
from const.jit.kernels import Results, Shape
from const.jit.stages import Shaping, Stages, StepProgram
from const.jit.windows import DenseGathering, Gathering, Span, SparseGathering, window_of
from const.native.progress import progress
from const.storage.arrays import Array, in_type, memory_order
from const.storage.sparse import Operand, Sparse

PATIENCE = 2.0  # seconds, after which a run shows its progress

Windows = Mapping[str, Span]  # of the loops around a place, by index


class SlicedStep:
    def __init__(self, network: Network, statements: list[Assign], schedule: str) -> None:
        own, reads = turn(network, statements)
        self.statements = statements
        self.target, self.slices, self.reads = statements[-1].target, statements[-1].slices, list(reads.values())
        self._program = StepProgram(own, {name: n for n, name in enumerate(reads)}, schedule)
        self._stages = lru_cache(64)(self._for)

    def stages(self, operands: Sequence[Operand]) -> Stages:
        layouts = tuple([None if isinstance(x, Sparse) else memory_order(x) for x in operands])
        return self._stages(tuple([x.shape for x in operands]), layouts)

    def _for(self, shapes: tuple[Shape, ...], layouts: tuple[tuple[int, ...] | None, ...]) -> Stages:
        every = self._program.shaping.of_tensors(shapes)
        assert every is not None
        return Stages(self._program, every, {name: each for name, each in zip(self._program.places, layouts) if each})


class Turns(NamedTuple):
    over: Slice
    body: list[Item]


class Item(NamedTuple):
    """A step or a loop, as it stands in a body."""

    run: SlicedStep | Turns
    last: SlicedStep
    done: list[str]  # the tensors of that body which nothing reads after it


Run = Callable[[SlicedStep, Sequence[Operand]], Results]  # how a step is run on one turn's windows
_Values: TypeAlias = "dict[str, tuple[Operand, int] | Gathering]"  # with the number of loops whose window each is


class Sliced:
    pads = True  # Its kernels are built only as it runs, and any of them may.

    def __init__(self, network: Network, places: Mapping[str, int], schedule: str, shapes: Mapping[str, Shape]) -> None:
        """`shapes` has those of the inputs."""
        own = {t.name: n for n, t in enumerate(network.inputs)}
        every = Shaping(network, own).of_tensors([shapes[name] for name in own])
        assert every is not None
        self.network, self._places, self._shapes = network, places, every
        self._extents = {index: n for ref in network.refs for index, n in zip(ref.indices, every[ref.tensor])}
        steps = [SlicedStep(network, statements, schedule) for statements in units(network)]
        self._body, self._calls = _nested(steps, 0), sum(math.prod(s.parts for s in step.slices) for step in steps)
        self._dtype, ring = DTYPES[network.value_type], network.settings.ring
        self._absent = self._dtype.type(in_type(ring.absent, self._dtype))
        self._add = ring.addition.numpy(np, self._absent)

    def __call__(self, operands: Sequence[Operand], threads: int | None, out: Array | None = None) -> Results:
        return self.through(operands, lambda step, given: step.stages(given)(given, threads))

    def through(self, operands: Sequence[Operand], run: Run) -> Results:
        values: _Values = {name: (operands[place], 0) for name, place in self._places.items()}
        with progress("slices", self._calls, "step", PATIENCE) as advance, np.errstate(all="ignore"):
            self._run(self._body, {}, values, run, advance)
        return [result[0] for tensor in self.network.results if isinstance(result := values[tensor.name], tuple)]

    def _run(
        self, body: list[Item], windows: Windows, values: _Values, how: Run, advance: Callable[[], object]
    ) -> None:
        for run, last, done in body:
            name = last.target.tensor
            if isinstance(run, SlicedStep):
                values[name] = _with_part(values.get(name), run, windows, values, how)
                advance()
            else:
                if is_outermost := name not in values:
                    values[name] = gathering = self._gathering(last, windows)
                extent, index = self._extents[run.over.name], run.over.name
                width = slices.width(extent, run.over.parts)
                for start in range(0, max(extent, 1), width):
                    self._run(run.body, {**windows, index: Span(start, width)}, values, how, advance)
                if is_outermost:
                    values[name] = gathering.whole(), len(windows)
                    del gathering
            for each in done:
                del values[each]

    def _gathering(self, step: SlicedStep, windows: Windows) -> Gathering:
        target, own = step.target, step.slices[len(windows) :]
        whole = zip(target.indices, self._shapes[target.tensor])
        shape = tuple(windows[index].within(extent) if index in windows else extent for index, extent in whole)
        terms = math.prod(parts for index, parts in own if index not in target.indices)
        if self.network.tensors[target.tensor].sparse:
            return SparseGathering(shape, len(windows), self._add, terms)
        return DenseGathering(shape, len(windows), self._add, terms, self._absent)


def _with_part(
    gathering: tuple[Operand, int] | Gathering | None,
    step: SlicedStep,
    windows: Windows,
    values: _Values,
    run: Run,
) -> tuple[Operand, int] | Gathering:
    """Runs a step on this turn's windows. What it gives is its tensor's value here, unless that is being gathered."""
    operands = []
    for ref in step.reads:
        value = values[ref.tensor]
        assert isinstance(value, tuple)
        operands.append(window_of(value[0], _by_mode(ref, windows, value[1])))
    (part,) = run(step, operands)
    if not isinstance(gathering, Gathering):
        return part, len(windows)
    gathering.add(part, _by_mode(step.target, windows, gathering.depth))
    return gathering


def _by_mode(ref: Ref, windows: Windows, depth: int) -> list[Span | None]:
    """The windows of a tensor that holds only those of the outer `depth` loops to begin with."""
    inner = dict(list(windows.items())[depth:])
    return [inner.get(index) for index in ref.indices]


def _nested(steps: list[SlicedStep], depth: int) -> list[Item]:
    runs = [list(run) for _, run in groupby(steps, lambda step: step.slices[depth : depth + 1] or step)]
    last_reader = {ref.tensor: n for n, run in enumerate(runs) for step in run for ref in step.reads}
    items = [
        Item(Turns(run[0].slices[depth], _nested(run, depth + 1)) if run[0].slices[depth:] else run[0], run[-1], [])
        for run in runs
    ]
    for name in (item.last.target.tensor for item in items[:-1]):
        if name in last_reader:  # A result is not.
            items[last_reader[name]].done.append(name)
    return items
