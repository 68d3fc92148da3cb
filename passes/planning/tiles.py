"""Which index of a sparse input, if any, is worth splitting into blocks, and how large should they be?

Blocks turn the misses on one dense tensor's rows into hits. In exchange, each fiber above that index is cut into a
piece for every block that it has entries in, and each piece pays again for its loop and for the rows that it touches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from const.dialects.notation import VALUE_BYTES, Assign, Ref
from const.dialects.sched import Schedule
from const.dialects.settings import Machine
from const.dialects.tn import Network
from const.passes.manager import failed
from const.passes.planning import costs
from const.passes.planning.sparsity import Sparsity, occupied

FILL = 0.6  # the share of the second-level cache that a block's rows may take
GAIN = 1.15  # how much faster the estimate must be, since hubs and bands already keep some rows in the cache
SORTED_ROWS, LENGTHS = 4096, 64  # Rows are sorted within blocks, whose part of the result stays in the cache.
LONGEST_SORTED = 64  # vector operations in a mean row
LEAST_SORTED = 1 << 16  # entries. The branches of a smaller matrix are learnt from one call to the next.


class Tiling(NamedTuple):
    ref: Ref  # the sparse input
    mode: int
    size: int  # coordinates in a block
    blocks: int
    fibers: list[float]  # for each of the input's levels, its nodes in all blocks together
    lengths: int = 1  # that the slices of a block are sorted by

    def __str__(self) -> str:
        what = f"'{self.ref.tensor}' is stored in blocks of {self.size:,} coordinates of {self.ref.indices[self.mode]}"
        return what + ", each sorted by the lengths of its rows" * (self.lengths > 1)


class Row(NamedTuple):
    """A row of a dense tensor that each node of one level touches."""

    level: int
    bytes: float
    passes: float  # 1 to read it, and more to write it too


def sparsity_of(schedule: Schedule) -> Sparsity:
    return Sparsity(Network(schedule.declared, schedule.statements, settings=schedule.settings))


def block_size(machine: Machine, row: float) -> int:
    """The coordinates in a block or a window, if each gathers so many bytes."""
    return max(int(FILL * machine.cache / row), 8)


def best_tiling(schedule: Schedule, is_forced: bool) -> Tiling | str:
    """Or else why there is none. If it is forced, neither pins nor a slight gain stand in its way."""
    if isinstance(ref := _only_input(schedule, is_forced), str):
        return ref
    gain, tiling = max(_candidates(schedule, ref), key=lambda each: each[0], default=(0.0, None))
    if not tiling:
        return f"the rows that '{ref.tensor}' gathers fit in the cache, or are shorter than a line"
    return tiling if gain >= GAIN or is_forced else f"blocks are estimated to be {gain:.2f} times as fast, below {GAIN}"


def by_length(schedule: Schedule, is_forced: bool) -> Tiling | str:
    """Sorting the rows of a matrix pays if the missed branch at the end of each is a good part of its time."""
    if isinstance(ref := _only_input(schedule, is_forced), str):
        return ref
    tensor, route = schedule.tensors[ref.tensor], route_to_result(schedule, ref.tensor)
    row = schedule.stored(ref).indices[0]
    if len(ref.indices) != 2 or any((s.loops or ())[:1] != (row,) for s in route):
        return f"'{ref.tensor}' is no matrix whose rows the outermost loop goes through"
    sparsity = sparsity_of(schedule)
    rows, entries = (sparsity.of(ref)[0].count(frozenset(indices)) for indices in ([row], ref.indices))
    widest = max(sparsity.cells({*statement.indices} - {*ref.indices}) for statement in route)
    blocks = math.ceil(sparsity.extents[row] / SORTED_ROWS) * LENGTHS
    is_long = entries / rows * math.ceil(widest / costs.lanes(sparsity.machine)) > LONGEST_SORTED
    obstacles = {
        f"'{ref.tensor}' has too few entries": blocks > entries or ((tensor.nnz or 0) < LEAST_SORTED and not is_forced),
        f"the rows of '{ref.tensor}' are even already": tensor.even and not is_forced,
        f"a mean row has over {LONGEST_SORTED} vector operations": is_long and not is_forced,
    }
    if reason := failed(obstacles):
        return reason
    return Tiling(ref, ref.indices.index(row), SORTED_ROWS, blocks, [rows, entries], LENGTHS)


def _only_input(schedule: Schedule, is_forced: bool) -> Ref | str:
    """The one sparse input that is free to get another mode, or else why none can."""
    inputs = (ref for s in schedule.statements for ref in s.operands if ref.tensor not in schedule.producers)
    bonds = {ref: _bond(schedule, ref, is_forced) for ref in inputs if schedule.tensors[ref.tensor].sparse}
    sparse = [ref for s in schedule.statements for ref in s.operands if ref in bonds and not bonds[ref]]
    obstacles = {
        "the result is sparse, or there are several": schedule.results[0].sparse or schedule.results[1:],
        next((f"'{ref.tensor}' {bond}" for ref, bond in bonds.items()), "no input is sparse"): not sparse,
        "several references to sparse inputs would need blocks": sparse[1:],
        "an extent is unknown": any(extent.size is None for tensor in schedule.declared for extent in tensor.shape),
    }
    if reason := failed(obstacles):
        return reason
    is_fused = route_to_result(schedule, name := sparse[0].tensor)
    return sparse[0] if is_fused else f"the statements from '{name}' to the result are no fused chain of products"


def _bond(schedule: Schedule, ref: Ref, is_forced: bool) -> str | None:
    """Why a sparse input is not one that is packed once for many calls, in whatever layout the planner likes."""
    t = schedule.tensors[ref.tensor]
    return failed(
        {
            "has blocks already": t.blocks,
            "is a vector, or is read along a diagonal": not len(set(ref.indices)) == t.order > 1,
            "is read in two layouts": t.copy or any(other.copy == t.name for other in schedule.declared),
            "has no nnz": t.nnz is None,
            "is packed anew for few calls": t.calls,
            "is stored in a layout already": t.stored and not is_forced,
            "has a dense level below its first": not all(level.walked for level in t.formats[1:]),
        }
    )


def route_to_result(schedule: Schedule, name: str) -> list[Assign]:
    """The statements from a tensor to the result, or none unless each is linear in it and they alone share loops."""
    route: list[Assign] = []
    while not schedule.is_result(name):
        uses = [s for s in schedule.statements for ref in s.operands if ref.tensor == name]
        statement, is_stored = uses[0], bool(route) and not schedule.fused(name)
        if len(uses) > 1 or len(statement.terms) > 1 or not statement.terms[0].is_product or is_stored:
            return []
        route.append(statement)
        name = statement.target.tensor
    is_entangled = any(s.shares or (schedule.fused(s.target.tensor) and s not in route) for s in schedule.statements)
    return [] if is_entangled else route


def _candidates(schedule: Schedule, ref: Ref) -> Iterator[tuple[float, Tiling]]:
    """Each with the factor that it would gain."""
    sparsity = sparsity_of(schedule)
    indices = schedule.stored(ref).indices
    nodes = [sparsity.of(ref)[0].count(frozenset(indices[: n + 1])) for n in range(len(indices))]
    rows = list(_rows(schedule, sparsity, ref))
    work = [_products(schedule, sparsity, ref, level) for level in range(len(indices))]

    def time(counts: list[float], near: int | None) -> float:
        total = sum(count * costs.PIECE for count in counts[:-1]) + sum(n * each for n, each in zip(counts, work))
        for row in rows:
            reach = sparsity.extents[indices[row.level]] * row.bytes
            delay = 0.0 if row.level == near else _delay(sparsity.machine, reach)
            line = costs.NEAR_LINE + delay / (2 if row.level == 0 else 1)  # A root's rows stream.
            total += counts[row.level] * row.passes * math.ceil(row.bytes / costs.LINE) * line
        return total

    for level in range(1, len(indices)):
        width, extent = sum(row.bytes for row in rows if row.level == level), sparsity.extents[indices[level]]
        if width < costs.LINE or width * extent <= sparsity.machine.cache:
            continue
        size = block_size(sparsity.machine, width)
        blocks = math.ceil(extent / size)
        cut = [n * occupied(blocks, nodes[level] / n) if above < level else n for above, n in enumerate(nodes)]
        loading = extent * width / costs.LINE * costs.FAR_LINE
        gain = time(nodes, None) / (time(cut, level) + loading)
        yield gain, Tiling(ref, ref.indices.index(indices[level]), size, blocks, cut)


def _delay(machine: Machine, reach: float) -> float:
    """What a line costs more than one in the second-level cache, if it is picked at random from so many bytes."""
    beyond_second, beyond_third = (max(1 - FILL * cache / reach, 0.0) for cache in (machine.cache, machine.near))
    far = min(beyond_second, beyond_third)
    return beyond_second * (costs.SHARED_LINE - costs.NEAR_LINE) + far * (costs.FAR_LINE - costs.SHARED_LINE)


def _rows(schedule: Schedule, sparsity: Sparsity, ref: Ref) -> Iterator[Row]:
    """Those of the dense tensors in memory that one of the input's indices selects from."""
    indices, width = schedule.stored(ref).indices, VALUE_BYTES[schedule.value_type]
    for statement in route_to_result(schedule, ref.tensor):
        for other in statement.refs:
            shared = [index for index in indices if index in other.indices]
            if shared and not schedule.tensors[other.tensor].depth and not schedule.fused(other.tensor):
                size = sparsity.cells({*other.indices} - {*indices}) * width
                yield Row(indices.index(shared[-1]), size, costs.WRITE_BACK if other is statement.target else 1.0)


def _products(schedule: Schedule, sparsity: Sparsity, ref: Ref, level: int) -> float:
    """Nanoseconds of arithmetic for each node of one level, in the statements whose last sparse loop is over it."""
    indices, total = schedule.stored(ref).indices, 0.0
    for statement in route_to_result(schedule, ref.tensor):
        if [index for index in indices if index in statement.indices][-1:] == [indices[level]]:
            vectors = sparsity.cells({*statement.indices} - {*indices}) / costs.lanes(sparsity.machine)
            total += vectors * 2 * costs.VECTOR
    return total
