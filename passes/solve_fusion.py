"""tn to sched: chooses the statement order, the loop orders, the layouts and the level formats together."""

from __future__ import annotations

from dataclasses import dataclass, field

from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes.check_binarization import CheckBinarization
from const.passes.manager import Pass, Remark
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
        return solve(module, self.objective, self.max_order, remark).schedule
