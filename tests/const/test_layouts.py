"""Operands that are large enough to get merged modes, sorted rows or unread values by themselves."""

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_matches, whole_numbers

import const
from const import calls, requests


def code(subscripts, *operands, **options):
    """The C that the call runs, which may differ from that of `c_source` in how it wants its operands."""
    request = requests.checked(subscripts, None, "auto", "auto")._replace(**options)
    stages = calls.prepare(request, [x._data if isinstance(x, const.Tensor) else x for x in operands]).executable.body
    return stages.stages[-1].run.func.source.code


def graph(rows=20_000, seed=0):
    """With ragged rows, of ones."""
    rng = np.random.default_rng(seed)
    heads = np.repeat(np.arange(rows), rng.zipf(1.8, rows) % 90)
    a = scipy.sparse.csr_array((np.ones(len(heads)), (heads, rng.integers(0, rows, len(heads)))), (rows, rows))
    return a.sign()


def test_ragged_rows_are_sorted_by_length():
    a, x = graph(), whole_numbers(np.random.default_rng(0), 20_000, 1)
    a.data = np.random.default_rng(1).integers(1, 5, a.nnz) * 1.0
    t = const.Tensor(a)
    assert "plus the entries with that coordinate" in code("ij,j->i", t, x)
    for threads in (1, 3):
        assert_matches(const.einsum("ij,j->i", t, x, threads=threads), a @ x)
    assert_matches(const.einsum("ij,j->i", t.with_data(t.data[::-1].copy()), x), with_data(a, a.data[::-1]) @ x)


def test_rows_of_one_length_are_left_in_order():
    a = scipy.sparse.diags_array([1.0, -2.0, 3.0], offsets=[-1, 0, 1], shape=(40_000, 40_000)).tocsr()
    assert "where mode" not in code("ij,j->i", const.Tensor(a), np.ones(40_000))


def with_data(a, data):
    return scipy.sparse.csr_array((data, a.indices, a.indptr), a.shape)


@pytest.mark.parametrize(("value", "promise"), [(1.0, "every entry 1"), (0.25, "every entry equal")])
def test_equal_values_are_not_read(value, promise):
    a, x = value * graph(), whole_numbers(np.random.default_rng(0), 20_000, 1)
    t = const.Tensor(a)
    assert promise in code("ij,j->i", t, x)
    assert_matches(const.einsum("ij,j->i", t, x), a @ x)

    # The same pattern with other values must not take that kernel.
    last_differs = np.append(a.data[:-1], 7)
    for other, data in [(t.with_data(last_differs), last_differs), (3 * t, 3 * a.data), (-t, -a.data)]:
        assert_matches(const.einsum("ij,j->i", other, x), with_data(a, data) @ x)
    assert_matches(const.einsum("ij,j->i", const.Tensor(with_data(a, last_differs)), x), with_data(a, last_differs) @ x)
    assert_matches(const.einsum("ij,j->i", t, x), a @ x)


def test_repeated_ones_are_not_taken_for_equal_values():
    a, x = graph().tocoo(), np.ones(20_000)
    coords = [np.append(each, each[-1]) for each in a.coords]
    repeated = scipy.sparse.coo_array((np.ones(a.nnz + 1), coords), a.shape)
    assert_matches(const.einsum("ij,j->i", const.Tensor(repeated), x), repeated @ x)


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "ij,jk,ik->ik", "ij,kj,ik->ik"])
def test_a_product_of_truths_reads_no_values(subscripts):
    a = graph().astype(bool)
    operands = [const.Tensor(a)] * (subscripts.count(",") + 1)
    want = a @ (a.T if "kj" in subscripts else a)
    want = want.multiply(a) if len(operands) == 3 else want
    got = const.einsum(subscripts, *operands, semiring="or_and").to_scipy()
    assert want.nnz and not (got != want).nnz
    assert "A_vals[" not in code(subscripts, *operands, semiring="or_and")

    some_false = const.Tensor(a).with_data(np.arange(a.nnz) % 2 == 0)
    want = with_data(a, np.arange(a.nnz) % 2 == 0) @ a
    assert not (const.einsum("ij,jk->ik", some_false, a, semiring="or_and").to_scipy() != want).nnz


def test_modes_that_are_walked_together_are_merged():
    rng = np.random.default_rng(0)
    g, d = whole_numbers(rng, (40, 41, 42, 43), 0.04), whole_numbers(rng, (41, 43), 1)
    t, want = const.Tensor(g), np.einsum("prqs,rs->qp", g, d)
    assert "merged" in const.compile("prqs,rs->qp", t, d, format="dense").explain().lower()
    for order in "CF":
        out = np.full(want.shape, np.nan, order=order)
        assert const.einsum("prqs,rs->qp", t, np.asarray(d, order=order), out=out) is out
        assert_matches(out, want)
    assert_matches(const.einsum("prqs,rs->qp", t.with_data(-t.data), d, format="dense"), -want)


@pytest.mark.parametrize(
    "subscripts", ["abcd,bd->ac", "abcd,ace->bde", "abcd,ebd->ace", "abcd,ce->abde", "abcd,abc->ad"]
)
@pytest.mark.parametrize("order", "CF")
def test_a_large_dense_operand_is_contracted_where_it_lies(subscripts, order):
    rng, extent = np.random.default_rng(0), dict(zip("abcde", (18, 19, 20, 21, 3)))
    terms = subscripts.partition("->")[0].split(",")
    arrays = [np.asarray(whole_numbers(rng, [extent[i] for i in term], 1), order=order) for term in terms]
    assert_matches(const.einsum(subscripts, *arrays), np.einsum(subscripts, *arrays))


@pytest.mark.parametrize("far", [False, True], ids=["near", "far"])
def test_a_row_may_break_the_order_of_those_before(far):
    """Each row of a band's square has its entries in the order of the last, which a listed workspace counts on."""
    a = scipy.sparse.diags_array([1.0, 2, 3], offsets=[-40, 0, 1], shape=(50_000, 50_000)).tolil()
    for row in range(100, 50_000, 997):  # These have as many entries as their neighbours, and lead elsewhere.
        a[row, row + 1], a[row, 49_999 - row if far else row - 41] = 0, 5
    a = a.tocsr()
    assert "listed_sort" in code("ij,jk->ik", a, a)
    got = const.einsum("ij,jk->ik", a, a)
    want = (a @ a).sorted_indices()
    assert all(map(np.array_equal, (got.indptr, got.indices, got.data), (want.indptr, want.indices, want.data)))
