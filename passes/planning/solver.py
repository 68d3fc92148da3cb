"""Which schedule meets an objective? Z3 says what is legal, and the search says what is cheapest among that."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects import limits
from const.dialects.diagnostics import Error
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes.manager import Warn
from const.passes.planning import schedules
from const.passes.planning.estimates import Estimate, of_plans
from const.passes.planning.forest import flattened, forest
from const.passes.planning.nests import Plan
from const.passes.planning.search import Bounds, cheapest
from const.passes.planning.splitting import with_simple_sums


@dataclass(frozen=True)
class Outcome:
    schedule: Schedule
    plans: list[Plan]
    nanoseconds: float

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Those of each statement of the schedule."""
        return of_plans(self.plans, self.schedule.producers)


def check_size(network: Network) -> None:
    if len(network.statements) > limits.FUSED:
        cause = f"too many statements for one kernel: {len(network.statements):,}, and the limit is {limits.FUSED}"
        raise Error(f"{cause}; --partition cuts a network into kernels", network.statements[-1].at)


def solve(network: Network, objective: str, max_order: int | None, remark: Warn) -> Outcome:
    check_size(network)
    if objective == "nary":
        network = with_simple_sums(flattened(network))
    network = forest(network)
    if network.pins_schedule or max_order is not None or objective == "order":
        from const.passes.planning.bounds import constrained  # Z3 is slow to import

        found, plans = constrained(network, objective, max_order, remark)
    else:  # the search builds only legal schedules, so with nothing to conflict there is no question for Z3
        most = dict.fromkeys(network.consumers, 0) if objective == "unfused" else {}
        best = cheapest(network, Bounds(most=most, pad=objective == "time"))
        assert best, "an intermediate with several uses is read through copies, which take any layout"
        found, plans = best, schedules.in_order(best.roots)
    return Outcome(schedules.schedule(network, plans), plans, found.nanoseconds)
