"""Puts the products of tiles in the order of a schedule's loops, as the tables that --lower-tiles describes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from const.dialects import tiles
from const.dialects.notation import VALUE_BYTES, Ref, Term
from const.dialects.sched import Schedule
from const.dialects.tiles import TileNest
from const.jit.tiled.products import Needed
from const.jit.tiled.relations import Coordinates, Space, Unsuited
from const.storage.arrays import INT32, INT64, Array
from const.storage.columns import starts

TASKS, SMALLEST_TASK = 256, 1 << 18  # in a stage at most, and the multiplications of one at least
STEP_WORK = 256  # multiplications that take as long as it does to start a step

Numbering = Callable[[Ref, Coordinates], Array]  # the number of each product's tile of a factor, or -1


class Tables(NamedTuple):
    steps: Array
    factors: Array
    tasks: Array
    stages: Array


class _Steps(NamedTuple):
    """Some steps of one term."""

    rows: Array  # as the table has them
    tiles: Array  # the place of each one's target among those of its tensor
    rounds: Array  # a sum that outgrows the cache goes in several
    work: Array


def slots(schedule: Schedule, nest: TileNest, space: Space, own: Coordinates) -> Array:
    """Where each tile of an intermediate lies. A fused one holds only those of one turn of its fused loops."""
    firsts = starts(space.keys(own, nest.loops[: schedule.fused(nest.statement.target.tensor)]))
    found: Array = (numbers := np.arange(own.size)) - np.maximum.accumulate(np.where(firsts, numbers, 0))
    return found


def tables(
    schedule: Schedule, nests: Sequence[TileNest], space: Space, needed: Needed, numbering: Numbering
) -> tuple[Tables, float]:
    """They come with the multiplications that they hold in all."""
    factors, each_nest, terms = [np.empty(0, INT32)], list[list[_Steps]](), 0
    for statement, _, _ in nests:
        own = needed.tiles[statement.target.tensor]
        targets, begun = numbering(statement.target, own), np.zeros(own.size, bool)
        each_nest.append([])
        for term, products in zip(statement.terms, needed.products[statement.target.tensor]):
            order = (places := space.places(products, own)).argsort(kind="stable")
            numbers = np.stack([numbering(ref, products)[order] for ref in term.factors], axis=1)
            if numbers.min(initial=0) < 0:  # only a divisor can be absent, and its quotient is not finite
                raise Unsuited
            steps = _steps(schedule, statement.target, term, places[order], sum(map(len, factors)))
            steps.rows[:, 0] = 2 * terms + (begun[steps.tiles] | (steps.rounds > 0))
            steps.rows[:, 1], begun[steps.tiles], terms = targets[steps.tiles], True, terms + 1
            factors.append(numbers.astype(INT32).ravel())
            each_nest[-1].append(steps)
        if not begun.all() or sum(map(len, factors)) >= 1 << 31:
            raise Unsuited

    rows, tasks, stages, count = [], [], [0], 0
    firsts = [n for n, nest in enumerate(nests) if not nest.shared]
    for first, end in zip(firsts, [*firsts[1:], len(nests)]):
        ordered, starting = _stage(nests[first:end], each_nest[first:end], needed)
        rows.append(ordered)
        tasks.append(starting + count)
        stages.append(stages[-1] + len(starting))
        count += len(ordered)
    found = Tables(
        np.concatenate(rows), np.concatenate(factors), np.concatenate([*tasks, [count]]), np.array(stages, INT64)
    )
    return found, sum(float(steps.work.sum()) for each in each_nest for steps in each)


def _steps(schedule: Schedule, target: Ref, term: Term, places: Array, start: int) -> _Steps:
    """`places` has the target of each product, in order, and their factors lie in the table from `start`."""
    firsts = np.flatnonzero(starts(places))
    lengths, extents = np.diff(firsts, append=len(places)), tiles.inner_extents(schedule)
    # Each block of registers reads a step's factors again, so they must stay in the cache.
    size = (
        sum(tiles.cells(schedule.tensors[ref.tensor]) for ref in term.factors) * VALUE_BYTES[schedule.result.value_type]
    )
    counts = -(-lengths // (longest := max(schedule.settings.machine.cache // 4 // size, 1)))
    rounds = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    rows = np.empty((len(rounds), 4), INT32)
    rows[:, 2] = start + (firsts.repeat(counts) + rounds * longest) * len(term.factors)
    rows[:, 3] = np.minimum(lengths.repeat(counts) - rounds * longest, longest)
    each = math.prod(extents.get(index, 1) for index in {*target.indices, *term.indices})
    return _Steps(rows, places[firsts].repeat(counts), rounds, rows[:, 3] * float(each) + STEP_WORK)


def _stage(nests: Sequence[TileNest], each_nest: Sequence[list[_Steps]], needed: Needed) -> tuple[Array, Array]:
    """The steps of some nests that share their outermost loop, in order, and the first step of each task."""
    every = [(n, steps) for n, each in enumerate(each_nest) for steps in each]
    keys = [np.concatenate(column) for column in zip(*(_keys(nests, n, steps, needed) for n, steps in every))]
    order = np.lexsort([np.zeros(len(keys[0]), bool), *(key for key in reversed(keys) if key.any())])
    # The turns of the loops that all nests share are independent, unless the rounds of a sum stand outside them.
    has_rounds = any(steps.rounds.any() for _, steps in every)
    depth = min((nest.shared for nest in nests[1:]), default=min(len(nests[0].loops), 1 if has_rounds else math.inf))
    is_apart = np.arange(len(order)) == 0
    for key in keys[2 : 3 * int(depth) : 3]:
        is_apart |= starts(key[order])
    work = np.concatenate([steps.work for _, steps in every])[order]
    before = (work.cumsum() - work)[turns := np.flatnonzero(is_apart)]
    rows = np.concatenate([steps.rows for _, steps in every])[order]
    return rows, turns[starts(before // max(work.sum() / TASKS, SMALLEST_TASK))]


def _keys(nests: Sequence[TileNest], n: int, steps: _Steps, needed: Needed) -> Iterator[Array]:
    """Three for each depth of loops, which order the steps of nest n: its place in that loop's body, the round, and the
    turn of the next loop. The rounds go around the loops that are its own, so that its tiles share their factors.
    """
    statement, loops, shared = nests[n]
    own, zeros = needed.tiles[statement.target.tensor], np.zeros(len(steps.rows), INT32)
    alone = max(shared, nests[n + 1].shared if n + 1 < len(nests) else 0, min(len(loops), 1))
    for depth in range(max(len(nest.loops) for nest in nests) + 1):
        yield zeros + sum(nest.shared <= depth for nest in nests[1 : n + 1])
        yield steps.rounds if depth == alone else zeros
        yield own.columns[loops[depth]][steps.tiles] if depth < len(loops) else zeros
