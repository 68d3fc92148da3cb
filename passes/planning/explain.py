"""What should a person be told of a plan? The tree, the loops, how each tensor is stored, and the alternatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from const.dialects import cin
from const.dialects.diagnostics import in_bytes
from const.dialects.levels import FUSED
from const.dialects.notation import BLAS, JOIN, Assign, Declaration, listed
from const.dialects.outline import outlined, turn, units
from const.dialects.tn import Network
from const.passes import manager
from const.passes.binarize import binarizing
from const.passes.build_cin import BuildCin
from const.passes.merge_modes import MergeModes
from const.passes.planning.memory import MemoryModel, planned_workspaces
from const.passes.planning.nests import Plan
from const.passes.planning.solver import Outcome, solve
from const.passes.planning.tiles import best_tiling, by_length
from const.passes.share_loops import ShareLoops
from const.passes.templating import template


def explain(network: Network, objective: str) -> str:
    """Of a partitioned network, its steps and then each different kernel. Of any other, its one kernel."""
    groups = units(network) if network.statements[0].by else [list(network.statements)]
    slicing = _slicing(network, objective) if any(statement.slices for statement in network.statements) else []

    def kernel(unit: list[Assign]) -> Network:
        whole = turn(network, unit)[0] if slicing else network
        return outlined(whole, list(whole.statements) if slicing else unit)[0]

    kernels = {kernel(unit): unit[0].by for unit in groups[::-1] if unit[0].by not in (BLAS, JOIN)}
    if len(groups) == 1 and kernels and not slicing:
        return _kernel(next(iter(kernels)), objective)
    each = [(name, _kernel(kernel, objective)) for kernel, name in reversed(kernels.items())]
    return template("steps.txt.j2").render(statements=network.statements, slicing=slicing, kernels=each)


def _slicing(network: Network, objective: str) -> list[str]:
    """The memory that the slices save, and the work that they add."""
    model = MemoryModel(network.unsliced(), planned_workspaces(objective))
    parts = dict(each for statement in network.statements for each in statement.slices)
    memory = model.peak({}), model.peak(parts)
    operations = sum(each.whole for step in model.work for each in step.operations)
    more = model.added(parts, lambda step: step.operations)
    calls = model.added(parts, lambda step: (), 1.0)
    rows = [
        ("", "memory", "multiplications", "steps"),
        ("unsliced", in_bytes(memory[0]), amount(operations, ""), f"{len(model.steps):,}"),
        ("in slices", in_bytes(memory[1]), amount(operations + more, ""), f"{len(model.steps) + calls:,.0f}"),
    ]
    saved, allowed = in_bytes(max(memory[0] - memory[1], 0)), in_bytes(network.settings.machine.memory)
    verdict = f"Slicing saves {saved} of memory, to fit in {allowed}, and adds {more / operations:.0%} to the work."
    return [*table(rows), verdict]


def _kernel(network: Network, objective: str) -> str:
    remarks: list[str] = []
    passes = [*binarizing(objective == "unfused"), *[MergeModes()] * (objective == "time")]
    binary = manager.run(passes, network, remarks.append)
    outcomes = {
        name: solve(network if each == "nary" else binary, each, None, remarks.append)
        for name, each in {"this plan": objective, "unfused": "unfused", "n-ary": "nary"}.items()
    }
    schedule = manager.run([ShareLoops()] * (objective == "time"), outcomes["this plan"].schedule, remarks.append)
    plans = {plan.nest.statement.target.tensor: plan for plan in outcomes["this plan"].plans}
    refs = {ref.tensor: schedule.stored(ref) for ref in reversed(schedule.refs)}
    tensors = [
        (t.name, _levels(t, refs[t.name].indices), _role(t, plans.get(t.name), schedule.is_result(t.name)))
        for t in schedule.declared
    ]
    return template("explanation.txt.j2").render(
        tree=[replace(statement, loops=None, shares=0) for statement in schedule.statements],
        loops=_loops(BuildCin().run(schedule, remarks.append).body),
        tensors=table(tensors),
        order=schedule.workspace_order,
        costs=table(
            [("", "operations", "intermediates", "time"), *((name, *_costs(o)) for name, o in outcomes.items())]
        ),
        tiling=best_tiling(schedule) or by_length(schedule) if objective == "time" else None,
        merged=[t for t in binary.declared if t.merged],
        guessed=any(tensor.sparse and tensor.nnz is None for tensor in network.inputs),
        remarks=remarks,
    )


def _loops(statement: cin.Statement) -> list[str]:
    lines = []
    for step in cin.sequence(statement):
        indices, body = cin.perfect_nest(step)
        lines += [f"for {listed(indices)}", *(f"  {line}" for line in _loops(body))] if indices else [str(step)]
    return lines


def _levels(tensor: Declaration, indices: tuple[str, ...]) -> str:
    levels = [f"{index}: {level}" for index, level in zip(indices, tensor.formats) if level != FUSED]
    return listed(levels) or "scalar"


def _role(tensor: Declaration, plan: Plan | None, is_result: bool) -> str:
    if not plan:
        return f"copy of {tensor.copy}" if tensor.copy else "input"
    through = f", through a {tensor.workspace[0]} workspace" if tensor.workspace and tensor.workspace[0].tracked else ""
    size = "" if tensor.formats.count(FUSED) > plan.storage.fused else f", about {amount(plan.bytes, 'B')}"
    return f"{'result' if is_result else 'workspace'}{size}{through}"


def _costs(outcome: Outcome) -> tuple[str, str, str]:
    operations = sum(
        plan.nest.useful[-1] * max(len(plan.nest.reads), 1) * share for plan, share in _shares(outcome.plans)
    )
    held = sum(plan.bytes for plan in outcome.plans if plan.nest.statement.target.tensor in outcome.schedule.readers)
    return amount(operations, ""), amount(held, "B"), _duration(outcome.nanoseconds)


def _shares(plans: list[Plan]) -> list[tuple[Plan, float]]:
    """How much of each statement's own loops is left once its consumers have masked them."""
    shares = {id(plan): 1.0 for plan in plans}
    for plan in reversed(plans):
        for read in plan.nest.reads:
            if producer := read.producer:
                depth = read.storage.fused
                shares[id(producer)] = shares[id(plan)] * min(1.0, plan.nest.turns[depth] / producer.nest.turns[depth])
    return [(plan, shares[id(plan)]) for plan in plans]


def amount(count: float, unit: str) -> str:
    for prefix in ("", "k", "M", "G", "T"):
        if count < 999.5 or prefix == "T":
            break
        count /= 1000
    return f"{count:.3g} {prefix}{unit}".strip()


def _duration(nanoseconds: float) -> str:
    return f"{nanoseconds / 1e6:.3g} ms" if nanoseconds >= 1e4 else "under 0.01 ms"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
