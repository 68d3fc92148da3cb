"""The arrays of pydata/sparse."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.libraries.classes import derives
from const.storage.arrays import in_type, infinity, value_type
from const.storage.formats import Coo
from const.storage.sparse import Sparse


def owns(kind: type) -> bool:
    return derives(kind, "sparse", "SparseArray")


def adopt(x: Any, name: str) -> Coo:
    if not x.shape:  # the library's own reductions leave a scalar in its fill value
        return Coo((), (), np.reshape(x.todense(), 1))
    coo = x if derives(type(x), "sparse", "COO") else x.asformat("coo")
    return Coo(coo.shape, tuple(coo.coords), coo.data)


def absent(x: Any, name: str, wanted: float | None) -> float:
    """What an absent entry stands for: 0 or the `wanted` infinity, as its type holds that. None takes either one."""
    if not x.shape or x.fill_value == 0:
        return 0
    found = infinity(x.fill_value)
    if not found or wanted not in (None, found):
        advice = "; give the semiring whose absent value it is" * bool(found)
        cause = f"the absent entries of a sparse operand must be {f'{wanted} or 0' if wanted else 0} here{advice}"
        raise Error(f"{name} has fill_value {x.fill_value}, but {cause}")
    return in_type(found, value_type(x.dtype))


def hand_back(result: Sparse, example: Any) -> object:
    coo = result.entries()
    coords = np.array(coo.coords, np.intp).reshape(result.ndim, len(coo.values))
    options = {"has_duplicates": False, "sorted": True, "fill_value": result.absent}
    return sys.modules["sparse"].COO(coords, coo.values, coo.shape, **options)
