"""Which size of tile suits each dimension, and are tiles worth it at all?

Padding wastes multiplications and memory, and a small tile wastes registers. The hints `fill` and `solid` tell the
first, and products.py the second. Each dimension in turn takes its best size, until none changes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

from const.dialects.extents import Dimension, Mode
from const.dialects.notation import Assign, Declaration, Ref
from const.dialects.tn import Network
from const.passes.planning import costs
from const.passes.planning.blocks import entries, products, work
from const.passes.planning.blocks.sparsity import BlockSparsity
from const.passes.planning.forest import with_global_names

Sizes = Mapping[Dimension, int]

DENSE_SIZES = (8, 16, 24, 32, 48, 64, 96, 128)  # for a dimension, besides those that its operands' hints name
GAIN = 1.1  # how much faster tiles must seem, since both estimates are rough ones
CALLS = 300  # that share one inspection of the patterns, unless an operand says otherwise


def padding(tensor: Declaration, mode: int, size: int, density: float) -> float:
    """The cells that tiles of a size along one mode of a sparse input hold, for each cell of its blocks."""
    known = {1: 1.0} | {each: 100 / percentages[mode] for percentages, each in tensor.fill}
    below = max(each for each in known if each <= size)
    above = min((each for each in known if each >= size), default=None)
    if above is None:
        return min(known[below] * size / below, max(known[below], 1 / density))
    if above % size == 0 and above > size:
        return min(known[above], known[below] * size / below)
    # The tiles of a size that was not measured are out of step with the blocks.
    return known[above] if above == size else min(max(known[below], known[above]) * 1.5, size)


class Estimates:
    """The time of a binary network, on tiles and on entries."""

    def __init__(self, network: Network) -> None:
        self.network = network = with_global_names(network)
        self.sparsity = BlockSparsity(network)
        self.calls = min(tensor.calls or CALLS for tensor in network.inputs)
        self.work = work.of_statements(self.sparsity)
        self.arithmetic = products.Arithmetic(network.settings.machine, network.value_type)
        self.ranges = {i: network.dimensions[Mode(r.tensor, m)] for r in network.refs for m, i in enumerate(r.indices)}
        self.inputs = list({ref.tensor: ref for ref in network.refs if ref.tensor not in network.producers}.values())

    @cached_property
    def on_entries(self) -> float:
        return entries.time(self.sparsity, self.arithmetic, self.work)

    def uniform(self, size: int) -> Sizes:
        """That size for each dimension that can be padded."""
        return dict.fromkeys(self.ranges.values(), size) | {self.ranges[i]: 1 for i in _unpaddable(self.network)}

    def best_sizes(self) -> Sizes:
        choices = {dimension: self.choices(dimension) for dimension, size in self.uniform(2).items() if size > 1}
        unsplit = dict.fromkeys(self.ranges.values(), 1)
        # No single dimension gains by leaving 1, so the descent also starts from sizes that fill the registers.
        starts = (
            unsplit | {d: min(each, key=lambda n: self._misfit(d, n, goal)) for d, each in choices.items()}
            for goal in (4, 24)
        )
        # Where either of two dimensions will do, the first gives up its tiles. So each gets a turn at being last.
        orders = choices, dict(reversed(choices.items()))
        return min((self._descended(dict(start), order) for start in starts for order in orders), key=self._busy)

    def choices(self, dimension: Dimension) -> list[int]:
        extent, tensors = dimension.extent.size or 1, self.network.tensors
        if pinned := [split[mode] for name, mode in dimension.modes if (split := tensors[name].split)]:
            return [min(pinned[0], 2 * extent + self.arithmetic.lanes)]
        hinted = (size for name, _ in dimension.modes for _, size in tensors[name].fill)
        sizes = {1, *hinted, *DENSE_SIZES, *[extent] * (extent <= DENSE_SIZES[-1])}
        return sorted(size for size in sizes if size < extent + self.arithmetic.lanes and (extent > 1 or size == 1))

    def _misfit(self, dimension: Dimension, size: int, goal: int) -> float:
        each = (self._padding(r, i, size) for r in self.inputs for i in r.indices if self.ranges[i] == dimension)
        return max(each) * (1 + 0.2 * abs(math.log2(size / goal)))

    def _descended(self, sizes: dict[Dimension, int], choices: Mapping[Dimension, list[int]]) -> Sizes:
        before = None
        while sizes != before:
            before = dict(sizes)
            for dimension, each in choices.items():
                sizes[dimension] = min([sizes[dimension], *each], key=lambda n: self._busy(sizes | {dimension: n}))
        return sizes

    def _padding(self, ref: Ref, index: str, size: int) -> float:
        tensor, extent = self.network.tensors[ref.tensor], self.sparsity.extents[index]
        if not tensor.sparse or size == 1:
            return math.ceil(extent / size) * size / extent
        density = self.sparsity.size(ref) / self.sparsity.cells(ref.indices)
        return max(padding(tensor, ref.indices.index(index), size, density), size / extent)

    def padded(self, sizes: Sizes) -> dict[str, tuple[float, float]]:
        """For each tensor, the cells of all its tiles, and the multiplications of its statement."""
        network, sparsity, found = self.network, self.sparsity, dict[str, tuple[float, float]]()
        inherited: dict[str, list[float]] = {}  # the padding of each mode

        def holes(ref: Ref) -> float:
            is_cut = any(sizes[self.ranges[index]] > 1 for index in ref.indices)
            return 100 / (network.tensors[ref.tensor].solid or 100) if is_cut else 1.0

        def at_most_dense(count: float, indices: tuple[str, ...]) -> float:
            """An extent may have been rounded, and so is not trusted to be a multiple of anything."""
            return min(count, math.prod(sparsity.extents[i] + (sizes[self.ranges[i]] - 1) / 2 for i in indices))

        for ref in self.inputs:
            inherited[ref.tensor] = [self._padding(ref, index, sizes[self.ranges[index]]) for index in ref.indices]
            cells = sparsity.size(ref) * math.prod(inherited[ref.tensor]) * holes(ref)
            found[ref.tensor] = at_most_dense(cells, ref.indices), 0.0
        for name, statement in network.producers.items():
            count, entries, masks = self.work[name]
            along = dict.fromkeys(statement.indices, 1.0)
            for ref in (*statement.operands, *masks):
                along |= {index: max(along[index], each) for index, each in zip(ref.indices, inherited[ref.tensor])}
            inherited[name] = [along[index] for index in statement.target.indices]
            count *= math.prod(along.values()) * math.prod(map(holes, statement.operands))
            cells = at_most_dense(entries * math.prod(inherited[name]), statement.target.indices)
            share = self._computed_share(statement.target, sizes)
            found[name] = share * cells, share * max(at_most_dense(count, statement.indices), cells)
        return found

    def _computed_share(self, target: Ref, sizes: Sizes) -> float:
        """That of a tensor's tiles. A symmetric one has those below the diagonal, and all that the diagonal crosses."""
        if not (modes := self.network.tensors[target.tensor].symmetric):
            return 1.0
        index = target.indices[modes[0]]
        return min((1 + sizes[self.ranges[index]] / self.sparsity.extents[index]) / 2, 1.0)

    def on_tiles(self, sizes: Sizes) -> float:
        """Nanoseconds for one call. However fast its products are, it takes as long as reading the inputs does."""
        given = sum(cells for name, (cells, _) in self.padded(sizes).items() if name not in self.network.producers)
        return max(self._busy(sizes), given * self.arithmetic.bytes * costs.LEAST_BYTE)

    def _busy(self, sizes: Sizes) -> float:
        return costs.SEARCH / self.calls + sum(self.times(sizes).values())

    def times(self, sizes: Sizes) -> dict[str, float]:
        """For each tensor, the nanoseconds to move it, and to compute it."""
        network, padded, found = self.network, self.padded(sizes), dict[str, float]()
        extents = {index: sizes[dimension] for index, dimension in self.ranges.items()}
        for name, (cells, _) in padded.items():
            found[name] = self._passing(network.tensors[name], cells) * self._in_memory(name, cells, extents)
        for name, statement in network.producers.items():
            target, *factors = ([i for i in ref.indices if extents[i] > 1] for ref in statement.refs)
            largest = max(math.prod(map(extents.__getitem__, each)) for each in (target, *factors))
            if largest * self.arithmetic.bytes > self.arithmetic.machine.cache / 4:
                return found | {name: math.inf}
            if len(statement.terms) > 1:  # each term adds to the target as it is computed
                factors = [
                    each for each, ref in zip(factors, statement.operands) if ref.tensor not in network.consumers
                ]
            tiles = padded[name][0] / math.prod(map(extents.__getitem__, target))
            count = padded[name][1] / math.prod(map(extents.__getitem__, statement.indices))
            lanes: list[str | None] = [*target] or [None]
            times = (products.time(self.arithmetic, extents, target, factors, lane) for lane in lanes)
            total = min(count * each.product + tiles * each.target for each in times) if factors else 0.0
            total += (
                count * costs.TILE_JUMP * sum(self._far(statement, r, padded[r.tensor][0]) for r in statement.operands)
            )
            total += count * costs.INSPECTION / self.calls + self._spilling(factors, extents, count, count / tiles)
            found[name] += total
        return found

    def _missing(self, cells: float) -> float:
        """The share of so many cells that the cache lacks. A sharp limit would let a trace of padding choose a size."""
        return max(1 - self.arithmetic.machine.cache / 2 / (cells * self.arithmetic.bytes), 0.0)

    def _in_memory(self, name: str, cells: float, extents: Mapping[str, int]) -> float:
        """The share of a tensor that goes there. An intermediate can be fused only along indices of both targets."""
        if name not in self.network.consumers:
            return 1.0
        own, theirs = self.network.producers[name].target.indices, self.network.consumers[name][0].target.indices
        turns = math.prod(max(self.sparsity.extents[i] / extents[i], 1) for i in own if i in theirs)
        return self._missing(cells / turns)

    def _far(self, statement: Assign, ref: Ref, cells: float) -> float:
        """The share of the products that jump to a tile of this factor which the cache lacks."""
        jumps = ref.tensor not in self.network.consumers and len(ref.indices) < len(statement.indices)
        return self._missing(cells) if jumps else 0.0

    def _spilling(self, factors: list[list[str]], extents: Mapping[str, int], count: float, length: float) -> float:
        """The time for factors that the next tile no longer finds in the cache, after a sum of so many products."""
        size = sum(math.prod(map(extents.__getitem__, each)) for each in factors) * self.arithmetic.bytes
        return count * size * costs.FAR_BYTE / 2 if length * size > self.arithmetic.machine.cache / 2 else 0.0

    def _passing(self, tensor: Declaration, cells: float) -> float:
        """The time to bring a whole tensor from memory, and into tiles or out of them if each call must."""
        passes = 1 + (not tensor.sparse or tensor.name in self.network.producers)
        leaves = self.network.is_result(tensor.name) and tensor.stored
        converting = (
            costs.HAND_BACK + costs.RETILE / self.calls if leaves else costs.RETILE / (tensor.calls or math.inf)
        )
        return cells * (passes * self.arithmetic.bytes * costs.FAR_BYTE + converting * tensor.sparse)

    def repaying(self, sizes: Sizes) -> int:
        """The calls on one set of patterns after which tiles have saved what it took to find and fill them."""
        padded, extents = self.padded(sizes), {index: sizes[dimension] for index, dimension in self.ranges.items()}
        cells = sum(padded[t.name][0] for t in (*self.network.inputs, *self.network.results) if t.sparse)
        count = sum(
            padded[n][1] / math.prod(map(extents.__getitem__, s.indices)) for n, s in self.network.producers.items()
        )
        setup = costs.SEARCH + cells * costs.RETILE + count * costs.INSPECTION
        return 1 if self.calls == 1 else math.ceil(setup / max(self.on_entries - self.on_tiles(sizes), 1.0))


def _unpaddable(network: Network) -> Iterator[str]:
    """The indices whose padding would count. A term that is repeated along an index fills that one's padding too."""
    filled: dict[str, set[int]] = {}  # the modes of each intermediate whose padding is not zero
    for name, statement in network.producers.items():
        kept = statement.target.indices
        filled[name] = set()
        for term, needed in statement.supported:
            zero = {i for ref in needed for m, i in enumerate(ref.indices) if m not in filled.get(ref.tensor, ())}
            filled[name] |= {mode for mode, index in enumerate(kept) if index not in zero}
            yield from (index for index in term.indices if index not in zero and index not in kept)
    yield from (network.producers[t.name].target.indices[mode] for t in network.results for mode in filled[t.name])
