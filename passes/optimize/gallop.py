from __future__ import annotations

from dataclasses import dataclass

from const.dialects.conditions import Meet
from const.dialects.loop import GALLOP, PROBE, For, Step
from const.dialects.loop_scope import Scope, cursors
from const.passes.optimize.base import Edit, LoopPass


@dataclass(frozen=True)
class Gallop(LoopPass):
    """Let an intersection skip ahead in a fiber that turns out to be much longer than the others."""

    name, idle = "gallop", "no loop intersects fibers"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For) or not cursors(step)[1:]:
            return [step]
        obstacles = {
            "it is no plain intersection": step.domain != Meet(tuple(cursors(step))),
            "it probes": PROBE in step.strategies,
        }
        return [step.using(GALLOP) if edit.decides(step, "free to skip ahead", obstacles) else step]
