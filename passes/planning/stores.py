"""The ways that a loop nest can store what it computes, and the cost of each."""

from __future__ import annotations

import math
from collections.abc import Iterator

from const.dialects.notation import COMPRESSED, DENSE, FUSED, HASHED, MARKED
from const.passes.planning import machine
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
    ordered = next((n for n in range(fused, sparse) if indices[n] != nest.order[n]), sparse)
    shapes = [(ordered, sparse)]
    if not dense and target.tensor == sparsity.network.result.name and may_be_dense(sparsity, indices[-1:], 0):
        # Only the result may drop its zeros: a zero in an intermediate can still meet a NaN.
        shapes.append((min(ordered, sparse - 1), sparse - 1))
    for scope, keyed in shapes:
        kinds = [HASHED] + [MARKED] * may_be_dense(sparsity, indices[scope:], 0, tracked=keyed - scope)
        for kind in kinds if keyed > scope else [DENSE]:
            workspace = (kind,) * (keyed - scope) + (DENSE,) * (len(indices) - keyed)
            yield _assembled(sparsity, nest, indices, Storage(layout, levels, workspace))


def may_be_dense(sparsity: Sparsity, indices: Order, entries: float, tracked: int = 0) -> bool:
    """Memory follows the entries. Of an extent that is unknown, just one tracked level may be laid out in full."""
    unknown = [i for i in indices if sparsity.hints[i].size is None and i in sparsity.sparse_indices]
    if unknown:
        return tracked == len(indices) == 1
    return sparsity.cells(indices) <= max(machine.SMALL_CELLS, machine.PADDING * entries, sparsity.input_entries)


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
        cost += nest.turns[scope] * machine.FIBER + keys * block * machine.CLEAR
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
    moves = n > scope and order[-1] in block
    if nest.vector and n > scope and (not moves or (order[-1] == block[-1] and len(block) > tracked)):
        vectors = max(
            math.ceil(sparsity.extents[order[-1]] / machine.LANES), 1.5 if sparsity.extents[order[-1]] > 2 else 1
        )
        rows, exact = nest.alive[n - 1], sparsity.hints[order[-1]].exact
        if not moves:
            each = machine.HORIZONTAL_SUM + vectors * machine.VECTOR
        elif _batches(sparsity, nest, block[tracked:], scope) and not tracked:
            each = vectors * machine.VECTOR_BATCHED - machine.DENSE_STEP
        else:
            in_registers = exact and not tracked and (len(block) == 1 or order[-2] not in block)
            each = vectors * (machine.VECTOR + (0 if in_registers else machine.VECTOR_STORE))
        cost = rows * (each + (0 if exact else machine.DENSE_LOOP)) - nest.loops[n]
    else:
        cost = nest.alive[n] * (machine.SCALAR + (machine.SCALAR_STORE if moves else 0))
    slices, last, reused = reach(sparsity, block, order, scope)
    if min(slices[0], held) > machine.CACHES[0][0]:
        lines = dense_lines(sparsity, nest, block[-1], last)
        cost += 1.5 * machine.traffic(
            [min(s, held) for s in slices], nest.alive[scope:], reused - scope, lines, nest.vector
        )
    return cost


def _batches(sparsity: Sparsity, nest: Nest, block: Order, scope: int) -> bool:
    """Whether the innermost loops are an outer product that a reduction loop repeats."""
    order, n = nest.order, len(nest.order)
    inner = 0
    while inner < min(len(block), n - scope) and order[-1 - inner] == block[-1 - inner]:
        if nest.levels[n - inner].fibers or not sparsity.hints[order[-1 - inner]].exact:
            break
        inner += 1
    if inner < 2 or n - inner <= scope or len(nest.reads) != 2 or order[-1 - inner] in block:
        return False
    ends = [tuple(r.ref.indices[m] for m in r.storage.layout if r.ref.indices[m] in order[-inner:]) for r in nest.reads]
    return all(ends) and order[-inner:] in (ends[0] + ends[1], ends[1] + ends[0])
