"""The coordinates of a sparse tensor apart from its values, so that they are packed once while the values change."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from const.dialects.levels import COMPRESSED
from const.storage import packing
from const.storage.arrays import Array, contiguous, index_type, value_type
from const.storage.columns import keys
from const.storage.formats import Coo, Format, Packed
from const.storage.lookup import Lookup
from const.storage.sparse import Sparse, nonzero
from const.storage.statistics import Modes, Structure


class Pattern:
    """Coordinates that are sorted row-major, each once. It takes over their arrays."""

    def __init__(self, shape: tuple[int, ...], coords: tuple[Array, ...]) -> None:
        self.shape, self.coords, self.size = shape, coords, len(coords[0])
        self.memo: dict[object, Any] = {}  # what others have worked out from these coordinates
        self._orders: dict[Format, tuple[Packed, Array | None]] = {}

    @cached_property
    def numbered(self) -> Sparse:
        """Each entry holds its number, from 1, so a layout of this tensor tells where the values go in that layout."""
        return Sparse(Coo(self.shape, self.coords, np.arange(1, self.size + 1, dtype=index_type(self.size + 1))))

    @property
    def ones(self) -> Valued:
        """The tensor that is true at each entry. It would form a cycle with the pattern, so only its parts are kept."""
        if "ones" not in self.memo:
            self.memo["ones"] = np.ones(self.size, np.int32), {}, {}
        found = Valued(self, self.memo["ones"][0])
        found.boolean, (_, found.memo, found._packs) = True, self.memo["ones"]
        return found

    def packed(self, values: Array, format: Format, threads: int | None) -> Packed:
        """With a value for each entry. They are shared if the format has them in the same order and type."""
        tree, order = self._order(format, threads)
        if order is not None:  # the cells that only fill a dense level have the place -1
            values = (values if len(order) == self.size else np.append(values, values.dtype.type(0))).take(order)
        return Packed(self.shape, format, tree.pos, tree.crd, contiguous(values, format.dtype))

    def values_of(self, tensor: Sparse) -> Array:
        """What a tensor holds at these coordinates."""
        if isinstance(tensor, Deferred) and (direct := tensor.at(self)) is not None:
            return direct
        source = tensor.source if isinstance(tensor.source, Packed) else tensor.packed(_rows(tensor), None)
        if len(source.values) == self.size and source.format.levels[-1].walked:
            tree, order = self._order(source.format, None)
            if order is None and _have_same_levels(tree, source):
                return source.values
        # A solver's next result has the same levels, and so its values have the same places.
        known = self.memo.get("last levels")
        if known is None or not _have_same_levels(known[0], source):
            known = self.memo["last levels"] = replace(source, values=source.values[:0].copy()), *self._matches(source)
        values = np.zeros(self.size, tensor.dtype)
        values[known[1]] = source.values[known[2]]
        return values

    def _matches(self, other: Packed) -> tuple[Array, Array]:
        """The places of the entries that it shares with a tensor, among its own and among the tensor's."""
        coords = packing.unpack(other).coords
        both = keys([*map(np.concatenate, zip(self.coords, coords))], self.shape, self.size + len(other.values))
        ours, theirs = both[: self.size], both[self.size :]
        places = ours.searchsorted(theirs)
        found = np.flatnonzero(np.append(ours, -1)[places] == theirs)
        return places[found], found

    def _order(self, format: Format, threads: int | None) -> tuple[Packed, Array | None]:
        """The levels of a format, and the entry at each of its positions unless those are in order."""
        format = format._replace(dtype=self.numbered.dtype)
        if format not in self._orders:
            tree = self.numbered.packed(format, threads)
            order = tree.values - 1
            self._orders[format] = tree, None if np.array_equal(order, np.arange(self.size)) else order
        return self._orders[format]


def _rows(tensor: Sparse) -> Format:
    index = index_type(tensor.stored_entries, *tensor.shape)
    return Format(tuple(range(tensor.ndim)), (COMPRESSED,) * tensor.ndim, tensor.dtype, index)


def _have_same_levels(a: Packed, b: Packed) -> bool:
    pairs: Any = zip((*a.pos, *a.crd), (*b.pos, *b.crd))
    return a.format[:2] == b.format[:2] and all(ours is None or np.array_equal(ours, theirs) for ours, theirs in pairs)


class Deferred(Sparse):
    """A tensor whose values lie apart from its coordinates. It has a tree of levels only once one is asked for."""

    __slots__ = ()

    @property
    def valued(self) -> Valued:
        raise NotImplementedError

    @property
    def source(self) -> Packed:  # type: ignore[override]
        return self.packed(_rows(self), None)

    @property
    def stored_entries(self) -> int:
        return len(self.values())

    @property
    def figured(self) -> Sparse:
        return self.valued.pattern.numbered

    def structure(self, thorough: bool) -> Structure:
        """Whether a matrix is symmetric depends on its values."""
        return self.figured.structure(thorough)._replace(symmetric=None)

    def at(self, pattern: Pattern) -> Array | None:
        """What it holds at the coordinates of a pattern, if that takes no search."""
        return self.values() if pattern is self.valued.pattern else None

    def packed(self, format: Format, threads: int | None) -> Packed:
        if format not in self._packs:
            self._packs[format] = self.valued.pattern.packed(self.values(), format, threads)
        return self._packs[format]

    def stored(self) -> Coo:
        return Coo(self.shape, self.valued.pattern.coords, self.values())

    listed = unsorted = stored

    def entries(self) -> Coo:
        return self.stored() if self.keeps_zeros else nonzero(self.stored())

    @property
    def nnz(self) -> int:
        return self.stored_entries if self.absent else int(np.count_nonzero(self.values()))

    def lookup(self, modes: Modes) -> tuple[Coo, Lookup]:
        numbered, index = self.figured.lookup(modes)
        return replace(numbered, values=self.values()[numbered.values - 1]), index

    def with_coordinates(self, key: object, change: Callable[[Coo], Coo]) -> Sparse:
        """The new coordinates are a pattern too, which is kept with this one's, so only the values are moved."""
        memo = self.valued.pattern.memo
        if key not in memo:
            coo = change(self.stored())
            numbers = keys(coo.coords, coo.shape, len(coo.values))
            order = None if (numbers[1:] > numbers[:-1]).all() else numbers.argsort()
            memo[key] = Pattern(coo.shape, coo.coords if order is None else tuple(c[order] for c in coo.coords)), order
        pattern, order = memo[key]
        values = self.values()
        return self.converted(key, lambda _: Valued(pattern, values if order is None else values[order], self.absent))


class Valued(Deferred):
    """A tensor that takes its layouts and statistics from a pattern, and only has to put its values in their order."""

    __slots__ = ("_values", "pattern")

    def __init__(self, pattern: Pattern, values: Array, absent: float = 0) -> None:
        self.pattern, self._values = pattern, contiguous(values, value_type(values.dtype))
        self._start(pattern.shape, self._values.dtype, False, values.dtype.kind == "b", absent)

    @property
    def valued(self) -> Valued:
        return self

    @property
    def figured(self) -> Sparse:
        return self.pattern.numbered

    def values(self) -> Array:
        return self._values


def pattern_of(tensor: Sparse) -> Pattern:
    """That of the stored entries of a tensor with at least one mode. It is kept, and has the tensor's own figures."""
    if isinstance(tensor, Deferred):
        return tensor.valued.pattern
    if "pattern" not in tensor.memo:
        pattern = Pattern(tensor.shape, tensor.stored().coords)
        pattern.numbered.inherit(tensor)
        tensor.memo["pattern"] = pattern
    found: Pattern = tensor.memo["pattern"]
    return found


class Listing:
    """Coordinates as a user lists them: in any order, and perhaps more than once."""

    def __init__(self, pattern: Pattern, order: Array | None = None, starts: Array | None = None) -> None:
        self.pattern = pattern
        self._order = order  # which sorts the list, unless it is sorted
        self._starts = starts  # of the runs of equal coordinates in the sorted list, if any repeats

    @staticmethod
    def of(coo: Coo) -> Listing:
        """For entries that have been checked. Their coordinates are copied."""
        key = keys(coo.coords, coo.shape, len(coo.values))
        order = starts = None
        coords = coo.coords
        if not (key[1:] > key[:-1]).all():
            order = key.argsort(kind="stable")
            runs = np.flatnonzero(np.diff(key[order], prepend=-1))
            coords, starts = tuple(column[order[runs]] for column in coords), runs if len(runs) < len(key) else None
        coords = tuple(column.astype(index_type(extent)) for column, extent in zip(coords, coo.shape))
        return Listing(Pattern(coo.shape, coords), order, starts)

    def merged(self, values: Array) -> Array:
        """A value for each entry of the pattern, from one for each item of the list."""
        values = values if self._order is None else values.take(self._order)
        return values if self._starts is None else np.add.reduceat(values, self._starts, dtype=values.dtype)
