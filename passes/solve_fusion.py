"""tn to sched: chooses the statement order, the loop orders, the layouts and the level formats together."""

from __future__ import annotations

from dataclasses import dataclass, field

from const.dialects import tiles
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes.check_binarization import CheckBinarization
from const.passes.manager import Pass, Remark
from const.passes.planning.blocks import fusion
from const.passes.planning.solver import solve


@dataclass(frozen=True)
class SolveFusion(Pass):
    """Choose loop fusion and layouts: the smallest workspace order, the least time, or one of the paper's baselines."""

    name, source, target = "solve-fusion", "tn", "sched"
    objective: str = field(default="order", metadata={"choices": ("order", "time", "unfused", "nary")})
    max_order: int | None = None

    def run(self, module: Network, remark: Remark) -> Schedule:
        if self.objective != "nary":
            CheckBinarization().run(module, remark)
        is_pinned = any(s.loops is not None for s in module.statements) or any(t.layout for t in module.declared)
        if tiles.is_split(module) and not is_pinned and self.objective != "nary" and self.max_order is None:
            return fusion.schedule(module, fuses=self.objective != "unfused")
        return solve(module, self.objective, self.max_order, remark).schedule
