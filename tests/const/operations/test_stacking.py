"""const.stack, against numpy.stack on dense copies."""

import numpy as np
import pytest
import pyttb
import scipy.sparse as sp
import sparse
from oracle import assert_matches, dense, whole_numbers

import const
from const import Error, Tensor
from const.remote import Remote


def arrays(shape, count=3, dtype=np.float64):
    rng = np.random.default_rng(0)
    return [whole_numbers(rng, shape, 0.6, dtype) if shape else np.array(n, dtype) for n in range(count)]


@pytest.mark.parametrize("shape", [(), (4,), (3, 4), (2, 0), (2, 3, 4)])
@pytest.mark.parametrize("wrapped", [(), (1,), (0, 1, 2)])
def test_every_axis(shape, wrapped):
    given = arrays(shape)
    operands = [Tensor(x) if n in wrapped else x for n, x in enumerate(given)]
    for axis in range(-len(shape) - 1, len(shape) + 1):
        for got in const.stack(operands, axis), np.stack(operands, axis), np.stack(arrays=tuple(operands), axis=axis):
            assert type(got) is (Tensor if wrapped else np.ndarray)
            assert_matches(dense(got), np.stack(given, axis))


@pytest.mark.parametrize("given", [[1, 2.5, np.float32(3)], [True, False], [[1, 2], (3, 4)], np.eye(3, 2), range(3)])
def test_scalars_lists_and_the_rows_of_an_array(given):
    np.testing.assert_array_equal(const.stack(given, -1), np.stack(given, -1), strict=True)


@pytest.mark.parametrize(
    ("make", "shape", "kind"),
    [
        (sp.csr_array, (4,), sp.csr_array),
        (sp.coo_array, (4,), sp.coo_array),
        (sp.csc_matrix, (3, 4), sp.coo_array),
        (sp.bsr_array, (4, 4), sp.coo_array),
        (sparse.COO, (3, 4), sparse.COO),
        (lambda x: pyttb.tensor(x).to_sptensor(), (3, 4), pyttb.sptensor),
    ],
)
def test_the_result_is_of_the_first_sparse_library(make, shape, kind):
    a, b, c = arrays(shape)
    got = const.stack([a, make(b), Tensor(c)], 1)
    assert type(got) is kind
    assert_matches(Tensor(got).to_numpy(), np.stack([a, b, c], 1))
    assert type(const.stack([a, Tensor(b), make(c)])) is Tensor


@pytest.mark.parametrize(
    ("first", "second", "want"), [("i1", "f4", "f4"), ("i4", "f4", "f8"), ("f4", "c8", "c8"), ("?", "u1", "i4")]
)
def test_types_promote_as_in_numpy(first, second, want):
    a, b = np.array([1, 0, 1], first), np.array([0, 2, 3], second)
    assert_matches(const.stack([sp.coo_array(a), b]).toarray(), np.stack([a, b]).astype(want))


def test_duplicates_add_up_and_stored_zeros_stay():
    a = Tensor(([1.0, 0, 2], ([2, 0, 2],)), shape=3)
    got = const.stack([a, np.array([0, np.nan, 0])])
    np.testing.assert_array_equal([*got.coords, got.data], [[0, 0, 1], [0, 2, 1], [0, 3, np.nan]])
    twice = sp.coo_array(([True, True], ([1, 1],)), shape=(2,))
    assert const.stack([twice, twice]).toarray().tolist() == [[0, 1], [0, 1]]


def test_the_result_shares_no_memory():
    x, y = np.ones(3), sp.coo_array(np.ones(3))
    results = const.stack([x]), const.stack([y]), const.stack([Tensor(x), y])
    x[:] = y.data[:] = 5
    assert [dense(got).max() for got in results] == [1, 1, 1]


def test_it_costs_what_the_entries_do():
    a = Tensor(([2.0], ([2**40 - 1], [5])), shape=(2**40, 2**40))
    got = const.stack([a, -a], 1)
    assert got.shape == (2**40, 2, 2**40)
    assert np.array([*got.coords, got.data]).T.tolist() == [[2**40 - 1, 0, 5, 2], [2**40 - 1, 1, 5, -2]]


def test_results_of_another_semiring_keep_their_absent_value():
    graph = Tensor(([1.0, -1], ([0, 1], [1, 2])), shape=(3, 3))
    paths = const.einsum("ij,jk->ik", graph, graph, semiring="min_plus")
    got = const.stack([paths, paths.to_numpy()])
    assert got.nnz == 2
    np.testing.assert_array_equal(got.to_numpy(), np.stack([paths.to_numpy()] * 2))
    with pytest.raises(Error, match="stands for 0 in one operand and for inf in another"):
        const.stack([paths, graph])


V = Tensor(np.ones(3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "at least one operand"),
        ((V,), "a list or a tuple of operands, not one Tensor"),
        ((np.array(1.0),), "not one ndarray"),
        ((iter([V]),), "a list or a tuple"),
        (([V, np.ones(4)],), r"operand 1 has \(4,\) and operand 0 has \(3,\)"),
        (([V, V], 2), "axis 2 is out of range"),
        (([V, V], -3), "axis -3 is out of range"),
        (([V, V], (0,)), "axis must be an integer"),
        (([V, V], None), "axis must be an integer"),
        (([V, Remote()],), "no partitioned tensor"),
        (([V, None],), "operand 1 is of type NoneType"),
        (([V, list("abc")],), "operand 1: values of type <U1"),
        (([np.broadcast_to(0.0, (2**25, 2**25))] * 2,), "cannot allocate the stack"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(Error, match=message):
        const.stack(*arguments)


def test_the_other_options_of_numpy_need_arrays():
    with pytest.raises(Error, match="no out, dtype or casting"):
        np.stack([V, V], dtype=np.float32)
