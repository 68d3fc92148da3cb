"""What should a person be told of a plan? The tree, the loops, how each tensor is stored, and the alternatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from const.dialects import cin
from const.dialects.diagnostics import amount, duration, in_bytes, table
from const.dialects.levels import FUSED
from const.dialects.notation import BLAS, JOIN, Assign, Declaration, listed
from const.dialects.outline import outlined, turn, units
from const.dialects.tn import Network
from const.passes import manager
from const.passes.binarize import binarizing
from const.passes.build_cin import BuildCin
from const.passes.manager import QUIET
from const.passes.planning import rivals
from const.passes.planning.estimates import Estimate
from const.passes.planning.memory import MemoryModel, planned_workspaces
from const.passes.planning.nests import Plan
from const.passes.planning.pins import Pinned, Steps, kernel_plan
from const.passes.planning.solver import Outcome, solve
from const.passes.planning.tiles import Tiling, best_tiling, by_length
from const.passes.share_loops import ShareLoops
from const.passes.templating import template

RUNNERS_UP = 3
MOST_PINS = 12  # lines that are shown for one of those


def explain(network: Network, cut: Network | None, objective: str) -> str:
    """`cut` is the network in the steps that ran. Without it, the network is taken as one kernel."""
    if cut is None or (objective != "time" and len(units(cut)) == 1 and not cut.statements[0].slices):
        passes = [] if objective == "nary" else binarizing(objective == "unfused")
        binary = manager.run(passes, network, QUIET.warn)
        cut = replace(binary, statements=tuple(replace(statement, by="kernel") for statement in binary.statements))
    is_sliced = any(statement.slices for statement in cut.statements)
    steps = Steps(cut) if objective == "time" and not is_sliced else None

    def kernel(unit: list[Assign]) -> Network:
        whole = turn(cut, unit)[0] if is_sliced else cut
        return outlined(whole, list(whole.statements) if is_sliced else unit)[0]

    groups = units(cut)
    kernels = {kernel(unit): unit[0].by for unit in groups[::-1] if unit[0].by not in (BLAS, JOIN)}
    each = [(name, _kernel(kernel, objective)) for kernel, name in reversed(kernels.items())]
    if len(groups) == 1 and kernels and not is_sliced:
        body = each[0][1]
    else:
        body = template("steps.txt.j2").render(
            statements=cut.statements,
            costs=statement_table(cut.producers, steps.estimates) if steps else [],
            slicing=_slicing(cut, objective) if is_sliced else [],
            kernels=each,
        )
    if not steps:
        return body + closing(network, None, [])
    chosen = steps.choice(network)
    others = [*rivals.on_entries(network, steps, RUNNERS_UP), *rivals.on_tiles(network)[:1]]
    return body + closing(network, chosen, rivals.best(others, chosen.network))


def closing(network: Network, chosen: Pinned | None, others: Sequence[Pinned]) -> str:
    """The figures of the operands, and the next best plans if any were looked for."""
    runners_up = [(each, _pins(each.network, chosen.network)) for each in others[:RUNNERS_UP]] if chosen else None
    return template("closing.txt.j2").render(
        operands=[replace(tensor, split=None) for tensor in network.inputs],
        chosen=chosen,
        runners_up=runners_up,
        duration=duration,
    )


def _pins(network: Network, chosen: Network) -> list[str]:
    """What to write for a plan. Of a long one, only some lines in which it differs from the chosen one."""
    lines = [f"passes {listed(network.settings.passes, ' ')}"] * bool(network.settings.passes)
    if splits := [f"tensor {t.name} : ... split({listed(t.split, ',')})" for t in network.inputs if t.split]:
        return lines + splits
    if len(network.statements) <= MOST_PINS:
        return [*lines, *map(str, network.statements)]
    differing = [str(s) for name, s in network.producers.items() if chosen.producers.get(name) != s]
    left = len(network.statements) - len(shown := differing[:MOST_PINS])
    return [*lines, *shown, f"// and {left} more statements" + ", as in this plan" * (shown == differing)]


def statement_table(statements: Mapping[str, Assign], estimates: Mapping[str, Estimate]) -> list[str]:
    rows = (
        (str(statements[name].target), amount(each.entries), amount(each.operations), duration(each.nanoseconds))
        for name, each in estimates.items()
        if name in statements
    )
    return table([("", "entries", "operations", "time"), *rows])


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
        ("unsliced", in_bytes(memory[0]), amount(operations), f"{len(model.steps):,}"),
        ("in slices", in_bytes(memory[1]), amount(operations + more), f"{len(model.steps) + calls:,.0f}"),
    ]
    saved, allowed = in_bytes(max(memory[0] - memory[1], 0)), in_bytes(network.settings.machine.memory)
    verdict = f"Slicing saves {saved} of memory, to fit in {allowed}, and adds {more / operations:.0%} to the work."
    return [*table(rows), verdict]


def _kernel(network: Network, objective: str) -> str:
    remarks: list[str] = []
    binary = manager.run(binarizing(False) * (objective == "nary"), network, QUIET.warn)
    binary = kernel_plan(binary, objective).network if objective == "time" else binary
    outcomes = {
        "this plan": solve(network if objective == "nary" else binary, objective, None, remarks.append),
        "unfused": solve(_unpinned(binary), "unfused", None, remarks.append),
        "n-ary": solve(_unpinned(network), "nary", None, remarks.append),
    }
    schedule = manager.run([ShareLoops()] * (objective == "time"), outcomes["this plan"].schedule, remarks.append)
    plans = {plan.nest.statement.target.tensor: plan for plan in outcomes["this plan"].plans}
    refs = {ref.tensor: schedule.stored(ref) for ref in reversed(schedule.refs)}
    tensors = [
        (t.name, _levels(t, refs[t.name].indices), _role(t, plans.get(t.name), schedule.is_result(t.name)))
        for t in schedule.declared
    ]
    settings, searches = schedule.settings, {"tile": best_tiling, "sort-fibers": by_length}
    tilings = (find(schedule, settings.forces(n)) for n, find in searches.items() if not settings.leaves_out(n))
    return template("explanation.txt.j2").render(
        tree=[statement.unpinned for statement in schedule.statements],
        loops=_loops(BuildCin().run(schedule, QUIET).body),
        tensors=table(tensors),
        order=schedule.workspace_order,
        statements=statement_table(schedule.producers, outcomes["this plan"].estimates),
        costs=table(
            [("", "operations", "intermediates", "time"), *((name, *_costs(o)) for name, o in outcomes.items())]
        ),
        tiling=next((each for each in tilings if isinstance(each, Tiling)), None) if objective == "time" else None,
        merged=[t for t in binary.declared if t.merged],
        guessed=any(tensor.sparse and tensor.nnz is None for tensor in network.inputs),
        remarks=remarks,
    )


def _unpinned(network: Network) -> Network:
    """Pinned loops would make a baseline the chosen plan again."""
    return replace(network, statements=tuple(statement.unpinned for statement in network.statements))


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
    operations = sum(each.operations for each in outcome.estimates.values())
    held = sum(plan.bytes for plan in outcome.plans if plan.nest.statement.target.tensor in outcome.schedule.readers)
    return amount(operations), amount(held, "B"), duration(outcome.nanoseconds)
