"""The function that adds some products of tiles to one tile of a target.

It is a plain nest of loops with a scalar sum. Its directives are all that makes it register-blocked: the loops over the
target's rows and lanes are unrolled and jammed, and the one over its lanes is vectorized.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from const.dialects import imp, tiles
from const.dialects.imp import VAR, Branch, Directive, Group, Let, Loop, Store
from const.dialects.imp.directives import JAM, UNROLL, UNROLLED, VECTORIZE
from const.dialects.imp.expressions import (
    FLAG,
    INDEX,
    VALUE,
    ZERO,
    Cast,
    Expression,
    FixedArray,
    Number,
    Pointer,
    Variable,
    call,
    chained,
)
from const.dialects.imp.module import Function
from const.dialects.notation import Ref, Term
from const.dialects.operators.selections import WHERE
from const.dialects.sched import Schedule
from const.dialects.tiles import TileNest
from const.passes.lower_levels.terms import applied, number
from const.passes.planning import costs
from const.passes.planning.blocks.products import Arithmetic, register_block

TARGET, NUMBERS, COUNT, ADDS, CHECKS, STRIDES = map(
    Variable, ("target", "numbers", "count", "adds", "checks", "strides")
)
ROWS, WIDE, SUM, PART, CHECK, N = map(Variable, ("rows", "wide", "sum", "part", "check", "n"))
READS = Pointer(VALUE, writable=False)
X, Y = Variable("x"), Variable("y")  # a row of the target, and a lane
SHORT_SUM = 7  # turns, up to which the innermost loop is written out
UNROLLING = 4
AHEAD = 8192  # bytes


class Axis(NamedTuple):
    """A loop within a tile, over one inner index or over several that are contiguous wherever they occur."""

    extent: int
    target: Expression  # its stride there, which is 0 if it is summed over
    factors: tuple[int, ...]  # its stride in each


class TileProduct:
    def __init__(self, schedule: Schedule, nest: TileNest, term: Term) -> None:
        target, self.outermost = nest.statement.target, nest.loops[:1]
        self.schedule, self.term, result = schedule, term, schedule.tensors[target.tensor]
        self.arithmetic = Arithmetic(schedule.settings.machine, schedule.value_type)
        self.is_result = schedule.is_result(target.tensor)
        self.is_strided = self.is_result and not result.sparse  # whether the target is part of a dense array
        self.plane = STRIDES[result.order] if self.is_strided else Number(tiles.cells(schedule.tensors[target.tensor]))
        self.cells = [tiles.cells(schedule.tensors[ref.tensor]) for ref in term.factors]
        self.outer = {index for ref in (target, *term.factors) for index in tiles.outer(schedule, ref)}
        self.arrays = [Variable(f"factor{n}") for n in range(len(term.factors))]

        # A maximum takes the place of the sum. Without patterns it is that of magnitudes, and so starts from zero too.
        self.identity = number(term.extreme.identity) if term.extreme and term.needed[0].pattern else ZERO

        axes = _merged(list(self._axes(target)))
        single = Axis(1, Number(1), (0,) * len(term.factors))
        self.summed = [axis for axis in axes if axis.target == ZERO]
        *kept, self.lane = [axis for axis in axes if axis.target != ZERO] or [single]
        # The rows are best along an index that the vectors do not have, so that each vector serves them all.
        self.row = max(kept, key=lambda axis: (self._reuses(axis), axis.extent), default=single)
        self.others = [axis for axis in kept if axis is not self.row]

    def _axes(self, target: Ref) -> Iterator[Axis]:
        schedule, extents = self.schedule, tiles.inner_extents(self.schedule)
        kept, *factors = (tiles.inner(schedule, ref) for ref in (target, *self.term.factors))

        def stride(indices: tuple[str, ...], index: str) -> int:
            found = int(index in indices)
            for later in indices[indices.index(index) + 1 :] if found else ():
                found *= extents[later]
            return found

        for index in dict.fromkeys((*kept, *(index for each in factors for index in each))):
            own: Expression = Number(stride(kept, index))
            if self.is_strided and index in kept[:-1]:
                own = STRIDES[schedule.stored(target).indices.index(index)]
            yield Axis(extents[index], own, tuple(stride(each, index) for each in factors))

    def _reuses(self, axis: Axis) -> bool:
        return not any(along and across for along, across in zip(self.lane.factors, axis.factors))

    def function(self, name: str) -> Function:
        parameters = [Let(TARGET.name, Pointer(VALUE)), *(Let(f"{array.name}_tiles", READS) for array in self.arrays)]
        parameters += Let(NUMBERS.name, Pointer("i32", writable=False)), Let(COUNT.name, INDEX), Let(ADDS.name, FLAG)
        parameters += [Let(CHECKS.name, Pointer(VALUE))] * self.is_result
        parameters += [Let(STRIDES.name, Pointer(INDEX, writable=False))] * self.is_strided
        outer = {Variable(f"z{n}"): axis for n, axis in enumerate(self.others)}
        parts = (
            self._block(outer, 0) if self.arithmetic.parts == 1 else tuple(Group(self._block(outer, n)) for n in (0, 1))
        )
        return Function(name, tuple(parameters), _loops(outer, parts))

    def _block(self, outer: dict[Variable, Axis], part: int) -> imp.Block:
        """The real or the imaginary part of the target's rows and lanes."""
        lane, row = self.lane, self.row
        vectorizes = self.term.operator.vectorizes and lane.extent > 1 and max(lane.factors, default=0) <= 1
        vectors = self.arithmetic.vectors(lane.extent) if vectorizes else lane.extent
        jammed, rows, _ = register_block(self.arithmetic.machine, vectors, row.extent)
        is_few = jammed * rows < costs.PORTS * costs.LATENCY and not self.term.extreme
        cell: list[imp.Statement] = [Let(SUM.name, VALUE, self.identity, VAR)]
        # A sign within the loops would cost an instruction on each turn, so the negative products are summed first.
        for sign, scale in ((-1, -1), (1, self.term.coefficient)):
            if parts := [planes for each, planes in self._real_terms(part) if each == sign]:
                cell.append(self._sum(outer | {X: row, Y: lane}, parts, is_few))
            if scale != 1 and len(cell) > 1:
                cell.append(Store(SUM, call("*", number(scale), SUM)))
        start = TARGET + sum((index * axis.target for index, axis in outer.items()), self.plane if part else ZERO)
        across = Directive(JAM, (Number(rows),))
        along = Directive(JAM, (Number(jammed),)), *[Directive(VECTORIZE)] * vectorizes
        if (width := self.arithmetic.width(lane.extent)) == lane.extent or not vectorizes:
            return *self._rows(start), self._storing(tuple(cell), across, along)
        # The vector reaches past the row. Only the row's own lanes are stored, one by one.
        summing = Loop(X.name, ZERO, Number(row.extent), (*cell, Store(WIDE[X][Y], SUM)), (across,))
        return (
            *self._rows(start),
            Let(WIDE.name, FixedArray(FixedArray(VALUE, Number(width)), Number(row.extent)), kind=VAR),
            Loop(Y.name, ZERO, Number(width), (summing,), along),
            self._storing((Let(SUM.name, VALUE, WIDE[X][Y], VAR),), across, (Directive(UNROLLED),)),
        )

    def _storing(self, summing: imp.Block, across: Directive, along: tuple[Directive, ...]) -> Loop:
        """The loops over rows and lanes, with these directives, that store each cell's sum and add it to the checks."""
        cell = *summing, Branch(ADDS, (self._combining(SUM, ROWS[X][Y]),)), Store(ROWS[X][Y], SUM)
        cell += (_adding(CHECK, SUM),) * self.is_result
        column: imp.Block = (Loop(X.name, ZERO, Number(self.row.extent), cell, (across,)),)
        if self.is_result:
            column = Let(CHECK.name, VALUE, ZERO, VAR), *column, _adding(CHECKS[Y], CHECK)
        return Loop(Y.name, ZERO, Number(self.lane.extent), column, along)

    def _rows(self, start: Expression) -> imp.Block:
        """Names the target's rows, so that the rewrites can tell them apart."""
        if isinstance(stride := self.row.target, Number):
            kind = Pointer(FixedArray(VALUE, stride if self.row.extent > 1 else Number(self.lane.extent)))
            return (Let(ROWS.name, kind, Cast(kind, start)),)
        count = Number(self.row.extent)
        pointing = Loop(N.name, ZERO, count, (Store(ROWS[N], start + N * stride),))
        return Let(ROWS.name, FixedArray(Pointer(VALUE), count), kind=VAR), pointing

    def _sum(self, kept: dict[Variable, Axis], parts: list[tuple[int, ...]], is_few: bool) -> Loop:
        """With too few sums to keep the multipliers busy, each product has its own, so that several can overlap."""
        summed = {Variable(f"k{n or ''}"): axis for n, axis in enumerate(self.summed)}
        total, turn = PART if is_few and summed else SUM, list[imp.Statement]()
        factors = [self._factor(n, summed | kept) for n in range(len(self.arrays))]
        starts, offsets = [start for start, _ in factors], [own for _, own in factors]
        for planes in parts:
            each = zip(self.arrays, offsets, planes, self.cells)
            values = [array[sum(own, Number(plane * cells))] for array, own, plane, cells in each]
            if self.term.is_product:  # the scalars first, so that their product is the same for every lane
                ordered = [x for _, x in sorted(zip(self.lane.factors, values), key=lambda pair: pair[0])]
                value = chained("*", ordered or [number(1)])
            elif self.term.extreme:
                value = self._within_patterns(values)
            else:
                value = applied(self.term.operator, values, self.schedule.value_type)
            turn += _loops(summed, (self._combining(total, value),), unrolls=not self.term.extreme)
        if total is PART:
            turn = [Let(PART.name, VALUE, ZERO, VAR), *turn, _adding(SUM, PART)]
        return Loop(N.name, ZERO, COUNT, (*starts, *self._prefetches(), *turn))

    def _combining(self, target: Expression, value: Expression) -> Store:
        extreme = self.term.extreme
        return Store(target, call(extreme.routine, target, value)) if extreme else _adding(target, value)

    def _within_patterns(self, values: list[Expression]) -> Expression:
        """What a reduction meets in a cell: its value, or outside its patterns the identity."""
        if not (patterns := [x for x, ref in zip(values, self.term.factors) if ref.pattern]):
            return values[0]
        inside = chained("*", patterns)
        outside = call("+", inside, number(-1))
        return call("+", call(WHERE.routine, inside, values[0]), call(WHERE.routine, outside, self.identity))

    def _factor(self, n: int, axes: dict[Variable, Axis]) -> tuple[Let, list[Expression]]:
        """A pointer into a factor's tile, and each loop's offset from it. A row of scalars is read from its start."""
        offsets = {index: index * axis.factors[n] for index, axis in axes.items() if axis.factors[n]}
        row = offsets.pop(X) if self._is_in_rows(n) else ZERO
        return Let(self.arrays[n].name, READS, self._tile(n, N) + row), [*offsets.values()]

    def _is_in_rows(self, n: int) -> bool:
        """Whether a factor gives each row of the target its own row of scalars."""
        return self.row.factors[n] > 1 and not self.lane.factors[n]

    def _tile(self, n: int, product: Expression) -> Expression:
        tile = Cast(INDEX, NUMBERS[product * len(self.arrays) + n])
        return Variable(f"{self.arrays[n].name}_tiles") + tile * (self.cells[n] * self.arithmetic.parts)

    def _prefetches(self) -> Iterator[imp.Statement]:
        """For the reads that the processor does not foresee well."""
        size, real = self.arithmetic.bytes, self.arithmetic.bytes // self.arithmetic.parts
        for n, (ref, cells) in enumerate(zip(self.term.factors, self.cells)):
            is_once = {*tiles.outer(self.schedule, ref)} >= self.outer and ref.tensor not in self.schedule.producers
            if is_once and cells * size <= 2 * costs.LINE:  # Small tiles that are read in order come faster so.
                yield imp.Do(call("prefetch", self.arrays[n] + AHEAD // real))
            elif self._is_in_rows(n) and self.row.factors[n] * real > costs.LINE and self._is_far(ref):
                # A block of registers reads a few rows of one tile, and then jumps to those of the next product's.
                row = self._tile(n, call("sooner", N + 1, COUNT - 1)) + X * self.row.factors[n]
                for start in range(0, self.row.factors[n], costs.LINE // real):
                    yield imp.Do(call("prefetch", row + start))

    def _is_far(self, ref: Ref) -> bool:
        """Whether an input's entries outgrow the cache, and each turn of the outermost loop reads them again.

        The size of a dense one says little, since only the tiles that meet entries are read.
        """
        size = (self.schedule.tensors[ref.tensor].nnz or 0) * self.arithmetic.bytes
        return size > self.arithmetic.machine.cache and not {*self.outermost} <= {*ref.indices}

    def _real_terms(self, part: int) -> Iterator[tuple[int, tuple[int, ...]]]:
        """The signed products of the factors' real parts (0) and imaginary parts (1) in one part of the target."""
        factors = self.term.factors
        for planes in product(*(range(1 if ref.pattern else self.arithmetic.parts) for ref in factors)):
            if sum(planes) % 2 == part:
                flips = sum(planes) // 2 + sum(plane for plane, ref in zip(planes, factors) if ref.conjugated)
                yield (-1) ** flips, planes


def _merged(axes: Sequence[Axis]) -> list[Axis]:
    found = list(axes[:1])
    for axis in axes[1:]:
        last, steps = found[-1], tuple(stride * axis.extent for stride in axis.factors)
        if isinstance(axis.target, Number) and (last.target, last.factors) == (axis.target * axis.extent, steps):
            found[-1] = axis._replace(extent=last.extent * axis.extent)
        else:
            found.append(axis)
    return found


def _adding(target: Expression, value: Expression) -> Store:
    return Store(target, call("+", target, value))


def _loops(axes: dict[Variable, Axis], body: imp.Block, unrolls: bool = False) -> imp.Block:
    for depth, (index, axis) in enumerate(reversed(axes.items())):
        turns = Number(axis.extent if axis.extent <= SHORT_SUM else UNROLLING)
        asked = (Directive(UNROLL, (turns,)),) if unrolls and not depth else ()
        body = (Loop(index.name, ZERO, Number(axis.extent), body, asked),)
    return body
