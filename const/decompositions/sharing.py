"""Which modes of a CP decomposition should share a product? This estimates it from the tensor's figures.

Planning every candidate's kernels would take longer than most of them save, so the estimate is a coarse one over the
planner's costs: an MTTKRP walks a tree of the entries, and at each node uses one row of a factor. Times are in
nanoseconds on one core.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from const.dialects.settings import Machine
from const.native import machine
from const.passes.planning import costs
from const.storage.sparse import Sparse
from const.storage.statistics import Modes

HIGHEST_ORDER = 8  # The search grows exponentially with the order.
LEAST_SAVING = 0.1  # A run that seems to save less than this share of its time may well lose.
LEAST_ON_BLOCKS = 1 / 3  # The same where the entries lie in blocks, which are faster to walk than the estimate knows.


class Figures(NamedTuple):
    """All that the time of an MTTKRP is estimated from."""

    shape: Modes
    entries: int
    fibers: tuple[tuple[Modes, int], ...]  # as in the tensor's statistics
    rank: int
    machine: Machine
    blocked: bool = False


def chosen(tensor: Sparse, rank: int, sweeps: int, threads: int, lasting: bool = True) -> list[Modes]:
    """The runs for so many sweeps, as `mttkrps` takes them. Without `lasting`, no product outlives its sweep."""
    room = min(machine.memory() // 8, machine.free_memory() // 2)
    if not lasting:  # A worker may have a limit of its own, but it has room for a layout of its partition a mode.
        room = min(room, tensor.ndim * tensor.stored_entries * costs.ENTRY)
    known = tensor.statistics
    figures = Figures(tensor.shape, known.nnz, known.fibers, rank, machine.describe(), tensor.seems_blocked)
    return best_runs(figures, sweeps, threads, room, lasting)


def best_runs(figures: Figures, sweeps: int, threads: int, room: int, lasting: bool = True) -> list[Modes]:
    """Those that save most beyond their set-up, with a product of at most `room` bytes."""
    order = len(figures.shape)
    apart: list[Modes] = [(n,) for n in range(order)]
    # A run has one kernel more than its modes would have apart, and all threads wait for the compiler.
    # It sorts the entries no more often than they would, but its two parts are new tensors to survey.
    set_up = threads * costs.COMPILATION + figures.entries * costs.REFORMAT
    # This bound on a sweep spares a small tensor the search.
    at_most = order**2 * figures.entries * (costs.FIBER + _row(figures, max(figures.shape)))
    if not 3 <= order <= HIGHEST_ORDER or sweeps * at_most < set_up:
        return apart
    savings, least = dict.fromkeys(apart, 0.0), LEAST_ON_BLOCKS if figures.blocked else LEAST_SAVING
    for run in _runs(order):
        alone, size = len(run) * _walk(figures, (), tuple(range(order))), _bytes(figures, run)
        if (lasting or run[0] < run[-1]) and size <= room and sweeps * alone > set_up:
            saving = alone - _shared(figures, run) - (0 if lasting else size * costs.FRESH_BYTE)
            if saving > max(least * alone, set_up / sweeps):
                savings[run] = saving

    def gain(runs: list[Modes]) -> float:
        repeats = sweeps * order // sum(map(len, runs))
        shared = [run for run in runs if len(run) > 1]
        faults = max((_bytes(figures, run) for run in shared), default=0) * costs.FRESH_BYTE
        return sum(repeats * savings[run] - set_up for run in shared) - faults

    return max([apart, *(cycle for run in savings if 0 in run for cycle in _cycles([run], savings, order))], key=gain)


def _runs(order: int) -> Iterator[Modes]:
    """Every run that could share a product, across the end of a sweep too."""
    for length in range(2, order):
        for first in range(order):
            yield tuple((first + n) % order for n in range(length))


def _cycles(start: list[Modes], runs: Mapping[Modes, float], order: int) -> Iterator[list[Modes]]:
    """The ways to go on from `start` until it comes round again, which may take several sweeps."""
    following = (start[-1][-1] + 1) % order
    if following == start[0][0]:
        yield start
    elif all(run[0] != following for run in start):
        for run in runs:
            if run[0] == following:
                yield from _cycles([*start, run], runs, order)


def _shared(figures: Figures, run: Modes) -> float:
    """To write the run's product once, and to get each of its MTTKRPs from that."""
    modes, size = tuple(sorted(run)), _bytes(figures, run)
    # Every row of it is used equally often, so unlike a factor it has no popular rows that stay in the caches.
    far = costs.FAR_LINE * max(1 - costs.caches(figures.machine)[-1].capacity / max(size, 1), 0)
    traffic = size / costs.LINE * max(far, costs.NEAR_LINE)
    writing = _walk(figures, modes, tuple(range(len(figures.shape)))) + traffic * costs.WRITE_BACK
    reading = _walk(figures, (), modes) + _nodes(figures, modes) * costs.KEY + traffic
    return writing + len(run) * reading


@functools.lru_cache(4096)
def _walk(figures: Figures, above: Modes, modes: Modes) -> float:
    """The levels of a tree over `modes` that lie below those of `above`, in the best of their orders."""

    def ending_in(last: int) -> float:
        rest = tuple(m for m in modes if m != last)
        level = _nodes(figures, rest) * costs.FIBER + _nodes(figures, modes) * _row(figures, figures.shape[last])
        return _walk(figures, above, rest) + level

    return min((ending_in(m) for m in modes if m not in above), default=0.0)


def _row(figures: Figures, extent: int) -> float:
    """To use one row, at random, of a factor that has so many."""
    size = max(extent, 1) * figures.rank * costs.VALUE
    line = sum(cache.vector * max(1 - cache.capacity / size, 0) for cache in costs.caches(figures.machine))
    arithmetic = math.ceil(figures.rank / costs.lanes(figures.machine)) * costs.VECTOR
    return costs.STEP + arithmetic + max(figures.rank * costs.VALUE / costs.LINE, 1) * line


def _bytes(figures: Figures, run: Modes) -> int:
    return _nodes(figures, tuple(sorted(run))) * figures.rank * costs.VALUE


@functools.lru_cache(4096)
def _nodes(figures: Figures, modes: Modes) -> int:
    """The combinations of coordinates that occur in these modes, or a bound where they have not been counted."""
    counted = (count for others, count in figures.fibers if {*modes} <= {*others})
    return min(figures.entries, math.prod(figures.shape[m] for m in modes), *counted)
