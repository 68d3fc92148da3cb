"""tn to tn: splits long products and sums into statements with two operands."""

from __future__ import annotations

import math
from dataclasses import dataclass

from const.dialects.expressions import Pieces
from const.dialects.notation import Assign, fresh_names
from const.dialects.tn import Network
from const.passes.manager import Pass, Remark
from const.passes.planning import trees
from const.passes.planning.forest import forest, renamed, with_global_names
from const.passes.planning.search import Bounds, cheapest
from const.passes.planning.sparsity import Sparsity
from const.passes.planning.splitting import along, substituted, with_private_sums, with_simple_sums

SMALL = 7  # references. In a larger network, only the tree with the least arithmetic gets a schedule.


@dataclass(frozen=True)
class Binarize(Pass):
    """Split products of three or more tensors into the cheapest tree, and sums into pairs."""

    name, source, target = "binarize", "tn", "tn"

    def run(self, module: Network, remark: Remark) -> Network:
        network = with_private_sums(with_simple_sums(module))
        rivals = _rivals(network)
        chosen = {name: next(iter(risks)) for name, risks in rivals.items()}
        for name, risks in rivals.items():
            if len(risks) > 1:
                chosen[name] = min(
                    risks, key=lambda way: risks[way] * _time(substituted(network, chosen | {name: way}))
                )
        return substituted(network, chosen).with_inputs_of(module)


def _rivals(network: Network) -> dict[str, dict[tuple[Assign, ...], float]]:
    """For each long product, the ways to split it that are worth a schedule, each with its risk."""
    named, taken = with_global_names(network), set(network.tensors)
    sparsity, rivals = Sparsity(named), {}
    several = len(named.refs) <= SMALL and not sparsity.is_tiny
    for name, statement in named.producers.items():
        if len(statement.operands) > 2:
            as_written = dict(zip(statement.indices, network.producers[name].indices))
            found = trees.promising(sparsity, statement.operands, statement.target, several)
            options = [
                tuple(renamed(s, as_written) for s in along(t, Pieces(statement, fresh_names("W", taken))))
                for t in found
            ]
            taken.update(piece.target.tensor for piece in options[0])
            rivals[name] = {way: found[options.index(way)].risk for way in options}
    return rivals


def _time(network: Network) -> float:
    found = cheapest(forest(network), Bounds())
    return found.nanoseconds if found else math.inf
