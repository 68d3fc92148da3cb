"""The tasks that compute a phase's products, tile by tile.

A product is linear in each partitioned operand, so it is the sum of the products of one tile of each. Such a summand is
zero outside the rows that all of its tiles have. So its worker gets only those rows of each operand, from the workers
that hold them, and most summands of a tensor with itself need no task at all.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker

from const import calls
from const.distributed import tasks, tiles
from const.distributed.phases import Leaf, Subnetwork
from const.distributed.tiles import Box, Part, Rows, TensorTile
from const.storage.sparse import Operand, Sparse

_SMALL = 1 << 16  # bytes that cost less to send within a task than to cut down or to send apart


class Held(NamedTuple):
    part: Part
    home: str


class Summand(NamedTuple):
    product: Subnetwork
    chosen: dict[int, Held]  # by the leaf's place
    box: dict[str, range]  # by index


class Partial(NamedTuple):
    """A summand's value."""

    key: Any
    box: Box
    home: str


def partials(
    graph: tasks.Graph,
    products: Sequence[Subnetwork],
    held: Mapping[str | None, list[Held]],
    local: Mapping[str | None, Operand],
    threads: int | None,
    compact: bool,
) -> list[Partial]:
    """Adds a task for each summand. With `compact`, its sparse value has no empty slices."""
    summands = [summand for product in products for summand in _summands(product, held)]
    anywhere, fetched = cache(lambda: tasks.placement(graph.client, 1)[0]), cache(lambda future: future.result())
    homes = [next(iter(s.chosen.values())).home if s.chosen else anywhere() for s in summands]
    outgoing: dict[str, list[Any]] = defaultdict(list)

    def pieces(summand: Summand, home: str, place: int, leaf: Leaf) -> list[Any]:
        """The tiles that hold what the summand needs of a leaf. Each is cut before it travels."""
        wanted, rows = partial(_wanted, *_bounds(summand), leaf.indices), _rows(summand)
        box = tuple(map(summand.box.__getitem__, leaf.indices))
        if leaf.tensor is None:
            return [(partial(_ones, box, leaf.form.dtype),)]
        if leaf.tensor in local:
            tile: TensorTile | None = TensorTile(local[leaf.tensor], leaf.form.box)
            if tiles.weight(local[leaf.tensor]) > _SMALL:
                tile = tiles.cut(tile, wanted(list(map(fetched, rows))))
            return [tasks.send(graph.client, tile, home) if tile and tiles.weight(tile) > _SMALL else tile]
        found = []
        for part, holder in [summand.chosen[place]] if place in summand.chosen else held[leaf.tensor]:
            if tiles.meet(part.box, box):
                if holder != home:
                    outgoing[holder].append(graph.add("cut", holder, (tiles.cut, part.tile, (wanted, rows))))
                found.append(part.tile if holder == home else outgoing[holder][-1])
        return found

    inputs = [[pieces(s, home, *each) for each in enumerate(s.product.leaves)] for s, home in zip(summands, homes)]
    found, load = [], Counter(homes)
    for summand, home, operands in zip(summands, homes, inputs):
        work = partial(_compute, summand.product, *_bounds(summand), threads, load[home], compact)
        # A worker serves the others before it starts its own kernel, or they would wait until that ends.
        key = graph.add("product", home, (work, _rows(summand), operands, outgoing[home]))
        found.append(Partial(key, tuple(map(summand.box.__getitem__, summand.product.output)), home))
    return found


def _summands(product: Subnetwork, held: Mapping[str | None, list[Held]]) -> list[Summand]:
    """They go by the tiles of every partitioned leaf, the largest first, or else by those of the largest Dask array."""
    leaves = product.leaves
    remote = [place for place, leaf in enumerate(leaves) if leaf.linear and leaf.tensor in held]
    remote.sort(key=lambda place: -sum(part.stored for part, _ in held[leaves[place].tensor]))
    summands = [Summand(product, {}, {i: own for leaf in leaves for i, own in zip(leaf.indices, leaf.form.box)})]
    for place in [place for place in remote if leaves[place].form.sparse] or remote[:1]:
        grown = (_times(summand, place, each) for summand in summands for each in held[leaves[place].tensor])
        summands = [summand for summand in grown if summand]
    return summands


def _times(summand: Summand, place: int, held: Held) -> Summand | None:
    """None if the boxes show that it is zero."""
    box = dict(summand.box)
    for index, own in zip(summand.product.leaves[place].indices, held.part.box):
        box[index] = tiles.overlap(box[index], own)
        if not box[index]:
            return None
    return Summand(summand.product, summand.chosen | {place: held}, box)


def _rows(summand: Summand) -> list[Any]:
    """The futures of its sparse tiles' rows. A dense tile has all the rows in its box."""
    return [part.rows for part, _ in summand.chosen.values() if part.rows]


def _bounds(summand: Summand) -> tuple[dict[str, range], list[Sequence[str]]]:
    """Its box, and the indices that `_rows` are of."""
    leaves = summand.product.leaves
    return summand.box, [leaves[place].indices for place, (part, _) in summand.chosen.items() if part.rows]


# The rest runs on the workers.


def _wanted(
    box: Mapping[str, range], owners: Sequence[Sequence[str]], indices: Sequence[str], rows: Sequence[Sequence[Rows]]
) -> list[Rows]:
    """For each of `indices`, the rows that all of a summand's tiles have."""
    found: dict[str, Rows] = {index: box[index] for index in indices}
    for own_indices, own_rows in zip(owners, rows):
        for index, own in zip(own_indices, own_rows):
            if index in found:
                found[index] = tiles.common(found[index], own)
    return [found[index] for index in indices]


def _ones(box: Box, dtype: np.dtype[Any]) -> TensorTile:
    return TensorTile(np.ones(math.prod(map(len, box)), dtype), box)


def _compute(
    product: Subnetwork,
    box: Mapping[str, range],
    owners: Sequence[Sequence[str]],
    threads: int | None,
    sharing: int,
    compact: bool,
    rows: Sequence[Sequence[Rows]],
    pieces: Sequence[Sequence[TensorTile | None]],
    _served: object,
) -> TensorTile | None:
    """The worker plans and compiles for itself. `sharing` tasks divide its threads."""
    wanted = dict(zip(box, _wanted(box, owners, list(box), rows)))
    if not all(len(wanted[index]) for indices in owners for index in indices):
        return None
    operands = []
    for leaf, own in zip(product.leaves, pieces):
        kept = [wanted[index] for index in leaf.indices]
        operands.append(tiles.joined([tiles.cut(tile, kept) for tile in own], kept, leaf.form))
    value = calls.evaluate(product.request, operands, threads or max(1, get_worker().state.nthreads // sharing))
    kept = [wanted[index] for index in product.output]
    if isinstance(value, Sparse):
        return tiles.compact(value.stored(), kept) if compact else TensorTile(value, kept)
    return TensorTile(np.asarray(value), kept)
