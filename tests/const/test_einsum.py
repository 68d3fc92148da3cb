"""const.einsum takes what numpy.einsum takes, and gives the type, format and family that it promises."""

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_matches, dense, whole_numbers

import const


def arrays(*shapes, dtype=np.float64):
    rng = np.random.default_rng(0)
    return [whole_numbers(rng, shape, 0.7, dtype) if shape else np.array(3, dtype) for shape in shapes]


A, B, V = arrays((3, 4), (4, 5), (4,))


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("ij,jk", [(3, 4), (4, 5)]),
        (" i j , j k -> i k ", [(3, 4), (4, 5)]),
        ("aB", [(3, 4)]),  # an implicit output is sorted, capitals first
        ("ij->ji", [(3, 4)]),
        ("ijk->j", [(3, 4, 5)]),
        ("ii", [(4, 4)]),
        ("ii->i", [(4, 4)]),
        ("iij,j->i", [(3, 3, 4), (4,)]),
        ("", [()]),
        ("ij,->ij", [(3, 4), ()]),
        ("i,j->ij", [(3,), (4,)]),
        ("ij,ij->ij", [(3, 4), (3, 4)]),
        ("ij,j,kl,l->ik", [(3, 4), (4,), (5, 2), (2,)]),
        ("ij,jk->k", [(3, 4), (4, 5)]),
        ("...j,jk", [(2, 3, 4), (4, 5)]),
        ("i...j,...j->...i", [(3, 2, 5, 4), (5, 4)]),
        ("...,...", [(3, 1), (4,)]),
        ("...ij,jk->...ik", [(3, 4), (4, 5)]),
        ("ij,jk->ik", [(3, 1), (4, 5)]),
        ("ii,i->i", [(1, 1), (4,)]),
    ],
)
def test_subscripts(subscripts, shapes):
    first, *rest = arrays(*shapes)
    want = np.asarray(np.einsum(subscripts, first, *rest))
    assert want.any()
    assert_matches(dense(const.einsum(subscripts, const.Tensor(first), *rest)), want)


@pytest.mark.parametrize(
    "arguments",
    [(A, [0, 1], B, [1, 2]), (A, (0, 1), B, (1, 2), (2, 0)), (A, [27, 1]), (A, [..., 1], V, np.array([1]), [...])],
)
def test_the_interleaved_form_on_dense_operands(arguments):
    got = const.einsum(*arguments)
    assert type(got) is np.ndarray
    assert_matches(got, np.einsum(*arguments))


@pytest.mark.parametrize("scalar", [2, 2.5, True, np.float32(2)])
def test_python_scalars_and_lists(scalar):
    assert_matches(const.einsum(",ij,j", scalar, A.tolist(), tuple(V)), np.einsum(",ij,j", scalar, A, V))


def test_one_object_may_broadcast_in_two_ways():
    column = np.array([[1.0], [0.0], [2.0]])
    tensor = const.Tensor(column)
    assert_matches(dense(const.einsum("ij,ji->ij", tensor, tensor)), column * column.T)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ij,jk", A), "for 2 operands, but 1 were given"),
        (("ijk", A), "operand 0 has 2 axes, which its subscripts 'ijk' do not match"),
        (("i$", A), r"hold '\$', but an index must be a letter or a digit"),
        (("01,01", A, B), "index '0' has extent 4 in mode 0 of operand 1, but 3 in mode 0 of operand 0"),
        (("ij->i->j", A), "hold '-'"),
        (("...i...", A), "more than one ellipsis"),
        (("ij->ii", A), "output index 'i' is repeated"),
        (("ij->k", A), "output index 'k' is in no operand"),
        (("ii", A[:1]), "index 'i' has extent 4 in mode 1 of operand 0, but 1 in mode 0 of operand 0"),
        (("...,...", A, B), "an axis under '...' has extent 4 in mode 0 of operand 1, but 3 in mode 0 of operand 0"),
        ((A, B), "a list of integers"),
        ((A,), "expected subscripts"),
        (("ij,j", A, "x.tns"), "operand 1 is 'x.tns', but text is not supported; const.read"),
        (("ij,j", A, {"i": [1]}), "operand 1 is of type dict.*from_table"),
        (("ij,j", A, (const.Tensor(A), [])), "operand 1 is a tuple that starts with a Tensor"),
        (("R(i) = A(i,j)", A), "statements go in a .tn file"),
        (("ij,j", A, None), "operand 1 is of type NoneType"),
        (("ij,j", A, list("abcd")), "operand 1: values of type <U1 are not supported"),
    ],
)
def test_what_numpy_refuses_is_refused_with_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError)):
        np.einsum(*arguments)
    with pytest.raises(const.Error, match=message):
        const.einsum(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "csr"}, "format must be one of 'auto', 'dense', 'sparse', not 'csr'"),
        ({"schedule": "papr"}, "did you mean 'paper'"),
        ({"threads": 0}, "threads must be a positive integer"),
        ({"out": np.empty((5, 3))}, r"shape \(5, 3\), but the result is float64 of shape \(3, 5\)"),
        ({"out": np.empty((3, 5), np.int64)}, "out is int64"),
        ({"out": np.broadcast_to(0.0, (3, 5))}, "writable"),
        ({"out": np.empty((3, 5)), "format": "sparse"}, "takes a dense result"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        const.einsum("ij,jk", const.Tensor(A), B, **options)
    assert caught.type is const.Error


def test_limits():
    assert const.einsum(",".join("i" * 128), *[np.ones(3)] * 128) == 3
    with pytest.raises(const.Error, match="too many operands: 16,385, and the limit is 16,384"):
        const.einsum(",".join("i" * 16_385), *[np.ones(3)] * 16_385)
    with pytest.raises(const.Error, match=r"the limit on an extent is 2\^62"):
        const.einsum("i->", scipy.sparse.coo_array(([1.0], ([0],)), shape=(2**62 + 1,)))


@pytest.mark.parametrize(
    ("left", "right", "result"),
    [
        *((name, name, name) for name in ("f4", "f8", "c8", "c16", "i4", "i8")),
        ("i4", "i8", "i8"),
        ("i4", "f4", "f8"),
        ("f4", "c8", "c8"),
        ("f8", "c8", "c16"),
        ("i2", "f4", "f4"),
        ("?", "?", "i4"),
        ("u1", "i1", "i4"),
        ("u4", "u4", "i8"),
        ("?", "f2", "f4"),
    ],
)
def test_types_are_promoted_and_widened(left, right, result):
    (a,), (v,) = arrays((3, 4), dtype=left), arrays((4,), dtype=right)
    assert_matches(const.einsum("ij,j", scipy.sparse.csr_array(a), v), a.astype(result) @ v.astype(result))


def test_integers_never_pass_through_floats():
    a, v = np.array([[2**60 + 1, 2]]), np.array([3, 1])
    assert_matches(const.einsum("ij,j", const.Tensor(a), v), a @ v)


@pytest.mark.parametrize(
    ("subscripts", "sparse", "format", "kind"),
    [
        ("ij,jk->ik", (0, 1), "auto", const.Tensor),
        ("ij,jk->i", (0, 1), "auto", const.Tensor),
        ("ij,jk->ij", (0,), "auto", const.Tensor),
        ("ij,jk->ik", (0,), "auto", np.ndarray),
        ("ij,jk->ik", (), "auto", np.ndarray),
        ("ij,jk->", (0, 1), "auto", np.float64),
        ("ij,jk->", (0, 1), "dense", np.float64),
        ("ij,jk->ik", (0, 1), "dense", np.ndarray),
        ("ij,jk->ik", (0,), "sparse", const.Tensor),
        ("ij,jk->ik", (), "sparse", const.Tensor),
    ],
)
def test_the_format_of_the_result(subscripts, sparse, format, kind):
    got = const.einsum(
        subscripts, *(const.Tensor(x) if n in sparse else x for n, x in enumerate((A, B))), format=format
    )
    assert type(got) is kind
    assert_matches(dense(got), np.asarray(np.einsum(subscripts, A, B)))


def pydata(array):
    return pytest.importorskip("sparse").COO.from_numpy(array)


def toolbox(array):
    return pytest.importorskip("pyttb").sptensor(np.argwhere(array), array[array != 0][:, None], array.shape)


def listed(x):
    """The stored coordinates and values, in stored order."""
    if hasattr(x, "subs"):
        return x.subs, x.vals.ravel()
    coo = x.to_scipy() if isinstance(x, const.Tensor) else x.asformat("coo")
    return np.transpose(coo.coords), coo.data


@pytest.mark.parametrize(
    "family", [const.Tensor, scipy.sparse.csr_array, scipy.sparse.coo_array, scipy.sparse.csr_matrix, pydata, toolbox]
)
def test_a_sparse_result_is_canonical_and_of_the_first_sparse_operand_s_family(family):
    a, b = np.array([[1.0, 1, 0], [0, 2, 1]]), np.array([[1.0, 2], [-1, 0], [2, 3]])  # the first column cancels
    got, want = const.einsum("j,ij,jk->ki", np.ones(3), family(a), scipy.sparse.csc_array(b)), (a @ b).T
    assert type(got) is type(family(a))
    coordinates, values = listed(got)
    assert (coordinates.tolist(), values.tolist()) == (np.argwhere(want).tolist(), want[want != 0].tolist())


def test_a_result_is_an_operand_and_shares_no_memory():
    product = const.einsum("ij,jk->ik", const.Tensor(A), const.Tensor(B))
    assert_matches(dense(const.einsum("ij->ji", product)), (A @ B).T)
    matrix = scipy.sparse.csr_array(A)
    assert not np.shares_memory(const.einsum("ij->ij", matrix).data, matrix.data)
    assert not np.shares_memory(const.einsum("ij->ij", A), A)


@pytest.mark.parametrize("out", [np.full((3, 5), np.nan), np.ones((5, 3)).T, np.ones((6, 10))[::2, ::-2]])
def test_out_is_overwritten_and_returned(out):
    assert const.einsum("ij,jk", const.Tensor(A), const.Tensor(B), out=out) is out
    assert_matches(out, A @ B)


def test_out_may_be_an_operand_or_a_scalar():
    a, b = arrays((4, 4), (4, 4))
    assert const.einsum("ij,jk->", const.Tensor(a), const.Tensor(b), out=np.ones(())) == (a @ b).sum()
    want = a @ b
    const.einsum("ij,jk", const.Tensor(a), b, out=b)
    assert_matches(b, want)


def test_a_wider_out_widens_the_sum_as_in_numpy():
    a, v = np.full((2, 3), 2**30, np.int32), np.full(3, 3, np.int32)
    want = np.einsum("ij,j", a, v, out=np.empty(2, np.int64))
    assert_matches(const.einsum("ij,j", const.Tensor(a), v, out=np.empty(2, np.int64)), want)


def test_numpys_optimize_is_accepted():
    assert const.einsum("i,i", np.ones(3), np.ones(3), optimize="greedy") == 3
