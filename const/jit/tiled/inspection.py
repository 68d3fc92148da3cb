"""All the work of a call on tiles that depends on patterns alone. It is kept for the next call, within a bound."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from const.dialects import tiles
from const.dialects.notation import VALUE_BYTES, Declaration, Ref
from const.dialects.sched import Schedule
from const.jit.tiled import products, tables
from const.jit.tiled.relations import Coordinates, Space, Unsuited
from const.native import machine
from const.storage import moves
from const.storage.arrays import INT64, Array
from const.storage.moves import Moves
from const.storage.tiles import Division, TileSet

BYTES_FOR_A_PRODUCT = 256  # of the machine's memory. Listing one takes about a third of that for a moment.
MOST_PRODUCTS = 1 << 26  # of one term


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
        nests, result = tiles.nests(schedule), schedule.result
        extents = {i: each.count for ref in schedule.refs for i, each in zip(ref.indices, divisions[ref.tensor])}
        space = Space(extents, min(machine.memory() // BYTES_FOR_A_PRODUCT, MOST_PRODUCTS))
        needed = products.needed(schedule, nests, space, given)

        def tile_set(t: Declaration) -> TileSet:
            own = given[t.name] if t.name in given else [needed.tiles[t.name].columns[i] for i in needed.names[t.name]]
            found = TileSet(divisions[t.name], own, tiles.outer_layout(t), tiles.inner_layout(t), dtype)
            if found.pool.count > moves.MOST_CELLS or not len(found.keys):
                raise Unsuited
            return found

        self.sets = {t.name: tile_set(t) for t in (*schedule.inputs, result)}
        self.array_moves: dict[tuple[str, tuple[int, ...]], Moves] = {}  # for each dense input, by its order in memory
        held = {nest.statement.target.tensor: nest for nest in nests[:-1]}
        slots = {name: tables.slots(schedule, nest, space, needed.tiles[name]) for name, nest in held.items()}
        self.strides = [] if result.sparse else _strides(divisions[result.name], tiles.outer_layout(result))
        self.is_covered = len(self.sets[result.name].keys) == math.prod(each.count for each in divisions[result.name])

        def numbering(ref: Ref, each: Coordinates) -> Array:
            name, indices = ref.tensor, tiles.outer(schedule, ref)
            if name == result.name and not result.sparse:
                steps = (division.size * stride for division, stride in zip(divisions[name], self.strides))
                return sum(
                    (each.columns[i].astype(INT64) * step for i, step in zip(indices, steps)),
                    np.zeros(each.size, INT64),
                )
            if name in self.sets:
                return self.sets[name].numbers(space.keys(each, [indices[mode] for mode in self.sets[name].order]))
            own = dict(zip(needed.names[name], indices))
            among = Coordinates({own[i]: c for i, c in needed.tiles[name].columns.items()}, needed.tiles[name].size)
            return slots[name][space.places(each, among)]

        self.tables, self.work = tables.tables(schedule, nests, space, needed, numbering)
        self.products = int(self.tables.steps[:, 3].sum())
        counts = {name: int(each.max(initial=0)) + 1 for name, each in slots.items()}
        levels = (
            []
            if result.sparse
            else [*(self.strides[tiles.outer_mode(result, m)] for m in result.modes), self.strides[-1]]
        )
        self.sizes = np.array([*counts.values(), *levels], INT64)
        self.arguments = [moves.as_operand(table) for table in (*self.tables, self.sizes)]
        cells = sum(count * tiles.cells(schedule.tensors[name]) for name, count in counts.items())
        cells += sum(each.pool.count for each in self.sets.values())
        if (
            cells * VALUE_BYTES[result.value_type] > machine.memory() / 2
            or 2 * max(self.strides, default=0) > moves.MOST_CELLS
        ):
            raise Unsuited

    @property
    def nbytes(self) -> int:
        arrays = [*self.tables, *(each.runs for each in self.array_moves.values())]
        arrays += [array for each in self.sets.values() for array in (each.keys, *(a for a, _, _ in each.pool.spare))]
        return sum(a.nbytes for a in arrays) + sum(each.nonzeros.nbytes for each in self.sets.values() if each.nonzeros)


def _strides(divisions: Sequence[Division], order: Sequence[int]) -> list[int]:
    """That of each mode of a padded array, and then its cells."""
    found, cells = [0] * len(order), 1
    for mode in reversed(order):
        found[mode], cells = cells, cells * divisions[mode].count * divisions[mode].size
    return [*found, cells]


_kept: dict[object, Inspection | None] = {}  # the one that was used last comes last
_lock = threading.Lock()
MOST_KEPT = 256


def recalled(key: object) -> Inspection | None:
    """Raises KeyError if there is none. None stands for patterns that do not suit tiles."""
    with _lock:
        _kept[key] = found = _kept.pop(key)
    return found


def kept(key: object, inspect: Callable[[], Inspection]) -> Inspection | None:
    try:
        return recalled(key)
    except KeyError:
        pass
    try:
        found: Inspection | None = inspect()
    except (Unsuited, MemoryError):
        found = None
    with _lock:
        _kept[key] = found
        sizes = {each: inspection.nbytes if inspection else 0 for each, inspection in _kept.items()}
        while len(sizes) > 1 and (sum(sizes.values()) > capacity() or len(sizes) > MOST_KEPT):
            del _kept[oldest := next(iter(sizes))], sizes[oldest]
    return found
