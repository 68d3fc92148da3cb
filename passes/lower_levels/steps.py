"""What each step of the loop dialect becomes."""

from __future__ import annotations

from dataclasses import replace

from const.dialects import imp
from const.dialects import loop as ir
from const.dialects.imp import directives
from const.dialects.imp.expressions import INDEX, UNSIGNED, ZERO, Cast, Number, Variable, call, chained
from const.dialects.imp.module import LISTENS
from const.dialects.imp.walks import ungrouped
from const.dialects.loop_owners import owner
from const.dialects.notation import VALUE_BYTES, Ref
from const.passes.lower_levels import assembly, batches, iteration, terms, threads
from const.passes.lower_levels.frame import STATUS
from const.passes.lower_levels.naming import Site

SECOND_LINE = 8  # values into a fiber, at which its second cache line starts if they are doubles


def block(site: Site, steps: ir.Block) -> imp.Block:
    scope, noted, code = site.scope, site.noted, list[imp.Statement]()
    for step in steps:
        statement = site.noted or owner(step, site.naming.owners)
        if statement and statement != noted:
            code.append(imp.Note(str(noted := statement)))
        lowered = _step(replace(site, scope=scope, noted=statement), step)
        code += (each if each.at or not step.at else replace(each, at=step.at) for each in lowered)
        scope = scope.after(step)
    return ungrouped(tuple(code))


def _step(site: Site, step: ir.Step) -> imp.Block:
    def body(inner: Site) -> imp.Block:
        return block(inner.inside(step), step.body) if isinstance(step, ir.Nested) else ()

    match step:
        case ir.For() if ir.VECTOR in step.strategies:
            return iteration.loop(site, step, terms.in_vectors(site, step))
        case ir.For(index) if ir.ONCE in step.strategies:
            end = site.naming.unique(f"{site.naming.stems[index]}_found")
            return *threads.share(site, step), *iteration.loop(site, step, (*body(site), imp.Goto(end))), imp.Label(end)
        case ir.For():
            return *threads.share(site, step), *iteration.loop(site, step, body(site))
        case ir.Check(ref):
            return _check(site, ref)
        case ir.Window(index, size):
            first, last = site.beside(index, "from"), site.beside(index, "to")
            inner = imp.Let(last.name, INDEX, first + size), *body(replace(site, window=step))
            return (imp.Loop(first.name, ZERO, site.size(index), inner, step=Number(size)),)
        case ir.If(condition):
            return (imp.Branch(site.test(condition), body(site)),)
        case ir.Fewer(count, indices):
            cells = call("later", chained("times", map(site.size, indices)), 1)
            return (imp.Branch(Cast(INDEX, site.element(count)) < cells, body(site)),)
        case ir.Find(ref):
            found = site.level(ref).locate(site.fiber(ref), site.index(ref.indices[-1]))
            return (imp.Let(site.cursor(ref).name, INDEX, found),)
        case ir.Update():
            return terms.update(site, step)
        case ir.Clear(ref):
            return assembly.clear(site, ref)
        case ir.Insert(ref) | ir.Append(ref):
            return assembly.add(site, ref)
        case ir.Screen(ref):
            return assembly.screen(site, ref)
        case ir.Mirror():
            return assembly.mirror(site, step)
        case ir.Compress():
            return assembly.compress(site, step, clears=False)
        case ir.Drain():
            return assembly.drain(site, step, body)
        case ir.Batch():
            return batches.batch(site, step, body)
        case ir.Push():
            return batches.push(site, step)
        case ir.Parallel():
            return threads.region(site, step, body)
        case ir.Prefetch():
            return _prefetch(site, step)
        case ir.Poll():
            return (site.failing(call("interrupted", LISTENS)),)
        case ir.Count() | ir.Enter():
            return _measure(site, step)


def _measure(site: Site, step: ir.Count | ir.Enter) -> imp.Block:
    n = [statement.target.tensor for statement in site.kernel.computes].index(step.statement)
    if isinstance(step, ir.Enter):
        return (imp.Do(call("profile_enter", n + 1)),)
    if step.cell:
        is_entry = site.element(step.cell).differs(Variable("ABSENT"))
        return (imp.Branch(is_entry, (imp.Do(call("profile_add", 2 * n + 1, 1)),)),)
    cells = chained("*", [*map(site.size, step.indices), Number(step.operations)])
    return (imp.Do(call("profile_add", 2 * n, cells)),)


def _check(site: Site, ref: Ref) -> imp.Block:
    """As unsigned numbers, negative ones are too large as well."""
    stored, n = site.tensors[ref.tensor], len(ref.indices)
    if n == len(stored.strides):
        fault = Cast(UNSIGNED, site.index(ref.indices[-1])) >= Cast(UNSIGNED, stored.strides[-1])
    else:
        fiber = site.kernel.tensors[ref.tensor].formats[n].fiber(stored, n, site.position(ref))
        begin, end, count = (Cast(UNSIGNED, x) for x in (fiber.begin, fiber.end, stored.named(f"count{n}")))
        fault = (begin > end) | (end > count)
    return (imp.Branch(call("RARELY", fault), (imp.Store(STATUS, Variable("BAD_SHAPE")), imp.Goto(site.failure))),)


def _prefetch(site: Site, step: ir.Prefetch) -> imp.Block:
    """Fetches what this turn reads. --imp-prefetch makes that a later turn."""
    tensor, stored, n = site.kernel.tensors[step.ref.tensor], site.tensors[step.ref.tensor], len(step.ref.indices)
    if step.ref == step.cursor:
        at = site.cursor(step.ref)
        fetches = [call("prefetch", site.level(step.ref).coordinate(site.fiber(step.ref), at).address)]
        fetches += [] if site.uniform(tensor.name) else [call("prefetch", site.values(tensor.name) + at)]
    elif tensor.depth:
        level = tensor.formats[n]
        fiber = level.fiber(stored, n, site.position(step.ref))
        fetches = [call("prefetch", level.coordinate(fiber, fiber.begin).address)]
        if n + 1 == tensor.order and not site.uniform(tensor.name):
            values = site.values(tensor.name) + fiber.begin
            fetches += [call("prefetch", values), call("prefetch", values + SECOND_LINE)]
    else:
        size = Number(VALUE_BYTES[tensor.value_type]) if stored.is_input else Variable("VALUE_BYTES")
        fetches = [call("prefetch_row", site.address(step.ref), stored.cells(n) * size)]
    # AHEAD knows the processor only by the flags of the C compiler. One with a `near` cache takes the full distance.
    is_scaled = not (tensor.depth or site.kernel.settings.machine.near)
    lead = call("AHEAD", step.distance) if is_scaled else Number(step.distance)
    index, cursor = step.ref.indices[-1], step.cursor
    moving, end = (site.cursor(cursor), site.count(cursor)) if cursor else (site.index(index), site.size(index))
    ahead = imp.Directive(directives.AHEAD, (moving, lead, end))
    return (imp.Group(tuple(map(imp.Do, fetches)), (ahead,)),)
