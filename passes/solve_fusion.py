"""tn to sched: chooses the statement order, the loop orders, the layouts and the level formats together."""

from __future__ import annotations

from dataclasses import dataclass, field

from const.dialects import tiles
from const.dialects.diagnostics import amount, duration
from const.dialects.notation import listed
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes.check_binarization import CheckBinarization
from const.passes.manager import QUIET, Pass, Remark
from const.passes.planning.blocks import fusion
from const.passes.planning.estimates import Estimate
from const.passes.planning.solver import solve


@dataclass(frozen=True)
class SolveFusion(Pass):
    """Choose loop fusion and layouts: the smallest workspace order, the least time, or one of the paper's baselines."""

    name, source, target = "solve-fusion", "tn", "sched"
    objective: str = field(default="order", metadata={"choices": ("order", "time", "unfused", "nary")})
    max_order: int | None = None

    def run(self, module: Network, remark: Remark) -> Schedule:
        if self.objective != "nary":
            CheckBinarization().run(module, QUIET)
        if tiles.is_split(module) and not module.pins_schedule and self.objective != "nary" and self.max_order is None:
            schedule = fusion.schedule(module, fuses=self.objective != "unfused")
            for name, s in schedule.producers.items():
                remark(f"'{name}' has loops({listed(s.loops or (), ',')}), and fuses {schedule.fused(name)}", s.at)
            return schedule
        outcome = solve(module, self.objective, self.max_order, remark.warn)
        for name, each in outcome.estimates.items() if remark else ():
            remark(_choice(module, outcome.schedule, name, each), outcome.schedule.producers[name].at)
        return outcome.schedule


def _choice(network: Network, schedule: Schedule, name: str, estimate: Estimate) -> str:
    statement, tensor = schedule.producers[name], schedule.tensors[name]
    is_pinned = name in network.producers and network.producers[name].loops is not None
    loops = f"{'keeps its pinned' if is_pinned else 'has'} loops({listed(statement.loops or (), ',')})"
    fusion = f", shares {schedule.fused(name)} of them with its consumer" * (name in schedule.consumers)
    work = f"{amount(estimate.operations)} operations and {duration(estimate.nanoseconds)}"
    return (
        f"'{name}' {loops}{fusion}, and is stored in levels({listed(tensor.formats, ',')}); it is estimated at {work}"
    )
