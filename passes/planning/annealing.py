"""How can a contraction tree be made cheaper by small changes?

Simulated annealing rotates its nodes, as in Kalachev, Panteleev and Yung's search for quantum circuits. Where the tree
outgrows memory, some indices are sliced as it goes, so that it takes a form which slices well.

A set of indices is an integer in which each index has a run of bits, as many as the logarithm of its extent. So the
cells of a tensor follow from a count of bits, and to slice an index is to clear some of its bits.
"""

from __future__ import annotations

import math
import random
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from const.passes.planning import costs
from const.passes.planning.sparsity import HUGE, is_dense, matches, reached

BITS = 2048  # for all indices together, unless that leaves a doubling of an extent fewer than
COARSEST, FINEST = 2, 32
SETTLING = 8  # sweeps between two choices of the sliced indices

Pairs = list[tuple[int, int]]  # the two parts of each node after the factors


class Annealed(NamedTuple):
    path: Pairs  # the root is the last node, but a part may come after its whole
    nanoseconds: float
    largest: float  # the entries of an intermediate


def product(a: float, b: float, shared: float, loops: float, cells: float) -> tuple[float, float]:
    """The entries and the nanoseconds of a step on so many entries, given the cells over three sets of its indices."""
    if is_dense(products := matches(a, b, shared), loops):
        return cells, products * costs.MULTIPLICATION + cells * costs.INTERMEDIATE
    entries = reached(products, loops, cells)
    return entries, (products + min(a, b)) * costs.SPARSE_PRODUCT + entries * costs.INTERMEDIATE


class Encoding:
    """Sets of numbered indices as integers. The commonest extent is exact, and the others are within a few percent."""

    def __init__(self, extents: Sequence[float]) -> None:
        logarithms = Counter(math.log2(extent) for extent in extents if extent > 1)
        unit = commonest = logarithms.most_common(1)[0][0] if logarithms else 1.0
        if len(logarithms) > 1:
            unit /= math.ceil(commonest * min(max(BITS / sum(logarithms.elements()), COARSEST), FINEST))
        self.widths = [round(math.log2(extent) / unit) for extent in extents]
        *self.starts, self.bits = accumulate(self.widths, initial=0)
        self.cells = [2 ** min(count * unit, math.log2(HUGE)) for count in range(self.bits + 1)]  # by a count of bits

    def of(self, indices: Iterable[int]) -> int:
        return sum((1 << self.widths[index]) - 1 << self.starts[index] for index in indices)


class Annealing:
    """One tree as it changes. Its nodes lie in lists that start with the factors, and end with the root."""

    def __init__(
        self, encoding: Encoding, indices: Sequence[int], sizes: Sequence[float] | None, path: Pairs, seed: int
    ) -> None:
        """`indices` has those of every node, and `sizes` the entries of the factors unless they are all dense."""
        self.encoding, self.indices, self.sizes, self.random = encoding, list(indices), sizes, random.Random(seed)
        self.first = len(indices) - len(path)
        self.children = [(0, 0)] * self.first + path
        self.entries, self.costs = [0.0] * len(indices), [0.0] * len(indices)  # within one slice
        self.sliced: list[int] = []  # the bits of each index that are
        self._estimate()

    def cooled(self, sweeps: int, room: float = math.inf) -> Annealed:
        """The best tree that it passes through, in slices if an intermediate has more than `room` entries."""
        self._slice(room)
        best = self._state()
        for sweep in range(sweeps):
            self._sweep(3 * 10 ** (1.3 * sweep / sweeps))
            if room < math.inf:
                if (sweep + 1) % SETTLING:
                    continue
                self._slice(room)
            if self._nanoseconds() < best.nanoseconds:
                best = self._state()
        return best

    def _state(self) -> Annealed:
        return Annealed(self.children[self.first :], self._nanoseconds(), self._largest()[0])

    def _nanoseconds(self) -> float:
        return sum(self.costs) * self.encoding.cells[sum(self.sliced).bit_count()]

    def _largest(self) -> tuple[float, int]:
        """The entries and the number of the largest intermediate."""
        return max(zip(self.entries[self.first : -1], range(self.first, len(self.entries))), default=(0.0, 0))

    def _step(self) -> Callable[[int, float, int, float, int], tuple[float, float]]:
        """It gives a node's entries and cost, from the indices and entries of its parts and its own indices."""
        cells, whole = self.encoding.cells, ~sum(self.sliced)
        multiplication, intermediate = costs.MULTIPLICATION, costs.INTERMEDIATE

        def dense(a: int, _: float, b: int, __: float, kept: int) -> tuple[float, float]:
            size = cells[(kept & whole).bit_count()]
            return size, cells[((a | b) & whole).bit_count()] * multiplication + size * intermediate

        def sparse(a: int, in_a: float, b: int, in_b: float, kept: int) -> tuple[float, float]:
            shared, loops = cells[(a & b & whole).bit_count()], cells[((a | b) & whole).bit_count()]
            return product(in_a, in_b, shared, loops, cells[(kept & whole).bit_count()])

        return sparse if self.sizes else dense

    def _estimate(self) -> None:
        """Fills in the entries and the cost of every node."""
        indices, entries, step, sliced = self.indices, self.entries, self._step(), sum(self.sliced)
        for node, size in enumerate(self.sizes or ()):
            entries[node] = max(size / self.encoding.cells[(indices[node] & sliced).bit_count()], 1.0)
        for node in upwards(self.children[self.first :]):
            a, b = self.children[node]
            entries[node], self.costs[node] = step(indices[a], entries[a], indices[b], entries[b], indices[node])

    def _sweep(self, cold: float) -> None:
        """Rotates (a b) c to (a c) b wherever that is cheaper. Twice the cost is taken with probability 2^-cold."""
        indices, entries, cost, children, first = self.indices, self.entries, self.costs, self.children, self.first
        step, chance = self._step(), self.random.random
        for top in range(first, len(indices)):
            inner, c = children[top]
            if inner < first or (c >= first and chance() < 0.5):
                inner, c = c, inner
            if inner < first:
                continue
            a, b = children[inner]
            if chance() < 0.5:
                a, b = b, a
            kept = (indices[a] | indices[c]) & (indices[b] | indices[top])
            size, below = step(indices[a], entries[a], indices[c], entries[c], kept)
            whole, above = step(kept, size, indices[b], entries[b], indices[top])
            ratio = (cost[inner] + cost[top]) / (below + above)
            if ratio >= 1 or chance() < ratio**cold:
                indices[inner], entries[inner], cost[inner], children[inner] = kept, size, below, (a, c)
                entries[top], cost[top], children[top] = whole, above, (inner, b)

    def _slice(self, room: float) -> None:
        """Gives up one sliced index, and then slices those that add the least work until every intermediate fits."""
        if self.sliced:
            self.sliced.pop(self.random.randrange(len(self.sliced)))
            self._estimate()
        while (largest := self._largest())[0] > room and (left := self.indices[largest[1]] & ~sum(self.sliced)):
            floor, parts = max(self.costs) / 100, self.children
            dear = [
                (self.indices[a] | self.indices[b], cost) for (a, b), cost in zip(parts, self.costs) if cost > floor
            ]
            bits = max(self._runs(left), key=lambda run: sum(cost for loops, cost in dear if loops & run))
            while bits & bits - 1 and self.encoding.cells[bits.bit_count() - 1] >= largest[0] / room:
                bits &= bits - 1
            self.sliced.append(bits)
            self._estimate()

    def _runs(self, indices: int) -> list[int]:
        """The bits of each index among these."""
        runs = []
        while indices:
            index = bisect_right(self.encoding.starts, indices.bit_length() - 1) - 1
            runs.append(indices & self.encoding.of([index]))
            indices ^= runs[-1]
        return runs


def upwards(path: Pairs) -> list[int]:
    """The nodes after the factors, each after its parts."""
    first = len(path) + 1
    downwards = [first + len(path) - 1]
    for node in downwards:
        downwards += (part for part in path[node - first] if part >= first)
    return downwards[::-1]
