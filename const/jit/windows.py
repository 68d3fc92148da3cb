"""Takes windows out of a tensor, and gathers a tensor from the parts that the turns of a loop give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from const.jit import joins
from const.jit.kernels import DENSE_RESULT
from const.storage.arrays import INT64, Array, index_type, memory_order, widest
from const.storage.columns import keys, starts
from const.storage.formats import Coo, Packed
from const.storage.memory import allocate
from const.storage.sparse import Operand, Sparse, every_cell

LONG_SUM = 1024  # parts, past which single precision would lose too much


class Span(NamedTuple):
    start: int
    width: int  # of every window of its loop, though the last may be cut short

    def within(self, extent: int) -> int:
        return min(self.width, extent - self.start)


ByMode = Sequence[Span | None]  # None for a mode that is whole


def window_of(x: Operand, windows: ByMode) -> Operand:
    """Its coordinates count from the window's start. A sparse tensor is cut up once, and keeps its windows."""
    if not any(windows):
        return x
    if not isinstance(x, Sparse):
        return np.asarray(x[_index(windows)])
    widths = tuple([each and each.width for each in windows])
    if (key := ("windows", widths)) not in x.memo:
        x.memo[key] = _pieces(x, widths)
    found: Sparse | None = x.memo[key].get(tuple([each.start for each in windows if each]))
    if found is None:
        nothing = tuple(np.empty(0, index_type(n)) for n in x.shape)
        return Sparse(Coo(_shape(x.shape, windows), nothing, np.empty(0, x.dtype)))
    return found


def _index(windows: ByMode) -> tuple[Any, ...]:
    return (*(slice(each.start, each.start + each.width) if each else slice(None) for each in windows), ...)


def _shape(shape: Sequence[int], windows: ByMode) -> tuple[int, ...]:
    return tuple(each.within(extent) if each else extent for each, extent in zip(windows, shape))


def _pieces(x: Sparse, widths: Sequence[int | None]) -> dict[tuple[int, ...], Sparse]:
    """Those that have entries, by the starts of their windows."""
    coo = x.listed()
    counts = [extent // width + 1 for extent, width in zip(x.shape, widths) if width]
    numbers = keys([column // width for column, width in zip(coo.coords, widths) if width], counts, len(coo.values))
    order, found = numbers.argsort(kind="stable"), {}
    for own in np.split(order, starts(numbers[order]).nonzero()[0][1:]) if len(order) else ():
        windows = [
            Span(int(c[own[0]]) // width * width, width) if width else None for c, width in zip(coo.coords, widths)
        ]
        coords = tuple(c[own] - each.start if each else c[own] for c, each in zip(coo.coords, windows))
        piece = Coo(_shape(x.shape, windows), coords, coo.values[own])
        found[tuple([each.start for each in windows if each])] = x.like(piece)
    return found


class Gathering:
    """A tensor that is being put together. Each of its windows is the sum of so many `terms`."""

    def __init__(self, shape: tuple[int, ...], depth: int, add: np.ufunc, terms: int) -> None:
        self.shape, self.depth, self._add, self._terms = shape, depth, add, terms

    def add(self, part: Operand, windows: ByMode) -> None:
        raise NotImplementedError

    def whole(self) -> Operand:
        raise NotImplementedError


class DenseGathering(Gathering):
    def __init__(self, shape: tuple[int, ...], depth: int, add: np.ufunc, terms: int, absent: np.generic) -> None:
        super().__init__(shape, depth, add, terms)
        self._absent, self._total = absent, list[Array]()

    def add(self, part: Operand, windows: ByMode) -> None:
        array = part.to_numpy(self._absent.item()) if isinstance(part, Sparse) else np.asarray(part)
        if not self._total:  # It lies as its parts do.
            layout, dtype = memory_order(array), widest(array.dtype) if self._terms > LONG_SUM else array.dtype
            total = allocate([self.shape[mode] for mode in layout], dtype, DENSE_RESULT)
            if self._terms > 1:
                total.fill(self._absent)
            self._total.append(total.transpose(np.argsort(layout)))
        own = self._total[0][_index(windows)]
        if self._terms > 1:
            self._add(own, array, out=own)
        else:
            own[...] = array

    def whole(self) -> Operand:
        return self._total.pop().astype(self._absent.dtype, copy=False)


class SparseGathering(Gathering):
    def __init__(self, shape: tuple[int, ...], depth: int, add: np.ufunc, terms: int) -> None:
        super().__init__(shape, depth, add, terms)
        self._parts: dict[tuple[int, ...], list[Coo | Packed]] = {}  # by the starts of their windows

    def add(self, part: Operand, windows: ByMode) -> None:
        parts = self._parts.setdefault(tuple([each.start if each else 0 for each in windows]), [])
        if self._terms == 1 and isinstance(part, Sparse):
            parts.append(part.source)
            return
        parts.append(part.listed() if isinstance(part, Sparse) else every_cell(np.asarray(part)))
        if len(parts) > 1 and sum(len(each.values) for each in parts[1:]) >= len(parts[0].values):
            parts[:] = [self._summed(parts)]

    def whole(self) -> Operand:
        parts = [(first, self._summed(self._parts.pop(first))) for first in sorted(self._parts)]
        is_stacked = all(isinstance(each, Packed) and _stacks(each, first, parts[0][1]) for first, each in parts)
        return Sparse((_stacked if is_stacked else _concatenated)(self.shape, parts), padded=True)

    def _summed(self, parts: list[Coo | Packed]) -> Coo | Packed:
        if len(parts) == 1:
            return parts[0]
        origin = (0,) * len(self.shape)
        return joins.reduced(_concatenated(parts[0].shape, [(origin, each) for each in parts]), self._add)


Placed = list[tuple[tuple[int, ...], Any]]  # parts, each with the coordinates at which it starts


def _concatenated(shape: tuple[int, ...], parts: Placed) -> Coo:
    """It empties `parts` as it goes, so that their memory is freed as the whole takes its own."""
    room, end = sum(len(part.values) for _, part in parts), 0
    values = allocate([room], parts[0][1].values.dtype, "a sparse tensor")
    coords = [allocate([room], index_type(extent), "a sparse tensor") for extent in shape]
    parts.reverse()
    while parts:
        first, part = parts.pop()
        coo = part if isinstance(part, Coo) else Sparse(part).listed()
        own = slice(end, end := end + len(coo.values))
        values[own] = coo.values
        for column, given, start in zip(coords, coo.coords, first):
            column[own] = given
            column[own] += start
    return Coo(shape, tuple(column[:end] for column in coords), values[:end])


def _stacks(part: Packed, first: tuple[int, ...], other: Coo | Packed) -> bool:
    """Whether it is a tree like the other, and a window along its outermost level alone."""
    layout, levels = part.format[:2]
    is_alike = isinstance(other, Packed) and other.format == part.format and all(level.walked for level in levels)
    return bool(is_alike and layout and not any(first[mode] for mode in layout[1:]))


def _stacked(shape: tuple[int, ...], parts: Placed) -> Packed:
    """Such trees as one, with no sort. It empties `parts` too."""
    format, ends = parts[0][1].format, [0] * len(shape)
    counts = [sum(len(part.crd[level]) for _, part in parts) for level in range(len(shape))]
    format = format._replace(index=max(format.index, index_type(*shape), key=lambda dtype: dtype.itemsize))
    pos = [allocate([parents + 1], INT64, "a sparse tensor", zeros=True) for parents in (1, *counts[:-1])]
    crd = [allocate([count], format.index, "a sparse tensor") for count in counts]
    values = allocate(counts[-1:], format.dtype, "a sparse tensor")
    pos[0][1] = counts[0]
    parts.reverse()
    while parts:
        first, part = parts.pop()
        spans = [slice(end, end + len(given)) for end, given in zip(ends, part.crd)]
        for level, own in enumerate(spans):
            crd[level][own] = part.crd[level]
            if level:
                pos[level][1:][spans[level - 1]] = part.pos[level][1:].astype(INT64) + own.start
        crd[0][spans[0]] += first[format.layout[0]]
        values[spans[-1]], ends = part.values, [own.stop for own in spans]
    return Packed(shape, format, tuple(pos), tuple(crd), values)
