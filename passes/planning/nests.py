"""The cost of one statement's loops, given how each of its operands is stored."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from const.dialects.notation import DENSE, FUSED, Assign, Ref
from const.passes.planning import machine
from const.passes.planning.sparsity import Filters, IndexSet, Sparsity, Support

Order = tuple[str, ...]


class Storage(NamedTuple):
    layout: tuple[int, ...]
    levels: tuple[str, ...]
    workspace: tuple[str, ...] | None = None

    @property
    def fused(self) -> int:
        return self.levels.count(FUSED)


@dataclass(frozen=True, slots=True)
class Plan:
    """A way to compute a tensor, and everything below it in the tree."""

    nest: Nest
    storage: Storage
    cost: float  # of what happens inside the fused loops
    entries: float  # held at one time
    bytes: float  # of the tensor and its workspace

    @property
    def total(self) -> float:
        return sum(self.nest.work[: self.storage.fused]) + self.cost


class Restriction(NamedTuple):
    """What restricts a loop."""

    filters: Filters  # on the coordinates that it visits
    fibers: tuple[float, ...]  # the mean lengths of those that it walks
    alive: Filters  # on the coordinates that are left once the producers in it have run


@dataclass(frozen=True, slots=True)
class Read:
    """One operand under one loop order."""

    ref: Ref
    storage: Storage
    producer: Plan | None
    setup: float
    levels: list[Restriction]  # by depth, from 0 outside all loops
    slices: list[float]  # bytes within reach, by depth, from the depth that it is produced at
    last: int  # the depth of the last loop that moves it
    reused: int  # the depth of the first loop that does not


@dataclass(frozen=True, slots=True)
class Nest:
    statement: Assign
    order: Order
    reads: tuple[Read, ...]
    levels: list[Restriction]
    turns: list[float]  # of the loop at each depth
    alive: list[float]  # the turns that have something to do
    loops: list[float]  # the cost of the loop at each depth
    work: list[float]  # all other cost at each depth, but for the update itself
    vector: bool  # whether the operands let the innermost loop be a vector loop
    support: Support

    def inside(self, depth: int) -> float:
        return sum(self.loops[depth + 1 :]) + sum(self.work[depth:])

    def floor(self, fused: int) -> float:
        """Less than the total of any plan for this nest, however its result is stored."""
        if not self.vector:
            return sum(self.work[:fused]) + self.inside(fused) + self.alive[-1] * machine.SCALAR
        loops = sum(cost for cost, level in zip(self.loops[fused + 1 :], self.levels[fused + 1 :]) if level.fibers)
        return sum(self.work) + loops + self.alive[-1] * machine.VECTOR_BATCHED / machine.LANES


def reach(sparsity: Sparsity, indices: Order, order: Order, start: int) -> tuple[list[float], int, int]:
    """For a dense block that lives inside `start` loops: the `slices`, `last` and `reused` of a Read."""
    last = max((order.index(i) + 1 for i in indices), default=start)
    slices = [machine.VALUE * sparsity.cells(frozenset(indices).difference(order[:d])) for d in range(start, last + 1)]
    return slices, last, next((d for d in range(start, last) if order[d] not in indices), last)


def read(
    sparsity: Sparsity, order: Order, ref: Ref, storage: Storage, producer: Plan | None = None, setup: float = 0.0
) -> Read:
    support = producer.nest.support if producer else sparsity.of(ref)[0]
    indices, fused = tuple(ref.indices[mode] for mode in storage.layout), storage.fused
    levels = list(producer.nest.levels[: fused + 1]) if producer else [Restriction((), (), ())]
    known: IndexSet = frozenset(order[:fused])
    if known:
        levels[-1] = levels[-1]._replace(alive=((support, known),))
    counts, reached = [support.count(known)], fused
    for depth in range(fused + 1, len(order) + 1):
        fibers: tuple[float, ...] = ()
        while reached < len(indices) and indices[reached] in order[:depth]:
            reached += 1
            if storage.levels[reached - 1] != DENSE:
                known = frozenset(indices[:reached])
                fibers = (support.count(known) / support.count(known - {order[depth - 1]}),)
        filters = ((support, known),) if known else ()
        levels.append(Restriction(filters, fibers, filters))
        counts.append(support.count(frozenset(indices[:reached])))
    slices, last, reused = reach(sparsity, indices[fused:], order, fused)
    if len(known) > fused:
        stored = support.count(known) * (
            machine.ENTRY - machine.VALUE + machine.VALUE * sparsity.cells({*indices} - known)
        )
        slices = [min(size * 1.5, stored / count) for size, count in zip(slices, counts)]
    return Read(ref, storage, producer, setup, levels, slices, last, reused)


def dense_lines(sparsity: Sparsity, nest: Nest, innermost: str, last: int) -> float:
    """The cache lines touched in a block whose last mode is `innermost`."""
    if nest.order[last - 1] != innermost:
        return nest.turns[last]
    return min(nest.turns[last], nest.alive[last - 1] * math.ceil(sparsity.extents[innermost] / machine.LANES))


def nest(sparsity: Sparsity, statement: Assign, order: Order, reads: tuple[Read, ...]) -> Nest:
    n, is_sum = len(order), len(statement.terms) > 1
    restricting = {ref.plain for term in statement.terms for ref in term.numerator}
    levels, turns, alive, loops = [Restriction((), (), ())], [1.0], [1.0], [0.0]
    for depth in range(1, n + 1):
        bound, each = frozenset(order[:depth]), [r.levels[depth] for r in reads if r.ref in restricting]
        filters, fibers, left = (sum(parts, ()) for parts in zip(*each))
        if is_sum:
            filters = ((sparsity.sum(tuple(level.filters for level in each)), bound),)
            left = ((sparsity.sum(tuple(level.alive for level in each)), bound),)
        levels.append(Restriction(filters, fibers, left))
        turns.append(min(sparsity.join(filters, bound), alive[-1] * sparsity.extents[order[depth - 1]]))
        loops.append(machine.iteration(alive[-1], turns[-1], fibers))
        alive.append(turns[-1] if left == filters else min(turns[-1], sparsity.join(left, bound)))
    vector = n > 0 and not levels[n].fibers and all(_streams(r, order) for r in reads)
    vector = vector and not statement.terms[0].is_quotient
    support = sparsity.product(levels[n].alive)
    result = Nest(statement, order, reads, levels, turns, alive, loops, [0.0] * (n + 1), vector, support)
    for r in reads:
        _charge(sparsity, result, r)
    return result


def _streams(r: Read, order: Order) -> bool:
    if order[-1] not in r.ref.indices:
        return True
    return (
        r.storage.levels[-1] == DENSE
        and r.ref.indices.index(order[-1]) == r.storage.layout[-1]
        and (r.ref.indices.count(order[-1]) == 1)
    )


def _charge(sparsity: Sparsity, nest: Nest, r: Read) -> None:
    """Adds the cost of producing and of reading an operand."""
    fused = r.storage.fused
    nest.work[0] += r.setup
    if r.producer:
        # The consumer's other operands mask the loops that it shares, so the producer runs less often.
        for depth, cost in enumerate([*r.producer.nest.work[:fused], r.producer.cost]):
            nest.work[depth] += cost * min(1.0, nest.turns[depth] / r.producer.nest.turns[depth])
        if nest.vector and not r.producer.nest.vector and nest.order[-1] in r.ref.indices:
            nest.work[fused] += nest.alive[fused] * machine.STALL
    if r.slices[0] > machine.CACHES[0][0]:
        if r.storage.levels[-1] == DENSE:
            least, lines = 1.0, dense_lines(sparsity, nest, r.ref.indices[r.storage.layout[-1]], r.last)
        else:
            length = max(r.levels[r.last].fibers, default=1.0)
            least, lines = machine.JUMP, nest.alive[r.last - 1] * (machine.JUMP + length * machine.ENTRY / machine.LINE)
        cost = machine.traffic(r.slices, nest.alive[fused:], r.reused - fused, lines, nest.vector, least)
        nest.work[r.last] += cost
