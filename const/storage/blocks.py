"""Finds the dense blocks of a sparse tensor, and where to cut a mode so that they fill its tiles.

It all goes by a sample of *lines*. A line along a mode is the entries that agree in every other mode. Two neighbouring
slices lie in one block if the same lines cross both, and a cut is good if it leaves the lines in few pieces.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from const.storage.arrays import INT64, Array
from const.storage.columns import runs, starts
from const.storage.formats import Coo, Packed
from const.storage.statistics import sample

SIZES = (3, 4, 8, 12, 16, 24, 32, 48, 64)  # of tiles, which are measured along with that of the commonest block
LARGEST = 128
FEWEST = 1 << 11  # entries, below which blocks are not worth a search
CHUNK = 1 << 17  # entries that go through NumPy at once, so that they stay in the cache
NEIGHBOURS = 0.25  # the share of its entries that have a next one along some mode, if a tensor has blocks
USEFUL = 0.3  # the least share of a tile's cells that are entries, if a mode is to count as blocked
PROBE = 8  # the size of the tiles that tell holes from edges
_WINDOWS, _WINDOW = 4, 256  # runs of entries that the first look takes
_SAMPLE, _FOR_A_SLICE, _LARGEST_SAMPLE = 1 << 15, 64, 1 << 20  # entries


class Lines(NamedTuple):
    """A sample of those along one mode, sorted by line and then by coordinate."""

    is_first: Array  # whether an entry starts a line
    at: Array
    weight: float  # the entries that each stands for
    breaks: Array | None  # the coordinates at which a block starts, if blocks are longer than one

    def pieces(self, cut: Array, extent: int) -> float:
        """How many the tensor's lines fall into, if tiles start at these coordinates."""
        tile = np.repeat(np.arange(len(cut), dtype=np.int32), np.diff(cut, append=extent))[self.at]
        return self.weight * np.count_nonzero(starts(tile) | self.is_first)


class Fill(NamedTuple):
    """The fields are the attributes of a declaration."""

    solid: int | None = None
    fill: tuple[tuple[tuple[int, ...], int], ...] = ()


class Blocks:
    """What is known of the blocks of one pattern."""

    def __init__(self, coo: Coo) -> None:
        self.lines = [_lines(coo, mode) for mode in range(len(coo.shape))]
        self.fill = _fill(coo, self.lines)


def are_likely(source: Coo | Packed, is_sorted: bool) -> bool:
    """A look at about a thousand entries, which spares a tensor with no blocks the search."""
    if (nnz := len(source.values)) < FEWEST or not source.shape:
        return False
    at = (np.arange(1, 2 * _WINDOWS, 2) * nnz // (2 * _WINDOWS))[:, None] + np.arange(-_WINDOW // 2, _WINDOW // 2)
    if _have_neighbours(sample(source, at.ravel())):
        return True
    if is_sorted or isinstance(source, Packed):
        return False
    first = source.coords[0]  # The entries may be shuffled, and then only a whole slice shows their neighbours.
    return _have_neighbours(sample(source, np.flatnonzero(first == first[nnz // 2])[:_SAMPLE]))


def _have_neighbours(columns: Sequence[Array]) -> bool:
    known = np.sort(_hashes(columns, range(len(columns))))
    following = (known + _multiplier(mode) for mode in range(len(columns)))
    found = np.any([known.take(known.searchsorted(each), mode="clip") == each for each in following], axis=0)
    return bool(np.count_nonzero(found) >= NEIGHBOURS * len(known))


def _multiplier(mode: int) -> np.uint32:
    """An odd number whose multiples spread evenly, and bear no simple relation to those of another mode's."""
    return np.uint32(pow(0x9E3779B1, mode + 1, 1 << 32))


def _hashes(columns: Sequence[Array], modes: Sequence[int]) -> Array:
    total = np.zeros(len(columns[0]), np.uint32)
    for mode in modes:
        total += columns[mode].astype(np.uint32) * _multiplier(mode)
    return total


def _chosen(coo: Coo, modes: Sequence[int], share: float, shifts: Sequence[int] = ()) -> tuple[Array, Array]:
    """The places and the hashes of a share of the entries. Those that agree in these modes are all in it, or none."""
    places, hashes = [], []
    for start in range(0, len(coo.values), CHUNK):
        columns = [column[start : start + CHUNK] for column in coo.coords]
        found = _hashes([column >> shift for column, shift in zip(columns, shifts)] or columns, modes)
        kept = np.flatnonzero(found <= min(int(share * (1 << 32)), (1 << 32) - 1))
        places.append(kept + start)
        hashes.append(found[kept])
    return np.concatenate(places), np.concatenate(hashes)


def _lines(coo: Coo, mode: int) -> Lines | None:
    """None if most of its slices are empty, since then no table over the mode is worth its memory."""
    extent, nnz = coo.shape[mode], len(coo.values)
    if not nnz or extent > min(16 * nnz + _SAMPLE, 1 << 30):
        return None
    share = min(max(_SAMPLE, _FOR_A_SLICE * extent), _LARGEST_SAMPLE) / nnz
    places, hashes = _chosen(coo, [m for m in range(len(coo.shape)) if m != mode], share)
    if not len(places):
        return None
    keys = np.sort(hashes.astype(INT64) << 31 | coo.coords[mode][places])
    keys = keys[starts(keys)]
    at, is_first = (keys & (1 << 31) - 1).astype(np.int32), starts(keys >> 31)
    few = min(len(at), 2 * _SAMPLE)  # The breaks need every slice, but the pieces need only some of the lines.
    return Lines(is_first[:few].copy(), at[:few].copy(), nnz / few, _breaks(keys, at, extent))


def _breaks(keys: Array, at: Array, extent: int) -> Array | None:
    """Where a slice shares clearly fewer lines with the one before it than most slices do."""
    sizes, shared = np.bincount(at, minlength=extent), np.bincount(at[1:][np.diff(keys) == 1], minlength=extent)
    larger = np.maximum(sizes, np.roll(sizes, 1))
    alike = np.where(larger > 0, shared / np.maximum(larger, 1), 1.0)
    usual = np.median(alike[larger > 0])
    found = np.union1d(np.flatnonzero(alike < 0.92 * usual), [0])
    return found if usual > 0.5 else None


def best_cut(extent: int, size: int, samples: Sequence[Lines]) -> Array:
    """The first coordinate of each tile of a dimension, in which these samples' modes meet."""
    return min(_cuts(extent, size, samples), key=lambda cut: sum(lines.pieces(cut, extent) for lines in samples))


def _cuts(extent: int, size: int, samples: Sequence[Lines]) -> Iterator[Array]:
    """Evenly; with each block starting a tile; and the same, but with neighbouring blocks in one tile if they fit."""
    yield np.arange(0, extent, size)
    known = [lines.breaks for lines in sorted(samples, key=lambda x: -x.weight * len(x.at)) if lines.breaks is not None]
    for breaks in [known[0], np.unique(np.concatenate(known))] if len(known) > 1 else known:
        counts = -(-np.diff(breaks, append=extent) // size)
        yield runs(breaks, counts, size)
        if len(breaks) * size > extent:
            yield _greedy(extent, size, breaks)


def _greedy(extent: int, size: int, breaks: Array) -> Array:
    """Each tile ends at the furthest break that it reaches, or else where it is full."""
    latest = np.zeros(extent + size + 1, INT64)
    latest[breaks], latest[extent] = breaks, extent
    reach, cut, start = np.maximum.accumulate(latest)[size:].item, [], 0
    while start < extent:
        cut.append(start)
        start = end if (end := reach(start)) > start else start + size
    return np.array(cut)


def _fill(coo: Coo, samples: Sequence[Lines | None]) -> Fill:
    nnz = len(coo.values)

    def filled(mode: int, size: int, cut: Array | None = None) -> float:
        if not (lines := samples[mode]):
            return 1 / size
        cut = best_cut(coo.shape[mode], size, [lines]) if cut is None else cut
        return nnz / (size * lines.pieces(cut, coo.shape[mode]))

    modes = range(len(samples))
    own = {size for lines, extent in zip(samples, coo.shape) if lines and (size := _commonest(lines, extent))}
    shares = {size: [filled(mode, size) for mode in modes] for size in sorted({*SIZES, *own})}
    evenly = {
        m: filled(m, PROBE, np.arange(0, coo.shape[m], PROBE)) for m in modes if samples[m] and coo.shape[m] >= PROBE
    }
    blocked = {mode: share for mode, share in evenly.items() if share >= USEFUL}
    fullest = (max(each[mode] for each in shares.values()) for mode in blocked)
    solid = max(_solid(coo, blocked), min(fullest, default=1.0))
    solid = solid if solid < 0.9 else 1.0
    useful = [(each, size) for size, each in shares.items() if max(each) >= max(USEFUL, 2 / size)]
    fill = (([share / solid if m in blocked else share for m, share in enumerate(each)], size) for each, size in useful)
    return Fill(
        _percentage(solid) if solid < 1 else None, tuple((tuple(map(_percentage, e)), size) for e, size in fill)
    )


def _commonest(lines: Lines, extent: int) -> int | None:
    """The length of the blocks that cover most of a mode, if any do."""
    if lines.breaks is None:
        return None
    lengths, counts = np.unique(np.diff(lines.breaks, append=extent), return_counts=True)
    best = int(lengths[(covered := lengths * counts).argmax()])
    return best if 1 < best <= LARGEST and 2 * covered.max() >= extent else None


def _solid(coo: Coo, blocked: dict[int, float]) -> float:
    """A hole in a block is padding once, however many modes are cut. So all cuts together tell holes from edges."""
    if len(blocked) < 2:
        return 1.0
    shifts = [PROBE.bit_length() - 1 if mode in blocked else 0 for mode in range(len(coo.shape))]
    _, hashes = _chosen(coo, range(len(shifts)), _LARGEST_SAMPLE / 2 / len(coo.values), shifts)
    together = max(len(hashes), 1) / (max(np.count_nonzero(starts(np.sort(hashes))), 1) * PROBE ** len(blocked))
    solid: float = max((math.prod(blocked.values()) / together) ** (1 / (len(blocked) - 1)), *blocked.values())
    return solid


def _percentage(share: float) -> int:
    """Rounded, so that operands that are alike share a plan."""
    return min(5 * round(20 * share), 100) if share > 0.2 else max(round(100 * share), 1)
