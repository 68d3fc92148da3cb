import functools
import io
import subprocess
import sys

import numpy as np
import pytest
import pyttb
import scipy.sparse
import tensorly

import const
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


@pytest.fixture(params=[random((9, 8)), X, random((6, 5, 7, 5))], ids=["matrix", "empty slices", "order 4"])
def x(request, monkeypatch):
    if request.param.ndim > 3:  # the search for the best plan takes seconds for each mode
        for model in ("cp", "tucker"):
            monkeypatch.setattr(
                f"const.decompositions.{model}.einsum", functools.partial(const.einsum, schedule="nary")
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
    old, square = random((30_001, 5), 1), random((5, 5), 1)
    new = old.copy()
    gram, inner = dense.transform(new, square, 3)
    np.testing.assert_allclose(new, old @ square, atol=1e-12)
    np.testing.assert_allclose(gram, new.T @ new)
    assert inner == pytest.approx(np.vdot(old, new))
    overlap = dense.leading_vectors(new, 2, 3).T @ np.linalg.svd(new, full_matrices=False)[0][:, :2]
    np.testing.assert_allclose(abs(overlap), np.eye(2), atol=1e-9)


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
        (X * 1j, 2, {}, "real values"),
        (np.where(X > 1, np.nan, X), 2, {}, "must be finite"),
        (X * 1e-200, 2, {}, "norm of 1e-100"),
        (X[:0], 2, {}, "extent 0"),
        (None, 2, {}, "NoneType"),
    ],
)
def test_refusals(decompose, x, rank, options, message):
    with pytest.raises(const.Error, match=message):
        decompose(x, rank, **options)


@pytest.mark.parametrize(("ranks", "message"), [((2, 2), "2 ranks"), ((2, 9, 2), "mode 1 is 9")])
def test_tucker_refuses_ranks(ranks, message):
    with pytest.raises(const.Error, match=message):
        const.tucker(X, ranks)


def test_importing_const_loads_no_heavy_library():
    code = "import sys, const; print({'scipy', 'dask', 'distributed', 'tqdm', 'threadpoolctl'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
