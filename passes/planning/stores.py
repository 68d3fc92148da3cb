"""The ways that a loop nest can store what it computes, and the cost of each."""

from __future__ import annotations

import math
from collections.abc import Iterator

from const.dialects.notation import COMPRESSED, DENSE, FUSED, HASHED, MARKED, leading
from const.passes.planning import formats, machine
from const.passes.planning.nests import Nest, Order, Plan, Storage, dense_lines, reach
from const.passes.planning.sparsity import Sparsity


def plans(sparsity: Sparsity, nest: Nest, indices: Order, fused: int, dense: int) -> Iterator[Plan]:
    """The target has the levels `indices`: so many fused ones, then compressed ones, then so many dense ones."""
    target, sparse = nest.statement.target, len(indices) - dense
    layout = tuple(map(target.indices.index, indices))
    levels = (FUSED,) * fused + (COMPRESSED,) * (sparse - fused) + (DENSE,) * dense
    if sparse == fused:
        cells = sparsity.cells(indices[fused:])
        cost = nest.turns[fused] * cells * machine.CLEAR + _fresh(cells * machine.VALUE)
        if not fused and nest.order[:1] and nest.order[0] not in indices:
            cost += cells * machine.TRANSPOSE  # threads would each need a copy
        cost += nest.inside(fused) + _update(sparsity, nest, indices[fused:], fused)
        yield Plan(nest, Storage(layout, levels), cost, cells, cells * machine.VALUE)
        return
    # Levels that the loops visit in order are appended to. The others go through a workspace.
    ordered = leading(a == b for a, b in zip(indices[:sparse], nest.order))
    shapes = [(ordered, sparse)]
    if not dense and target.tensor == sparsity.network.result.name and formats.has_room(sparsity, indices[-1:], False):
        # Only the result may drop its zeros: a zero in an intermediate can still meet a NaN.
        shapes.append((scope := min(ordered, sparse - 1), sparse - 1))
        if scope < sparse - 1 and formats.has_room(sparsity, indices[scope:], False):
            shapes.append((scope, scope))
    for scope, keyed in shapes:
        marks = formats.has_room(sparsity, indices[scope:], marked=True)
        cached = sparsity.cells(indices[scope:]) * machine.VALUE <= machine.CACHES[1][0]
        for kind in [DENSE] if keyed == scope else [MARKED] * marks + [HASHED] * (not marks or not cached):
            workspace = (kind,) * (keyed - scope) + (DENSE,) * (len(indices) - keyed)
            yield _assembled(sparsity, nest, indices, Storage(layout, levels, workspace))


def _assembled(sparsity: Sparsity, nest: Nest, indices: Order, storage: Storage) -> Plan:
    workspace, fused = storage.workspace or (), storage.fused
    scope, keyed = len(indices) - len(workspace), len(indices) - workspace.count(DENSE)
    keys, block = nest.support.count(frozenset(indices[:keyed])), sparsity.cells(indices[keyed:])
    cost = nest.inside(fused) + keys * (machine.APPEND + block * machine.COPY)
    entries, size = keys * block, keys * (machine.ENTRY - machine.VALUE + block * machine.VALUE)
    if storage.levels[-1] == COMPRESSED and keyed < len(indices):
        cost += keys * block * machine.COMPRESS
        entries = min(entries, sparsity.computed(nest.statement.target.tensor)[0].count(frozenset(indices)))
        size = entries * machine.ENTRY
    runs, held = max(nest.alive[fused], 1.0), block * machine.VALUE
    entries, size = entries / runs, size / runs
    if keyed == scope:
        cost += nest.turns[scope] * block * machine.CLEAR
    else:
        # An insertion stands outside the innermost loops that are sure to turn.
        unsure = [d for d, level in enumerate(nest.levels) if len(level.fibers) > (d == len(nest.order))]
        inserts = nest.alive[max(*unsure, *(nest.order.index(i) + 1 for i in indices[scope:keyed]), 0)]
        each = max(keys / max(nest.alive[scope], 1.0), 1.0)
        cost += nest.turns[scope] * machine.DRAIN + keys * block * machine.CLEAR
        if workspace[0] == MARKED:
            held *= sparsity.cells(indices[scope:keyed])
            cost += inserts * machine.MARK + keys * machine.UNMARK
        else:
            held = each * (held + 32)
            cost += inserts * machine.HASH + keys * machine.SORT * math.log2(1 + each)
    cost += _fresh(size) + _fresh(held) + _update(sparsity, nest, indices[scope:], scope, keyed - scope, held)
    return Plan(nest, storage, cost, entries, size + held)


def _fresh(size: float) -> float:
    return size * machine.FRESH_BYTE


def _update(
    sparsity: Sparsity, nest: Nest, block: Order, scope: int, tracked: int = 0, held: float = math.inf
) -> float:
    """The arithmetic, into a block that lives inside `scope` loops and whose first levels may be tracked."""
    order, n = nest.order, len(nest.order)
    moves, passes = n > scope and order[-1] in block, 1.0
    if not nest.vector or n == scope or (moves and (order[-1] != block[-1] or len(block) == tracked)):
        cost = nest.alive[n] * (machine.SCALAR + (machine.SCALAR_STORE if moves else 0))
    elif not tracked and (product := _outer_product(sparsity, nest, block, scope)):
        rows, columns = product
        depth = n - len(rows + columns)
        moved = max((order.index(index) + 1 for index in block if index not in rows + columns), default=scope)
        blocks = min(nest.alive[moved], nest.support.count(frozenset(order[:moved])))
        passes = min(1.0, blocks / nest.alive[depth] + 1 / machine.BATCH)  # over the block, for each push
        each = _vectors(sparsity.cells(columns)) * (machine.VECTOR_BATCHED + passes * machine.VECTOR_STORE)
        cost = nest.alive[depth] * (machine.PUSH + sparsity.cells(rows) * each) - sum(nest.loops[depth + 1 :])
    else:
        exact = sparsity.hints[order[-1]].exact
        in_registers = not moves or (exact and not tracked and (len(block) == 1 or order[-2] not in block))
        each = _vectors(sparsity.extents[order[-1]]) * (machine.VECTOR + (0 if in_registers else machine.VECTOR_STORE))
        each += (0 if moves else machine.HORIZONTAL_SUM) + (0 if exact else machine.DENSE_LOOP)
        cost = nest.alive[n - 1] * each - nest.loops[n]
    slices, last, reused = reach(sparsity, block, order, scope)
    if min(slices[0], held) > machine.CACHES[0][0]:
        lines, slices = passes * dense_lines(sparsity, nest, block[-1], last), [min(size, held) for size in slices]
        cost += machine.WRITE_BACK * machine.traffic(slices, nest.alive[scope:], reused - scope, lines, nest.vector)
    return cost


def _vectors(cells: float) -> float:
    """A row shorter than a vector takes two narrower ones, unless its length is a power of two."""
    return math.ceil(cells / machine.LANES) if cells > machine.LANES else 1 if cells in (1, 2, 4, 8) else 2


def _outer_product(sparsity: Sparsity, nest: Nest, block: Order, scope: int) -> tuple[Order, Order] | None:
    """Its rows and columns, if the innermost loops are an outer product that a reduction loop repeats."""
    order, n = nest.order, len(nest.order)
    inner = 0
    while inner < min(len(block), n - scope) and order[-1 - inner] == block[-1 - inner]:
        if nest.levels[n - inner].fibers or not sparsity.hints[order[-1 - inner]].exact:
            break
        inner += 1
    if inner < 2 or n - inner <= scope or len(nest.reads) != 2 or order[-1 - inner] in block:
        return None
    stored = [tuple(r.ref.indices[mode] for mode in r.storage.layout[r.storage.fused :]) for r in nest.reads]
    a, b = (indices[len(indices) - len({*indices} & {*order[-inner:]}) :] for indices in stored)
    return next(
        ((rows, columns) for rows, columns in ((a, b), (b, a)) if a and b and rows + columns == order[-inner:]), None
    )
