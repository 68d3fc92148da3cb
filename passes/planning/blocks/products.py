"""How is a product of tiles held in registers, and what does it cost?

Vectors run along the target's innermost index, which is the *lane* index. The sums of a few *rows* of such vectors
stay in registers through all the products that add to them.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import NamedTuple

from const.dialects.notation import VALUE_BYTES
from const.dialects.settings import Machine
from const.passes.planning import costs

MOST_VECTORS, MOST_ROWS = 8, 12  # of a block of registers
WIDENED = 4  # the lanes of a vector that may reach past its row. A longer row loses more by its scalar stores.


class Arithmetic(NamedTuple):
    """A complex tile is two real ones, so that its products run in real vectors."""

    machine: Machine
    value_type: str

    @property
    def parts(self) -> int:
        return 2 if self.value_type.startswith("c") else 1

    @property
    def bytes(self) -> int:
        return VALUE_BYTES[self.value_type]

    @property
    def lanes(self) -> int:
        return self.machine.vector * self.parts // self.bytes

    def width(self, length: int) -> int:
        """The lanes that are computed for a row. One vector with a lane to spare is faster than two that overlap."""
        return WIDENED if WIDENED / 2 < length < WIDENED <= self.lanes else length

    def vectors(self, length: int) -> int:
        """Those that cover a row. One that is shorter than a register takes narrower vectors."""
        return math.ceil(length / min(self.lanes, 1 << self.width(length).bit_length() - 1))


class RegisterBlock(NamedTuple):
    vectors: int
    rows: int
    cycles: float  # for one turn of the sum, over the whole tile


@cache
def register_block(machine: Machine, vectors: int, rows: int) -> RegisterBlock:
    """The fastest way to cover so many rows of so many vectors."""
    registers = 32 if machine.vector == 64 else 16
    shapes = ((v, r) for v in range(1, min(vectors, MOST_VECTORS) + 1) for r in range(1, min(rows, MOST_ROWS) + 1))

    def block(v: int, r: int) -> RegisterBlock:
        pieces = [(a, b, m * n) for a, m in _pieces(vectors, v) for b, n in _pieces(rows, r)]
        return RegisterBlock(v, r, sum(count * _cycles(a, b) for a, b, count in pieces))

    def with_stalls(each: RegisterBlock) -> float:
        """A block with just enough sums to hide their latency makes up for no delay."""
        return each.cycles * (1.1 if each.vectors * each.rows <= costs.PORTS * costs.LATENCY else 1)

    # A turn also holds its vectors and a scalar. The C compiler spills sums unless one more register is free.
    return min((block(v, r) for v, r in shapes if v * r + v + 2 <= registers), key=with_stalls)


def _pieces(whole: int, size: int) -> list[tuple[int, int]]:
    return [(size, whole // size), (whole % size, int(whole % size > 0))]


def _cycles(vectors: int, rows: int) -> float:
    """A turn loads each vector and one scalar for each row. Of blocks that hide their loads, that with fewest wins."""
    loads = (vectors + rows) / costs.PORTS
    return max(vectors * rows / costs.PORTS, loads, costs.LATENCY) + loads / 32


class TileTime(NamedTuple):
    """In nanoseconds."""

    product: float  # for each product
    target: float  # for each tile that the products add to


def time(
    arithmetic: Arithmetic,
    extents: Mapping[str, int],
    target: Collection[str],
    factors: Sequence[Collection[str]],
    lane: str | None,
) -> TileTime:
    """That of one term, whose tensors have these inner indices. Without a lane index it runs on scalars."""

    def cells(indices: Collection[str]) -> int:
        return math.prod(extents[index] for index in indices)

    # Indices that occur in the same factors can be one loop, but a sum within the tile tends to stand between them.
    alike = [i for i in target if lane and all((i in each) == (lane in each) for each in factors)]
    sums = not all({*each} <= {*target} for each in factors)
    along = [i for i in alike if i == lane or not sums]
    streams = [each for each in factors if lane in each]
    rows = max((extents[i] for i in target if not any(i in each for each in streams) and i not in along), default=1)
    vectors, turns = arithmetic.vectors(cells(along)), cells({*target}.union(*factors)) // cells(along)
    block = register_block(arithmetic.machine, vectors, rows)
    blocks = math.ceil(vectors / block.vectors) * math.ceil(rows / block.rows) * cells(target) / cells(along) / rows
    if lane and len(streams) == 1 and len(factors) == 2 and rows > 1:
        cycles = block.cycles * turns / rows
    else:
        cycles = vectors * turns * max(len(streams) + 1 / vectors, 1.5) / costs.PORTS
    cycles *= arithmetic.parts ** len(factors) * (costs.UNALIGNED if cells(along) % arithmetic.lanes else 1)
    if sums and cells(target) > cells(along) * rows:  # Each block of registers reads a slice of each factor.
        cycles *= costs.SLICED
    traffic = sum(map(cells, factors)) * arithmetic.bytes * costs.TILE_BYTE
    if any(cells(each) * arithmetic.bytes > costs.FIRST_CACHE / 2 for each in streams):
        cycles *= costs.OUTGROWN
    stores = arithmetic.parts * vectors * cells(target) / cells(along)
    product = blocks * costs.TILE_PRODUCT + cycles * costs.CYCLE + traffic
    return TileTime(product, costs.TILE_STEP + blocks * costs.TILE_BLOCK + stores * costs.TILE_STORE)
