from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import ONCE, UNROLL, For, Prefetch, Step, Update
from const.dialects.loop_scope import Scope, cursors
from const.passes.optimize.base import Edit, LoopPass, entries
from const.passes.optimize.prefetch import ENTRIES_AHEAD, FARTHEST, outruns_prefetcher
from const.passes.optimize.work import turns

LONG = 12  # entries. In a shorter fiber, the unrolled loop's own branches cost more than it saves.


@dataclass(frozen=True)
class UnrollFibers(LoopPass):
    """Unroll each innermost loop over a long fiber, and split a sum in it so that its additions overlap."""

    name, idle = "unroll-fibers", "no loop over one fiber consists of updates alone"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if (
            not isinstance(step, For)
            or ONCE in step.strategies
            or [step.domain] != cursors(step)
            or not all(isinstance(s, Update) for s in step.body)
        ):
            return [step]
        (fiber,), length = cursors(step), turns(edit.kernel, step.index, step.domain)
        if length > FARTHEST and outruns_prefetcher(edit.kernel, step):
            step = replace(step, body=(Prefetch(fiber, ENTRIES_AHEAD, fiber, at=step.at), *step.body))
        obstacles = {f"a fiber has {entries(length)}, and it takes {LONG}": length < LONG}
        return [step.using(UNROLL) if edit.decides(step, "unrolled", obstacles) else step]
