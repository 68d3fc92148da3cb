"""Which pins make a plan come about? They are written on the statements of the whole network, in its own names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from const.dialects.notation import BLAS, JOIN, Assign, Declaration, Extent, listed
from const.dialects.outline import outlined, units
from const.dialects.programs import with_unread_results
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes import manager, merge_modes
from const.passes.binarize import binarizing
from const.passes.manager import QUIET
from const.passes.planning import estimates
from const.passes.planning.estimates import Estimate
from const.passes.planning.forest import with_global_names
from const.passes.planning.solver import Outcome, solve
from const.passes.planning.sparsity import Sparsity
from const.passes.share_loops import ShareLoops
from const.passes.sort_fibers import SortFibers
from const.passes.tile import Tile

BRIEF = 5  # statements or operands in a summary


class Pinned(NamedTuple):
    """A plan, as the network that pins it."""

    network: Network
    nanoseconds: float


class KernelPlan(NamedTuple):
    """One kernel, with names of its own, and a schedule for it."""

    outline: Network
    network: Network  # the same with its modes merged, where that pays
    outcome: Outcome

    @property
    def switches(self) -> list[str]:
        """For the passes that change it, and that pins would keep from doing so."""
        found = [f"+{merge_modes.MergeModes.name}"] * (self.network != self.outline)
        schedule: Schedule = manager.run([ShareLoops()], self.outcome.schedule, QUIET.warn)
        changing = (each for each in (Tile(), SortFibers()) if manager.apply(each, schedule, QUIET.warn) != schedule)
        return found + [f"+{each.name}" for each in changing][:1]

    def pinned(self, statements: Sequence[Assign]) -> list[Assign]:
        """The statements that it was outlined from. Names differ on the way, but the places of indices do not."""
        named, plans = with_global_names(self.outline), {p.nest.statement.target.tensor: p for p in self.outcome.plans}
        groups = merge_modes.groups(named) if self.network != self.outline else {}
        found = []
        for outer, before, after in zip(statements, named.statements, self.network.statements):
            name = after.target.tensor
            is_copied = self.network.is_result(name) and name in self.network.readers  # from what is truly computed
            plan = plans[with_unread_results(self.network).producers[name].operands[0].tensor if is_copied else name]
            own = dict(zip(plan.nest.statement.indices, (after if groups else before).indices))
            parts = [groups.get(own[index], (own[index],)) for index in plan.nest.order]
            loops = tuple(outer.indices[before.indices.index(index)] for part in parts for index in part)
            fuses = sum(map(len, parts[: plan.storage.fused])) if name in self.network.consumers else None
            found.append(replace(outer, loops=loops, fuses=fuses))
        return found


@lru_cache(64)
def kernel_plan(outline: Network, objective: str) -> KernelPlan:
    """The one that a call has. The kernel must be binary, unless the objective is the n-ary baseline."""
    network = manager.run([merge_modes.MergeModes()] * (objective == "time"), outline, QUIET.warn)
    return KernelPlan(outline, network, solve(network, objective, None, QUIET.warn))


def estimates_of(outline: Network, objective: str) -> dict[str, Estimate]:
    """For each statement of one kernel. The paper's schedules get their network as it was written."""
    passes = binarizing(objective == "unfused") if objective in ("order", "unfused") else []
    return kernel_plan(manager.run(passes, outline, QUIET.warn), objective).outcome.estimates


class Steps:
    """A binary network with a route for each statement, and the plan that each of its kernels gets."""

    def __init__(self, cut: Network) -> None:
        self.cut, self.units = cut, units(cut)
        self.outlines = {n: outlined(cut, each) for n, each in enumerate(self.units) if each[0].by not in (BLAS, JOIN)}
        self.kernels = {n: kernel_plan(outline, "time") for n, (outline, _) in self.outlines.items()}

    @cached_property
    def sparsity(self) -> Sparsity:
        return Sparsity(with_global_names(self.cut))

    @cached_property
    def in_numpy(self) -> dict[str, Estimate]:
        outside = (s for s in self.sparsity.network.statements if s.by in (BLAS, JOIN))
        return {s.target.tensor: estimates.without_a_kernel(self.sparsity, s) for s in outside}

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Those of each statement."""
        found = dict(self.in_numpy)
        for n, (_, names) in self.outlines.items():
            found |= {names[name]: each for name, each in self.kernels[n].outcome.estimates.items() if name in names}
        return {name: found[name] for name in self.cut.producers if name in found}

    def choice(self, original: Network, others: Mapping[int, KernelPlan] = {}) -> Pinned:
        """`original` is the network that was cut. Some kernels may have other plans, which go by the units' numbers."""
        kernels = {**self.kernels, **others}
        pinned = {s.target.tensor: s for n, plan in kernels.items() for s in plan.pinned(self.units[n])}
        tree = self.tree(original)
        statements = tuple(replace(pinned.get(name, s), by=s.by) for name, s in tree.producers.items())
        network = switched(replace(tree, statements=statements), (s for k in kernels.values() for s in k.switches))
        times = [*(k.outcome.nanoseconds for k in kernels.values()), *(e.nanoseconds for e in self.in_numpy.values())]
        return Pinned(network, sum(times))

    def tree(self, original: Network) -> Network:
        """The network that pins only the statements and which of them go to BLAS."""
        cut, own = self.cut, {tensor.name: tensor for tensor in original.declared}
        inner = (t for t in cut.declared if t.name in cut.readers and (t.name in own or t.threshold))
        kept = (
            own.get(t.name) or Declaration(t.name, True, (Extent(),) * t.order, threshold=t.threshold) for t in inner
        )
        statements = tuple(replace(s, by=BLAS if s.by == BLAS else None) for s in cut.statements)
        return replace(cut, declared=(*cut.inputs, *kept, *cut.results), statements=statements)


def summary(network: Network, other: Network | None = None) -> str:
    """A pinned plan in one line: each statement's operands and loops. A long one shows only where it is not `other`."""
    if splits := [f"{t.name} in {listed(t.split, 'x')}" for t in network.inputs if t.split and max(t.split) > 1]:
        return f"tiles: {listed(splits[:BRIEF])}" + ", ..." * (len(splits) > BRIEF)
    if not network.pins_loops and network.settings.leaves_out("split-blocks"):
        return "on entries"
    known = other.statements if other and len(network.statements) > BRIEF else ()
    shown = [statement for statement in network.statements if statement not in known][:BRIEF]
    return listed(
        [*map(_in_brief, shown), *["..."] * (len(shown) < len(network.statements)), *network.settings.passes], "; "
    )


def _in_brief(s: Assign) -> str:
    """A bar follows the loops that it shares with its consumer."""
    loops, shared = s.loops or (), s.fuses or 0
    order = f"{listed(loops[:shared], ',')}{'|' * bool(shared)}{listed(loops[shared:], ',')}"
    return f"{listed((ref.tensor for ref in s.operands), '*')} {f'by {s.by}' if s.by else order}"


def switched(network: Network, switches: Iterable[str]) -> Network:
    """With more in its line of passes. Each takes the place of whatever that said of the same pass."""
    by_name = {switch[1:]: switch for switch in (*network.settings.passes, *switches)}
    return replace(network, settings=network.settings._replace(passes=tuple(by_name.values())))
