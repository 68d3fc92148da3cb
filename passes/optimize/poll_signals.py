from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from const.dialects.loop import JAM, Block, Drain, For, If, LoopKernel, Poll, Step, refs_in, walk
from const.dialects.loop_scope import Scope, cursors
from const.dialects.notation import Ref
from const.passes.optimize.base import Edit, LoopPass, size

BRIEF = 1 << 16  # turns of a nest of fixed extents, which is not worth interrupting
LIGHT = 1 << 12  # operations for each entry, up to which the poll before a pass over an operand is enough


@dataclass(frozen=True)
class PollSignals(LoopPass):
    """Let Ctrl-C stop the kernel, at each turn of a loop that holds another, unless it is one pass over an operand."""

    name, switches = "poll-signals", ""
    idle = "no loop holds a long one"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For | Drain) or Poll() in step.body:
            return [step]
        if isinstance(step, For) and (JAM in step.strategies or _is_one_pass(edit.kernel, step, scope)):
            return [step]
        if not any(_is_long(edit.kernel, inner) for inner in step.body):
            return [step]
        edit.say(step, "polls at each turn")
        return [replace(step, body=(Poll(at=step.at), *step.body))]


def _is_one_pass(kernel: LoopKernel, loop: For, scope: Scope) -> bool:
    """Whether an inner loop meets each entry of its operands once at most. Polls between short fibers take 5%."""
    if not scope.indices or not cursors(loop):
        return False
    walked = {loop.index, *_walked_once(loop.body, {loop.index})}
    others = {index for ref in refs_in(loop.body) for index in ref.indices} - {*scope.indices, *walked}
    ranges = [kernel.ranges[index] for index in others]
    return all(each in kernel.fixed for each in ranges) and size(ranges) <= LIGHT


def _walked_once(block: Block, bound: set[str]) -> Iterator[str]:
    """The indices of loops over a fiber that is another one for all coordinates of those that are `bound`."""
    for step in block:
        if isinstance(step, For) and isinstance(step.domain, Ref) and bound <= {*step.domain.indices}:
            yield step.index
            yield from _walked_once(step.body, bound | {step.index})
        elif isinstance(step, If):
            yield from _walked_once(step.body, bound)


def _is_long(kernel: LoopKernel, step: Step) -> bool:
    loops = [inner for inner in walk([step]) if isinstance(inner, For | Drain)]
    ranges = {loop.index: kernel.ranges[loop.index] for loop in loops if isinstance(loop, For)}
    is_fixed = all(isinstance(loop, For) and ranges[loop.index] in kernel.fixed for loop in loops)
    return not is_fixed or size(ranges.values()) > BRIEF
