from __future__ import annotations

from dataclasses import dataclass

from const.dialects.loop import VECTOR, For, Step
from const.dialects.loop_scope import Scope, vector_obstacle
from const.passes.optimize.base import Edit, LoopPass, is_innermost


@dataclass(frozen=True)
class Vectorize(LoopPass):
    """Run each innermost dense loop over contiguous rows in vector registers."""

    name, idle = "vectorize", "the kernel has no loop"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For) or not is_innermost(step):
            return [step]
        obstacle = vector_obstacle(edit.kernel, step)
        return [step.using(VECTOR) if edit.decides(step, "vectorized", {str(obstacle): obstacle}) else step]
