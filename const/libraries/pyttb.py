"""The sparse and dense tensors of pyttb, the Python Tensor Toolbox."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from const.libraries.classes import derives
from const.storage.arrays import INT32, Array
from const.storage.formats import Coo
from const.storage.sparse import Sparse


def owns(kind: type) -> bool:
    return derives(kind, "pyttb", "sptensor", "tensor")


def adopt(x: Any, name: str) -> Coo | Array:
    if derives(type(x), "pyttb", "tensor"):
        return np.asarray(x.data)
    # An empty sptensor has arrays of no particular shape.
    coords = tuple(x.subs.T) if x.subs.size else (np.empty(0, INT32),) * len(x.shape)
    return Coo(x.shape, coords, x.vals.reshape(-1))


def hand_back(result: Sparse, example: Any) -> object:
    if not result.shape:  # pyttb has no tensor of order 0
        return result.to_numpy()[()]
    coo = result.entries()
    subs = np.array(coo.coords, np.intp).T
    return sys.modules["pyttb"].sptensor(subs, coo.values[:, None], coo.shape, copy=False)
