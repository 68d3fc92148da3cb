from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.conditions import TRUE
from const.dialects.loop import DISJOINT, ONCE, Batch, Block, Clear, For, LoopKernel, Parallel, Step, Update, refs_in
from const.dialects.loop_scope import Scope, is_local
from const.dialects.notation import Ref
from const.passes.optimize.base import Edit, LoopPass


@dataclass(frozen=True)
class WriteOnce(LoopPass):
    """Move the clearing of a dense tensor to its first write, and drop it where that write covers the block."""

    name, idle = "write-once", "no dense tensor in memory is cleared"

    def block(self, edit: Edit, block: Block, scope: Scope) -> Block:
        kernel = edit.kernel
        for clear in [step for step in block if isinstance(step, Clear) and _is_movable(kernel, step.ref)]:
            at = block.index(clear)
            sunk = _sunk(kernel, clear.ref, block[at + 1 :], scope)
            edit.decides(clear, "moved inward", {"the loops do not cover its cells once and in order": not sunk})
            block = block[:at] + (sunk or block[at:])
        return super().block(edit, block, scope)


def _is_movable(kernel: LoopKernel, ref: Ref) -> bool:
    tensor = kernel.tensors[ref.tensor]
    return not (tensor.depth or is_local(kernel, tensor) or ref.tensor in kernel.tested)


def _sunk(kernel: LoopKernel, cleared: Ref, block: Block, scope: Scope) -> Block | None:
    """The block, with the clearing done inside its first step that uses the tensor."""
    for n, step in enumerate(block):
        if uses := [ref for ref in refs_in([step]) if ref.tensor == cleared.tensor]:
            new = _absorbed(kernel, cleared, step, uses, scope)
            return (*block[:n], new, *block[n + 1 :]) if new else None
    return None


def _absorbed(kernel: LoopKernel, cleared: Ref, step: Step, uses: list[Ref], scope: Scope) -> Step | None:
    match step:
        case Update(target, term) if uses == [cleared] == [target] and not term.extreme:
            return replace(step, adds=False)
        case Batch(target) if uses == [target] and cleared.indices == tuple(
            i for i in target.indices if i in scope.indices
        ):
            return replace(step, adds=False)
        case Parallel(outputs, _, (For() as loop,)) if loop.split and (cleared, DISJOINT) in outputs:
            inner = _absorbed(kernel, cleared, replace(loop, split=None), uses[1:], scope)
            return replace(step, body=(replace(inner, split=loop.split),)) if isinstance(inner, For) else None
        case For(index, domain, body, strategies, None) if domain == TRUE and ONCE not in strategies:
            row = replace(cleared, indices=(*cleared.indices, index))
            if all(ref.prefix(len(row.indices)) == row for ref in uses):
                if sunk := _sunk(kernel, row, body, scope.inside(step)):
                    return replace(step, body=sunk)
                if len(row.indices) < kernel.tensors[row.tensor].order:  # clear each row while it is in the cache
                    return replace(step, body=(Clear(row, at=row.at), *body))
    return None
