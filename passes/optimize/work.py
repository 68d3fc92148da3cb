"""How much a loop does, by the planner's estimates from the hints in the declarations."""

from __future__ import annotations

import math

from const.dialects.conditions import TRUE, Condition, Meet
from const.dialects.extents import Mode
from const.dialects.loop import Block, For, LoopKernel, Nested
from const.dialects.notation import Ref
from const.passes.optimize.base import size
from const.passes.planning.costs import SPARSE_TURN
from const.passes.planning.sparsity import Entries

WORKSPACE_FIBER = 32  # a guess at the length of a fiber that the kernel itself computes


def work(kernel: LoopKernel, block: Block) -> float:
    """In multiplications. It is infinite where an input has no hints."""
    total = 0.0
    for step in block:
        inside = work(kernel, step.body) if isinstance(step, Nested) else 1.0
        if not isinstance(step, For):
            total += inside
        elif count := turns(kernel, step.index, step.domain):
            total += count * (inside + (0 if step.domain == TRUE else SPARSE_TURN))
    return total


def turns(kernel: LoopKernel, index: str, domain: Condition) -> float:
    extent = size([kernel.ranges[index]])
    if not isinstance(domain, Ref):
        each = [turns(kernel, index, part) for part in domain.parts]
        return min([extent, *each]) if isinstance(domain, Meet) else min(extent, sum(each))
    tensor = kernel.tensors[domain.tensor]
    if index not in domain.indices:
        return extent
    if tensor.nnz is None:
        return extent if tensor in kernel.inputs else min(extent, WORKSPACE_FIBER)
    extents = {str(mode): size([kernel.dimensions[Mode(tensor.name, mode)]]) or 1.0 for mode in range(tensor.order)}
    entries = Entries(tensor, Ref(tensor.name, tuple(extents)), extents)

    def positions(depth: int) -> float:
        if all(level.full for level in tensor.formats[:depth]) and size(kernel.levels(tensor.name)[:depth]) < math.inf:
            return max(size(kernel.levels(tensor.name)[:depth]), 1.0)
        return math.ceil(entries.count(frozenset(map(str, tensor.modes[:depth]))))

    return positions(len(domain.indices)) / positions(len(domain.indices) - 1)
