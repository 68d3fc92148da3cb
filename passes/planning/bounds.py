"""How far must each intermediate be fused, to keep the pins and the bound on workspace order? Z3 answers."""

from __future__ import annotations

from dataclasses import replace

from const.dialects.diagnostics import Error
from const.dialects.notation import leading, listed
from const.dialects.tn import Network
from const.passes.manager import Warn
from const.passes.planning import schedules
from const.passes.planning.constraints import Conflict, Solution, System
from const.passes.planning.nests import Plan
from const.passes.planning.search import Bounds, Found, cheapest, pinned_depths


def constrained(network: Network, objective: str, max_order: int | None, remark: Warn) -> tuple[Found, list[Plan]]:
    """The cheapest schedule that keeps every pin and bound, and its statements in order."""
    complete, system, least = _is_complete(network), system_of(network), pinned_depths(network)
    most = dict.fromkeys(network.consumers, 0) if objective == "unfused" else _as_written(network) if complete else {}
    most |= least
    witness = _legal(system, {}, "these pins conflict") if network.pins_schedule else None
    if max_order is not None:
        least = fused(network, max_order) | least
        witness = _legal(system, fused(network, max_order), f"no schedule has workspaces of order at most {max_order}")
        if any(most.get(name, depth) < depth for name, depth in least.items()):
            raise Error(f"this schedule has a workspace of order above {max_order}", network.statements[-1].at)
    if complete:
        least = most
    elif objective == "order":
        l, smallest = smallest_order(system, max_order, remark)
        least, witness = (fused(network, l) | pinned_depths(network), smallest) if smallest else (least, witness)
    found = _search(network, least, most, witness, pad=objective == "time")
    plans = schedules.in_order(found.roots)
    if complete:
        plans.sort(key=lambda plan: network.statements.index(plan.nest.statement))
    chosen = {plan.nest.statement.target.tensor: plan for plan in plans}
    trial = Solution({name: plan.nest.order for name, plan in chosen.items()}, {})
    verdict = system.solve({name: chosen[name].storage.fused for name in network.consumers}, trial)
    assert not isinstance(verdict, Conflict), "the search chose a schedule that breaks the constraints"
    return found, plans


def system_of(network: Network) -> System:
    return System(network, ordered=_is_complete(network))


def _is_complete(network: Network) -> bool:
    """Whether it is to run in the order written, and be fused as far as its loops allow."""
    return all(statement.loops is not None and statement.fuses is None for statement in network.statements)


def fused(network: Network, l: int) -> dict[str, int]:
    """How many modes of each intermediate must be fused for its workspace to have order l at most."""
    return {name: max(network.tensors[name].order - l, 0) for name in network.consumers}


def smallest_order(system: System, max_order: int | None, remark: Warn) -> tuple[int, Solution | None]:
    """The paper's loop: l = 1, 2, ... until the constraints can be met. The last l is sure to, and is not tried."""
    network = system.network
    last = max([1, *(network.tensors[name].order for name in network.consumers)])
    for l in range(1, last := last if max_order is None else min(last, max_order)):
        answer = system.solve(fused(network, l))
        if isinstance(answer, Solution):
            return l, answer
        if answer is None:
            remark(f"the solver's budget ran out at workspace order {l}, so the order found may not be the smallest")
    return last, None


def _legal(system: System, depths: dict[str, int], complaint: str) -> Solution:
    """Any schedule that keeps the pins and fuses so far. If there is none, the error names the pins in its way."""
    answer, at = system.solve(depths), system.network.statements[-1].at
    if isinstance(answer, Solution):
        return answer
    if answer is None:
        raise Error("the solver's budget ran out before it found a schedule that keeps every pin and bound", at)
    if not answer.pins:
        raise Error(complaint, at)
    pins = listed(dict.fromkeys(each.name for each in answer.pins))
    raise Error(f"{complaint}{', given' if depths else ':'} {pins}", last.at if (last := answer.pins[-1].pin) else at)


def _as_written(network: Network) -> dict[str, int]:
    """How far a complete schedule fuses each intermediate: through every loop that it shares up to its consumer."""
    depths, position = {}, {name: n for n, name in enumerate(network.producers)}
    for name, (consumer, ref) in network.consumers.items():
        span = network.statements[position[name] : position[consumer.target.tensor] + 1]
        columns = (set(column) for column in zip(*(statement.loops or () for statement in span)))
        depths[name] = leading(len(column) == 1 and column <= set(ref.indices) for column in columns)
    return depths


def _search(
    network: Network, least: dict[str, int], most: dict[str, int], witness: Solution | None, pad: bool
) -> Found:
    # An intermediate with several uses gets its layout before its consumers are planned, which can leave them with no
    # schedule. The witness's layouts always leave one.
    bounds = Bounds(least, most, witness.loops if witness else {}, pad=pad)
    found = cheapest(network, bounds) or cheapest(network, replace(bounds, layouts=witness.layouts if witness else {}))
    assert found
    return found
