"""Which tree suits a product of too many tensors to try them all?

A greedy choice gives a first tree, in time that is near linear in the number of tensors. Simulated annealing then
rotates its nodes, as in Kalachev, Panteleev and Yung's search for quantum circuits, for as long as the contraction
itself is worth. opt_einsum's searches would not do: they take every tensor to be dense, take quadratic time on an
index that many tensors share, and reseed the process's random numbers.

A path lists pairs of tensors. The operands have the numbers 0 to n - 1, and each pair's product takes the next number.
"""

from __future__ import annotations

import heapq
import math
import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from const.passes.planning.sparsity import HUGE, matches, occupied

Path = list[tuple[int, int]]

# Nanoseconds.
DENSE_PRODUCT = 0.1  # a multiplication in BLAS
SPARSE_PRODUCT = 20.0  # one that must first find its operands, and may be one of many more than are foreseen
ENTRY = 3.0  # to write an entry of an intermediate, and perhaps transpose it for the next step
ROTATION = 8000.0  # what this module takes to try one

CALLS = 100  # the search may take as long as so many contractions would
MOST_ROTATIONS = 100_000  # and at most about a second
MOST_SWEEPS, LEAST_SWEEPS = 1500, 30  # over all nodes. A small tree is always given enough to find its best form.
NEIGHBOURS = 6  # of the tensors that share an index, those that a new tensor is tried with


class Node(NamedTuple):
    indices: frozenset[int]
    entries: float
    cost: float = 0.0  # of the step that computes it


class _Model:
    """Estimates from each tensor's density alone, which is exact for dense ones."""

    def __init__(self, extents: Sequence[float]) -> None:
        self.extent = extents.__getitem__

    def product(self, a: Node, b: Node, kept: frozenset[int]) -> Node:
        shared = math.prod(map(self.extent, a.indices & b.indices))
        products, cells = matches(a.entries, b.entries, shared), min(math.prod(map(self.extent, kept)), HUGE)
        if products * 2 >= math.prod(map(self.extent, a.indices | b.indices)):
            return Node(kept, cells, products * DENSE_PRODUCT + cells * ENTRY)
        entries = max(occupied(cells, products), 1.0)
        return Node(kept, entries, (products + min(a.entries, b.entries)) * SPARSE_PRODUCT + entries * ENTRY)


def search(operands: Sequence[Node], output: frozenset[int], extents: Sequence[float]) -> Path:
    """The same arguments give the same path on every run."""
    model, n = _Model(extents), len(operands)
    trials = (_greedy(model, operands, output, thrift) for thrift in ((1.0, 0.25, 4.0) if 3 < n < 2000 else (1.0,)))
    nodes, path = min(trials, key=lambda trial: sum(node.cost for node in trial[0]))
    rotations = min(CALLS * sum(node.cost for node in nodes) / ROTATION, MOST_ROTATIONS)
    sweeps = max(min(int(rotations / n), MOST_SWEEPS, n * n), LEAST_SWEEPS if 2 < n <= 8 else 0)
    return _annealed(model, nodes, path, sweeps)


def _greedy(model: _Model, operands: Sequence[Node], output: frozenset[int], thrift: float) -> tuple[list[Node], Path]:
    """Always multiplies the pair whose product is smallest beside `thrift` times its operands."""
    nodes, path, left = list(operands), Path(), set(range(len(operands)))
    holders: dict[int, dict[int, None]] = defaultdict(dict)  # for each index, the tensors left that have it
    outside = Counter(output)
    pairs: list[tuple[float, int, int]] = []

    def product(a: int, b: int) -> Node:
        x, y = nodes[a].indices, nodes[b].indices
        kept = frozenset(i for i in x | y if len(holders[i]) + outside[i] > (i in x) + (i in y))
        return model.product(nodes[a], nodes[b], kept)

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


def _annealed(model: _Model, nodes: list[Node], path: Path, sweeps: int) -> Path:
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
            below = model.product(nodes[a], nodes[c], kept)
            above = model.product(below, nodes[b], nodes[top].indices)
            ratio = (nodes[inner].cost + nodes[top].cost) / (below.cost + above.cost)
            if ratio >= 1 or chance() < ratio**cold:
                nodes[inner], nodes[top] = below, above
                children[inner], children[top] = (a, c), (inner, b)
        if (total := sum(node.cost for node in nodes)) < least:
            best, least = children[:], total
    return _depth_first(best, first)


def _depth_first(children: Path, first: int) -> Path:
    """The tree as a path that finishes one subtree before it starts the next, so that few intermediates wait."""
    order, waiting = [], [len(children) - 1]
    while waiting:
        if (node := waiting.pop()) >= first:
            order.append(node)
            waiting += children[node]
    numbers = {node: first + n for n, node in enumerate(reversed(order))}
    return [(numbers.get(a, a), numbers.get(b, b)) for a, b in (children[node] for node in reversed(order))]
