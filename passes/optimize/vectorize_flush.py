from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import VECTOR, Compress, Step
from const.dialects.loop_scope import Scope
from const.passes.optimize.base import Edit, LoopPass


@dataclass(frozen=True)
class VectorizeFlush(LoopPass):
    """Pick the nonzeros out of a dense workspace with vector compares."""

    name = "vectorize-flush"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        return [replace(step, strategy=VECTOR) if isinstance(step, Compress) else step]
