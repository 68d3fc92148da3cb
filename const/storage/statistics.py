"""The figures about a sparse tensor that the planner estimates from."""

from __future__ import annotations

import functools
import math
from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np

from const.dialects.notation import COMPRESSED, DENSE
from const.storage import packing
from const.storage.arrays import INT64, index_type
from const.storage.formats import Coo, Packed, checked

Modes = tuple[int, ...]
_SAMPLE = 127


class Statistics(NamedTuple):
    nnz: int  # stored entries, which may count duplicates and zeros
    fibers: tuple[tuple[Modes, int], ...]  # about how many distinct coordinate tuples there are over these modes
    stored: Modes | None  # the layout that the entries are sorted in
    wide: bool  # whether it needs 64-bit indices, or is already packed with them
    heaviest: Modes | None  # about how many entries the fullest slice of each mode has, if one is very full


def measure(source: Coo | Packed) -> Statistics:
    shape, nnz = source.shape, len(source.values)
    wide = index_type(nnz, *shape) == INT64
    if isinstance(source, Packed):
        stored: Modes | None = source.format.layout
        wide = wide or source.format.index == INT64
    else:
        stored = tuple(range(len(shape))) if packing.is_sorted(source) else None
    return Statistics(nnz, _fibers(source), stored, wide, _heaviest(source))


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
