"""A partitioned network becomes stages that can be called: kernels, dense products and joins."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from const.dialects import limits
from const.dialects.extents import Mode
from const.dialects.notation import BLAS, JOIN, Assign
from const.dialects.outline import outlined, outputs, units
from const.dialects.tn import Network
from const.jit import dense, joins, sources
from const.jit.hints import DTYPES
from const.jit.kernels import CompiledKernel, Results, Shape, laid_out
from const.jit.sources import Fixed, Promise
from const.native import blas, machine
from const.native.threads import count
from const.storage.arrays import Array
from const.storage.formats import Packed
from const.storage.modes import merged_shape
from const.storage.recycling import recycled
from const.storage.sparse import Operand, Sparse

Traits = tuple[tuple[int, str, str], ...]  # each the place of an operand, and an attribute that its declaration gets
THREADED_BLAS = 1 << 15  # multiplications, below which BLAS keeps to one thread by itself


class Stage(NamedTuple):
    """One call. Values have slots in a list: first the operands, and then the results of each stage."""

    run: Callable[..., Any]  # takes its operands and a number of threads, and gives a list
    reads: tuple[int, ...]
    unit: int  # the number of the one that it works for, or -1 if it only converts a value


class Unit(NamedTuple):
    """The statements that one stage computes."""

    statements: list[Assign]
    reads: list[str]
    writes: list[str]
    kernel: Network | None  # with names of its own, unless it is the whole network
    names: Mapping[str, str]  # outside the kernel, for each name inside it


class Variant(NamedTuple):
    """One of a program's kernels, with what is compiled into it for some operands."""

    kernel: int
    fixed: Fixed
    promises: tuple[Promise, ...]


class Shaping:
    """Gives the shapes of a network's tensors from those of its operands."""

    def __init__(self, network: Network, places: Mapping[str, int]) -> None:
        numbers = {dimension: n for n, dimension in enumerate(dict.fromkeys(network.dimensions.values()))}
        self._places = places
        self._declared = {n: d.extent.size for d, n in numbers.items() if d.extent.exact and d.extent.size is not None}
        self._dimensions = {
            t.name: [numbers[network.dimensions[Mode(t.name, mode)]] for mode in range(t.order)]
            for t in network.tensors.values()
        }

    def of_tensors(self, shapes: Sequence[Shape]) -> dict[str, Shape] | None:
        """None if the operands' shapes disagree with each other or with the declarations."""
        sizes = dict(self._declared)
        for name, place in self._places.items():
            for dimension, size in zip(self._dimensions[name], shapes[place]):
                if sizes.setdefault(dimension, size) != size:
                    return None
        return {name: tuple([sizes[dimension] for dimension in each]) for name, each in self._dimensions.items()}


class StepProgram:
    """A partitioned network without slices, for any shapes. `places` tells which operand each of its inputs is."""

    def __init__(self, cut: Network, places: Mapping[str, int], schedule: str) -> None:
        self.cut, self.places, self.schedule = cut, places, schedule
        self.units = [_unit(cut, statements) for statements in units(cut)]
        self.shaping, self.compiled = Shaping(cut, places), lru_cache(64)(self._compile)
        numbers: dict[Network, int] = {}
        self._kernel_of = [numbers.setdefault(unit.kernel, len(numbers)) if unit.kernel else -1 for unit in self.units]
        self.kernels = [sources.with_merged_modes(kernel) if schedule == "auto" else kernel for kernel in numbers]
        self._worth_fixing = lru_cache(None)(lambda n: sources.worth_fixing(self.kernels[n], schedule))

    @cached_property
    def leaves_joins(self) -> set[str]:
        others = (unit for unit in self.units if unit.statements[0].by != JOIN)
        return {*(t.name for t in self.cut.results), *(name for unit in others for name in unit.reads)}

    def fixed(self, unit: int, shapes: Mapping[str, Shape]) -> Fixed:
        """The extents that a unit's kernel has compiled in."""
        number, names = self._kernel_of[unit], self.units[unit].names

        def extent(tensor: str, mode: int) -> int:
            return merged_shape(shapes[names[tensor]], self.kernels[number].tensors[tensor].given_modes)[mode]

        return tuple([(mode, extent(*mode)) for mode in self._worth_fixing(number)])

    def variant(self, unit: int, shapes: Mapping[str, Shape], traits: Traits) -> Variant:
        places = ((name, self.places.get(outer)) for name, outer in self.units[unit].names.items())
        promises = tuple((name, key, value) for name, place in places for n, key, value in traits if n == place)
        return Variant(self._kernel_of[unit], self.fixed(unit, shapes), promises)

    def _compile(self, variant: Variant) -> CompiledKernel:
        network = self.kernels[variant.kernel]
        places = {tensor.name: n for n, tensor in enumerate(network.inputs)}
        return CompiledKernel(sources.source(network, self.schedule, variant.fixed, variant.promises), places)


def _unit(network: Network, statements: list[Assign]) -> Unit:
    if statements[0].by in (BLAS, JOIN):
        return Unit(statements, [ref.tensor for ref in statements[0].operands], [statements[0].target.tensor], None, {})
    kernel, names = outlined(network, statements)
    return Unit(
        statements, [names[tensor.name] for tensor in kernel.inputs], outputs(network, statements), kernel, names
    )


class Stages:
    """A program for exact shapes. `layouts` has the order in memory of dense inputs that are not as declared."""

    def __init__(
        self,
        program: StepProgram,
        shapes: Mapping[str, Shape],
        layouts: Mapping[str, Sequence[int]],
        traits: Traits = (),
    ) -> None:
        self.program, self.shapes, self.dtype = program, shapes, DTYPES[program.cut.value_type]
        self.stages, self._slots, self._dense_slots = list[Stage](), dict(program.places), dict[str, int]()
        self._operands, self._layouts, self._uses_blas = max(program.places.values()) + 1, dict(layouts), False
        self._free = self._operands  # the first slot that nothing has yet
        self.variants = {n: program.variant(n, shapes, traits) for n, unit in enumerate(program.units) if unit.kernel}
        for n, unit in enumerate(program.units):
            if unit.kernel:
                self._add_kernel(n, kernel := program.compiled(self.variants[n]))
            else:
                self._slots[unit.writes[0]] = self._add_statement(n)
        self._results = [self._slots[tensor.name] for tensor in program.cut.results]
        last = {slot: n for n, stage in enumerate(self.stages) for slot in stage.reads}
        self._done = [[slot for slot in stage.reads if last[slot] == n] for n, stage in enumerate(self.stages)]
        compiled = {name for unit in program.units if unit.kernel for name in unit.writes}
        self.ends_in_a_kernel = compiled.issuperset(tensor.name for tensor in program.cut.results)
        self._is_one_kernel = self.ends_in_a_kernel and len(self.stages) == 1
        self.pads = any(program.compiled(variant).source.pads for variant in self.variants.values())
        self.checks = self._is_one_kernel and kernel.checks  # the indices of an operand that is unchecked

    def __call__(self, operands: Sequence[Operand], threads: int | None, out: Array | None = None) -> Results:
        """A single result may or may not be `out`."""
        if self._is_one_kernel:
            run, reads, _ = self.stages[0]
            results: Results = run([operands[slot] for slot in reads], count(threads), out)
            return results
        # BLAS's own default follows the same variable and cores as ours, but knows of no quota.
        holds_blas = self._uses_blas and (threads is not None or machine.quota() is not None)
        cores = count(threads) if holds_blas or threads is not None or self.program.kernels else 1
        if not holds_blas:
            return self._run([*operands[: self._operands]], cores)
        with blas.limited(cores):
            return self._run([*operands[: self._operands]], cores)

    def watched(self, operands: Sequence[Operand], watch: Callable[[Stage, list[Any]], Any]) -> Results:
        """As a call on one thread, but that `watch` runs each stage on its operands."""
        with blas.limited(1):
            return self._run([*operands[: self._operands]], 1, watch)

    def recycled_result(self) -> Array | None:
        """An `out` in the memory of an earlier result, if one kernel with one result is all there is to do."""
        result, *others = self.program.cut.results
        if others or not self._is_one_kernel or not (layout := self._layouts.get(result.name)):
            return None
        found = recycled([self.shapes[result.name][mode] for mode in layout], self.dtype)
        return None if found is None else found.transpose([*map(layout.index, range(len(layout)))])

    def _run(self, values: list[Any], threads: int, watch: Callable[[Stage, list[Any]], Any] | None = None) -> Results:
        with np.errstate(all="ignore"):  # a kernel is silent about infinities too
            for stage, done in zip(self.stages, self._done):
                given = [values[slot] for slot in stage.reads]
                values += watch(stage, given) if watch else stage.run(given, threads)
                del given
                for slot in done:
                    values[slot] = None
        return [values[slot] for slot in self._results]

    def _add(self, run: Callable[[list[Any], int], Any], reads: Sequence[int], unit: int = -1) -> int:
        """Adds a stage that gives one value, and tells its slot."""
        self.stages.append(Stage(lambda given, threads: [run(given, threads)], tuple(reads), unit))
        self._free += 1
        return self._free - 1

    def _add_kernel(self, number: int, kernel: CompiledKernel) -> None:
        unit = self.program.units[number]
        shapes, reads = [self.shapes[name] for name in unit.writes], [self._slots[name] for name in unit.reads]
        self.stages.append(Stage(partial(kernel, shapes), tuple(reads), number))
        first, self._free = self._free, self._free + len(unit.writes)
        for slot, (name, output) in enumerate(zip(unit.writes, kernel.outputs), first):
            if not output.depth:
                self._layouts[name] = output.layout
            is_widened = output.format.dtype != self.dtype
            self._slots[name] = self._add(partial(_narrowed, self.dtype), [slot]) if is_widened else slot

    def _add_statement(self, number: int) -> int:
        (statement,), reads, *_ = self.program.units[number]
        extents = {i: n for ref in statement.refs for i, n in zip(ref.indices, self.shapes[ref.tensor])}
        target, dtype = statement.target, self.dtype
        if statement.by == JOIN:
            run = joins.step(
                statement, extents, dtype, self.program.cut.settings, target.tensor in self.program.leaves_joins
            )
            return self._add(run, [self._slots[name] for name in reads], number)
        limits.check(len(target.indices), limits.ORDER, "modes in a dense intermediate")
        slots = [self._as_array(name) for name in reads]
        get, _, memory = dense.step(statement, extents, [self._layouts[name] for name in reads], dtype)
        self._layouts[target.tensor] = sorted(range(len(memory)), key=lambda m: memory.index(target.indices[m]))
        self._uses_blas |= math.prod(extents.values()) >= THREADED_BLAS
        self._dense_slots[target.tensor] = slot = self._add(lambda given, _: get(given), slots, number)
        return slot

    def _as_array(self, name: str) -> int:
        """The slot of a tensor as an array of the result's type that is contiguous in some order."""
        if name not in self._dense_slots:
            tensor = self.program.cut.tensors[name]
            natural = range(tensor.order)
            layout = self._layouts.setdefault(name, natural if tensor.sparse else tensor.stored or natural)
            convert = partial(_array, self.dtype, None if layout == natural else tuple(layout))
            self._dense_slots[name] = self._add(convert, [self._slots[name]])
        return self._dense_slots[name]


def _array(dtype: np.dtype[Any], layout: tuple[int, ...] | None, given: list[Any], threads: int) -> Operand:
    x = given[0].dense() if isinstance(given[0], Sparse) else given[0]
    if x.dtype == dtype and x.flags.aligned and (x if layout is None else x.transpose(layout)).flags.c_contiguous:
        array: Operand = x
        return array
    if layout is None:
        return laid_out(x, dtype).reshape(x.shape)
    return laid_out(x.transpose(layout), dtype).transpose(np.argsort(layout))


def _narrowed(dtype: np.dtype[Any], given: list[Operand], threads: int) -> Operand:
    """The result of a kernel that --widen-sums has made double."""
    (x,) = given
    if not isinstance(x, Sparse):
        return x.astype(dtype)
    assert isinstance(x.source, Packed)
    return Sparse(x.packed(x.source.format._replace(dtype=dtype), threads), padded=True)
