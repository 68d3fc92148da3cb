"""Which extents are worth compiling into a kernel?

A constant extent lets a row stay in registers and its loop unroll, but ties the kernel to operands of that size. So it
is only the rows of vector loops, and the blocks of outer products.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Extent
from const.dialects.sched import Schedule

LARGEST_FIXED = 512  # a longer row gains too little from a constant extent to be worth a kernel of its own


def compiled_in(extent: Extent) -> Extent:
    """What the extent of a vector loop will be by the time that the loop passes see it."""
    return Extent(extent.size, True) if extent.size is not None and extent.size <= LARGEST_FIXED else extent


def worth_fixing(schedule: Schedule) -> tuple[Mode, ...]:
    """One mode of an input for each such extent."""
    if schedule.is_slight:
        return ()
    ranges = {i: schedule.dimensions[Mode(ref.tensor, m)] for ref in schedule.refs for m, i in enumerate(ref.indices)}
    wanted = dict.fromkeys(ranges[index] for s in schedule.statements for index in _innermost(schedule, s))
    small = (d for d in wanted if compiled_in(d.extent) != d.extent)
    modes = (next(mode for mode in d.modes if mode.tensor not in schedule.producers) for d in small)
    return tuple(Mode(schedule.tensors[name].copy or name, number) for name, number in modes)


def _innermost(schedule: Schedule, statement: Assign) -> Iterator[str]:
    """The innermost loop if it is dense, and the dense loops around it that make one block of a tensor with it."""
    loops, refs = statement.loops or (), [schedule.stored(ref) for ref in statement.refs]
    walked = {i for r in refs[1:] for i, f in zip(r.indices, schedule.tensors[r.tensor].formats) if f.walked}
    for depth in reversed(range(len(loops))):
        in_a_block = depth > 0 and refs[0].indices[depth - len(loops) :] == loops[depth:]
        if loops[depth] in walked or not (in_a_block or depth == len(loops) - 1):
            return
        yield loops[depth]


def with_extents(schedule: Schedule, fixed: Iterable[tuple[Mode, int]]) -> Schedule:
    sizes = {schedule.dimensions[mode]: Extent(size, True) for mode, size in fixed}

    def exact(t: Declaration) -> Declaration:
        return replace(
            t, shape=tuple(sizes.get(schedule.dimensions[Mode(t.name, m)], e) for m, e in enumerate(t.shape))
        )

    return replace(schedule, declared=tuple(map(exact, schedule.declared)))
