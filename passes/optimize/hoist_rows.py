from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.conditions import TRUE
from const.dialects.loop import VECTOR, Clear, For, Step, Update
from const.dialects.loop_scope import Scope
from const.dialects.notation import Ref, Term
from const.passes.optimize.base import REGISTER_BYTES, Edit, LoopPass, fits_registers, is_in_memory, is_invariant
from const.passes.optimize.work import turns

REUSED = 3  # turns of the loop, from which a row is worth holding


@dataclass(frozen=True)
class HoistRows(LoopPass):
    """Load a short row into registers before a loop that reads it on every turn."""

    name, idle = "hoist-rows", "no loop reads the same row on every turn"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        kernel = edit.kernel
        if not isinstance(step, For) or step.split:
            return [step]
        before: list[Step] = []

        def held(ref: Ref, index: str) -> Ref:
            if not (is_in_memory(edit, ref) and index in ref.indices and is_invariant(edit, ref, step, scope)):
                return ref
            room = REGISTER_BYTES // 2  # the rest are for sums
            obstacles = {
                f"the loop turns fewer than {REUSED} times": turns(kernel, step.index, step.domain) < REUSED,
                f"the row's extent is not fixed, or it has over {room:,} bytes": not fits_registers(
                    kernel.fixed.get(kernel.ranges[index]), kernel.value_type, room
                ),
            }
            if not edit.decides(step, f"given {ref.spelled('[]')} in registers", obstacles):
                return ref
            row, at = edit.local(ref, "row", (index,)), ref.at
            load = Update(row, Term((ref.plain,)), adds=False, at=at)
            before.extend([Clear(row.prefix(0), at=at), For(index, TRUE, (load,), at=at).using(VECTOR)])
            return row

        def reading_registers(inner: Step) -> Step:
            match inner:
                case For(index, _, (Update(_, term) as update,), strategies) if VECTOR in strategies:
                    factors = tuple(held(ref, index) for ref in term.factors)
                    return replace(inner, body=(replace(update, term=replace(term, factors=factors)),))
            return inner

        body = tuple(map(reading_registers, step.body))
        return [*before, replace(step, body=body)]
