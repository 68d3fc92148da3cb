"""What a careful user of SciPy writes: matricize and multiply. Reshaping the inputs is not timed."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.cases import Array, Case, Sparse
from benchmarks.harness.contest import Entry
from benchmarks.rivals.native import csf


def entries(kind: str, case: Case) -> list[Entry]:
    if case.operands[0].ndim != 3:
        return []
    if kind in ("mttkrp", "ttmc"):
        return [_decomposition(kind, case)]
    return [_dlpno4(case.operands[0]) if kind == "dlpno4" else _dlpno3(*case.operands)]


def _decomposition(kind: str, case: Case) -> Entry:
    """The fibers, along the mode that has fewer, are the rows of a matrix."""
    (t, *factors), mode, shape = case.operands, case.inputs[0].index(case.output[0]), case.shape
    others = [m for m in range(3) if m != mode]
    trees = {step: csf(t, (mode, *others[::step])) for step in (1, -1)}
    step = min(trees, key=lambda step: len(trees[step].levels[0][1]))
    ((slices, middle), (pos, leaves)), values = trees[step]
    b, c = factors[::step]
    fibers = sp.csr_array((values, leaves, pos), shape=(len(middle), len(c)))
    sums = sp.csr_array((np.ones(len(middle)), np.arange(len(middle)), slices), shape=(shape[0], len(middle)))

    def mttkrp() -> Any:
        rows = fibers @ c
        rows *= b.take(middle, axis=0)
        return sums @ rows

    def ttmc() -> Array:
        rows, result = fibers @ c, np.zeros(shape)
        for out, (start, end) in zip(result, pairwise(slices.tolist())):
            if start < end:
                np.dot(b.take(middle[start:end], axis=0).T, rows[start:end], out=out)
        return result.swapaxes(1, 2) if step < 0 else result

    return Entry(mttkrp if kind == "mttkrp" else ttmc)


def _dlpno3(integrals: Sparse, c: Sparse, p: Sparse, near: Sparse = None) -> Entry:
    (aux, m, n), i, a = integrals.shape, c.shape[1], p.shape[1]
    flat, c, p = integrals.transpose((0, 2, 1)).reshape((aux * n, m)).tocsr(), c.tocsr(), p.tocsr()
    mask = None if near is None else near.toarray()

    def run() -> Sparse:
        x = (flat @ c).tocoo()
        (k, nu), column, values = np.divmod(x.row, n), x.col, x.data
        if mask is not None:
            on = (values := values * mask[k, column]) != 0
            k, nu, column, values = k[on], nu[on], column[on], values[on]
        return sp.csr_array((values, (k * i + column, nu)), shape=(aux * i, n)) @ p

    return Entry(run, lambda result: result.tocoo().reshape((aux, i, a)))


def _dlpno4(e: Sparse) -> Entry:
    aux, i, a = e.shape
    right = e.reshape((aux, i * a)).tocsr()
    left = right.T.tocsr()
    return Entry(lambda: left @ right, lambda result: result.tocoo().reshape((i, a, i, a)).transpose((0, 2, 1, 3)))
