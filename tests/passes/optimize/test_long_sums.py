"""In single precision a long sum stalls, unless it is taken in runs or in a wider type."""

import numpy as np
import pytest
import scipy.sparse
from oracle import dense

import const

N = 2_000_003
TENTH = np.float32(0.1)  # added in turn, N of them are off by 2%


def operand(kind, shape, dtype):
    array = np.full(shape, TENTH, dtype)
    return {"d": np.asarray, "s": scipy.sparse.csr_array, "k": const.Tensor}[kind](array)


@pytest.mark.parametrize("schedule", ["auto", "unfused"])
@pytest.mark.parametrize(
    ("subscripts", "kinds"),
    [
        ("n->", "d"),
        ("n,n->", "dd"),
        ("in,n->i", "dd"),
        ("in,n->i", "sd"),
        ("ni,n->i", "sd"),
        ("ni->i", "d"),
        ("ni->i", "s"),
        ("ni->i", "k"),
        ("in,nj->ij", "sd"),
        ("in,nj->ij", "ss"),
        ("ni,nj->ij", "dd"),
        ("ni,nj->ij", "kd"),
        ("ni,nj,n->ij", "ddk"),
    ],
)
def test_a_long_sum_keeps_its_digits(subscripts, kinds, schedule):
    terms = subscripts.partition("->")[0].split(",")
    operands = [operand(kind, [N if i == "n" else 2 for i in term], "f4") for kind, term in zip(kinds, terms)]
    result = const.einsum(subscripts, *operands, schedule=schedule)
    assert result.dtype == np.float32
    np.testing.assert_allclose(dense(result), N * float(TENTH) ** len(terms), rtol=1e-4)


def test_one_long_row_among_many_short_ones():
    rows = np.r_[np.zeros(N, int), np.arange(1, 100_000)]
    A = scipy.sparse.csr_array((np.full(len(rows), TENTH, "c8"), (rows, np.arange(len(rows)) % N)))
    result = const.einsum("ij,jk->ik", A, np.ones((N, 4), "c8"))
    assert result.dtype == np.complex64
    np.testing.assert_allclose(result[:2, 0], [N * float(TENTH), TENTH], rtol=1e-5)


def test_a_hub_with_a_small_share_of_the_entries():
    lengths = np.r_[250_000, np.full(30_000, 100)]
    columns = np.r_[np.arange(250_000), np.tile(np.arange(100), 30_000)]
    A = scipy.sparse.csr_array((np.full(len(columns), TENTH), columns, np.r_[0, lengths.cumsum()]))
    result = const.einsum("ij,jk->ik", A, np.ones((250_000, 8), "f4"))
    np.testing.assert_allclose(result[:, 0], lengths * float(TENTH), rtol=1e-5)


def test_a_row_of_ones_is_counted_past_two_to_the_24():
    v = np.ones(17_000_000, "f4")
    A = scipy.sparse.csr_array((v, np.arange(len(v), dtype="i4"), [0, len(v)]))
    assert const.einsum("ij,j", A, v).tolist() == [len(v)]


def test_many_duplicates_of_one_coordinate_add_up():
    A = scipy.sparse.coo_array((np.full(N, TENTH), (np.zeros(N, "i4"), np.zeros(N, "i4"))), shape=(2, 2))
    assert const.einsum("ij->", A) == pytest.approx(N * float(TENTH), rel=1e-6)
