"""How many entries do products of blocks have?

The usual estimate takes entries to be independent, and so is far off here in two ways. The entries of a block come and
go together. And tensors over the same pairs or sectors agree on all their shared indices at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from const.dialects.extents import Mode
from const.dialects.tn import Network
from const.passes.planning.sparsity import HUGE, Filters, IndexSet, Sparsity

FULL = 70  # the percentage of its cells from which a tile counts as lying within a block


class BlockSparsity(Sparsity):
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        each = {i: network.dimensions[Mode(ref.tensor, m)] for ref in network.refs for m, i in enumerate(ref.indices)}
        self._lengths = {index: self._length(dimension.modes) for index, dimension in each.items()}

    def _length(self, modes: Iterable[Mode]) -> float:
        """That of the blocks along a dimension. Where two operands meet, a run of terms ends with the shorter block."""
        hinted = ((fill, m) for name, m in modes if (fill := self.network.tensors[name].fill))
        each = ([size * shares[m] / 100 for shares, size in fill if shares[m] >= FULL] for fill, m in hinted)
        return min(map(max, filter(None, each)), default=1.0)

    def scattered(self, summed: IndexSet) -> float:
        return 1 / math.prod(self._lengths[index] for index in sorted(summed))

    def _join(self, filters: Filters, indices: IndexSet) -> float:
        """Where filters share indices, the smaller set of tuples over all of those lies within the larger."""
        total, bound = 1.0, frozenset[str]()
        parts = sorted(((support, known & indices) for support, known in filters), key=lambda part: -len(part[1]))
        for n, (support, part) in enumerate(parts):
            shared = rest = part & bound
            before = 1.0  # the tuples over the shared indices that the earlier filters let through
            for other, known in sorted(parts[:n], key=lambda earlier: -len(earlier[1] & shared)):
                before, rest = before * other.count(known & rest), rest - known
            total = min(total * support.count(part) / max(support.count(shared), min(before, total)), HUGE)
            bound |= part
        return min(max(total * self.cells(indices - bound), 1 / HUGE), HUGE)
