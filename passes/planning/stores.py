"""In which ways can a nest store what it computes, and what does each cost?

A store into dense levels is an update in place. Compressed levels are appended to, so whatever the loops do not visit
in order waits in a workspace, which is drained into the tensor each time that the loops around it move on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from const.dialects.levels import COMPRESSED, DENSE, FUSED, Level, tracked
from const.dialects.loop_scope import Access, compresses_in_vectors
from const.dialects.notation import leading
from const.passes.optimize.base import fits_registers, stays
from const.passes.optimize.batch_fibers import outer_product
from const.passes.optimize.fix_extents import fixed
from const.passes.planning import costs, formats
from const.passes.planning.extents import compiled_in
from const.passes.planning.nests import Nest, Order, Plan, Storage, dense_footprint, dense_lines
from const.passes.planning.sparsity import Sparsity

MISJUDGED = 16  # how many times its hint an extent may be, and a workspace still have room for it


def plans(sparsity: Sparsity, nest: Nest, indices: Order, fused: int, dense: int) -> Iterator[Plan]:
    """The target has the levels `indices`: so many fused ones, then compressed ones, then so many dense ones."""
    target, sparse = nest.statement.target, len(indices) - dense
    layout = tuple(map(target.indices.index, indices))
    levels = (FUSED,) * fused + (COMPRESSED,) * (sparse - fused) + (DENSE,) * dense
    if sparse == fused:
        cells = sparsity.cells(indices[fused:])
        cost = nest.turns[fused] * _clearing(cells) + cells * costs.VALUE * costs.FRESH_BYTE
        if not fused and nest.order[:1] and nest.order[0] not in indices:
            cost += cells * costs.TRANSPOSE  # threads would each need a copy
        cost += nest.inside(fused) + _update(sparsity, nest, indices[fused:], fused)
        yield Plan(nest, Storage(layout, levels), cost, cells, cells * costs.VALUE)
        return
    # Levels that the loops visit in order are appended to. The others go through a workspace.
    ordered = leading(a == b for a, b in zip(indices[:sparse], nest.order))
    shapes = [(ordered, sparse)]  # the level at which the workspace starts, and that at which its dense block does
    if not dense and sparsity.network.is_result(target.tensor) and formats.has_room(sparsity, indices[-1:], False):
        # Only a result may drop its zeros: a zero in an intermediate can still meet a NaN.
        shapes.append((born := min(ordered, sparse - 1), sparse - 1))
        if born < sparse - 1 and formats.has_room(sparsity, indices[born:], False):
            shapes.append((born, born))
    for born, blocks_at in shapes:
        for kind in [DENSE] if blocks_at == born else _trackers(sparsity, indices[born:]):
            workspace = (kind,) * (blocks_at - born) + (DENSE,) * (len(indices) - blocks_at)
            yield _assembled(sparsity, nest, indices, Storage(layout, levels, workspace))


def of_diagonal(sparsity: Sparsity, nest: Nest, sparse: bool) -> Plan:
    """The plan for a target that repeats an index. Its levels follow the loops, so entries are written in order."""
    indices, entries = nest.statement.target.indices, nest.useful[-1]
    layout = tuple(sorted(range(len(indices)), key=lambda mode: nest.order.index(indices[mode]) * sparse))
    size = entries * costs.ENTRY if sparse else math.prod(sparsity.extents[index] for index in indices) * costs.VALUE
    storage = Storage(layout, (COMPRESSED if sparse else DENSE,) * len(indices))
    return Plan(nest, storage, nest.inside(0) + entries * costs.OPEN + size * costs.FRESH_BYTE, entries, size)


def _trackers(sparsity: Sparsity, indices: Order) -> list[Level]:
    """The tracked formats that are worth costing for a workspace over these indices.

    One with room for every coordinate needs that room. Where that even fits the cache, no other can beat it.
    """
    has_room = formats.has_room(sparsity, indices, marked=True)
    is_cached = has_room and sparsity.cells(indices) * costs.VALUE <= costs.caches(sparsity.machine)[1].capacity
    sizes = [sparsity.hints[index] for index in indices]
    most = math.prod(math.inf if size is None else size if exact else MISJUDGED * size for size, exact in sizes)
    return [
        level for level in tracked() if (has_room if level.is_roomy else not is_cached) and most <= level.most_cells
    ]


def _assembled(sparsity: Sparsity, nest: Nest, indices: Order, storage: Storage) -> Plan:
    """The plan for a target with compressed levels. A key is a coordinate in those, and has a dense block under it."""
    workspace, fused = storage.workspace or (), storage.fused
    born, blocks_at = len(indices) - len(workspace), len(indices) - workspace.count(DENSE)
    keys, block = nest.support.count(frozenset(indices[:blocks_at])), sparsity.cells(indices[blocks_at:])
    cost = nest.inside(fused) + keys * (costs.APPEND + block * costs.COPY)
    entries, size = keys * block, keys * (costs.ENTRY - costs.VALUE + block * costs.VALUE)
    if storage.levels[-1].walked and blocks_at < len(indices):
        network = sparsity.network
        target = network.tensors[nest.statement.target.tensor]
        in_vectors = compresses_in_vectors(target, network.value_type, network.settings)
        cost += keys * block * costs.COMPRESS.get(sparsity.machine.vector if in_vectors else 0, costs.COMPRESS_SCALAR)
        entries = min(entries, sparsity.computed(nest.statement.target.tensor)[0].count(frozenset(indices)))
        size = entries * costs.ENTRY
    if (depth := sum(level.walked for level in storage.levels)) > 1:
        cost += nest.support.count(frozenset(indices[: fused + depth - 1])) * costs.OPEN
    lives, held = max(nest.useful[fused], 1.0), block * costs.VALUE  # `held` is the size of the workspace
    entries, size = entries / lives, size / lives
    if blocks_at == born:
        cost += nest.turns[born] * _clearing(block)
    else:
        # An insertion stands outside the innermost loops that are sure to turn.
        unsure = [d for d, level in enumerate(nest.restrictions) if len(level.fibers) > (d == len(nest.order))]
        inserts = nest.useful[max(*unsure, *(nest.order.index(i) + 1 for i in indices[born:blocks_at]), 0)]
        cells, drains = sparsity.cells(indices[born:blocks_at]), max(nest.useful[born], 1.0)
        cost += nest.turns[born] * costs.DRAIN + keys * block * costs.CLEAR
        held = workspace[0].bytes(cells, max(keys / drains, 1.0), held)
        cost += workspace[0].nanoseconds(inserts, keys, cells, drains)
    cost += (size + held) * costs.FRESH_BYTE + _update(sparsity, nest, indices[born:], born, blocks_at - born, held)
    return Plan(nest, storage, cost, entries, size + held)


def _clearing(cells: float) -> float:
    return cells * (costs.CLEAR if cells * costs.VALUE <= costs.FIRST_CACHE else costs.CLEAR_FAR)


def _update(sparsity: Sparsity, nest: Nest, block: Order, born: int, tracked: int = 0, held: float = math.inf) -> float:
    """The arithmetic, into a block that lives inside `born` loops and whose first levels may be tracked."""
    order, n = nest.order, len(nest.order)
    moves = n > born and order[-1] in block  # whether the innermost loop moves through the block, or sums into a cell
    passes = 1.0  # over the block, for each time that it is added to
    effort = nest.statement.terms[0].operator.effort
    if not nest.vector or n == born or (moves and not Access(block, tracked).is_row(order[-1:])):
        cost = nest.useful[n] * (costs.SCALAR * effort + (costs.SCALAR_STORE if moves else 0))
        if block and not moves:
            cost += nest.useful[max(map(order.index, block)) + 1] * costs.SUM_STORE
    elif not tracked and (product := _batched(sparsity, nest, block, born)):
        rows, columns = product
        depth = n - len(rows + columns)
        moved = max((order.index(index) + 1 for index in block if index not in rows + columns), default=born)
        blocks = min(nest.useful[moved], nest.support.count(frozenset(order[:moved])))
        passes = min(1.0, blocks / nest.useful[depth] + 1 / costs.BATCH)
        each = _vectors(sparsity.cells(columns), nest.lanes) * (costs.VECTOR_BATCHED + passes * costs.VECTOR_STORE)
        cost = nest.useful[depth] * (costs.PUSH + sparsity.cells(rows) * each) - sum(nest.loops[depth + 1 :])
    else:
        length = fixed(compiled_in(sparsity.hints[order[-1]]))
        is_kept = stays(block, order[:-2], order[-1:]) and fits_registers(length, sparsity.network.value_type)
        store = costs.VECTOR_STORE * (costs.STRADDLING if nest.lanes * costs.VALUE >= costs.LINE else 1)
        vector = costs.VECTOR * effort + (store if moves and (tracked or not is_kept) else 0)
        each = _vectors(sparsity.extents[order[-1]], nest.lanes) * vector
        each += (0 if moves else costs.HORIZONTAL_SUM) + (0 if length else costs.DENSE_LOOP)
        cost = nest.useful[n - 1] * each - nest.loops[n]
        cost -= nest.scalars * (1 - min(_vectors(extent := sparsity.extents[order[-1]], nest.lanes) / extent, 1))
    footprint = dense_footprint(sparsity, block, order, born)
    if min(footprint.bytes[0], held) > costs.FIRST_CACHE:
        lines = passes * dense_lines(sparsity, nest, block[-1], footprint.last)
        footprint = footprint._replace(bytes=[min(size, held) for size in footprint.bytes])
        cost += costs.WRITE_BACK * costs.traffic(sparsity.machine, footprint, nest.useful, lines, nest.vector)
    return cost


def _vectors(cells: float, lanes: int) -> float:
    """A row shorter than a vector takes two narrower ones, unless its length is a power of two."""
    return math.ceil(cells / lanes) if cells > lanes else 1 if cells in (1, 2, 4, 8) else 2


def _batched(sparsity: Sparsity, nest: Nest, block: Order, born: int) -> tuple[Order, Order] | None:
    """The rows and columns of the innermost loops, if --batch-fibers would make a matrix product of them."""
    order, (term, *others) = nest.order, nest.statement.terms
    depth = len(order) - leading(i in block and not r.fibers for i, r in zip(order[::-1], nest.restrictions[::-1]))
    if others or nest.scalars or depth <= born or not stays(block, order[: depth - 1], inner := order[depth:]):
        return None
    factors = [next(read.access for read in nest.reads if read.ref == ref.plain) for ref in term.factors]
    extents = {index: fixed(compiled_in(sparsity.hints[index])) for index in inner}
    if not (sides := outer_product(term, factors, extents, sparsity.network.value_type)):
        return None
    rows, columns = (tuple(index for index in inner if index in factors[n].indices) for n in sides)
    return rows, columns
