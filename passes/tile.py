"""sched to sched: tiling for the cache.

Where the entries of a sparse tensor gather rows of a dense one that outgrows the cache, the sparse tensor gets one more
mode, which is the block of rows that an entry falls in, and stores it outermost. The loops then work through one block
of rows at a time. Every entry is in exactly one block, so summing over the new index changes nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from const.dialects.levels import COMPRESSED, DENSE, FUSED
from const.dialects.notation import Assign, Declaration, Extent, Ref, fresh, with_operands
from const.dialects.sched import Schedule
from const.passes.manager import Pass, Remark
from const.passes.planning.tiles import Tiling, best_tiling, route_to_result


@dataclass(frozen=True)
class Tile(Pass):
    """Split an index of a sparse input into blocks, so that the dense rows which it gathers stay in the cache."""

    name, source, target = "tile", "sched", "sched"
    switches = "+-"

    def run(self, module: Schedule, remark: Remark) -> Schedule:
        if isinstance(tiling := best_tiling(module, module.settings.forces(self.name)), str):
            remark(f"nothing is tiled, since {tiling}", module.statements[-1].at)
            return module
        remark(str(tiling), tiling.ref.at)
        return tiled(module, tiling)


def tiled(schedule: Schedule, tiling: Tiling) -> Schedule:
    """The loop over blocks goes around the statements from the sparse input to the result, which all share it."""
    route = route_to_result(schedule, tiling.ref.tensor)
    block = fresh(
        f"{tiling.ref.indices[tiling.mode]}block", [index for s in schedule.statements for index in s.indices]
    )
    wider = {tiling.ref.tensor, *(statement.target.tensor for statement in route[:-1])}
    blocks = Extent(tiling.blocks)

    def with_block(ref: Ref) -> Ref:
        return replace(ref, indices=(*ref.indices, block)) if ref.tensor in wider else ref

    def statement(s: Assign) -> Assign:
        return replace(with_operands(s, with_block), target=with_block(s.target), loops=(block, *(s.loops or ())))

    def declaration(t: Declaration) -> Declaration:
        wide = replace(t, shape=(*t.shape, blocks), layout=(t.order, *t.modes), measured=None)
        if t.name != tiling.ref.tensor:
            return replace(wide, levels=(FUSED, *t.formats), heaviest=None, skew=None, merged=())
        fibers = tuple(((*t.modes[: n + 1], t.order), math.ceil(count)) for n, count in enumerate(tiling.fibers))
        hints = replace(wide, fibers=fibers, heaviest=None, skew=None, square=None, stored=None)
        rule = (tiling.mode, tiling.size, *[tiling.lengths] * (tiling.lengths > 1))
        return replace(hints, levels=(DENSE, *[COMPRESSED] * t.order), blocks=rule)

    statements = (*(s for s in schedule.statements if s not in route), *map(statement, route))
    declared = tuple(declaration(t) if t.name in wider else t for t in schedule.declared)
    return replace(schedule, declared=declared, statements=statements)
