from __future__ import annotations

import math
from dataclasses import dataclass, replace

from const.dialects.conditions import TRUE
from const.dialects.levels import COMPRESSED, DENSE
from const.dialects.loop import ONCE, For, LoopKernel, Prefetch, Step, Update, refs_in
from const.dialects.loop_scope import Scope, anchor, cursors, is_local
from const.dialects.notation import VALUE_BYTES, Ref
from const.passes.optimize.base import Edit, LoopPass, size
from const.passes.optimize.work import turns
from const.passes.planning.costs import ENTRY, LINE

CACHED_BYTES = 768 << 10  # a tensor this small stays near the core
FAR_BYTES = 4 << 20  # single values, and rows shorter than a line, are worth a prefetch only from beyond this
NEAREST, FARTHEST = 8, 64  # entries
BYTES_AHEAD = 9600  # about what memory delivers in the time of one miss
ENTRIES_AHEAD = 384  # in a sparse tensor that is read in order
LONGEST_ROW = 2048  # in bytes. The hardware's prefetcher catches up with a longer one.


@dataclass(frozen=True)
class PrefetchRows(LoopPass):
    """Fetch the rows, fibers and values that a walk through a sparse tensor will read, a few entries ahead."""

    name, idle = "prefetch", "no loop over one fiber gathers anything"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For) or ONCE in step.strategies or any(isinstance(s, Prefetch) for s in step.body):
            return [step]
        kernel, ahead = edit.kernel, dict[Ref, int]()
        cursor = step.domain if [step.domain] == cursors(step) and isinstance(step.domain, Ref) else None
        if cursor:
            ahead = {row: _distance(kernel, row) for row in _rows(step) if scope.indices >= {*row.indices[:-1]}}
        elif step.domain == TRUE and not scope.indices:
            ahead = _streamed(kernel, step)
        for row, distance in ahead.items() if edit.remark else ():
            if distance:
                edit.say(step, f"fetches {row.spelled('[]')} {distance} turns ahead")
            elif not (tensor := kernel.tensors[row.tensor]).depth and not is_local(kernel, tensor):
                cause = "it stays in the cache, or its rows are long or of no fixed size"
                edit.say(step, f"does not fetch {row.spelled('[]')} ahead, since {cause}")
        fetches = (Prefetch(row, distance, cursor, at=row.at) for row, distance in ahead.items() if distance)
        return [replace(step, body=(*fetches, *step.body))]


def outruns_prefetcher(kernel: LoopKernel, loop: For) -> bool:
    """Whether it is a scalar loop that waits for both the coordinates and the values of an input's entries.

    It does so on a core with a `near` cache, if they outgrow half of that.
    """
    if not isinstance(fiber := loop.domain, Ref) or not all(isinstance(step, Update) for step in loop.body):
        return False
    tensor = kernel.tensors[fiber.tensor]
    is_large = tensor in kernel.inputs and 0 < kernel.settings.machine.near / 2 <= (tensor.nnz or 0) * ENTRY
    return is_large and len(fiber.indices) == tensor.order and any(row != fiber for row in _rows(loop))


def _rows(loop: For) -> list[Ref]:
    """What each turn of a loop selects from the tensors that it uses."""
    return [ref.prefix(ref.indices.index(loop.index) + 1) for ref in refs_in(loop.body) if loop.index in ref.indices]


def _streamed(kernel: LoopKernel, loop: For) -> dict[Ref, int]:
    """The distances for what a dense loop reads in order, if it walks a short fiber in each turn.

    The hardware loses such streams among the gathers. Where most fibers are empty, most rows may never be read.
    """
    inner = next((step for step in loop.body if isinstance(step, For) and cursors(step)), None)
    if not inner or not 1 <= (length := turns(kernel, inner.index, inner.domain)) <= FARTHEST:
        return {}
    found = {}
    for row in _rows(loop):
        tensor = kernel.tensors[row.tensor]
        if tensor not in kernel.inputs or not len(row.indices) == 1 < tensor.order:
            continue
        if not tensor.depth:
            found[row] = _distance(kernel, row)
        elif tensor.formats == (DENSE, COMPRESSED) and cursors(inner)[0].tensor == row.tensor:
            found[row] = math.ceil(ENTRIES_AHEAD / length) if outruns_prefetcher(kernel, inner) else 0
    return found


def _distance(kernel: LoopKernel, row: Ref) -> int:
    """In entries, or 0 if a prefetch would not pay."""
    tensor, n = kernel.tensors[row.tensor], len(row.indices)
    levels, width = kernel.levels(row.tensor), VALUE_BYTES[tensor.value_type]
    if (tensor.depth and tensor not in kernel.inputs) or anchor(tensor, row).indices:
        return 0
    if n == tensor.order:
        return FARTHEST if n == 1 and FAR_BYTES < size(levels) * width < math.inf else 0
    if tensor.depth:
        large = tensor.nnz is None or tensor.nnz * width > CACHED_BYTES
        return NEAREST if large and tensor.formats[n].walked else 0
    fixed = all(dimension in kernel.fixed for dimension in levels[n:])
    length = size(levels[n:]) * width
    cached = CACHED_BYTES if length >= LINE else FAR_BYTES
    if not fixed or length > LONGEST_ROW or (reach := size(levels[n - 1 :]) * width) <= cached:
        return 0
    distance = min(FARTHEST, int(BYTES_AHEAD // length))
    is_held = 4 * reach <= kernel.settings.machine.near  # Then rows come sooner, and would crowd the first cache.
    return max(NEAREST, distance // 2 if is_held else distance)
