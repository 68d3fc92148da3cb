"""All the work of a call on tiles that depends on patterns alone. It is kept for the next call, within a bound."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from const.dialects import tiles
from const.dialects.notation import Declaration, Ref
from const.dialects.sched import Schedule
from const.jit.tiled import products, tables
from const.jit.tiled.products import Needed
from const.jit.tiled.relations import Coordinates, Space, Unsuited
from const.native import machine
from const.storage import moves
from const.storage.arrays import INT64, Array
from const.storage.moves import Moves
from const.storage.tiles import Division, PaddedArray, TileSet

BYTES_FOR_A_PRODUCT = 256  # of the machine's memory. Listing one takes about a third of that for a moment.
MOST_PRODUCTS = 1 << 26  # of one term
MOST_KEPT = 256
SLIGHT = 32 << 20  # bytes, which do not count against a bound on memory


def capacity() -> int:
    """The bytes that inspections may hold together. The latest is kept even if it alone takes more."""
    return min(machine.memory() // 16, 1 << 30)


class Inspection:
    def __init__(
        self,
        schedule: Schedule,
        divisions: Mapping[str, Sequence[Division]],
        given: Mapping[str, Sequence[Array]],
        dtype: np.dtype[Any],
    ) -> None:
        """`divisions` has those of each tensor's modes, and `given` the coordinates of each sparse input's tiles."""
        nests, results = tiles.nests(schedule), schedule.results
        extents = {i: each.count for ref in schedule.refs for i, each in zip(ref.indices, divisions[ref.tensor])}
        memory = min(schedule.settings.machine.memory + SLIGHT, machine.free_memory() // 2)
        space = Space(extents, min(2 * memory // BYTES_FOR_A_PRODUCT, MOST_PRODUCTS))
        needed = products.needed(schedule, nests, space, given)

        def tile_set(t: Declaration) -> TileSet:
            own = given[t.name] if t.name in given else [needed.tiles[t.name].columns[i] for i in needed.names[t.name]]
            return TileSet(divisions[t.name], own, tiles.outer_layout(t), tiles.inner_layout(t), dtype)

        if not all(each.size for each in needed.tiles.values()):
            raise Unsuited
        self.sets = {t.name: tile_set(t) for t in (*schedule.inputs, *results)}
        self.results = {t.name: self.sets[t.name] for t in results}
        dense = [t for t in results if not (t.sparse and t.order)]
        self.arrays = {t.name: PaddedArray(divisions[t.name], tiles.outer_layout(t), dtype) for t in dense}
        self.array_moves: dict[object, Moves] = {}  # for each dense input, by its order in memory
        inner = {name: nest for nest in nests if (name := nest.statement.target.tensor) not in self.results}
        slots = {name: tables.slots(schedule, nest, space, needed) for name, nest in inner.items()}
        counts = {name: int(each.max()) + 1 for name, each in slots.items()}
        cells = [each.pool.count for each in self.sets.values()]
        held = sum(count * tiles.cells(schedule.tensors[name]) for name, count in counts.items()) * dtype.itemsize
        if max(cells) > moves.MOST_CELLS or sum(cells) * moves.real_type(dtype).itemsize > machine.memory() / 2:
            raise Unsuited
        if held > memory:  # On entries it can be sliced.
            raise Unsuited

        tabulation = tables.Tabulation(schedule, space, needed, partial(self._numbers, schedule, space, needed, slots))
        self.tables, self.work = tabulation.tables(nests), tabulation.work
        self.tiles = {name: each.size for name, each in needed.tiles.items()}
        self.products = int(self.tables.steps[:, 3].sum())
        sizes = list(counts.values())
        for t in (t for t in dense if not t.sparse):
            sizes += *(self.arrays[t.name].strides[tiles.outer_mode(t, m)] for m in t.modes), self.arrays[t.name].cells
        self._sizes = np.array([*sizes, 0], INT64)
        self.arguments = [moves.borrowed(table.reshape(-1)).operand for table in (*self.tables, self._sizes)]

    def _numbers(
        self, schedule: Schedule, space: Space, needed: Needed, slots: Mapping[str, Array], ref: Ref, each: Coordinates
    ) -> Array:
        """Where some tiles of a tensor lie. That of a dense result's tile is the place of its first cell."""
        name, indices = ref.tensor, tiles.outer(schedule, ref)
        if array := self.arrays.get(name):
            steps = (division.size * stride for division, stride in zip(self.results[name].divisions, array.strides))
            return sum((each.columns[i].astype(INT64) * n for i, n in zip(indices, steps)), np.zeros(each.size, INT64))
        if name in self.sets:
            return self.sets[name].numbers(space.keys(each, [indices[mode] for mode in self.sets[name].order]))
        own, (columns, size) = dict(zip(needed.names[name], indices)), needed.tiles[name]
        return slots[name][space.places(each, Coordinates({own[i]: column for i, column in columns.items()}, size))]

    @property
    def nbytes(self) -> int:
        arrays = [*self.tables, *(each.runs for each in self.array_moves.values())]
        arrays += [array for each in self.sets.values() for array in (each.keys, *(a for a, _ in each.pool.spare))]
        return sum(a.nbytes for a in arrays) + sum(
            each.nonzeros.nbytes for each in self.results.values() if each.nonzeros
        )


_kept: dict[object, Inspection | None] = {}  # the one that was used last comes last. Threads at worst repeat some work.


def recalled(key: object) -> Inspection | None:
    """Raises KeyError if there is none. None stands for patterns that do not suit tiles."""
    _kept[key] = found = _kept.pop(key)
    return found


def kept(key: object, inspect: Callable[[], Inspection]) -> Inspection | None:
    """The one under this key, which is made if need be. Then those that were used longest ago make room."""
    with suppress(KeyError):
        return recalled(key)
    found = None
    with suppress(Unsuited, MemoryError):
        found = inspect()
    _kept[key], used = found, 0
    for n, (other, each) in enumerate(reversed(_kept.copy().items())):
        used += each.nbytes if each else 0
        if n and (used > capacity() or n >= MOST_KEPT):
            _kept.pop(other, None)
    return found
