"""sched to imp: a kernel that runs a list of products of tiles.

A pattern of tiles is small, so its products are worked out beforehand, exactly, and once for many calls. What is left
of the loops over tiles is the order of that list. The kernel takes an array of tiles for each input, and these tables:

steps    four numbers for each step: twice its term's number, plus 1 if it adds to its target; the target; the place of
         its first factor in `factors`; and how many products it sums
factors  for each product, the number of each factor's tile
tasks    the first step of each task. A task runs on one thread, which has fused intermediates of its own.
stages   the first task of each stage. Its tasks are independent, and all end before the next stage starts.
sizes    the tiles of each intermediate, and then for each dense result the stride of each level, and its cells

A vector may reach one cell past the last tile of an array, so that cell must be readable. Its value does not matter.
Padding is zero, and zero times an infinity is NaN. So the kernel tells by its status if a result is not all finite.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import imp, tiles
from const.dialects.diagnostics import Error
from const.dialects.imp import CONST, VAR, Branch, Directive, Do, Goto, Label, Let, Loop, Return, Store, Threads
from const.dialects.imp.directives import DYNAMIC
from const.dialects.imp.expressions import (
    FLAG,
    INDEX,
    ONE,
    VALUE,
    ZERO,
    Cast,
    Expression,
    Field,
    FixedArray,
    Number,
    Pointer,
    Variable,
    call,
    chained,
    choice,
)
from const.dialects.imp.module import LISTENS, THREADS, Formal, Function, ImpKernel
from const.dialects.notation import Assign, Declaration, Extent, Term
from const.dialects.operators.selections import WHERE
from const.dialects.sched import Schedule
from const.dialects.tiles import TileNest
from const.passes.lower_levels.frame import STATUS, listening
from const.passes.lower_levels.tidying import tidied
from const.passes.lower_tiles.products import TileProduct
from const.passes.manager import Pass, Remark
from const.passes.templating import stems

NOT_FINITE = 4  # the kernel's status
TABLES = {"steps": "i32", "factors": "i32", "tasks": "i64", "stages": "i64", "sizes": "i64"}
STEPS, FACTORS, TASKS, STAGES, SIZES = (Variable(f"{name}_vals") for name in TABLES)
STEP, CHECKS, FAILED = Variable("step"), Variable("checks"), Variable("failed")
LINE_CELLS = 16  # each thread's intermediates start on a cache line


@dataclass(frozen=True)
class LowerTiles(Pass):
    """Lower a schedule over tiles to register-blocked products, and a loop that runs a list of them."""

    name, source, target = "lower-tiles", "sched", "imp"
    polls: bool = False  # whether Ctrl-C stops the kernel, as after --poll-signals
    marks: bool = False  # whether it notes which statement it is in, as after --mark-statements

    def run(self, module: Schedule, remark: Remark) -> ImpKernel:
        _check(module)
        kernel = _TileLowering(module, self.marks).kernel(self.polls)
        remark(f"the products of tiles have {len(kernel.functions)} shapes, and each has a function")
        return kernel


def _check(schedule: Schedule) -> None:
    if not tiles.is_split(schedule):
        raise Error("--lower-tiles takes a network over tiles, which --split-blocks makes", schedule.at)
    inside, terms = tiles.inner_extents(schedule), [term for s in schedule.statements for term in s.terms]
    is_plain = all(term.is_real_product for term in terms)
    if (
        not schedule.settings.ring.is_arithmetic
        or schedule.value_type[0] == "i"
        or (schedule.is_complex and not is_plain)
    ):
        cause = "--lower-tiles takes sums and products of floating-point values, and real quotients and functions"
        raise Error(cause, schedule.results[-1].at)
    for t in schedule.results:
        if inside and not t.sparse and tiles.inner_layout(t)[-1:] not in ((), tiles.outer_layout(t)[-1:]):
            raise Error("the innermost mode of a dense result's tiles must be that of the whole array", t.at)
    for name, statement in schedule.producers.items():
        kept = tiles.outer(schedule, statement.target)
        if {*(statement.loops or ())[: len(kept)]} != {*kept} or schedule.fused(name) > len(kept):
            raise Error("the loops of a statement over tiles must start with those of its target's tiles", statement.at)
        if statement.terms[0].extreme and not _can_reduce(schedule, statement):
            cause = (
                "over tiles, reduce(...) takes the greatest abs(...), or has patterns and is read only by where(...)"
            )
            raise Error(cause, statement.at)
        halves = (
            r for r in statement.operands if r.tensor in schedule.producers and schedule.tensors[r.tensor].symmetric
        )
        for ref in halves:
            if len(statement.operands) > 1 or schedule.fused(ref.tensor):
                raise Error(f"the symmetric '{ref.tensor}' must be stored whole, and be read only by a copy", ref.at)
        for ref in statement.refs:
            if not inside.keys().isdisjoint(tiles.outer(schedule, ref)):
                raise Error(f"{ref.plain} counts its tiles by an index that runs within a tile elsewhere", ref.at)


def _can_reduce(schedule: Schedule, statement: Assign) -> bool:
    (term,), readers = statement.terms, schedule.readers.get(statement.target.tensor, ())
    is_guarded = bool(readers) and all(s.terms[0].operator is WHERE and ref is s.operands[1] for s, ref in readers)
    return tiles.ignores_padding(schedule, term) and (is_guarded or not term.needed[0].pattern)


class _TileLowering:
    def __init__(self, schedule: Schedule, marks: bool) -> None:
        self.schedule, self.nests, self.marks = schedule, tiles.nests(schedule), marks
        self.results = [tensor.name for tensor in schedule.results]
        self.held = [name for nest in self.nests if (name := nest.statement.target.tensor) not in self.results]
        forms = [*tiles.operands(schedule), *((name, False) for name in (*self.held, *self.results))]
        names = stems(f"{name}pattern" if is_pattern else name for name, is_pattern in forms)
        self.arrays = {form: Variable(f"{name}_tiles") for form, name in zip(forms, names)}
        self.functions: dict[tuple[object, ...], Function] = {}
        self.checks = 1  # the longest row of the results' tiles

    def kernel(self, polls: bool) -> ImpKernel:
        schedule = self.schedule
        real = {"c64": "f32", "c128": "f64"}.get(schedule.value_type, schedule.value_type)
        given = [self.arrays[form] for form in tiles.operands(schedule)]
        results = [self.arrays[name, False] for name in self.results]
        operands = {f"{array.name}_in": (array, real) for array in given}
        operands |= {name: (Variable(f"{name}_vals"), kind) for name, kind in TABLES.items()}
        arrays = [
            Let(array.name, Pointer(VALUE if kind == real else kind, writable=False), Field(Variable(name), "vals"))
            for name, (array, kind) in operands.items()
        ]
        arrays += (Let(each.name, Pointer(VALUE), Field(Variable(f"{each.name}_out"), "vals")) for each in results)
        body = tidied((*arrays, *self._body(polls)))
        inputs = tuple(_formal(name, kind) for name, (_, kind) in operands.items())
        computes = tuple(replace(nest.statement, loops=None) for nest in self.nests)
        outputs = tuple(_formal(f"{each.name}_out", real) for each in results)
        functions, settings = tuple(self.functions.values()), schedule.settings.with_results(())
        return ImpKernel(inputs, outputs, functions, body, computes, at=schedule.at, settings=settings)

    def _cells(self, name: str) -> int:
        return tiles.cells(self.schedule.tensors[name]) * (1 + self.schedule.is_complex)

    def _body(self, polls: bool) -> imp.Block:
        create: list[imp.Statement] = [Branch(THREADS < 1, (Store(THREADS, ONE),))]
        own: list[imp.Statement] = []
        memories: list[Expression] = []
        for n, name in enumerate(self.held):
            array, count = self.arrays[name, False], call("times", SIZES[n], self._cells(name))
            if self.schedule.fused(name):
                stride, memory = Variable(f"{array.name}_stride"), Variable(f"{array.name}_all")
                create.append(Let(stride.name, INDEX, (count + (LINE_CELLS - 1)) // LINE_CELLS * LINE_CELLS))
                own.append(Let(array.name, Pointer(VALUE), memory + call("thread_number") * stride))
                array, count = memory, call("times", THREADS, stride)
            create.append(Let(array.name, Pointer(VALUE), call("allocate", count + 1, Variable("VALUE_BYTES"))))
            memories.append(array)
        work: imp.Block = (
            Let(FAILED.name, FLAG, ZERO, VAR),
            self._stages(tuple(own), polls),
            Store(STATUS, choice(FAILED, Variable("NOT_FINITE"), 0)),
        )
        if memories:
            work = Branch(~chained("&&", memories), (Goto("clean_up"),)), imp.Group(work), Label("clean_up")
        create += (
            Let("NOT_FINITE", INDEX, Number(NOT_FINITE), CONST),
            Let(STATUS.name, FLAG, Variable("OUT_OF_MEMORY"), VAR),
        )
        status: Expression = STATUS
        if polls:
            listen, status = listening(status)
            create += listen
        return *create, *work, *(Do(call("free", memory)) for memory in memories), Return(status)

    def _stages(self, own: imp.Block, polls: bool) -> Loop:
        stage, task, last, number, lane = map(Variable, ("stage", "task", "last_task", "number", "lane"))
        terms = [(nest, term) for nest in self.nests for term in nest.statement.terms]
        turn = Let(STEP.name, Pointer("i32", writable=False), STEPS + number * 4), *self._dispatch(terms, 0)
        steps: imp.Statement = Loop(number.name, TASKS[task], TASKS[task + 1], turn)
        steps = Branch(~call("interrupted", LISTENS), (steps,)) if polls else steps
        is_finite = (CHECKS[lane] - CHECKS[lane]).equals(0)
        team = (
            *own,
            Let(CHECKS.name, FixedArray(VALUE, Number(self.checks)), kind=VAR),
            Loop(lane.name, ZERO, Number(self.checks), (Store(CHECKS[lane], ZERO),)),
            Loop(task.name, STAGES[stage], last, (steps,), (Directive(DYNAMIC),)),
            Loop(
                lane.name, ZERO, Number(self.checks), (Branch(~is_finite, (Do(call("raise_flag", FAILED.address)),)),)
            ),
        )
        count = Field(Variable("stages"), "shape")[0] - 1
        return Loop(stage.name, ZERO, count, (Let(last.name, INDEX, STAGES[stage + 1]), Threads(THREADS, team)))

    def _dispatch(self, terms: list[tuple[TileNest, Term]], first: int) -> imp.Block:
        """Finds a step's term by halving."""
        if half := len(terms) // 2:
            below, above = self._dispatch(terms[:half], first), self._dispatch(terms[half:], first + half)
            return (Branch(STEP[0] < 2 * (first + half), below, above),)
        nest, term = terms[0]
        marks = [Do(call("profile_enter", self.nests.index(nest) + 1))] * self.marks
        return imp.Note(str(Assign(nest.statement.target, (term,)))), *marks, self._product(nest, term)

    def _product(self, nest: TileNest, term: Term) -> Do:
        """The call of a term's function, which terms of one shape share."""
        name, product = nest.statement.target.tensor, TileProduct(self.schedule, nest, term)
        function = product.function(f"product{len(self.functions) + 1}")
        function = self.functions.setdefault((function.parameters, function.body), function)
        target = self.arrays[name, False] + Cast(INDEX, STEP[1]) * (1 if product.is_strided else self._cells(name))
        arguments = [target, *(self.arrays[tiles.stored_form(ref)] for ref in term.factors)]
        arguments += [FACTORS + STEP[2], STEP[3], STEP[0] % 2]
        if product.is_result:
            self.checks = max(self.checks, product.lane.extent)
            earlier = self.schedule.results[: self.results.index(name)]
            strides = SIZES + (len(self.held) + sum(t.order + 1 for t in earlier if not t.sparse))
            arguments += [CHECKS, *[strides] * product.is_strided]
        return Do(call(function.name, *arguments))


def _formal(name: str, kind: str) -> Formal:
    return Formal(name, (f"{name}_size",), Declaration(name, False, (Extent(),), kind))
