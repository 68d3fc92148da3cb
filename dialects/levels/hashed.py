"""A workspace that is a hash table of the coordinates that were written. A position is an entry's number."""

from __future__ import annotations

import math

from const.dialects.imp import VAR, Block, Do, Let
from const.dialects.imp.expressions import INDEX, LIST, Expression, Field, call
from const.dialects.imp.libraries import CLibrary
from const.dialects.levels.base import Level, Stored

HASH = 8.0  # nanoseconds to find an entry
SORT = 6.0  # for each comparison that puts the entries in order
KEY_BYTES = 32  # a key, and two slots of the table


class Hashed(Level):
    name, ordered = "hashed", False
    libraries = (
        CLibrary(
            "hashed",
            (
                "hashed_new(i64, i64) hashed",
                "hashed_free(*hashed) void",
                "hashed_insert(*hashed, i64, *const i64) i64",
                "hashed_sort(*hashed) i64",
                "hashed_clear(*hashed) void",
            ),
            ("resize", "machine_bytes", "sooner", "clear_cells"),
            {"hashed": {"vals": "*value", "sorted": "*i64", "keys": "*i64", "most": "i64"}},
        ),
    )

    def create(self, tensor: Stored) -> Block:
        new = call("hashed_new", tensor.depth, tensor.cells(tensor.depth))
        return Let(tensor.named("set").name, "hashed", new, VAR), *tensor.bounded("set")

    def values(self, tensor: Stored) -> Expression:
        return Field(tensor.named("set"), "vals")

    def release(self, tensor: Stored) -> Block:
        return (Do(call("hashed_free", tensor.named("set").address)),)

    def add(self, tensor: Stored, coordinates: tuple[Expression, ...], at: str) -> Block:
        key = call(LIST, *coordinates)
        return (Let(at, INDEX, call("hashed_insert", tensor.named("set").address, tensor.depth, key)),)

    def sort(self, tensor: Stored, count: str) -> Block:
        return (Let(count, INDEX, call("hashed_sort", tensor.named("set").address)),)

    def entry(self, tensor: Stored, number: Expression) -> Expression:
        return Field(tensor.named("set"), "sorted")[number]

    def coordinates(self, tensor: Stored, at: Expression) -> list[Expression]:
        return [Field(tensor.named("set"), "keys")[at * tensor.depth + n] for n in range(tensor.depth)]

    def forget(self, tensor: Stored) -> Block:
        return (Do(call("hashed_clear", tensor.named("set").address)),)

    def bytes(self, cells: float, entries: float, block: float) -> float:
        return entries * (block + KEY_BYTES)

    def nanoseconds(self, inserts: float, entries: float, cells: float, drains: float) -> float:
        return inserts * HASH + entries * SORT * math.log2(1 + max(entries / drains, 1.0))


HASHED = Hashed()
