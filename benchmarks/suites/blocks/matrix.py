"""Products of matrices that are made of square blocks: bands, the nodes of a mesh, and pruned layers."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.data import graphs
from benchmarks.data.synthetic import dense
from benchmarks.harness.cases import Array, Sparse
from benchmarks.harness.contest import Entry
from benchmarks.rivals import libraries
from benchmarks.suites.blocks.job import Job, Maker

SQUARE = "R(i,j) = A(i,k) * A(k,j)"


def _mkl(a: Sparse, b: Any, suffix: str = "") -> dict[str, Entry]:
    """MKL's product is a rival if MKL is installed."""
    return {label + suffix: Entry(rival.run) for label, rival in libraries.mkl(lambda dot: dot(a, b)).items()}


def _with_and_without_blocks(a: Sparse, b: Any, a_in_blocks: Sparse, b_in_blocks: Any) -> dict[str, Entry]:
    """SciPy and MKL each make the product in CSR and in BSR."""
    rivals = {"SciPy": Entry(lambda: a @ b), "SciPy, blocks": Entry(lambda: a_in_blocks @ b_in_blocks)}
    return rivals | _mkl(a, b) | _mkl(a_in_blocks, b_in_blocks, ", blocks")


def banded(size: int, quick: bool) -> Job:
    """A matrix with five dense blocks in each block row is squared, as in linear-scaling density methods.

    The loop multiplies each block by a whole block row, and adds that into a band of nine blocks.
    """
    count = 6 if quick else min(4000, max(16, 10_000_000 // size**3))
    size = 2 + size // 8 if quick else size
    pattern = sp.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(count, count)).tocsr()
    blocks = np.random.default_rng(0).standard_normal((pattern.nnz, size, size))
    a = sp.bsr_array((blocks, pattern.indices, pattern.indptr))
    block_rows = [np.hstack(blocks[start:end]) for start, end in itertools.pairwise(pattern.indptr)]
    rows, columns = (each.tolist() for each in pattern.nonzero())

    def loop() -> Array:
        band = np.zeros((count, size, 9 * size))
        for i, k, block in zip(rows, columns, blocks):
            start = (max(k - 2, 0) - i + 4) * size
            band[i, :, start : start + block_rows[k].shape[1]] += block @ block_rows[k]
        return band

    def from_band(band: Array) -> Sparse:
        """The band of the block row i starts at the block column i - 4."""
        i, row, column = where = band.nonzero()
        return sp.coo_array((band[where], (i * size + row, (i - 4) * size + column)), shape=a.shape)

    return Job(SQUARE, {"A": a}, {"SciPy": Entry(lambda: a @ a), "loop": Entry(loop, from_band)} | _mkl(a, a))


def _stiffness(quick: bool) -> tuple[Sparse, Sparse]:
    """A matrix of elasticity has a 3 x 3 block for each pair of neighbouring nodes. It comes in CSR and in BSR."""
    a = graphs.elasticity(4 if quick else 23)
    return a, a.tobsr((3, 3))


def mesh_spmv(quick: bool) -> Job:
    a, in_blocks = _stiffness(quick)
    x = dense(a.shape[1])
    network = "tensor y : dense(?)\ny(i) = A(i,j) * x(j)"
    return Job(network, {"A": a, "x": x}, _with_and_without_blocks(a, x, in_blocks, x))


def mesh_square(quick: bool) -> Job:
    a, in_blocks = _stiffness(quick)
    return Job(SQUARE, {"A": a}, _with_and_without_blocks(a, a, in_blocks, in_blocks))


def pruned(quick: bool) -> Job:
    """A layer whose weights were pruned by blocks is applied to a batch, in single precision.

    The loop makes a product for each block row, with the rows of the batch that it needs.
    """
    outputs, inputs, batch, size = (96, 64, 16, 8) if quick else (3072, 768, 1024, 32)
    rng = np.random.default_rng(0)
    kept = rng.random((outputs // size, inputs // size)) < 0.15
    weights = rng.random((outputs, inputs), np.float32) * kept.repeat(size, axis=0).repeat(size, axis=1)
    x = rng.random((inputs, batch), np.float32)
    in_blocks = sp.bsr_array(weights, blocksize=(size, size))
    block_rows = []
    for row in np.split(weights, len(kept)):
        columns = np.flatnonzero(row.any(axis=0))
        block_rows.append((columns, row[:, columns].copy()))

    def loop() -> Array:
        result = np.empty((len(kept), size, batch), np.float32)
        for part, (columns, row) in zip(result, block_rows):
            np.matmul(row, x[columns], out=part)
        return result.reshape(outputs, batch)

    return Job(
        "tensor Y : dense(?,?) type(f32)\nY(i,b) = W(i,j) * X(j,b)",
        {"W": in_blocks, "X": x},
        {"dense BLAS": Entry(lambda: weights @ x), "loop": Entry(loop)} | _mkl(in_blocks, x),
    )


JOBS: dict[str, Maker] = {
    **{f"matrix/banded/{size}": partial(banded, size) for size in (5, 14, 32, 96)},
    "matrix/mesh/spmv": mesh_spmv,
    "matrix/mesh/square": mesh_square,
    "matrix/pruned": pruned,
}
