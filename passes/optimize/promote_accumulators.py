from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import VECTOR, Clear, For, If, Step, Update, rewrite
from const.dialects.loop_scope import Scope
from const.dialects.notation import Term
from const.passes.optimize.base import (
    REGISTER_BYTES,
    Edit,
    LoopPass,
    fits_registers,
    is_in_memory,
    reductions,
    substitute,
)


@dataclass(frozen=True)
class PromoteAccumulators(LoopPass):
    """Where a loop keeps adding to one entry or one short row in memory, add in registers and store once."""

    name, idle = "promote-accumulators", "no loop keeps adding to one cell or row in memory"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        kernel = edit.kernel
        before: list[Step] = []
        after: list[Step] = []
        for nest, row, update in reductions(step, scope):
            target, at = update.target, update.at
            if not is_in_memory(edit, target):
                continue
            is_vector = isinstance(nest, For) and VECTOR in nest.strategies
            fits = not row or fits_registers(kernel.fixed.get(kernel.ranges[row[0]]), kernel.value_type)
            obstacles = {
                "what it adds to is no single row of a vector loop": row and not is_vector,
                f"the row's extent is not fixed, or it has over {REGISTER_BYTES:,} bytes": not fits,
            }
            if not edit.decides(step, f"summed in registers in the place of {target.spelled('[]')}", obstacles):
                continue
            total = edit.local(target, "sum", row)
            (step,) = rewrite((step,), substitute(update, replace(update, target=total)))
            store: Step = Update(target, Term((total,)), at=at)
            store = replace(nest, body=(store,)) if isinstance(nest, For) else store
            before.append(Clear(total.prefix(0), at=at))
            after.append(If(total.prefix(0), (store,), at=at) if target.tensor in kernel.tested else store)
        return [*before, step, *after]
