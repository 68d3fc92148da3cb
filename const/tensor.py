"""The immutable sparse tensor, and the functions through which the rest of the package sees inside it."""

from __future__ import annotations

import functools
import math
from collections import Counter
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from const import packing
from const.dialects.diagnostics import Error
from const.dialects.notation import COMPRESSED, DENSE
from const.storage import INT64, Array, Coo, Format, Packed, allocate, checked, contiguous, index_type, value_type

if TYPE_CHECKING:
    import scipy.sparse

Modes = tuple[int, ...]
_SAMPLE = 127


class Statistics(NamedTuple):
    nnz: int  # stored entries, which may count duplicates and zeros
    fibers: tuple[tuple[Modes, int], ...]  # about how many distinct coordinate tuples there are over these modes
    stored: Modes | None  # the layout that the entries are sorted in
    wide: bool  # whether it needs 64-bit indices, or is already packed with them
    heaviest: Modes | None  # about how many entries the fullest slice of each mode has, if one is very full


class Tensor:
    """An immutable sparse tensor. It keeps each layout that it has been packed in, so that later calls reuse it.

    `x` is an array, a SciPy sparse array or matrix, a pydata/sparse array, or a pyttb tensor. Its entries are copied.
    """

    # No lock is needed: each field only ever gains what any thread would compute alike.
    __slots__ = ("__weakref__", "_nnz", "_packs", "_sorted", "_source", "_statistics")
    _source: Coo | Packed
    _sorted: dict[Modes, Packed]  # by layout, in the tensor's own type; other formats of a layout derive from these
    _packs: dict[Format, Packed]
    _statistics: Statistics | None
    _nnz: int | None

    def __init__(self, x: object) -> None:
        from const.libraries import borrow

        _hold(self, x._source if isinstance(x, Tensor) else _copy(borrow(x, "the tensor")))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._source.shape

    @property
    def ndim(self) -> int:
        return len(self._source.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._source.values.dtype

    @property
    def nnz(self) -> int:
        """The number of nonzero entries, after adding up duplicates."""
        if self._nnz is None:
            self._nnz = int(np.count_nonzero(_in_any_layout(self).values))
        return self._nnz

    def to_scipy(self) -> scipy.sparse.coo_array[Any, Any]:
        """A new `coo_array`, sorted row-major, with each coordinate once and no zeros."""
        import scipy.sparse

        if not self.shape:
            raise Error("SciPy has no sparse array of order 0; use to_numpy()")
        coo = entries(self)
        coords: Any = coo.coords  # SciPy's stubs know of two modes at most
        array = scipy.sparse.coo_array((coo.values, coords), shape=coo.shape, copy=True)
        array.has_canonical_format = True
        return array

    def to_numpy(self) -> Array:
        """A new dense array."""
        array = allocate(self.shape, self.dtype, "the tensor as a dense array")
        array.fill(0)
        coo = packing.unpack(_in_any_layout(self))
        places = np.zeros(len(coo.values), INT64)
        for column, extent in zip(coo.coords, coo.shape):
            places *= extent
            places += column
        array.reshape(-1)[places] = coo.values
        return array

    def __array__(self, *_: object, **__: object) -> Array:
        raise Error("a Tensor is not made dense by accident; use its to_numpy()")

    def __repr__(self) -> str:
        return f"Tensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._source
        return from_coo if isinstance(source, Coo) else from_packed, (source,)


def from_coo(coo: Coo) -> Tensor:
    """Checks the entries, and takes over their arrays."""
    return adopt(checked(coo))


def from_packed(packed: Packed) -> Tensor:
    """Takes over trusted arrays. They may hold zeros and empty fibers, and pos may be wider than the format says."""
    return adopt(packed)


def adopt(source: Coo | Packed) -> Tensor:
    """Takes over entries that need no check."""
    tensor = Tensor.__new__(Tensor)
    _hold(tensor, source)
    return tensor


def reshaped(tensor: Tensor, shape: Modes) -> Tensor:
    """The same entries within extents that are no shorter."""
    return adopt(replace(_listed(tensor._source), shape=shape))


def entries(tensor: Tensor) -> Coo:
    """Sorted row-major, each coordinate once, no zeros. The arrays may be the tensor's own, and must not be changed."""
    if not tensor.shape:
        values = _in_any_layout(tensor).values
        return Coo((), (), values[values != 0])
    tree = _in_layout(tensor, tuple(range(tensor.ndim)), None)
    if tree.format.levels[-1] == DENSE:
        return _nonzero(packing.unpack(tree))
    return packing.unpack(packing.without_zeros(tree))


def packed(tensor: Tensor, format: Format, threads: int | None) -> Packed:
    found = tensor._packs.get(format)
    if found is None:
        converted = packing.convert(_in_layout(tensor, format.layout, threads, format.index == INT64), format)
        found = tensor._packs.setdefault(format, converted)
    return found


def stored_entries(tensor: Tensor) -> int:
    """An upper bound on `nnz` that costs nothing."""
    return len(tensor._source.values)


def statistics(tensor: Tensor) -> Statistics:
    """What the planner needs to know. It is fixed when first asked for, so that a tensor keeps its plan."""
    if tensor._statistics is None:
        source = tensor._source
        shape, nnz = source.shape, len(source.values)
        wide = index_type(nnz, *shape) == INT64
        if isinstance(source, Packed):
            stored, wide = source.format.layout, wide or source.format.index == INT64
            tensor._statistics = Statistics(nnz, _fibers(source), stored, wide, _heaviest(source))
        else:
            row_major = tuple(range(len(shape))) if packing.is_sorted(source) else None
            tensor._statistics = Statistics(nnz, _fibers(source), row_major, wide, _heaviest(source))
    return tensor._statistics


def _hold(tensor: Tensor, source: Coo | Packed) -> None:
    tensor._source, tensor._packs, tensor._statistics, tensor._nnz = source, {}, None, None
    tensor._sorted = {source.format.layout: source} if isinstance(source, Packed) else {}


@packing.within_memory
def _copy(x: Tensor | Array) -> Coo | Packed:
    if not isinstance(x, Tensor):
        keep = x != 0
        coords = [column.astype(index_type(extent)) for column, extent in zip(np.atleast_1d(keep).nonzero(), x.shape)]
        return Coo(x.shape, tuple(coords), contiguous(x[keep], value_type(x.dtype)))
    source = x._source
    if isinstance(source, Coo):
        coords = [column.astype(index_type(extent)) for column, extent in zip(source.coords, source.shape)]
        return Coo(source.shape, tuple(coords), source.values.copy())
    index = index_type(len(source.values), *source.shape)
    pos, crd = (tuple(a if a is None else a.astype(index) for a in arrays) for arrays in (source.pos, source.crd))
    return Packed(source.shape, source.format._replace(index=index), pos, crd, source.values.copy())


def _in_layout(tensor: Tensor, layout: Modes, threads: int | None, wide: bool = False) -> Packed:
    """Duplicates add up in the tensor's own type, so its values do not depend on what it was first packed for."""
    found = tensor._sorted.get(layout)
    if found is None:
        source = tensor._source
        index = INT64 if wide else index_type(len(source.values), *source.shape)
        format = Format(layout, (COMPRESSED,) * len(layout), tensor.dtype, index)
        found = tensor._sorted.setdefault(layout, packing.pack(_listed(source), format, threads))
        if isinstance(source, Coo):
            tensor._source = found
    return found


def _in_any_layout(tensor: Tensor) -> Packed:
    source = tensor._source
    return source if isinstance(source, Packed) else _in_layout(tensor, tuple(range(tensor.ndim)), None)


def _listed(source: Coo | Packed) -> Coo:
    """The stored entries, less the zeros that only fill a dense last level."""
    if isinstance(source, Coo):
        return source
    coo = packing.unpack(source)
    return _nonzero(coo) if source.format.levels[-1:] == (DENSE,) else coo


@packing.within_memory
def _nonzero(coo: Coo) -> Coo:
    keep = coo.values != 0
    return coo if keep.all() else Coo(coo.shape, tuple(column[keep] for column in coo.coords), coo.values[keep])


def _fibers(source: Coo | Packed) -> tuple[tuple[Modes, int], ...]:
    shape, nnz = source.shape, len(source.values)
    if len(shape) < 2:
        return ()
    if isinstance(source, Packed) and source.format.levels == (DENSE, COMPRESSED):
        # A pass over a borrowed matrix would cost as much as the product that it is borrowed for.
        return ((0,), min(nnz, shape[0])), ((1,), min(nnz, shape[1]))
    subsets = _subsets(len(shape))
    counts = packing.distinct(source if isinstance(source, Coo) else checked(packing.unpack(source)), subsets)
    return tuple(
        (modes, min(round(count), nnz, math.prod([shape[mode] for mode in modes])))
        for modes, count in zip(subsets, counts)
    )


def _heaviest(source: Coo | Packed) -> Modes | None:
    """From evenly spaced entries. Only a slice with a good share of them all would unbalance the threads."""
    nnz = len(source.values)
    if nnz < 1 << 16:
        return None
    at = np.arange(_SAMPLE) * nnz // _SAMPLE
    columns = [column[at] for column in source.coords] if isinstance(source, Coo) else packing.coordinates(source, at)
    counts = [max(Counter(column.tolist()).values()) for column in columns]
    shares = tuple(count * nnz // _SAMPLE if count > _SAMPLE // 8 else 0 for count in counts)
    return shares if any(shares) else None


@functools.cache
def _subsets(order: int) -> tuple[Modes, ...]:
    """Every proper subset of modes up to order 5. Beyond it: single modes, all modes but one, prefixes and suffixes."""
    modes = tuple(range(order))
    sizes = range(1, order) if order <= 5 else (1, order - 1)
    subsets = {subset for size in sizes for subset in combinations(modes, size)}
    subsets |= {part for cut in range(1, order) for part in (modes[:cut], modes[cut:])}
    return tuple(sorted(subsets, key=lambda subset: (len(subset), subset)))
