"""How far must each intermediate be fused, to keep the pins and the bound on workspace order? Z3 answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from const.dialects.diagnostics import Error
from const.dialects.notation import leading, listed
from const.dialects.tn import Network
from const.passes.planning import schedules
from const.passes.planning.constraints import Conflict, Solution, System
from const.passes.planning.nests import Plan
from const.passes.planning.search import Bounds, Found, cheapest


def constrained(
    network: Network, objective: str, max_order: int | None, remark: Callable[[str], None], pinned: bool
) -> tuple[Found, list[Plan]]:
    """The cheapest schedule that keeps every pin and bound, and its statements in order."""
    complete = all(statement.loops is not None for statement in network.statements)
    system = System(network, ordered=complete)
    most = dict.fromkeys(network.consumers, 0) if objective == "unfused" else _as_written(network) if complete else {}
    least: dict[str, int] = {}
    witness = _legal(system, {}, "these pins conflict") if pinned else None
    if max_order is not None:
        least = _fused(network, max_order)
        witness = _legal(system, least, f"no schedule has workspaces of order at most {max_order}")
        if any(most.get(name, depth) < depth for name, depth in least.items()):
            raise Error(f"this schedule has a workspace of order above {max_order}", network.statements[-1].at)
    if complete:
        least = most
    elif objective == "order":
        least, witness = _smallest_order(system, max_order, remark) or (least, witness)
    found = _search(network, least, most, witness, pad=objective == "time")
    plans = schedules.in_order(found.roots)
    if complete:
        plans.sort(key=lambda plan: network.statements.index(plan.nest.statement))
    chosen = {plan.nest.statement.target.tensor: plan for plan in plans}
    trial = Solution({name: plan.nest.order for name, plan in chosen.items()}, {})
    verdict = system.solve({name: chosen[name].storage.fused for name in network.consumers}, trial)
    assert not isinstance(verdict, Conflict), "the search chose a schedule that breaks the constraints"
    return found, plans


def _fused(network: Network, l: int) -> dict[str, int]:
    """How many modes of each intermediate must be fused for its workspace to have order l at most."""
    return {name: max(network.tensors[name].order - l, 0) for name in network.consumers}


def _smallest_order(
    system: System, max_order: int | None, remark: Callable[[str], None]
) -> tuple[dict[str, int], Solution] | None:
    """The paper's loop: l = 1, 2, ... until the constraints can be met."""
    network = system.network
    for l in range(1, max((network.tensors[name].order for name in network.consumers), default=0)):
        if max_order is not None and l >= max_order:
            break
        answer = system.solve(_fused(network, l))
        if isinstance(answer, Solution):
            return _fused(network, l), answer
        if answer is None:
            remark(f"the solver's budget ran out at workspace order {l}, so the order found may not be the smallest")
    return None


def _legal(system: System, fused: dict[str, int], complaint: str) -> Solution:
    """Any schedule that keeps the pins and fuses so far. If there is none, the error names the pins in its way."""
    answer, at = system.solve(fused), system.network.statements[-1].at
    if isinstance(answer, Solution):
        return answer
    if answer is None:
        raise Error("the solver's budget ran out before it found a schedule that keeps every pin and bound", at)
    if not answer.pins:
        raise Error(complaint, at)
    pins = listed(dict(answer.pins))
    raise Error(f"{complaint}{', given' if fused else ':'} {pins}", answer.pins[-1][1].at)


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
