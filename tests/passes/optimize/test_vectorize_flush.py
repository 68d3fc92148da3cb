"""Picking the nonzeros out of a row with vector compares."""

import numpy as np
import oracle

import const


def test_masks_that_the_compiler_spills_pick_no_stray_entries():
    """With AVX-512, this kernel has GCC 12 keep the masks of the comparisons on the stack."""
    rng, pairs = np.random.default_rng(0), 12
    q, v = (rng.integers(1, 4, (pairs, pairs, 192, n)) * 1.0 for n in (32, 192))
    d = np.zeros((pairs, pairs, 32, 32))
    q[:, :, :100] = v[:, :, :100] = 0
    for i, j in np.ndindex(pairs, pairs):
        kept = (5 + 7 * i + j) % 33 if (i + j) % 3 == 0 else 0
        q[i, j, :, kept:], d[i, j, :kept, :kept] = 0, 1
        v[i, j] *= kept > 0
    kernel = const.compile("""
        W(i,j,a,s) = Q(i,j,r,a) * V(i,j,r,s) loops(i,j,a,s,r)
        X(i,j,a,b) = W(i,j,a,s) * Q(i,j,s,b) loops(i,j,a,s,b)
        K(i,j,a,b) = X(i,j,a,b) * pattern(D(i,j,a,b)) loops(i,j,a,b)""")
    result = kernel(Q=const.Tensor(q), V=const.Tensor(v), D=const.Tensor(d))
    assert "csf_compress_by_vector" in kernel.c_source
    oracle.assert_matches(oracle.dense(result), q.swapaxes(2, 3) @ v @ q)
