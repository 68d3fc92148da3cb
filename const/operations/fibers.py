"""Searches in many fibers of a compressed level at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from const.storage.arrays import INT64, Array
from const.storage.columns import runs
from const.storage.memory import require

_BYTES = 32  # that a position costs by the time it is an entry of a result


class Spans(NamedTuple):
    """Runs of positions in a level, in each of which the coordinates ascend."""

    crd: Array
    first: Array
    last: Array  # one past the end

    def chosen(self, which: Array) -> Spans:
        return Spans(self.crd, self.first[which], self.last[which])


def under(pos: Array, crd: Array, nodes: Array) -> Spans:
    """The fibers of some nodes of the level above."""
    return Spans(crd, pos[nodes].astype(INT64, copy=False), pos[nodes + 1].astype(INT64, copy=False))


def positions(first: Array, last: Array) -> tuple[Array, Array]:
    """The number of its run, and the position itself, for each position in some runs."""
    counts = last - first
    if (total := int(counts.sum())) > 1 << 20:
        require(total * _BYTES, "the selected entries")
    return np.arange(len(counts)).repeat(counts), runs(first, counts)


def between(spans: Spans, low: int, high: int) -> Spans:
    """The parts whose coordinates are at least `low` and less than `high`."""
    first, last = (_bisected(spans, np.full(len(spans.first), bound, spans.crd.dtype)) for bound in (low, high))
    return Spans(spans.crd, first, last)


def common(ours: Spans, theirs: Spans) -> tuple[Array, Array, Array]:
    """For each coordinate that both spans of a pair have: the number of the pair, and its position on either side.

    The shorter span of each pair is walked and the longer one is bisected. Both sides have the same index type.
    """
    is_shorter = ours.last - ours.first <= theirs.last - theirs.first
    if is_shorter.all():
        return _probed(ours, theirs)
    longer = (~is_shorter).nonzero()[0]
    pairs, there, here = _probed(theirs.chosen(longer), ours.chosen(longer))
    if len(longer) == len(is_shorter):
        return pairs, here, there
    shorter = is_shorter.nonzero()[0]
    others = _probed(ours.chosen(shorter), theirs.chosen(shorter))
    return np.append(longer[pairs], shorter[others[0]]), np.append(here, others[1]), np.append(there, others[2])


def _probed(walked: Spans, searched: Spans) -> tuple[Array, Array, Array]:
    pairs, here = positions(walked.first, walked.last)
    if not len(pairs):
        return pairs, here, here
    wanted, searched = walked.crd[here], searched.chosen(pairs)
    there = _bisected(searched, wanted)
    found = ((there < searched.last) & (searched.crd.take(there, mode="clip") == wanted)).nonzero()[0]
    return pairs[found], here[found], there[found]


def _bisected(spans: Spans, wanted: Array) -> Array:
    """In each span, the first position whose coordinate is no less than the one that is wanted, or else its end."""
    crd, first, last = spans
    if not len(first):
        return first
    if len(first) == 1 or ((first == first[0]).all() and (last == last[0]).all()):
        found: Array = crd[first[0] : last[0]].searchsorted(wanted) + first[0]
        return found
    found = first.copy()
    for bit in reversed(range(int((last - first).max()).bit_length())):
        probe = found + ((1 << bit) - 1)
        found += ((probe < last) & (crd.take(probe, mode="clip") < wanted)) * (1 << bit)
    return found
