"""What things cost on a current x86 core, in nanoseconds. Only the ratios matter."""

from __future__ import annotations

import math
from collections.abc import Sequence

JUMP = 7.0  # lines' worth of time to reach a fiber, since each address waits for the load before it
LANES, LINE = 8, 64
VALUE, ENTRY = 8, 12  # bytes: a dense cell, and a value with its coordinate
# Each cache's capacity, and how much more a line costs from beyond it: in vector code, whose rows are prefetched,
# and in scalar code, which is too slow for the second cache to hold it up but waits in full for the others.
# Other cores take their share of the last cache, so it counts twice: for what is sure, and for what is likely.
CACHES = ((32 << 10, 0.35, 0.1), (768 << 10, 0.6, 1.4), (4 << 20, 0.6, 1.2), (16 << 20, 1.2, 2.3))
WRITE_BACK = 1.5  # how much dearer a line is that is written too

FIBER, STEP = 2.5, 0.2  # to start a compressed loop, whose end is hard to predict; and for each turn of it
KEY = 0.8
DENSE_LOOP, DENSE_STEP = 0.5, 0.15
MERGE_STEP, GALLOP_STEP = 2.5, 3.5

SCALAR, SCALAR_STORE = 0.25, 0.1
VECTOR, VECTOR_STORE, VECTOR_BATCHED, HORIZONTAL_SUM = 0.2, 0.25, 0.14, 2.0
STALL = 6.0  # a vector load waits for the scalar stores that have just written it
BATCH, PUSH = 64, 1.0  # the outer products in a batch, and what it costs to add one
CLEAR, COPY, COMPRESS = 0.03, 0.12, 0.06  # for each cell
MARK, UNMARK, HASH, SORT, APPEND = 1.0, 2.5, 8.0, 6.0, 2.5  # SORT is for each comparison
DRAIN = 8.0  # to find out which entries a workspace has, however few
FRESH_BYTE = 0.12  # the page faults on new memory
REPACK, REFORMAT = 25.0, 6.0  # for each entry of a sparse operand that changes its layout, or only its levels
TRANSPOSE = 1.5  # for each cell of a dense one


def iteration(runs: float, turns: float, fibers: Sequence[float]) -> float:
    """A loop that is started `runs` times and turns `turns` times in all, over fibers of the given mean lengths."""
    if not fibers:
        return runs * DENSE_LOOP + turns * DENSE_STEP
    if len(fibers) == 1:
        is_key = fibers[0] < 1.05 and turns > 0.95 * runs  # one entry every time, so its end is foreseen
        return runs * (KEY if is_key else FIBER) + turns * STEP
    shortest, *others = sorted(max(length, 1.0) for length in fibers)
    gallop = sum(shortest * (1 + math.log2(length / shortest)) for length in others) * GALLOP_STEP
    return runs * (FIBER * len(fibers) + min((shortest + sum(others)) * MERGE_STEP, gallop)) + turns * MERGE_STEP


def traffic(
    slices: Sequence[float], runs: Sequence[float], reused: int, lines: float, vector: bool, least: float = 1.0
) -> float:
    """The cache misses on one tensor, of which `lines` lines are touched in all.

    Inside d loops, which happens runs[d] times, slices[d] bytes of it are within reach. `reused` is the depth of the
    first loop that comes back to the same data. A visit to a slice costs at `least` so many lines.
    """
    cost = 0.0
    for capacity, vector_penalty, scalar_penalty in CACHES:
        penalty = vector_penalty if vector else scalar_penalty
        if slices[0] <= capacity:
            break
        fits = next((d for d, size in enumerate(slices) if size <= capacity), len(slices) - 1)
        if fits <= reused:
            cost += penalty * min(lines, runs[fits] * slices[fits] / LINE) / 2  # streamed, so prefetched
        else:
            cost += penalty * min(lines, runs[fits] * max(slices[fits] / LINE, least)) * (1 - capacity / slices[reused])
    return cost
