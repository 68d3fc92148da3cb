"""The steps that run in NumPy add up in single precision at least as accurately as NumPy does."""

import numpy as np
import pytest
import scipy.sparse

import const
from const.dialects.notation import Assign, Ref, Term
from const.jit import dense
from const.subscripts import explicit


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("i,i", ["n", "n"]),
        ("ij,j", ["2n", "n"]),
        ("i,ij", ["n", "n2"]),
        ("ij,ik", ["n2", "n3"]),
        ("bij,i->bj", ["2n2", "n"]),
        ("bi,bi->b", ["2n", "2n"]),
        ("ij->j", ["n2"]),
        ("ijj->j", ["n22"]),
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_long_dense_sums_in_single_precision(subscripts, shapes, dtype):
    rng = np.random.default_rng(0)
    operands = [rng.random([1_000_003 if n == "n" else int(n) for n in shape], "f4").astype(dtype) for shape in shapes]
    inputs, output = explicit(subscripts, [x.shape for x in operands])
    statement = Assign(Ref("R", output), (Term(tuple(map(Ref, "AB", inputs))),))
    extents = {i: n for indices, x in zip(inputs, operands) for i, n in zip(indices, x.shape)}
    got = dense.step(statement, extents, [range(x.ndim) for x in operands]).get(operands)
    assert got.dtype == dtype
    np.testing.assert_allclose(got, np.einsum(subscripts, *operands, dtype="c16"), rtol=5e-7)


def test_a_long_sum_of_a_join_in_single_precision():
    v = np.full(1000, 0.1, "f4")
    row = scipy.sparse.coo_array(v[None])
    got = const.einsum("ij,ij", row, row)
    np.testing.assert_allclose(got, v.astype("f8") @ v.astype("f8"), rtol=2e-7)
