from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import UNROLL, For, LoopKernel, Prefetch, Step, Update
from const.dialects.loop_scope import Scope, cursors
from const.dialects.notation import Ref
from const.passes.optimize.base import Edit, LoopPass
from const.passes.optimize.work import turns
from const.passes.planning.costs import ENTRY

LONG = 12  # entries. In a shorter fiber, the unrolled loop's own branches cost more than it saves.
AHEAD = 512  # entries, by which the prefetch of a stream leads


@dataclass(frozen=True)
class UnrollFibers(LoopPass):
    """Unroll each innermost loop over a long fiber, and split a sum in it so that its additions overlap."""

    name = "unroll-fibers"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if (
            not isinstance(step, For)
            or [step.domain] != cursors(step)
            or not all(isinstance(s, Update) for s in step.body)
        ):
            return [step]
        (fiber,), length = cursors(step), turns(edit.kernel, step.index, step.domain)
        if length >= AHEAD // 8 and _comes_from_memory(edit.kernel, fiber):
            step = replace(step, body=(Prefetch(fiber, AHEAD, fiber, at=step.at), *step.body))
        return [step.using(UNROLL) if length >= LONG else step]


def _comes_from_memory(kernel: LoopKernel, fiber: Ref) -> bool:
    """Whether these are the entries of an input that outgrows the caches, on a core that outruns its own prefetcher."""
    tensor, near = kernel.tensors[fiber.tensor], kernel.settings.machine.near
    is_entry = tensor in kernel.inputs and len(fiber.indices) == tensor.order
    return is_entry and 0 < near / 2 <= (tensor.nnz or 0) * ENTRY
