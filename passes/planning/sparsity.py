"""Estimates how many coordinates a tensor, a product or a loop nest has, the way a database estimates a join."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

from const.dialects.extents import Mode
from const.dialects.notation import Declaration, Ref
from const.dialects.tn import Network

IndexSet: TypeAlias = frozenset[str]
Filter: TypeAlias = tuple["Support", IndexSet]  # only these indices are restricted to the support
Filters: TypeAlias = tuple[Filter, ...]

# With no hints, think of tensors that are large and very sparse.
ASSUMED_EXTENT, ASSUMED_RANK, ASSUMED_FIBER = 10_000, 100, 10
CLUSTERING = 0.7  # the terms of a real product meet in the same entry more often than random ones would
HUGE = 1e100
TINY = 512  # entries in each input, at which planning takes longer than any plan would


def occupied(cells: float, draws: float) -> float:
    """How many cells are hit by random draws."""
    return -cells * math.expm1(-draws / cells) if cells > 0 else 0.0


class Support:
    """The coordinates at which something has entries."""

    def __init__(self) -> None:
        self._counts: dict[IndexSet, float] = {frozenset(): 1.0}

    def count(self, indices: IndexSet) -> float:
        """The number of distinct coordinates over some of its indices."""
        if indices not in self._counts:
            self._counts[indices] = min(max(self._estimate(indices), 1 / HUGE), HUGE)
        return self._counts[indices]

    def _estimate(self, indices: IndexSet) -> float:
        raise NotImplementedError


class Entries(Support):
    """An input, known by the hints in its declaration."""

    def __init__(self, tensor: Declaration, ref: Ref, extents: dict[str, float]) -> None:
        super().__init__()
        self.ref, self.extents = ref, extents
        cells = min(math.prod(extents[index] for index in ref.indices), HUGE)
        assumed = max([1.0, *(extents[index] for index in ref.indices)]) * ASSUMED_FIBER ** (tensor.order - 1)
        self.nnz = max(1.0, min(assumed, cells / 4) if tensor.nnz is None else min(tensor.nnz, cells))
        self.fibers = {frozenset(ref.indices[m] for m in modes): max(1.0, count) for modes, count in tensor.fibers}

    def _estimate(self, indices: IndexSet) -> float:
        if indices in self.fibers:
            return min(self.fibers[indices], self.nnz)
        if len(indices) == len(self.ref.indices):
            return self.nnz
        each = [self.count(frozenset([i])) if len(indices) > 1 else self.extents[i] for i in sorted(indices)]
        return occupied(min(math.prod(each), HUGE), self.nnz)


class Product(Support):
    def __init__(self, sparsity: Sparsity, filters: Filters) -> None:
        super().__init__()
        self.sparsity, self.filters = sparsity, filters
        self.joined = frozenset(i for i, n in Counter(i for _, known in filters for i in known).items() if n > 1)

    def _estimate(self, indices: IndexSet) -> float:
        cells = self.sparsity.join(self.filters, indices)
        if self.joined <= indices:
            return cells
        return occupied(cells, CLUSTERING * self.sparsity.join(self.filters, indices | self.joined))


class Sum(Support):
    def __init__(self, sparsity: Sparsity, terms: tuple[Support, ...]) -> None:
        super().__init__()
        self.sparsity, self.terms = sparsity, terms

    def _estimate(self, indices: IndexSet) -> float:
        return min(self.sparsity.cells(indices), sum(term.count(indices) for term in self.terms))


class Sparsity:
    """The estimates for one network, whose indices have global names."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._supports: dict[object, Support] = {}
        self._computed_filters: dict[str, Filter] = {}
        self._cells: dict[IndexSet, float] = {}
        self._joins: dict[tuple[Filters, IndexSet], float] = {}
        sparse = {t.name for t in network.inputs if t.sparse}
        ranges = {i: network.dimensions[Mode(ref.tensor, m)] for ref in network.refs for m, i in enumerate(ref.indices)}
        self.hints = {index: dimension.extent for index, dimension in ranges.items()}
        self.sparse_indices = {i for i, dimension in ranges.items() if any(m.tensor in sparse for m in dimension.modes)}
        self.extents = {
            i: float(max(size, 1) if size is not None else ASSUMED_EXTENT if i in self.sparse_indices else ASSUMED_RANK)
            for i, (size, _) in self.hints.items()
        }
        self.input_entries = sum(tensor.nnz or 0 for tensor in network.inputs)
        sizes = [(t.nnz if t.sparse else math.prod(e.size or HUGE for e in t.shape)) for t in network.inputs]
        self.is_tiny = all(size is not None and size <= TINY for size in sizes)

    def cells(self, indices: Iterable[str]) -> float:
        if (key := frozenset(indices)) not in self._cells:
            self._cells[key] = min(math.prod(self.extents[index] for index in sorted(key)), HUGE)
        return self._cells[key]

    def join(self, filters: Filters, indices: IndexSet) -> float:
        """How many coordinates over `indices` pass every filter.

        Where filters share an index, the smaller set of coordinates is taken to lie within the larger.
        """
        if (key := (filters, indices)) not in self._joins:
            total = 1.0
            fewest: dict[str, float] = {}
            for support, known in filters:
                total = min(total * support.count(part := known & indices), HUGE)
                for index in sorted(part):
                    distinct = support.count(frozenset([index]))
                    if index in fewest:
                        total /= max(distinct, fewest[index], 1.0)
                    fewest[index] = min(distinct, fewest.get(index, HUGE))
            self._joins[key] = max(min(total * self.cells(indices - fewest.keys()), HUGE), 1 / HUGE)
        return self._joins[key]

    def product(self, filters: Filters) -> Support:
        if filters not in self._supports:
            self._supports[filters] = Product(self, filters)
        return self._supports[filters]

    def sum(self, terms: tuple[Filters, ...]) -> Support:
        if terms not in self._supports:
            self._supports[terms] = Sum(self, tuple(map(self.product, terms)))
        return self._supports[terms]

    def of(self, ref: Ref) -> Filter:
        """Where a reference has entries, however it is stored. The indices left out are those it is full along."""
        network, ref = self.network, ref.plain
        if ref.tensor in network.consumers:
            return self.computed(ref.tensor)
        tensor = network.tensors[ref.tensor]
        if ref not in self._supports:
            self._supports[ref] = Entries(self._summary(tensor), ref, self.extents)
        return self._supports[ref], frozenset(ref.indices if tensor.sparse else ())

    def computed(self, name: str) -> Filter:
        if name not in self._computed_filters:
            statement = self.network.producers[name]
            terms = tuple(tuple(dict.fromkeys(map(self.of, term.numerator))) for term in statement.terms)
            known = [frozenset().union(*(indices for _, indices in term)) for term in terms]
            support = self.product(terms[0]) if len(terms) == 1 else self.sum(terms)
            restricted = frozenset().union(*known) if all(known) else frozenset()
            self._computed_filters[name] = support, restricted & frozenset(statement.target.indices)
        return self._computed_filters[name]

    def _summary(self, tensor: Declaration) -> Declaration:
        """An intermediate with several uses is read as if it were an input."""
        if tensor.name not in self.network.producers:
            return tensor
        target = self.network.producers[tensor.name].target
        return replace(tensor, nnz=math.ceil(self.computed(tensor.name)[0].count(frozenset(target.indices))))
