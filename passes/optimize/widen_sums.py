from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from const.dialects import loop as ir
from const.dialects.loop_scope import is_local
from const.dialects.notation import WIDER, Ref
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass, size
from const.passes.optimize.work import turns

LONG = 1 << 17  # terms, whose sum in single precision is off by about one part in 100,000
PARTIAL_SUMS = 8  # at least, in the lanes of a vector or the runs of a batch


@dataclass(frozen=True)
class WidenSums(LoopPass):
    """Make a single-precision kernel double, operands and all, if the hints say that a sum in it would stall."""

    name, switches = "widen-sums", ""
    idle = "the kernel does not add in single precision"

    def run(self, module: ir.LoopKernel, remark: Remark) -> ir.LoopKernel:
        if module.value_type not in WIDER or not module.settings.ring.is_arithmetic:
            return module
        if not any(LONG < terms < math.inf for terms in _sums(module, module.body, ())):
            remark(f"the kernel stays in single precision, since no sum is known to have over {LONG:,} terms")
            return module
        remark(f"the kernel computes in {WIDER[module.value_type]}, since a sum has over {LONG:,} terms")
        return replace(
            module, declared=tuple(replace(t, type=WIDER.get(t.value_type, t.type)) for t in module.declared)
        )


def _sums(kernel: ir.LoopKernel, block: ir.Block, loops: tuple[ir.For, ...]) -> Iterator[float]:
    """For each step that adds, about the most terms that one cell takes."""
    for step in block:
        if isinstance(step, ir.Batch):
            yield _terms(kernel, step.target, (*loops, *_loops_to_push(step.body))) / PARTIAL_SUMS
        if isinstance(step, ir.Nested):
            yield from _sums(kernel, step.body, (*loops, step) if isinstance(step, ir.For) else loops)
        elif isinstance(step, ir.Update) and step.adds and not step.term.extreme:
            tensor = kernel.tensors[step.target.tensor]
            if loops and ir.VECTOR in loops[-1].strategies and loops[-1].index not in step.target.indices:
                yield _turns(kernel, loops[-1:]) / PARTIAL_SUMS
            if tensor.order or not is_local(kernel, tensor):  # a scalar variable has double precision as it is
                yield _terms(kernel, step.target, loops)


def _loops_to_push(block: ir.Block) -> list[ir.For]:
    return [step for step in ir.walk(block) if isinstance(step, ir.For) and ir.pushes(step.body)]


def _terms(kernel: ir.LoopKernel, target: Ref, loops: tuple[ir.For, ...]) -> float:
    """The turns since the target was last emptied, shared out over its cells, or those of an input's fullest slice."""
    while loops and any(_empties(step, target) for step in ir.walk(loops[0].body)):
        loops = loops[1:]
    indices = {loop.index for loop in loops}
    summed = indices - {*target.indices}
    heaviest = [
        tensor.heaviest[mode]
        for ref in ir.refs_in(loops[:1])
        if (tensor := kernel.tensors[ref.tensor]).heaviest and summed & {*ref.indices}
        for mode, index in zip(tensor.modes, ref.indices)
        if index not in summed
    ]
    cells = size(kernel.ranges[index] for index in indices - summed)
    return max([_turns(kernel, loops) / max(cells, 1), *heaviest])


def _empties(step: ir.Step, target: Ref) -> bool:
    """A store does too, where --write-once has put it in the place of a clearing."""
    is_store = isinstance(step, ir.Update) and not step.adds
    return (is_store or isinstance(step, ir.Clear | ir.Drain)) and ir.refs_of(step)[0].tensor == target.tensor


def _turns(kernel: ir.LoopKernel, loops: tuple[ir.For, ...]) -> float:
    return math.prod(turns(kernel, loop.index, loop.domain) for loop in loops)
