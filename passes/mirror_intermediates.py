"""sched to sched: an intermediate that has just the entries of an input borrows that input's levels.

The scores on the edges of a graph are such a tensor. It is then an array of values, which the positions of the input
index. Nothing is appended to it, and a loop over it and the input together walks one fiber, with nothing to merge.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from const.dialects.notation import Declaration
from const.dialects.sched import Schedule
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class MirrorIntermediates(Pass):
    """Let each intermediate that has just the entries of an input use that input's compressed levels."""

    name, source, target = "mirror-intermediates", "sched", "sched"
    switches, idle = "-", "no intermediate has compressed levels"

    def run(self, module: Schedule, remark: Remark) -> Schedule:
        def mirroring(tensor: Declaration) -> Declaration:
            sources = module.mirror_sources(tensor.name)
            if remark and tensor.depth and tensor.name in module.readers:
                remark(_verdict(module, tensor.name, sources), module.producers[tensor.name].at)
            return replace(tensor, mirrors=sources[0]) if sources else tensor

        is_empty = any(extent == (0, True) for tensor in module.declared for extent in tensor.shape)
        return module if is_empty else replace(module, declared=tuple(map(mirroring, module.declared)))


def _verdict(schedule: Schedule, name: str, sources: list[str]) -> str:
    if sources:
        return f"'{name}' uses the levels of '{sources[0]}', and holds only values"
    if name not in schedule.mirrored:
        return f"'{name}' has levels of its own, since its entries are not just those of one input"
    return f"'{name}' has the entries of '{schedule.mirrored[name].tensor}', but they are written in another order"
