"""Tiling for the cache where the result has the pattern of an input, as in SDDMM.

--tile packs the input block by block, and such a result would come out in that order. Here the input stays as it is.
The nest is run once for each window of coordinates, and each fiber goes on from where the last window left it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from const.dialects import loop as ir
from const.dialects.loop_scope import Scope, is_local
from const.dialects.notation import VALUE_BYTES
from const.passes.optimize.base import Edit, LoopPass, dense_nest, size, substitute
from const.passes.optimize.work import turns
from const.passes.planning.costs import LINE
from const.passes.planning.tiles import block_size

PIECE = 24  # entries of a fiber in one window, which repay the misses of coming back to that fiber
FAR = 4  # times the second-level cache. Fewer rows than that are near enough when they are prefetched.


@dataclass(frozen=True)
class WindowFibers(LoopPass):
    """Walk the long fibers of a mirrored input a window at a time, so that the rows they gather stay in the cache."""

    name, idle = "window-fibers", "no loop writes a mirror of the fibers that it walks"

    def block(self, edit: Edit, block: ir.Block, scope: Scope) -> ir.Block:
        for mirror in [step for step in block if isinstance(step, ir.Mirror)]:
            block = tuple(_windowed(edit, step, mirror) for step in block)
        return block


def _windowed(edit: Edit, nest: ir.Step, mirror: ir.Mirror) -> ir.Step:
    if isinstance(nest, ir.Parallel):
        return replace(nest, body=tuple(_windowed(edit, step, mirror) for step in nest.body))
    if not (loop := _innermost(edit.kernel, nest, mirror)) or loop is nest:
        return nest
    width = _window(edit.kernel, loop)
    obstacles = {
        "its turns depend on each other": not _is_apart(nest, loop, mirror),
        f"its rows are near enough, or a fiber would have under {PIECE} entries in a window": not width,
    }
    if not edit.decides(loop, "run in windows", obstacles):
        return nest
    near = tuple(step for step in loop.body if not isinstance(step, ir.Prefetch))
    return ir.Window(loop.index, width, ir.rewrite((nest,), substitute(loop, replace(loop, body=near))), at=nest.at)


def _innermost(kernel: ir.LoopKernel, step: ir.Step, mirror: ir.Mirror) -> ir.For | None:
    """The loop over the mirrored fibers, if all else on the way to it only loads variables, and so can be repeated."""
    if not isinstance(step, ir.For) or step.index not in mirror.source.indices:
        return None
    if step.domain == mirror.source:
        return None if step.split else step
    *before, last = step.body or (step,)
    loads = all(isinstance(each, ir.Clear | ir.Prefetch | ir.Poll) or dense_nest(each) for each in before)
    local = all(is_local(kernel, kernel.tensors[name]) for name in ir.written(before))
    return _innermost(kernel, last, mirror) if step.body and loads and local else None


def _is_apart(nest: ir.Step, loop: ir.For, mirror: ir.Mirror) -> bool:
    """Whether no turn of the loop leaves anything for the next, and it is the nest's only loop over its index."""
    cleared = {step.ref.tensor for step in ir.walk(loop.body) if isinstance(step, ir.Clear) and not step.ref.indices}
    alone = sum(isinstance(step, ir.For) and step.index == loop.index for step in ir.walk([nest])) == 1
    return alone and ir.written(loop.body) <= {mirror.target.tensor, *cleared}


def _window(kernel: ir.LoopKernel, loop: ir.For) -> int:
    """How many coordinates it should have, or 0 if windows would not pay."""
    gathered = (ref for ref in ir.refs_in(loop.body) if loop.index in ref.indices)
    rows = {
        ref.tensor: size(kernel.levels(ref.tensor)[ref.indices.index(loop.index) + 1 :]) * VALUE_BYTES[t.value_type]
        for ref in gathered
        if not (t := kernel.tensors[ref.tensor]).depth
    }
    row, extent, cache = sum(rows.values()), size([kernel.ranges[loop.index]]), kernel.settings.machine.cache
    if row < LINE or not FAR * cache <= row * extent < math.inf:
        return 0
    width = block_size(kernel.settings.machine, row)
    return width if turns(kernel, loop.index, loop.domain) * width / extent >= PIECE else 0
