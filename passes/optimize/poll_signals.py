from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import JAM, Drain, For, LoopKernel, Poll, Step, walk
from const.dialects.loop_scope import Scope
from const.passes.optimize.base import Edit, LoopPass, size

BRIEF = 1 << 16  # turns of a nest of fixed extents, which is not worth interrupting


@dataclass(frozen=True)
class PollSignals(LoopPass):
    """Let Ctrl-C stop the kernel, at each turn of a loop that holds another. An innermost one is a single pass."""

    name = "poll-signals"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For | Drain) or Poll() in step.body:
            return [step]
        if isinstance(step, For) and JAM in step.strategies:  # It is a single pass too, over the rows that it gathers.
            return [step]
        holds_a_loop = any(_is_long(edit.kernel, inner) for inner in step.body)
        return [replace(step, body=(Poll(at=step.at), *step.body)) if holds_a_loop else step]


def _is_long(kernel: LoopKernel, step: Step) -> bool:
    loops = [inner for inner in walk([step]) if isinstance(inner, For | Drain)]
    ranges = {loop.index: kernel.ranges[loop.index] for loop in loops if isinstance(loop, For)}
    is_fixed = all(isinstance(loop, For) and ranges[loop.index] in kernel.fixed for loop in loops)
    return not is_fixed or size(ranges.values()) > BRIEF
