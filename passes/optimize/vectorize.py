from __future__ import annotations

from dataclasses import dataclass

from const.dialects.loop import VECTOR, For, Step
from const.dialects.loop_scope import Scope, is_vectorizable
from const.passes.optimize.base import Edit, LoopPass


@dataclass(frozen=True)
class Vectorize(LoopPass):
    """Run each innermost dense loop over contiguous rows in vector registers."""

    name = "vectorize"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        return [step.using(VECTOR) if isinstance(step, For) and is_vectorizable(edit.kernel, step) else step]
