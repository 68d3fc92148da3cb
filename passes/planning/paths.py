"""Which tree suits a product of too many tensors to try them all?

A greedy choice gives a first tree, in time that is near linear in the number of tensors. Simulated annealing then
rotates its nodes, as in Kalachev, Panteleev and Yung's search for quantum circuits, for as long as the contraction
itself is worth. opt_einsum's searches would not do: they take every tensor to be dense, take quadratic time on an
index that many tensors share, and reseed the process's random numbers.
"""

from __future__ import annotations

import heapq
import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

from const.dialects.notation import Ref, indices_of
from const.passes.planning import costs
from const.passes.planning.sparsity import HUGE, Sparsity, is_dense, matches, reached
from const.passes.planning.splitting import Tree

CALLS = 100  # the search may take as long as so many contractions would
MOST_ROTATIONS = 100_000  # and at most about a second
MOST_SWEEPS, LEAST_SWEEPS = 1500, 30  # over all nodes. A small tree is always given enough to find its best form.
NEIGHBOURS = 6  # of the tensors that share an index, those that a new tensor is tried with


class _Node(NamedTuple):
    """They lie in a list that starts with the factors. Indices go by number, which orders them alike on any run."""

    indices: frozenset[int]
    entries: float
    cost: float = 0.0  # of the step that computes it


Step = Callable[[_Node, _Node, frozenset[int]], _Node]
Pairs = list[tuple[int, int]]  # the two parts of each node after the factors


def _step(extent: Callable[[int], float], a: _Node, b: _Node, kept: frozenset[int]) -> _Node:
    products = matches(a.entries, b.entries, math.prod(map(extent, a.indices & b.indices)))
    loops, cells = math.prod(map(extent, a.indices | b.indices)), min(math.prod(map(extent, kept)), HUGE)
    if is_dense(products, loops):
        return _Node(kept, cells, products * costs.MULTIPLICATION + cells * costs.INTERMEDIATE)
    entries, work = reached(products, loops, cells), (products + min(a.entries, b.entries)) * costs.SPARSE_PRODUCT
    return _Node(kept, entries, work + entries * costs.INTERMEDIATE)


def search(sparsity: Sparsity, factors: Sequence[Ref], target: Ref, as_dense: bool) -> Tree:
    """The same arguments give the same tree on every run."""
    numbers, n = {index: n for n, index in enumerate(indices_of(factors))}, len(factors)
    step = partial(_step, [sparsity.extents[index] for index in numbers].__getitem__)
    *modes, output = (frozenset(map(numbers.__getitem__, ref.indices)) for ref in (*factors, target))
    sizes = (sparsity.cells(ref.indices) if as_dense else sparsity.size(ref) for ref in factors)
    operands = list(map(_Node, modes, sizes))
    thrifts = (1.0, 0.25, 4.0) if 3 < n < 2000 else (1.0,)
    trials = (_greedy(step, operands, output, thrift) for thrift in thrifts)
    nodes, path = min(trials, key=lambda trial: sum(node.cost for node in trial[0]))
    rotations = min(CALLS * sum(node.cost for node in nodes) / costs.ROTATION, MOST_ROTATIONS)
    sweeps = max(min(int(rotations / n), MOST_SWEEPS, n * n), LEAST_SWEEPS if 2 < n <= 8 else 0)
    return _annealed(step, nodes, path, sweeps)


def _greedy(step: Step, operands: Sequence[_Node], output: frozenset[int], thrift: float) -> tuple[list[_Node], Pairs]:
    """Always multiplies the pair whose product is smallest beside `thrift` times its operands."""
    nodes, path, left = list(operands), Pairs(), set(range(len(operands)))
    holders: dict[int, dict[int, None]] = defaultdict(dict)  # for each index, the tensors left that have it
    outside = Counter(output)
    pairs: list[tuple[float, int, int]] = []

    def product(a: int, b: int) -> _Node:
        x, y = nodes[a].indices, nodes[b].indices
        kept = frozenset(i for i in x | y if len(holders[i]) + outside[i] > (i in x) + (i in y))
        return step(nodes[a], nodes[b], kept)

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


def _annealed(step: Step, nodes: list[_Node], path: Pairs, sweeps: int) -> Tree:
    """Rotates (a b) c to (a c) b wherever that is cheaper, and early on sometimes where it is not."""
    first, chance = len(nodes) - len(path), random.Random(0).random
    children = [(0, 0)] * first + path
    best, least = children[:], sum(node.cost for node in nodes)
    for sweep in range(sweeps):
        cold = 3 * 10 ** (1.3 * sweep / sweeps)  # a step that is twice as dear is taken with probability 2^-cold
        for top in range(first, len(nodes)):
            inner, c = children[top]
            if inner < first or (c >= first and chance() < 0.5):
                inner, c = c, inner
            if inner < first:
                continue
            a, b = children[inner] if chance() < 0.5 else children[inner][::-1]
            kept = (nodes[a].indices | nodes[c].indices) & (nodes[b].indices | nodes[top].indices)
            below = step(nodes[a], nodes[c], kept)
            above = step(below, nodes[b], nodes[top].indices)
            ratio = (nodes[inner].cost + nodes[top].cost) / (below.cost + above.cost)
            if ratio >= 1 or chance() < ratio**cold:
                nodes[inner], nodes[top] = below, above
                children[inner], children[top] = (a, c), (inner, b)
        if (total := sum(node.cost for node in nodes)) < least:
            best, least = children[:], total
    trees: dict[int, Tree] = {n: n for n in range(first)}
    downwards = [len(nodes) - 1]
    for node in downwards:
        downwards += (part for part in best[node] if part >= first)
    for node in reversed(downwards):  # a factor goes before a product
        trees[node] = tuple(trees[part] for part in sorted(best[node], key=lambda part: min(part, first)))
    return trees[len(nodes) - 1]
