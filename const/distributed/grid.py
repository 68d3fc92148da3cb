"""Where to cut a tensor, judged from a sample of its entries.

The cuts form a grid over several modes, as in Smith and Karypis's medium-grained scheme. Each layer of the grid places
its own cuts, and a cut may pass through a heavy slice, so every grid is balanced and traffic alone chooses among them.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from const.dialects.diagnostics import Error
from const.storage.arrays import Array
from const.storage.formats import Coo

_SLACK = 0.05  # the share of a partition's entries by which a cut may move, to leave a slice whole


class Cut(NamedTuple):
    """Parts the entries that precede a point, in the lexicographic order of some modes, from the others."""

    point: tuple[tuple[int, int], ...]  # modes, each with a coordinate: just one, unless it splits a slice
    before: Cut | None
    after: Cut | None


def sample_size(partitions: int) -> int:
    """Enough to balance the partitions to a few per cent."""
    return max(1 << 16, partitions << 11)


def sample(coo: Coo, size: int) -> Coo:
    """Up to `size` entries. Even steps could fall in with a period of the data."""
    total = len(coo.values)
    return coo.selected(np.random.default_rng(0).choice(total, min(size, total), replace=False))


def choose(sampled: Coo, entries: int, partitions: int, mode: int | None) -> tuple[int, ...]:
    """Into how many layers to cut each mode. Each prime factor goes where the partitions then touch the fewest rows."""
    order = len(shape := sampled.shape)
    if not order:
        raise Error("a tensor of order 0 cannot be partitioned")
    if mode is not None:
        if not (isinstance(mode, numbers.Integral) and 0 <= mode < order):
            raise Error(f"mode must be None or an integer from 0 to {order - 1}, not {mode!r}")
        return _finer((1,) * order, mode, partitions)

    def rows(grid: tuple[int, ...]) -> float:
        cells = split(sampled, cuts(sampled, grid))
        return sum(_touched(c, entries / len(sampled.values)) for cell in cells for c in cell.coords if len(c))

    grid = (1,) * order
    for factor in reversed(prime_factors(partitions)):
        grid = min((_finer(grid, m, factor) for m in _longest_first(shape)), key=rows)
    return grid


def cuts(sampled: Coo, grid: Sequence[int]) -> Cut | None:
    """Cuts that give each cell of the grid about as many entries."""
    mode = next((m for m, layers in enumerate(grid) if layers > 1), None)
    if mode is None:
        return None
    count, first = len(sampled.values), grid[mode] // 2
    modes = [mode, *(m for m in _longest_first(sampled.shape) if m != mode)]
    point = _point(sampled, modes, count * first // grid[mode], _SLACK * count / math.prod(grid)) if count else ()
    grids = ((*grid[:mode], layers, *grid[mode + 1 :]) for layers in (first, grid[mode] - first))
    return Cut(point, *map(cuts, split(sampled, Cut(point, None, None)), grids))


def split(coo: Coo, cut: Cut | None) -> list[Coo]:
    """The entries of each cell."""
    if cut is None:
        return [coo]
    precedes = np.zeros(len(coo.values), bool)
    for mode, coordinate in reversed(cut.point):
        precedes = (coo.coords[mode] < coordinate) | (precedes & (coo.coords[mode] == coordinate))
    return split(coo.selected(precedes), cut.before) + split(coo.selected(~precedes), cut.after)


def prime_factors(number: int) -> list[int]:
    least = next((n for n in range(2, number + 1) if number % n == 0), None)
    return [least, *prime_factors(number // least)] if least else []


def _point(sampled: Coo, modes: Sequence[int], rank: int, slack: float) -> tuple[tuple[int, int], ...]:
    """The shortest point that `rank` entries precede, give or take `slack`."""
    column = sampled.coords[modes[0]]
    middle = int(np.partition(column, rank)[rank])
    inside = column == middle
    too_few = rank - int(np.count_nonzero(column < middle))
    too_many = int(np.count_nonzero(inside)) - too_few
    if min(too_few, too_many) <= slack or len(modes) == 1:
        return ((modes[0], middle + (too_many < too_few)),)
    return ((modes[0], middle), *_point(sampled.selected(inside), modes[1:], too_few, slack))


def _touched(column: Array, scale: float) -> float:
    """About how many distinct coordinates `scale` times as many entries have, by Chao's estimate of the unseen ones."""
    seen, counts = np.unique(column, return_counts=True)
    once, twice = (int(np.count_nonzero(counts == n)) for n in (1, 2))
    unseen = min(once * (once - 1) / (2 * twice + 2), int(seen[-1]) - int(seen[0]) + 1 - len(seen))
    return len(seen) - (unseen * math.expm1((1 - scale) * once / unseen) if unseen else 0)


def _finer(grid: tuple[int, ...], mode: int, factor: int) -> tuple[int, ...]:
    return (*grid[:mode], grid[mode] * factor, *grid[mode + 1 :])


def _longest_first(shape: Sequence[int]) -> list[int]:
    return sorted(range(len(shape)), key=lambda mode: -shape[mode])
