"""The product of two dense matrices at the entries of a sparse one, as a careful user of NumPy writes it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.cases import Array, Sparse


def sampled_products(a: Sparse, u: Array, v: Array) -> dict[str, Callable[[], Sparse]]:
    """Ways to compute a * (u @ v.T) for a CSR matrix: gather rows all at once or in pieces, or go row by row."""
    rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))

    def like_a(dots: Array) -> Sparse:
        return sp.csr_array((a.data * dots, a.indices, a.indptr), shape=a.shape)

    def gathered(step: int) -> Sparse:
        dots = np.empty(a.nnz)
        for part in (slice(start, start + step) for start in range(0, a.nnz, step)):
            np.einsum("er,er->e", u.take(rows[part], axis=0), v.take(a.indices[part], axis=0), out=dots[part])
        return like_a(dots)

    def by_row() -> Sparse:
        dots = np.empty(a.nnz)
        for row, (start, end) in zip(u, pairwise(a.indptr.tolist())):
            np.dot(v.take(a.indices[start:end], axis=0), row, out=dots[start:end])
        return like_a(dots)

    return {
        "gathers in pieces": partial(gathered, 1 << 10),
        "gathers at once": partial(gathered, a.nnz),
        "row by row": by_row,
    }
