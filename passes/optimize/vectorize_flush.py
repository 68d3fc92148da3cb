from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import VECTOR, Compress, Step
from const.dialects.loop_scope import Scope
from const.passes.optimize.base import Edit, LoopPass


@dataclass(frozen=True)
class VectorizeFlush(LoopPass):
    """Pick the nonzeros out of a dense workspace with vector compares."""

    name, idle = "vectorize-flush", "no dense row is compressed"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, Compress):
            return [step]
        edit.say(step, "uses vector compares, where the type and the processor have them")
        return [replace(step, strategy=VECTOR)]
