"""tn to tn: splits long products and sums into statements with two operands."""

from __future__ import annotations

import math
from dataclasses import dataclass

from const.dialects.expressions import Pieces
from const.dialects.notation import BLAS, Assign, fresh_names, renamed
from const.dialects.outline import outlined, units
from const.dialects.tn import Network, substituted
from const.passes.manager import Pass, Remark
from const.passes.partition import Partition
from const.passes.planning import routes, trees
from const.passes.planning.forest import forest, with_global_names
from const.passes.planning.repeats import without_repeats
from const.passes.planning.sparsity import Sparsity
from const.passes.planning.splitting import along, with_private_sums, with_simple_sums
from const.passes.planning.trees import Rival

SMALL = 7  # references. In a larger network, only the tree with the least arithmetic gets a schedule.
BRIEF = 200_000.0  # nanoseconds. To beat a tree this fast would take thousands of calls to repay the search.


@dataclass(frozen=True)
class Binarize(Pass):
    """Split products of three or more tensors into the cheapest tree, and sums into pairs."""

    name, source, target = "binarize", "tn", "tn"
    unfused: bool = False  # whether every intermediate will be stored whole, so that no mask can shrink it

    def run(self, module: Network, remark: Remark) -> Network:
        network = with_private_sums(with_simple_sums(module))
        rivals = _rivals(network, not self.unfused)
        chosen = {name: next(iter(ways)) for name, ways in rivals.items()}
        for name, ways in rivals.items():
            least = math.inf
            for way, rival in ways.items() if len(ways) > 1 else ():
                estimate = _time_in_slices if rival.is_tight else _time
                if (
                    least > BRIEF
                    and (time := rival.risk * estimate(substituted(network, chosen | {name: way}))) < least
                ):
                    least, chosen[name] = time, way
        return substituted(network, chosen).with_inputs_of(module)


def _is_long(statement: Assign) -> bool:
    return len(statement.operands) > 2 and statement.terms[0].is_product


def _rivals(network: Network, fuses: bool) -> dict[str, dict[tuple[Assign, ...], Rival]]:
    """For each long product, the ways to split it that are worth a schedule, each with its tree."""
    if not any(map(_is_long, network.statements)):
        return {}
    named, taken = with_global_names(network), set(network.tensors)
    sparsity = Sparsity(named)
    rivals: dict[str, dict[tuple[Assign, ...], Rival]] = {}
    several = fuses and len(named.refs) <= SMALL and not sparsity.is_tiny
    for name, statement in named.producers.items():
        if _is_long(statement):
            as_written = dict(zip(statement.indices, network.producers[name].indices))
            rivals[name] = {}
            for rival in trees.promising(sparsity, statement.operands, statement.target, several, fuses):
                way = along(rival.tree, Pieces(statement, fresh_names("W", taken)), rival.sums_early)
                rivals[name].setdefault(tuple(renamed(piece, as_written) for piece in way), rival)
            taken.update(piece.target.tensor for way in rivals[name] for piece in way)
    return rivals


def _time(network: Network) -> float:
    """That of one kernel, or less if a step is a large dense product, since that will go to BLAS."""
    binary = without_repeats(network)
    sparsity, whole = Sparsity(with_global_names(binary)), _in_a_kernel(binary)
    if BLAS not in routes.choose(sparsity, always_compile=True).values():  # This spares most networks the cutting.
        return whole
    cut = Partition(always_compile=True).run(binary, print)
    dense = sum(
        routes.in_blas(sparsity, sparsity.network.producers[n]) for n, s in cut.producers.items() if s.by == BLAS
    )
    return min(whole, dense + sum(_in_a_kernel(outlined(cut, unit)[0]) for unit in units(cut) if unit[0].by != BLAS))


def _time_in_slices(network: Network) -> float:
    """It is infinite if no slices fit in memory."""
    from const.passes.planning.memory import MemoryModel
    from const.passes.planning.slicing import Slicing

    cut = Partition().run(without_repeats(network), print)
    slicing = Slicing(MemoryModel(cut, None), network.settings.machine.memory)
    return slicing.nanoseconds(parts) if slicing.fits(parts := slicing.greedy({}, ())) else math.inf


def _in_a_kernel(network: Network) -> float:
    from const.passes.planning.search import Bounds, cheapest  # a small call is over in less time than this import

    found = cheapest(forest(network), Bounds())
    return found.nanoseconds if found else math.inf
