"""Parallel regions. How work is cut into parts depends on the number of threads alone, so runs repeat bit for bit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from const.dialects import imp
from const.dialects import loop as ir
from const.dialects.imp import VAR, Branch, Directive, Do, Goto, Group, Label, Let, Loop, Store, Threads, directives
from const.dialects.imp.expressions import (
    FLAG,
    INDEX,
    ONE,
    VALUE,
    ZERO,
    Expression,
    Field,
    Pointer,
    Variable,
    call,
    chained,
    choice,
)
from const.dialects.imp.module import THREADS
from const.dialects.imp.walks import walk
from const.dialects.levels import COMPRESSED
from const.dialects.levels.base import Stored
from const.dialects.notation import leading
from const.passes.lower_levels.naming import Site
from const.passes.lower_levels.workspaces import lifetime

PARTS_FOR_A_THREAD = 16  # where threads take parts as they finish others
PART, PARTS, SOUND, FAILED = map(Variable, ("part", "parts", "sound", "failed"))


class Merge(NamedTuple):
    """How the parts' writes come together: the code before the threads, around each part, and after the threads."""

    before: imp.Block = ()
    entering: imp.Block = ()
    leaving: imp.Block = ()
    after: imp.Block = ()
    arrays: tuple[Expression, ...] = ()  # that the first of those allocates. Without them all, no thread starts.
    release: imp.Block = ()


def share(site: Site, loop: ir.For) -> imp.Block:
    """The range of coordinates that this part takes of a loop, if it is the one that is split."""
    if not loop.split:
        return ()
    by, size = loop.split.by, site.size(loop.index)

    def start(part: Expression) -> Expression:
        if not by:
            return call("fraction", size, part, PARTS)
        tensor, n, fiber = site.tensors[by.tensor], len(by.indices), site.fiber(by)
        below = leading(level.walked for level in site.kernel.tensors[by.tensor].formats[n:])
        arrays = Field(tensor.variable, "crd")[n - 1], Field(tensor.variable, "pos") + n
        return call(f"share{tensor.index_type[1:]}", *arrays, below, fiber.begin, fiber.end, size, part, PARTS)

    first, last = site.beside(loop.index, "from"), site.beside(loop.index, "to")
    return Let(first.name, INDEX, start(PART)), Let(last.name, INDEX, start(PART + 1))


def private(kernel: ir.LoopKernel, step: ir.Parallel) -> list[str]:
    """The workspaces that are used nowhere else. Each thread has its own."""
    inside, everywhere = (Counter(ref.tensor for ref in ir.refs_in(each)) for each in (step.body, kernel.body))
    written = ir.written(step.body) - {tensor.name for tensor in kernel.results}
    return [name for name in kernel.tensors if name in written and inside[name] == everywhere[name]]


def region(site: Site, step: ir.Parallel, lowered: Callable[[Site], imp.Block]) -> imp.Block:
    ways = {target.tensor: merge for target, merge in step.outputs}
    whole = {name: site.tensors[name] for name in ways}
    own = {name: t if ways[name] == ir.DISJOINT else t._replace(stem=f"{t.stem}_part") for name, t in whole.items()}
    done = site.naming.unique(f"{next(iter(whole.values())).stem}_done")
    inner = replace(site, tensors={**site.tensors, **own}, failure=done, scratch=[])
    body = lowered(inner)
    create, ready, release = lifetime(inner, private(site.kernel, step))
    fails = bool(ready) or Goto(done) in walk(body)
    merges = (_MERGES[way](site, whole[name], own[name]) for name, way in ways.items())
    merge = Merge(*(sum(blocks, ()) for blocks in zip(*merges)))
    # Where the split loop is all that there is, a part costs nothing to start, and so there can be many.
    is_one_loop = [isinstance(each, ir.For) and bool(each.split) for each in step.body] == [True]
    steals = is_one_loop and {*ways.values()} == {ir.DISJOINT}
    parts: Expression = call("sooner", THREADS, step.limit) if step.limit else THREADS
    parts = choice(THREADS > 1, THREADS * PARTS_FOR_A_THREAD, 1) if steals else parts
    if fails:  # a thread that runs out of memory skips the rest of its parts
        body = Branch(~SOUND, (Goto(done),)), Store(SOUND, ZERO), *body, Store(SOUND, ONE), Label(done)
        create += (Let(SOUND.name, FLAG, choice(ready, 1, 0) if ready else ONE, VAR),)
        release += (Branch(~SOUND, (Do(call("raise_flag", FAILED.address)),)),)
    sharing = Directive(directives.DYNAMIC if steals else directives.STATIC)
    loop = Loop(PART.name, ZERO, PARTS, (*merge.entering, *body, *merge.leaving), (sharing,))
    team = Threads(THREADS if steals else PARTS, (*create, loop, *release))
    start = Let(PARTS.name, INDEX, parts), Let(FAILED.name, FLAG, ZERO, VAR)
    work: imp.Block = team, *merge.after
    if merge.arrays:
        work = (Branch(chained("&&", merge.arrays), work, (Store(FAILED, ONE),)), *merge.release)
    ending = (site.failing(FAILED),) if fails or merge.arrays else ()
    return (Group((*start, *merge.before, *work, *ending)),)


def _disjoint(site: Site, whole: Stored, own: Stored) -> Merge:
    return Merge()


def _summed(site: Site, whole: Stored, own: Stored) -> Merge:
    """The first part adds to the tensor itself, and each other to a copy on cache lines of its own."""
    cells, stride, copies, total = *map(whole.named, ("cells", "stride", "copies")), whole.named("vals")
    before = (
        Let(cells.name, INDEX, whole.cells()),
        Let(stride.name, INDEX, (cells + 31) // 16 * 16),
        Let(copies.name, Pointer(VALUE), call("allocate", call("times", PARTS - 1, stride), Variable("VALUE_BYTES"))),
    )
    mine = choice(PART, call("clear_cells", copies + (PART - 1) * stride, cells), total)
    entering = Let(own.named("vals").name, Pointer(VALUE), mine)
    after = Do(call("add_copies", total, copies, cells, stride, PARTS))
    return Merge(before, (entering,), (), (after,), (copies,), (Do(call("free", copies)),))


def _concatenated(site: Site, whole: Stored, own: Stored) -> Merge:
    pieces = COMPRESSED.pieces(whole, PARTS)
    joining = Branch(~COMPRESSED.concatenate(whole, PARTS), (Store(FAILED, ONE),))
    entering, leaving = COMPRESSED.piece(whole, PART, own)
    return Merge(
        (pieces,), entering, leaving, (joining,), (Variable(pieces.name),), COMPRESSED.drop_pieces(whole, PARTS)
    )


_MERGES = {ir.DISJOINT: _disjoint, ir.SUM: _summed, ir.CONCATENATE: _concatenated}
