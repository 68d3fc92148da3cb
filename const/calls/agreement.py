"""Do two plans give the same results? They add in different orders, so they need only agree up to rounding."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from const import libraries
from const.dialects.notation import Declaration
from const.jit import joins
from const.storage.arrays import Array
from const.storage.formats import Coo
from const.storage.sparse import Operand, Sparse

TOLERANCES = {4: 1e-3, 8: 1e-9}  # of the largest magnitude in a result, by the bytes of a real number


def agree(found: Any, wanted: Any, declared: Sequence[Declaration]) -> bool:
    """Both are as a call hands them back. An entry that is just at a result's threshold may be in only one."""
    pairs = zip(found, wanted) if declared[1:] else [(found, wanted)]
    each = ([libraries.adopt(x, "a result", absent=None) for x in pair] for pair in pairs)
    return all(_are_close(*_aligned(a, b), t.threshold or 0.0) for (a, b), t in zip(each, declared))


def _aligned(a: Operand, b: Operand) -> tuple[Array, Array]:
    """The values of both, at every coordinate that either has."""
    if not (isinstance(a, Sparse) and isinstance(b, Sparse)):
        return np.asarray(a), np.asarray(b)
    ours, theirs = a.stored(), b.stored()
    if all(map(np.array_equal, ours.coords, theirs.coords)):
        return ours.values, theirs.values
    coords = tuple(map(np.concatenate, zip(ours.coords, theirs.coords)))
    padded = np.pad(ours.values, (0, len(theirs.values))), np.pad(theirs.values, (len(ours.values), 0))
    left, right = (joins.reduced(Coo(a.shape, coords, values), np.add).values for values in padded)
    return left, right


def _are_close(found: Array, wanted: Array, slack: float) -> bool:
    if wanted.dtype.kind not in "fc":
        return bool(np.array_equal(found, wanted))
    largest = np.abs(wanted).max(initial=0.0, where=np.isfinite(wanted))
    tolerance = TOLERANCES[wanted.real.dtype.itemsize] * largest + 1.001 * slack
    return bool(np.allclose(found, wanted, rtol=0.0, atol=tolerance, equal_nan=True))
