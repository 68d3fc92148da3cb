from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import JAM, Drain, For, LoopKernel, Poll, Step, refs_in, walk
from const.dialects.loop_scope import Scope
from const.dialects.notation import Ref
from const.passes.optimize.base import Edit, LoopPass, size

BRIEF = 1 << 16  # turns of a nest of fixed extents, which is not worth interrupting
LIGHT = 1 << 12  # operations for each entry of a slice, up to which the poll before that slice is enough


@dataclass(frozen=True)
class PollSignals(LoopPass):
    """Let Ctrl-C stop the kernel, at each turn of a loop that holds another, unless it is one pass over an operand."""

    name = "poll-signals"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For | Drain) or Poll() in step.body:
            return [step]
        if isinstance(step, For) and (JAM in step.strategies or _is_one_slice(edit.kernel, step, scope)):
            return [step]
        holds_a_loop = any(_is_long(edit.kernel, inner) for inner in step.body)
        return [replace(step, body=(Poll(at=step.at), *step.body)) if holds_a_loop else step]


def _is_one_slice(kernel: LoopKernel, loop: For, scope: Scope) -> bool:
    """Whether it only goes down through a slice of one tensor. Where fibers are short, a poll for each takes 5%."""
    if not isinstance(fiber := loop.domain, Ref) or len(fiber.indices) < 2:
        return False
    below = (step.domain for step in walk(loop.body) if isinstance(step, For))
    walked = {
        i for ref in below if isinstance(ref, Ref) and ref.prefix(len(fiber.indices)) == fiber for i in ref.indices
    }
    others = {index for ref in refs_in(loop.body) for index in ref.indices} - {*scope.indices, *fiber.indices, *walked}
    ranges = [kernel.ranges[index] for index in others]
    return all(each in kernel.fixed for each in ranges) and size(ranges) <= LIGHT


def _is_long(kernel: LoopKernel, step: Step) -> bool:
    loops = [inner for inner in walk([step]) if isinstance(inner, For | Drain)]
    ranges = {loop.index: kernel.ranges[loop.index] for loop in loops if isinstance(loop, For)}
    is_fixed = all(isinstance(loop, For) and ranges[loop.index] in kernel.fixed for loop in loops)
    return not is_fixed or size(ranges.values()) > BRIEF
