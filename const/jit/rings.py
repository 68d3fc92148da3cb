"""A semiring's operations and its absent value, in NumPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from const.dialects.semirings import Semiring
from const.storage.arrays import Array

_UFUNCS: dict[str, np.ufunc] = {"plus": np.add, "times": np.multiply, "min": np.minimum, "max": np.maximum}


def absent(ring: Semiring, dtype: np.dtype[Any]) -> float:
    if ring.absent and dtype.kind == "i":
        return np.iinfo(dtype).max if ring.absent > 0 else np.iinfo(dtype).min
    return ring.absent


def addition(ring: Semiring) -> np.ufunc:
    return _UFUNCS[ring.addition]


def multiplication(ring: Semiring, dtype: np.dtype[Any]) -> Callable[[Array, Array], Array]:
    if ring.multiplication == "and":
        return lambda a, b: np.logical_and(a, b).astype(dtype)
    if ring.multiplication == "plus" and dtype.kind == "i":
        far = absent(ring, dtype)
        return lambda a, b: np.where((a == far) | (b == far), far, a + b)
    return _UFUNCS[ring.multiplication]
