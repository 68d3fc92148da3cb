"""What stands around a kernel's loops: it checks shapes, names arrays, takes memory, and hands back the results."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from const.dialects import imp
from const.dialects import loop as ir
from const.dialects.extents import Dimension
from const.dialects.imp import CONST, VAR, Branch, Goto, Label, Let, Return, Store
from const.dialects.imp.expressions import (
    FLAG,
    INDEX,
    ONE,
    VALUE,
    ZERO,
    Expression,
    Field,
    Number,
    Pointer,
    Variable,
    call,
    chained,
    choice,
)
from const.dialects.imp.module import LISTENS, THREADS, Formal
from const.dialects.imp.walks import walk
from const.dialects.levels import COMPRESSED
from const.dialects.notation import Declaration
from const.passes.lower_levels.naming import Naming, Site
from const.passes.lower_levels.threads import private
from const.passes.lower_levels.workspaces import lifetime

STATUS = Variable("status")


def formal(naming: Naming, tensor: Declaration) -> Formal:
    stored = naming.tensors[tensor.name]
    dimensions = dict(zip(tensor.modes, naming.kernel.levels(tensor.name)))
    shape = tuple(dimensions[m].extent if dimensions[m].extent.exact else own for m, own in enumerate(tensor.shape))
    extents = tuple(naming.sizes[dimension].name for dimension in dimensions.values())
    index_type = stored.index_type if tensor.depth else tensor.index
    return Formal(stored.variable.name, extents, replace(tensor, shape=shape, index=index_type))


def around(body: imp.Block, site: Site) -> imp.Block:
    kernel = site.kernel
    regions = (step for step in ir.walk(kernel.body) if isinstance(step, ir.Parallel))
    not_held = {tensor.name for tensor in kernel.inputs}.union(*(private(kernel, region) for region in regions))
    not_held |= {tensor.name for tensor in kernel.results if not tensor.depth}
    create, ready, release = lifetime(site, (name for name in kernel.tensors if name not in not_held))
    work = (*((site.failing(~ready),) if ready else ()), *_with_results(body, site))
    status: Expression = ZERO
    if Goto(site.failure) in walk(work):
        create += (Let((status := STATUS).name, FLAG, Variable("OUT_OF_MEMORY"), VAR),)
        work += (Store(STATUS, ZERO), Label(site.failure))
    if kernel.polls:
        listen, status = listening(status)
        create += listen
    sizes = [each for dimension in site.naming.sizes for each in _size(site, dimension)]
    at_least_one = Branch(THREADS < 1, (Store(THREADS, ONE),))
    return *sizes, *_arrays(site), at_least_one, *create, *work, *release, Return(status)


def listening(status: Expression) -> tuple[imp.Block, Expression]:
    """How a kernel starts to listen for Ctrl-C, and what it then returns in place of `status`."""
    handler = Variable("handler")
    listen = Let(handler.name, "listener", kind=VAR), Store(LISTENS, LISTENS & call("start_listening", handler.address))
    return listen, choice(LISTENS, call("stop_listening", handler.address, status), status)


def _size(site: Site, dimension: Dimension) -> imp.Block:
    """Names an extent, and checks that the operands agree on it."""
    kernel, size, (declared, is_exact) = site.kernel, site.naming.sizes[dimension], dimension.extent
    shaped = [tensor.name for tensor in kernel.inputs] + [t.name for t in kernel.results if not t.depth]
    modes = sorted((mode for mode in dimension.modes if mode.tensor in shaped), key=lambda m: shaped.index(m.tensor))
    given = [Field(site.tensors[name].variable, "shape")[number] for name, number in modes]
    if dimension in kernel.fixed:
        let, faults = Let(size.name, INDEX, Number(kernel.fixed[dimension]), CONST), [x.differs(size) for x in given]
    else:
        let, faults = Let(size.name, INDEX, given[0]), [x.differs(size) for x in given[1:]]
        faults.append(size.differs(declared or 0) if is_exact else size < 0)
    is_assembled = any(site.tensors[name].depth and not site.tensors[name].is_input for name, _ in dimension.modes)
    if is_assembled and not is_exact and kernel.coordinate_type == "i32":
        faults.append(size > Variable("INT32_MAX"))
    return let, Branch(chained("||", faults), (Return(Variable("BAD_SHAPE")),))


def _arrays(site: Site) -> Iterator[imp.Statement]:
    """Those that the caller has given."""
    kernel = site.kernel
    for tensor in kernel.inputs:
        stored, count = site.tensors[tensor.name], ONE
        for n, level in enumerate(tensor.formats):
            yield from level.arrays(stored, n)
            yield Let(stored.named(f"count{n}").name, INDEX, level.positions(stored, n, count))
            count = stored.named(f"count{n}")
        values = Pointer(VALUE if tensor.value_type == kernel.value_type else tensor.value_type, writable=False)
        yield Let(stored.named("vals").name, values, Field(stored.variable, "vals"))
    for result in (site.tensors[tensor.name] for tensor in kernel.results if not tensor.depth):
        yield Let(result.named("vals").name, Pointer(VALUE), Field(result.variable, "vals"))


def _with_results(body: imp.Block, site: Site) -> imp.Block:
    """A sparse result is built in memory of the kernel's own, which the caller takes over once nothing can fail."""
    before, after, handing = list[imp.Statement](), list[imp.Statement](), list[imp.Statement]()
    for result in (tensor for tensor in site.kernel.results if tensor.depth):
        stored = site.tensors[result.name]
        before += COMPRESSED.expect(stored, result.nnz) if result.nnz else ()
        after += COMPRESSED.trim(stored)
        handing += (Store(Field(stored.variable, "shape")[mode], n) for mode, n in zip(result.modes, stored.strides))
        handing += COMPRESSED.hand_over(stored)
    if handing and site.kernel.polls:  # or nobody would free them
        after.append(site.failing(call("interrupted", LISTENS)))
    return *before, *body, *after, *handing
