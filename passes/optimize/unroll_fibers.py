from __future__ import annotations

from dataclasses import dataclass

from const.dialects.loop import UNROLL, For, Step, Update
from const.dialects.loop_scope import Scope, cursors
from const.passes.optimize.base import Edit, LoopPass
from const.passes.optimize.work import turns

LONG = 12  # entries. In a shorter fiber, the unrolled loop's own branches cost more than it saves.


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
        return [step.using(UNROLL) if turns(edit.kernel, step.index, step.domain) >= LONG else step]
