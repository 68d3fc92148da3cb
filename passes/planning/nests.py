"""What do one statement's loops cost, given their order and how each operand is stored?

A nest is a statement with its loops in one order. Lists "by depth" have an item for each number of loops around a
place, from 0 outside all loops. This module costs the loops and the reads, and stores.py adds the writes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from const.dialects.levels import FUSED, Level, depth_of
from const.dialects.loop_scope import Access, computes_in_vectors
from const.dialects.notation import Assign, Ref
from const.passes.planning import costs
from const.passes.planning.costs import Footprint
from const.passes.planning.sparsity import Filters, IndexSet, Product, Sparsity, strictest

Order = tuple[str, ...]


class Storage(NamedTuple):
    """How a tensor is stored, in the terms of its declaration."""

    layout: tuple[int, ...]
    levels: tuple[Level, ...]
    workspace: tuple[Level, ...] | None = None

    @property
    def fused(self) -> int:
        """The loops that its producer shares with its consumer."""
        return self.levels.count(FUSED)


@dataclass(frozen=True)
class Plan:
    """A way to compute and store a tensor, and through the reads of its nest, everything below it in the tree."""

    nest: Nest
    storage: Storage
    cost: float  # nanoseconds, of what happens inside the fused loops
    entries: float  # held at one time
    bytes: float  # of the tensor and its workspace

    @cached_property
    def foci(self) -> list[Focus]:
        """Those of its work at each fused depth, and last that of its cost."""
        return [*self.nest.producing[: self.storage.fused], self.nest.focus(self.storage.fused)]

    @cached_property
    def total(self) -> float:
        """Its cost with what its own producers do further out. The fused loops themselves count for the consumer."""
        return sum(self.nest.work[: self.storage.fused]) + self.cost


class Focus(NamedTuple):
    """Where the largest part of some cost arises: once for each coordinate that passes these filters."""

    nanoseconds: float = 0.0
    filters: Filters = ()
    indices: IndexSet = frozenset()

    def masked(self, sparsity: Sparsity, masks: Filters) -> tuple[float, Focus]:
        """The share of it that further filters leave, and what it then is. A mask often keeps just the busy turns."""
        filters, indices = strictest(self.filters + masks), self.indices.union(*(known for _, known in masks))
        share = min(1.0, sparsity.join(filters, indices) / sparsity.join(self.filters, indices))
        return share, Focus(share * self.nanoseconds, filters, indices)


class Restriction(NamedTuple):
    """What keeps one loop from visiting every coordinate."""

    visited: Filters = ()  # the stored levels that tell, before a turn, whether it can contribute
    fibers: tuple[float, ...] = ()  # the mean lengths of the fibers that the loop walks
    useful: Filters = ()  # the same as `visited`, but knowing which workspaces the turn has left empty
    held: tuple[float, ...] = ()  # those of `fibers` that stay the same while the loop around this one turns


@dataclass(frozen=True, slots=True)
class Read:
    """One operand under one loop order."""

    ref: Ref
    storage: Storage
    access: Access
    producer: Plan | None  # of an intermediate
    setup: float  # nanoseconds to bring an input into this storage
    restrictions: list[Restriction]  # by depth
    footprint: Footprint


@dataclass(frozen=True, slots=True)
class Nest:
    """A statement with an order for its loops and a storage for each operand. Its lists go by depth."""

    statement: Assign
    order: Order
    reads: tuple[Read, ...]
    restrictions: list[Restriction]  # of all the operands together
    turns: list[float]  # how often the loop that leads to each depth turns, in all
    useful: list[float]  # those turns that have something to do
    loops: list[float]  # nanoseconds for running that loop
    work: list[float]  # nanoseconds for reading and producing operands
    lanes: int  # of the innermost loop, or 1 if the operands do not let it be a vector loop
    support: Product  # where its terms are
    scalars: float  # the part of the innermost work that shrinks with the lanes, if the loop does run on vectors
    producing: list[Focus]  # that of the work on its producers

    def focus(self, depth: int) -> Focus:
        """That of everything inside so many loops. A loop costs for each time that it starts, and for each turn."""
        own, n = [], len(self.order)
        for d in range(depth, n + 1):
            turning = self.useful[d] * (costs.SCALAR + costs.STEP) / self.lanes if d == n else 0.0
            starting = self.loops[d + 1] - self.turns[d + 1] * costs.DENSE_STEP if d < n else 0.0
            own.append(Focus(turning + starting, self.restrictions[d].useful, frozenset(self.order[:d])))
        return max([*own, *self.producing[depth:]], key=lambda each: each.nanoseconds)

    def masks(self, producer: Nest, depth: int) -> Filters:
        """What its other operands add to the filters of so many loops that it shares with a producer."""
        theirs = producer.restrictions[depth].visited
        return tuple(each for each in self.restrictions[depth].visited if each not in theirs)

    @property
    def vector(self) -> bool:
        return self.lanes > 1

    def inside(self, depth: int) -> float:
        """The cost of everything inside so many loops, but for the arithmetic and the writes."""
        return sum(self.loops[depth + 1 :]) + sum(self.work[depth:])

    def lower_bound(self, fused: int) -> float:
        """Less than the total of any plan for this nest, however its result is stored."""
        if not self.vector:
            return sum(self.work[:fused]) + self.inside(fused) + self.useful[-1] * costs.SCALAR
        inner = zip(self.loops[fused + 1 :], self.restrictions[fused + 1 :])
        sparse_loops = sum(cost for cost, restriction in inner if restriction.fibers)  # dense ones may be unrolled
        return sum(self.work) - self.scalars + sparse_loops + self.useful[-1] * costs.VECTOR_BATCHED / self.lanes


def dense_footprint(sparsity: Sparsity, indices: Order, order: Order, born: int) -> Footprint:
    """That of a dense block that lives inside `born` loops."""
    last = max((order.index(i) + 1 for i in indices), default=born)
    sizes = [costs.VALUE * sparsity.cells(frozenset(indices).difference(order[:d])) for d in range(born, last + 1)]
    return Footprint(sizes, last, next((d for d in range(born, last) if order[d] not in indices), last))


def read(
    sparsity: Sparsity, order: Order, ref: Ref, storage: Storage, producer: Plan | None = None, setup: float = 0.0
) -> Read:
    """Follows the loops down the levels of an operand."""
    is_own = producer and not (sparsity.is_mirror(ref.tensor) and _is_unpadded(producer, sparsity.of(ref)[1]))
    support = producer.nest.support if producer and is_own else sparsity.of(ref)[0]
    indices, fused = tuple(ref.indices[mode] for mode in storage.layout), storage.fused
    # The shared loops are restricted by whatever restricts them for the producer.
    restrictions = list(producer.nest.restrictions[: fused + 1]) if producer else [Restriction()]
    known: IndexSet = frozenset(order[:fused])  # the indices down to the last compressed level reached
    if known:
        restrictions[-1] = restrictions[-1]._replace(useful=((support, known),))
    parts, reached = [support.count(known)], fused  # how many pieces the loops have cut the tensor into
    for depth in range(fused + 1, len(order) + 1):
        fibers: tuple[float, ...] = ()
        while reached < len(indices) and indices[reached] in order[:depth]:
            reached += 1
            if not storage.levels[reached - 1].full:
                known = frozenset(indices[:reached])
                fibers = (support.count(known) / support.count(known - {order[depth - 1]}),)
        filters = ((support, known),) if known else ()
        is_held = depth > 1 and order[depth - 2] not in indices[:reached]
        restrictions.append(Restriction(filters, fibers, filters, fibers * is_held))
        parts.append(support.count(frozenset(indices[:reached])))
    footprint = dense_footprint(sparsity, indices[fused:], order, fused)
    if len(known) > fused:
        block = costs.ENTRY - costs.VALUE + costs.VALUE * sparsity.cells({*indices} - known)
        stored, full = support.count(known) * block, costs.ENTRY / costs.VALUE
        footprint = footprint._replace(bytes=[min(size * full, stored / n) for size, n in zip(footprint.bytes, parts)])
    network, is_input = sparsity.network, ref.tensor not in sparsity.network.producers
    is_converted = is_input and network.tensors[ref.tensor].value_type != network.value_type
    access = Access(indices, max(fused, depth_of(storage.levels)), is_input, is_converted)
    return Read(ref, storage, access, producer, setup, restrictions, footprint)


def _is_unpadded(plan: Plan, restricted: IndexSet) -> bool:
    """Whether its loops take no turn beyond the entries over these indices."""
    return any(known >= restricted for _, known in plan.nest.restrictions[-1].useful)


def dense_lines(sparsity: Sparsity, nest: Nest, innermost: str, last: int) -> float:
    """The cache lines touched in a block whose last mode is `innermost`. Across its rows, each turn touches one."""
    if nest.order[last - 1] != innermost:
        return nest.turns[last]
    in_a_row = math.ceil(sparsity.extents[innermost] * costs.VALUE / costs.LINE)
    return min(nest.turns[last], nest.useful[last - 1] * in_a_row)


def nest(sparsity: Sparsity, statement: Assign, order: Order, reads: tuple[Read, ...]) -> Nest:
    """Counts the turns of each loop from the outside in, and charges the loops and the reads."""
    n, groups = len(order), statement.supports_in(order)
    restricting = {ref.plain for group in groups for ref in group}
    restrictions, turns, useful, loops = [Restriction()], [1.0], [1.0], [0.0]
    is_mirrored, restrictors = sparsity.is_mirrored(restricting), [r for r in reads if r.ref in restricting]
    for depth in range(1, n + 1):
        bound, each = frozenset(order[:depth]), [r.restrictions[depth] for r in restrictors]
        if is_mirrored:  # Mirrors walk their input's fibers.
            each = [*dict.fromkeys(each)]
        visited, fibers, left, held = each[0] if len(each) == 1 else _together(each)
        if len(groups) > 1 and len(each) + (() in groups) > 1:  # a union, where a product is an intersection
            each += [Restriction()] * (() in groups)
            visited = ((sparsity.sum(tuple(one.visited for one in each)), bound),)
            left = ((sparsity.sum(tuple(one.useful for one in each)), bound),)
            held = ()
        restrictions.append(Restriction(visited, fibers, left, held))
        turns.append(min(sparsity.join(visited, bound), useful[-1] * sparsity.extents[order[depth - 1]]))
        loops.append(costs.iteration(useful[-1], turns[-1], _probed(fibers, held)))
        useful.append(turns[-1] if left == visited else min(turns[-1], sparsity.join(left, bound)))
    inline = [r for r in reads if _is_inline(statement, r, n)]
    accesses, whole = [r.access for r in reads if r not in inline], sparsity.network.value_type
    is_dense = n > 0 and not restrictions[n].fibers
    vector = is_dense and all(computes_in_vectors(term, accesses, order[-1], whole) for term in statement.terms)
    lanes = costs.lanes(sparsity.machine) if vector else 1
    support = sparsity.product(restrictions[n].useful)
    work, scalars = [0.0] * (n + 1), 0.0
    for producer in (r.producer for r in inline if r.producer):
        scalars += producer.cost * min(1.0, turns[n] / producer.nest.turns[n])
    result = Nest(
        statement, order, reads, restrictions, turns, useful, loops, work, lanes, support, scalars, [Focus()] * (n + 1)
    )
    for r in reads:
        _charge(sparsity, result, r)
    return result


def _together(each: Sequence[Restriction]) -> Restriction:
    """That of a product."""
    visited, fibers, useful, held = Restriction()
    for one in each:
        visited, fibers, useful, held = visited + one.visited, fibers + one.fibers, useful + one.useful, held + one.held
    return Restriction(strictest(visited), fibers, strictest(useful), held)


def _probed(fibers: tuple[float, ...], held: tuple[float, ...]) -> tuple[float, ...]:
    """--probe-fibers lists a fiber that meets many others in a table, so that its own length no longer matters."""
    return (min(fibers),) * 2 if len(fibers) == 2 and held == (max(fibers),) else fibers


def _is_inline(statement: Assign, r: Read, loops: int) -> bool:
    """Whether an operand is a scalar that a vector loop could compute as it goes.

    A chain of plain products is left to pass its rows, which the loop passes know best how to keep in registers.
    """
    if not (r.producer and r.producer.nest.vector and r.storage.fused == loops == len(r.producer.nest.order)):
        return False
    return any(s.terms[1:] or not s.terms[0].is_product for s in (statement, r.producer.nest.statement))


def masked_costs(sparsity: Sparsity, nest: Nest, producer: Plan) -> Iterator[tuple[float, Focus]]:
    """A producer's cost by depth. It runs less often where the consumer's other operands mask their shared loops."""
    fused, own = producer.storage.fused, producer.nest
    for depth, cost in enumerate([*own.work[:fused], producer.cost]):
        share, focus = min(1.0, nest.turns[depth] / own.turns[depth]), producer.foci[depth]
        if share < 1 and focus.nanoseconds and len(nest.statement.supports) == 1:
            kept, focus = focus.masked(sparsity, nest.masks(own, depth))
            heavy = min(producer.foci[depth].nanoseconds, cost)
            yield heavy * kept + (cost - heavy) * share, focus
        else:
            yield cost * share, focus if share == 1 else focus._replace(nanoseconds=share * focus.nanoseconds)


def _charge(sparsity: Sparsity, nest: Nest, r: Read) -> None:
    """Adds the cost of producing and of reading an operand."""
    fused = r.storage.fused
    nest.work[0] += r.setup
    if r.producer:
        for depth, (cost, focus) in enumerate(masked_costs(sparsity, nest, r.producer)):
            nest.work[depth] += cost
            nest.producing[depth] = max(nest.producing[depth], focus, key=lambda each: each.nanoseconds)
        if nest.vector and not r.producer.nest.vector and nest.order[-1] in r.ref.indices:
            nest.work[fused] += nest.useful[fused] * costs.STALL
    if r.footprint.bytes[0] > costs.FIRST_CACHE:
        last = r.footprint.last
        if r.storage.levels[-1].full:
            least, lines = 1.0, dense_lines(sparsity, nest, r.ref.indices[r.storage.layout[-1]], last)
        else:
            length = max(r.restrictions[last].fibers, default=1.0)
            least, lines = costs.JUMP, nest.useful[last - 1] * (costs.JUMP + length * costs.ENTRY / costs.LINE)
        nest.work[last] += costs.traffic(sparsity.machine, r.footprint, nest.useful, lines, nest.vector, least)
