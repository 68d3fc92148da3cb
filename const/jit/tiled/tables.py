"""Puts the products of tiles in the order of a schedule's loops, as the tables that --lower-tiles describes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from const.dialects import tiles
from const.dialects.notation import VALUE_BYTES, Ref, Term
from const.dialects.sched import Schedule
from const.dialects.tiles import TileNest
from const.jit.tiled.products import Needed
from const.jit.tiled.relations import Coordinates, Space, Unsuited
from const.storage.arrays import INT32, INT64, Array
from const.storage.columns import runs, starts
from const.storage.tiles import distinct

TASKS, SMALLEST_TASK = 256, 1 << 18  # in a stage at most, and the multiplications of one at least
STEP_WORK = 256  # multiplications that take as long as it does to start a step
SHORTEST_ROUND = 128  # terms for each cell, which it takes to repay one more pass over the target

Numbering = Callable[[Ref, Coordinates], Array]  # the number of each of some tiles of a tensor, or -1


class Tables(NamedTuple):
    steps: Array
    factors: Array
    tasks: Array
    stages: Array


class _Steps(NamedTuple):
    """Those of one term."""

    rows: Array  # as the table has them, but that none adds to its target yet
    tiles: Array  # the place of each one's target among those of its tensor
    rounds: Array
    work: Array


def slots(schedule: Schedule, nest: TileNest, space: Space, needed: Needed) -> Array:
    """Where each tile of an intermediate lies. A fused one holds only those of one turn of its fused loops."""
    own = needed.tiles[name := nest.statement.target.tensor]
    firsts = starts(space.keys(own, nest.loops[: schedule.fused(name)]))
    found: Array = (numbers := np.arange(own.size)) - np.maximum.accumulate(np.where(firsts, numbers, 0))
    return found


class Tabulation:
    """Builds the tables, one run of nests that share their outermost loop at a time."""

    def __init__(self, schedule: Schedule, space: Space, needed: Needed, numbering: Numbering) -> None:
        self.schedule, self.space, self.needed, self.numbering = schedule, space, needed, numbering
        self.terms, self.work = 0, 0.0  # so far, and their multiplications
        self._factors = [np.empty(0, INT32)]

    def tables(self, nests: Sequence[TileNest]) -> Tables:
        bounds = pairwise([*(n for n, nest in enumerate(nests) if not nest.shared), len(nests)])
        rows, opens_task, opens_stage = map(np.concatenate, zip(*(self._ordered(nests[a:b]) for a, b in bounds)))
        tasks = np.flatnonzero(np.append(opens_task, True))
        stages = np.flatnonzero(np.append(opens_stage[opens_task], True))
        return Tables(rows, np.concatenate(self._factors), tasks, stages)

    def _ordered(self, nests: Sequence[TileNest]) -> tuple[Array, Array, Array]:
        """The steps of some nests, and whether each opens a task, and a stage."""
        every = [(n, steps) for n, nest in enumerate(nests) for steps in self._of_nest(nest, len(nests) == 1)]
        keys = [np.concatenate(column) for column in zip(*(self._keys(nests, n, steps) for n, steps in every))]
        order = np.lexsort([keys[-1], *(key for key in reversed(keys[:-1]) if key.any())])
        rows, places, _, work = (np.concatenate(column)[order] for column in zip(*(steps for _, steps in every)))
        owners = np.concatenate([np.full(len(steps.rows), n) for n, steps in every])[order]
        rows[:, 0] += 1
        rows[np.unique(places * len(nests) + owners, return_index=True)[1], 0] -= 1  # A tile's first step stores to it.
        # Within a round, the turns of the loops that all nests share are independent.
        depth = min((nest.shared for nest in nests[1:]), default=len(nests[0].loops))
        opens_stage, *opens_turn = (starts(key[order]) for key in (keys[0], *keys[1 : 2 * depth : 2]))
        turns, opens_task = np.flatnonzero(np.any([opens_stage, *opens_turn], axis=0)), opens_stage.copy()
        self.work, work = self.work + float(work.sum()), work + STEP_WORK
        size = max(work.sum() / TASKS / max(np.count_nonzero(opens_stage), 1), SMALLEST_TASK)
        opens_task[turns[starts((work.cumsum() - work)[turns] // size)]] = True
        return rows, opens_task, opens_stage

    def _keys(self, nests: Sequence[TileNest], n: int, steps: _Steps) -> Iterator[Array]:
        """What orders the steps of nest n: the round, and then for each loop its turn and the place in its body."""
        statement, loops, _ = nests[n]
        own, zeros = self.needed.tiles[statement.target.tensor], np.zeros(len(steps.rows), INT32)
        yield steps.rounds
        for depth in range(max(len(nest.loops) for nest in nests)):
            yield own.columns[loops[depth]][steps.tiles] if depth < len(loops) else zeros
            yield zeros + sum(nest.shared <= depth + 1 for nest in nests[1 : n + 1])
        yield steps.rows[:, 0]

    def _of_nest(self, nest: TileNest, is_alone: bool) -> list[_Steps]:
        target = nest.statement.target
        own, products = self.needed.tiles[target.tensor], self.needed.products[target.tensor]
        found = [self._of_term(target, term, each, is_alone) for term, each in zip(nest.statement.terms, products)]
        is_reached = np.zeros(own.size, bool)
        is_reached[np.concatenate([steps.tiles for steps in found])] = True
        if len(empty := np.flatnonzero(~is_reached)):
            if not self.schedule.is_result(target.tensor):  # Only the operand of a function is read where it is absent.
                raise Unsuited
            rows = np.zeros((len(empty), 4), INT32)  # A sum of no products clears its tile.
            rows[:, 0] = 2 * (self.terms - 1)
            found.append(_Steps(rows, empty, rows[:, 3], np.zeros(len(empty))))
        numbers = self.numbering(target, own)
        for steps in found:
            steps.rows[:, 1] = numbers[steps.tiles]
        return found

    def _of_term(self, target: Ref, term: Term, products: Coordinates, is_alone: bool) -> _Steps:
        schedule, places = self.schedule, self.space.places(products, self.needed.tiles[target.tensor])
        # Each block of registers reads a step's factors again, so they must stay in the cache.
        cells = max(sum(tiles.cells(schedule.tensors[ref.tensor]) for ref in term.factors), 1)
        longest = max(schedule.settings.machine.cache // (4 * cells * VALUE_BYTES[schedule.value_type]), 1)
        extents = tiles.inner_extents(schedule)
        terms = math.prod(extents.get(index, 1) for index in {*term.indices} - {*target.indices})
        rounds = self._rounds(target, products, longest) if is_alone and longest * terms >= SHORTEST_ROUND else None
        sums = places if rounds is None else places * (int(rounds.max()) + 1) + rounds
        order = sums.argsort(kind="stable")
        numbers = np.empty((products.size, len(term.factors)), INT32)
        for n, ref in enumerate(term.factors):
            numbers[:, n] = self.numbering(ref, products)[order]
        start = sum(map(len, self._factors))
        if numbers.min(initial=0) < 0 or start + numbers.size >= 1 << 31:
            raise Unsuited
        self._factors.append(numbers.ravel())

        firsts = np.flatnonzero(starts(sums[order]))
        counts = -(-np.diff(firsts, append=products.size) // longest)
        firsts = runs(firsts, counts, longest)
        rows = np.zeros((len(firsts), 4), INT32)
        rows[:, 0], rows[:, 2] = 2 * self.terms, start + firsts * len(term.factors)
        rows[:, 3], self.terms = np.diff(firsts, append=products.size), self.terms + 1
        each = terms * tiles.cells(schedule.tensors[target.tensor])
        own_rounds = np.zeros(len(firsts), INT64) if rounds is None else rounds[order[firsts]]
        return _Steps(rows, places[order[firsts]], own_rounds, rows[:, 3] * float(each))

    def _rounds(self, target: Ref, products: Coordinates, longest: int) -> Array | None:
        """Sums that far outgrow the cache go in rounds, a part of every tile's in each, so that they share factors."""
        if products.size < 2 * longest * (count := max(self.needed.tiles[target.tensor].size, 1)):
            return None
        known = distinct(keys := self.space.keys(products, [i for i in products.columns if i not in target.indices]))
        found: Array = known.searchsorted(keys) // max(longest * len(known) * count // products.size, 1)
        return found
