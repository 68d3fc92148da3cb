from __future__ import annotations

from dataclasses import dataclass

from const.dialects.loop import JAM, For, Step
from const.dialects.loop_scope import Scope, can_jam
from const.passes.optimize.base import Edit, LoopPass, entries, fits_registers, is_in_memory
from const.passes.optimize.unroll_fibers import LONG
from const.passes.optimize.work import turns

SOME = 3  # entries, below which few turns of a fiber would go together


@dataclass(frozen=True)
class JamFibers(LoopPass):
    """Add the terms of several entries to a row at once, if it is too long for registers or so short that sums wait."""

    name, idle = "jam-fibers", "no loop over a fiber only adds to one row"

    def step(self, edit: Edit, step: Step, scope: Scope) -> list[Step]:
        kernel = edit.kernel
        if not isinstance(step, For) or not (row := can_jam(step)):
            return [step]
        length, width = turns(kernel, step.index, step.domain), kernel.fixed.get(kernel.ranges[row.indices[-1]])
        is_short = fits_registers(width, kernel.value_type, 2 * kernel.settings.machine.vector)
        least = SOME if is_in_memory(edit, row) else LONG
        obstacles = {
            "its row fills enough registers as it is": not (is_in_memory(edit, row) or is_short),
            f"a fiber has {entries(length)}, and it takes {least}": length < least,
        }
        return [step.using(JAM) if edit.decides(step, "jammed", obstacles) else step]
