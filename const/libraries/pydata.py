"""The arrays of pydata/sparse."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from const.dialects.diagnostics import Error
from const.libraries.classes import derives
from const.storage.formats import Coo
from const.storage.sparse import Sparse


def owns(kind: type) -> bool:
    return derives(kind, "sparse", "SparseArray")


def adopt(x: Any, name: str) -> Coo:
    if not x.shape:  # the library's own reductions leave a scalar in its fill value
        return Coo((), (), np.reshape(x.todense(), 1))
    if x.fill_value != 0:
        raise Error(f"{name} has fill_value {x.fill_value}, but the absent entries of a sparse operand must be 0")
    coo = x if derives(type(x), "sparse", "COO") else x.asformat("coo")
    return Coo(coo.shape, tuple(coo.coords), coo.data)


def hand_back(result: Sparse, example: Any) -> object:
    coo = result.entries()
    coords = np.array(coo.coords, np.intp).reshape(result.ndim, len(coo.values))
    return sys.modules["sparse"].COO(coords, coo.values, coo.shape, has_duplicates=False, sorted=True)
