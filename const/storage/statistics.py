"""The figures about a sparse tensor that the planner estimates from."""

from __future__ import annotations

import functools
import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from const.dialects.levels import COMPRESSED, DENSE
from const.storage import packing, survey
from const.storage.arrays import INT64, Array, index_type
from const.storage.columns import runs, starts
from const.storage.formats import Coo, Packed, checked

Modes = tuple[int, ...]
_SAMPLE = 127  # entries that tell whether one slice has a good share of them all
_STRIDE = 1 << 12  # at most, between sampled entries, so that no slice is missed whose sum would stall
_LARGE_SAMPLE = 8192  # entries among which those of one slice meet often enough to tell its skew
_RUN = 2048  # neighbouring entries, among whose rows it shows whether they are of one length
_PATHS = 1 << 18  # of two steps, which tell how a matrix clusters
_SLIGHT = 1024  # with fewer entries than this, no figure but their number would change a plan's time


class Statistics(NamedTuple):
    nnz: int  # stored entries, which may count duplicates and zeros
    fibers: tuple[tuple[Modes, int], ...]  # about how many distinct coordinate tuples there are over these modes
    stored: Modes | None  # the layout that the entries are sorted in
    wide: bool  # whether it needs 64-bit indices, or is already packed with them
    heaviest: Modes | None  # about how many entries the fullest slice of each mode has, if one is very full


class Structure(NamedTuple):
    """What only a closer look tells. The fields are the attributes of a declaration."""

    skew: Modes | None = None
    square: Modes | None = None
    symmetric: Modes | None = None
    even: Modes | None = None


def measure(source: Coo | Packed) -> Statistics:
    shape, nnz = source.shape, len(source.values)
    wide = index_type(nnz, *shape) == INT64
    if nnz < _SLIGHT and isinstance(source, Coo):
        return Statistics(nnz, (), None, wide, None)
    if isinstance(source, Packed):
        stored: Modes | None = source.format.layout
        wide = wide or source.format.index == INT64
    else:
        stored = tuple(range(len(shape))) if survey.is_sorted(source) else None
    return Statistics(nnz, _fibers(source), stored, wide, _heaviest(source))


def _fibers(source: Coo | Packed) -> tuple[tuple[Modes, int], ...]:
    shape, nnz = source.shape, len(source.values)
    if len(shape) < 2 or nnz < _SLIGHT:
        return ()
    if isinstance(source, Packed) and source.format.levels == (DENSE, COMPRESSED):
        # A pass over a borrowed matrix would cost as much as the product that it is borrowed for.
        return ()
    subsets = _subsets(len(shape))
    counts = survey.distinct(source if isinstance(source, Coo) else checked(packing.unpack(source)), subsets)
    return tuple(
        (modes, min(round(count), nnz, math.prod([shape[mode] for mode in modes])))
        for modes, count in zip(subsets, counts)
    )


def _heaviest(source: Coo | Packed) -> Modes | None:
    """A slice matters if it would unbalance the threads, or is too long to add up in single precision.

    Any tensor may come to that, whatever its own type. One entry of each stretch is drawn, at a random place, since
    evenly spaced ones could fall in step with the rows.
    """
    nnz = len(source.values)
    if nnz < 1 << 16:
        return None
    size = max(_SAMPLE, nnz // _STRIDE)
    columns = sample(source, ((np.arange(size) + np.resize(_fractions(), size)) * (nnz - 1) / size).astype(INT64))
    counts = [int(_counts(column).max()) for column in columns]
    shares = tuple(count * nnz // size if count > _SAMPLE // 8 else 0 for count in counts)
    return shares if any(shares) else None


def even(source: Coo | Packed, stored: Modes | None) -> Modes | None:
    """The outer mode of a large sorted matrix, if in a few runs of its rows most are as long as the one before."""
    if not stored or len(source.shape) != 2 or (nnz := len(source.values)) < 1 << 15:
        return None
    at = (np.arange(8)[:, None] * (nnz // 8) + np.arange(_RUN)).ravel()
    lengths = np.diff(starts(sample(source, at)[stored[0]]).nonzero()[0])
    return stored[:1] if np.count_nonzero(lengths[1:] == lengths[:-1]) > 0.75 * len(lengths) else None


def at_a_glance(source: Coo | Packed) -> Structure:
    """What is worth finding for one call. The rows of a band or a mesh are alike, so it has no skew."""
    banded = None
    if isinstance(source, Packed) and source.format.levels == (DENSE, COMPRESSED) and len({*source.shape}) == 1:
        banded = square(source, source, thorough=False)
    return Structure(square=banded) if banded else Structure(skew(source))


def skew(source: Coo | Packed) -> Modes | None:
    """For each mode, the size of an entry's own slice over the mean size, from how often sampled entries share one."""
    nnz = len(source.values)
    at = (_sorted_fractions() * nnz).astype(INT64)
    at = at[starts(at)]
    found = []
    for column, extent in zip(sample(source, at), source.shape):
        counts = _counts(column)
        pairs = int(counts @ (counts - 1))
        own = 1 + (nnz - 1) * pairs / (len(at) * (len(at) - 1))
        found.append(max(round(own * min(extent, nnz) / nnz), 1) if pairs >= 32 else 1)  # fewer are mere noise
    return tuple(found) if max(found) > 1 else None


@functools.cache
def _fractions() -> Array:
    return np.random.default_rng(0).random(_LARGE_SAMPLE)


@functools.cache
def _sorted_fractions() -> Array:
    return np.sort(_fractions())


def _counts(column: Array) -> Array:
    """How often each coordinate occurs. It takes a fraction of the time of `numpy.unique`."""
    ordered = np.sort(column)
    ends = np.ones(len(column) + 1, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=ends[1:-1])
    places = ends.nonzero()[0]
    counts: Array = places[1:] - places[:-1]
    return counts


def square(csr: Packed, back: Packed, thorough: bool = True) -> Modes | None:
    """The paths of two steps in a matrix, their distinct ends and those that close, from a sample of rows.

    The second step is taken in `back`: the matrix itself if it is square, and else its transpose, where none closes.
    A row is drawn as often as it has entries and weighs the less for it, so that no hub is missed or overrated.
    Without `thorough` a few rows must do, and they are trusted only if they show a band or a mesh.
    """
    pos, crd, back_pos, back_crd = csr.pos[1], csr.crd[1], back.pos[1], back.crd[1]
    assert pos is not None and crd is not None and back_pos is not None and back_crd is not None
    at = np.random.default_rng(0).integers(0, len(crd), 256) if thorough else (2 * np.arange(16) + 1) * len(crd) // 32
    rows, drawn = np.unique(pos.searchsorted(at.astype(pos.dtype), "right") - 1, return_inverse=True)
    degrees = (pos[rows + 1] - pos[rows]).astype(INT64)
    if not thorough and degrees.max() > 2 * degrees.min():
        return None
    neighbours, owners = crd[runs(pos[rows], degrees)], np.repeat(np.arange(len(rows)), degrees)
    lengths = (back_pos[neighbours + 1] - back_pos[neighbours]).astype(INT64)
    paths = np.bincount(owners, lengths)
    drawn = drawn[paths[drawn] <= 4 * _PATHS]
    # Unequal rows need a larger sample, but it has a bound, since each path takes some words of memory.
    enough, most = paths[drawn].cumsum().searchsorted([_PATHS, 32 * _PATHS], "right") + 1
    are_unequal = thorough and len(drawn) and 4 * paths[drawn].std() > paths[drawn].mean()
    drawn = drawn[: max(enough, min(64, most) if are_unequal else 1)]
    weights = np.bincount(drawn, minlength=len(rows)) / degrees
    lengths[weights[owners] == 0] = 0
    width = back.shape[back.format.layout[1]]  # An end is numbered with the row that it is reached from.
    ends = np.sort(np.repeat(owners * width, lengths) + back_crd[runs(back_pos[neighbours], lengths)])
    own = owners * width + neighbours
    closed = weights[owners] @ (ends.searchsorted(own, "right") - ends.searchsorted(own)) * (back is csr)
    totals = weights @ paths, weights[ends[starts(ends)] // width].sum(), closed
    if not len(drawn) or not (thorough or totals[1] < 0.7 * totals[0]):
        return None
    return tuple(round(float(total) * len(crd) / len(drawn)) for total in totals)


def sample(source: Coo | Packed, at: Array) -> list[Array]:
    """The coordinates of the entries at some positions."""
    return [column[at] for column in source.coords] if isinstance(source, Coo) else packing.coordinates(source, at)


@functools.cache
def _subsets(order: int) -> tuple[Modes, ...]:
    """Every proper subset of modes up to order 5. Beyond it: single modes, all modes but one, prefixes and suffixes."""
    modes = tuple(range(order))
    sizes = range(1, order) if order <= 5 else (1, order - 1)
    subsets = {subset for size in sizes for subset in combinations(modes, size)}
    subsets |= {part for cut in range(1, order) for part in (modes[:cut], modes[cut:])}
    return tuple(sorted(subsets, key=lambda subset: (len(subset), subset)))
