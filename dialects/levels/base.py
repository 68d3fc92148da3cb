"""What the compiler asks of a level format.

A tensor is a tree with a level for each mode. A node of the tree is a *position* in its level, and the positions under
one parent are a *fiber*. A format answers with code in the imp dialect, and has only those methods that it is
capable of, as in TACO.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from const.dialects import imp
from const.dialects.catalogue import Catalogued
from const.dialects.imp.libraries import CLibrary


class Stored(NamedTuple):
    """One tensor of a kernel. The names of its variables start with its stem."""

    stem: str
    variable: imp.Variable  # the argument that it is, if it is an operand
    strides: tuple[imp.Expression, ...]  # for each level, its extent, or more if its rows are padded
    depth: int  # the levels down to its last that is not full
    index_type: str  # of its coordinates
    is_input: bool
    room: int | None = None  # the bytes that it may grow to
    threshold: float | None = None

    def named(self, suffix: str) -> imp.Variable:
        return imp.Variable(f"{self.stem}_{suffix}")

    def bounded(self, record: str) -> imp.Block:
        """Tells the record that holds it how far it may grow."""
        return (imp.Store(imp.Field(self.named(record), "most"), imp.Number(self.room)),) if self.room else ()

    def cells(self, start: int = 0, stop: int | None = None) -> imp.Expression:
        """The product of some levels' extents. If it overflows, it is too large to allocate."""
        return imp.chained("times", self.strides[start:stop] or [imp.ONE])


class Fiber(NamedTuple):
    """The positions from `begin` up to `end` in level `n` of a tensor."""

    tensor: Stored
    n: int
    begin: imp.Expression
    end: imp.Expression


class Level(Catalogued):
    full = False  # whether it has every coordinate, so that a position is found by arithmetic
    ordered = True  # whether its coordinates ascend within a fiber
    libraries: tuple[CLibrary, ...] = ()  # the routines in plain C that its code calls

    @property
    def walked(self) -> bool:
        """Whether a loop goes from position to position in it. A kernel builds such a level by appending."""
        return self.ordered and not self.full

    @property
    def tracked(self) -> bool:
        """Whether it takes entries in any order, and gives them back in order once. Only a workspace does."""
        return not self.ordered

    # Iterating and locating, in an ordered level.

    def arrays(self, tensor: Stored, n: int) -> imp.Block:
        """Names what level n of an input consists of."""
        return ()

    def positions(self, tensor: Stored, n: int, parents: imp.Expression) -> imp.Expression:
        """How many level n has, if the level above has so many."""
        raise NotImplementedError

    def fiber(self, tensor: Stored, n: int, parent: imp.Expression) -> Fiber:
        raise NotImplementedError

    def locate(self, fiber: Fiber, x: imp.Expression) -> imp.Expression:
        """The position of a coordinate, or -1 if it is absent."""
        raise NotImplementedError

    def coordinate(self, fiber: Fiber, at: imp.Expression) -> imp.Expression:
        raise NotImplementedError

    def seek(self, fiber: Fiber, x: imp.Expression) -> imp.Expression:
        """The first position whose coordinate is at least x, in time that follows its distance from the beginning."""
        raise NotImplementedError

    def nearest(self, fiber: Fiber, x: imp.Expression) -> imp.Expression:
        """A position of a fiber that is not empty, and that of x if x is there. Many such searches can overlap."""
        raise NotImplementedError

    # The life of a tensor that the kernel computes. Its outermost level answers for all of it.

    def create(self, tensor: Stored) -> imp.Block:
        raise NotImplementedError

    def is_ready(self, tensor: Stored) -> imp.Expression:
        """Whether there was memory to create it. It is released even if not."""
        return self.values(tensor)

    def values(self, tensor: Stored) -> imp.Expression:
        """The array that the positions of its last level index."""
        return tensor.named("vals")

    def clear(self, tensor: Stored) -> imp.Block:
        raise NotImplementedError

    def release(self, tensor: Stored) -> imp.Block:
        raise NotImplementedError

    # Inserting, in a tracked level, or appending, in a walked one.

    may_fail = True  # whether a new entry may need memory that is not there, and then has the position -1

    def add(self, tensor: Stored, coordinates: tuple[imp.Expression, ...], at: str) -> imp.Block:
        """Makes sure that there is an entry, and declares `at` as its position. One that is inserted starts as zero."""
        raise NotImplementedError

    # Draining a tracked level.

    is_roomy = False  # whether it has values for every coordinate. A drain then clears those that it reads.
    most_cells = math.inf  # that it has room for. The planner offers one with a limit only where extents are known.

    def sort(self, tensor: Stored, count: str) -> imp.Block:
        """Puts the entries in order, and declares `count` as their number."""
        raise NotImplementedError

    def entry(self, tensor: Stored, number: imp.Expression) -> imp.Expression:
        """The position of one of the sorted entries."""
        raise NotImplementedError

    def coordinates(self, tensor: Stored, at: imp.Expression) -> list[imp.Expression]:
        raise NotImplementedError

    def forget(self, tensor: Stored) -> imp.Block:
        """Empties it once its entries have been read, unless sorting them has done that."""
        return ()

    # What a tracked level costs, for the planner.

    def bytes(self, cells: float, entries: float, block: float) -> float:
        """Its size, with so many entries at once among so many cells, and a block of so many bytes under each."""
        raise NotImplementedError

    def nanoseconds(self, inserts: float, entries: float, cells: float, drains: float) -> float:
        """The time for so many insertions, and for the drains that take the entries which they leave, all in all."""
        raise NotImplementedError
