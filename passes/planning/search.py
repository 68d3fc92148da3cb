"""Finds the cheapest schedule of a contraction tree, by dynamic programming over the loops that statements share.

A consumer picks its loop order, and then for each producer how many of those loops to share and how to store the rest.
The best producer for that choice does not depend on anything else, so it is found once.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import islice, permutations, product

from const.dialects.notation import COMPRESSED, DENSE, Assign, Ref, Tensor
from const.dialects.tn import Network
from const.passes.planning import machine, nests, stores
from const.passes.planning.nests import Nest, Order, Plan, Read, Storage
from const.passes.planning.sparsity import Sparsity

BUDGET = 4000  # nests to cost in full; past it, each choice takes its likeliest option
LEAST_FILL = 1 / 24  # a sparse operand that is emptier is never padded to dense


@dataclass(frozen=True)
class Bounds:
    least: Mapping[str, int] = field(default_factory=dict)  # fused modes of each intermediate
    most: Mapping[str, int] = field(default_factory=dict)
    loops: Mapping[str, Order] = field(default_factory=dict)  # orders known to meet the bounds
    layouts: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # that go with those orders
    pad: bool = True  # whether sparse operands may be stored densely


class Search:
    def __init__(self, network: Network, bounds: Bounds) -> None:
        self.network, self.bounds, self.sparsity = network, bounds, Sparsity(network)
        self.spent, self.width = 0, max(6, 360 // len(network.statements))
        self.roots: dict[str, Plan] = {}
        self._nests, self._candidates = cache(self._cost_nests), cache(self._cost_candidates)
        self._supplies, self._base_order = cache(self._best_supplies), cache(self._guess_order)

    def run(self) -> dict[str, Plan] | None:
        """A plan for the root of each tree: the result, and the intermediates with several uses."""
        for name, statement in self.network.producers.items():
            if name not in self.network.consumers:
                options = (plan for nest in self._candidates(name, ()) for plan in self._root_plans(statement, nest))
                if (best := min(options, key=self._root_cost, default=None)) is None:
                    return None
                self.roots[name] = best
        return self.roots

    # Loop orders

    def _guess_order(self, name: str) -> Order:
        """Sparse indices before dense ones, and those that live longest first."""
        statement, sparsity = self.network.producers[name], self.sparsity
        above = (
            self._base_order(self.network.consumers[name][0].target.tensor) if name in self.network.consumers else ()
        )
        kept = [index for index in (*above, *statement.target.indices) if index in statement.target.indices]
        return tuple(sorted(dict.fromkeys([*kept, *statement.indices]), key=lambda i: i not in sparsity.sparse_indices))

    def _orders(self, statement: Assign, prefix: Order) -> list[Order]:
        name = statement.target.tensor
        if statement.loops is not None:
            found = [statement.loops]
        else:
            groups = self._groups(statement, [i for i in self._base_order(name) if i not in prefix])
            found = [prefix + sum(each, ()) for each in islice(permutations(groups), 120)]
        found = [order for order in found if self._follows_layouts(statement, order)]
        width = self.width if self.spent < BUDGET else 2
        if len(found) > width:
            found = sorted(found, key=lambda order: self._rough_cost(statement, order))[:width]
        if name in self.bounds.loops and self._follows_layouts(statement, self.bounds.loops[name]):
            found.append(self.bounds.loops[name])
        return [order for order in dict.fromkeys(found) if order[: len(prefix)] == prefix]

    def _groups(self, statement: Assign, indices: list[str]) -> list[Order]:
        """Where there are too many orders to try, indices that play the same part stay together."""
        groups: dict[object, Order] = {}
        for index in indices:
            part = (index in self.sparsity.sparse_indices, *(index in ref.indices for ref in statement.refs))
            key = index if len(indices) <= 5 else part
            groups[key] = (*groups.get(key, ()), index)
        return list(groups.values())

    def _rough_cost(self, statement: Assign, order: Order) -> float:
        filters = tuple(map(self.sparsity.of, statement.operands))
        turns = [self.sparsity.join(filters, frozenset(order[: d + 1])) for d in range(len(order))]
        return sum(turns[:-1]) * machine.FIBER + turns[-1] / (
            1 if order[-1] in self.sparsity.sparse_indices else machine.LANES
        )

    def _layout(self, name: str) -> tuple[int, ...] | None:
        """The layout of a tensor, if it is no longer free."""
        if name in self.roots:
            return self.roots[name].storage.layout
        return self.network.tensors[name].layout or self.bounds.layouts.get(name)

    def _follows_layouts(self, statement: Assign, order: Order) -> bool:
        for ref in statement.refs:
            workspace = ref.tensor in self.network.consumers
            binds = ref is not statement.target if workspace else self.network.tensors[ref.tensor].sparse
            if binds and (layout := self._layout(ref.tensor)):
                indices = list(dict.fromkeys(ref.indices[mode] for mode in layout))
                if indices != sorted(indices, key=order.index):
                    return False
        return True

    # Nests

    def _cost_candidates(self, name: str, prefix: Order) -> list[Nest]:
        """The nests of a statement that start with these loops, cheapest first."""
        found = [
            nest for order in self._orders(self.network.producers[name], prefix) for nest in self._nests(name, order)
        ]
        return sorted(found, key=lambda nest: nest.inside(len(prefix)) - nest.vector * nest.loops[-1])

    def _cost_nests(self, name: str, order: Order) -> list[Nest]:
        statement = self.network.producers[name]
        options = [list(self._reads(ref, order)) for ref in statement.operands]
        found = [nests.nest(self.sparsity, statement, order, reads) for reads in islice(product(*options), 64)]
        self.spent += len(found)
        return found

    def _reads(self, ref: Ref, order: Order) -> Iterator[Read]:
        if ref.tensor in self.network.consumers:
            for plan in self._producers(ref, order):
                yield nests.read(self.sparsity, order, ref, plan.storage, plan)
        elif ref.tensor in self.roots:
            yield nests.read(self.sparsity, order, ref, self.roots[ref.tensor].storage)
        else:
            tensor = self.network.tensors[ref.tensor]
            for storage in self._storages(tensor, ref, order):
                yield nests.read(self.sparsity, order, ref, storage, setup=self._setup(tensor, ref, storage))

    # Inputs

    def _storages(self, tensor: Tensor, ref: Ref, order: Order) -> Iterator[Storage]:
        n, sparsity = tensor.order, self.sparsity
        if not tensor.sparse:
            yield from (Storage(layout, (DENSE,) * n) for layout in _dense_layouts(tensor, ref, order))
            return
        layout = tensor.layout or _following(ref, order)
        if tensor.levels is not None or not n:
            yield Storage(layout, tensor.formats)
            return
        indices, support = tuple(ref.indices[mode] for mode in layout), sparsity.of(ref)[0]
        entries, root = support.count(frozenset(indices)), sparsity.extents[indices[0]]
        roots = [DENSE] * (n > 1 and root <= max(4 * entries, 1024))
        roots += [COMPRESSED] * (not roots or support.count(frozenset(indices[:1])) < root / 4)
        yield from (Storage(layout, (level, *[COMPRESSED] * (n - 1))) for level in roots)
        for sparse in dict.fromkeys([n - 1, 0]) if self.bounds.pad and tensor.nnz is not None else ():
            rows = root if sparse == 1 and roots[0] == DENSE else support.count(frozenset(indices[:sparse]))
            cells = rows * sparsity.cells(indices[sparse:])
            small = cells * LEAST_FILL <= entries and cells <= machine.SMALL_CELLS
            if (small or cells <= 2 * entries) and len(set(indices)) == n and (sparse != 1 or roots[0] != DENSE):
                yield Storage(layout, (roots[0], *[COMPRESSED] * n)[:sparse] + (DENSE,) * (n - sparse))

    def _setup(self, tensor: Tensor, ref: Ref, storage: Storage) -> float:
        """The cost of bringing an operand from the form that it arrives in."""
        if not tensor.sparse:
            as_it_is = storage.layout == (tensor.layout or tensor.stored or tuple(range(tensor.order)))
            return 0.0 if as_it_is else self.sparsity.cells(ref.indices) * machine.TRANSPOSE
        if tensor.stored is None or (storage.layout == tensor.stored and storage.levels == tensor.formats):
            return 0.0
        entries = self.sparsity.of(ref)[0].count(frozenset(ref.indices))
        return entries * (machine.REPACK if storage.layout != tensor.stored else machine.REPACK / 4)

    # Intermediates

    def _producers(self, ref: Ref, order: Order) -> Iterator[Plan]:
        """The best producers under a consumer's loop order, for each depth of fusion that is worth a try."""
        indices = tuple(sorted(ref.indices, key=order.index))
        possible = next((d for d, index in enumerate(indices) if index != order[d]), len(indices))
        least, most = self.bounds.least.get(ref.tensor, 0), min(possible, self.bounds.most.get(ref.tensor, possible))
        # Fusing down through dense loops can cost the producer its vector loop.
        above_dense = max((d + 1 for d in range(most) if order[d] in self.sparsity.sparse_indices), default=0)
        wanted = 2 if self.spent < BUDGET else 1
        for depth in range(most, least - 1, -1):
            if wanted > 0 or depth == above_dense or (depth == least and self.spent < BUDGET):
                plans = self._supplies(ref.tensor, indices, depth)
                wanted -= bool(plans)
                yield from plans

    def _best_supplies(self, name: str, indices: Order, fused: int) -> list[Plan]:
        """The cheapest plan for each number of dense levels, and another where that one pads what it computes."""
        found: list[Plan] = []
        for dense in self._dense_counts(name, indices, fused):
            best: dict[float, Plan] = {}
            for nest in self._candidates(name, indices[:fused]):
                entries = float(f"{nest.support.count(frozenset(indices[: len(indices) - dense])):.1e}")
                floor = sum(nest.work[:fused]) + nest.inside(fused) - nest.vector * nest.loops[-1]
                if not any(other <= entries and _total(plan) <= floor for other, plan in best.items()):
                    options = [
                        *stores.plans(self.sparsity, nest, indices, fused, dense),
                        *filter(None, [best.get(entries)]),
                    ]
                    best[entries] = min(options, key=_total)
            if best:
                cheapest, sparsest = min(best.values(), key=_total), best[min(best)]
                found += [cheapest] if cheapest is sparsest else [cheapest, sparsest]
        return found

    def _dense_counts(self, name: str, indices: Order, fused: int) -> Iterable[int]:
        """How many of the innermost levels of a computed tensor might be dense."""
        free, (support, restricted) = len(indices) - fused, self.sparsity.computed(name)
        if not self.network.tensors[name].sparse:
            return [free]
        full = next((n for n in range(free) if indices[-1 - n] in restricted), free)

        def pays(dense: int) -> bool:
            entries = support.count(frozenset(indices))
            cells = support.count(frozenset(indices[:-dense])) * self.sparsity.cells(indices[-dense:])
            each = cells / support.count(frozenset(indices[:fused]))
            fits = stores.may_be_dense(self.sparsity, indices[-dense:], 0) and each <= machine.SMALL_CELLS
            return cells <= 2 * entries or (fits and cells <= 200 * entries)

        return [full, *(dense for dense in dict.fromkeys([full + 1, free]) if full < dense <= free and pays(dense))]

    # Roots

    def _root_plans(self, statement: Assign, nest: Nest) -> Iterator[Plan]:
        target = statement.target
        tensor = self.network.tensors[target.tensor]
        if not tensor.sparse:
            for layout in _dense_layouts(tensor, target, nest.order):
                yield from stores.plans(self.sparsity, nest, tuple(target.indices[m] for m in layout), 0, tensor.order)
            return
        indices = tuple(sorted(target.indices, key=nest.order.index))
        full = next(iter(self._dense_counts(tensor.name, indices, 0)))
        yield from stores.plans(self.sparsity, nest, indices, 0, max(min(full, tensor.order - 1), 0))

    def _root_cost(self, plan: Plan) -> float:
        target = plan.nest.statement.target
        tensor = self.network.tensors[target.tensor]
        if plan.storage.layout == (tensor.stored or tuple(range(tensor.order))):
            return plan.cost
        entries = self.sparsity.computed(tensor.name)[0].count(frozenset(target.indices))
        # Other things being equal, a result is better in the order that it was asked for.
        return plan.cost * 1.03 + (entries * machine.REPACK if tensor.sparse and tensor.stored else 0.0)

    @property
    def cost(self) -> float:
        return sum(map(self._root_cost, self.roots.values()))


def _total(plan: Plan) -> float:
    return sum(plan.nest.work[: plan.storage.fused]) + plan.cost


def _following(ref: Ref, order: Order) -> tuple[int, ...]:
    return tuple(sorted(range(len(ref.indices)), key=lambda mode: order.index(ref.indices[mode])))


def _dense_layouts(tensor: Tensor, ref: Ref, order: Order) -> Iterable[tuple[int, ...]]:
    """As it is, or in the order of the loops."""
    if tensor.layout is not None:
        return [tensor.layout]
    return dict.fromkeys([tensor.stored or tuple(range(tensor.order)), _following(ref, order)])
