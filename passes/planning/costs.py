"""What does each thing cost? This is the one table. A tracked level format adds only what is its own.

Every cost is in nanoseconds on one x86 core. They were fitted to timed kernels, and only their ratios decide a plan.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from const.dialects.settings import Machine

# Sizes, in bytes. The model takes every value to be a double.
LINE = 64  # what a cache fetches at once
VALUE = 8  # a cell of a dense level
ENTRY = 12  # a value with its coordinate
FIRST_CACHE = 32 << 10  # a tensor that fits here costs nothing to reach

# Loops.
DENSE_LOOP = 0.5  # to start a dense loop
DENSE_STEP = 0.15  # for each turn of it
FIBER = 2.5  # to start a loop over a fiber: its end is hard to predict, and the branch there is often missed
KEY = 0.8  # the same where every fiber has one entry, so that its end is foreseen
STEP = 0.2  # for each turn of it, which loads a coordinate
MERGE_STEP = 2.5  # for each coordinate that an intersection passes: which fiber advances is a coin toss
GALLOP_STEP = 3.5  # for each probe of a search in a much longer fiber, which also jumps in memory
SHARED_ENTRY = 0.3  # what an entry costs less to read if another statement has just read it
SPARSE_TURN = 3  # all that a turn of a loop over a fiber costs, in dense multiplications and not in nanoseconds
PIECE = 12.0  # to start and end a fiber that tiling has cut short, whose length cannot be foreseen

# Arithmetic.
SCALAR = 0.25  # a multiplication and an addition
SCALAR_STORE = 0.1  # more, if the sum is in memory and not in a register
SUM_STORE = 2.0  # to finish a sum that was kept in registers, and add it to its cell
VECTOR = 0.2  # the same on a whole vector, with one operand loaded
VECTOR_STORE = 0.25  # more, if the sum is in memory
STRADDLING = 2  # a factor on that, where a vector is as long as a line, and so nearly always lies across two
VECTOR_BATCHED = 0.14  # in a register-blocked product, where one load serves several multiplications
HORIZONTAL_SUM = 2.0  # to add up the lanes of a vector
STALL = 6.0  # a vector load waits for the scalar stores that have just written it
PUSH = 1.0  # to add one outer product to a batch
BATCH = 64  # not a cost: the outer products in a batch, which share one pass over their block

# Storing results. The first three are for each cell of a dense block, and run in vectors.
CLEAR = 0.03
CLEAR_FAR = 0.15  # where the block outgrows the first cache
COPY = 0.12
COMPRESS = {64: 0.06, 32: 0.15}  # to look for nonzeros, by the bytes in a vector
COMPRESS_SCALAR = 0.7  # the same where no instruction packs the chosen lanes together
APPEND = 2.5  # to add an entry to a compressed tensor
OPEN = 12.0  # to start a fiber of one: the branch for that is missed, and its level grows in steps
DRAIN = 8.0  # to find out which entries a workspace has, however few
FRESH_BYTE = 0.12  # for each byte of new memory, whose pages the system must fault in

# Bringing an operand into the form that a plan wants.
REPACK = 25.0  # for each entry of a sparse one that changes its layout, which takes a sort
REFORMAT = 6.0  # for each entry of one that changes only its level formats
TRANSPOSE = 1.5  # for each cell of a dense one

# Products of tiles. The first three describe a core's vector units, and the next three are factors.
CYCLE = 0.26
PORTS = 2  # loads in a cycle, and as many multiplications
LATENCY = 4  # cycles until a sum can be added to again
UNALIGNED = 1.05  # where the rows of a tile are no whole number of vectors, so that loads straddle cache lines
SLICED = 1.4  # where a tile has more modes than rows and lanes, so that its factors are read in strides
OUTGROWN = 1.1  # where the tile that vectors are loaded from does not stay in the first cache
TILE_PRODUCT = 0.7  # for a block of registers to find the factors of one product
TILE_JUMP = 1.5  # to start reading a tile that lies outside the second cache, and does not follow the last
TILE_BYTE = 0.002  # to bring each of their bytes from the second cache, beyond what the arithmetic hides
TILE_STEP = 2.0  # to start the sum of a tile
TILE_BLOCK = 2.0  # for a block of registers to start, and to wait for its last product
TILE_STORE = 0.8  # for each vector of that tile
FAR_BYTE = 0.025  # to stream a byte of a whole tensor from memory
LEAST_BYTE = 0.055  # the same where there is too little arithmetic to hide any of it
SCALAR_COPY = 0.3  # to move a cell to a tile of another layout
SEARCH = 5_000_000.0  # to find blocks and list products, however few they are
RETILE = 40.0  # to find which cell of a tile an entry is, or which entry a cell is
HAND_BACK = 3.0  # for each cell of a result that another library takes
INSPECTION = 100.0  # to find and list one product

# Steps without a compiler.
MULTIPLICATION = 0.1  # in BLAS, of doubles in vectors of 32 bytes
MULTIPLICATION_WITHOUT_BLAS = 1.5  # in NumPy's own loops, which integers take
SCAN = 4.0  # for each cell, to find the entries of a dense result that is wanted sparse
JOIN_CALL = 40_000.0  # the calls to NumPy that a join makes, however small it is
JOIN_ENTRY = 60.0  # for each product, and each entry that looks for its matches or must be sorted
SPARSE_PRODUCT = 20.0  # by a join or a kernel, while it is not known which: it must first find its operands
INTERMEDIATE = 2 * TRANSPOSE  # to write an entry of one, and perhaps transpose it for the next step

# The compiler itself.
ROTATION = 1300.0  # to try one change to a contraction tree of dense tensors
ROTATION_BIT = 0.5  # more, for each bit that its indices take
COMPILATION = 500_000_000.0  # to build a kernel

# Slices.
STAGE = 40_000.0  # to call one step on one slice
LONGEST_RUN = 7 * 86_400e9  # A network that would take longer in slices is refused.
HELD = 4  # not a cost: the tensors as large as its largest intermediate that a tree holds at once, copies included

# Memory.
NEAR_LINE = 1.0  # to read and use a line of a row that is in the second-level cache
FAR_LINE = 3.5  # the same from further away, prefetched
SHARED_LINE = 1.2  # the same from a third-level cache that the machine has as `near`
# These two are factors on the cost of a line, and so have no unit.
JUMP = 7.0  # reaching a fiber costs as much as so many lines, since each address waits for the load before it
WRITE_BACK = 1.5  # a line that is written must also go back


class Cache(NamedTuple):
    """How much more a line costs when it comes from beyond a cache."""

    capacity: float  # bytes
    vector: float  # in vector code, whose rows are prefetched
    scalar: float  # in scalar code, which is too slow for the second cache to hold it up but waits for the others


@lru_cache(16)
def caches(machine: Machine) -> tuple[Cache, ...]:
    """Other cores take their share of the last cache, so it counts twice: for what is sure, and for what is likely."""
    second = Cache(0.75 * machine.cache, 0.6, 1.4)  # a quarter goes to whatever streams through it
    return Cache(FIRST_CACHE, 0.35, 0.1), second, Cache(4 << 20, 0.6, 1.2), Cache(16 << 20, 1.2, 2.3)


def lanes(machine: Machine) -> int:
    return machine.vector // VALUE


def iteration(starts: float, turns: float, fibers: Sequence[float]) -> float:
    """A loop that is started `starts` times and turns `turns` times in all, over fibers of the given mean lengths."""
    if not fibers:
        return starts * DENSE_LOOP + turns * DENSE_STEP
    if len(fibers) == 1:
        is_key = fibers[0] < 1.05 and turns > 0.95 * starts
        return starts * (KEY if is_key else FIBER) + turns * STEP
    shortest, *others = sorted(max(length, 1.0) for length in fibers)
    merging = (shortest + sum(others)) * MERGE_STEP
    galloping = sum(shortest * (1 + math.log2(length / shortest)) for length in others) * GALLOP_STEP
    return starts * (FIBER * len(fibers) + min(merging, galloping)) + turns * MERGE_STEP


class Footprint(NamedTuple):
    """How a nest moves through one tensor. Depths count the loops around a place, from 0 outside all of them."""

    bytes: list[float]  # by depth, how much of the tensor is within reach of the loops further in
    last: int  # the depth inside the last loop that moves through it
    reused: int  # the depth outside the first loop that does not, and so comes back to the same data


def traffic(
    machine: Machine, footprint: Footprint, visits: Sequence[float], lines: float, vector: bool, least: float = 1.0
) -> float:
    """The cache misses on one tensor, of which `lines` lines are touched in all.

    visits[d] is how often the nest reaches depth d, and a visit to a part of the tensor costs at `least` so many lines.
    """
    cost, (sizes, last, reused) = 0.0, footprint
    born = last + 1 - len(sizes)  # a workspace has no sizes for the depths outside the loops that it lives in
    for cache in caches(machine):
        penalty = cache.vector if vector else cache.scalar
        if sizes[0] <= cache.capacity:
            break
        fits = next((n for n, size in enumerate(sizes) if size <= cache.capacity), len(sizes) - 1)
        if born + fits <= reused:  # each part is fetched once and in order, so the hardware prefetches it
            cost += penalty * min(lines, visits[born + fits] * sizes[fits] / LINE) / 2
        else:  # the loops come back to more than fits, and find only a share of it still there
            missing = 1 - cache.capacity / sizes[reused - born]
            cost += penalty * min(lines, visits[born + fits] * max(sizes[fits] / LINE, least)) * missing
    return cost
