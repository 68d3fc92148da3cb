"""What the loop passes share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from const.dialects.conditions import TRUE
from const.dialects.extents import Dimension
from const.dialects.loop import Block, For, Kernel, Nested, Parallel, Step, Update, refs_in, walk
from const.dialects.loop_scope import Scope
from const.dialects.notation import VALUE_BYTES
from const.passes.manager import Pass, Remark

REGISTER_BYTES = 2048  # all 32 registers of AVX-512. What does not fit spills, and is no worse off than in memory.


@dataclass(frozen=True)
class LoopPass(Pass):
    source, target = "loop", "loop"

    def run(self, module: Kernel, remark: Remark) -> Kernel:
        return replace(module, body=self.block(module, module.body, Scope()))

    def block(self, kernel: Kernel, block: Block, scope: Scope) -> Block:
        """Offers each step to `step`, outermost first, and goes on into whatever comes back."""
        steps: list[Step] = []
        for old in block:
            for new in self.step(kernel, old, scope):
                steps.append(
                    replace(new, body=self.block(kernel, new.body, scope.inside(new)))
                    if isinstance(new, Nested)
                    else new
                )
                scope = scope.after(new)
        return tuple(steps)

    def step(self, kernel: Kernel, step: Step, scope: Scope) -> Iterable[Step]:
        return [step]


def size(dimensions: Iterable[Dimension]) -> float:
    """The cells in a block, by the hints. An unknown extent is as large as can be."""
    sizes = [math.inf if d.extent.size is None else float(d.extent.size) for d in dimensions]
    return 0.0 if 0 in sizes else math.prod(sizes)


def fits_registers(kernel: Kernel, dimension: Dimension) -> bool:
    return kernel.fixed.get(dimension, math.inf) * VALUE_BYTES[kernel.result.value_type] <= REGISTER_BYTES


def dense_nest(step: Step) -> tuple[tuple[str, ...], Update] | None:
    """The indices and the update of a perfect nest of plain dense loops."""
    match step:
        case Update():
            return (), step
        case For(index, domain, (inner,), None, None) if domain == TRUE and (nest := dense_nest(inner)):
            return (index, *nest[0]), nest[1]
    return None


def reductions(loop: Step, scope: Scope) -> list[tuple[Step, tuple[str, ...], Update]]:
    """The dense nests inside a loop that add to the same block on every turn of it, and are alone in using it."""
    if not isinstance(loop, For) or any(isinstance(step, Parallel) for step in walk(loop.body)):
        return []
    uses, found = [ref.tensor for ref in refs_in([loop])], []
    for step in walk(loop.body):
        if nest := dense_nest(step):
            indices, update = nest
            outer = tuple(index for index in update.target.indices if index in scope.indices)
            if update.adds and update.target.indices == outer + indices and uses.count(update.target.tensor) == 1:
                found.append((step, indices, update))
    return found


def substitute(old: Step, new: Step) -> Callable[[Step], list[Step]]:
    return lambda step: [new if step == old else step]
