"""How much a loop does, as far as the hints in the declarations tell."""

from __future__ import annotations

import math

from const.dialects.conditions import TRUE, Condition, Meet
from const.dialects.loop import Block, For, LoopKernel, Nested
from const.dialects.notation import Declaration, Ref
from const.passes.optimize.base import size

SPARSE_TURN = 3  # what a turn of a compressed loop costs, in dense multiplications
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
    tensor, depth = kernel.tensors[domain.tensor], len(domain.indices)
    if index not in domain.indices:
        return extent
    if tensor.nnz is None:
        return extent if tensor in kernel.inputs else min(extent, WORKSPACE_FIBER)
    return _fibers(kernel, tensor, depth) / max(_fibers(kernel, tensor, depth - 1), 1)


def _fibers(kernel: LoopKernel, tensor: Declaration, depth: int) -> float:
    cells, hints = size(kernel.levels(tensor.name)[:depth]), {frozenset(modes): n for modes, n in tensor.fibers}
    if all(level.full for level in tensor.formats[:depth]) and cells < math.inf:
        return cells
    return hints.get(frozenset(tensor.modes[:depth]), min(tensor.nnz or 0, cells))
