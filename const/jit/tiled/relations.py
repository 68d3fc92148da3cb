"""Sets of coordinates of tiles, and their joins."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from const.storage.arrays import INT64, Array, index_type
from const.storage.columns import keys, runs
from const.storage.lookup import Lookup
from const.storage.tiles import distinct


class Unsuited(Exception):
    """These patterns are not for tiles after all, and the call takes the route for entries."""


class Coordinates(NamedTuple):
    """Distinct tuples, as a column for each index. Along any other index, every coordinate goes with each."""

    columns: Mapping[str, Array]
    size: int


EVERYTHING = Coordinates({}, 1)


class Space(NamedTuple):
    extents: Mapping[str, int]  # the tiles along each index
    most: int  # tuples in a set

    def keys(self, each: Coordinates, indices: Sequence[str]) -> Array:
        """A number for each tuple, which orders them by these indices."""
        extents = [self.extents[index] for index in indices]
        if math.prod(extents) >= 1 << 62:
            raise Unsuited
        return keys([each.columns[index] for index in indices], extents, each.size)

    def union(self, parts: Iterable[Coordinates], indices: Sequence[str]) -> Coordinates:
        """Over these indices alone, and sorted by them."""
        each = [distinct(self.keys(self.spread(part, indices), indices)) for part in parts]
        found = each[0] if len(each) == 1 else distinct(np.concatenate([np.empty(0, INT64), *each]))
        columns = np.unravel_index(found, [self.extents[index] for index in indices]) if indices else ()
        return Coordinates({i: c.astype(index_type(self.extents[i])) for i, c in zip(indices, columns)}, len(found))

    def spread(self, each: Coordinates, indices: Iterable[str]) -> Coordinates:
        """With a column for each of these indices too."""
        for index in indices:
            if index not in each.columns:
                if (extent := self.extents[index]) > self.most:
                    raise Unsuited
                each = self.joined([each, Coordinates({index: np.arange(extent, dtype=index_type(extent))}, extent)])
        return each

    def joined(self, parts: Sequence[Coordinates]) -> Coordinates:
        """The tuples that agree with one of each part. The next part to be joined is the one that gives fewest."""
        found, *waiting = sorted(parts, key=lambda part: -len(part.columns)) or [EVERYTHING]
        while waiting:
            matches = [self._matches(found, part) for part in waiting]
            n = min(range(len(waiting)), key=lambda n: matches[n][2].sum())
            found = self._extended(found, waiting.pop(n), *matches[n])
        return found

    def _matches(self, left: Coordinates, right: Coordinates) -> tuple[Array, Array, Array]:
        """An order of the right tuples, and for each left one the start and the number of its matches in that."""
        shared = [index for index in right.columns if index in left.columns]
        lookup = Lookup(self.keys(right, shared), math.prod(self.extents[index] for index in shared))
        return lookup.order, *lookup.find(self.keys(left, shared))

    def _extended(
        self, left: Coordinates, right: Coordinates, order: Array, first: Array, counts: Array
    ) -> Coordinates:
        if (size := int(counts.sum())) > self.most:
            raise Unsuited
        columns = {index: column.repeat(counts) for index, column in left.columns.items()}
        if new := [index for index in right.columns if index not in columns]:
            at = runs(first, counts)
            columns |= {index: right.columns[index][order][at] for index in new}
        return Coordinates(columns, size)

    def places(self, each: Coordinates, among: Coordinates) -> Array:
        """Where each tuple is in a set over some of its indices, or -1."""
        order, first, counts = self._matches(each, among)
        return np.where(counts, order.take(first, mode="clip"), -1) if among.size else np.full(each.size, -1)
