from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.conditions import Meet
from const.dialects.loop import GALLOP, PROBE, For, LoopKernel, Step, rewrite, written
from const.dialects.loop_scope import Scope, cursors
from const.dialects.notation import Ref
from const.passes.optimize.base import Edit, LoopPass, size
from const.passes.optimize.work import turns

SMALL_TABLE = 1 << 22  # cells, which a table may have however few entries its tensor has


@dataclass(frozen=True)
class ProbeFibers(LoopPass):
    """Where one fiber is intersected with many, list it in a table, and look up the others' coordinates there."""

    name, idle = "probe-fibers", "no fiber is intersected with several others"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if not isinstance(step, For) or turns(edit.kernel, step.index, step.domain) < 2:
            return [step]

        def probing(loop: Step) -> list[Step]:
            if not isinstance(loop, For) or loop.split or PROBE in loop.strategies:
                return [loop]
            is_pair = len(pair := cursors(loop)) == 2 and loop.domain == Meet(tuple(pair))
            for held, other in (pair, pair[::-1]) if is_pair else ():
                stays = scope.indices >= {*held.indices[:-1]} and held.tensor not in written(step.body)
                obstacles = {"a table of every coordinate would be too large": not _has_table(edit.kernel, held)}
                if stays and edit.decides(loop, f"run by probing a table of {held.spelled('[]')}", obstacles):
                    strategies = loop.strategies - {GALLOP} | {PROBE}  # a probe has its own way to skip ahead
                    return [replace(loop, domain=Meet((held, other)), strategies=strategies)]
            return [loop]

        return [replace(step, body=rewrite(step.body, probing))]


def _has_table(kernel: LoopKernel, fiber: Ref) -> bool:
    return size([kernel.ranges[fiber.indices[-1]]]) <= max(SMALL_TABLE, kernel.tensors[fiber.tensor].nnz or 0)
