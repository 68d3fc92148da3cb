"""When is a search for blocks worth its time?

It costs as much as some dozens of passes over the entries, along with filling the tiles. The first operands that a
description has are searched at once, while their call waits for the compiler anyway, and their plan tells how many
calls repay that. Later operands of that description stay on entries until they have had so many, if that is not few.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from const.calls import plans
from const.calls.plans import Description, Runnable
from const.jit.stages import Traits
from const.jit.tiled import TiledExecutable
from const.storage.blocks import Fill
from const.storage.recent import with_latest
from const.storage.sparse import Operand, Sparse

FEW_CALLS = 8
AFTER_A_REFUSAL = 64  # calls, after which operands are searched although the last ones did not suit tiles
COUNTED = 64  # the sets of patterns whose calls one description counts


class History:
    """That of one description."""

    def __init__(self) -> None:
        self.wait = 0  # calls
        self.calls: dict[tuple[int, ...], int] = {}  # by the serial numbers of the patterns


@functools.lru_cache(256)
def history(description: Description) -> History:
    return History()


def on_tiles(description: Description, operands: Sequence[Operand], traits: Traits) -> Runnable | None:
    """What computes the call, given the operands' blocks. None if they have not yet earned a search."""
    past, patterns = history(description), tuple([x.serial for x in operands if isinstance(x, Sparse)])
    count = past.calls.get(patterns, 0) + 1
    past.calls = with_latest(past.calls, patterns, count, COUNTED)
    if count < past.wait:
        return None
    past.calls[patterns] = 1 << 62  # They have been searched, and need never wait again.
    fills = tuple([x.blocks.fill if isinstance(x, Sparse) and x.blocks else Fill() for x in operands])
    found = plans.executable(description, tuple([x.shape for x in operands]), fills, traits)
    calls = found.plan.schedule.results[-1].calls or 1 if isinstance(found, TiledExecutable) else AFTER_A_REFUSAL
    past.wait = calls if calls > FEW_CALLS else 0
    return found
