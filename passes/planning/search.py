"""Which schedule of a contraction tree is the cheapest? Dynamic programming over the loops that statements share.

A consumer picks its loop order, and then for each producer how many of those loops to share and how to store the rest.
The few best producers for that choice do not depend on anything else, so they are found once.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from itertools import chain, islice, product
from typing import NamedTuple

from const.dialects.notation import Assign, Ref, leading
from const.dialects.tn import Network
from const.passes.planning import costs, formats, nests, orders, stores
from const.passes.planning.nests import Nest, Order, Plan, Read
from const.passes.planning.sparsity import Sparsity

LEAST_BUDGET = 300  # for operands so small that no plan takes long
COMBINATIONS = 64  # of the operands' formats, for one loop order
PRODUCERS = 12  # the nests, cheapest first, for which every way to store an intermediate is costed
SPARSER = 3.0  # how much dearer a producer may be that leaves its consumer fewer entries
SLICED = 2.0  # how much dearer a producer becomes in slices
DISCORD = 1.5  # how much dearer a tensor becomes if all that read it cannot share its outermost loop
MASK = 1e-5  # the share of the turns that a selective mask leaves


class Effort(NamedTuple):
    """How hard a search tries."""

    budget: int  # nests and plans to cost. Past it, each choice takes its likeliest option.
    orders: int  # to try for one prefix of loops, shared out among the statements


THOROUGH = Effort(3000, 120)
QUICK = Effort(1000, 48)  # tells trees apart. With fewer orders it misses those that batch a TTMc.


@dataclass(frozen=True)
class Bounds:
    """What an objective or the solver demands of a schedule."""

    least: Mapping[str, int] = field(default_factory=dict)  # fused modes of each intermediate
    most: Mapping[str, int] = field(default_factory=dict)
    loops: Mapping[str, Order] = field(default_factory=dict)  # orders known to meet the bounds
    layouts: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # that go with those orders
    pad: bool = True  # whether sparse operands may be stored densely
    barred: frozenset[tuple[str, Order]] = frozenset()  # statements, each with a loop order that it must not have


@dataclass(frozen=True)
class Found:
    roots: list[Plan]  # one for each tree: the intermediates with several uses, and the results
    nanoseconds: float


def cheapest(network: Network, bounds: Bounds, effort: Effort = THOROUGH) -> Found | None:
    """None if the layout of an intermediate with several uses leaves one of its consumers with no legal order."""
    if bounds == Bounds():  # an earlier pass has often just asked the same
        return _unbounded(network, effort, tuple(ref.at for ref in network.refs), tuple(t.at for t in network.declared))
    return _Search(network, bounds, effort).run()


def ranked(network: Network, barred: frozenset[tuple[str, Order]], count: int) -> list[Found]:
    """The cheapest schedules that differ in the loops or the fusion of the last statement, and keep the pins."""
    depths = pinned_depths(network)
    return _Search(network, Bounds(depths, depths, barred=barred), THOROUGH).ranked(count)


def pinned_depths(network: Network) -> dict[str, int]:
    return {name: s.fuses for name, s in network.producers.items() if s.fuses is not None and name in network.consumers}


@lru_cache(8)
def _unbounded(network: Network, effort: Effort, *locations: object) -> Found | None:
    """Equal networks from different places are kept apart, since a plan holds the places for its errors."""
    return _Search(network, Bounds(), effort).run()


def _tree_sizes(network: Network) -> dict[str, int]:
    """For each statement, the statements in its tree."""
    roots: dict[str, str] = {}
    for name in reversed(network.producers):
        roots[name] = roots[network.consumers[name][0].target.tensor] if name in network.consumers else name
    counts = Counter(roots.values())
    return {name: counts[root] for name, root in roots.items()}


def _walks(plan: Plan) -> Iterator[Read]:
    """The sparse inputs whose outermost level a plan's outermost loop goes through."""
    for r in plan.nest.reads:
        if r.producer and r.storage.fused:
            yield from _walks(r.producer)
        elif r.access.is_input and r.access.depth and r.access.indices[:1] == plan.nest.order[:1]:
            yield r


def _loops(plan: Plan) -> object:
    """The loop orders and the depths of fusion of a tree."""
    return plan.nest.order, plan.storage.fused, *(_loops(r.producer) for r in plan.nest.reads if r.producer)


class _Search:
    def __init__(self, network: Network, bounds: Bounds, effort: Effort) -> None:
        self.network, self.bounds, self.sparsity = network, bounds, Sparsity(network)
        self.natural, self.effort = orders.natural(self.sparsity), effort
        self.budget = LEAST_BUDGET if self.sparsity.is_tiny else effort.budget
        self.roots: dict[str, Plan] = {}
        self.sizes = _tree_sizes(network)
        self.share = self.budget // 4  # that each tree of a forest has at least
        self.nests, self.candidates = cache(self._nests), cache(self._candidates)
        self.best_plans, self.maskable = cache(self._best_plans), cache(self._maskable)

    def run(self) -> Found | None:
        return next(iter(self.ranked(1)), None)

    def ranked(self, count: int) -> list[Found]:
        """Each tree but the last is settled before the next is looked at."""
        total, (*earlier, last) = 0.0, (name for name in self.network.producers if name not in self.network.consumers)
        for name in earlier:
            if not (found := self._best_roots(name, 1)):
                return []
            total, self.roots[name] = total + found[0][0], found[0][1]
        return [Found([*self.roots.values(), plan], total + cost) for cost, plan in self._best_roots(last, count)]

    def _best_roots(self, name: str, count: int) -> list[tuple[float, Plan]]:
        """So many plans of one tree, each after its cost. No two would be pinned alike."""
        best: dict[object, tuple[float, Plan]] = {}
        self.budget, bar = max(self.budget, self.share), math.inf
        for nest in self.candidates(name, ()):
            if len(best) < count or nest.lower_bound(0) < bar * (2 if self.roots else 1):
                for cost, plan in self._root_plans(nest.statement, nest):
                    if (key := _loops(plan)) not in best or cost < best[key][0]:
                        best[key] = cost, plan
                best = dict(sorted(best.items(), key=lambda item: item[1][0])[:count])
                bar = max((cost for cost, _ in best.values()), default=math.inf)
        return list(best.values())

    def _root_plans(self, statement: Assign, nest: Nest) -> Iterator[tuple[float, Plan]]:
        """The ways to store a tensor that no consumer fuses with, each with its whole cost."""
        target, sparsity = statement.target, self.sparsity
        tensor = self.network.tensors[target.tensor]
        indices = tuple(sorted(target.indices, key=nest.order.index))
        if len({*indices}) < len(indices):
            yield (plan := stores.of_diagonal(sparsity, nest, tensor.sparse)).cost, plan
            return
        if tensor.sparse and (self.network.is_result(tensor.name) or tensor.layout):
            shapes = [(indices, formats.full_levels(sparsity, tensor.name, indices[1:]))]
        elif tensor.sparse:
            shapes = [(indices, formats.most_dense(sparsity, tensor.name, indices))]
        else:
            layouts = formats.dense_layouts(tensor, target, nest.order)
            shapes = [(tuple(target.indices[mode] for mode in layout), tensor.order) for layout in layouts]
        for plan in (plan for indices, dense in shapes for plan in stores.plans(sparsity, nest, indices, 0, dense)):
            cost = plan.cost * self._discord(plan) - self._shared(plan)
            if plan.storage.layout == (tensor.stored or tuple(range(tensor.order))):
                yield cost, plan
            else:  # other things being equal, a result is better in the order that it was asked for
                repacking = plan.entries * costs.REPACK if tensor.sparse and tensor.stored else 0
                yield cost + 0.03 * plan.cost + repacking, plan

    def _discord(self, plan: Plan) -> float:
        """A factor on the cost of a tensor with several uses, for those that sum over its outermost loop's index.

        They could not share that loop, and so it would have to be stored whole.
        """
        target, network = plan.nest.statement.target, self.network
        uses = [(s, ref) for s, ref in network.readers.get(target.tensor, ()) if s.target.tensor in network.consumers]
        if not uses or not plan.nest.order or plan.nest.order[0] not in target.indices:
            return DISCORD if uses else 1.0
        mode = target.indices.index(plan.nest.order[0])
        kept = (ref.indices[mode] in network.consumers[copy.target.tensor][0].target.indices for copy, ref in uses)
        return 1.0 if all(kept) else DISCORD

    def _shared(self, plan: Plan) -> float:
        """What it saves by walking a sparse input along with an earlier tree, once --share-loops has fused them."""
        earlier = {(r.ref.tensor, r.storage) for root in self.roots.values() for r in _walks(root)}
        nest, fibers = plan.nest, [r for r in _walks(plan) if (r.ref.tensor, r.storage) in earlier]
        depth = max((len({*r.access.indices[: r.access.depth]}) for r in fibers if r in nest.reads), default=0)
        return min(sum(nest.loops[: depth + 1]) + nest.turns[depth] * costs.SHARED_ENTRY * bool(fibers), plan.cost / 2)

    def _candidates(self, name: str, prefix: Order) -> list[Nest]:
        """The nests of a statement that start with these loops, cheapest first."""
        statement = self.network.producers[name]
        fixed = [order for ref in statement.refs if (order := self._fixed_order(statement, ref))]

        def is_legal(order: Order) -> bool:
            follows = all(list(each) == sorted(each, key=order.index) for each in fixed)
            return follows and order[: len(prefix)] == prefix and (name, order) not in self.bounds.barred

        if statement.loops is None:
            count = max(6, self.effort.orders // self.sizes[name]) if self.budget > 0 else 1
            start = tuple(dict.fromkeys(chain(*fixed, self.natural[name])))
            found = orders.likeliest(self.sparsity, statement, start, prefix, is_legal, count)
            found += [tuple(dict.fromkeys(prefix + start))] * bool(fixed)
        else:
            found = [statement.loops]
        if name in self.bounds.loops:
            found.append(self.bounds.loops[name])
        candidates = (nest for order in filter(is_legal, dict.fromkeys(found)) for nest in self.nests(name, order))
        return sorted(candidates, key=lambda nest: nest.lower_bound(len(prefix)))

    def _fixed_order(self, statement: Assign, ref: Ref) -> Order:
        """The order that the loops must keep among a reference's indices, if its layout is settled."""
        tensor = self.network.tensors[ref.tensor]
        binds = ref is not statement.target if ref.tensor in self.network.consumers else tensor.sparse
        planned = self.roots.get(ref.tensor) if ref is not statement.target else None
        layout = planned.storage.layout if planned else tensor.layout or self.bounds.layouts.get(ref.tensor, ())
        return tuple(dict.fromkeys(ref.indices[mode] for mode in layout)) if binds else ()

    def _nests(self, name: str, order: Order) -> list[Nest]:
        """One for each choice of how the operands are stored."""
        statement = self.network.producers[name]
        refs = dict.fromkeys(ref.plain for ref in statement.operands)
        options = islice(product(*(self._reads(ref, order) for ref in refs)), COMBINATIONS)
        found = [nests.nest(self.sparsity, statement, order, reads) for reads in options]
        self.budget -= len(found)
        return found

    def _reads(self, ref: Ref, order: Order) -> list[Read]:
        """The ways to store one operand that suit a loop order."""
        sparsity, tensor = self.sparsity, self.network.tensors[ref.tensor]
        read = partial(nests.read, sparsity, order, ref)
        if ref.tensor in self.network.consumers:
            return [read(plan.storage, plan) for plan in self._producers(ref, order)]
        if ref.tensor in self.roots:
            return [read(self.roots[ref.tensor].storage)]
        storages = formats.of_input(sparsity, tensor, ref, order, self.bounds.pad)
        return [read(storage, setup=formats.repacking(sparsity, tensor, ref, storage)) for storage in storages]

    def _producers(self, ref: Ref, order: Order) -> Iterator[Plan]:
        """The best producers under a consumer's loop order, for each depth of fusion that is worth a try."""
        indices = tuple(sorted(ref.indices, key=order.index))
        possible = leading(a == b for a, b in zip(indices, order))
        if self.network.tensors[ref.tensor].threshold:  # Only a compressed level can drop an entry.
            possible = max(min(possible, len(indices) - 1), min(possible, self.bounds.least.get(ref.tensor, 0)))
        least, most = self.bounds.least.get(ref.tensor, 0), min(possible, self.bounds.most.get(ref.tensor, possible))
        # Fusing down through dense loops can cost the producer its vector loop.
        above_dense = max((d + 1 for d in range(most) if order[d] in self.sparsity.sparse_indices), default=0)
        wanted = 2 if self.budget > 0 else 1
        for depth in range(most, least - 1, -1):
            if wanted > 0 or depth == above_dense or (depth == least and self.budget > 0):
                plans = self.best_plans(ref.tensor, indices, depth)
                wanted -= bool(plans)
                yield from plans

    def _best_plans(self, name: str, indices: Order, fused: int) -> list[Plan]:
        """For each number of dense levels, the cheapest plan. If that one pads what it computes, the sparsest too."""
        found: list[Plan] = []
        for dense in formats.dense_counts(self.sparsity, name, indices, fused):
            options: list[Plan] = []
            for nest in self.candidates(name, indices[:fused])[:PRODUCERS]:
                if not options or nest.lower_bound(fused) < SPARSER * min(plan.total for plan in options):
                    options += map(self._within_memory, stores.plans(self.sparsity, nest, indices, fused, dense))
            self.budget -= len(options)
            if options:
                best = min(options, key=lambda plan: plan.total)
                sparser = [p for p in options if p.entries < best.entries / 1.5 and p.total < SPARSER * best.total]
                found += [best, *sorted(sparser, key=lambda plan: plan.total)[:1]]
                if (nest := self._most_maskable(name, indices[:fused], best)) is not best.nest:
                    found.append(min(stores.plans(self.sparsity, nest, indices, fused, dense), key=lambda p: p.total))
        return found

    def _within_memory(self, plan: Plan) -> Plan:
        """A workspace that outgrows memory would have to be sliced, and so one that is fused further may be better."""
        return replace(plan, cost=SLICED * plan.cost) if plan.bytes > self.sparsity.machine.memory / 2 else plan

    def _most_maskable(self, name: str, shared: Order, best: Plan) -> Nest:
        """A consumer's mask removes only work inside the shared loops, so a dearer nest with more there may win."""
        nest = self.maskable(name, shared)
        return nest if _masked(nest, len(shared)) < _masked(best.nest, len(shared)) / 2 else best.nest

    def _maskable(self, name: str, shared: Order) -> Nest:
        return min(self.candidates(name, shared), key=lambda nest: _masked(nest, len(shared)))


def _masked(nest: Nest, fused: int) -> float:
    return sum(nest.work[:fused]) + MASK * nest.lower_bound(fused)
