from __future__ import annotations

from dataclasses import dataclass

from const.dialects.loop import Batch, LoopKernel, Push, Step, Update, rewrite
from const.dialects.loop_scope import Scope, is_row
from const.dialects.loop_verifier import MOST_FIXED
from const.dialects.notation import Ref
from const.passes.optimize.base import Edit, LoopPass, reductions, size, substitute


@dataclass(frozen=True)
class BatchFibers(LoopPass):
    """Turn a run of outer-product updates to one block into a register-blocked matrix product."""

    name = "batch-fibers"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        for nest, block, update in reductions(step, scope):
            if push := _push(edit.kernel, block, update):
                return [Batch(update.target, True, rewrite((step,), substitute(nest, push)), at=update.at)]
        return [step]


def _push(kernel: LoopKernel, block: tuple[str, ...], update: Update) -> Push | None:
    term = update.term
    if (
        len(term.factors) != 2
        or term.coefficient != 1
        or not term.is_product
        or any(ref.pattern for ref in term.factors)
        or kernel.result.is_complex
    ):
        return None
    if not all(kernel.ranges[index] in kernel.fixed for index in block):
        return None
    for rows, columns in (term.factors, term.factors[::-1]):
        split = sum(index in rows.indices for index in block)
        sides = ((rows, block[:split], block[split:]), (columns, block[split:], block[:split]))
        if all(_suits(kernel, *side) for side in sides):
            return Push(rows.plain, columns.plain, at=update.at)
    return None


def _suits(kernel: LoopKernel, ref: Ref, own: tuple[str, ...], other: tuple[str, ...]) -> bool:
    """A batch points to an input's rows, but has to save a copy of a workspace's."""
    small = size(kernel.ranges[index] for index in own) <= MOST_FIXED or kernel.tensors[ref.tensor] in kernel.inputs
    return bool(own) and small and is_row(kernel, ref, own) and {*other}.isdisjoint(ref.indices)
