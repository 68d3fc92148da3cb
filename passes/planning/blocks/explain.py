"""What should a person be told of a plan over tiles? Its loops, each tensor's tile, and the work of the latest call."""

from __future__ import annotations

from dataclasses import replace

from const.dialects import tiles
from const.dialects.notation import listed
from const.dialects.sched import Schedule
from const.passes.planning.explain import amount, table
from const.passes.templating import template


def explain(schedule: Schedule, figures: tuple[int, float] | None) -> str:
    """`figures` are the products of tiles and the multiplications that the latest call had."""
    nests, loops = tiles.nests(schedule), list[str]()
    for statement, indices, shared in nests:
        loops += [f"{'  ' * depth}for {index}" for depth, index in enumerate(indices)][shared:]
        loops.append(f"{'  ' * len(indices)}{replace(statement, loops=None)}")
    targets = {nest.statement.target.tensor for nest in nests}
    refs = {r.tensor: r for r in schedule.refs if r.tensor in targets or r.tensor not in schedule.producers}
    tensors = [
        (name, listed(tiles.sizes(schedule.tensors[name]), " x ") or "scalar", listed(tiles.inner(schedule, ref)))
        for name, ref in refs.items()
    ]
    return template("tiles.txt.j2").render(
        loops=loops,
        tensors=table([("", "tile", "within it, outermost first"), *tensors]),
        figures=figures and [amount(count, "") for count in figures],
    )
