"""Keeps a plan for operands whose figures have only wandered over a boundary of their rounding.

A stream of batches has a dozen sampled figures, and each new combination would be planned and compiled. But an estimate
is at most linear in the figures of each operand. So their changes bound how far any other plan's estimate can have
gained on that of the kept one, which was the least. While that bound is low, the plan is still near the best.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

from const import requests
from const.calls.plans import Description
from const.jit.hints import Summary

NEAR = 1.5  # the bound. Rounding alone lets one figure move about so far.
HEAVIER = 2  # times. The fullest slice is no part of an estimate, and is found by a sample that is no finer.
LONG_SUM = 1 << 17  # entries in a slice, from which it matters even if it is a small share of them all
KNOWN = 16  # descriptions of one kind that have plans of their own


@functools.lru_cache(1024)
def planned_as(description: Description) -> Description:
    """The description whose plan it takes: an earlier one that is near enough, or else itself."""
    if not any(summary.statistics for summary in description.summaries):
        return description
    known = _of_kind(description._replace(summaries=tuple(map(_kind, description.summaries))))
    nearest = min(known[:], key=lambda each: _drift(each, description), default=None)
    if nearest and _drift(nearest, description) <= NEAR:
        return nearest
    known[:] = [*known[1 - KNOWN :], description]
    return description


@functools.lru_cache(256)
def _of_kind(kind: Description) -> list[Description]:
    return []


def _kind(summary: Summary) -> Summary:
    """All that must be equal: the shape, and whatever is no count."""
    if not (figures := summary.statistics):
        return summary
    blank = figures._replace(nnz=0, fibers=tuple((modes, 0) for modes, _ in figures.fibers), heaviest=None)
    return summary._replace(
        statistics=blank, structure=summary.structure._replace(skew=None, square=summary.structure.square and ())
    )


def _drift(old: Description, new: Description) -> float:
    """The most by which the ratio of two plans' estimates can differ between them."""
    drift = 1.0
    for a, b, parameter in zip(old.summaries, new.summaries, requests.parameters(new.request)):
        if a != b:
            if any(max(x / y, y / x) > HEAVIER for x, y in zip(_fullest(a), _fullest(b))):
                return math.inf
            ratios = [1.0, *(y / x for x, y in zip(_counts(a), _counts(b)))]
            drift *= math.prod([max(ratios) / min(ratios)] * parameter.uses)
    return drift


def _counts(summary: Summary) -> Iterator[float]:
    """The figures, each to the power that an estimate has it in."""
    assert summary.statistics
    yield from (max(count, 1) for count in (summary.statistics.nnz, *(count for _, count in summary.statistics.fibers)))
    yield from (skew**0.5 for skew in summary.structure.skew or [1] * len(summary.shape))
    if summary.structure.square:
        paths, ends, closed = summary.structure.square
        yield from (max(paths, 1), max(ends, 1), max(closed, 1))


def _fullest(summary: Summary) -> list[float]:
    """A slice that the sample has not found is taken to be as full as it could be and still be missed."""
    assert summary.statistics
    least = max(min(summary.statistics.nnz / 8, LONG_SUM), 1)
    return [max(count, least) for count in summary.statistics.heaviest or [0] * len(summary.shape)]
