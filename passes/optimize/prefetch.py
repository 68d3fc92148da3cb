from __future__ import annotations

import math
from dataclasses import dataclass, replace

from const.dialects.loop import For, LoopKernel, Prefetch, Step, refs_in
from const.dialects.loop_scope import Scope, anchor, cursors
from const.dialects.notation import VALUE_BYTES, Ref
from const.passes.optimize.base import Edit, LoopPass, size
from const.passes.planning.costs import LINE

CACHED_BYTES = 768 << 10  # a tensor this small stays near the core
FAR_BYTES = 4 << 20  # single values, and rows shorter than a line, are worth a prefetch only from beyond this
NEAREST, FARTHEST = 8, 64  # entries
BYTES_AHEAD = 9600  # about what memory delivers in the time of one miss
LONGEST_ROW = 2048  # in bytes. The hardware's prefetcher catches up with a longer one.


@dataclass(frozen=True)
class PrefetchRows(LoopPass):
    """Fetch the rows, fibers and values that a compressed level will gather, a few entries ahead."""

    name = "prefetch"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if (
            not isinstance(step, For)
            or [step.domain] != cursors(step)
            or any(isinstance(s, Prefetch) for s in step.body)
        ):
            return [step]
        (cursor,) = cursors(step)
        rows = (
            ref.prefix(ref.indices.index(step.index) + 1) for ref in refs_in(step.body) if step.index in ref.indices
        )
        ahead = {row: _distance(edit.kernel, row) for row in rows if scope.indices >= {*row.indices[:-1]}}
        fetches = (Prefetch(row, distance, cursor, at=row.at) for row, distance in ahead.items() if distance)
        return [replace(step, body=(*fetches, *step.body))]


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
    near = CACHED_BYTES if length >= LINE else FAR_BYTES
    if not fixed or length > LONGEST_ROW or size(levels[n - 1 :]) * width <= near:
        return 0
    return max(NEAREST, min(FARTHEST, int(BYTES_AHEAD // length)))
