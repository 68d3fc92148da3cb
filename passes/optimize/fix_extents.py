from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import LoopKernel
from const.dialects.loop_verifier import MOST_FIXED
from const.dialects.notation import Extent
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass


@dataclass(frozen=True)
class FixExtents(LoopPass):
    """Make small exact extents compile-time constants, so that their loops unroll and their rows fit registers."""

    name = "fix-extents"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        sizes = ((index, fixed(dimension.extent)) for index, dimension in module.ranges.items())
        return replace(module, constants=tuple((index, size) for index, size in sizes if size))


def fixed(extent: Extent) -> int | None:
    """The constant that an extent becomes, if any."""
    return extent.size if extent.exact and extent.size and extent.size <= MOST_FIXED else None
