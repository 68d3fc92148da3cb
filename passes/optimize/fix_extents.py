from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.conditions import TRUE
from const.dialects.loop import For, LoopKernel, walk
from const.dialects.loop_verifier import MOST_FIXED
from const.dialects.notation import Extent
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass


@dataclass(frozen=True)
class FixExtents(LoopPass):
    """Make small exact extents compile-time constants, so that their loops unroll and their rows fit registers."""

    name, idle = "fix-extents", "the kernel has no index"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        sizes = [(index, fixed(dimension.extent)) for index, dimension in module.ranges.items()]
        places = {step.index: step.at for step in walk(module.body) if isinstance(step, For) and step.domain == TRUE}
        for index, size in ((index, size) for index, size in sizes if remark and (size or index in places)):
            cause = f"it is not from 1 to {MOST_FIXED}" if module.ranges[index].extent.exact else "it is not exact"
            verdict = f"is fixed at {size}" if size else f"is read at run time, since {cause}"
            remark(f"the extent of '{index}' {verdict}", places.get(index))
        return replace(module, constants=tuple((index, size) for index, size in sizes if size))


def fixed(extent: Extent) -> int | None:
    """The constant that an extent becomes, if any."""
    return extent.size if extent.exact and extent.size and extent.size <= MOST_FIXED else None
