"""The partitioned tensor that users hold, and `scatter`, which makes one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from const import libraries
from const.distributed import grid, iterations, tasks, tiles
from const.distributed.tiles import Box, Part, Rows, TensorTile
from const.remote import Remote
from const.remote.team import S, Step
from const.storage import slices
from const.storage.arrays import Array
from const.storage.formats import Coo
from const.storage.sparse import Sparse
from const.tracing import untraced


@dataclass(frozen=True, eq=False, repr=False)
class Partitioned(Remote):
    """An immutable sparse tensor on a cluster. The workers free it when the last reference to it goes."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    grid: tuple[int, ...]  # into how many layers each mode is cut
    mode: int  # the one that is cut most finely
    _parts: list[Part]  # none is empty, and no two have an entry in common
    _client: Any

    @property
    def nnz(self) -> int:
        return sum(part.stored - part.zeros for part in self._parts)

    def __repr__(self) -> str:
        spread = f"{len(self._parts)} partitions on a grid of {' x '.join(map(str, self.grid))}"
        return f"Partitioned(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype}, {spread})"

    def occupied(self) -> list[Array]:
        rows = iterations.rows_of(self._client, self._nonzero)
        columns = ([np.empty(0, np.intp), *(own[m] for own in rows)] for m in range(self.ndim))
        return list(map(slices.distinct, map(np.concatenate, columns), self.shape))

    def steps(
        self, rows: Sequence[Array], step: Step[S], factors: list[Array], summary: S, threads: int | None
    ) -> Iterator[tuple[S, Callable[[], list[Array]]]]:
        return iter(iterations.Decomposition(self._client, self._nonzero, rows, step, factors, summary, threads))

    @cached_property
    def _nonzero(self) -> list[Part]:
        """The parts without stored zeros, which would give a decomposition other rows than it has with no cluster."""
        if not any(part.zeros for part in self._parts):
            return self._parts
        futures = [self._client.submit(_without_zeros, part.tile, pure=False) for part in self._parts]
        return parts(self._client, futures)


@untraced
def scatter(T: Any, client: Any, *, partitions: int | None = None, mode: int | None = None) -> Partitioned:
    """Sends a sparse tensor to the workers, in `partitions` parts with about as many entries each.

    By default there is one a worker, on the grid that needs the least traffic. With `mode`, only that mode is cut.
    """
    with tasks.staffed(client):  # or an adaptive cluster would give up its idle worker while the tensor is cut
        count = len(tasks.placement(client, partitions))
        coo = libraries.kept(T).stored()
        sampled = grid.sample(coo, grid.sample_size(count))
        layers = grid.choose(sampled, len(coo.values), count, mode)
        found = tasks.persistently(partial(_sent, client, grid.split(coo, grid.cuts(sampled, layers))))
    return on_grid(client, coo.shape, coo.values.dtype, layers, found, mode)


def _sent(client: Any, cells: Sequence[Coo]) -> list[Part]:
    homes, whole = tasks.placement(client, len(cells)), tuple(map(range, cells[0].shape))
    return parts(client, [tasks.send(client, tiles.compact(cell, whole), to) for cell, to in zip(cells, homes)])


def on_grid(
    client: Any,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    layers: tuple[int, ...],
    found: list[Part],
    mode: int | None = None,
) -> Partitioned:
    finest = max(range(len(shape)), key=lambda m: (layers[m], shape[m]), default=0)
    return Partitioned(shape, dtype, layers, finest if mode is None else int(mode), found, client)


def parts(client: Any, futures: Sequence[Any]) -> list[Part]:
    """Of compact tiles, less the empty ones."""
    graph, placed = tasks.Graph(client), list(zip(futures, tasks.homes(client, futures)))
    rows = [graph.add("rows", home, (_rows, tile)) for tile, home in placed]
    outlines = [graph.add("outline", home, (_outline, tile)) for tile, home in placed]
    tasks.finish(client, done := graph.submit(rows + outlines))
    found = zip(futures, done, client.gather(done[len(rows) :]))
    return [Part(tile, own, *outline) for tile, own, outline in found if outline]


def _without_zeros(tile: TensorTile) -> TensorTile:
    assert isinstance(tile.data, Sparse)
    return tiles.compact(tile.data.entries(), tile.rows)


def _rows(tile: TensorTile | None) -> Sequence[Rows]:
    return tile.rows if tile else ()


def _outline(tile: TensorTile | None) -> tuple[Box, int, int] | None:
    if not (tile and isinstance(tile.data, Sparse) and tile.data.stored_entries):
        return None
    box = tuple(range(int(rows[0]), int(rows[-1]) + 1) for rows in tile.rows)
    return box, tile.data.stored_entries, int(np.count_nonzero(tile.data.source.values == 0))
