"""Memory for the large results of a loop.

The system clears each fresh page when it is first written, which takes longer than many kernels do. So where one size
is asked for again and again, the last array of it that was freed serves the next call.
"""

from __future__ import annotations

import math
import mmap
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from const.native import machine
from const.storage.arrays import Array

LEAST = 1 << 25  # bytes. The C library recycles smaller arrays itself.
SHARE = 16  # The spare takes at most one part in so many of the machine's memory.
HUGE_PAGE = 2 << 20  # A mapping of whole ones starts at one, and is then next to free to give back.

_spare: dict[int, mmap.mmap | None] = {}  # for the one size that was last asked for


def recycled(shape: Sequence[int], dtype: np.dtype[Any]) -> Array | None:
    """An array with any contents. None unless the last call asked for as many huge pages."""
    global _spare
    cells = math.prod(shape)
    size = math.ceil(cells * dtype.itemsize / HUGE_PAGE) * HUGE_PAGE
    if size not in _spare or size * SHARE > machine.memory():
        _spare = {size: None}
        return None
    spare = _spare
    pages, spare[size] = spare.pop(size, None), None  # No other thread can pop the same pages.
    try:
        pages = pages or _advised(mmap.mmap(-1, size, mmap.MAP_PRIVATE), "MADV_HUGEPAGE")
    except OSError:
        return None
    whole = np.frombuffer(pages, dtype, cells)  # Every view has this array for its base, and so keeps it alive.
    weakref.finalize(whole, _give_back, pages, spare).atexit = False
    return whole.reshape(shape)


def _give_back(pages: mmap.mmap, spare: dict[int, mmap.mmap | None]) -> None:
    """The system may take the pages if it runs short."""
    spare[len(pages)] = _advised(pages, "MADV_FREE")


def _advised(pages: mmap.mmap, advice: str) -> mmap.mmap:
    with suppress(AttributeError, OSError):
        pages.madvise(getattr(mmap, advice))
    return pages
