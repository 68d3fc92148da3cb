"""A sparse tensor's entries, with every layout that they have been packed in."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from const.dialects.levels import COMPRESSED, DENSE
from const.dialects.notation import EQUAL, ONES
from const.storage import blocks, packing, survey
from const.storage.arrays import INT32, INT64, Array, contiguous, index_type, value_type
from const.storage.blocks import Blocks
from const.storage.columns import FEW, keys
from const.storage.formats import Coo, Format, Packed
from const.storage.lookup import Lookup
from const.storage.memory import allocate
from const.storage.modes import with_block_mode, with_merged_modes
from const.storage.statistics import Modes, Statistics, Structure, at_a_glance, even, measure, skew, square

_serials = itertools.count(1)


class Sparse:
    """The data behind a `const.Tensor`, or behind another library's operand for the length of one call.

    It takes over the arrays of `source`, which must have been checked and must not change while it lives. A packed
    source may hold zeros and empty fibers, and its pos may be wider than its format says.

    A zero that a user stored is an entry: an observed rating, or an edge of no length. With `padded`, as in the result
    of a sum of products, a zero is a mere leftover of the computation.
    """

    # No lock is needed: each field only ever gains what any thread would compute alike.
    __slots__ = (
        *("source", "shape", "dtype", "absent", "padded", "boolean", "keeps_zeros", "memo", "__weakref__"),
        *("_dense", "_lookups", "_nnz", "_packs", "_rows", "_sorted", "_statistics", "_structures"),
    )

    def __init__(self, source: Coo | Packed, padded: bool = False, boolean: bool = False, absent: float = 0) -> None:
        self.source = source
        self._start(source.shape, source.values.dtype, padded, boolean, absent)

    def _start(self, shape: Modes, dtype: np.dtype[Any], padded: bool, boolean: bool, absent: float) -> None:
        """All but `source`, which a subclass may put off until it is asked for."""
        self.shape, self.dtype, self.padded = shape, dtype, padded
        self.absent = absent  # what an absent entry stands for. It is 0 unless another semiring gave this tensor.
        self.keeps_zeros = bool(absent)  # whether they stay entries even in another library or a file
        self.memo: dict[object, Any] = {}  # what others have worked out from its entries
        self.boolean = boolean  # whether its values are truth values, which stay 1 where duplicates meet
        self._dense: Array | None = None
        self._rows: Coo | None = None  # the entries sorted row-major with each coordinate once, if they came so
        self._lookups: dict[Modes, tuple[Coo, Lookup]] = {}
        self._structures: dict[bool, Structure] = {}
        # By layout, in the tensor's own type. The other formats of a layout derive from these.
        self._sorted: dict[Modes, Packed] = {}
        self._packs: dict[Format, Packed] = {}
        self._statistics: Statistics | None = None
        self._nnz: int | None = None

    def like(self, source: Coo | Packed) -> Sparse:
        """A tensor of other entries, in which a zero, a duplicate and an absent entry mean what they do here."""
        return Sparse(source, self.padded, self.boolean, self.absent)

    def unpadded(self) -> Sparse:
        """Without the leftover zeros that a kernel or a join would take for entries. A dense level keeps its own."""
        if not self.padded or self.keeps_zeros:
            return self
        if "unpadded" not in self.memo:
            tree = self._rows or self._in_any_layout()
            if (isinstance(tree, Packed) and tree.format.levels[-1:] != (COMPRESSED,)) or (tree.values != 0).all():
                self.memo["unpadded"] = None
            else:
                kept = nonzero(tree) if isinstance(tree, Coo) else packing.without_zeros(tree)
                self.memo["unpadded"] = Sparse(kept, boolean=self.boolean)
        return self.memo["unpadded"] or self

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nnz(self) -> int:
        """The number of nonzero entries, after adding up duplicates."""
        if self._nnz is None:
            values = self._in_any_layout().values
            self._nnz = len(values) if self.absent else int(np.count_nonzero(values))
        return self._nnz

    @property
    def stored_entries(self) -> int:
        """An upper bound on `nnz` that costs nothing."""
        return len(self.source.values)

    @property
    def figured(self) -> Sparse:
        """The tensor that keeps the figures about these coordinates. Those that share a pattern share one."""
        return self

    @property
    def statistics(self) -> Statistics:
        """They are fixed when first asked for, so that a tensor keeps its plan."""
        if (own := self.figured)._statistics is None:
            own._statistics = measure(own.source)
        return own._statistics

    @property
    def serial(self) -> int:
        """A number that only tensors with the same coordinates share."""
        found: int = (memo := self.figured.memo).get("serial") or memo.setdefault("serial", next(_serials))
        return found

    @property
    def seems_blocked(self) -> bool:
        if "seems blocked" not in (own := self.figured).memo:
            own.memo["seems blocked"] = blocks.are_likely(own.source, own.statistics.stored is not None)
        return bool(own.memo["seems blocked"])

    @property
    def blocks(self) -> Blocks | None:
        """None if a first look finds no sign of any. A small tensor is cheap to search, and may be a mask of blocks."""
        if "blocks" not in (own := self.figured).memo:
            is_worth = own.ndim and (own.stored_entries <= FEW or own.seems_blocked)
            own.memo["blocks"] = Blocks(own.unsorted()) if is_worth else None
        found: Blocks | None = own.memo["blocks"]
        return found

    def packed(self, format: Format, threads: int | None) -> Packed:
        found = self._packs.get(format)
        if found is None and format.layout == (1, 0) and self._structures.get(True, Structure()).symmetric:
            by_rows = self.packed(format._replace(layout=(0, 1)), threads)
            found = self._packs.setdefault(format, Packed(self.shape, format, by_rows.pos, by_rows.crd, by_rows.values))
        if found is None:
            converted = packing.convert(self._in_layout(format.layout, threads, format.index == INT64), format)
            found = self._packs.setdefault(format, converted)
        return found

    def entries(self) -> Coo:
        """Sorted row-major, each coordinate once, no zeros unless it keeps them. Its arrays must not change."""
        if self.keeps_zeros:
            return self.stored()
        if self._rows:
            return nonzero(self._rows)
        if not self.shape:
            values = self._in_any_layout().values
            return Coo((), (), values[values != 0])
        tree = self._in_layout(tuple(range(self.ndim)), None)
        if tree.format.levels[-1].full:
            return nonzero(packing.unpack(tree))
        return packing.unpack(packing.without_zeros(tree))

    def stored(self) -> Coo:
        """Like `entries`, but with the zeros that are entries."""
        return self.entries() if self._drops_zeros else _listed(self._in_layout(tuple(range(self.ndim)), None))

    @property
    def _drops_zeros(self) -> bool:
        """Whether no zero that it holds is an entry."""
        return not self.keeps_zeros and (self.padded or not self.shape)

    def unsorted(self) -> Coo:
        """The stored entries as they lie, perhaps with duplicates."""
        coo = _listed(self.source)
        return nonzero(coo) if self.padded else coo

    def values(self) -> Array:
        """Those of the stored entries. They are kept, and must not be changed."""
        if "values" not in self.memo:
            tree = self._in_layout(tuple(range(self.ndim)), None)
            has_padding = self._drops_zeros or tree.format.levels[-1:] == (DENSE,)
            self.memo["values"] = tree.values[tree.values != 0] if has_padding else tree.values
        found: Array = self.memo["values"]
        return found

    def listed(self) -> Coo:
        """Each coordinate once, zeros too, in whatever order costs least."""
        if self._rows:
            return self._rows
        tree = self._in_any_layout()
        coo = _listed(tree)
        if len(coo.values) <= FEW and tree.format.layout == tuple(range(self.ndim)):
            self._rows = coo
        return coo

    def to_numpy(self, absent: float | None = None) -> Array:
        absent = self.absent if absent is None else absent
        source, cells = self.source, math.prod(self.shape)
        if 1 < cells <= 1 << 20 and len(source.values) and source.values.dtype == np.float64 and not absent:
            # A small call can afford no sort. This adds up duplicates in the same order as packing does.
            return np.bincount(_places(source), source.values, cells).reshape(self.shape)
        array = allocate(self.shape, self.dtype, "the tensor as a dense array")
        array.fill(absent)
        coo = self.listed()
        array.reshape(-1)[keys(coo.coords, coo.shape, len(coo.values))] = coo.values
        return array

    def dense(self) -> Array:
        """A dense copy that it keeps, like a layout, and that must not be changed."""
        if self._dense is None:
            self._dense = self.to_numpy(0)
        return self._dense

    def converted(self, key: object, convert: Callable[[Sparse], Sparse]) -> Sparse:
        """A tensor that is made from this one. It is kept under `key`, like a layout."""
        if key not in self.memo:
            self.memo[key] = convert(self)
        found: Sparse = self.memo[key]
        return found

    def lookup(self, modes: Modes) -> tuple[Coo, Lookup]:
        """The entries, and an index to them by their coordinates in some modes. It is kept, like a layout."""
        if modes not in self._lookups:
            coo, extents = self.listed(), [self.shape[mode] for mode in modes]
            index = Lookup(keys([coo.coords[mode] for mode in modes], extents, len(coo.values)), math.prod(extents))
            self._lookups[modes] = coo, index
        return self._lookups[modes]

    def in_blocks(self, mode: int, size: int, lengths: int) -> Sparse:
        """The tensor as --tile or --sort-fibers wants it. It is kept, like a layout."""
        key = (mode, size, lengths)
        return self.with_coordinates(key, lambda coo: with_block_mode(coo, mode, size, lengths))

    def merged(self, modes: tuple[Modes, ...]) -> Sparse:
        """The tensor as --merge-modes wants it. It is kept too."""
        return self.with_coordinates(("merged", modes), lambda coo: with_merged_modes(coo, modes))

    def with_coordinates(self, key: object, change: Callable[[Coo], Coo]) -> Sparse:
        return self.converted(key, lambda x: x.like(change(_listed(x.source))))

    @property
    def uniform(self) -> str | None:
        """ONES or EQUAL, if all its entries are. One that is small, or has new values for a pattern, does not tell."""
        if "uniform" not in self.memo:
            is_worth = self.figured is self and self.stored_entries > 4 * FEW
            # Duplicates may add up to other values, but finding them takes a sort.
            value = is_worth and _only_value(self.source.values) and _only_value(self._in_any_layout().values)
            self.memo["uniform"] = (ONES if value == 1 else EQUAL) if value else None
        found: str | None = self.memo["uniform"]
        return found

    @property
    def even(self) -> Modes | None:
        if "even" not in (own := self.figured).memo:
            own.memo["even"] = even(own.source, own.statistics.stored)
        found: Modes | None = own.memo["even"]
        return found

    def structure(self, thorough: bool) -> Structure:
        """With `thorough`, a matrix is packed to find how it clusters and whether it is symmetric."""
        if thorough not in self._structures:
            self._structures[thorough] = self._looked_into() if thorough else at_a_glance(self.source)
        return self._structures[thorough]

    def _looked_into(self) -> Structure:
        found, count = Structure(skew(self.source)), self.stored_entries
        if self.ndim == 2 and max(self.shape) <= 4 * count and index_type(4 * count) == INT32:
            is_square = self.shape[0] == self.shape[1]
            by_rows = Format((0, 1), (DENSE, COMPRESSED), self.dtype, INT32)
            if len((csr := self.packed(by_rows, None)).values):
                back = csr if is_square else self.packed(by_rows._replace(layout=(1, 0)), None)
                symmetric = (0, 1) if is_square and survey.is_symmetric(csr) else None
                return Structure(found.skew, square(csr, back), symmetric)
        return found

    def inherit(self, other: Sparse) -> None:
        """Takes over the figures that are known of a tensor with the same coordinates, and so shares its plans."""
        self._statistics, self.memo["serial"] = other._statistics, other.serial
        self.memo |= {key: other.memo[key] for key in ("blocks", "seems blocked", "even") if key in other.memo}
        self._structures = {key: found._replace(symmetric=None) for key, found in other._structures.items()}

    def twin(self) -> Sparse:
        """The same entries with the same figures, but that keeps to itself whatever layouts it is packed in."""
        other = self.like(self.source)
        other.inherit(self.figured)
        other._structures |= {key: self.structure(key) for key in self.figured._structures}
        other._sorted, other._packs, other.memo["uniform"] = dict(self._sorted), dict(self._packs), self.uniform
        other.keeps_zeros, other._dense = self.keeps_zeros, self._dense
        other.memo |= self.memo if self.figured is self else {}
        return other

    def resized(self, shape: Modes) -> Sparse:
        """The same entries within extents that are no shorter."""
        return self.like(replace(_listed(self.source), shape=shape))

    def __reduce__(self) -> tuple[Any, ...]:
        """The other layouts do not travel to a worker: it packs those that its own plan needs."""
        return Sparse, (self.source, self.padded, self.boolean, self.absent)

    def _in_layout(self, layout: Modes, threads: int | None, wide: bool = False) -> Packed:
        """Duplicates add up in the tensor's own type, so its values do not depend on what it was first packed for."""
        source = self.source
        found = source if isinstance(source, Packed) and source.format.layout == layout else self._sorted.get(layout)
        if found is None:
            index = INT64 if wide else index_type(len(source.values), *source.shape)
            format = Format(layout, (COMPRESSED,) * len(layout), self.dtype, index)
            found = packing.pack(_listed(source), format, threads)
            if self.boolean and len(found.values) < len(source.values):
                np.minimum(found.values, 1, out=found.values)
            found = self._sorted.setdefault(layout, found)
            if isinstance(source, Coo):
                self.source = found
        return found

    def _in_any_layout(self) -> Packed:
        source = self.source
        return source if isinstance(source, Packed) else self._in_layout(tuple(range(self.ndim)), None)


Operand: TypeAlias = "Sparse | Array"


def in_rows(coo: Coo, padded: bool = False, boolean: bool = False) -> Sparse:
    """Takes over entries that are sorted row-major, with each coordinate once. A few are then read with no packing."""
    tensor = Sparse(coo, padded, boolean)
    if len(coo.values) <= 1 << 20:
        tensor._rows = coo
    return tensor


def sparse_copy(x: Sparse | Array) -> Sparse:
    """The nonzeros of an array, or the entries of a sparse tensor, in arrays that nothing else holds."""
    if not isinstance(x, Sparse):
        keep = np.asarray(x != 0)
        coords = [
            column.astype(index_type(extent)) for column, extent in zip((keep.nonzero() if x.ndim else ()), x.shape)
        ]
        return in_rows(Coo(x.shape, tuple(coords), contiguous(x[keep], value_type(x.dtype))), boolean=x.dtype == bool)
    source = x.source
    if isinstance(source, Coo):
        coords = [column.astype(index_type(extent)) for column, extent in zip(source.coords, source.shape)]
        return x.like(Coo(source.shape, tuple(coords), source.values.copy()))
    index = index_type(len(source.values), *source.shape)
    pos, crd = (tuple(a if a is None else a.astype(index) for a in arrays) for arrays in (source.pos, source.crd))
    return x.like(Packed(source.shape, source.format._replace(index=index), pos, crd, source.values.copy()))


def from_array(x: Array) -> Sparse:
    """Takes over a computed array. A large one stays as it lies, unless a list of its entries would be smaller."""
    if x.ndim < 2 or x.size <= FEW or np.count_nonzero(x) * (x.itemsize + 4 * x.ndim) < x.nbytes:
        return sparse_copy(x)
    layout, index = tuple(sorted(range(x.ndim), key=lambda mode: -x.strides[mode])), index_type(x.size)
    slices, below = x.shape[layout[0]], (None,) * (x.ndim - 1)
    format = Format(layout, (COMPRESSED, *[DENSE] * len(below)), x.dtype, index)
    pos, crd = np.array([0, slices], INT64), np.arange(slices, dtype=index)
    return Sparse(Packed(x.shape, format, (pos, *below), (crd, *below), x.transpose(layout).ravel()), padded=True)


def _only_value(values: Array) -> Any:
    """That which they all are, or else 0."""
    return values[0] if (values[:64] == values[0]).all() and (values == values[0]).all() else 0


def without(result: Sparse | Array, absent: float) -> Sparse:
    """The result of a semiring whose absent value is not 0. Its zeros are entries, and that value is none."""
    if isinstance(result, Sparse) and not (result.source.values == absent).any():
        return Sparse(result.source, absent=absent)
    coo = result.listed() if isinstance(result, Sparse) else every_cell(result)
    return Sparse(coo.selected(coo.values != absent), absent=absent)


def every_cell(array: Array) -> Coo:
    return Coo(array.shape, tuple(np.indices(array.shape).reshape(array.ndim, array.size)), array.ravel())


def screened(tensor: Sparse, threshold: float) -> Sparse:
    """Without the entries of less than this magnitude. A NaN stays."""
    coo = tensor.entries()
    keep = ~(np.abs(coo.values.astype(np.promote_types(coo.values.dtype, np.float64))) < threshold)
    return in_rows(coo.selected(keep))


def _places(source: Coo | Packed) -> Array:
    """Where each stored value lies in the dense array."""
    if isinstance(source, Packed) and source.format[:2] == ((0, 1), (DENSE, COMPRESSED)):
        (_, pos), (_, crd), (rows, columns) = source.pos, source.crd, source.shape
        assert pos is not None and crd is not None
        return np.arange(0, rows * columns, columns).repeat(pos[1:] - pos[:-1]) + crd
    coo = source if isinstance(source, Coo) else packing.unpack(source)
    return np.ravel_multi_index(coo.coords, coo.shape)


def _listed(source: Coo | Packed) -> Coo:
    """The stored entries, less the zeros that only fill a dense last level."""
    if isinstance(source, Coo):
        return source
    coo = packing.unpack(source)
    return nonzero(coo) if source.format.levels[-1:] == (DENSE,) else coo


def nonzero(coo: Coo) -> Coo:
    keep = coo.values != 0
    return coo if np.count_nonzero(keep) == len(keep) else coo.selected(keep)
