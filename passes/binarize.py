"""tn to tn: splits long products and sums into statements with two operands."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

from const.dialects.diagnostics import duration
from const.dialects.expressions import Pieces
from const.dialects.notation import BLAS, Assign, fresh_names, listed, renamed
from const.dialects.outline import outlined, units
from const.dialects.tn import Network, needed_for, substituted
from const.passes.cse import Cse
from const.passes.manager import QUIET, Pass, Remark
from const.passes.partition import Partition
from const.passes.planning import routes, trees
from const.passes.planning.forest import forest, with_global_names
from const.passes.planning.repeats import without_repeats
from const.passes.planning.sparsity import Sparsity
from const.passes.planning.splitting import along, is_long, with_private_sums, with_simple_sums
from const.passes.planning.trees import Rival
from const.passes.push_masks import PushMasks

SMALL = 7  # references. In a larger network, only the tree with the least arithmetic gets a schedule.
BRIEF = 200_000.0  # nanoseconds. To beat a tree this fast would take thousands of calls to repay the search.
LONGEST_SPELLED = 12  # steps of a tree that a remark writes out

Way = tuple[Assign, ...]  # the statements that take the place of a long product


@dataclass(frozen=True)
class Binarize(Pass):
    """Split products of three or more tensors into the cheapest tree, and sums into pairs."""

    name, source, target = "binarize", "tn", "tn"
    idle = "every statement is binary already"
    unfused: bool = False  # whether every intermediate will be stored whole, so that no mask can shrink it

    def run(self, module: Network, remark: Remark) -> Network:
        network = with_private_sums(simple := with_simple_sums(module))
        for name, statement in module.producers.items() if remark else ():
            if statement != simple.producers[name]:
                remark(f"the terms of '{name}' are added in pairs", statement.at)
            elif statement != network.producers[name]:
                remark(f"an index that only one factor of '{name}' has is summed first", statement.at)
        if not any(map(is_long, network.statements)):
            return network.with_inputs_of(module)
        splitter = _Splitter(network, remark)
        if self.unfused or len(network.refs) <= SMALL or not network.results[1:]:
            chosen = splitter.fastest(network, not self.unfused)
        else:  # A result that owes nothing to the others is planned as if it were alone.
            alone = (needed_for(network, [tensor.name]) for tensor in network.results)
            parts = [part for part in alone if len(part.refs) <= SMALL]
            chosen = {name: way for part in parts for name, way in splitter.fastest(part, True).items()}
            chosen |= splitter.fastest(network, True, settled=chosen)
        apart = substituted(network, chosen)
        shared = splitter.sharing() if len(network.refs) <= 4 * SMALL else {}
        if not shared or _time(together := substituted(network, chosen | shared)) > _time(apart):
            return apart.with_inputs_of(module)
        for name, way in shared.items():
            remark(f"'{name}' is {_spelled(way)} instead, for a step in common with another product", way[-1].at)
        return together.with_inputs_of(module)


def rival_trees(module: Network, count: int) -> Iterator[Network]:
    """Binary networks, each with one of the `count` likeliest trees for one product and the first for the rest."""
    splitter = _Splitter(network := with_private_sums(with_simple_sums(module)), QUIET)
    rivals = {name: splitter.ways(name, count, fuses=True) for name in splitter.products}
    first = {name: next(iter(ways)) for name, ways in rivals.items()}
    for turn in zip_longest(*rivals.values()):
        yield from (
            substituted(network, first | {n: way}).with_inputs_of(module) for n, way in zip(rivals, turn) if way
        )


def binarizing(unfused: bool) -> list[Pass]:
    """The passes that take a network as it is written to the binary one that is planned."""
    return [PushMasks(beyond_fusion=True), Binarize(unfused), Cse()]


class _Splitter:
    """Turns the trees of a network's long products into statements, whose intermediates all have different names."""

    def __init__(self, network: Network, remark: Remark) -> None:
        self.network, self.taken, self.remark = network, set(network.tensors), remark
        self.sparsity = Sparsity(with_global_names(network))
        self.products = {name: s for name, s in self.sparsity.network.producers.items() if is_long(s)}

    def _way(self, name: str, rival: Rival) -> Way:
        statement = self.products[name]
        as_written = dict(zip(statement.indices, self.network.producers[name].indices))
        pieces = along(rival.tree, Pieces(statement, fresh_names("W", self.taken)), rival.sums_early)
        return tuple(renamed(piece, as_written) for piece in pieces)

    def _take(self, ways: Iterable[Way]) -> None:
        self.taken.update(piece.target.tensor for way in ways for piece in way)

    def ways(self, name: str, count: int, fuses: bool) -> dict[Way, Rival]:
        """Those of about so many promising trees of a product, the likeliest first."""
        product, found = self.products[name], dict[Way, Rival]()
        for rival in trees.promising(self.sparsity, product.operands, product.target, count, fuses):
            found.setdefault(self._way(name, rival), rival)
        self._take(found)
        return found

    def fastest(self, part: Network, fuses: bool, settled: Container[str] = ()) -> dict[str, Way]:
        """A way for each long product of a part of the network. If that is small, a few are each given a schedule."""
        count = trees.RIVALS if fuses and len(part.refs) <= SMALL and not self.sparsity.is_tiny else 1
        rivals = {n: self.ways(n, count, fuses) for n in self.products if n in part.producers and n not in settled}
        chosen = {name: next(iter(ways)) for name, ways in rivals.items()}
        for name, ways in rivals.items():
            least, times = math.inf, dict[Way, float]()
            for way, rival in ways.items() if len(ways) > 1 else ():
                estimate = _time_in_slices if rival.is_tight else partial(_time, quickly=True)
                if least > BRIEF:
                    times[way] = rival.risk * estimate(substituted(part, chosen | {name: way}))
                    least, chosen[name] = min((least, chosen[name]), (times[way], way), key=lambda each: each[0])
            if self.remark:
                self.remark(_verdict(chosen[name], times), chosen[name][-1].at)
        return chosen

    def sharing(self) -> dict[str, Way]:
        """Ways for some products that have steps in common, which --cse then computes once."""
        found: dict[str, Way] = {}
        is_worth = self.network.results[1:] and not self.sparsity.is_tiny and not self.sparsity.is_large
        for name, tree in trees.sharing(self.sparsity, [*self.products.values()]).items() if is_worth else ():
            found[name] = self._way(name, Rival(tree))
            self._take([found[name]])
        return found


def _verdict(chosen: Way, times: Mapping[Way, float]) -> str:
    """`times` are those of the trees that were given a schedule."""
    choice = f"'{chosen[-1].target.tensor}' is {_spelled(chosen)}"
    if len(times) < 2:
        return f"{choice}, which has the least arithmetic"
    others = listed(f"{duration(time)} for {_spelled(way)}" for way, time in times.items() if way != chosen)
    return f"{choice}, which is estimated at {duration(times[chosen])}, against {others}"


def _spelled(way: Way) -> str:
    """The tree, with parentheses."""
    if len(way) > LONGEST_SPELLED:
        return f"a tree of {len(way)} steps"
    texts: dict[str, str] = {}
    for statement in way:
        texts[statement.target.tensor] = f"({listed((texts.get(r.tensor, r) for r in statement.operands), ' * ')})"
    is_late = len(way[-1].indices) > len(way[-1].target.indices) and all(
        len(s.indices) == len(s.target.indices) for s in way[:-1]
    )
    return texts[way[-1].target.tensor][1:-1] + " with every sum at its root" * is_late


def _time(network: Network, quickly: bool = False) -> float:
    """That of one kernel, or of its steps if one is a large dense product, since that will go to BLAS."""
    binary = without_repeats(network)
    sparsity = Sparsity(with_global_names(binary))
    if BLAS not in routes.choose(sparsity, always_compile=True).values():  # This spares most networks the cutting.
        return _in_a_kernel(binary, quickly)
    cut = Partition(always_compile=True).run(binary, QUIET)
    dense = sum(
        routes.in_blas(sparsity, sparsity.network.producers[n]) for n, s in cut.producers.items() if s.by == BLAS
    )
    return dense + sum(_in_a_kernel(outlined(cut, unit)[0], quickly) for unit in units(cut) if unit[0].by != BLAS)


def _time_in_slices(network: Network) -> float:
    """It is infinite if no slices fit in memory."""
    from const.passes.planning.memory import MemoryModel
    from const.passes.planning.slicing import Slicing

    cut = Partition().run(without_repeats(network), QUIET)
    slicing = Slicing(MemoryModel(cut, None), network.settings.machine.memory)
    return slicing.nanoseconds(parts) if slicing.fits(parts := slicing.greedy({}, ())) else math.inf


def _in_a_kernel(network: Network, quickly: bool) -> float:
    from const.passes.planning import search  # a small call is over in less time than this import

    found = search.cheapest(forest(network), search.Bounds(), search.QUICK if quickly else search.THOROUGH)
    return found.nanoseconds if found else math.inf
