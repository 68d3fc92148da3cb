from __future__ import annotations

import math
from dataclasses import dataclass, replace

from const.dialects.conditions import TRUE
from const.dialects.loop import For, LoopKernel, Prefetch, Step, refs_in
from const.dialects.loop_scope import Scope, anchor, cursors
from const.dialects.notation import VALUE_BYTES, Ref
from const.passes.optimize.base import Edit, LoopPass, size
from const.passes.optimize.work import turns
from const.passes.planning.costs import LINE

CACHED_BYTES = 768 << 10  # a tensor this small stays near the core
FAR_BYTES = 4 << 20  # single values, and rows shorter than a line, are worth a prefetch only from beyond this
NEAREST, FARTHEST = 8, 64  # entries
BYTES_AHEAD = 9600  # about what memory delivers in the time of one miss
LONGEST_ROW = 2048  # in bytes. The hardware's prefetcher catches up with a longer one.


@dataclass(frozen=True)
class PrefetchRows(LoopPass):
    """Fetch the rows, fibers and values that a walk through a sparse tensor will read, a few entries ahead."""

    name = "prefetch"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For) or any(isinstance(s, Prefetch) for s in step.body):
            return [step]
        kernel, cursor = edit.kernel, step.domain if isinstance(step.domain, Ref) else None
        refs = [ref for ref in refs_in(step.body) if step.index in ref.indices]
        if [cursor] != cursors(step):
            refs = _streamed(kernel, step, refs) if step.domain == TRUE and not scope.indices else []
        rows = (ref.prefix(ref.indices.index(step.index) + 1) for ref in refs)
        ahead = {row: _distance(kernel, row) for row in rows if scope.indices >= {*row.indices[:-1]}}
        fetches = (Prefetch(row, distance, cursor, at=row.at) for row, distance in ahead.items() if distance)
        return [replace(step, body=(*fetches, *step.body))]


def _streamed(kernel: LoopKernel, loop: For, refs: list[Ref]) -> list[Ref]:
    """The dense inputs whose rows a dense loop reads in order, if it walks short fibers between them.

    The hardware loses such a stream among the gathers. Where most fibers are empty, most rows may never be read.
    """
    lengths = [turns(kernel, s.index, s.domain) for s in loop.body if isinstance(s, For) and cursors(s)]
    if not lengths or not 1 <= max(lengths) <= FARTHEST:
        return []
    dense = {tensor.name for tensor in kernel.inputs if not tensor.depth and tensor.order > 1}
    return [ref for ref in refs if ref.tensor in dense]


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
