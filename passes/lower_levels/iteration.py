"""Co-iteration: how a loop visits the coordinates of its domain. It knows a level only by `levels.base.Level`."""

from __future__ import annotations

from typing import NamedTuple

from const.dialects import imp, limits
from const.dialects import loop as ir
from const.dialects.conditions import TRUE, Condition, Join, Meet
from const.dialects.imp import VAR, Branch, Directive, Do, Group, Let, Loop, Store, While, directives
from const.dialects.imp.directives import without
from const.dialects.imp.expressions import (
    FLAG,
    INDEX,
    ONE,
    UNSIGNED,
    ZERO,
    Cast,
    Expression,
    FixedArray,
    Number,
    Pointer,
    Variable,
    call,
    chained,
    choice,
)
from const.dialects.levels import COMPRESSED, Level
from const.dialects.levels.base import Fiber
from const.dialects.loop_scope import cursors
from const.dialects.notation import VALUE_BYTES, Ref
from const.passes.lower_levels.naming import Site

LONGEST_UNROLLED = 512  # values in a row whose vectors are all written out
UNROLLING = JAMMING = Number(4)
GALLOP = 8  # a fiber this many times longer than another is searched, not walked
RUN = 64  # coordinates that a probe looks up before it visits those that it found
SHORT = 16  # coordinates, which are not worth collecting first
RESUMING = 4  # fibers ahead, whose place in the next window is prefetched


class Cursor(NamedTuple):
    """A fiber that a loop walks, and the variable for its position."""

    level: Level
    fiber: Fiber
    at: Variable

    def named(self, suffix: str) -> Variable:
        return Variable(f"{self.at.name}_{suffix}")

    @property
    def end(self) -> Variable:
        return self.named("end")

    def start(self, at: Variable) -> imp.Block:
        return Let(at.name, INDEX, self.fiber.begin, VAR), Let(self.end.name, INDEX, self.fiber.end)

    def coordinate(self, at: Expression) -> Expression:
        return self.level.coordinate(self.fiber, at)

    def rest(self, at: Expression) -> Fiber:
        return self.fiber._replace(begin=at, end=self.end)


def loop(site: Site, step: ir.For, body: imp.Block) -> imp.Block:
    x, walked = site.index(step.index), cursors(step)
    first, last = ZERO, site.size(step.index)
    walks = [Cursor(site.level(ref), site.fiber(ref), site.cursor(ref)) for ref in walked]
    asked = (Directive(directives.UNROLL, (UNROLLING,)),) if ir.UNROLL in step.strategies else ()
    if ir.JAM in step.strategies:  # Its row is too long to be written out so many times.
        asked = (Directive(directives.JAM, (JAMMING,)),)
        body = tuple(without(each, directives.UNROLLED) if isinstance(each, Loop) else each for each in body)
    if step.split:
        first, last = site.beside(step.index, "from"), site.beside(step.index, "to")
        walks = [_between(cursor, first, last) for cursor in walks]
    if ir.VECTOR in step.strategies:
        return (vector_loop(site, step.index, body, asked),)
    if step.domain == TRUE:
        return (Loop(x.name, first, last, body, asked),)
    if site.window and site.window.index == step.index:
        return (Group(_resumed(site, walked[0], walks[0], body)),)
    if [step.domain] == walked:
        _, fiber, at = walks[0]
        return (Loop(at.name, fiber.begin, fiber.end, (Let(x.name, INDEX, walks[0].coordinate(at)), *body), asked),)
    if ir.PROBE in step.strategies:
        is_innermost = not any(isinstance(each, ir.For | ir.Drain) for each in ir.walk(step.body))
        return (Group(_probe(site, walked[0], walks[0], walks[1], body, asked, is_innermost)),)
    if step.domain == Meet(tuple(walked)):
        return (Group(_intersection(x, walks, body, gallops=ir.GALLOP in step.strategies)),)
    return (Group(_merge(site, step, walks, first, last, body)),)


def vector_loop(site: Site, index: str, body: imp.Block, asked: tuple[Directive, ...] = ()) -> Loop:
    is_short = site.kernel.fixed.get(site.kernel.ranges[index], LONGEST_UNROLLED + 1) <= LONGEST_UNROLLED
    unrolling = (Directive(directives.UNROLLED),) if is_short else asked
    return Loop(site.index(index).name, ZERO, site.size(index), body, (Directive(directives.VECTORIZE), *unrolling))


def _between(cursor: Cursor, first: Expression, last: Expression) -> Cursor:
    level, fiber, _ = cursor
    return cursor._replace(fiber=fiber._replace(begin=level.seek(fiber, first), end=level.seek(fiber, last)))


def _advance(at: Expression, by: Expression = ONE) -> Store:
    return Store(at, at + by)


def _intersection(x: Variable, walks: list[Cursor], body: imp.Block, gallops: bool) -> imp.Block:
    """Until all fibers agree, those that are behind the furthest move on."""
    start = [each for cursor in walks for each in cursor.start(cursor.at)]
    catching_up: list[imp.Statement] = [_advance(cursor.at, cursor.named("crd") < x) for cursor in walks]
    if gallops:
        shortest = walks[0].named("shortest")
        start.append(Let(shortest.name, INDEX, chained("sooner", (cursor.end - cursor.at for cursor in walks))))
        for n, cursor in enumerate(walks):
            start.append(Let(cursor.named("gallops").name, FLAG, cursor.end - cursor.at > shortest * GALLOP))
            leap = Store(cursor.at, cursor.level.seek(cursor.rest(cursor.at), x))
            catching_up[n] = Branch(cursor.named("gallops"), (leap,), (catching_up[n],))
    first, *others = coordinates = [cursor.named("crd") for cursor in walks]
    agree = chained("&&", map(first.equals, others))
    turn: imp.Block = (
        *(Let(cursor.named("crd").name, INDEX, cursor.coordinate(cursor.at)) for cursor in walks),
        Let(x.name, INDEX, chained("later", coordinates)),
        Branch(agree, (*body, *(_advance(cursor.at) for cursor in walks)), tuple(catching_up)),
    )
    return *start, While(chained("&&", (cursor.at < cursor.end for cursor in walks)), turn)


def _merge(
    site: Site, step: ir.For, walks: list[Cursor], first: Expression, last: Expression, body: imp.Block
) -> imp.Block:
    """Any domain. Each turn brings every fiber up to `next`, and finds the first coordinate where it may hold."""
    x, following = site.index(step.index), site.beside(step.index, "next")
    walked = dict(zip(cursors(step), walks))

    def candidate(domain: Condition) -> Expression:
        if isinstance(domain, Ref):
            return walked[domain].named("crd") if domain in walked else choice(site.test(domain), following, last)
        combination = "later" if isinstance(domain, Meet) else "sooner"
        return following if domain == TRUE else chained(combination, map(candidate, domain.parts))

    turn: list[imp.Statement] = []
    visit: list[imp.Statement] = []
    for cursor in walks:
        at, coordinate = cursor.named("next"), cursor.named("crd")
        turn.append(Store(at, cursor.level.seek(cursor.rest(at), following)))
        turn.append(Let(coordinate.name, INDEX, choice(at < cursor.end, cursor.coordinate(at), last)))
        visit += [Let(cursor.at.name, INDEX, choice(coordinate.equals(x), at, -1)), _advance(at, coordinate.equals(x))]
    # A plain union is sure to hold at its candidate. Any other domain is, once the fibers have been brought up to it.
    is_sure = isinstance(step.domain, Join) and all(part == TRUE or isinstance(part, Ref) for part in step.domain.parts)
    turn += [
        Let(x.name, INDEX, candidate(step.domain)),
        Branch(x < last if is_sure else x.equals(following), (*visit, *body)),
        Store(following, x + 1 if is_sure else call("later", x, following + 1)),
    ]
    start = (each for cursor in walks for each in cursor.start(cursor.named("next")))
    return *start, Let(following.name, INDEX, first, VAR), While(following < last, tuple(turn))


def _table(site: Site, ref: Ref, cells: Expression) -> Variable:
    """A new table of positions in the level that a reference ends in. It has one cell more, and starts as zeros."""
    tensor, table = site.tensors[ref.tensor], Variable(site.naming.unique(f"{site.cursor(ref).name}_table"))
    kind = tensor.index_type if tensor.is_input else INDEX
    zeros = call("zeroed", call("sooner", cells, limits.EXTENT) + 1, VALUE_BYTES[kind])
    site.scratch.append(Let(table.name, Pointer(kind), zeros))
    return table


def _probe(
    site: Site, ref: Ref, held: Cursor, other: Cursor, body: imp.Block, asked: tuple[Directive, ...], is_innermost: bool
) -> imp.Block:
    """An intersection, by a table that has the position of each coordinate in the fiber that is `held`.

    Whether a coordinate is listed is a coin toss, so a run of hits is collected without a branch, and then visited.
    In an innermost loop, a short fiber does not repay that, and its hits are visited as they come.
    """
    x, size = site.index(ref.indices[-1]), site.size(ref.indices[-1])
    table, begin, at = _table(site, ref, size), held.named("begin"), held.named("each")
    # Positions that other fibers left in the table lie outside this one. The last cell says which was listed last.
    bias = ONE if held.fiber.tensor.is_input else COMPRESSED.lost(held.fiber.tensor) + 1
    listing = Loop(at.name, begin, held.end, (Store(table[held.coordinate(at)], at + bias),))
    stamp, length = held.end - 1 + bias, held.end - begin
    first, following, gallops = other.named("begin"), other.named("next"), other.named("gallops")
    hits, count, hit, stop = (other.named(suffix) for suffix in ("hits", "count", "hit", "stop"))

    def collect(position: Expression, is_hit: Expression) -> imp.Block:
        return Store(hits[count], position), _advance(count, is_hit)

    each = other.named("each")
    is_listed = Cast(UNSIGNED, table[other.coordinate(each)] - bias - begin) < Cast(UNSIGNED, length)
    looking_up = (
        Let(stop.name, INDEX, call("sooner", following + RUN, other.end)),
        Loop(each.name, following, stop, collect(each, is_listed), (Directive(directives.UNROLL, (UNROLLING,)),)),
        Store(following, stop),
    )
    # In a fiber that is much longer, each held coordinate is searched for instead.
    search = (
        Let(x.name, INDEX, held.coordinate(at)),
        Let(other.at.name, INDEX, other.level.nearest(other.rest(first), x)),
        *collect(other.at, other.coordinate(other.at).equals(x)),
    )
    searching = (
        Let(stop.name, INDEX, call("sooner", held.named("next") + RUN, held.end)),
        Loop(at.name, held.named("next"), stop, search),
        Store(held.named("next"), stop),
        Branch(stop.equals(held.end), (Store(following, other.end),)),
    )
    visit = (
        Let(other.at.name, INDEX, hits[hit]),
        Let(x.name, INDEX, other.coordinate(other.at)),
        Let(held.at.name, INDEX, table[x] - bias),
    )
    run = (
        Let(hits.name, FixedArray(INDEX, Number(RUN)), kind=VAR),
        Let(count.name, INDEX, ZERO, VAR),
        Branch(~gallops, looking_up, searching),
        Loop(hit.name, ZERO, count, (*visit, *body), asked),
    )
    in_runs = Let(gallops.name, FLAG, other.end - first > length * (2 * GALLOP)), While(following < other.end, run)
    found = Let(other.at.name, INDEX, each), *visit[1:], *body
    at_once = Loop(each.name, first, other.end, (Branch(is_listed, found),))
    return (
        *held.start(held.named("next")),
        *other.start(following),
        Let(begin.name, INDEX, held.named("next")),
        Let(first.name, INDEX, following),
        Branch((begin < held.end) & table[size].differs(stamp), (listing, Store(table[size], stamp))),
        *((Branch(other.end - first <= SHORT, (at_once,), in_runs),) if is_innermost else in_runs),
    )


def _resumed(site: Site, ref: Ref, cursor: Cursor, body: imp.Block) -> imp.Block:
    """A fiber within a window. A table holds where the last window left it, which the hardware cannot foresee."""
    index, parent, at = ref.indices[-1], site.position(ref.prefix(-1)), cursor.at
    fibers, ahead = site.count(ref.prefix(-1)), cursor.named("ahead")
    table = _table(site, ref, fibers)
    turn = Let(site.index(index).name, INDEX, cursor.coordinate(at)), *body, _advance(at)
    return (
        Let(ahead.name, INDEX, table[call("sooner", parent + RESUMING, fibers)]),
        Do(call("prefetch", cursor.coordinate(ahead).address)),
        Do(call("prefetch", site.values(ref.tensor) + ahead)),
        Let(at.name, INDEX, choice(site.beside(index, "from"), table[parent], cursor.fiber.begin), VAR),
        Let(cursor.end.name, INDEX, cursor.fiber.end),
        While((at < cursor.end) & (cursor.coordinate(at) < site.beside(index, "to")), turn),
        Store(table[parent], at),
    )
