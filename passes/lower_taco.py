"""cin to loop: TACO's lowering.

A forall becomes a loop over the coordinates at which its body can be nonzero: a product intersects the fibers of its
factors, and a sum unites them. That reaches through the workspaces produced inside the loop, so a mask that the tree
applies last already narrows the loops that it shares with the first statement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from const.dialects import cin
from const.dialects.conditions import TRUE, Condition, given, join, leaves, meet
from const.dialects.diagnostics import Error
from const.dialects.levels.hashed import HASHED
from const.dialects.loop import (
    Append,
    Block,
    Clear,
    Compress,
    Drain,
    Find,
    For,
    If,
    Insert,
    LoopKernel,
    Screen,
    Step,
    Update,
)
from const.dialects.loop_scope import Scope, anchor
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh, leading, listed
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class LowerTaco(Pass):
    """Lower concrete index notation to loops over levels, workspaces and result assembly."""

    name, source, target = "lower-taco", "cin", "loop"

    def run(self, module: cin.Program, remark: Remark) -> LoopKernel:
        lowering = _Lowering(module)
        body = lowering.block(module.body, Scope())
        tensors = [replace(t, workspace=None) for t in lowering.tensors.values()]
        declared = tuple(sorted(tensors, key=lambda t: t.name == module.result.name))
        return LoopKernel(declared, (), body, module.network(), at=module.at, settings=module.settings)


@dataclass(frozen=True)
class Assembly:
    """The loops visit a compressed tensor's outer levels in order. Inside `depth` loops, the rest is a workspace."""

    target: Ref
    workspace: Ref
    depth: int


def _over(indices: tuple[str, ...], step: Step) -> Step:
    return For(indices[0], TRUE, (_over(indices[1:], step),), at=step.at) if indices else step


class _Lowering:
    def __init__(self, program: cin.Program) -> None:
        self.program, self.tensors = program, dict(program.tensors)
        self.maybe_empty: set[str] = set()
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
        ordered = leading(a == b for a, b in zip(target.indices[: tensor.depth], loops[scope:]))
        levels = tensor.workspace or (HASHED,) * (tensor.depth - ordered) + tensor.formats[tensor.depth :]
        outer = tensor.order - len(levels)
        if outer > ordered:
            needed = f"the loops around {target} must start with {listed(target.indices[:outer])}"
            raise Error(f"with workspace({listed(levels, ',')}), {needed}", assign.at)
        if not levels and scope + outer == len(loops) and len(assign.terms) == 1:
            return None  # each entry is computed at once, and in order
        sparse, shape = any(level.tracked for level in levels), tuple(tensor.shape[m] for m in tensor.modes[outer:])
        name = fresh(f"{tensor.name}w", self.tensors)
        self.tensors[name] = Declaration(name, sparse, shape, levels=levels if sparse else None, at=tensor.at)
        return Assembly(target, Ref(name, target.indices[outer:], at=target.at), scope + outer)

    # Where a statement can be nonzero

    def _support(self, statement: cin.Statement, present: Callable[[Ref], Condition]) -> Condition:
        inside: dict[str, Condition] = {}
        consumed: set[str] = set()
        for assign, _ in cin.assignments(statement):
            terms = (meet(inside.get(ref.tensor) or present(ref) for ref in term.needed) for term in assign.terms)
            inside[assign.target.tensor] = join(terms)
            consumed.update(ref.tensor for ref in assign.operands)
        return join(condition for name, condition in inside.items() if name not in consumed)

    def _reached(self, ref: Ref, scope: Scope) -> Ref:
        """As much of a reference as the loops around it determine."""
        return ref.prefix(leading(index in scope.indices for index in ref.indices))

    def _present(self, ref: Ref) -> Condition:
        fiber = anchor(self.tensors[ref.tensor], ref)
        return fiber if fiber.indices or ref.tensor in self.maybe_empty else TRUE

    def _guarded(self, statement: cin.Statement, scope: Scope, lower: Callable[[Scope], Block]) -> Block:
        """Finds the fibers that no loop walks, and skips the statement if it lacks one that it needs."""
        assigns = [assign for assign, _ in cin.assignments(statement)]
        inside = {assign.target.tensor for assign in assigns}
        steps: list[Step] = []
        for ref in (self._reached(ref, scope) for a in assigns for ref in a.operands if ref.tensor not in inside):
            for n, level in enumerate(self.tensors[ref.tensor].formats[: len(ref.indices)]):
                if level.walked and ref.prefix(n + 1) not in scope.positions:
                    steps.append(Find(ref.prefix(n + 1), at=ref.at))
                    scope = scope.after(steps[-1])
        needed = given(self._support(statement, lambda ref: self._present(self._reached(ref, scope))), scope.facts)
        if needed == TRUE:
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
            steps += [*(Clear(ref.prefix(0), at=ref.at) for ref in born), *lowered]
            for each in lowered:
                scope = scope.after(each) if isinstance(each, Find) else scope
            if scope.indices or self.has_empty_range:
                self.maybe_empty.update(ref.tensor for ref in born if not self._fills(lowered, ref.tensor))
        return tuple(steps)

    def _assembled(self, step: cin.Forall | Assign, scope: Scope) -> Block:
        steps = self._forall(step, scope) if isinstance(step, cin.Forall) else self._assign(step, scope)
        for assign, _ in cin.assignments(step):
            if (assembly := self.assemblies.get(assign.target.tensor)) and assembly.depth == len(scope.indices):
                steps = self._flushed(assembly, steps)
        return steps

    def _forall(self, forall: cin.Forall, scope: Scope) -> Block:
        def walked(ref: Ref) -> Condition:
            outer = self._reached(ref, scope)
            n = len(outer.indices)
            return self._present(ref.prefix(n + 1) if ref.indices[n : n + 1] == (forall.index,) else outer)

        domain = self._support(forall.body, walked)
        domain = given(domain, scope.facts, keep=[leaf for leaf in leaves(domain) if forall.index in leaf.indices])
        loop = For(forall.index, domain, (), at=forall.at)
        first, *rest = body = self.block(forall.body, scope.inside(loop))
        if self._turns(loop) and isinstance(first, Insert) and forall.index not in first.ref.indices:
            return first, replace(loop, body=tuple(rest))
        return (replace(loop, body=body),)

    def _assign(self, assign: Assign, scope: Scope) -> Block:
        target, at = assign.target, assign.at
        for ref in assign.terms[0].factors:
            fiber = anchor(self.tensors[ref.tensor], ref)
            if ref not in assign.terms[0].needed and fiber.indices and fiber not in scope.facts:
                return self._with_absent(assign, ref, fiber, scope)
        if target.tensor in self.assemblies:
            target = self.assemblies[target.tensor].workspace
        elif self.tensors[target.tensor].depth:
            return Append(target, at=at), Update(target, assign.terms[0], adds=False, at=at), *self._screen(target)
        depth = self.tensors[target.tensor].depth
        steps: list[Step] = [Insert(target.prefix(depth), at=at)] if depth else []
        for term in assign.terms:
            update = Update(target, term, at=at)
            needed = given(meet(map(self._present, term.needed)), scope.facts)
            steps.append(update if needed == TRUE else If(needed, (update,), at=at))
        return tuple(steps)

    def _with_absent(self, assign: Assign, operand: Ref, fiber: Ref, scope: Scope) -> Block:
        """An operand that may be absent where its term is not, as a divisor may, is read into a scalar that is zero."""
        (term,), at = assign.terms, assign.at
        value = Ref(fresh(f"{operand.tensor}value", self.tensors), (), at=at)
        self.tensors[value.tensor] = Declaration(value.tensor, False, (), at=at)
        read = Update(value, Term((operand,)), adds=False, at=at)
        term = replace(term, factors=tuple(value if ref == operand else ref for ref in term.factors))
        return Clear(value, at=at), If(fiber, (read,), at=at), *self._assign(replace(assign, terms=(term,)), scope)

    def _flushed(self, assembly: Assembly, producer: Block) -> Block:
        """Runs the producer, and moves what it left in the workspace to the end of the target."""
        target, workspace, at = assembly.target, assembly.workspace, assembly.target.at
        depth, tracked = self.tensors[target.tensor].depth, self.tensors[workspace.tensor].depth
        if len(workspace.indices) - tracked == len(target.indices) - depth:
            copy = Update(target, Term((workspace,)), adds=False, at=at)
            flush: Block = (
                Append(target.prefix(depth), at=at),
                _over(target.indices[depth:], copy),
                *self._screen(target),
            )
        else:
            flush = (_over(workspace.indices[tracked:-1], Compress(target, workspace, at=at)),)
        if tracked:
            return (*producer, Drain(workspace.prefix(tracked), flush, at=at))
        if assembly.depth and not self._fills(producer, workspace.tensor):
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
