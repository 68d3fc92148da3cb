"""Adds up a phase's partial results: on the client, or on the workers, as a Dask array or a partitioned tensor."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from const.distributed import tasks, tiles
from const.distributed.partitioned import Partitioned, on_grid, parts
from const.distributed.products import Partial
from const.distributed.tiles import Box, Form, TensorTile
from const.storage.sparse import Operand, Sparse, screened


def gathered(graph: tasks.Graph, partials: Sequence[Partial], form: Form) -> Operand:
    tasks.finish(graph.client, futures := graph.submit([each.key for each in partials]))

    def one_by_one() -> Iterator[TensorTile | None]:
        while futures:
            yield futures.pop(0).result()

    return _final(tiles.total(one_by_one(), form.box, form), form)


def dask_array(graph: tasks.Graph, partials: Sequence[Partial], form: Form) -> Any:
    from dask.array.core import Array

    chunks, keys = _chunks(graph, partials, form), []
    runs = [list(dict.fromkeys(box[axis] for box, _ in chunks)) for axis in range(len(form.shape))]
    for box, home in chunks:
        task = (partial(tiles.joined, rows=box, form=form), _pieces(graph, partials, box, home))
        keys.append(graph.add("einsum", home, task, list(map(list.index, runs, box))))
    tasks.finish(graph.client, futures := graph.submit(keys))
    sizes = tuple(tuple(map(len, each)) for each in runs)
    return Array(dict(zip(keys, futures)), keys[0][0], sizes, form.dtype)  # type: ignore[no-untyped-call]


def partitioned(graph: tasks.Graph, partials: Sequence[Partial], form: Form) -> Partitioned:
    """Partial results that have no entry in common are the partitions already."""
    keys = [each.key for each in partials]
    if form.threshold or any(tiles.meet(a.box, b.box) for a, b in combinations(partials, 2)):
        keys = [
            graph.add("einsum", home, (partial(_partition, box, form), _pieces(graph, partials, box, home)))
            for box, home in _chunks(graph, partials, form)
        ]
    tasks.finish(graph.client, futures := graph.submit(keys))
    found = parts(graph.client, futures)
    layers = tuple(_layers([part.box[mode] for part in found]) for mode in range(len(form.shape)))
    return on_grid(graph.client, form.shape, form.dtype, layers, found)


def _chunks(graph: tasks.Graph, partials: Sequence[Partial], form: Form) -> list[tuple[Box, str]]:
    """A run of one axis for each worker, lying as far as can be within what that worker has computed."""
    boxes = defaultdict(list)
    for each in partials:
        boxes[each.home].append(each.box)
    if len(boxes) < 2 or not form.shape or 0 in form.shape:
        return [(form.box, min(boxes or tasks.placement(graph.client, 1)))]

    def spans(axis: int) -> dict[str, range]:
        return {
            home: range(min(box[axis].start for box in own), max(box[axis].stop for box in own))
            for home, own in boxes.items()
        }

    def overlapping(axis: int) -> tuple[float, int]:
        return round(sum(map(len, spans(axis).values())) / form.shape[axis], 1), -form.shape[axis]

    own = spans(axis := min(range(len(form.shape)), key=overlapping))
    # Each worker's span weighs 1, spread evenly over it, and so does each run.
    knots = sorted({end for span in own.values() for end in (span.start, span.stop)})
    weights = [sum(len(tiles.overlap(span, range(knot))) / len(span) for span in own.values()) for knot in knots]
    edges = [min(round(edge), form.shape[axis]) for edge in np.interp(range(1, len(own)), weights, knots)]
    runs = (range(*ends) for ends in pairwise([0, *edges, form.shape[axis]]))
    homes = sorted(own, key=lambda home: own[home].start + own[home].stop)
    return [((*form.box[:axis], run, *form.box[axis + 1 :]), home) for run, home in zip(runs, homes) if run]


def _pieces(graph: tasks.Graph, partials: Sequence[Partial], box: Box, home: str) -> list[Any]:
    """What the partial results have within a box. Each is cut before it travels."""
    cuts = [((partial(tiles.cut, wanted=box), p.key), p.home) for p in partials if tiles.meet(p.box, box)]
    return [task if holder == home else graph.add("cut", holder, task) for task, holder in cuts]


def _layers(runs: Sequence[range]) -> int:
    """The most of them that lie one after another."""
    count = end = 0
    for run in sorted(runs, key=lambda run: run.stop):
        if run.start >= end:
            count, end = count + 1, run.stop
    return max(count, 1)


def _partition(box: Box, form: Form, pieces: Sequence[TensorTile | None]) -> TensorTile:
    total = _final(tiles.total(pieces, box, form), form)
    assert isinstance(total, Sparse)
    return tiles.compact(total.stored(), box)


def _final(total: Operand, form: Form) -> Operand:
    """A zero where partial results cancel is no entry, and nor is a sum below the threshold."""
    if not isinstance(total, Sparse):
        return total
    summed = Sparse(total.source, padded=True)
    return screened(summed, form.threshold) if form.threshold else summed
