"""The steps that give a computed tensor its entries, and take them away."""

from __future__ import annotations

from collections.abc import Callable

from const.dialects import imp
from const.dialects import loop as ir
from const.dialects.imp import VAR, Branch, Do, Group, Let, Loop, Store, directives
from const.dialects.imp.expressions import (
    COORDINATE,
    FLAG,
    INDEX,
    VALUE,
    ZERO,
    Cast,
    FixedArray,
    Number,
    Variable,
    call,
)
from const.dialects.levels import COMPRESSED
from const.dialects.loop_scope import compresses_in_vectors, is_local
from const.dialects.notation import Ref, Term
from const.passes.lower_levels.iteration import vector_loop
from const.passes.lower_levels.naming import Site
from const.passes.lower_levels.terms import scalar_type


def clear(site: Site, ref: Ref) -> imp.Block:
    """It is also what declares a tensor that is a local variable, and the flag of one that is tested."""
    kernel, tensor, holder = site.kernel, site.tensors[ref.tensor], site.holder(ref.tensor)
    if ref.indices:
        return (Do(call("clear_cells", site.address(ref), tensor.cells(len(ref.indices)))),)
    flag = (Let(tensor.named("live").name, FLAG, ZERO, VAR),) if site.written(ref.tensor) else ()
    if site.is_scalar(ref.tensor):
        return Let(tensor.variable.name, scalar_type(site, ref.tensor), site.zero, VAR), *flag
    if not is_local(kernel, kernel.tensors[ref.tensor]):
        return *holder.clear(tensor), *flag
    index = next(i for i in kernel.ranges if site.size(i) == tensor.strides[0] and i not in site.scope.indices)
    zeroing = vector_loop(site, index, (Store(holder.values(tensor)[site.index(index)], site.zero),))
    return *holder.create(tensor), zeroing, *flag


def add(site: Site, ref: Ref) -> imp.Block:
    """Inserts or appends an entry."""
    level, at = site.level(ref), site.cursor(ref)
    added = level.add(site.tensors[ref.tensor], site.indices(ref.indices), at.name)
    return (*added, site.failing(at < 0)) if level.may_fail else added


def screen(site: Site, ref: Ref) -> imp.Block:
    tensor = site.tensors[ref.tensor]
    return (Branch(~call("is_kept", site.element(ref), Number(tensor.threshold or 0)), COMPRESSED.take_back(tensor)),)


def mirror(site: Site, step: ir.Mirror) -> imp.Block:
    target, source = site.tensors[step.target.tensor], site.tensors[step.source.tensor]
    if not site.kernel.is_result(step.target.tensor):
        _, top, begin, end = site.fiber(step.source.prefix(len(step.part.indices) + 1))
        for n in range(top + 1, len(step.source.indices)):
            begin, end = (COMPRESSED.fiber(source, n, parent).begin for parent in (begin, end))
        first = target.named("first")
        return Let(first.name, INDEX, begin), site.failing(~COMPRESSED.hold(target, end - first))
    copied, rest = COMPRESSED.mirror(target, source, has_full_root=site.level(step.source.prefix(1)).full)
    return site.failing(~copied), *rest


def compress(site: Site, step: ir.Compress, clears: bool) -> imp.Block:
    """With `clears` it leaves the row zero."""
    kernel, (*path, index), target = site.kernel, step.target.indices, site.tensors[step.target.tensor]
    by_vector = step.strategy == ir.VECTOR and kernel.coordinate_type == "i32"
    by_vector &= compresses_in_vectors(kernel.tensors[step.target.tensor], kernel.value_type, kernel.settings)
    row, spill = site.address(step.source.prefix(-1)), list[imp.Statement]()
    if is_local(kernel, kernel.tensors[step.source.tensor]):  # registers have no address
        row = target.named("row")
        spill.append(Let(row.name, FixedArray(VALUE, site.size(index)), kind=VAR))
        spill.append(vector_loop(site, index, (Store(row[site.index(index)], site.element(step.source)),)))
    appending = site.failing(~COMPRESSED.add_row(target, site.indices(path), row, clears, by_vector))
    return (Group((*spill, appending)) if spill else appending,)


def drain(site: Site, step: ir.Drain, lowered: Callable[[Site], imp.Block]) -> imp.Block:
    ref, inside = step.ref, site.inside(step)
    level, tensor, at = site.level(ref), site.tensors[ref.tensor], site.cursor(ref)
    number, count = Variable(f"{at.name}_next"), Variable(f"{at.name}_count")
    before: imp.Block = ()
    asked: tuple[imp.Directive, ...] = ()
    if site.uniform(ref.tensor):
        emptying: imp.Block = ()
    elif len(tensor.strides) == tensor.depth:
        emptying = (Store(inside.element(ref), site.zero),)
    else:
        emptying = (Do(call("clear_cells", inside.address(ref), tensor.cells(tensor.depth))),)
    match step.body:
        case (ir.Compress(_, source) as row,) if source.prefix(-1) == ref:
            body, emptying = compress(inside, row, clears=True), ()  # while the row is at hand
        case (ir.Append(target), *copy) if _moves_a_fiber(site, ref, target, copy):
            before, body = _whole_fiber(inside, target, count, number)
            body += (Store(site.values(target.tensor)[site.cursor(target)], inside.element(ref)),) if copy else ()
            asked = () if emptying else (imp.Directive(directives.SIMD),)
        case _:
            body = lowered(site)
    coordinates = (Let(site.index(i).name, INDEX, x) for i, x in zip(ref.indices, level.coordinates(tensor, at)))
    turn = Let(at.name, INDEX, level.entry(tensor, number)), *coordinates, *body, *(emptying if level.is_roomy else ())
    loop = Loop(number.name, ZERO, count, turn, asked)
    return (Group((*level.sort(tensor, count.name), *before, loop, *level.forget(tensor))),)


def _moves_a_fiber(site: Site, source: Ref, target: Ref, copy: list[ir.Step]) -> bool:
    """Whether a drain only copies its scalars to one fiber, which can then be given its room at once."""
    has_scalars = site.kernel.tensors[source.tensor].order == 1
    is_one_fiber = target.indices[-1:] == source.indices and source.indices[0] not in target.indices[:-1]
    return has_scalars and is_one_fiber and copy in ([], [ir.Update(target, Term((source,)), adds=False)])


def _whole_fiber(site: Site, target: Ref, count: Variable, number: Variable) -> tuple[imp.Block, imp.Block]:
    """Appends a fiber of `count` entries, and gives one of them its position and its coordinate."""
    tensor, at, (*path, index) = site.tensors[target.tensor], site.cursor(target), target.indices
    start = Variable(f"{at.name}_start")
    appending = Let(start.name, INDEX, COMPRESSED.add_fiber(tensor, site.indices(path), count)), site.failing(start < 0)
    coordinate = COMPRESSED.coordinate(COMPRESSED.fiber(tensor, len(path), ZERO), at)
    return appending, (Let(at.name, INDEX, start + number), Store(coordinate, Cast(COORDINATE, site.index(index))))
