"""cin to Graphviz: the network and its tree, with the loops as nested boxes."""

from __future__ import annotations

from dataclasses import dataclass

from const.dialects import cin
from const.passes.manager import Pass, Remark
from const.passes.templating import template


@dataclass(frozen=True)
class EmitDot(Pass):
    """Draw the network and its tree for Graphviz, with fused loops as nested boxes."""

    name, source, target = "emit-dot", "cin", "Graphviz"

    def run(self, module: cin.Program, remark: Remark) -> str:
        assigns = [assign for assign, _ in module.placed.values()]
        inputs = [tensor for tensor in module.declared if tensor.name not in module.placed]
        return template("network.dot.j2").render(
            boxes=_boxes(module.body), assigns=assigns, inputs=inputs, program=module
        )


def _boxes(statement: cin.Statement) -> list[object]:
    """Assignments, and pairs of loops and what is in them. Loops with nothing in between share a box."""
    boxes: list[object] = []
    for step in cin.sequence(statement):
        loops, inner = cin.perfect_nest(step)
        boxes.append((loops, _boxes(inner)) if loops else step)
    return boxes
