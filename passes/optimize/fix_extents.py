from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import LoopKernel
from const.dialects.loop_verifier import MOST_FIXED
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass


@dataclass(frozen=True)
class FixExtents(LoopPass):
    """Make small exact extents compile-time constants, so that their loops unroll and their rows fit registers."""

    name = "fix-extents"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        small = {i: size for i, (_, (size, exact)) in module.ranges.items() if exact and size and size <= MOST_FIXED}
        return replace(module, constants=tuple(small.items()))
