"""The hand-tuned kernels of by_hand.c."""

from __future__ import annotations

import ctypes
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.cases import Array, Case, Sparse
from benchmarks.harness.contest import Entry
from benchmarks.rivals.native import build, csf, pointer

ROOM = 1 << 27  # the most entries of a sparse result; pages that are never touched cost nothing


class _Csf(ctypes.Structure):
    _fields_ = (("roots", ctypes.c_int64), ("arrays", ctypes.c_void_p * 5))


def entries(kind: str, case: Case) -> list[Entry]:
    t, *rest = case.operands
    if t.ndim != 3:
        return []
    if kind in ("mttkrp", "ttmc"):
        return [_decomposition(kind, case, step) for step in (1, -1)]
    i, a = case.extents["i"], case.extents["a"]
    if kind == "dlpno4":
        return [_sparse(_library(i, a).dlpno4, [_tree(t, 1, 0, 2), _tree(t, 0, 1, 2)], (i, i, a, a), (0, 1, 2, 3))]
    c, p, *mask = rest
    arguments = [_tree(t, 0, 2, 1), pointer(c.toarray()), _tree(p, 1, 0), pointer(mask[0].toarray()) if mask else None]
    return [_sparse(_library(i, a).dlpno3, arguments, (t.shape[0], a, i), (0, 2, 1))]


def _decomposition(kind: str, case: Case, step: int) -> Entry:
    """The result's mode is outermost. The other two follow in order if `step` is 1, and reversed if it is -1."""
    (t, *factors), mode = case.operands, case.inputs[0].index(case.output[0])
    shape, rank = case.shape, case.shape[-1]
    kernel = getattr(_library(rank, rank), kind)
    others = [m for m in range(3) if m != mode]
    arguments = [_tree(t, mode, *others[::step]), *map(pointer, factors[::step])]

    def run() -> Array:
        kernel(*arguments, pointer(result := np.empty(shape)))
        return result

    return Entry(run, lambda result: result.swapaxes(1, -1) if step < 0 else result)


def _sparse(kernel: Any, arguments: list[Any], stored: tuple[int, ...], back: tuple[int, ...]) -> Entry:
    """The kernel writes a result of shape `stored`, with a row for each coordinate of its outer modes.

    The transposition `back` puts its modes in the order of the subscripts.
    """
    rows, room = math.prod(stored[:-1]), min(math.prod(stored) + 8, ROOM)

    def run() -> tuple[Array, ...]:
        result: tuple[Array, ...] = np.empty(rows + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        kernel(*arguments, *map(pointer, result))
        return result

    def fetch(result: tuple[Array, ...]) -> Sparse:
        pos, crd, values = result
        coords: Sparse = (*np.unravel_index(np.repeat(np.arange(rows), np.diff(pos)), stored[:-1]), crd[: pos[-1]])
        array: Sparse = sp.coo_array((values[: pos[-1]], coords), shape=stored)
        return array.transpose(back)

    return Entry(run, fetch)


def _library(x: int, y: int) -> ctypes.CDLL:
    return build(Path(__file__).with_suffix(".c").read_text(), f"-O3 -march=native -ffp-contract=fast -DX={x} -DY={y}")


def _tree(t: Sparse, *order: int) -> Any:
    """The arrays live as long as the tensor does."""
    levels, values = csf(t, order)
    arrays = [array for level in levels for array in level]
    arrays += [values] * (5 - len(arrays))  # a matrix has no second level
    return ctypes.byref(_Csf(t.shape[order[0]], tuple(array.ctypes.data for array in arrays)))
