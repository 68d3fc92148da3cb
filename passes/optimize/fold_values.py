from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from const.dialects import loop as ir
from const.dialects.loop_scope import Scope, cursors, is_local
from const.dialects.notation import ONES, Ref
from const.dialects.operators.length import LENGTH
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass, described


@dataclass(frozen=True)
class FoldValues(LoopPass):
    """Where sums and products of ones are one, as with `or` and `and`, store no such values, and stop at the first."""

    name, idle = "fold-values", "no value is known to be one"

    def run(self, module: ir.LoopKernel, remark: Remark) -> ir.LoopKernel:
        ring = module.settings.ring
        if not ring.addition.idempotent or ring.multiplication is LENGTH:
            remark(f"no values are folded, since ones do not stay ones in the semiring {module.settings.semiring}")
            return module
        ones = _ones(module)
        folded = {name for name in ones if module.tensors[name].order and module.tensors[name] not in module.inputs}

        def simplified(step: ir.Step) -> list[ir.Step]:
            if isinstance(step, ir.For) and cursors(step) and step.body and all(map(sets_a_scalar, step.body)):
                remark(f"{described(module, step)} stops at its first entry", step.at)
                return [step.using(ir.ONCE)]
            return [] if isinstance(step, ir.Update) and step.target.tensor in folded else [step]

        def sets_a_scalar(step: ir.Step) -> bool:
            return isinstance(step, ir.Clear | ir.Update) and ir.refs_of(step)[0].tensor in ones - folded

        for t in (t for t in module.declared if t.name in folded):
            remark(f"'{t.name}' stores no values, since they are all one", t.at)
        declared = tuple(replace(t, uniform=ONES) if t.name in folded else t for t in module.declared)
        return replace(module, declared=declared, body=ir.rewrite(module.body, simplified))


def _ones(kernel: ir.LoopKernel) -> set[str]:
    """The inputs, sparse workspaces and scalars that are one wherever they are read."""
    steps = list(ir.walk(kernel.body))
    updates = [step for step in steps if isinstance(step, ir.Update)]
    doubtful = {ref.tensor for s in steps if isinstance(s, ir.Compress | ir.Push) for ref in ir.refs_of(s)}
    doubtful |= {*(t.name for t in kernel.results), *_read_unwritten(kernel.body, Scope())}
    ones = {t.name for t in kernel.inputs if t.uniform == ONES and t.depth == t.order}
    for t in (kernel.tensors[update.target.tensor] for update in updates):
        factors = {ref.tensor for update in updates if update.target.tensor == t.name for ref in update.term.factors}
        if t.name not in doubtful and t.depth == t.order and (t.order or is_local(kernel, t)) and factors <= ones:
            ones.add(t.name)
    return ones


def _read_unwritten(block: ir.Block, scope: Scope) -> Iterator[str]:
    """The scalars that may be read while they are still clear."""
    for step in block:
        if isinstance(step, ir.Update):
            yield from (ref.tensor for ref in step.term.factors if not ref.indices and ref.plain not in scope.facts)
            scope = replace(scope, facts=scope.facts | {Ref(step.target.tensor, ())})
        elif isinstance(step, ir.Nested):
            yield from _read_unwritten(step.body, scope.inside(step))
