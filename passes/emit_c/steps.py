"""Works out what each step's template needs to know. The C itself is in templates/steps.c.j2."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from const.dialects import loop as ir
from const.dialects.conditions import TRUE, Condition, Join, Meet
from const.dialects.loop_scope import Scope, anchor, cursors
from const.dialects.notation import COMPRESSED, MARKED, REGISTER, Assign, Ref, Term, fresh, leading
from const.passes.emit_c.comments import owner
from const.passes.emit_c.names import CTensor, Names, scaled
from const.passes.templating import macro, template, words

BATCH_CELLS, BATCH_ROWS = 16384, range(8, 65)


@dataclass(frozen=True)
class Fiber:
    """A stretch of a compressed level."""

    at: str
    crd: str
    begin: str
    end: str
    bits: str  # of its coordinates


@dataclass(frozen=True)
class Side:
    """The rows or the columns of a batch."""

    cells: int
    saved: bool  # whether it changes during the batch, so that a pointer to it will not do


@dataclass(frozen=True)
class MatrixProduct:
    stem: str
    target: CTensor
    address: str
    rows: Side
    columns: Side

    @property
    def length(self) -> int:
        """As many as keep the saved rows in the cache."""
        saved = max((side.cells for side in (self.rows, self.columns) if side.saved), default=1)
        return min(max(BATCH_CELLS // saved, BATCH_ROWS[0]), BATCH_ROWS[-1])


@dataclass(frozen=True)
class Emitter:
    kernel: ir.LoopKernel
    c: Names
    owners: dict[str, Assign]
    batches: list[MatrixProduct] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    scratch: list[CTensor] = field(default_factory=list)  # the tables and batches of this thread
    scope: Scope = field(default_factory=Scope)
    failure: str = "clean_up"  # the label that cleans up
    batch: MatrixProduct | None = None
    window: ir.Window | None = None
    marked: Assign | None = None  # the statement that a comment further out has named

    def render(self, step: str, **context: object) -> str:
        return str(macro("steps.c.j2", step)(self.c, **context))

    def function(self) -> str:
        body = self.block(self.kernel.body)
        regions = (step for step in ir.walk(self.kernel.body) if isinstance(step, ir.Parallel))
        private = {array.stem for region in regions for array in self.private(region)}
        owned = [a for a in self.c.arrays.values() if a.kind != "input" and a.stem not in private] + self.scratch
        return template("function.c.j2").render(c=self.c, body=body, owned=owned, words=words(body))

    def private(self, region: ir.Parallel) -> list[CTensor]:
        """The workspaces that are used nowhere else. Each thread has its own."""
        inside, everywhere = ([ref.tensor for ref in ir.refs_in(b)] for b in (region.body, self.kernel.body))
        names = [name for name in self.c.arrays if name in ir.written(region.body)]
        return [self.c.arrays[name] for name in names if inside.count(name) == everywhere.count(name)]

    def block(self, block: ir.Block) -> str:
        scope, marked, code = self.scope, self.marked, list[str]()
        for before, step in zip((None, *block), block):
            statement = self.marked or owner(step, self.owners)
            code.append(replace(self, scope=scope, marked=statement).step(step))
            if self.initializes(before, step):
                code[-2:] = [
                    self.render("declaration", type=self.c.scalar_type(ir.refs_of(step)[0].tensor), update=code[-1])
                ]
            if statement and statement != marked:
                code[-1], marked = self.render("nest", statement=statement, code=code[-1]), statement
            scope = scope.after(step)
        return "\n".join(code)

    def initializes(self, before: ir.Step | None, step: ir.Step) -> bool:
        """Whether a step stores to the scalar that the one before has just declared."""
        match before, step:
            case ir.Clear(ref), ir.Update(target, _, False) if ref == target and target not in ir.refs_of(step)[1:]:
                return self.c.arrays[ref.tensor].kind == "scalar" and not self.c.arrays[ref.tensor].live
        return False

    def body(self, step: ir.Nested) -> str:
        return replace(self, scope=self.scope.inside(step)).block(step.body)

    def step(self, step: ir.Step) -> str:
        c, failure = self.c, self.failure
        match step:
            case ir.For(strategy=strategy) if strategy == ir.VECTOR:
                return "\n".join(self.vector_loop(step.index, u) for u in step.body if isinstance(u, ir.Update))
            case ir.For():
                return self.loop(step)
            case ir.If(condition):
                return self.render("branch", condition=self.test(condition), body=self.body(step))
            case ir.Find(ref):
                return self.render("find", fiber=self.fiber(ref), index=c.index(ref.indices[-1]))
            case ir.Insert(ref) | ir.Append(ref):
                return self.render("insert", ref=ref, array=c.arrays[ref.tensor], failure=failure)
            case ir.Screen(ref):
                return self.render("screen", ref=ref, array=c.arrays[ref.tensor])
            case ir.Mirror(target, source):
                c.share_cursor(target, source)
                arrays = {"array": c.arrays[target.tensor], "source": c.arrays[source.tensor]}
                return self.render("mirror", failure=failure, **arrays)
            case ir.Clear(ref):
                return self.render("clear", ref=ref, array=c.arrays[ref.tensor])
            case ir.Drain(ref, (ir.Compress(_, source) as row,)) if source.prefix(-1) == ref:
                body = self.compress(row, clears=True)  # while the row is at hand
                return self.render("drain", ref=ref, array=c.arrays[ref.tensor], body=body, cleared=True)
            case ir.Drain(ref, (ir.Append(target), copy)) if self.moves_fiber(ref, target, copy):
                arrays = {"array": c.arrays[ref.tensor], "target": c.arrays[target.tensor]}
                return self.render("drain_fiber", ref=target, failure=failure, **arrays)
            case ir.Drain(ref):
                return self.render("drain", ref=ref, array=c.arrays[ref.tensor], body=self.body(step), cleared=False)
            case ir.Compress():
                return self.compress(step, clears=False)
            case ir.Update(target, term, adds):
                factors = self.product(term, term.factors)
                return self.render(
                    "update", array=c.arrays[target.tensor], target=c.element(target), adds=adds, product=factors
                )
            case ir.Prefetch():
                return self.prefetch(step)
            case ir.Window(index, size):
                body = replace(self, window=step).body(step)
                return self.render("window", stem=c.stems[index], extent=c.range(index), size=size, body=body)
            case ir.Poll():
                return self.render("poll", failure=failure)
            case ir.Batch():
                return self.batched(step)
            case ir.Push(rows, columns):
                sides = [ref.prefix(sum(i in self.scope.indices for i in ref.indices)) for ref in (rows, columns)]
                return self.render("push", batch=self.batch, refs=sides)
            case ir.Parallel(target):
                split = next(inner for inner in ir.walk(step.body) if isinstance(inner, ir.For) and inner.split)
                self.labels.append(label := fresh(f"{c.arrays[target.tensor].stem}_failed", self.labels))
                region = replace(self, failure=label, scratch=[])
                body, private = region.body(step), self.private(step) + region.scratch
                return self.render(
                    "parallel", region=step, array=c.arrays[target.tensor], private=private, body=body,
                    outermost=step.body == (split,), label=label, failure=failure,
                )  # fmt: skip

    def product(self, term: Term, refs: Sequence[Ref]) -> str:
        """Of a term's coefficient and some of its factors."""
        factors = [self.c.factor(ref) for ref in refs]
        factors = [f"quotient({', '.join(factors)})"] if term.is_quotient else factors
        return self.c.math.product([f"(value){term.coefficient!r}"] * (term.coefficient != 1) + factors)

    def moves_fiber(self, source: Ref, target: Ref, copy: ir.Step) -> bool:
        scalars = self.kernel.tensors[source.tensor].formats == (MARKED,)
        last = target.indices[-1:] == source.indices and source.indices[0] not in target.indices[:-1]
        return scalars and last and copy == ir.Update(target, Term((source,)), adds=False)

    def compress(self, step: ir.Compress, clears: bool) -> str:
        c = self.c
        vector = step.strategy == ir.VECTOR and c.value_type in ("float", "double") and c.coordinate_type == "int32_t"
        vector = vector and not self.kernel.result.threshold and not c.math.ring.absent
        context = {"ref": step.target, "array": c.arrays[step.target.tensor], "source": step.source}
        return self.render("compress", vector=vector, clears=clears, failure=self.failure, **context)

    # Loops

    def test(self, condition: Condition) -> str:
        if condition == TRUE:
            return "1"
        if not isinstance(condition, Ref):
            parts = (self.test(p) if isinstance(p, Ref) else f"({self.test(p)})" for p in condition.parts)
            return (" && " if isinstance(condition, Meet) else " || ").join(parts)
        if condition.indices:
            return f"{self.c.cursor(condition)} >= 0"
        return self.render("nonempty", array=self.c.arrays[condition.tensor]).strip()

    def fiber(self, ref: Ref) -> Fiber:
        array, level, parent = self.c.arrays[ref.tensor], len(ref.indices) - 1, self.c.position(ref.prefix(-1))
        bounds = [f"{array.pos(level)}[{at}]" for at in (parent, "1" if parent == "0" else f"{parent} + 1")]
        above = anchor(array.tensor, ref.prefix(-1))
        if above.indices and above not in self.scope.facts:
            bounds = [f"({self.test(above)} ? {bound} : 0)" for bound in bounds]
        width = array.index_type if array.kind == "input" else self.c.coordinate_type
        return Fiber(self.c.cursor(ref), array.crd(level), bounds[0], bounds[1], width[3:5])

    def loop(self, loop: ir.For) -> str:
        c, walked, body = self.c, cursors(loop), self.body(loop)
        fibers, stem = [self.fiber(ref) for ref in walked], c.stems[loop.index]
        first, last = (f"{stem}_from", f"{stem}_to") if loop.split else ("0", str(c.range(loop.index)))
        if loop.split:
            fibers = [
                replace(
                    f,
                    begin=f"seek{f.bits}({f.crd}, {f.begin}, {f.end}, {first})",
                    end=f"seek{f.bits}({f.crd}, {f.begin}, {f.end}, {last})",
                )
                for f in fibers
            ]
        context = {"index": c.index(loop.index), "fibers": fibers, "body": body}
        if loop.domain == TRUE:
            code = self.render("dense_loop", first=first, last=last, **context)
        elif self.window and self.window.index == loop.index:
            array, above = c.arrays[walked[0].tensor], walked[0].prefix(-1)
            self.scratch.append(table := c.table(walked[0], array.count(len(above.indices) - 1)))
            code = self.render("resumed_loop", stem=stem, array=array, table=table, parent=c.position(above), **context)
        elif loop.strategy == ir.UNROLL:
            code = self.render(
                "unrolled_loop", used=c.index(loop.index) in words(body), total=self.total(loop), **context
            )
        elif [loop.domain] == walked:
            code = self.render("fiber_loop", used=c.index(loop.index) in words(body), **context)
        elif loop.strategy == ir.PROBE:
            self.scratch.append(table := c.table(walked[0], last))
            code = self.render("probe", table=table, array=c.arrays[walked[0].tensor], **context)
        elif loop.domain == Meet(tuple(walked)):
            code = self.render("intersection", gallop=loop.strategy == ir.GALLOP, **context)
        else:
            flat = isinstance(loop.domain, Join) and all(p == TRUE or isinstance(p, Ref) for p in loop.domain.parts)
            candidate = self.candidate(loop.domain, c.index(loop.index), last, walked)
            code = self.render("merge", first=first, last=last, candidate=candidate, flat=flat, **context)
        return self.split(loop, code) if loop.split else code

    def total(self, loop: ir.For) -> str | None:
        """The scalar that a loop adds to, if that is all that it does."""
        match loop.body:
            case (ir.Update(target, _, True) as step,) if target not in ir.refs_of(step)[1:]:
                array = self.c.arrays[target.tensor]
                return array.name if array.kind == "scalar" else None
        return None

    def candidate(self, domain: Condition, index: str, last: str, walked: list[Ref]) -> str:
        """A coordinate before which the domain does not hold again."""
        if domain == TRUE:
            return index
        if isinstance(domain, Ref):
            return f"{self.c.cursor(domain)}_crd" if domain in walked else f"({self.test(domain)} ? {index} : {last})"
        first, *rest = (self.candidate(part, index, last, walked) for part in domain.parts)
        return (
            ("later(" if isinstance(domain, Meet) else "sooner(") * len(rest) + first + "".join(f", {r})" for r in rest)
        )

    def split(self, loop: ir.For, code: str) -> str:
        c, by = self.c, loop.split and loop.split.by
        context = {"stem": c.stems[loop.index], "size": c.range(loop.index), "loop": code}
        if not by:
            return self.render("split", array=None, level=0, below=0, begin="", end="", **context)
        array, level = c.arrays[by.tensor], len(by.indices) - 1
        below = leading(each == COMPRESSED for each in array.tensor.formats[level + 1 :])
        if array.tensor.formats[level] == COMPRESSED:
            begin, end = self.fiber(by).begin, self.fiber(by).end
        else:
            begin = scaled(c.position(by.prefix(-1)), str(c.range(loop.index))) if level else "0"
            end = f"{begin} + {c.range(loop.index)}" if level else str(c.range(loop.index))
        return self.render("split", array=array, level=level, below=below, begin=begin, end=end, **context)

    def vector_loop(self, index: str, update: ir.Update) -> str:
        c, target, term = self.c, update.target, update.term
        rows = [ref for ref in term.factors if index in ref.indices]
        scale = self.product(term, [ref for ref in term.factors if ref not in rows])

        def product(number: str) -> str:
            return c.math.product(
                ["scale"] * bool(scale), [c.vector(ref, number) for ref in rows], f"{c.range(index).stem}_vec"
            )

        scalar = self.step(ir.For(index, TRUE, (update,))) if c.range(index).fixed is None else ""
        return self.render(
            "vector_loop" if index in target.indices else "vector_sum", size=c.range(index), update=update,
            array=c.arrays[target.tensor], scale=scale, product=product, broadcast=not rows, scalar=scalar,
        )  # fmt: skip

    def prefetch(self, step: ir.Prefetch) -> str:
        c, array, cursor = self.c, self.c.arrays[step.ref.tensor], self.c.arrays[step.cursor.tensor]
        level, fiber = len(step.ref.indices), self.fiber(step.cursor)
        outer = c.position(step.ref.prefix(-1))
        position = "ahead" if outer == "0" else f"{scaled(outer, str(array.ranges[level - 1]))} + ahead"
        return self.render(
            "prefetch", array=array, level=level, fiber=fiber, distance=step.distance, position=position,
            count=cursor.count(len(step.cursor.indices) - 1), offset=scaled(position, array.cells(level)),
        )  # fmt: skip

    def batched(self, step: ir.Batch) -> str:
        c, (push,) = self.c, ir.pushes(step.body)
        free = [index for index in step.target.indices if index not in self.scope.indices]

        def side(ref: Ref) -> Side:
            cells = math.prod(c.range(index).fixed or 1 for index in free if index in ref.indices)
            return Side(cells, ref.tensor in ir.written(step.body) or c.arrays[ref.tensor].kind == REGISTER)

        array, address = c.arrays[step.target.tensor], c.address(step.target.prefix(-len(free)))
        batch = MatrixProduct(
            f"{array.stem}_batch{len(self.batches) or ''}", array, address, side(push.rows), side(push.columns)
        )
        self.batches.append(batch)
        self.scratch.append(replace(array, stem=batch.stem, kind="batch"))  # a thread's stack may be too small for it
        return self.render("batch", batch=batch, adds=step.adds, body=replace(self, batch=batch).body(step))
