"""A workspace with room for every coordinate, and a mark on each that was written. A position is a cell's number."""

from __future__ import annotations

from const.dialects.imp import VAR, Block, Do, Let
from const.dialects.imp.expressions import INDEX, ZERO, Expression, Field, call
from const.dialects.imp.libraries import CLibrary
from const.dialects.levels.base import Level, Stored

MARK = 1.0  # nanoseconds to set the bits of an entry, each time that it is written
UNMARK = 2.5  # to find them again, once for each entry


def routines(name: str, needs: tuple[str, ...]) -> CLibrary:
    signatures = (
        f"{name}_new(i64, i64) {name}",
        f"{name}_free(*{name}) void",
        f"{name}_insert(*{name}, i64) i64",
        f"{name}_sort(*{name}) i64",
    )
    return CLibrary(name, signatures, needs, {name: {"vals": "*value", "sorted": "*i64"}})


class Marked(Level):
    name, ordered, is_roomy, may_fail = "marked", False, True, False
    libraries: tuple[CLibrary, ...] = (routines(name, ("allocate", "zeroed", "sooner", "clear_cells")),)

    def create(self, tensor: Stored) -> Block:
        new = call(f"{self.name}_new", tensor.cells(0, tensor.depth), tensor.cells(tensor.depth))
        return (Let(tensor.named("set").name, self.name, new, VAR),)

    def values(self, tensor: Stored) -> Expression:
        return Field(tensor.named("set"), "vals")

    def release(self, tensor: Stored) -> Block:
        return (Do(call(f"{self.name}_free", tensor.named("set").address)),)

    def cell(self, tensor: Stored, coordinates: tuple[Expression, ...]) -> Expression:
        number: Expression = ZERO
        for extent, x in zip(tensor.strides, coordinates):
            number = number * extent + x
        return number

    def add(self, tensor: Stored, coordinates: tuple[Expression, ...], at: str) -> Block:
        return (
            Let(at, INDEX, call(f"{self.name}_insert", tensor.named("set").address, self.cell(tensor, coordinates))),
        )

    def sort(self, tensor: Stored, count: str) -> Block:
        return (Let(count, INDEX, call(f"{self.name}_sort", tensor.named("set").address)),)

    def entry(self, tensor: Stored, number: Expression) -> Expression:
        return Field(tensor.named("set"), "sorted")[number]

    def coordinates(self, tensor: Stored, at: Expression) -> list[Expression]:
        first, *rest = (at // tensor.cells(n + 1, tensor.depth) for n in range(tensor.depth))
        return [first, *(x % extent for x, extent in zip(rest, tensor.strides[1:]))]

    def bytes(self, cells: float, entries: float, block: float) -> float:
        return cells * block

    def nanoseconds(self, inserts: float, entries: float, cells: float, drains: float) -> float:
        return inserts * MARK + entries * UNMARK


MARKED = Marked()
