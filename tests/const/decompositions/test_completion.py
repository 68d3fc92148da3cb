import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import tensorly
import torch

import const
from const.decompositions import completion, fitting


def observed(x, mask):
    return scipy.sparse.coo_array((x[mask], mask.nonzero()), shape=x.shape)


RNG = np.random.default_rng(0)
X, MASK = RNG.integers(0, 4, (9, 8, 7)).astype(float), RNG.random((9, 8, 7)) < 0.6
MASK[2] = False
T = observed(X, MASK)


@pytest.mark.parametrize("draw", ["standard_normal", "random"])
def test_recovers_a_planted_tensor_from_two_percent(draw):
    rng = np.random.default_rng(0)
    x, mask = np.einsum("ir,jr,kr->ijk", *getattr(rng, draw)((3, 100, 5))), rng.random((100,) * 3) < 0.02
    errors = const.complete(observed(x, mask), 5, seed=0).predict((~mask).nonzero()) - x[~mask]
    assert np.linalg.norm(errors) < 0.01 * np.linalg.norm(x[~mask])


def test_ends_where_the_stated_objective_is_flat():
    weights, factors = result = const.complete(T, 2, 400, 0, seed=0, regularization=0.5)
    errors, scale = (tensorly.cp_to_tensor(result) - X) * MASK, np.sqrt(np.mean(X[MASK] ** 2))
    assert result.fit == pytest.approx(1 - np.linalg.norm(errors) / np.linalg.norm(X[MASK]))
    assert weights.min() > 0 and not factors[0][2].any()
    balanced = [u * (weights / scale) ** (1 / 3) for u in factors]
    for n, u in enumerate(balanced):
        gradient = tensorly.tenalg.unfolding_dot_khatri_rao(errors / scale, (None, balanced), n) + 0.5 * u
        np.testing.assert_allclose(gradient, 0, atol=1e-4)


def test_a_stored_zero_is_known_and_an_absent_entry_is_not():
    rows, columns, values = [0, 0, 1, 1, 2], [0, 1, 0, 1, 0], [1.0, 2.0, 2.0, 4.0, 3.0]
    options = {"iterations": 200, "tol": 0, "seed": 0, "regularization": 0}
    absent = const.complete(scipy.sparse.coo_array((values, (rows, columns))), 1, **options)
    zero = const.complete(const.Tensor(([*values, 0.0], ([*rows, 2], [*columns, 1])), shape=(3, 2)), 1, **options)
    u, s, v = np.linalg.svd([[1, 2], [2, 4], [3, 0]])
    assert absent.predict((2, 1)) == pytest.approx(6)
    assert zero.predict((2, 1)) == pytest.approx(u[2, 0] * s[0] * v[0, 1])


GAPS = np.where(MASK, X, np.nan)
EVERY_CELL = observed(GAPS, MASK | True)
MARKED = {
    "NaN": GAPS,
    "NaN in float32 by columns": np.asfortranarray(GAPS, np.float32),
    "masked integers": np.ma.array(X.astype(int), mask=~MASK),
    "a mask over infinities": np.ma.array(np.where(MASK, X, np.inf), mask=~MASK),
    "NaN beside a mask": np.ma.array(GAPS, mask=~MASK & (X > 1)),
    "masked slices": list(np.ma.array(X, mask=~MASK)),
    "masked chunks": da.from_array(np.ma.array(X, mask=~MASK), 5),
    "PyTorch": torch.from_numpy(GAPS),
    "sparse PyTorch": torch.sparse_coo_tensor(np.array(EVERY_CELL.coords), GAPS.ravel(), check_invariants=True),
    "SciPy": EVERY_CELL,
    "Tensor": const.Tensor(EVERY_CELL),
    "fill value": sparse.COO(np.array(T.coords), T.data, T.shape, has_duplicates=False, sorted=True, fill_value=np.nan),
}


@pytest.mark.parametrize("kind", MARKED)
def test_nan_and_masks_mark_what_is_unknown(kind):
    assert const.complete(MARKED[kind], 2, 3, seed=0).fits == pytest.approx(const.complete(T, 2, 3, seed=0).fits)
    for model in (const.cp_als, const.cp_apr, const.tucker):
        with pytest.raises(const.Error, match="only the model 'complete' takes NaN or a mask"):
            model(MARKED[kind], 2)


@pytest.mark.parametrize("dtype", ["float64", "Float64", "Int64"])
def test_a_data_frame_with_gaps(dtype):
    frame = pd.DataFrame(GAPS[0]).astype(dtype)
    known = completion.observed(frame)
    np.testing.assert_equal((known.coords, known.values), (MASK[0].nonzero(), X[0][MASK[0]]))
    with pytest.raises(const.Error, match="only the model 'complete'"):
        const.cp_als(frame, 2)


def test_a_dense_zero_is_known_only_beside_marks():
    assert len(completion.observed(X).values) == np.count_nonzero(X) < X.size
    assert len(completion.observed(np.ma.array(X)).values) == X.size


@pytest.mark.parametrize("shift", [0, -1.5])
@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_does_not_depend_on_scale(shift, scale):
    plain, scaled = (const.complete(observed((X + shift) * each, MASK), 2, 5, seed=0) for each in (1, scale))
    np.testing.assert_allclose(scaled.weights / scale, plain.weights, rtol=1e-6)


@pytest.mark.parametrize("regularization", [0, 0.1, 1e9])
def test_more_rank_than_the_entries_settle(regularization):
    tensor = scipy.sparse.coo_array(([1.0, -2.0, 1.0], ([0, 1, 2], [0, 1, 2])))
    result = const.complete(tensor, 4, seed=0, regularization=regularization)
    want = 0 * tensor.data if regularization > 1 else tensor.data
    np.testing.assert_allclose(result.predict(tensor.coords), want, atol=1e-6 + 2 * min(regularization, 0.1))


def test_resuming_equals_running_on():
    first, whole = const.complete(T, 2, 2, 0, seed=0), const.complete(T, 2, 5, 0, seed=0)
    assert first.fits + const.complete(T, 2, 3, 0, init=first).fits == pytest.approx(whole.fits)
    kept = []
    fitting.run(completion.sweeps(T, 2, 0, None, None), 5, 0, "", kept.append)
    np.testing.assert_equal([*kept[1].result([0.0])], [*first])


@pytest.mark.parametrize("mask", [MASK, MASK & False])
def test_nothing_but_zeros(mask):
    result = const.complete(observed(0 * X, mask), 2)
    assert result.fit == 1 and result.predict((8, 7, 6)) == 0


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (T, {"regularization": -1}, "regularization must be a number"),
        (T, {"regularization": np.inf}, "regularization must be finite"),
        (T, {"threads": 0}, "threads must"),
        (T * np.nan, {}, "every entry of the tensor is NaN or masked"),
        (np.ma.masked_all((2, 2)), {}, "every entry of the tensor is NaN or masked"),
        (np.array([[np.nan, 1], [2, -np.inf]]), {}, r"-inf at \(1, 1\), but its values must be finite$"),
        (np.ma.masked_equal([[0, 1], [2, np.inf]], 0), {}, r"inf at \(1, 1\)"),
        (scipy.sparse.coo_array(([np.inf, -np.inf, 1], ([0, 0, 1], [1, 1, 0]))), {}, r"inf at \(0, 1\)"),
        (np.array([[np.nan, 1j]]), {}, "real values"),
        (T * 1e200, {}, "norm of 1e-100"),
        (np.ones(3), {}, "complete needs at least two modes"),
    ],
)
def test_refusals(tensor, options, message):
    with pytest.raises(const.Error, match=message):
        const.complete(tensor, 2, **options)
