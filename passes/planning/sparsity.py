"""How many coordinates does a tensor, a product or a loop have?

A product is a join, and is estimated as a database would: from counts of entries and of distinct coordinates, taking
the operands to be independent. Two kinds of hint correct that. `skew` tells of hubs, which meet each other far more
often than independent slices would. `square` tells of bands, blocks and communities, where paths stay near their start.
And `fibers` may show a tensor to lie over a list of pairs, as domains do. What meets it there is taken to share it.
Over many products the corrections compound, and take too long, so there `matches` and `reached` go by densities alone.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeAlias

from const.dialects import masks
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Ref
from const.dialects.tn import Network

IndexSet: TypeAlias = frozenset[str]
Filter: TypeAlias = tuple["Support", IndexSet]  # lets through the coordinates that a support has over these indices
Filters: TypeAlias = tuple[Filter, ...]

# With no hints, think of tensors that are large and very sparse.
ASSUMED_EXTENT, ASSUMED_RANK, ASSUMED_FIBER = 10_000, 100, 10
CLUSTERING = 0.7  # the terms of a real product meet in the same entry more often than random ones would
CORRELATION = 0.3  # between the sizes of two different tensors' slices: a hub of one is often a hub of the other
CROWDED = 2  # times fewer tuples than random entries would have, from which they count as a list of their own
FEW_CELLS = 4096  # a sparse tensor with no more than these is made dense for next to nothing
LEAST_MATCHED = 0.05  # the share of the smaller operand's entries that find a match
LOCAL = 1.2  # paths to an end, from which a matrix's neighbouring rows count as alike
MANY = 16  # statements, past which sizes are told from densities alone
MOST_EFFORT = 100_000  # indices looked at by joins, after which a product's counts are estimated roughly
HUGE = 1e100  # keeps products of estimates finite
TINY = 512  # entries in each input, at which planning takes longer than any plan would


def _finite(count: float) -> float:
    return min(max(count, 1 / HUGE), HUGE)


def occupied(cells: float, draws: float) -> float:
    """How many cells are hit by random draws."""
    return -cells * math.expm1(-draws / cells) if cells > 0 else 0.0


def is_dense(entries: float, cells: float, spare: float = 0.0) -> bool:
    """Whether a block is as good as dense: half full, so about as small as a list, or within the cells to `spare`."""
    return cells <= 2 * entries or cells <= spare


def matches(a: float, b: float, shared: float) -> float:
    """The products of two tensors with so many entries, whose shared indices have so many cells, from densities alone.

    Nobody asks for a product that is empty, so a tensor is never taken to filter another down to nothing.
    """
    return min(max(a * b / shared, LEAST_MATCHED * min(a, b), 1.0), HUGE)


def reached(products: float, loops: float, cells: float) -> float:
    """The cells that so many products reach, from densities alone. Their loops have `loops` cells in all."""
    return cells if is_dense(products, loops) else max(occupied(cells, products), 1.0) if loops > cells else products


class Hubs(NamedTuple):
    """How unevenly the entries are spread over the slices of one index."""

    variance: float  # of the slices' sizes, over the square of their mean
    source: str  # the input whose hubs these are
    mode: int
    across: float  # their correlation with those of the input's other modes


class Locality(NamedTuple):
    """How near to its start a path of two steps in a matrix stays."""

    paths_to_an_end: float
    closing: float  # the share of the paths that end at a neighbour of their start


class Support:
    """The coordinates at which something has entries."""

    def __init__(self) -> None:
        self._counts: dict[IndexSet, float] = {frozenset(): 1.0}
        self.hubs: dict[str, Hubs] = {}
        self.locality: Locality | None = None

    def count(self, indices: IndexSet) -> float:
        """The number of distinct coordinates over some of its indices."""
        if indices not in self._counts:
            self._counts[indices] = _finite(self._estimate(indices))
        return self._counts[indices]

    def _estimate(self, indices: IndexSet) -> float:
        raise NotImplementedError

    def is_listed(self, indices: IndexSet) -> bool:
        """Whether its entries crowd under far fewer tuples over these indices than random ones would."""
        raise NotImplementedError


class Entries(Support):
    """An input, known by the hints in its declaration."""

    def __init__(self, tensor: Declaration, ref: Ref, extents: dict[str, float]) -> None:
        super().__init__()
        self.ref, self.extents = ref, extents
        cells = min(math.prod(extents[index] for index in ref.indices), HUGE)
        assumed = max([1.0, *(extents[index] for index in ref.indices)]) * ASSUMED_FIBER ** (tensor.order - 1)
        self.nnz = max(1.0, min(assumed, cells / 4) if tensor.nnz is None else min(tensor.nnz, cells))
        # So small an input, such as a gate, is made and not drawn at random. Its entries reach all that they can.
        self.is_made = cells <= FEW_CELLS and tensor.nnz is not None
        self.fibers = {frozenset(ref.indices[m] for m in modes): max(1.0, count) for modes, count in tensor.fibers}
        variances, across = [skew - 1.0 for skew in tensor.skew or ()], 1.0 if tensor.symmetric else CORRELATION
        if tensor.square and variances and all(variances) and tensor.shape[0] == tensor.shape[1]:
            # Its paths tell how well the hubs of its rows match those of its columns.
            excess = tensor.square[0] * extents[ref.indices[0]] / self.nnz**2 - 1
            across = min(max(excess / math.sqrt(math.prod(variances)), 0.0), 1.0)
        self.hubs = {ref.indices[m]: Hubs(v, tensor.name, m, across) for m, v in enumerate(variances) if v > 0}
        if tensor.square and all(tensor.square[:2]):
            paths, ends, closed = tensor.square
            self.locality = Locality(max(paths / ends, 1.0), min(closed / paths, 1.0))

    def _estimate(self, indices: IndexSet) -> float:
        if foreign := indices.difference(self.ref.indices):  # Those of the dense block under each entry of a mirror.
            return self.count(indices - foreign) * math.prod(self.extents[index] for index in sorted(foreign))
        if indices in self.fibers:
            return min(self.fibers[indices], self.nnz)
        if len(indices) == len(self.ref.indices):
            return self.nnz
        each = [self.count(frozenset([i])) if len(indices) > 1 else self.extents[i] for i in sorted(indices)]
        if self.is_made:
            return min(math.prod(each), self.nnz)
        return occupied(min(math.prod(each), HUGE), self.nnz)

    def is_listed(self, indices: IndexSet) -> bool:
        cells = math.prod(self.count(frozenset([index])) for index in sorted(indices))
        return CROWDED * self.fibers.get(indices, HUGE) < occupied(min(cells, HUGE), self.nnz)


class Product(Support):
    """The coordinates that pass every filter."""

    def __init__(self, sparsity: Sparsity, filters: Filters) -> None:
        super().__init__()
        self.sparsity, self.filters = sparsity, filters
        self.joined = frozenset(i for i, n in Counter(i for _, known in filters for i in known).items() if n > 1)
        self.hubs = {i: hubs for support, known in filters for i, hubs in support.hubs.items() if i in known}
        localities = [support.locality for support, known in filters if len(known) > 1]
        if localities and all(localities):
            each = [locality for locality in localities if locality]
            # One factor that scatters its paths undoes the locality of the others.
            choose = max if min(each).paths_to_an_end >= LOCAL else min
            self.locality = Locality(choose(each).paths_to_an_end, min(locality.closing for locality in each))

    def _estimate(self, indices: IndexSet) -> float:
        if self.sparsity.effort > MOST_EFFORT:
            return self._roughly(indices)
        cells = self.sparsity.join(self.filters, indices)
        if self.joined <= indices:
            return cells
        terms = self.sparsity.join(self.filters, loops := indices | self.joined)
        if len(loops) == 3:  # `square` tells how many triangles close, which a factor that is a product has forgotten
            terms = max(terms, self.sparsity.join(tuple(dict.fromkeys(_factors(self.filters, loops))), loops))
        if self.locality and len(indices) == 2 and not any(indices <= known for _, known in self.filters):
            return min(occupied(cells, terms), terms / self.locality.paths_to_an_end)
        return occupied(cells, self.sparsity.scattered(loops - indices) * terms)

    def is_listed(self, indices: IndexSet) -> bool:
        return any(support.is_listed(part) for support, known in self.filters if len(part := indices & known) > 1)

    def _roughly(self, indices: IndexSet) -> float:
        """Asks each filter only of its single indices and of all together, so that the questions cannot multiply."""
        restricted = frozenset().union(*(known for _, known in self.filters))
        cells = 1.0
        for index in sorted(indices & restricted):
            fewest = min(support.count(frozenset([index])) for support, known in self.filters if index in known)
            cells = _finite(cells * fewest)
        terms = self.sparsity.join(self.filters, restricted)
        some = min(cells, terms) if self.joined <= indices else occupied(cells, terms)
        return some * self.sparsity.cells(indices - restricted)


class Sum(Support):
    """The coordinates of any of its terms, which are taken not to overlap."""

    def __init__(self, sparsity: Sparsity, terms: tuple[Filters, ...]) -> None:
        super().__init__()
        self.sparsity, self.terms = sparsity, [*map(sparsity.product, terms)]

    def _estimate(self, indices: IndexSet) -> float:
        return min(self.sparsity.cells(indices), sum(term.count(indices) for term in self.terms))

    def is_listed(self, indices: IndexSet) -> bool:
        return any(term.is_listed(indices) for term in self.terms)


def _factors(filters: Filters, indices: IndexSet) -> Iterator[Filter]:
    """A product that is wanted over all of its indices is replaced by its factors, whose hints say more."""
    for support, known in filters:
        if isinstance(support, Product) and all(each <= known & indices for _, each in support.filters):
            yield from _factors(support.filters, indices)
        else:
            yield support, known


def strictest(filters: Filters) -> Filters:
    """Without those that another implies. An input takes nothing away twice, however many operands have its entries."""
    if len(dict(filters)) == len(filters):  # No support is there twice.
        return filters
    once = tuple(dict.fromkeys(filters))
    return tuple((a, own) for a, own in once if not any(a is b and own < known for b, known in once))


def _meeting(a: Hubs, b: Hubs) -> float:
    """The factor by which hubs enlarge a join. With full correlation it is the bound of Cauchy and Schwarz."""
    correlation = CORRELATION if a.source != b.source else 1.0 if a.mode == b.mode else a.across
    return 1 + correlation * math.sqrt(a.variance * b.variance)


def _agreement(support: Support, part: IndexSet, earlier: list[Filter]) -> float:
    """The factor by which a join grows if two filters lie over one list of tuples, and do not just meet at random."""
    for other, known in sorted(earlier, key=lambda each: -len(each[1] & part)):
        if len(shared := known & part) < 2:
            break
        if support.is_listed(shared) or other.is_listed(shared):
            singles = (frozenset([index]) for index in sorted(shared))
            cells = math.prod(max(support.count(each), other.count(each)) for each in singles)
            return max(cells / max(support.count(shared), other.count(shared)), 1.0)
    return 1.0


class Sparsity:
    """The estimates for one network, whose indices have global names."""

    def __init__(self, network: Network) -> None:
        self.network, self.machine = network, network.settings.machine
        self.is_large = network.is_large  # then an intermediate is known by its entries alone
        # Each answer is kept. The same question must also get the same Support, which is the key to further answers.
        self.join, self.computed, self._cells = cache(self._join), cache(self._computed), cache(self._count_cells)
        self.product, self.sum = cache(partial(Product, self)), cache(partial(Sum, self))
        self._input, self.effort = cache(self._as_input), 0
        sparse = {t.name for t in network.inputs if t.sparse}
        modes = {index: (ref.tensor, mode) for ref in network.refs for mode, index in enumerate(ref.indices)}
        ranges = {index: network.dimensions[Mode(*mode)] for index, mode in modes.items()}
        self.hints = {index: dimension.extent for index, dimension in ranges.items()}
        listed = {
            dimension for dimension in {*ranges.values()} if any(mode.tensor in sparse for mode in dimension.modes)
        }
        self.sparse_indices = {index for index, dimension in ranges.items() if dimension in listed}
        self.extents = {
            i: float(max(size, 1) if size is not None else ASSUMED_EXTENT if i in self.sparse_indices else ASSUMED_RANK)
            for i, (size, _) in self.hints.items()
        }
        self.has_empty_range = (0, True) in self.hints.values()
        self.patterns = {ref.tensor for ref in network.refs if ref.pattern}
        self.input_entries = sum(tensor.nnz or 0 for tensor in network.inputs)
        sizes = [(t.nnz if t.sparse else math.prod(e.size or HUGE for e in t.shape)) for t in network.inputs]
        self.input_cells = sum(size for size, t in zip(sizes, network.inputs) if size and not t.sparse and size < HUGE)
        self.is_tiny = all(size is not None and size <= TINY for size in sizes)
        # A join looks into the products among its filters, but not in the search for a tree, which asks far more often.
        self._looks_closely = len(network.statements) <= MANY and not any(s.operands[2:] for s in network.statements)
        self._sizes: dict[str, tuple[float, float]] = {}  # products and entries, by densities alone
        for name, statement in network.producers.items() if len(network.statements) > MANY else ():
            self._sizes[name] = self._by_densities(statement)

    def _by_densities(self, statement: Assign) -> tuple[float, float]:
        if (exact := self._exactly(statement.target)) and {*statement.indices} == {*statement.target.indices}:
            return (count := self.join((exact,), frozenset(statement.indices))), count
        products = 0.0
        for term, needed in statement.supported:
            count, bound = 1.0, set[str]()
            for n, ref in enumerate(needed):
                own = self.size(ref)
                count = matches(count, own, self.cells(bound.intersection(ref.indices))) if n else own
                bound.update(ref.indices)
            products += count * self.cells({*statement.target.indices, *term.indices} - bound)
        if exact:
            return products, self.join((exact,), frozenset(statement.target.indices))
        return products, reached(products, self.cells(statement.indices), self.cells(statement.target.indices))

    @cached_property
    def exact(self) -> dict[str, masks.Masks]:
        return masks.exact(self.network) if self.network.statements[1:] else {}

    def _exactly(self, ref: Ref) -> Filter | None:
        """Where a computed tensor has entries, if that is wherever one input has. Then their estimates must agree."""
        match self.exact.get(ref.tensor):
            case ():
                return self.product(()), frozenset()
            case (mask,) if len({*ref.indices}) == len(ref.indices):
                names = dict(zip(self.network.producers[ref.tensor].target.indices, ref.indices))
                indices = tuple(names.get(index, f"{ref.tensor} {n}") for n, index in enumerate(mask.indices))
                for index, mode in zip(indices, range(len(indices))):  # Its lost modes get indices of their own.
                    size = self.network.dimensions[Mode(mask.tensor, mode)].extent.size
                    self.extents.setdefault(index, float(max(size, 1) if size is not None else ASSUMED_EXTENT))
                return self._input(Ref(mask.tensor, indices))[0], frozenset(indices) & frozenset(ref.indices)
        return None

    @cached_property
    def unpadded(self) -> set[str]:
        """The tensors whose absent entries must not be stored as zeros.

        Those are the ones that would multiply the infinity of a function, the ones with a threshold, and all that
        they are computed from. Under `padding none` they are all that can lack entries.
        """
        tensors, found = self.network.tensors, masks.exposed(self.network, masks.singular(self.network))
        found |= set() if self.network.settings.padding else masks.partial(self.network)
        found |= {name for name in self.network.readers if tensors[name].threshold}
        for name, statement in reversed(self.network.producers.items()):
            if name in found and not tensors[name].threshold:
                found |= {ref.tensor for group in statement.supports for ref in group}
        return found

    def is_dense(self, ref: Ref, spare: float = 0.0) -> bool:
        return is_dense(self.size(ref), self.cells(ref.indices), spare)

    def must_be_sparse(self, ref: Ref) -> bool:
        """Whether a dense copy of it would have zeros that are not to be computed with."""
        if ref.tensor not in self.unpadded or not self.network.settings.padding:
            return ref.tensor in self.unpadded
        return bool(ref.indices and (self.network.tensors[ref.tensor].threshold or self.of(ref)[1]))

    def may_be_dense(self, ref: Ref) -> bool:
        return self.is_dense(ref) and not self.must_be_sparse(ref)

    def scattered(self, summed: IndexSet) -> float:
        """The share of a product's terms that fall on its cells as if at random. The others go along with those."""
        return CLUSTERING

    def cells(self, indices: Iterable[str]) -> float:
        """How many coordinates there are over these indices, present or not."""
        return self._cells(frozenset(indices))

    def _count_cells(self, indices: IndexSet) -> float:
        return min(math.prod(self.extents[index] for index in sorted(indices)), HUGE)

    def _join(self, filters: Filters, indices: IndexSet) -> float:
        """How many coordinates over `indices` pass every filter.

        Where filters share an index, the smaller set of coordinates is taken to lie within the larger.
        """
        total = 1.0
        fewest: dict[str, float] = {}  # for each index that is bound so far, its distinct coordinates
        hubs: dict[str, Hubs] = {}
        linked: list[IndexSet] = []  # the sets of indices that the filters so far tie to each other
        neighbours = 0.0  # among how many coordinates a row has its entries, in the matrices so far
        whole = strictest(tuple(_factors(filters, indices))) if self._looks_closely and filters[1:] else filters
        parts = [(support, part) for support, known in whole if (part := known & indices)]
        parts.sort(key=lambda each: -max(len(each[1]), 2))  # A list of pairs must come before those that share it.
        for n, (support, part) in enumerate(parts):
            self.effort += len(part)
            factor, closes_a_cycle = support.count(part), len(part) == 2 and any(part <= each for each in linked)
            agreement = _agreement(support, part, parts[:n]) if n and len(part) > 1 else 1.0
            widens = not part <= fewest.keys()
            for index in sorted(part):
                distinct = support.count(frozenset([index]))
                if index in fewest:
                    factor /= max(distinct, fewest[index], 1.0)
                fewest[index] = min(distinct, fewest.get(index, HUGE))
                if len(part) > 1 and index in support.hubs:
                    factor *= _meeting(hubs[index], support.hubs[index]) if index in hubs else 1.0
                    hubs[index] = support.hubs[index]
            if len(part) > 1:
                near = [each for each in linked if each & part]
                linked = [part.union(*near), *(each for each in linked if each not in near)]
                row = support.count(part) / support.count(frozenset([min(part)]))
                closing = support.locality.closing if support.locality and len(part) == 2 else 0.0
                neighbours = max(neighbours, row / closing if closing else HUGE)
                if closes_a_cycle:  # a measured share of closing paths knows of the hubs too
                    factor = min(1.0, row / neighbours if neighbours < HUGE else factor)
                    factor = max(factor, self._closed(support, part, parts[:n]) if self._looks_closely else 0.0)
            total = min(total * (factor * agreement if widens else max(min(factor * agreement, 1.0), factor)), HUGE)
        return _finite(total * self.cells(indices - fewest.keys()))

    def _closed(self, support: Support, part: IndexSet, earlier: list[Filter]) -> float:
        """The share of an earlier filter's pairs that this one has too, if either is the ends of paths in matrices.

        Their triangles tell that better than the ends do, since the ends that are entries have many paths each.
        """
        for other in (other for other, known in earlier if known == part):
            for paths, mask in ((other, support), (support, other)):
                if isinstance(paths, Product) and paths.locality and len(loops := part | paths.joined) == 3:
                    triangles = self.join((*paths.filters, (mask, part)), loops)
                    pairs = min(occupied(mask.count(part), CLUSTERING * triangles), paths.count(part))
                    return pairs / other.count(part)
        return 0.0

    def of(self, ref: Ref) -> Filter:
        """Where a reference has entries, however it is stored. The indices left out are those it is full along."""
        is_inner = ref.tensor in self.network.consumers and not self.is_large
        if is_inner and self.is_mirror(ref.tensor):
            return self._exactly(ref) or self.computed(ref.tensor)
        return self.computed(ref.tensor) if is_inner else self._input(ref.plain)

    def is_mirrored(self, refs: Iterable[Ref]) -> bool:
        return any(self.is_mirror(ref.tensor) for ref in refs)

    def is_mirror(self, name: str) -> bool:
        """Whether a computed tensor has just the entries of one input."""
        return len(each := self.exact.get(name, ())) == 1 and masks.ANY not in each[0].indices

    def _as_input(self, ref: Ref) -> Filter:
        """An intermediate with several uses is read as if it were an input."""
        tensor = self.network.tensors[ref.tensor]
        if tensor.name in self.network.producers:
            if exact := self._exactly(ref):
                return exact
            tensor = replace(tensor, nnz=math.ceil(self.entries(tensor.name)))
        return Entries(tensor, ref, self.extents), frozenset(ref.indices if tensor.sparse else ())

    def _computed(self, name: str) -> Filter:
        """Where the right side of a tensor's statement has entries."""
        statement = self.network.producers[name]
        terms = tuple(dict.fromkeys(tuple(dict.fromkeys(map(self.of, group))) for group in statement.supports))
        known = [frozenset().union(*(indices for _, indices in term)) for term in terms]
        restricted = frozenset().union(*known) if all(known) else frozenset()
        support = self.product(terms[0]) if len(terms) == 1 else self.sum(terms)
        return support, restricted & frozenset(statement.target.indices)

    def size(self, ref: Ref) -> float:
        """The entries of any operand."""
        if ref.tensor in self.network.producers:
            return self.entries(ref.tensor)
        support, restricted = self.of(ref)
        return support.count(restricted) if restricted else self.cells(ref.indices)

    def entries(self, name: str) -> float:
        """Of a computed tensor."""
        if self._sizes:
            return self._sizes[name][1]
        return self.computed(name)[0].count(frozenset(self.network.producers[name].target.indices))

    def products(self, name: str) -> float:
        """The terms that a statement adds up, if nothing masks it."""
        if self._sizes:
            return self._sizes[name][0]
        return self.computed(name)[0].count(frozenset(self.network.producers[name].indices))

    def unmasked(self, name: str) -> float:
        """The share of those that is left if it is fused into its consumers, whose other operands are masks to it."""
        statement, others = self.network.producers[name], list[Filter]()
        own = tuple(dict.fromkeys(self.of(ref) for term in statement.terms for ref in term.needed))
        while name in self.network.consumers and not self.is_large:
            consumer = self.network.consumers[name][0]
            if len(consumer.terms) == 1:
                others += [self.of(ref) for ref in consumer.terms[0].needed if ref.tensor != name]
            name = consumer.target.tensor
        loops = frozenset(statement.indices)
        return min(1.0, self.join((*own, *others), loops) / self.join(own, loops))
