"""Which other plans are likeliest to beat the chosen one?

They differ from it in one respect each: the tree of a product, the route of a statement, the loops of a kernel, or the
tiles. Whatever else then suits that is left to the planner, and all keep the user's own pins.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from const.dialects import tiles
from const.dialects.diagnostics import Error
from const.dialects.extents import Mode
from const.dialects.notation import BLAS, Assign, Term
from const.dialects.tn import Network
from const.passes import manager, split_blocks
from const.passes.binarize import rival_trees
from const.passes.cse import Cse
from const.passes.manager import QUIET
from const.passes.partition import Partition
from const.passes.planning import routes, schedules, search, trees
from const.passes.planning.blocks.sizes import Estimates, Sizes
from const.passes.planning.forest import forest
from const.passes.planning.pins import KernelPlan, Pinned, Steps, switched
from const.passes.planning.solver import Outcome
from const.passes.push_masks import PushMasks


def on_entries(network: Network, chosen: Steps, breadth: int) -> Iterator[Pinned]:
    """Each respect gives about `breadth` of them. Some may repeat the chosen plan, or each other."""
    yield from _with_other_loops(network, chosen, breadth)
    masked = manager.run([PushMasks(beyond_fusion=True)], network, QUIET.warn)
    binary = islice(rival_trees(masked, max(breadth, trees.RIVALS + 1)), breadth + 1)
    for cut in chain(_with_other_routes(chosen, network, breadth), map(_cut, binary)):
        with suppress(Error):  # The user's pins may conflict in it.
            yield (steps := Steps(cut)).choice(network)
            yield from _with_other_loops(network, steps, breadth // 4) if breadth > 4 else ()


def best(choices: Iterable[Pinned], known: Network) -> list[Pinned]:
    """The different ones, cheapest first, without the plan that is known."""
    found = {_unordered(choice.network): choice for choice in choices}
    found.pop(_unordered(known), None)
    return sorted(found.values(), key=lambda choice: choice.nanoseconds)


def _unordered(network: Network) -> Network:
    """The order of a product's factors is no part of a plan."""

    def term(t: Term) -> Term:
        return replace(t, factors=tuple(sorted(t.factors, key=str))) if t.is_product else t

    return replace(network, statements=tuple(replace(s, terms=tuple(map(term, s.terms))) for s in network.statements))


def _cut(binary: Network) -> Network:
    cut: Network = manager.run([Cse(), Partition(always_compile=True)], binary, QUIET.warn)
    return cut


def _with_other_loops(network: Network, steps: Steps, breadth: int) -> Iterator[Pinned]:
    dearest = sorted(steps.kernels, key=lambda n: -steps.kernels[n].outcome.nanoseconds)
    for n in dearest[: max(breadth // 2, 1)]:
        yield from (steps.choice(network, {n: plan}) for plan in _other_schedules(steps.kernels[n], breadth))


def _other_schedules(kernel: KernelPlan, breadth: int) -> Iterator[KernelPlan]:
    """The runners-up for its last statement, and for each of the dearest others the best with another loop order."""
    if all(statement.loops is not None for statement in kernel.network.statements):
        return
    whole, each = forest(kernel.network), kernel.outcome.estimates
    orders = {plan.nest.statement.target.tensor: plan.nest.order for plan in kernel.outcome.plans}
    free = [n for n, s in [*kernel.network.producers.items()][:-1] if s.loops is None and n in each and s.indices[1:]]
    found = search.ranked(whole, frozenset(), breadth + 1)
    for name in sorted(free, key=lambda name: -each[name].nanoseconds)[: max(breadth // 2, 1)]:
        found += search.ranked(whole, frozenset([(name, orders[name])]), max(breadth // 4, 1))
    for other in found:
        plans = schedules.in_order(other.roots)
        yield kernel._replace(outcome=Outcome(schedules.schedule(whole, plans), plans, other.nanoseconds))


def _with_other_routes(steps: Steps, network: Network, breadth: int) -> Iterator[Network]:
    """Each has one of the statements with the most work in BLAS if it was in a kernel, or the other way round."""
    sparsity, tree = steps.sparsity, steps.tree(network)
    pinned = {name for name, s in network.producers.items() if s.by == BLAS}

    def turned(s: Assign) -> Assign:
        return replace(s, by=None, loops=s.indices) if s.by == BLAS else replace(s, by=BLAS)

    free = (s for name, s in sparsity.network.producers.items() if s.loops is None and name not in pinned)
    movable = (s.target.tensor for s in free if s.operands and (s.by == BLAS or routes.may_pin_blas(sparsity, s)))
    for name in sorted(movable, key=lambda name: -sparsity.products(name))[:breadth]:
        cut = _cut(replace(tree, statements=tuple(turned(s) if n == name else s for n, s in tree.producers.items())))
        yield replace(cut, statements=tuple(s.unpinned if n == name else s for n, s in cut.producers.items()))


def instead_of_tiles(network: Network) -> list[Pinned]:
    """The plan on entries, by the rough estimate that tiles had to beat, unless those are pinned."""
    if tiles.are_pinned(network):
        return []
    return [Pinned(switched(network, ["-split-blocks"]), Estimates(split_blocks.binarized(network)).on_entries)]


def on_tiles(network: Network) -> list[Pinned]:
    """The best sizes of tiles, and then those that differ in one dimension. None if the hints tell of no blocks."""
    is_wanted = tiles.are_pinned(network) or any(t.fill for t in network.inputs)
    if not is_wanted or network.settings.leaves_out("split-blocks") or split_blocks.obstacle(network, True):
        return []
    estimates = Estimates(split_blocks.binarized(network))

    def choice(sizes: Sizes) -> Pinned:
        dimensions = estimates.network.dimensions
        split = {t.name: tuple(sizes[dimensions[Mode(t.name, m)]] for m in range(t.order)) for t in network.inputs}
        declared = tuple(replace(t, split=split.get(t.name) or None) for t in network.declared)
        return Pinned(replace(network, declared=declared), estimates.on_tiles(sizes))

    chosen, free = estimates.best_sizes(), [d for d, size in estimates.uniform(2).items() if size > 1]
    others = (choice({**chosen, d: size}) for d in free for size in estimates.choices(d))
    found = [first := choice(chosen), *best(others, first.network)]
    return [each for each in found if any(size > 1 for t in each.network.inputs for size in t.split or ())]
