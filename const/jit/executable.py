"""From a network with its operands' hints to what computes it within the memory allowed.

A `Planned` network serves all operands whose rounded figures agree. An `Executable` is that plan for exact shapes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from const.dialects import masks
from const.dialects.diagnostics import Error, in_bytes
from const.dialects.notation import listed
from const.dialects.tn import Network
from const.jit import hints, sources
from const.jit.hints import DTYPES
from const.jit.kernels import DENSE_RESULT, Corrupt, Results, Shape
from const.jit.sliced import Sliced
from const.jit.stages import Shaping, Stages, StepProgram, Traits
from const.jit.stored import Routed
from const.native import machine
from const.storage import recycling
from const.storage.arrays import Array, in_type
from const.storage.memory import OutOfMemory, refusal, require
from const.storage.patterns import Deferred
from const.storage.sparse import Operand, Sparse

ROUNDING = 4  # how many times larger than planned a tensor may be, since its extents were rounded
SLIGHT = 64 << 20  # bytes, which a process is taken to have free without asking the system
MARGINS = [4**n for n in range(1, 9)]  # on the estimates of sparse intermediates, once one has outgrown its room
MOST_RUNS = 5  # of one call
FEW_PARTS = 4096  # numbers, which BLAS looks through on one thread, and sooner than NumPy starts a reduction


class Wanted(NamedTuple):
    """What is left to do to one result, once it has been computed."""

    pattern: int | None  # the place of the operand whose entries it must have
    dtype: np.dtype[Any] | None  # its type, if that is not the one that the network computes in


class Planned:
    def __init__(
        self,
        network: Network,
        pinned: Network | None,
        places: Mapping[str, int],
        schedule: str,
        always_compile: bool,
        wanted: Sequence[Wanted],
    ) -> None:
        """`network` has the operands' hints, and `places` tells which operand each of its inputs is.

        If it has been tuned, `pinned` is the same with the plan that won.
        """
        self.chosen = pinned or network  # what the passes are given
        self.network, self.places, self.schedule, self.wanted = network, places, schedule, wanted
        self.always_compile = always_compile
        self._fills = any(term.fills or not term.factors for s in network.statements for term in s.terms)
        self.executable = lru_cache(64)(self._executable)

    @cached_property
    def partitioned(self) -> Routed:
        """It is put off, since a call on tiles needs it only to fall back on."""
        return sources.partitioned(self.chosen, self.schedule, self.always_compile)

    @cached_property
    def program(self) -> StepProgram:
        return StepProgram(self.partitioned.network, self.places, self.schedule)

    @cached_property
    def unpadded(self) -> Planned:
        """The plan under `padding none`, and without the pins that would pad all the same."""
        network, declared = self.network, tuple(replace(t, levels=None) for t in self.network.declared)
        network = replace(network, declared=declared, settings=network.settings._replace(padding=False))
        return Planned(network, None, self.places, self.schedule, self.always_compile, self.wanted)

    def may_hide_nan(self, operands: Sequence[Operand]) -> bool:
        """Whether padding could make a NaN of an operand's value, which a comparison would keep out of the results."""
        return bool(self._compared) and not all(_is_finite(operands[place]) for place in self._compared)

    @cached_property
    def _compared(self) -> set[int]:
        """The places of the operands that something is computed from, which such a comparison then reads."""
        network = self.network
        terms = (term for statement in network.statements for term in statement.terms if term.operator.hides_nan)
        read = {ref.tensor for term in terms for ref in term.factors if ref.tensor in network.producers}
        return {place for name, place in self.places.items() if read and read & network.dependents([name])}

    def with_hints(self, network: Network) -> Planned:
        """The same plan, for a network with more hints that did not change it."""
        other = copy.copy(self)
        other.chosen, other.partitioned, other.program = network, self.partitioned, self.program
        other.executable = lru_cache(64)(other._executable)
        return other

    def _executable(self, shapes: tuple[Shape, ...], traits: Traits = ()) -> Executable | None:
        if self._fills and (own := Shaping(self.network, self.places).of_tensors(shapes)):
            _check_fills(self.network, own)
        every = self.program.shaping.of_tensors(shapes)
        return None if every is None else Executable(self, every, traits)


def _check_fills(network: Network, shapes: Mapping[str, Shape]) -> None:
    """Refuses a result that a function or a number gives more cells than memory holds."""
    for name, (modes, term) in masks.filled(network).items():
        if network.is_result(name):
            shape = [shapes[name][mode] for mode in modes] if network.tensors[name].sparse else shapes[name]
            if (size := math.prod(shape) * DTYPES[network.value_type].itemsize) > machine.memory():
                what = term.operator.described if term.factors else "this number"
                cause = f"{what} is not zero where entries are absent, so the result '{name}' of shape {shapes[name]}"
                advice = "multiply by pattern(...) of a sparse input to keep to its entries"
                raise Error(f"{cause} would take {in_bytes(size)}, which is too large for memory; {advice}", term.at)


def _is_finite(x: Operand) -> bool:
    values = x.values() if isinstance(x, Deferred) else x.source.values if isinstance(x, Sparse) else x
    return values.dtype.kind not in "fc" or bool(np.isfinite(values).all())


def _has_nan(x: Operand) -> bool:
    values = (x.source.values if isinstance(x, Sparse) else x).ravel("K")
    parts = values.view(values.real.dtype)
    total = np.vdot(parts, parts) if len(parts) < FEW_PARTS else parts.max()  # Either is NaN just if one of them is.
    return bool(total != total)


class Executable:
    def __init__(self, planned: Planned, shapes: Mapping[str, Shape], traits: Traits) -> None:
        self.planned, self.shapes, self.results = planned, shapes, planned.program.cut.results
        self.wanted, self.dtype = planned.wanted, DTYPES[planned.network.value_type]
        self.absent = in_type(planned.network.settings.ring.absent, self.dtype)
        dense = [shapes[tensor.name] for tensor in self.results if not tensor.sparse]
        self._result_bytes = sum(map(math.prod, dense)) * self.dtype.itemsize
        require(self._result_bytes, DENSE_RESULT, f"shape {listed(dense, ' and ')}")
        needed, self.margin, self._margins = ROUNDING * planned.partitioned.held, 1, iter(MARGINS)
        is_tight = needed > (self._memory() if needed > SLIGHT else planned.network.settings.machine.memory)
        self.body = (self._in_slices(1) if is_tight else None) or Stages(planned.program, shapes, {}, traits)
        self.ends_in_a_kernel = isinstance(self.body, Stages) and self.body.ends_in_a_kernel
        self.checks = isinstance(self.body, Stages) and self.body.checks

    def __call__(self, operands: Sequence[Operand], threads: int | None, out: Array | None = None) -> Results:
        """A single result may be `out`."""
        results, pads = self._run(operands, threads, out), self.planned.partitioned.pads
        is_padded = pads is not None and (pads or self.body.pads)
        if not (is_padded and (any(map(_has_nan, results)) or self.planned.may_hide_nan(operands))):
            return results
        del results  # That NaN may be an infinity times a zero that only stands for an absent entry.
        if self.checks:
            raise Corrupt  # The call starts again on the usual way, where any plan can read the operand.
        unpadded = self.planned.unpadded.executable(tuple([x.shape for x in operands]))
        assert unpadded
        return unpadded(operands, threads, out)

    def _run(self, operands: Sequence[Operand], threads: int | None, out: Array | None) -> Results:
        """If an intermediate outgrows its estimate, it starts again in slices."""
        if out is None and self._result_bytes >= recycling.LEAST and isinstance(self.body, Stages):
            out = self.body.recycled_result()
        runs = 1
        while True:
            try:
                return self.body(operands, threads, out)
            except (OutOfMemory, MemoryError) as error:
                failure = refusal(error)  # Without its traceback, which holds the intermediates.
            if (runs := runs + 1) > MOST_RUNS or not self._sliced_finer():
                place = "; this was in one of the slices that the call was cut into" * isinstance(self.body, Sliced)
                raise OutOfMemory(f"{failure}{place}")

    def _memory(self) -> int:
        """The bytes for intermediates. What the process has left is rounded down, so that it seldom changes a plan."""
        left = max(machine.free_memory() - self._result_bytes, SLIGHT) * 3 // 4
        shift = left.bit_length() - 2
        return min(self.planned.network.settings.machine.memory, left >> shift << shift)

    def _in_slices(self, margin: int) -> Sliced | None:
        """None if it fits as it is."""
        planned, self.memory = self.planned, self._memory()
        cut = hints.with_shapes(planned.program.cut, self.shapes)
        network = sources.sliced(cut, planned.schedule, margin, self.memory)
        return Sliced(network, planned.places, planned.schedule, self.shapes) if network else None

    def _sliced_finer(self) -> bool:
        """Whether there are other slices to try."""
        if self.checks or not self.planned.partitioned.held:
            return False
        last = self.body.network.statements if isinstance(self.body, Sliced) else None
        for margin in self._margins:
            if (body := self._in_slices(margin)) and body.network.statements != last:
                self.ends_in_a_kernel, self.body, self.margin = False, body, margin
                return True
        return False
