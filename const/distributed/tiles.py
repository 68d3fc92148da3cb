"""Tiles: the form in which any tensor, sparse or dense, lies on a worker and travels to another.

A tile holds some slices of each mode, numbered from 0, so memory and traffic go by the rows in use and not by extents.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from dask.sizeof import sizeof

from const.storage import slices
from const.storage.arrays import Array
from const.storage.formats import Coo, checked
from const.storage.memory import allocate
from const.storage.sparse import Operand, Sparse

Rows: TypeAlias = "Array | range"  # ascending coordinates in one mode
Box = tuple[range, ...]


@dataclass(frozen=True, eq=False)
class TensorTile:
    data: Operand
    rows: Sequence[Rows]  # for each mode, the coordinates that its slices have in the whole


class Part(NamedTuple):
    """The little that the client knows of a tile."""

    tile: Any  # its future, or a task that makes it of a chunk of a Dask array
    rows: Any  # if it is sparse, the future of its rows alone, for the workers that have some of them to send
    box: Box
    stored: int  # entries
    zeros: int = 0  # among them


class Form(NamedTuple):
    """All about a tensor but its entries."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    sparse: bool
    threshold: float | None = None  # the least magnitude of an entry, once all its terms are summed

    @property
    def box(self) -> Box:
        return tuple(map(range, self.shape))


def common(a: Rows, b: Rows) -> Rows:
    if isinstance(a, range):
        return overlap(a, b) if isinstance(b, range) else common(b, a)
    if isinstance(b, range):
        return a[np.searchsorted(a, b.start) : np.searchsorted(a, b.stop)]
    return a if a is b else np.intersect1d(a, b, assume_unique=True)


def overlap(a: range, b: range) -> range:
    return range(start := max(a.start, b.start), max(start, min(a.stop, b.stop)))


def meet(a: Box, b: Box) -> bool:
    return all(map(overlap, a, b))


def cut(tile: TensorTile | None, wanted: Sequence[Rows]) -> TensorTile | None:
    """What lies within those rows, or None for nothing. A tile that loses no slice keeps its data, and stays packed."""
    if tile is None or not all(map(len, rows := list(map(common, tile.rows, wanted)))):
        return None
    places = list(map(_places, rows, tile.rows))
    if isinstance(tile.data, Sparse) and any(kept is not None for kept in places):
        return TensorTile(Sparse(slices.renumbered(tile.data.stored(), places)), rows)
    return TensorTile(slices.restricted(tile.data, places), rows)


def total(tiles: Iterable[TensorTile | None], rows: Sequence[Rows], form: Form) -> Operand:
    """The sum of tiles that lie within `rows`. It adds them in order, so rounding does not depend on who ends first."""
    shape = tuple(map(len, rows))
    placed = ((tile.data, list(map(_places, tile.rows, rows))) for tile in tiles if tile)
    if not form.sparse:
        array = allocate(shape, form.dtype, 'the dense result (format="sparse" stores only its entries)')
        array.fill(0)
        with np.errstate(all="ignore"):  # a kernel is silent about infinities too
            for data, places in placed:
                array[slices.window(places, shape)] += data
        return array
    pieces = [[*(np.empty(0, np.intp) for _ in shape), np.empty(0, form.dtype)]]
    for data, places in placed:
        assert isinstance(data, Sparse)
        coo = data.stored()
        pieces.append([*(c if kept is None else kept[c] for c, kept in zip(coo.coords, places)), coo.values])
    *coords, values = map(np.concatenate, zip(*pieces))
    return Sparse(checked(Coo(shape, tuple(coords), values)))


def joined(tiles: Sequence[TensorTile | None], rows: Sequence[Rows], form: Form) -> Operand:
    """Like `total`, but a tile that covers all the rows by itself is not copied."""
    present = [tile for tile in tiles if tile]
    if len(present) == 1 and present[0].data.shape == tuple(map(len, rows)):
        return present[0].data
    return total(present, rows, form)


def compact(coo: Coo, rows: Sequence[Rows]) -> TensorTile:
    """A tile without empty slices, of entries that are numbered within `rows`."""
    occupied = slices.occupied(coo)
    kept = [at + own.start if isinstance(own, range) else own[at] for at, own in zip(occupied, rows)]
    return TensorTile(Sparse(slices.renumbered(coo, occupied)), kept)


def _places(some: Rows, rows: Rows) -> Array | None:
    """Where each of `some` is among `rows`, or None if they are all of them."""
    if len(some) == len(rows):
        return None
    listed = np.arange(some.start, some.stop) if isinstance(some, range) else some
    return listed - rows.start if isinstance(rows, range) else np.searchsorted(rows, listed)


def weight(x: TensorTile | Operand | Coo) -> int:
    """About how many bytes. Dask weighs data to decide what to move, and would take a partition for a trifle."""
    if isinstance(x, TensorTile):
        return weight(x.data)
    if isinstance(x, np.ndarray):
        return x.nbytes
    return (x.stored_entries if isinstance(x, Sparse) else len(x.values)) * (8 + 4 * len(x.shape))


sizeof.register((TensorTile, Sparse, Coo), weight)  # type: ignore[no-untyped-call]
