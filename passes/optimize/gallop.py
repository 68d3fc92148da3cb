from __future__ import annotations

from dataclasses import dataclass

from const.dialects.conditions import Meet
from const.dialects.loop import GALLOP, PROBE, For, Step
from const.dialects.loop_scope import Scope, cursors
from const.passes.optimize.base import Edit, LoopPass


@dataclass(frozen=True)
class Gallop(LoopPass):
    """Let an intersection skip ahead in a fiber that turns out to be much longer than the others."""

    name = "gallop"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        intersects = isinstance(step, For) and cursors(step) and step.domain == Meet(tuple(cursors(step)))
        return [step.using(GALLOP) if isinstance(step, For) and intersects and PROBE not in step.strategies else step]
