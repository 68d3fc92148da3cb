"""A call whose operands are made of dense blocks, as one kernel over tiles.

relations    sets of coordinates of tiles, and their joins
products     which products of tiles the results need
tables       those products in the order of the schedule, as the kernel reads them
inspection   all of that for one set of patterns, which is kept from call to call
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

from const.dialects import tiles
from const.dialects.extents import Dimension, Mode
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.jit import sources
from const.jit.executable import Executable, Planned
from const.jit.hints import DTYPES
from const.jit.kernels import Results, Shape, call, laid_out
from const.jit.stages import Shaping
from const.jit.tiled import inspection
from const.jit.tiled.inspection import Inspection
from const.native import toolchain
from const.native.loading import MachineCode
from const.native.threads import count, startable
from const.storage import blocks, moves
from const.storage.arrays import Array, memory_order
from const.storage.moves import Cells
from const.storage.patterns import pattern_of
from const.storage.recent import with_latest
from const.storage.sparse import Operand, Sparse
from const.storage.tiled import Tiled, packed
from const.storage.tiles import Division, occupied

LONG = 1 << 22  # multiplications, below which a call is over before a second thread could help, or Ctrl-C matter
KNOWN = 64  # the sets of patterns that one executable knows by sight


class TiledPlan:
    """It serves all operands whose rounded figures agree, as the plan for entries does, which it falls back on."""

    def __init__(self, entries: Planned, network: Network | None, schedule: Schedule) -> None:
        """`network` is what was split, with the hints of its blocks. The schedule of a dump has none."""
        self.entries, self.network, self.schedule = entries, network, schedule
        self.executable = lru_cache(64)(self._executable)
        # The C compiler runs while the schedule is lowered, and again while the patterns are inspected.
        toolchain.prepare(moves.source(moves.real_type(DTYPES[schedule.value_type]).char))
        self.shaping, self._code = Shaping(entries.network, entries.places), sources.over_tiles(schedule)
        toolchain.prepare(self._code)

    @cached_property
    def library(self) -> MachineCode:
        return toolchain.library(self._code)

    def _executable(self, shapes: tuple[Shape, ...]) -> TiledExecutable | None:
        return TiledExecutable(self, shapes) if self.shaping.of_tensors(shapes) else None


class TiledExecutable:
    absent, ends_in_a_kernel, checks = 0, False, False

    def __init__(self, plan: TiledPlan, shapes: tuple[Shape, ...]) -> None:
        self.plan, self.planned, self.shapes, schedule = plan, plan.entries, shapes, plan.schedule
        self.results, self.wanted = self.planned.network.results, self.planned.wanted
        self.dtype = DTYPES[schedule.value_type]
        self._places = {t.name: self.planned.places[t.copy or t.name] for t in schedule.inputs}
        self._sparse = {t.name: self._places[t.name] for t in schedule.inputs if t.sparse and t.order}
        self._forms = [(name, self._places[name], is_pattern) for name, is_pattern in tiles.operands(schedule)]
        self._known: dict[tuple[int, ...], object] = {}  # the key of an inspection, by its patterns' serial numbers
        self.figures: tuple[int, float] | None = None  # the products and the multiplications of the latest call
        self.fell_back = False  # whether that ran on entries after all

    def __call__(self, operands: Sequence[Operand], threads: int | None, out: Array | None = None) -> Results:
        found = None if self.planned.may_hide_nan(operands) else self.inspected(operands)
        result = self.run(self.plan.library, found, operands, count(threads)) if found else None
        self.figures, self.fell_back = (found.products, found.work) if found else None, result is None
        return self.on_entries()(operands, threads, out) if result is None else result

    def on_entries(self) -> Executable:
        found = self.planned.executable(self.shapes)
        assert found
        return found

    def run(self, library: MachineCode, found: Inspection, operands: Sequence[Operand], threads: int) -> Results | None:
        """None if a result is not all finite, since padding may have spread an infinity or a NaN."""
        threads = threads if (is_long := found.work > LONG) else 1
        held = [self._tiles(found, name, operands[place], ones, threads) for name, place, ones in self._forms]
        arrays, sets = found.arrays, found.results
        cells = {name: (arrays.get(name) or own.pool).take() for name, own in sets.items()}
        arguments = *[each.operand for each in (*cells.values(), *held)], *found.arguments, startable(threads)
        shapes = [own.shape for own in sets.values()]
        if call(library.loaded().kernel, arguments if is_long else (*arguments, 0), shapes, polls=is_long):
            return None
        return [arrays[n].unpadded(own) if n in arrays else Tiled(sets[n], own, threads) for n, own in cells.items()]

    def _tiles(self, found: Inspection, name: str, operand: Operand, ones: bool, threads: int) -> Cells:
        own = found.sets[name]
        if isinstance(operand, Sparse):
            if operand.shape:
                return packed(pattern_of(operand).ones if ones else operand, own, threads)
            operand = operand.to_numpy()
        layout = None  # that of C
        if not operand.flags.c_contiguous:
            layout = memory_order(operand)
            operand = operand.transpose(layout)
        if (along := found.array_moves.get((name, layout))) is None:
            along = found.array_moves[name, layout] = own.moves_of_array(layout or range(operand.ndim))
        along.scatter(laid_out(operand, self.dtype), cells := own.pool.take(), threads)
        return cells

    def inspected(self, operands: Sequence[Operand]) -> Inspection | None:
        serials = tuple([x.serial for x in operands if isinstance(x, Sparse)])
        try:
            return inspection.recalled(self._known[serials])
        except KeyError:
            pass
        sparse = {name: x for name, place in self._sparse.items() if isinstance(x := operands[place], Sparse)}
        divisions = self._divisions(sparse)
        if any(math.prod(each.count for each in own) >= 1 << 62 for own in divisions.values()):
            return None
        if any(math.prod(x.shape) > moves.MOST_CELLS for x in operands if not isinstance(x, Sparse)):
            return None
        by_place = {self._sparse[name]: name for name in sparse}
        found = {n: occupied(divisions[name], sparse[name].unsorted().coords) for n, name in by_place.items()}
        digest = hashlib.blake2b(repr([each.key for own in divisions.values() for each in own]).encode())
        for column in (column for each in found.values() for column in each):
            digest.update(len(column).to_bytes(8, "little") + column.tobytes())
        given, key = {name: found[self._sparse[name]] for name in sparse}, (self, digest.digest())
        self._known = with_latest(self._known, serials, key, KNOWN)
        return inspection.kept(key, lambda: Inspection(self.plan.schedule, divisions, given, self.dtype))

    def _divisions(self, sparse: Mapping[str, Sparse]) -> dict[str, list[Division]]:
        """Those of each tensor's modes. Modes that meet are cut alike, where all their blocks together suit it best."""
        schedule = self.plan.schedule

        @lru_cache(None)
        def division(dimension: Dimension, size: int) -> Division:
            modes = dict.fromkeys((self._places[name], m) for name, m in dimension.modes if name in self._places)
            place, mode = next(iter(modes))
            known = {self._sparse[name]: each for name, x in sparse.items() if size > 1 and (each := x.blocks)}
            samples = [lines for n, m in modes if n in known and (lines := known[n].lines[m])]
            extent = self.shapes[place][mode]
            return Division(extent, size, blocks.best_cut(extent, size, samples) if samples else None)

        return {
            t.name: [division(schedule.dimensions[Mode(t.name, m)], size) for m, size in enumerate(tiles.sizes(t))]
            for t in schedule.declared
        }
