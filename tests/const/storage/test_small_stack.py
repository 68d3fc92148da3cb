"""Packing in threads needs little of their stacks."""

from processes import script


def test_skewed_entries_are_packed_on_a_small_stack():
    text = """
        import numpy as np, const
        import scipy.sparse
        rng, n = np.random.default_rng(0), 2_000_000
        rows, columns = rng.integers(0, 64, n) << 14, (2 ** (30 * rng.random(n) ** 4)).astype(np.int64)
        A = scipy.sparse.coo_array((np.ones(n), (rows, columns)), shape=(1 << 20, 1 << 31))
        print(int(const.einsum("ij,ij", A, A, threads=4)), int((A.tocsr().data ** 2).sum()))
    """
    got, want = script(text, OMP_STACKSIZE="64K").split()
    assert got == want
