from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.loop import VECTOR, Clear, For, Insert, Step, Update
from const.dialects.loop_scope import Scope, is_local
from const.dialects.notation import Term, listed
from const.passes.optimize.base import Edit, LoopPass, is_invariant


@dataclass(frozen=True)
class HoistFactors(LoopPass):
    """Multiply the factors that an innermost loop does not change once, before it. C cannot: its stores might alias."""

    name, idle = "hoist-factors", "no scalar innermost loop has a factor that stays the same"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        if (
            not isinstance(step, For)
            or VECTOR in step.strategies
            or not all(isinstance(s, Update | Insert) for s in step.body)
        ):
            return [step]
        tensors = edit.kernel.tensors | edit.added
        before: list[Step] = []
        body = list(step.body)
        for n, update in enumerate(body):
            if isinstance(update, Update) and update.term.is_product:
                fixed = tuple(ref for ref in update.term.factors if is_invariant(edit, ref, step, scope))
                if len(fixed) > 1 or any(not is_local(edit.kernel, tensors[ref.tensor]) for ref in fixed):
                    edit.say(
                        step, f"reads {listed((ref.spelled('[]') for ref in fixed), ' * ')} once, before it starts"
                    )
                    scale, at = edit.local(fixed[0], "scale"), update.at
                    before += [
                        Clear(scale, at=at),
                        Update(scale, Term(fixed, update.term.coefficient), adds=False, at=at),
                    ]
                    body[n] = replace(update, term=Term((scale, *(r for r in update.term.factors if r not in fixed))))
        return [*before, replace(step, body=tuple(body))]
