"""pyttb and pydata/sparse. They hold intermediates whole, so they run only the workloads that keep those small."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.cases import Case, Sparse
from benchmarks.harness.contest import Entry

MOST = 1 << 24  # elements in an intermediate: a few seconds' worth
MOST_STREAMED = 1 << 29  # pyttb's MTTKRP takes one column at a time, so only time limits it


def sptensor(t: Sparse) -> Any:
    import pyttb

    return pyttb.sptensor(np.transpose(t.coords), t.data[:, None], t.shape)


def pyttb_entries(kind: str, case: Case) -> list[Entry]:
    t, *factors = case.operands
    if kind not in ("mttkrp", "ttmc") or t.nnz * case.shape[-1] > (MOST_STREAMED if kind == "mttkrp" else MOST):
        return []
    import pyttb

    tiny = pyttb.sptensor(np.zeros((1, 2), np.int64), np.ones((1, 1)), (1, 1))
    tiny.mttkrp([np.ones((1, 1))] * 2, 0)  # Numba compiles on the first call
    mode, rank = case.inputs[0].index(case.output[0]), case.shape[-1]
    tensor = pyttb.sptensor(np.stack(t.coords, axis=1).astype(np.int64), t.data[:, None], t.shape)
    matrices = [*factors[:mode], np.empty((t.shape[mode], rank)), *factors[mode:]]
    if kind == "mttkrp":
        return [Entry(lambda: tensor.mttkrp(matrices, mode))]
    order = sorted((m for m in range(t.ndim) if m != mode), key=lambda m: -t.shape[m])
    if math.prod(t.shape) // t.shape[order[0]] * rank > MOST:  # the first product is dense, so the longest mode leads
        return []

    def run() -> Any:
        result = tensor
        for m in order:
            result = result.ttm(matrices[m], m, transpose=True)
        return result

    return [Entry(run, lambda result: np.moveaxis(result.double(), mode, 0))]


def pydata_entries(kind: str, case: Case) -> list[Entry]:
    t = case.operands[0]
    if t.ndim != 3 or t.nnz * case.shape[-1] > MOST:
        return []
    import sparse

    operands = [x if isinstance(x, np.ndarray) else sparse.COO(x.coords, x.data, x.shape) for x in case.operands]

    def dot(a: Any, b: Any, axis: int, result: type = sparse.COO) -> Any:
        return sparse.tensordot(a, b, (axis, 0), return_type=result)

    def decomposition(t: Any, b: Any, c: Any) -> Any:
        """The longer mode is contracted first."""
        if len(b) > len(c):
            return decomposition(t.transpose((0, 2, 1)), c, b).swapaxes(1, -1)
        rows = dot(t, c, 2, np.ndarray)
        return np.einsum("ijr,jr->ir", rows, b) if kind == "mttkrp" else b.T @ rows

    def chemistry(t: Any, *rest: Any) -> Any:
        if kind == "dlpno4":
            return dot(t, rest[0], 0).transpose((0, 2, 1, 3))
        c, p, *mask = rest
        half = dot(t, c, 1)
        return dot(half * mask[0][:, None, :] if mask else half, p, 1)

    if kind in ("mttkrp", "ttmc"):
        if math.prod(t.shape) // max(map(len, operands[1:])) * case.shape[-1] > 4 * MOST:
            return []
        operands[0] = sparse.moveaxis(operands[0], case.inputs[0].index(case.output[0]), 0)
        entry = Entry(lambda: decomposition(*operands))
    else:
        entry = Entry(lambda: chemistry(*operands), _to_scipy)
    entry.run()  # Numba compiles on the first call
    return [entry]


def _to_scipy(x: Any) -> Any:
    return sp.coo_array((x.data, tuple(x.coords)), shape=x.shape)
