"""Which statement of the network each step of a kernel works for, so that a note, a remark or a count can say so."""

from __future__ import annotations

from const.dialects import loop as ir
from const.dialects.notation import Assign


def owners(kernel: ir.LoopKernel) -> dict[str, Assign]:
    """The statement behind each tensor that is written. A variable that a pass added works for whatever reads it."""
    found = {statement.target.tensor: statement for statement in kernel.computes}
    flows = [ir.refs_of(step) for step in ir.walk(kernel.body) if isinstance(step, ir.Update | ir.Compress)]
    for target, *sources in reversed(flows):
        for source in sources:
            if target.tensor in found and kernel.tensors[source.tensor] not in kernel.inputs:
                found.setdefault(source.tensor, found[target.tensor])
    return found


def owner(step: ir.Step, known: dict[str, Assign]) -> Assign | None:
    """The statement that a step computes, unless it computes none, or several that share its loop."""
    writes = (inner.target.tensor for inner in ir.walk([step]) if isinstance(inner, ir.Update | ir.Batch))
    found = {known.get(name) for name in writes}
    return found.pop() if len(found) == 1 else None
