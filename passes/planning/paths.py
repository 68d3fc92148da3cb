"""Which tree suits a product of too many tensors to try them all?

A greedy choice gives a first tree, in time that is near linear in the number of tensors. It is then annealed, again and
ever more slowly, for as long as the contraction itself is worth. That budget counts rotations and not seconds, so the
same product gets the same tree on every run.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, islice
from typing import NamedTuple

from const.dialects import limits
from const.dialects.notation import VALUE_BYTES, Ref, indices_of
from const.dialects.settings import Machine
from const.dialects.slices import too_large
from const.passes.planning import costs
from const.passes.planning.annealing import Annealed, Annealing, Encoding, Pairs, product, upwards
from const.passes.planning.sparsity import HUGE, Sparsity
from const.passes.planning.splitting import Tree

# The nanoseconds that a search may take are the most that any of these allows: a factor on the run's, and a limit.
BUDGETS = ((100, 0.4e9), (1 / 4, 2.5e9))
LONG_BUDGET = 1 / 50, 100e9  # It holds where the estimate can be trusted, and only while the tree keeps improving.
FIRST_ROTATIONS = 100_000  # in the first attempt. Every second one has twice as many.
LEAST_SWEEPS = 30  # over all nodes, which a small tree is always given, since it then finds its best form
AGREEING = 3  # attempts that come to the best time, after which no better one is looked for
ROOMS, RIVALS = (1, 1 / 8), 2  # shares of the memory that trees are sought for, and how many are kept for each
MOST_SLICED = 2000  # factors, past which it takes too long to choose slices for several trees
HOPELESS = 2.0**70  # entries. So large a network is not fused, and slices would never end, so it is planned no further.
NEIGHBOURS = 6  # of the tensors that share an index, those that a new tensor is tried with


class _Node(NamedTuple):
    """They lie in a list that starts with the factors. Indices go by number, which orders them alike on any run."""

    indices: frozenset[int]
    entries: float
    cost: float = 0.0  # of the step that computes it


Step = Callable[[_Node, _Node, frozenset[int]], _Node]


def _step(extent: Callable[[int], float], a: _Node, b: _Node, kept: frozenset[int]) -> _Node:
    shared, loops = math.prod(map(extent, a.indices & b.indices)), math.prod(map(extent, a.indices | b.indices))
    cells = math.prod(map(extent, kept))
    return _Node(kept, *product(a.entries, b.entries, min(shared, HUGE), min(loops, HUGE), min(cells, HUGE)))


def search(
    sparsity: Sparsity, factors: Sequence[Ref], target: Ref, as_dense: bool, wanted: int
) -> tuple[list[Tree], bool]:
    """At most so many trees, the best first, and whether that outgrows memory. Then others follow that suit slices."""
    numbers, n = {index: n for n, index in enumerate(indices_of(factors))}, len(factors)
    extents = [sparsity.extents[index] for index in numbers]
    *modes, output = (frozenset(map(numbers.__getitem__, ref.indices)) for ref in (*factors, target))
    sizes = [sparsity.cells(ref.indices) if as_dense else sparsity.size(ref) for ref in factors]
    step, thrifts = partial(_step, extents.__getitem__), (1.0, 0.25, 4.0) if 3 < n < 2000 else (1.0,)
    trials = (_greedy(step, list(map(_Node, modes, sizes)), output, thrift) for thrift in thrifts)
    nodes, path = min(trials, key=lambda trial: sum(node.cost for node in trial[0]))

    encoding = Encoding(extents)
    start = partial(
        Annealing, encoding, [encoding.of(node.indices) for node in nodes], None if as_dense else sizes, path
    )
    sweep = n * (costs.ROTATION * (1 if as_dense else 2.5) + encoding.bits * costs.ROTATION_BIT)
    found = _attempts(start, n, sweep, math.inf, partial(_budget, as_dense))
    value = VALUE_BYTES[sparsity.network.value_type]
    room = sparsity.machine.memory / (costs.HELD * value)
    is_known = sparsity.machine.memory < Machine().memory and all(sparsity.hints[index].size for index in numbers)
    if is_known and n > limits.SEARCHED and found[0].largest > max(room, HOPELESS):
        raise too_large(found[0].largest * value, sparsity.machine.memory, target.at)
    if found[0].largest <= room or found[0].nanoseconds > costs.LONGEST_RUN or n > MOST_SLICED:
        return [_tree(each.path) for each in found[:wanted]], False
    allowed = _budget(False, found[0].nanoseconds, 0) / len(
        ROOMS
    )  # A run in slices may be refused, and so earns no more.
    sliced = (_attempts(start, n, 1.5 * sweep, room * share, lambda *_: allowed) for share in ROOMS)
    return [_tree(each.path) for attempts in (found, *sliced) for each in attempts[:RIVALS]], True


def _budget(is_dense: bool, run: float, idle: float) -> float:
    """For a tree of so many nanoseconds, if that share of the search so far has gained next to nothing."""
    goes_on = is_dense and idle < 0.7 and run < 10 * costs.LONGEST_RUN
    return max(min(factor * run, limit) for factor, limit in (*BUDGETS, *[LONG_BUDGET] * goes_on))


def _attempts(
    start: Callable[[int], Annealing], factors: int, sweep: float, room: float, budget: Callable[[float, float], float]
) -> list[Annealed]:
    """Anneals with one seed after another, and lists the fastest tree first. A sweep takes so many nanoseconds."""
    found, spent, useful = [start(0).cooled(0, room)], sweep, sweep
    for seed in count():
        least = min(each.nanoseconds for each in found)
        wanted = int(min(FIRST_ROTATIONS / factors, factors**2) * 2 ** (seed / 2))
        sweeps = min(wanted, int((budget(least, 1 - useful / spent) - spent) / sweep))
        if not seed:
            sweeps = max(sweeps, LEAST_SWEEPS if 2 < factors <= 8 else 0)
        elif sweeps <= wanted / 2 or sum(each.nanoseconds < 1.001 * least for each in found[1:]) >= AGREEING:
            break
        found.append(start(seed).cooled(sweeps, room))
        spent += (sweeps + 1) * sweep
        useful = spent if found[-1].nanoseconds < 0.9 * least else useful
    return sorted(found, key=lambda each: each.nanoseconds)


def _tree(path: Pairs) -> Tree:
    first = len(path) + 1
    trees: dict[int, Tree] = {n: n for n in range(first)}
    for node in upwards(path):  # a factor goes before a product
        trees[node] = tuple(trees[part] for part in sorted(path[node - first], key=lambda part: min(part, first)))
    return trees[first + len(path) - 1]


def _greedy(step: Step, operands: Sequence[_Node], output: frozenset[int], thrift: float) -> tuple[list[_Node], Pairs]:
    """Always multiplies the pair whose product is smallest beside `thrift` times its operands."""
    nodes, path, left = list(operands), Pairs(), set(range(len(operands)))
    holders: dict[int, dict[int, None]] = defaultdict(dict)  # for each index, the tensors left that have it
    pairs: list[tuple[float, int, int]] = []

    def product(a: int, b: int) -> _Node:
        x, y = nodes[a].indices, nodes[b].indices
        return step(nodes[a], nodes[b], (x | y) - {i for i in x & y if len(holders[i]) == 2 and i not in output})

    def near(newest: int) -> set[int]:
        return {n for i in nodes[newest].indices for n in islice(reversed(holders[i]), 1, NEIGHBOURS + 1)}

    def offer(new: int, others: set[int]) -> None:
        for other in others:
            growth = product(other, new).entries - thrift * (nodes[other].entries + nodes[new].entries)
            heapq.heappush(pairs, (growth, other, new))

    def contract(a: int, b: int) -> int:
        nodes.append(product(a, b))
        path.append((a, b))
        for old in (a, b):
            left.remove(old)
            for index in nodes[old].indices:
                del holders[index][old]
        left.add(new := len(nodes) - 1)
        for index in nodes[new].indices:
            holders[index][new] = None
        return new

    neighbours = []
    for n, node in enumerate(operands):
        for index in node.indices:
            holders[index][n] = None
        neighbours.append(near(n))  # asked now, they are those just before it
    for n, others in enumerate(neighbours):
        offer(n, others)
    while pairs:
        _, a, b = heapq.heappop(pairs)
        if a in left and b in left:
            offer(new := contract(a, b), near(new))
    apart = sorted((nodes[n].entries, n) for n in left)  # these share no index, so the smallest go first
    while len(apart) > 1:
        new = contract(heapq.heappop(apart)[1], heapq.heappop(apart)[1])
        heapq.heappush(apart, (nodes[new].entries, new))
    return nodes, path
