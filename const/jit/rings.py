"""A semiring's absent value, as an operand goes from one type of NumPy to another."""

from __future__ import annotations

from typing import Any

import numpy as np

from const.dialects.semirings import Semiring
from const.storage.arrays import in_type
from const.storage.sparse import Operand, Sparse, without


def for_type(operand: Operand, ring: Semiring, dtype: np.dtype[Any]) -> Operand:
    """An operand that is safe to convert to `dtype`, where a plain cast would make a number of an infinity."""
    own = operand.dtype
    if own == dtype or "i" not in (own.kind, dtype.kind) or not all(map(_has_infinity, (own, dtype))):
        return operand
    far = in_type(ring.absent, own)
    if isinstance(operand, Sparse):
        is_stored = (operand.source.values == far).any()
        return operand.converted(("without", far), lambda x: without(x, far)) if is_stored else operand
    with np.errstate(all="ignore"):
        return np.where(operand == far, dtype.type(in_type(ring.absent, dtype)), operand.astype(dtype))


def _has_infinity(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "f" or (dtype.kind == "i" and dtype.itemsize >= 4)
