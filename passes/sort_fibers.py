"""sched to sched: walks the rows of a sparse matrix in the order of their lengths.

The branch that ends a short fiber is missed unless the last fiber was as long. So the matrix gets one more mode, as
--tile would give it, which stands for a block of rows and a length. A row's entries all lie under one such coordinate.
"""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects.sched import Schedule
from const.passes.manager import Pass, Remark
from const.passes.planning.tiles import by_length
from const.passes.tile import tiled


@dataclass(frozen=True)
class SortFibers(Pass):
    """Store the short and ragged rows of a sparse matrix by their lengths, so that the end of each can be foreseen."""

    name, source, target = "sort-fibers", "sched", "sched"
    switches = "+-"

    def run(self, module: Schedule, remark: Remark) -> Schedule:
        if isinstance(tiling := by_length(module, module.settings.forces(self.name)), str):
            remark(f"no rows are sorted, since {tiling}", module.statements[-1].at)
            return module
        remark(str(tiling), tiling.ref.at)
        return tiled(module, tiling)
