"""A batch is a queue of pairs of rows, and a plain matrix product that empties it.

The product's directives are all that makes it register-blocked: its sums are kept in registers, the loops over its
block are unrolled and jammed, and the one over its columns is vectorized.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from const.dialects import imp
from const.dialects import loop as ir
from const.dialects.imp import VAR, Branch, Directive, Do, Group, Let, Loop, Store
from const.dialects.imp.directives import JAM, KEEP, VECTORIZE
from const.dialects.imp.expressions import (
    FLAG,
    INDEX,
    ONE,
    VALUE,
    ZERO,
    Cast,
    FixedArray,
    Number,
    Pointer,
    Variable,
    call,
)
from const.dialects.imp.module import Function
from const.dialects.loop_scope import is_local
from const.dialects.notation import Ref
from const.passes.lower_levels import terms
from const.passes.lower_levels.iteration import vector_loop
from const.passes.lower_levels.naming import Site

SAVED_CELLS = 16384  # that a queue holds, which keeps them in the cache
SHORTEST, LONGEST = 8, 64  # pairs in a queue
ALIGNMENT = 8  # values, to a multiple of which a saved row is padded


class Side(NamedTuple):
    """The rows or the columns of a batch's outer products."""

    queue: Variable
    cells: int
    is_saved: bool  # whether it changes during the batch, so that a pointer to it will not do

    @property
    def stride(self) -> int:
        return self.cells + -self.cells % ALIGNMENT

    @property
    def type(self) -> Pointer:
        return Pointer(FixedArray(VALUE, Number(self.stride)) if self.is_saved else Pointer(VALUE, writable=False))


class Queue(NamedTuple):
    stem: str
    target: Ref  # the block that it adds to
    rows: Side
    columns: Side

    def named(self, suffix: str) -> Variable:
        return Variable(f"{self.stem}_{suffix}")

    @property
    def length(self) -> int:
        longest = max((side.cells for side in (self.rows, self.columns) if side.is_saved), default=1)
        return min(max(SAVED_CELLS // longest, SHORTEST), LONGEST)

    @property
    def block(self) -> Pointer:
        return Pointer(FixedArray(VALUE, Number(self.columns.cells)))


def batch(site: Site, step: ir.Batch, lowered: Callable[[Site], imp.Block]) -> imp.Block:
    site = replace(site, batch=(step, site.naming.unique(f"{site.tensors[step.target.tensor].stem}_batch")))
    queue = _queue(site)
    for side in (queue.rows, queue.columns):  # a thread's stack may be too small for them
        size = Variable("VALUE_BYTES") * side.stride if side.is_saved else 8
        site.scratch.append(Let(side.queue.name, side.type, call("allocate", queue.length, size)))
    site.naming.functions.append(_product(site, queue))
    count, adds = queue.named("count"), queue.named("adds")
    start = Let(count.name, INDEX, ZERO, VAR), Let(adds.name, FLAG, Number(int(step.adds)), VAR)
    return (Group((*start, *lowered(site), Branch(count | ~adds, (_multiply(site, queue),)))),)


def push(site: Site, step: ir.Push) -> imp.Block:
    queue = _queue(site)
    count, code = queue.named("count"), list[imp.Statement]()
    emptying = _multiply(site, queue), Store(count, ZERO), Store(queue.named("adds"), ONE)
    for side, ref in ((queue.rows, step.rows), (queue.columns, step.columns)):
        slot, row = side.queue[count], site.address(_bound(site, ref))
        if is_local(site.kernel, site.kernel.tensors[ref.tensor]):
            (index,) = ref.indices
            code.append(vector_loop(site, index, (Store(slot[site.index(index)], site.element(ref)),)))
        else:
            code.append(Do(call("copy_cells", slot, row, side.cells)) if side.is_saved else Store(slot, row))
    making_room = Branch(count.equals(queue.length), emptying)
    return making_room, *code, Store(count, count + 1), *site.written(queue.target.tensor)


def _bound(site: Site, ref: Ref) -> Ref:
    """The block that is left of a reference when the loops around have bound their indices."""
    return ref.prefix(sum(index in site.scope.indices for index in ref.indices))


def _queue(site: Site) -> Queue:
    assert site.batch
    kernel, (step, stem) = site.kernel, site.batch
    (pushed,), target = ir.pushes(step.body), _bound(site, step.target)

    def side(name: str, ref: Ref) -> Side:
        own = (index for index in step.target.indices[len(target.indices) :] if index in ref.indices)
        is_saved = ref.tensor in ir.written(step.body) or is_local(kernel, kernel.tensors[ref.tensor])
        return Side(Variable(f"{stem}_{name}"), math.prod(kernel.fixed[kernel.ranges[i]] for i in own), is_saved)

    return Queue(stem, target, side("rows", pushed.rows), side("columns", pushed.columns))


def _multiply(site: Site, queue: Queue) -> imp.Statement:
    block = Cast(queue.block, site.address(queue.target))
    arguments = block, queue.rows.queue, queue.columns.queue, queue.named("count"), queue.named("adds")
    return Do(call(queue.named("multiply").name, *arguments))


def _product(site: Site, queue: Queue) -> Function:
    """Adds the queue's outer products to the block, or unless `adds` is set, stores their sum there."""
    arrays = Let("block", queue.block), Let("rows", queue.rows.type), Let("columns", queue.columns.type)
    parameters = *arrays, Let("count", INDEX), Let("adds", FLAG)
    block, rows, columns, count, adds = (Variable(each.name) for each in parameters)
    x, y, n = map(Variable, "xyn")
    ring = site.kernel.settings.ring
    update = terms.added(ring, block[x][y], terms.product(ring, [rows[n][x], columns[n][y]]))
    cell = Branch(~adds, (Store(block[x][y], site.zero),)), Loop(n.name, ZERO, count, (update,))
    column = Loop(x.name, ZERO, Number(queue.rows.cells), (Group(cell, (Directive(KEEP),)),), (Directive(JAM),))
    whole = Loop(y.name, ZERO, Number(queue.columns.cells), (column,), (Directive(JAM), Directive(VECTORIZE)))
    return Function(queue.named("multiply").name, parameters, (whole,))
