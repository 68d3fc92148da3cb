"""What should a person be told of a plan over tiles? Its loops, each tensor's tile, its work, and the alternatives."""

from __future__ import annotations

from const.dialects import tiles
from const.dialects.diagnostics import amount, table
from const.dialects.notation import listed
from const.dialects.sched import Schedule
from const.dialects.tn import Network
from const.passes import split_blocks
from const.passes.planning import rivals
from const.passes.planning.blocks.sizes import Estimates
from const.passes.planning.estimates import Estimate
from const.passes.planning.explain import closing, statement_table
from const.passes.templating import template


def explain(network: Network | None, schedule: Schedule, figures: tuple[int, float] | None) -> str:
    """`network` is what was split, if that is known. `figures` are the latest call's products and multiplications."""
    nests, loops = tiles.nests(schedule), list[str]()
    for statement, indices, shared in nests:
        loops += [f"{'  ' * depth}for {index}" for depth, index in enumerate(indices)][shared:]
        loops.append(f"{'  ' * len(indices)}{statement.unpinned}")
    targets = {nest.statement.target.tensor for nest in nests}
    refs = {r.tensor: r for r in schedule.refs if r.tensor in targets or r.tensor not in schedule.producers}
    tensors = [
        (name, listed(tiles.sizes(schedule.tensors[name]), " x ") or "scalar", listed(tiles.inner(schedule, ref)))
        for name, ref in refs.items()
    ]
    body = template("tiles.txt.j2").render(
        loops=loops,
        tensors=table([("", "tile", "within it, outermost first"), *tensors]),
        statements=statement_table(schedule.producers, estimates(network, schedule)) if network else [],
        figures=figures and [amount(count) for count in figures],
    )
    if not network:
        return body
    chosen, *others = rivals.on_tiles(network)
    others += rivals.instead_of_tiles(network)
    return body + closing(network, chosen, rivals.best(others, chosen.network))


def estimates(network: Network, schedule: Schedule) -> dict[str, Estimate]:
    """For each nest of the schedule that the network comes to, with the statements that have become a part of it."""
    model = Estimates(split_blocks.binarized(network))
    padded, times = model.padded(sizes := model.best_sizes()), model.times(sizes)
    own = {nest.statement.target.tensor for nest in tiles.nests(schedule)}
    operations, nanoseconds = dict.fromkeys(own, 0.0), dict.fromkeys(own, 0.0)
    for name, statement in model.network.producers.items():
        nest = name
        while nest not in own:
            nest = model.network.readers[nest][0][0].target.tensor
        operations[nest] += padded[name][1] * len(statement.terms[0].factors)
        nanoseconds[nest] += times[name]
    return {n: Estimate(padded[n][0], operations[n], nanoseconds[n]) for n in model.network.producers if n in own}
