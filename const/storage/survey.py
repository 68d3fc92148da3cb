"""Questions about entries that one pass over them answers. For many entries, the passes are in survey.c."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence

import numpy as np

from const.native import toolchain
from const.storage import packing
from const.storage.arrays import INT32, Array, address
from const.storage.columns import FEW, Column, keys, starts, structs
from const.storage.formats import Coo, Packed


def is_sorted(coo: Coo) -> bool:
    """Whether checked entries are in row-major order. Duplicates may be among them."""
    if len(coo.values) <= FEW or not coo.shape:
        order = keys(coo.coords, coo.shape, len(coo.values))
        return bool((order[1:] >= order[:-1]).all())
    return bool(library().is_sorted(structs([*map(Column, coo.coords)]), len(coo.shape), len(coo.values)))


def is_canonical(pos: Array, crd: Array, extent: int) -> bool:
    """Whether contiguous arrays of one index type are a valid compressed level, sorted and without duplicates."""
    narrow, count = crd.itemsize == 4, len(crd)
    if count > FEW or library.cache_info().currsize:  # once the C is there it is the faster, and answers alike
        check = library().is_canonical32 if narrow else library().is_canonical64
        return bool(check(address(pos), len(pos) - 1, address(crd), count, min(extent, 1 << 31) if narrow else extent))
    if pos.item(0) or pos.item(-1) != count or np.count_nonzero(pos[1:] < pos[:-1]):
        return False
    rises = np.empty(count + 1, bool)
    np.less(crd[:-1], crd[1:], out=rises[1:-1])
    rises[pos] = True
    in_range = not count or (crd.item(crd.argmin()) >= 0 and crd.item(crd.argmax()) < extent)
    return bool(in_range and np.count_nonzero(rises) > count)


def is_symmetric(csr: Packed) -> bool:
    """Whether a square matrix with 32-bit indices equals its transpose."""
    pos, crd, values = csr.pos[1], csr.crd[1], csr.values
    assert pos is not None and crd is not None and pos.dtype == crd.dtype == INT32
    unmatched = pos.copy()
    arguments = (address(pos), len(pos) - 1, address(crd), address(values), values.itemsize // 4, address(unmatched))
    return bool(library().is_symmetric(*arguments))


def distinct(coo: Coo, subsets: Sequence[Sequence[int]]) -> list[float]:
    """About how many coordinate tuples checked entries have over each subset of modes."""
    order, count = len(coo.shape), len(coo.values)
    if count <= FEW:
        each = (keys([coo.coords[m] for m in modes], [coo.shape[m] for m in modes], count) for modes in subsets)
        return [float(np.count_nonzero(starts(np.sort(column)))) for column in each]
    packing.prepare()
    counts = (ctypes.c_double * len(subsets))()
    members = bytes(mode in subset for subset in subsets for mode in range(order))
    if not library().sketch(structs([*map(Column, coo.coords)]), order, count, members, len(subsets), counts):
        raise MemoryError
    return list(counts)


@functools.cache
def library() -> ctypes.CDLL:
    found = toolchain.load_resource("const.storage", "columns.c", "survey.c")
    p, n = ctypes.c_void_p, ctypes.c_int64
    found.is_sorted.argtypes = [p, n, n]
    found.is_symmetric.argtypes = [p, n, p, p, n, p]
    found.sketch.argtypes = [p, n, n, p, n, p]
    found.is_canonical32.argtypes = found.is_canonical64.argtypes = [p, n, p, n, n]
    return found
