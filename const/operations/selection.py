"""NumPy's indexing of sparse data. It walks down a tree of levels, into only the fibers that the index leads to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from const.dialects.levels import COMPRESSED
from const.operations import fibers, keys
from const.operations.fibers import Spans
from const.operations.indexing import Shape
from const.operations.keys import Pick, Points, Stretch
from const.storage.arrays import INT64, Array, index_type
from const.storage.columns import starts
from const.storage.formats import Coo, Format, Packed
from const.storage.sparse import Sparse

_FEW_FIBERS = 256  # searching this many costs about what any index does, and is never worth another layout


class Trie(NamedTuple):
    """The distinct tuples among some points, as a tree of levels like the tensor's own."""

    levels: dict[int, tuple[Array, Array]]  # the pos and crd of each mode
    order: Array  # the numbers of the points, leaf by leaf
    bounds: Array  # where each leaf starts in `order`, and where the last one ends


def index(x: Sparse, key: Any) -> Any:
    """`x[key]`. A single cell comes as a scalar."""
    shape, picks = keys.read(key, x.shape)
    values, coords = np.empty(0, x.dtype), dict[int, Array]()
    if not x.shape:
        values = x.stored().values
    elif all(shape):
        layout, index = _layout(x, picks), index_type(x.stored_entries, *x.shape)
        tree = x.packed(Format(layout, (COMPRESSED,) * x.ndim, x.dtype, index), None)
        values, coords = _selected(tree, picks, shape, x.padded and not x.keeps_zeros)
    if not shape:
        return values[0] if len(values) else x.dtype.type(x.absent)
    columns = (
        coords[axis].astype(kind, copy=False) if axis in coords else np.zeros(len(values), kind)
        for axis, kind in enumerate(map(index_type, shape))
    )
    return x.like(Coo(shape, tuple(columns), values))


def _layout(x: Sparse, picks: Sequence[Pick]) -> tuple[int, ...]:
    """A layout that the tensor is likely to have, unless its outer levels lead to many fibers that yield nothing."""
    source, by_rows = x.source, tuple(range(x.ndim))
    shares = [pick.size / math.prod(x.shape[mode] for mode in pick.modes) for pick in picks]
    narrow = [pick for pick, share in zip(picks, shares) if isinstance(pick, Points) or share < 1]

    def searched(layout: tuple[int, ...]) -> int:
        """The most fibers that the last search may be made in."""
        above = layout[: max((layout.index(mode) for pick in narrow for mode in pick.modes), default=0)]
        return min(math.prod(pick.size for pick in picks if set(pick.modes).intersection(above)), x.stored_entries)

    # Reading the index and writing the result cost this much in any layout.
    anyway = sum(pick.size for pick in picks if isinstance(pick, Points)) + x.stored_entries * math.prod(shares)
    likely = source.format.layout if isinstance(source, Packed) else by_rows
    if searched(likely) <= _FEW_FIBERS + 4 * anyway:
        return likely
    outer = [mode for pick in sorted(narrow, key=lambda pick: pick.size) for mode in sorted(pick.modes)]
    best = (*outer, *(mode for mode in by_rows if mode not in outer))
    return next(layout for layout in (likely, by_rows, best) if searched(layout) <= _FEW_FIBERS + 4 * searched(best))


def _selected(tree: Packed, picks: Sequence[Pick], shape: Shape, padded: bool) -> tuple[Array, dict[int, Array]]:
    """The values of the result, and their coordinates along each axis that a pick has."""
    tries = {n: _trie(pick, tree.format) for n, pick in enumerate(picks) if isinstance(pick, Points)}
    leaves, places = _walk(tree, picks, tries)
    values = tree.values[leaves]
    if padded and not values.all():
        kept = values.nonzero()[0]
        values, places = values[kept], _taken(places, kept)
    # A tuple that the index repeats has been searched for only once.
    for n, trie in tries.items():
        members = places.pop(n)
        if len(trie.bounds) <= len(trie.order):
            copies, members = fibers.positions(trie.bounds[members], trie.bounds[members + 1])
            values, places = values[copies], _taken(places, copies)
        places[n] = trie.order[members]
    coords: dict[int, Array] = {}
    for n, place in places.items():
        axes = picks[n].axes
        coords.update(zip(axes, np.unravel_index(place, [shape[axis] for axis in axes]) if len(axes) > 1 else [place]))
    return values, coords


def _walk(tree: Packed, picks: Sequence[Pick], tries: dict[int, Trie]) -> tuple[Array, dict[int, Array]]:
    """The positions of the entries that are picked, and for each pick their places in its run or its trie."""
    owners = {mode: n for n, pick in enumerate(picks) for mode in pick.modes}
    nodes, places = np.zeros(1, INT64), dict[int, Array]()
    for mode, pos, crd in zip(tree.format.layout, tree.pos, tree.crd):
        assert pos is not None and crd is not None
        spans, pick = fibers.under(pos, crd, nodes), picks[n := owners[mode]]
        if isinstance(pick, Stretch):
            parents, nodes, place = _along(spans, pick.run, tree.shape[mode])
        else:
            above = places.pop(n) if n in places else np.zeros(len(nodes), INT64)
            parents, nodes, place = fibers.common(spans, fibers.under(*tries[n].levels[mode], above))
        places = _taken(places, parents)
        if pick.axes or n in tries:
            places[n] = place
    return nodes, places


def _along(spans: Spans, run: range, extent: int) -> tuple[Array, Array, Array]:
    """For each coordinate of a run in the spans: the number of its span, its position and its place in the run."""
    rising = run if run.step > 0 else run[::-1]
    if len(run) < extent:
        spans = fibers.between(spans, rising[0], rising[-1] + 1)
    count = len(spans.first)
    if rising.step > 1 and 8 * count * len(run) < (spans.last - spans.first).sum():  # Most would be stepped over.
        wanted = (rising.start + rising.step * np.arange(len(run))).astype(spans.crd.dtype)
        parents, nodes, _ = fibers.common(spans, Spans(wanted, np.zeros(count, INT64), np.full(count, len(run))))
    else:
        parents, nodes = fibers.positions(spans.first, spans.last)
    place = spans.crd[nodes] - run.start
    if rising.step == 1:
        return parents, nodes, place if run.step > 0 else -place
    place, rest = np.divmod(place, run.step)
    kept = (rest == 0).nonzero()[0]
    return parents[kept], nodes[kept], place[kept]


def _trie(points: Points, format: Format) -> Trie:
    modes = sorted(points.modes, key=format.layout.index)
    columns = [points.columns[points.modes.index(mode)].astype(format.index) for mode in modes]
    order = np.lexsort(columns[::-1])
    levels, opens, bounds = {}, np.zeros(len(order) + 1, bool), np.array([0, len(order)])
    opens[-1] = True
    for mode, column in zip(modes, columns):
        opens[:-1] |= starts(column := column[order])
        above, bounds = bounds, opens.nonzero()[0]
        levels[mode] = bounds.searchsorted(above), column[bounds[:-1]]
    return Trie(levels, order, bounds)


def _taken(places: dict[int, Array], which: Array) -> dict[int, Array]:
    return {n: place[which] for n, place in places.items()}
