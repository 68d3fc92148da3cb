import functools
import io
import subprocess
import sys

import numpy as np
import pytest
import pyttb
import scipy.sparse
import tensorly
import tensorly.decomposition

import const
from const.decompositions import cp, fitting, tucker
from const.decompositions import factors as dense


def random(shape, density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) * (rng.random(shape) < density)


def with_empty_slices(x):
    for mode in range(x.ndim):
        x.swapaxes(0, mode)[[1, -1]] = 0
    return x


def start(shape, ranks):
    rng = np.random.default_rng(1)
    return [rng.random(size) for size in zip(shape, ranks)]


def true_fit(x, model):
    return 1 - np.linalg.norm(x - model) / np.linalg.norm(x)


X = with_empty_slices(random((9, 8, 7)))
BOTH = [const.cp_als, const.tucker]
NONNEGATIVE = functools.partial(const.cp_als, nonnegative=True)


@pytest.fixture(params=[random((9, 8)), X, random((6, 5, 7, 5))], ids=["matrix", "empty slices", "order 4"])
def x(request, monkeypatch):
    if request.param.ndim > 3:  # the search for the best plan takes seconds for each mode
        for module in ("mttkrps", "tucker"):
            monkeypatch.setattr(
                f"const.decompositions.{module}.einsum", functools.partial(const.einsum, schedule="nary")
            )
    return request.param


def test_cp_agrees_with_pyttb(x):
    init = pyttb.ktensor(start(x.shape, [3] * x.ndim))
    sparse = pyttb.tensor(x).to_sptensor()
    theirs, _, report = pyttb.cp_als(sparse, 3, stoptol=0, maxiters=8, init=init, printitn=0)
    weights, factors = result = const.cp_als(sparse, 3, 8, 0, init=init)
    assert result.fit == pytest.approx(report["fit"], abs=1e-9)
    assert result.fit == pytest.approx(true_fit(x, tensorly.cp_to_tensor(result)), abs=1e-9)
    np.testing.assert_allclose(tensorly.cp_to_tensor(result), theirs.full().data, atol=1e-8)
    np.testing.assert_allclose([np.linalg.norm(u, axis=0) for u in factors], 1)
    assert list(weights) == sorted(weights, reverse=True)


def test_tucker_agrees_with_pyttb(x):
    ranks = [2, 2, 3, 2][: x.ndim]
    init = start(x.shape, ranks)
    report = pyttb.tucker_als(pyttb.tensor(x), ranks, stoptol=0, maxiters=5, init=init, printitn=0)[2]
    core, factors = result = const.tucker(scipy.sparse.coo_array(x), ranks, 5, 0, init=init)
    assert result.fit == pytest.approx(report["fit"], abs=1e-9)
    assert result.fit == pytest.approx(true_fit(x, tensorly.tucker_to_tensor(result)), abs=1e-9)
    assert list(core.shape) == ranks
    for u in factors:
        np.testing.assert_allclose(u.T @ u, np.eye(u.shape[1]), atol=1e-12)


@pytest.mark.parametrize(
    "x",
    [np.einsum("i,j,k->ijk", *random((3, 6), 0.6)), np.pad([[[2.0]]], 3), np.zeros((4, 5, 6)), np.arange(5.0)],
    ids=["rank one", "one entry", "zero", "vector"],
)
def test_more_rank_than_the_tensor_has(x):
    cp, tucker = const.cp_als(x, 4, seed=0), const.tucker(x, 4, seed=0)
    assert (cp.fit, tucker.fit) == pytest.approx((1, 1), abs=1e-6)
    np.testing.assert_allclose(tensorly.cp_to_tensor(cp), x, atol=1e-8)
    np.testing.assert_allclose(tensorly.tucker_to_tensor(tucker), x, atol=1e-8)
    for u in tucker.factors:
        np.testing.assert_allclose(u.T @ u, np.eye(4), atol=1e-12)


def test_tucker_rank_above_the_product_of_the_others():
    result = const.tucker(X, (6, 2, 2), 3, seed=0)
    np.testing.assert_allclose(result.factors[0].T @ result.factors[0], np.eye(6), atol=1e-12)
    assert result.fit == pytest.approx(true_fit(X, tensorly.tucker_to_tensor(result)))


def test_cp_from_a_singular_start():
    init = start(X.shape, [4] * 3)
    for u in init:
        u[:, 1], u[:, 2] = u[:, 0], 0
    result = const.cp_als(X, 4, 3, 0, init=init)
    assert result.weights[-1] == 0
    assert result.fit == pytest.approx(const.cp_als(X, 2, 3, 0, init=[u[:, [0, 3]] for u in init]).fit)


@pytest.mark.parametrize("decompose", BOTH)
def test_resuming_equals_running_on(decompose):
    first = decompose(X, 3, 2, 0, seed=5)
    before = [u.copy() for u in first.factors]
    whole = decompose(X, 3, 5, 0, seed=5)
    for init in (first, tuple(first), first.factors):
        assert first.fits + decompose(X, 3, 3, 0, init=init).fits == pytest.approx(whole.fits)
    assert all(map(np.array_equal, before, first.factors))


@pytest.mark.parametrize("decompose", BOTH)
def test_stops_at_the_first_small_change(decompose):
    changes = np.diff(decompose(X, 3, 500, 1e-4, seed=0).fits)
    assert 0 <= changes[-1] < 1e-4 <= changes[:-1].min()


@pytest.mark.parametrize("decompose", BOTH)
@pytest.mark.parametrize(("dtype", "scale"), [("i4", 1e6), ("f4", 1e25), ("f8", 1e-60)])
def test_fit_depends_on_neither_type_nor_scale(decompose, dtype, scale):
    x = np.sign(X)
    assert decompose((x * scale).astype(dtype), 3, 4, seed=0).fit == pytest.approx(decompose(x, 3, 4, seed=0).fit)


@pytest.mark.parametrize("decompose", BOTH)
def test_a_tensor_too_large_to_densify(decompose):
    small = scipy.sparse.coo_array(X)
    large = scipy.sparse.coo_array((small.data, [c * 10_000 for c in small.coords]), shape=(100_000,) * 3)
    for u, v in zip(decompose(large, 3, 3, seed=0).factors, decompose(small, 3, 3, seed=0).factors):
        assert len(u) == 100_000
        np.testing.assert_allclose(u[::10_000][: len(v)], v)


def test_tall_products_on_several_threads(monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_A_THREAD", 1)
    old, square = random((30_001, 5), 1), np.cov(random((5, 9), 1))
    new = old.copy()
    gram, inner = dense.update(new, square, None, 3)
    np.testing.assert_allclose(new @ square, old, atol=1e-12)
    np.testing.assert_allclose(gram, new.T @ new)
    assert inner == pytest.approx(np.vdot(old, new))
    overlap = dense.leading_vectors(new, old[:, :2], 3).T @ np.linalg.svd(new, full_matrices=False)[0][:, :2]
    np.testing.assert_allclose(abs(overlap), np.eye(2), atol=1e-9)


@pytest.mark.parametrize("shape", [(200, 60), (60, 200)])
@pytest.mark.parametrize("true_rank", [0, 2, 60])
def test_leading_vectors_from_a_start_only_improve(shape, true_rank, monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_ITERATING", 1)
    matrix = random((shape[0], true_rank), 1) * 0.9 ** np.arange(true_rank) @ random((true_rank, shape[1]), 1, 1)
    vectors, captured = random((shape[0], 3), 1, 2), []
    for _ in range(20):
        vectors = dense.leading_vectors(matrix, vectors, 1)
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(3), atol=1e-12)
        captured.append(np.linalg.norm(vectors.T @ matrix))
    assert np.diff(captured).min() > -1e-10
    assert captured[-1] == pytest.approx(np.linalg.norm(np.linalg.svd(matrix)[1][:3]))


SPECTRA = {
    "flat": np.ones(4),
    "falling": 0.1 ** np.arange(6),
    "steep": 1e-3 ** np.arange(6),
    "beyond the Gram matrix": np.array([1, 1e-9, 1e-10, 1e-11]),
    "deficient": np.array([1.0, 1.0]),
    "zero": np.zeros(1),
    "underflowing squares": 1e-160 * 0.5 ** np.arange(6),
    "large": 1e100 * 0.1 ** np.arange(6),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("width", [12, 40], ids=["exact", "krylov"])
@pytest.mark.parametrize("threads", [1, 3])
def test_leading_vectors_are_orthonormal_however_ill_conditioned(spectrum, width, threads, monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_ITERATING", 1)
    monkeypatch.setattr(dense, "_WORTH_A_THREAD", 1)
    values = SPECTRA[spectrum]
    left, right = (np.linalg.qr(random((n, len(values)), 1, n))[0] for n in (30_001, width))
    vectors = dense.leading_vectors(left * values @ right.T, left[:, :1] + random((len(left), 4), 1), threads)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(4), rtol=0, atol=1e-14)
    missed = np.linalg.norm(left - vectors @ (vectors.T @ left), axis=0) * values
    assert missed[:4].max() <= max(1e-7 * values[0], 1e-155)  # what a Gram matrix can tell apart


def test_only_dependent_columns_need_reflections(monkeypatch):
    heights, householder = [], dense._householder
    monkeypatch.setattr(dense, "_householder", lambda tall: heights.append(len(tall)) or householder(tall))
    matrix = random((500, 6), 1) * 0.1 ** np.arange(6)
    dense.leading_vectors(matrix, matrix[:, :4], 1)
    assert heights == []
    dense.leading_vectors(matrix[:, [0] * 6], matrix[:, :4], 1)
    assert heights == [500]


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("true_rank", [1, None])
def test_tucker_does_not_form_the_unfolding_of_a_long_mode(mode, true_rank, monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_ITERATING", 1)
    x = np.zeros((400, 7, 6))
    x[np.arange(400), *(np.arange(400) % n * (not true_rank) for n in (7, 6))] = random(400, 1)
    x, ranks = np.moveaxis(x, 0, mode), np.insert([5, 4], mode, 2)
    init, sizes = start(x.shape, ranks), []

    def einsum(*operands, **options):
        sizes.append((product := const.einsum(*operands, **options)).size)
        return product

    monkeypatch.setattr(tucker, "einsum", einsum)
    result = const.tucker(x, ranks, 3, 0, init=init)
    assert max(sizes) == 400 * 2
    np.testing.assert_allclose(result.core, np.einsum("ijk,ia,jb,kc->abc", x, *result.factors), atol=1e-12)
    for u in result.factors:
        np.testing.assert_allclose(u.T @ u, np.eye(u.shape[1]), atol=1e-14)
    monkeypatch.setattr(tucker, "_is_long", lambda *_: False)
    assert result.fits == pytest.approx(const.tucker(x, ranks, 3, 0, init=init).fits, abs=1e-7 if true_rank else 1e-12)
    assert max(sizes) == 400 * 5 * 4


def test_a_nonnegative_update_is_one_pass_of_hals(monkeypatch):
    monkeypatch.setattr(dense, "_WORTH_A_THREAD", 1)
    product, old, system = random((4000, 19), 1), abs(random((4000, 19), 0.5, 1)), np.cov(random((19, 40), 1))
    system[4] = system[:, 4] = product[:, 4] = 0
    want = tensorly.solvers.nnls.hals_nnls(product.T, system, old.T.copy(), n_iter_max=1).T
    dense.update(product, system, old, 2)
    np.testing.assert_allclose(product, want, atol=1e-12)


def test_nonnegative_cp_reaches_tensorlys_fit():
    x, init = abs(X), start(X.shape, [3] * 3)
    theirs = tensorly.decomposition.non_negative_parafac_hals(x, 3, 300, init=(None, init), tol=1e-10)
    result = NONNEGATIVE(x, 3, 300, 1e-10, init=init)
    assert result.fit == pytest.approx(true_fit(x, tensorly.cp_to_tensor(result)))
    assert result.fit > true_fit(x, tensorly.cp_to_tensor(theirs)) - 1e-6
    assert min(u.min() for u in result.factors) == 0 and np.diff(result.fits).min() > -1e-12


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_nonnegative_cp_recovers_planted_factors(scale):
    x = np.einsum("ir,jr,kr->ijk", *abs(random((3, 9, 3), 0.6))) * scale
    assert max(NONNEGATIVE(x, 3, 300, 1e-9, seed=seed).fit for seed in range(3)) > 0.9999  # there are local optima


@pytest.mark.parametrize("x", [-abs(X), 0 * X])
def test_nonnegative_cp_with_nothing_to_fit(x):
    assert not tensorly.cp_to_tensor(NONNEGATIVE(x, 3, seed=0)).any()


def test_nonnegative_cp_resumes_with_the_weights():
    first, whole = NONNEGATIVE(abs(X), 3, 2, 0, seed=5), NONNEGATIVE(abs(X), 3, 5, 0, seed=5)
    for init in (first, tuple(first), pyttb.ktensor(first.factors, first.weights)):
        # The components are sorted by weight, and the order of the columns matters a little.
        assert NONNEGATIVE(abs(X), 3, 3, 0, init=init).fit == pytest.approx(whole.fit, abs=5e-3)
    with pytest.raises(const.Error, match="negative value in the matrix of mode 0"):
        NONNEGATIVE(X, 3, init=(-first.weights, first.factors))
    with pytest.raises(const.Error, match="3 finite real weights"):
        NONNEGATIVE(X, 3, init=([1, 2], first.factors))


@pytest.mark.parametrize("decompose", BOTH)
def test_predict(decompose, x):
    result = decompose(x, 3, 2, seed=0)
    full = (tensorly.cp_to_tensor if decompose is const.cp_als else tensorly.tucker_to_tensor)(result)
    places = np.random.default_rng(0).integers(0, x.shape, (50_000, x.ndim)).T
    np.testing.assert_allclose(result.predict(places), full[tuple(places)], atol=1e-12)
    np.testing.assert_allclose(result.predict(np.indices(x.shape, sparse=True)), full, atol=1e-12)
    assert result.predict([2] * x.ndim) == pytest.approx(full[(2,) * x.ndim])
    assert result.predict([[]] * x.ndim).shape == (0,)


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        (([0], [0]), "2 arrays, but needs one for each of the 3 modes"),
        (([0], [8], [0]), "coordinate 8 in mode 1"),
        (([0], [0], [-1]), "coordinate -1 in mode 2"),
        (([0.5], [0], [0]), "must be integers"),
        ((["UA"], [0], [0]), "must be integers"),
        (([0, 1], [0, 1, 2], [0]), "all of one length"),
        (None, "an integer array for each mode"),
    ],
)
def test_predict_refuses(coordinates, message):
    with pytest.raises(const.Error, match=message):
        const.cp_als(X, 2, 1).predict(coordinates)


def test_tensorly_goes_on_from_a_result():
    first, then = const.cp_als(X, 3, 2, 0, seed=0), const.cp_als(X, 3, 3, 0, seed=0)
    theirs = tensorly.decomposition.parafac(X, 3, 1, init=first)
    assert true_fit(X, tensorly.cp_to_tensor(theirs)) == pytest.approx(then.fit)
    first, then = const.tucker(X, 3, 2, 0, seed=0), const.tucker(X, 3, 3, 0, seed=0)
    theirs = tensorly.decomposition.tucker(X, [3] * 3, n_iter_max=1, init=first)
    assert true_fit(X, tensorly.tucker_to_tensor(theirs)) == pytest.approx(then.fit)
    assert first != then and len({first, then, first}) == 2 and first[1] is first.factors


@pytest.mark.parametrize("sweeps", [cp.sweeps, functools.partial(cp.sweeps, nonnegative=True), tucker.sweeps])
def test_a_sweep_outlasts_the_later_ones(sweeps):
    kept = []
    fitting.run(sweeps(X, 3, 0, 1, None), 3, 0, "", kept.append)
    late, alone = kept[0].result([0.0]), fitting.run(sweeps(X, 3, 0, 1, None), 1, 0, "")
    np.testing.assert_equal([*late], [*alone])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    const.cp_als(X, 3, 2)
    assert "CP-ALS" in stream.getvalue() if terminal else not stream.getvalue()


@pytest.mark.parametrize("decompose", BOTH)
@pytest.mark.parametrize(
    ("x", "rank", "options", "message"),
    [
        (X, 0, {}, "rank must be a positive integer"),
        (X, 2.5, {}, "rank must be a positive integer"),
        (X, 2, {"iterations": 0}, "iterations must"),
        (X, 2, {"tol": np.nan}, "tol must"),
        (X, 2, {"seed": -1}, "seed must"),
        (X, 2, {"threads": 0}, "threads must"),
        (X, 2, {"init": "svd"}, "init must"),
        (X, 2, {"init": start(X.shape, [3] * 3)}, r"must be \[\(9, 2\)"),
        (X, 2, {"init": [u * np.inf for u in start(X.shape, [2] * 3)]}, "not finite"),
        (X, 2, {"init": [u * 1e120 for u in start(X.shape, [2] * 3)]}, "init is too large"),
        (X * 1j, 2, {}, "real values"),
        (np.diag([0, 1, np.inf]), 2, {}, r"value inf at \(2, 2\)"),
        (np.where(X > 1, np.nan, X), 2, {}, "must be finite"),
        (X * 1e-200, 2, {}, "norm of 1e-100"),
        (X[:0], 2, {}, "extent 0"),
        (None, 2, {}, "NoneType"),
    ],
)
def test_refusals(decompose, x, rank, options, message):
    with pytest.raises(const.Error, match=message):
        decompose(x, rank, **options)


@pytest.mark.parametrize("decompose", [const.cp_als, const.complete])
def test_a_rank_whose_gram_matrices_cannot_fit_is_refused(decompose):
    with pytest.raises(const.Error, match=r"rank 1000000 needs .* of memory"):
        decompose(X, 10**6)


@pytest.mark.parametrize(("ranks", "message"), [((2, 2), "2 ranks"), ((2, 9, 2), "mode 1 is 9")])
def test_tucker_refuses_ranks(ranks, message):
    with pytest.raises(const.Error, match=message):
        const.tucker(X, ranks)


def test_importing_const_loads_no_heavy_library():
    code = "import sys, const; print({'scipy', 'dask', 'distributed', 'tqdm', 'threadpoolctl'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
