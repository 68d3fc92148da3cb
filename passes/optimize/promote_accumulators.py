from __future__ import annotations

from dataclasses import dataclass, field, replace

from const.dialects.conditions import TRUE
from const.dialects.loop import Clear, For, If, Kernel, Step, Update, refs_in, rewrite, tested
from const.dialects.loop_scope import Scope, is_vectorizable
from const.dialects.notation import Ref, Tensor, Term, fresh
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass, fits_registers, reductions, substitute


@dataclass(frozen=True)
class PromoteAccumulators(LoopPass):
    """Where a loop keeps adding to one entry or short row in memory, add to a workspace and store it once."""

    name = "promote-accumulators"

    def run(self, module: Kernel, remark: Remark) -> Kernel:
        promotion = _Promotion()
        body = promotion.block(module, module.body, Scope())
        return replace(module, declared=(*module.declared[:-1], *promotion.sums.values(), module.result), body=body)


@dataclass(frozen=True)
class _Promotion(LoopPass):
    sums: dict[str, Tensor] = field(default_factory=dict)

    def step(self, kernel: Kernel, step: Step, scope: Scope) -> list[Step]:
        before: list[Step] = []
        after: list[Step] = []
        for nest, row, update in reductions(step, scope):
            target, at = update.target, update.at
            if target.tensor in self.sums or (row == target.indices and target.tensor != kernel.result.name):
                continue  # it is such a workspace already
            if isinstance(nest, For) and not self._is_short_row(kernel, nest):
                continue
            total = Ref(fresh(f"{target.tensor}sum", [*kernel.tensors, *self.sums]), row, at=at)
            self.sums[total.tensor] = Tensor(total.tensor, False, tuple(kernel.ranges[i].extent for i in row), at=at)
            (step,) = rewrite((step,), substitute(update, replace(update, target=total)))
            store: Step = Update(target, Term((total,)), at=at)
            store = For(row[0], TRUE, (store,), at=at) if row else store
            before.append(Clear(total.prefix(0), at=at))
            after.append(If(total.prefix(0), (store,), at=at) if target.tensor in tested(kernel.body) else store)
        return [*before, step, *after]

    def _is_short_row(self, kernel: Kernel, loop: For) -> bool:
        known = all(ref.tensor in kernel.tensors for ref in refs_in([loop]))
        return known and is_vectorizable(kernel, loop) and fits_registers(kernel, kernel.ranges[loop.index])
