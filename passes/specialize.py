"""sched to sched: compiles in the extents that a constant makes faster, as they were measured.

A plan is made for rounded extents, so that it serves many operands. Only once the loops are known does it show which
extents are the rows of vector loops.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.sched import Schedule
from const.passes.manager import Pass, Remark
from const.passes.planning.extents import with_extents, worth_fixing


@dataclass(frozen=True)
class Specialize(Pass):
    """Make the extent of each short vector loop exactly what `measured(...)` says it is."""

    name, source, target = "specialize", "sched", "sched"
    idle = "no extent has been measured, so each stays as it is declared"

    def run(self, module: Schedule, remark: Remark) -> Schedule:
        if not (sizes := module.measured):
            return module
        fixed = [(mode, sizes[d]) for mode in worth_fixing(module) if (d := module.dimensions[mode]) in sizes]
        for (name, number), size in fixed:
            remark(f"mode {number} of '{name}' is compiled in as {size}", module.tensors[name].at)
        if not fixed:
            remark("no short dense loop is innermost, or the operands are too small for it to matter")
        exact = with_extents(module, fixed)
        return replace(exact, declared=tuple(replace(tensor, measured=None) for tensor in exact.declared))
