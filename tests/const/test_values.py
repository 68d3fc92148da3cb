"""What an absent entry, a leftover zero and a repeated truth value mean, whatever computes with them."""

import numpy as np
import pytest
import scipy.sparse as sp
import sparse
from oracle import dense

import const


@pytest.mark.parametrize("n", [2, 100, 100_000])
@pytest.mark.parametrize("special", [np.inf, np.nan])
def test_an_absent_entry_stays_absent_in_a_product(n, special):
    x, y = np.arange(1.0, n + 1), np.ones(n)
    x[1], y[1] = 0, special
    for got in const.Tensor(x) * y, y * const.Tensor(x), const.Tensor(x) * const.Tensor(y):
        np.testing.assert_array_equal(got.to_numpy(), x)


@pytest.mark.parametrize("make", [const.Tensor, sp.csr_array])
@pytest.mark.parametrize("columns", [1, 200], ids=["dense levels", "BLAS"])
def test_a_nearly_full_matrix_keeps_its_gaps(make, columns):
    a, b = np.ones((700, 300)), np.ones((300, columns))
    a[::2, 5], b[5, 0] = 0, np.inf
    want = np.full((700, columns), 300.0)
    want[::2], want[1::2, 0] = 299, np.inf
    np.testing.assert_array_equal(const.compile("ij,jk->ik")(make(a), b), want)


def test_an_intermediate_keeps_its_gaps():
    A, x = const.Tensor([[1.0, 1], [0, 0]]), np.array([1, np.inf])
    assert const.compile("W(i) = A(i,j) * A(i,j)\ns = W(i) * x(i)")(A, x) == 2
    for run in const.einsum, lambda subscripts, *operands: const.compile(subscripts)(*operands):
        assert run("i,i,k->k", const.Tensor([1.0, 0]), const.Tensor([0.0, 1]), x).tolist() == [0, 0]
    assert const.compile("R(i,j) = ∞ * A(i,j)")(A).to_numpy().tolist() == [[np.inf, np.inf], [0, 0]]


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("text", ["step(A(i,j) * X(j,r), 1)", "where(A(i,j) * E(j,r), X(i,r))"])
def test_a_comparison_does_not_hide_what_padding_spreads(text, in_blocks):
    rng, x, e = np.random.default_rng(0), np.ones((384, 32)), np.zeros((384, 32))
    a = np.kron(rng.random((16, 16)) < 0.3, np.ones((24, 24))) if in_blocks else np.ones((384, 384))
    a[:, :24], a[::2, 1], a[:, 2::48] = 1, 0, 0
    is_step = text.startswith("step")
    (x if is_step else e)[1, 0] = np.inf
    want = np.ones((384, 32)) if is_step else np.outer(a[:, 1], np.eye(32)[0])
    operands = {"A": const.Tensor(a), "X": x} | ({} if is_step else {"E": e})
    np.testing.assert_array_equal(dense(const.compile(f"R(i,r) = {text}")(**operands)), want)


def test_a_dense_row_of_a_fused_intermediate_keeps_its_gaps():
    text = """
        tensor A : sparse(?, ?) levels(compressed,compressed)
        W(j,i) = X(j,k) * A(i,k) loops(j,i,k)
        R(j,r,i) = W(j,i) * B(r,i) loops(j,r,i)
    """
    a, b = np.ones((13, 4)), np.ones((4, 13))
    a[5], b[:, 5] = 0, np.inf
    got = const.compile(text)(A=const.Tensor(a), X=np.ones((13, 4)), B=b)
    np.testing.assert_array_equal(dense(got), np.broadcast_to(4 * a[:, 0], (13, 4, 13)))


def test_a_stored_zero_still_meets_an_infinity():
    assert np.isnan((const.Tensor(([0.0], ([0],))) * np.array([np.inf])).data).tolist() == [True]


@pytest.mark.parametrize("n", [3, 100, 30_000])
def test_what_cancels_is_no_entry(n):
    T = const.Tensor(sp.eye_array(n))
    first = const.Tensor(([1.0], ([0], [0])), (n, n))
    for left, entries in (T - T, 0), ((T - first).T, n - 1):
        assert const.compile("s = pattern(A(i,j))")(left) == entries
        assert len((left * np.full(n, np.inf)).data) == entries


def test_equality_is_that_of_dense_copies():
    a = np.array([[1.0, 0, np.nan], [0, 2, 0]])
    b, paths = np.nan_to_num(a), const.einsum("ij->ij", const.Tensor(np.eye(2)), semiring="min_plus")
    stored_zero = const.Tensor(([1.0, 2, 0], ([0, 1, 1], [0, 1, 2])))
    arrays = [
        a,
        b,
        b + np.eye(2, 3, 1),
        b[:1],
        np.tile(b[:1], (2, 1)),
        b[0],
        np.zeros((2, 3)),
        np.array(0.0),
        np.eye(2),
    ]
    tensors = [*map(const.Tensor, arrays), stored_zero, paths]
    for T in tensors:
        for other in *tensors, *arrays, paths.to_numpy(), sp.csr_array(b), "text":
            x, y = T.to_numpy(), other.to_numpy() if isinstance(other, const.Tensor) else dense(other)
            assert np.array_equal(T, other) is np.array_equal(other, T) is bool(np.array_equal(x, y))
            assert np.array_equiv(T, other) is bool(np.array_equiv(x, y))
            if not isinstance(other, str):
                assert np.array_equal(T, other, equal_nan=True) is bool(np.array_equal(x, y, equal_nan=True))
    huge = const.Tensor(([1], ([5], [7])), (2**40, 2**40))
    assert np.array_equal(huge, huge.T.T) and not np.array_equal(huge, huge.T)


@pytest.mark.parametrize("function", [np.isreal, np.array_str, np.count_nonzero])
def test_a_function_of_numpy_that_needs_every_cell_is_refused(function):
    with pytest.raises(const.Error, match="to_numpy"):
        function(const.Tensor(np.eye(2)))


@pytest.mark.parametrize(("kind", "dtype", "huge"), [("c64", "c8", 1e20), ("c128", "c16", 1e200)])
def test_complex_quotients_neither_overflow_nor_underflow(kind, dtype, huge):
    parts = np.array([1, 1j, 1 + 2j, -3 + 1j])
    a, b = np.tile(parts, 4), np.repeat(parts, 4)
    a, b = np.r_[a * huge, a / huge, parts].astype(dtype), np.r_[b * huge, b / huge, 0, 0, np.inf, 2].astype(dtype)
    declared = "".join(f"tensor {name} : dense(?) type({kind})\n" for name in "QRP")
    text = f"results Q, R, P\n{declared}Q(i) = a(i) / b(i)\nR(i) = 1 / b(i)\nP(i) = b(i) ** -1"
    with np.errstate(all="ignore"):
        for got, want in zip(const.compile(text)(a, b), (a / b, 1 / b, 1 / b)):
            is_finite = np.isfinite(want)
            np.testing.assert_allclose(got[is_finite], want[is_finite], rtol=1e-6)
            assert np.isinf(got[~is_finite]).all()


TWICE = [True, True, True], ([0, 0, 1], [1, 1, 0])


@pytest.mark.parametrize("make", [lambda: TWICE, lambda: sp.coo_array(TWICE)], ids=["pair", "SciPy"])
@pytest.mark.parametrize(
    "move",
    [
        *(lambda T: T, lambda T: T.T, lambda T: T.T.T, lambda T: T.reshape(4), lambda T: T[::-1], const.Tensor),
        *(const.transpose, lambda T: const.stack([T, T.T]), lambda T: (2 * T).astype(bool)),
    ],
)
def test_a_repeated_truth_value_stays_one(make, move):
    moved = move(const.Tensor(make()))
    assert {*moved.data.tolist()} == {1}
    assert const.einsum("...->", moved, dtype=bool)  # Only truth values may be cast so.


def test_a_transposed_operand_of_another_library_keeps_its_truth_values():
    assert const.transpose(sp.coo_array(TWICE)).data.tolist() == [1, 1]


@pytest.mark.parametrize("form", ["bool", "int8", "new values", "declared"])
def test_a_long_sum_in_single_precision_is_found_in_a_matrix_of_any_type(form):
    rows = 200_000
    columns = np.c_[np.zeros(rows, "i4"), np.arange(1, 10 * rows + 1, dtype="i4").reshape(rows, 10)].ravel()
    dtype = form if form in ("bool", "int8") else "f8"
    A = sp.csr_array((np.ones(len(columns), dtype), columns, np.arange(rows + 1, dtype="i4") * 11))
    A = const.Tensor(A).with_data(A.data.astype("f4")) if form == "new values" else A
    text = "tensor y : dense(?) type(f32)\ny(j) = A(i,j) * x(i)" if form == "declared" else "ij,i->j"
    got = const.compile(text)(A, np.full(rows, 0.1, "f4"))
    assert got.dtype == "f4" and got[0] == pytest.approx(rows / 10, rel=1e-6)


@pytest.mark.parametrize(("semiring", "sign"), [("min_plus", 1), ("max_plus", -1)])
@pytest.mark.parametrize("dtype", ["f8", "i4"])
def test_a_fill_value_is_the_absent_value(semiring, sign, dtype, tmp_path):
    far = sign * np.inf if dtype == "f8" else np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
    graph = sparse.COO([[0, 1], [1, 2]], np.array([0, 3], dtype), (3, 3), fill_value=far)
    want = np.full((3, 3), far, dtype)
    want[0, 2] = 3
    paths = const.einsum("ij,jk->ik", graph, graph, semiring=semiring)
    for got in paths.todense(), const.Tensor(paths).to_numpy(), const.transpose(paths).todense().T:
        np.testing.assert_array_equal(got, want)
    np.testing.assert_array_equal(const.stack([paths, paths]).todense(), [want, want])
    assert const.einsum("ij,jk->ik", paths, graph, semiring=semiring).nnz == 0
    const.write(tmp_path / "paths.tns", paths)
    assert const.read(tmp_path / "paths.tns").data.tolist() == [3]
    const.write(tmp_path / "ours.npz", graph)
    assert sparse.load_npz(tmp_path / "ours.npz").fill_value == far
    for name, stored in ("coo.npz", graph), ("gcxs.npz", graph.asformat("gcxs")):
        sparse.save_npz(tmp_path / name, stored)
    for name in "ours.npz", "coo.npz", "gcxs.npz":
        np.testing.assert_array_equal(const.read(tmp_path / name).to_numpy(), graph.todense())
        np.testing.assert_array_equal(const.read(tmp_path / name, shape=(4, 3)).to_numpy()[:3], graph.todense())
    for other in None, "min_plus" if sign < 0 else "max_plus":
        with pytest.raises(const.Error, match=r"operand 0 has fill_value .*give the semiring"):
            const.einsum("ij->", paths, semiring=other)


@pytest.mark.parametrize("semiring", ["min_plus", "max_plus"])
def test_a_function_of_a_result_keeps_its_infinities(semiring):
    paths = const.einsum("ij->ij", const.Tensor(([0.0, 3], ([0, 1], [1, 0]))), semiring=semiring)
    whole, limits = paths.to_numpy(), np.iinfo("i4")
    for T in paths, paths.with_data(paths.data), paths.astype("i4").astype("f8"):
        for function in abs, np.negative, lambda x: x.astype("f4"), lambda x: -2 * x, lambda x: x / 2, lambda x: x + 0:
            np.testing.assert_array_equal(function(T).to_numpy(), function(whole), strict=True)
        np.testing.assert_array_equal(T.astype("i4").to_numpy(), whole.clip(limits.min, limits.max))
        np.testing.assert_array_equal(T.astype("c16").real.to_numpy(), whole)
    assert paths.astype(bool).to_numpy().tolist() == [[0, 0], [1, 0]]
