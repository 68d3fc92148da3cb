from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from const.dialects.loop import Batch, Push, Step, pushes, rewrite
from const.dialects.loop_scope import Access, Scope
from const.dialects.loop_verifier import MOST_FIXED
from const.dialects.notation import Term, listed
from const.passes.optimize.base import Edit, LoopPass, reductions, substitute


@dataclass(frozen=True)
class BatchFibers(LoopPass):
    """Turn a run of outer-product updates to one block into a register-blocked matrix product."""

    name, idle = "batch-fibers", "no loop keeps adding to one dense block of two or more modes"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        kernel = edit.kernel
        if pushes((step,)):  # A push goes to the nearest batch around it, so one loop can serve only one.
            return [step]
        for nest, block, update in reductions(step, scope):
            factors = [Access.of(kernel, ref) for ref in update.term.factors]
            extents = {index: kernel.fixed.get(kernel.ranges[index]) for index in block}
            if sides := outer_product(update.term, factors, extents, kernel.value_type):
                push = Push(*(update.term.factors[n].plain for n in sides), at=update.at)
                edit.say(step, f"is batched, so its outer products over {listed(block)} become a matrix product")
                return [Batch(update.target, True, rewrite((step,), substitute(nest, push)), at=update.at)]
            if block[1:]:
                unfixed = [index for index, extent in extents.items() if not extent]
                cause = "it adds no plain outer product of two contiguous real rows"
                edit.say(
                    step, f"is not batched, since {f'the extent of {unfixed[0]} is not fixed' if unfixed else cause}"
                )
        return [step]


def outer_product(
    term: Term, factors: Sequence[Access], block: Mapping[str, int | None], value_type: str
) -> tuple[int, int] | None:
    """Which factor has the rows and which the columns, if a term can be batched. `block` has its fixed extents."""
    is_plain = term.is_product and term.coefficient == 1 and not any(ref.pattern for ref in term.factors)
    if len(factors) != 2 or not is_plain or value_type.startswith("c") or not all(block.values()):
        return None

    def suits(factor: Access, own: tuple[str, ...]) -> bool:
        """A batch points to an input's rows, but has to save a copy of a workspace's."""
        is_small = factor.is_input or math.prod(block[index] or 0 for index in own) <= MOST_FIXED
        return bool(own) and is_small and factor.is_row(own) and block.keys() & factor.indices == {*own}

    for rows, columns in ((0, 1), (1, 0)):
        indices, split = tuple(block), len(block.keys() & factors[rows].indices)
        if suits(factors[rows], indices[:split]) and suits(factors[columns], indices[split:]):
            return rows, columns
    return None
