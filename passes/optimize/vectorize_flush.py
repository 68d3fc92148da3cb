from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import VECTOR, Compress, Kernel, Step
from const.dialects.loop_scope import Scope
from const.passes.optimize.base import LoopPass


@dataclass(frozen=True)
class VectorizeFlush(LoopPass):
    """Pick the nonzeros out of a dense workspace with vector compares."""

    name = "vectorize-flush"

    def step(self, kernel: Kernel, step: Step, scope: Scope) -> list[Step]:
        return [replace(step, strategy=VECTOR) if isinstance(step, Compress) else step]
