"""The loop dialect's verifier: everything that a step uses is bound, present and of the right format."""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects import declarations, levels
from const.dialects import loop as ir
from const.dialects.conditions import TRUE, Meet, leaves
from const.dialects.diagnostics import Error, Located, require
from const.dialects.levels import FUSED, REGISTER
from const.dialects.loop_scope import Access, Scope, anchor, can_jam, can_mirror, cursors, is_local, vector_obstacle
from const.dialects.notation import ONES, Ref, listed

MOST_FIXED = 4096  # cells in a register workspace, or in a row of a batch


def verify(kernel: ir.LoopKernel) -> None:
    refs, computed = ir.refs_in(kernel.body), ir.written(kernel.body)
    declarations.verify(kernel.declared, refs, [level for level in levels.every().values() if level is not FUSED])
    for ref in refs:
        declarations.lookup(ref, kernel.tensors, whole=False)
    results = tuple(tensor.name for tensor in kernel.results)
    require(results and computed >= {*results}, "the last tensor declared must be written", kernel)
    require(kernel.settings.results in ((), results), "the results must be declared last, and in order", kernel)
    for index, size in kernel.constants:
        require(index in kernel.ranges, f"no reference has index '{index}'", kernel)
        require(
            kernel.ranges[index].extent == (size, True), f"the extent of '{index}' is not declared as {size}", kernel
        )
        require(0 < size <= MOST_FIXED, f"a fixed extent must be from 1 to {MOST_FIXED}", kernel)
    inputs = {tensor.name for tensor in kernel.inputs}
    for tensor in kernel.declared:
        if tensor.name in inputs or tensor.name in results:
            require({*tensor.formats} <= {*levels.PACKED}, "only a workspace may have such levels", tensor)
        if tensor.uniform and tensor.name in computed:
            is_folded = tensor.uniform == ONES and tensor.name not in results and tensor.depth == tensor.order
            require(is_folded, "of computed tensors, only a workspace of sparse levels may be uniform(ones)", tensor)
        if REGISTER in tensor.formats:
            fixed = tensor.order == 1 and kernel.levels(tensor.name)[0] in kernel.fixed
            require(fixed, "a register workspace has one mode, of fixed extent", tensor)
        elif tensor.name in computed:
            declarations.verify_assembled(tensor)
        for dimension in kernel.levels(tensor.name):
            given = dimension in kernel.ranges.values() and any(mode.tensor in inputs for mode in dimension.modes)
            require(given, f"no index of an input gives '{tensor.name}' its extents", tensor)
    terms = [step.term for step in ir.walk(kernel.body) if isinstance(step, ir.Update)]
    declarations.verify_types(terms, kernel.tensors, kernel.results, kernel.settings)
    declarations.verify_inputs(
        [*refs, *(f for t in terms for f in t.factors)], kernel.tensors, computed, kernel.settings, may_fold=True
    )
    _Place(kernel, Scope(), ()).block(kernel.body)


@dataclass(frozen=True)
class _Place:
    kernel: ir.LoopKernel
    scope: Scope
    around: tuple[ir.Nested, ...]

    def block(self, block: ir.Block) -> None:
        scope = self.scope
        for step in block:
            replace(self, scope=scope).step(step)
            if isinstance(step, ir.Nested):
                _Place(self.kernel, scope.inside(step), (*self.around, step)).block(step.body)
            scope = scope.after(step)

    def step(self, step: ir.Step) -> None:
        kernel, tensors = self.kernel, self.kernel.tensors
        match step:
            case ir.For():
                self.loop(step)
            case ir.If(condition):
                for leaf in leaves(condition):
                    self.testable(leaf)
            case ir.Find(ref):
                self.level(ref)
                self.bound(ref)
                require(ref not in self.scope.positions, f"{_text(ref)} already has a position", ref)
            case ir.Insert(ref) | ir.Append(ref) | ir.Drain(ref):
                walked = [level for level in levels.every().values() if level.walked]
                tensor, kinds = tensors[ref.tensor], walked if isinstance(step, ir.Append) else levels.tracked()
                suits = tensor.depth and tensor.formats[0] in kinds and len(ref.indices) == tensor.depth
                require(suits, f"{_text(ref)} must index exactly the {listed(kinds, ' or ')} levels of a tensor", ref)
                require(ref not in self.scope.positions, f"{_text(ref)} already has a position", ref)
                require(not self.is_mirrored(ref), f"'{ref.tensor}' is a mirror, and has its entries already", ref)
                if isinstance(step, ir.Drain):
                    self.unbound(ref.indices, ref)
                else:
                    self.bound(ref)
            case ir.Screen(ref):
                require(tensors[ref.tensor].threshold, f"'{ref.tensor}' has no threshold", ref)
                self.value(ref)
            case ir.Mirror(target, source):
                cause = f"{_text(target)} must be a computed tensor's compressed levels, and {_text(source)} an input's"
                require(can_mirror(kernel, target, source), cause, step)
                uses = (inner for inner in ir.walk(kernel.body) if target.tensor in ir.written([inner]))
                alone = sum(isinstance(inner, ir.Mirror | ir.Append | ir.Compress | ir.Clear) for inner in uses) == 1
                is_placed = not (self.around and kernel.is_result(target.tensor))
                require(
                    alone and is_placed, "a mirror alone adds entries, and a result's stands outside all loops", step
                )
                self.addressable(step.part, present=False)
            case ir.Fewer(count, indices):
                self.value(count)
                require(not count.indices and indices, "fewer compares a scalar with at least one index", step)
                for index in indices:
                    require(index in kernel.ranges, f"no reference has index '{index}'", step)
            case ir.Clear(ref):
                tensor = tensors[ref.tensor]
                self.bound(ref)
                is_drained = any(level.tracked for level in tensor.formats)
                require(not is_drained, f"a {listed(levels.tracked(), ' or ')} workspace is emptied by drain", ref)
                in_memory = not tensor.depth and not is_local(kernel, tensor)
                require(not ref.indices or in_memory, "only a dense tensor is cleared in part", ref)
                again = ref.tensor in self.scope.cleared and not ref.indices
                require(not again, f"'{ref.tensor}' is already cleared in this scope", ref)
            case ir.Compress(target, source, strategy):
                rows = target.indices[-1:]
                whole = all(level.walked for level in declarations.lookup(target, tensors).formats)
                require(rows and whole, f"every level of '{target.tensor}' must be compressed", target)
                self.bound(target.prefix(-1))
                self.row(source, rows)
                require(tensors[source.tensor] not in kernel.inputs, "compress reads a workspace", source)
                require(strategy in (None, ir.VECTOR), f"only a loop can {strategy}", step)
            case ir.Update(target, term):
                declarations.verify_operators([term])
                require(step.adds or not term.extreme, f"{term.operator.described} needs +=", step)
                require(not tensors[target.tensor].uniform, f"'{target.tensor}' is uniform, so it has no values", step)
                for ref in (target, *term.factors):
                    self.value(ref)
            case ir.Check(ref):
                is_matrix = tensors[ref.tensor].formats == (levels.DENSE, levels.COMPRESSED)
                suits = is_matrix and bool(ref.indices) and tensors[ref.tensor] in kernel.inputs
                require(suits, "a check takes a row or an entry of an input in CSR", step)
                self.addressable(ref)
            case ir.Prefetch(ref, distance, cursor):
                is_count = isinstance(distance, int) and distance >= 0
                require(is_count, f"a prefetch looks a whole number of entries ahead, not {distance}", step)
                self.prefetch(ref, cursor)
            case ir.Batch():
                self.batch(step)
            case ir.Push():
                self.push(step)
            case ir.Parallel():
                self.parallel(step)
            case ir.Window():
                self.window(step)
            case ir.Count() | ir.Enter():
                self.measure(step)

    def measure(self, step: ir.Count | ir.Enter) -> None:
        is_known = any(statement.target.tensor == step.statement for statement in self.kernel.computes)
        require(is_known, f"no line says that the kernel computes '{step.statement}'", step)
        if isinstance(step, ir.Count):
            require(not self.region(), "threads cannot share a count", step)
            for index in step.indices:
                require(index in self.kernel.ranges, f"no reference has index '{index}'", step)
            if step.cell:
                self.value(step.cell)
                require(not self.kernel.tensors[step.cell.tensor].uniform, "a uniform tensor has no cells", step)

    def value(self, ref: Ref) -> None:
        tensor, loop = declarations.lookup(ref, self.kernel.tensors), self.around[-1] if self.around else None
        self.addressable(ref)
        vector = isinstance(loop, ir.For) and ir.VECTOR in loop.strategies and ref.indices == (loop.index,)
        cause = f"register workspace '{ref.tensor}' is used outside a vector loop over it"
        require(vector or tensor.formats != (REGISTER,), cause, ref)

    def push(self, push: ir.Push) -> None:
        batches = [outer for outer in self.around[self.region() :] if isinstance(outer, ir.Batch)]
        require(batches, "push needs a batch around it", push)
        free = tuple(index for index in batches[-1].target.indices if index not in self.scope.indices)
        split = sum(index in push.rows.indices for index in free)
        require(0 < split < len(free), "each side of a push needs some of the batch's indices", push)
        self.row(push.rows, free[:split])
        self.row(push.columns, free[split:])

    def parallel(self, region: ir.Parallel) -> None:
        require(not self.region(), "parallel regions do not nest", region)
        require(region.limit != 0, "the limit on threads must be positive", region)
        require(len(dict(region.outputs)) == len(region.outputs), "a parallel region names each tensor once", region)
        for target, merge in region.outputs:
            self.output(region, target, merge)

    def output(self, region: ir.Parallel, target: Ref, merge: str) -> None:
        tensor = self.kernel.tensors[target.tensor]
        whole = not target.indices and tensor.name in ir.written(region.body) and not is_local(self.kernel, tensor)
        require(whole, "a parallel region names a whole tensor that it writes to in memory", target)
        suits = any(level.walked for level in tensor.formats) if merge == ir.CONCATENATE else not tensor.depth
        if self.is_mirrored(target):
            suits = merge == ir.DISJOINT
        suits = suits and (merge != ir.SUM or ir.only_sums(region.body, tensor.name))
        require(suits, f"the parts of '{tensor.name}' cannot be merged by {merge}", target)
        splits = [inner for inner in ir.walk(region.body) if isinstance(inner, ir.For) and inner.split]
        require(len(splits) == 1, "a parallel region needs exactly one split loop", region)
        writes = [inner.target for inner in ir.walk(splits) if isinstance(inner, ir.Update | ir.Batch)]
        index = self.kernel.follows.get(splits[0].index, splits[0].index)
        apart = all(index in ref.indices for ref in writes if ref.tensor == tensor.name)
        require(apart or merge != ir.DISJOINT, f"each part would write the same cells of '{tensor.name}'", region)

    def window(self, window: ir.Window) -> None:
        require(window.size, "a window must have a positive size", window)
        require(not any(isinstance(outer, ir.Window) for outer in self.around), "windows do not nest", window)
        match [step for step in ir.walk(window.body) if isinstance(step, ir.For) and step.index == window.index]:
            case [ir.For(index, Ref(name, (_, *_, last)), split=None)] if last == index:
                if self.kernel.tensors[name] in self.kernel.inputs:
                    return
        cause = f"a window needs one loop over '{window.index}', which walks a fiber of an input below its root"
        raise Error(cause, window.at)

    def resumes(self, loop: ir.For) -> None:
        """A fiber goes on from where the last window left it, so each window must come to it once."""
        for n, outer in enumerate(self.around):
            if isinstance(outer, ir.Window) and outer.index == loop.index:
                (fiber,) = cursors(loop)
                direct = all(isinstance(s, ir.For) and s.index in fiber.indices for s in self.around[n + 1 :])
                require(direct, f"only the loops that lead to {_text(fiber)} may stand between it and its window", loop)

    def is_mirrored(self, ref: Ref) -> bool:
        return self.scope.mirror(ref.tensor) is not None

    def region(self) -> int:
        return next((n + 1 for n, outer in enumerate(self.around) if isinstance(outer, ir.Parallel)), 0)

    def loop(self, loop: ir.For) -> None:
        self.unbound((loop.index,), loop)
        require(loop.index in self.kernel.ranges, f"no reference has index '{loop.index}'", loop)
        self.resumes(loop)
        walked = cursors(loop)
        for leaf in leaves(loop.domain):
            if leaf in walked:
                self.level(leaf)
            else:
                self.testable(leaf)
        if ir.VECTOR in loop.strategies:
            obstacle = vector_obstacle(self.kernel, loop)
            require(not obstacle, f"a vector loop is dense, and only updates contiguous rows, but {obstacle}", loop)
        if ir.UNROLL in loop.strategies:
            counts = loop.domain == TRUE or [loop.domain] == walked or ir.PROBE in loop.strategies
            require(counts, "an unrolled loop is dense, walks one fiber, or probes", loop)
            has_threads = any(isinstance(step, ir.Parallel) for step in ir.walk(loop.body))
            require(not has_threads, "an unrolled loop holds no parallel region", loop)
        if ir.JAM in loop.strategies:
            require(
                can_jam(loop), "a jammed loop walks one fiber, and holds one vector loop that adds to one row", loop
            )
        if ir.ONCE in loop.strategies:
            plain = ir.Clear | ir.Insert | ir.Update | ir.Prefetch | ir.Check | ir.Poll | ir.For
            require(all(isinstance(s, plain) for s in ir.walk(loop.body)), "a loop that turns once only updates", loop)
        if ir.GALLOP in loop.strategies:
            require(loop.domain == Meet(tuple(walked)) and walked, "only an intersection of fibers can gallop", loop)
        if ir.PROBE in loop.strategies:
            pair = len(walked) == 2 and loop.domain == Meet(tuple(walked)) and not loop.split
            require(pair, "a probing loop intersects two whole fibers", loop)
        require(not loop.split or self.region(), "a split loop needs a parallel region around it", loop)
        if loop.split and (by := loop.split.by):
            known = by.indices[-1:] == (loop.index,) and self.kernel.tensors[by.tensor] in self.kernel.inputs
            require(known, f"{_text(by)} must be a fiber of an input along '{loop.index}'", by)
            self.addressable(by.prefix(-1))

    def batch(self, batch: ir.Batch) -> None:
        free = tuple(index for index in batch.target.indices if index not in self.scope.indices)
        self.row(batch.target, free)
        real = not self.kernel.is_complex
        fixed = all(self.kernel.ranges[index] in self.kernel.fixed for index in free)
        require(real and fixed and len(free) > 1, "a batch needs real values and a block of fixed extents", batch)
        require(len(ir.pushes(batch.body)) == 1, "a batch takes one push", batch)

    def prefetch(self, ref: Ref, cursor: Ref | None) -> None:
        kernel, tensor, n = self.kernel, self.kernel.tensors[ref.tensor], len(ref.indices)
        if cursor:
            self.level(cursor)
            self.addressable(cursor)
        if ref == cursor:
            is_entry = n == tensor.order and tensor.formats[-1].walked and tensor in kernel.inputs
            require(is_entry, f"{_text(ref)} must be an entry of a sparse input", ref)
            return
        self.bound(ref)
        moves = n and ref.indices[-1:] == (cursor or ref).indices[-1:] and not anchor(tensor, ref).indices
        last = f"the index of {_text(cursor)}" if cursor else "an index"
        require(moves, f"{_text(ref)} must be dense, and end in {last}", ref)
        in_memory = not tensor.depth and not is_local(kernel, tensor)
        row = in_memory and all(each in kernel.fixed for each in kernel.levels(ref.tensor)[n:])
        fiber = n < tensor.order and tensor.formats[n].walked and tensor in kernel.inputs
        require(row or fiber, f"{_text(ref)} must be a row of fixed size, or a fiber", ref)

    def unbound(self, indices: tuple[str, ...], node: Located) -> None:
        for n, index in enumerate(indices):
            require(index not in (*self.scope.indices, *indices[:n]), f"index '{index}' is already bound", node)

    def bound(self, ref: Ref) -> None:
        for index in ref.indices:
            require(index in self.scope.indices, f"no loop binds index '{index}'", ref)

    def addressable(self, ref: Ref, *, present: bool = True) -> None:
        self.bound(ref)
        tensor = self.kernel.tensors[ref.tensor]
        require(
            self.is_mirrored(ref) or not ref.indices or ref.tensor not in self.kernel.mirrored,
            f"'{ref.tensor}' is used outside the scope of its mirror",
            ref,
        )
        if (place := self.scope.source(anchor(tensor, ref))).indices:
            require(place in self.scope.positions, f"{_text(place)} has no position here", ref)
            require(place in self.scope.facts or not present, f"{_text(place)} may be absent here", ref)
        if is_local(self.kernel, tensor) or ref.tensor in self.kernel.cleared:
            require(ref.tensor in self.scope.cleared, f"'{ref.tensor}' is used outside the scope of its clear", ref)

    def level(self, ref: Ref) -> None:
        """A compressed level, under a fiber that has a position."""
        level = self.kernel.tensors[ref.tensor].formats[len(ref.indices) - 1] if ref.indices else None
        require(level and level.walked, f"{_text(ref)} does not end in a compressed level", ref)
        require(not self.is_mirrored(ref), f"'{ref.tensor}' is a mirror, so only its source is walked", ref)
        self.addressable(ref.prefix(-1), present=False)

    def testable(self, leaf: Ref) -> None:
        if leaf.indices:
            require(leaf in self.scope.positions, f"{_text(leaf)} has no position here", leaf)
        else:
            require(
                leaf.tensor in self.scope.cleared, f"'{leaf.tensor}' is tested outside the scope of its clear", leaf
            )

    def row(self, ref: Ref, indices: tuple[str, ...]) -> None:
        declarations.lookup(ref, self.kernel.tensors)
        self.unbound(indices, ref)
        is_row = Access.of(self.kernel, ref).is_row(indices)
        require(is_row, f"{_text(ref)} must end in a dense row of the result's type", ref)
        self.addressable(ref.prefix(len(ref.indices) - len(indices)))


def _text(ref: Ref) -> str:
    return ref.spelled("[]")
