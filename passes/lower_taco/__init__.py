"""cin to loop: TACO's lowering.

A forall becomes a loop over the coordinates at which its body can be nonzero: a product intersects the fibers of its
factors, and a sum unites them. That reaches through the workspaces produced inside the loop, so a mask that the tree
applies last already narrows the loops that it shares with the first statement.

Every cell starts as zero, which is no start for a maximum. So a reduction first sets the cells of its range to -∞.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from const.dialects import cin
from const.dialects.conditions import TRUE, Condition, given, implied, leaves, meet, simplified
from const.dialects.diagnostics import Error
from const.dialects.levels.hashed import HASHED
from const.dialects.loop import (
    ONCE,
    Append,
    Block,
    Clear,
    Compress,
    Drain,
    Fewer,
    Find,
    For,
    If,
    Insert,
    LoopKernel,
    Mirror,
    Screen,
    Step,
    Update,
    walk,
)
from const.dialects.loop_scope import Scope, anchor
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh, leading, listed
from const.passes.lower_taco.support import Presence
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class LowerTaco(Pass):
    """Lower concrete index notation to loops over levels, workspaces and result assembly."""

    name, source, target = "lower-taco", "cin", "loop"

    def run(self, module: cin.Program, remark: Remark) -> LoopKernel:
        lowering = _Lowering(module)
        body = lowering.block(module.body, Scope())
        for name, (target, workspace, _) in lowering.assemblies.items():
            if levels := lowering.tensors[workspace.tensor].formats:
                how = f"in a {levels[0]} workspace over {listed(workspace.indices)}, and then appended"
                remark(f"the entries of '{name}' are summed {how}", target.at)
        tensors = [replace(t, workspace=None, mirrors=None) for t in lowering.tensors.values()]
        place = {tensor.name: n for n, tensor in enumerate(module.results)}
        declared = tuple(sorted(tensors, key=lambda t: place.get(t.name, -1)))
        return LoopKernel(declared, (), body, module.network(), at=module.at, settings=module.settings)


class Assembly(NamedTuple):
    """The loops visit a compressed tensor's outer levels in order. Inside `depth` loops, the rest is a workspace."""

    target: Ref
    workspace: Ref
    depth: int


def _over(indices: tuple[str, ...], step: Step) -> Step:
    return For(indices[0], TRUE, (_over(indices[1:], step),), at=step.at) if indices else step


class _Lowering:
    def __init__(self, program: cin.Program) -> None:
        self.program, self.tensors, self.support = program, dict(program.tensors), Presence(program)
        self.maybe_empty: set[str] = set()
        self.filled_by: dict[Ref, set[Ref]] = defaultdict(set)  # for a fiber, the workspaces that any entry of it fills
        self.counts: dict[str, Ref] = {}  # for each reduction that passes over zeros, the entries that it has met
        # A sum over nothing is absent, and not a zero that a NaN could meet.
        self.has_empty_range = any(extent == (0, True) for tensor in program.declared for extent in tensor.shape)
        self.assemblies = {
            name: assembly
            for name, (assign, loops) in program.placed.items()
            if self.tensors[name].depth and (assembly := self._assembly(assign, [loop.index for loop in loops]))
        }

    def _assembly(self, assign: Assign, loops: list[str]) -> Assembly | None:
        target, tensor = assign.target, self.tensors[assign.target.tensor]
        scope = self.program.scopes[tensor.name]
        if len({*target.indices}) < len(target.indices):
            if tensor.workspace or tensor.depth < tensor.order or [*dict.fromkeys(target.indices)] != loops[scope:]:
                raise Error(f"the loops around the diagonal {target} must follow its compressed levels", assign.at)
            return None
        ordered = leading(a == b for a, b in zip(target.indices[: tensor.depth], loops[scope:]))
        levels = tensor.workspace or (HASHED,) * (tensor.depth - ordered) + tensor.formats[tensor.depth :]
        outer = tensor.order - len(levels)
        if outer > ordered:
            needed = f"the loops around {target} must start with {listed(target.indices[:outer])}"
            raise Error(f"with workspace({listed(levels, ',')}), {needed}", assign.at)
        if not levels and scope + outer == len(loops) and len(assign.terms) == 1 and not assign.terms[0].extreme:
            return None  # each entry is computed at once, and in order
        sparse, shape = any(level.tracked for level in levels), tuple(tensor.shape[m] for m in tensor.modes[outer:])
        name = fresh(f"{tensor.name}w", self.tensors)
        self.tensors[name] = Declaration(name, sparse, shape, levels=levels if sparse else None, at=tensor.at)
        return Assembly(target, Ref(name, target.indices[outer:], at=target.at), scope + outer)

    # Where a statement can be nonzero

    def _source(self, ref: Ref) -> Ref:
        return self.program.source(ref) if ref.tensor in self.program.placed else ref

    def _reached(self, ref: Ref, scope: Scope) -> Ref:
        """As much of a reference as the loops around it determine."""
        return ref.prefix(leading(index in scope.indices for index in ref.indices))

    def _present(self, ref: Ref) -> Condition:
        fiber = anchor(self.tensors[ref.tensor], ref)
        return fiber if fiber.indices or ref.tensor in self.maybe_empty else TRUE

    def _found(self, refs: Iterable[Ref], scope: Scope) -> tuple[list[Step], Scope]:
        """The searches for those of their fibers that no loop walks, and the scope after them."""
        steps: list[Step] = []
        for ref in refs:
            for n, level in enumerate(self.tensors[ref.tensor].formats[: len(self._reached(ref, scope).indices)]):
                if level.walked and ref.prefix(n + 1) not in scope.positions:
                    steps.append(Find(ref.prefix(n + 1), at=ref.at))
                    scope = scope.after(steps[-1])
        return steps, scope

    def _guarded(self, statement: cin.Statement, scope: Scope, lower: Callable[[Scope], Block]) -> Block:
        """Skips the statement if it lacks a fiber that it needs."""
        assigns = [assign for assign, _ in cin.assignments(statement)]
        inside = {assign.target.tensor for assign in assigns}
        sources = (self._source(ref) for assign in assigns for ref in assign.refs)
        steps, scope = self._found((ref for ref in sources if ref.tensor not in inside), scope)
        support = self.support.of(statement, lambda ref: self._present(self._reached(self._source(ref), scope)))
        if (needed := given(simplified(given(support, scope.facts)), scope.facts)) == TRUE:
            return (*steps, *lower(scope))
        guard = If(needed, (), at=statement.at)
        return (*steps, replace(guard, body=lower(scope.inside(guard))))

    # Statements

    def block(self, statement: cin.Statement, scope: Scope) -> Block:
        return self._guarded(statement, scope, partial(self._sequence, statement))

    def _sequence(self, statement: cin.Statement, scope: Scope) -> Block:
        steps: list[Step] = []
        for step in cin.sequence(statement):
            targets = [assign.target for assign, _ in cin.assignments(step)]
            born = [ref for ref in targets if self.program.scopes[ref.tensor] == len(scope.indices)]
            lowered = self._guarded(step, scope, partial(self._assembled, step))
            steps += [*map(self._birth, born), *lowered]
            for each in lowered:
                scope = scope.after(each) if isinstance(each, Find) else scope
            if scope.indices or self.has_empty_range or not self.program.settings.padding:
                self.maybe_empty.update(ref.tensor for ref in born if not self._fills(lowered, ref.tensor))
            for ref in born:
                for fiber in self._filling(lowered, ref.tensor, None):
                    self.filled_by[fiber].add(ref.prefix(0))
        return tuple(steps)

    def _filling(self, block: Block, name: str, guard: Condition | None) -> Iterator[Ref]:
        """The fibers for which the block is sure to write to a dense workspace, unless they are empty."""
        for step in block if not self.tensors[name].depth else ():
            if isinstance(step, For) and isinstance(step.domain, Ref) and step.domain.indices[-1:] == (step.index,):
                is_sure = guard is None or given(guard, self._with_filled(implied(step.domain))) == TRUE
                yield from [step.domain.prefix(-1)] * (is_sure and self._fills(step.body, name))
            elif isinstance(step, If):
                if guard is None and self._fills(step.body, name):
                    yield from [
                        fiber for fiber, flags in self.filled_by.items() if given(step.condition, flags) == TRUE
                    ]
                yield from self._filling(step.body, name, meet([guard or TRUE, step.condition]))

    def _with_filled(self, facts: frozenset[Condition]) -> frozenset[Condition]:
        """Where a fiber has an entry, the workspaces that were summed over that fiber are not empty."""
        entries = (fact for fact in facts if isinstance(fact, Ref) and fact.indices)
        return facts.union(*(self.filled_by.get(entry.prefix(-1), ()) for entry in entries))

    def _birth(self, target: Ref) -> Step:
        if (tensor := self.tensors[target.tensor]).mirrors:
            return Mirror(target.prefix(tensor.depth), self._source(target), at=target.at)
        return Clear(target.prefix(0), at=target.at)

    def _assembled(self, step: cin.Forall | Assign, scope: Scope) -> Block:
        placed = list(cin.assignments(step))
        reducing = [(assign, loops) for assign, loops in placed if self._starts_to_reduce(assign, loops, scope)]
        starts = [self._start(assign, loops, scope) for assign, loops in reducing]
        steps = self._forall(step, scope) if isinstance(step, cin.Forall) else self._assign(step, scope)
        for before, after in starts:
            steps = (*before, *steps, *after)
        for assign, _ in placed:
            if (assembly := self.assemblies.get(assign.target.tensor)) and assembly.depth == len(scope.indices):
                steps = self._flushed(assembly, steps, scope)
        return steps

    def _forall(self, forall: cin.Forall, scope: Scope) -> Block:
        def walked(ref: Ref) -> Condition:
            outer = self._reached(ref := self._source(ref), scope)
            n = len(outer.indices)
            return self._present(ref.prefix(n + 1) if ref.indices[n : n + 1] == (forall.index,) else outer)

        domain = self.support.of(forall.body, walked)
        fibers = [leaf for leaf in leaves(domain) if forall.index in leaf.indices]
        domain = simplified(given(domain, scope.facts, fibers), fibers)
        walks = implied(meet(fiber for fiber in fibers if fiber in implied(domain)))
        domain = given(domain, scope.facts | (self._with_filled(walks) - walks), fibers)
        loop = For(forall.index, domain, (), at=forall.at)
        inside = scope.inside(loop)
        first, *rest = body = self.block(forall.body, replace(inside, facts=self._with_filled(inside.facts)))
        if self._turns(loop) and isinstance(first, Insert) and forall.index not in first.ref.indices:
            return first, replace(loop, body=tuple(rest))
        return (replace(loop, body=body),)

    def _assign(self, assign: Assign, scope: Scope) -> Block:
        target, (first, *others), at = assign.target, assign.terms, assign.at
        needed = [] if first.is_product else self.support.groups[target.tensor]
        for ref in first.factors if needed else ():
            fiber = anchor(self.tensors[(source := self._source(ref)).tensor], source)
            if not all(ref in group for group in needed) and fiber.indices and fiber not in scope.facts:
                return self._with_absent(assign, ref, fiber, scope)
        if target.tensor in self.assemblies:
            target = self.assemblies[target.tensor].workspace
        elif self.tensors[target.tensor].depth:
            return *self._append(target), Update(target, first, adds=False, at=at), *self._screen(target)
        depth = self.tensors[target.tensor].depth
        steps: list[Step] = [Insert(target.prefix(depth), at=at)] if depth else []
        if first.extreme:  # Its loops have seen to its patterns.
            counting = [Update(count, Term(()), at=at)] if (count := self.counts.get(assign.target.tensor)) else []
            values = tuple(ref for ref in first.factors if not ref.pattern)
            return *steps, *counting, Update(target, replace(first, factors=values), at=at)
        for term in assign.terms:
            update = Update(target, term, at=at)
            guard = given(meet(self._present(self._source(ref)) for ref in term.needed), scope.facts)
            # Some term of a sum is present, and a dense workspace that is not adds only its zeros.
            is_harmless = others and len(term.factors) == 1 and isinstance(guard, Ref) and not guard.indices
            steps.append(update if guard == TRUE or is_harmless else If(guard, (update,), at=at))
        return tuple(steps)

    def _with_absent(self, assign: Assign, operand: Ref, fiber: Ref, scope: Scope) -> Block:
        """An operand that may be absent where its term is not, as a divisor may, is read into a scalar that is zero."""
        (term,), at = assign.terms, assign.at
        value = self._scalar(f"{operand.tensor}value", assign)
        read = Update(value, Term((operand,)), adds=False, at=at)
        term = replace(term, factors=tuple(value if ref == operand else ref for ref in term.factors))
        return Clear(value, at=at), If(fiber, (read,), at=at), *self._assign(replace(assign, terms=(term,)), scope)

    def _scalar(self, name: str, assign: Assign) -> Ref:
        scalar = Ref(fresh(name, self.tensors), (), at=assign.at)
        self.tensors[scalar.tensor] = Declaration(scalar.tensor, False, (), at=assign.at)
        return scalar

    # Reductions

    def _starts_to_reduce(self, assign: Assign, loops: tuple[cin.Forall, ...], scope: Scope) -> bool:
        """Whether the first of these loops, which are all that are left, is the first that it reduces over."""
        name, kept = assign.target.tensor, assign.target.indices
        outer = [loop.index for loop in self.program.placed[name][1][self.program.scopes[name] : len(scope.indices)]]
        is_inside = self.program.scopes[name] <= len(scope.indices) and {*outer} <= {*kept}
        return bool(assign.terms[0].extreme) and is_inside and not (loops and loops[0].index in kept)

    def _start(self, assign: Assign, loops: tuple[cin.Forall, ...], scope: Scope) -> tuple[Block, Block]:
        """What comes before the loops of a reduction, and what comes after them."""
        (term,), name, at = assign.terms, assign.target.tensor, assign.at
        assert term.extreme
        cell = self.assemblies[name].workspace if name in self.assemblies else assign.target
        depth = self.tensors[cell.tensor].depth
        start: Block = (Update(cell, Term((), term.extreme.identity), adds=False, at=at),)
        start = (Insert(cell.prefix(depth), at=at), *start) if depth else start
        if not self.support.passes_over_zeros(assign):
            patterns = [ref.plain for ref in term.factors if ref.pattern]
            return self._over_range([loop.index for loop in loops], patterns, cell, start, scope), ()
        self.counts[name] = count = self._scalar(f"{name}count", assign)
        zero = Update(cell, Term((), 0, term.operator), at=at)
        ending = (Fewer(count, tuple(loop.index for loop in loops), (zero,), at=at),) if loops else ()
        return (Clear(count, at=at), *start), ending

    def _over_range(self, indices: list[str], patterns: list[Ref], cell: Ref, body: Block, scope: Scope) -> Block:
        """Loops that come to each cell that has a range. They need no second turn for a cell that they have come to."""
        steps, scope = self._found(patterns, scope)
        guard = If(
            given(meet(self._present(self._reached(ref, scope)) for ref in patterns), scope.facts), (), at=cell.at
        )
        scope = scope.inside(guard)
        if indices:
            fibers = (ref.prefix(len(self._reached(ref, scope).indices) + 1) for ref in patterns)
            domain = meet(self._present(fiber) for fiber in fibers if fiber.indices[-1:] == (indices[0],))
            loop = For(indices[0], given(domain, scope.facts), (), at=cell.at)
            body = self._over_range(indices[1:], patterns, cell, body, scope.inside(loop))
            is_alike = all(
                isinstance(s, Insert | Update) or (isinstance(s, For) and s.domain == TRUE) for s in walk(body)
            )
            loop = loop.using(ONCE) if is_alike and indices[0] not in cell.indices else loop
            body = (replace(loop, body=body),)
        return (*steps, *(body if guard.condition == TRUE else (replace(guard, body=body),)))

    # Assembly

    def _append(self, entry: Ref) -> Block:
        return () if self.tensors[entry.tensor].mirrors else (Append(entry, at=entry.at),)

    def _flushed(self, assembly: Assembly, producer: Block, scope: Scope) -> Block:
        """Runs the producer, and moves what it left in the workspace to the end of the target."""
        target, workspace, at = assembly.target, assembly.workspace, assembly.target.at
        depth, tracked = self.tensors[target.tensor].depth, self.tensors[workspace.tensor].depth
        if len(workspace.indices) - tracked == len(target.indices) - depth:
            copy = Update(target, Term((workspace,)), adds=False, at=at)
            flush: Block = (
                *self._append(target.prefix(depth)),
                _over(target.indices[depth:], copy),
                *self._screen(target),
            )
        else:
            flush = (_over(workspace.indices[tracked:-1], Compress(target, workspace, at=at)),)
        if tracked:
            return (*producer, Drain(workspace.prefix(tracked), flush, at=at))
        if self.tensors[target.tensor].mirrors:
            flush = flush if (entry := self._source(target)) in scope.facts else (If(entry, flush, at=at),)
        elif assembly.depth and not self._fills(producer, workspace.tensor):
            flush = (If(workspace.prefix(0), flush, at=at),)
        return (Clear(workspace.prefix(0), at=at), *producer, *flush)

    def _screen(self, target: Ref) -> Block:
        return (Screen(target, at=target.at),) if self.tensors[target.tensor].threshold else ()

    def _turns(self, loop: For) -> bool:
        """Whether a loop is sure to turn. A fiber under a compressed level is never empty."""
        if isinstance(fiber := loop.domain, Ref):
            levels = self.tensors[fiber.tensor].formats[: len(fiber.indices)]
            return len(levels) > 1 and levels[-2].walked and levels[-1].walked
        return loop.domain == TRUE and not self.has_empty_range

    def _fills(self, block: Block, name: str) -> bool:
        """Whether the block is sure to write to a tensor."""
        return any(
            (isinstance(step, Update) and step.target.tensor == name)
            or (isinstance(step, For) and self._turns(step) and self._fills(step.body, name))
            for step in block
        )
