import numpy as np
import pytest
import pyttb
import tensorly
from scipy.special import xlogy

import const
from const.decompositions import fitting, networks, poisson


def counts(shape):
    rng = np.random.default_rng(0)
    x = rng.poisson(tensorly.cp_to_tensor((None, [rng.gamma(0.5, 2, (extent, 2)) for extent in shape])))
    x[1] = 0
    return x


def likelihood(x, model):
    return (xlogy(x, model) - model).sum()


X = counts((9, 8, 7))


@pytest.mark.parametrize("x", [counts((9, 8)), X], ids=["matrix", "order 3"])
def test_reaches_pyttbs_likelihood(x):
    rng = np.random.default_rng(1)
    init = pyttb.ktensor([rng.random((extent, 2)) for extent in x.shape])
    report = pyttb.cp_apr(pyttb.tensor(x * 1.0).to_sptensor(), 2, maxiters=100, init=init, printitn=0)[2]
    weights, factors = result = const.cp_apr(x, 2, 300, 1e-12, init=init)
    ours, best, constant = (likelihood(x, model) for model in (tensorly.cp_to_tensor(result), x, x * 0 + x.mean()))
    assert ours > report["obj"] - 1e-4
    assert result.fit == pytest.approx((ours - constant) / (best - constant))
    assert np.diff(result.fits).min() > -1e-9
    np.testing.assert_allclose([u.sum(axis=0) for u in factors], 1)
    assert weights.sum() == pytest.approx(x.sum()) and weights[0] >= weights[1]
    assert min(u.min() for u in factors) == 0


def test_no_step_lowers_the_likelihood():
    gain = np.geomspace(1e-9, 1e9, 10_001)
    ones = np.ones((len(gain), 1))  # The model is 1 everywhere, so a row's gain is its count.
    update = networks.poisson_update(2, 0, 1)
    multiplier = update(const.Tensor(gain[:, None]), ones, ones[:1], np.zeros(len(gain)))[:, 0]
    assert multiplier[-1] == pytest.approx(1.7 * gain[-1])
    assert (gain * np.log(multiplier) >= multiplier - 1 - 1e-15).all()


@pytest.mark.parametrize("zeros", [slice(0, 4), slice(None)])
def test_leaves_a_start_under_which_the_counts_are_impossible(zeros):
    best = const.cp_apr(X, 2, 200, 1e-10, seed=0)
    init = [u.copy() for u in best.factors]
    init[2][zeros] = 0
    assert const.cp_apr(X, 2, 200, 1e-10, init=init).fit == pytest.approx(best.fit, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_does_not_depend_on_scale(scale):
    assert const.cp_apr(X * scale, 2, 5, seed=0).fits == pytest.approx(const.cp_apr(X, 2, 5, seed=0).fits)


@pytest.mark.parametrize("x", [0 * X, 0 * X + 3, np.pad([[[2.0]]], 3), np.diag([1e90, 1e-300])])
def test_tensors_with_an_exact_model(x):
    result = const.cp_apr(x, 2, seed=0, tol=0)
    assert result.fit == pytest.approx(1)
    np.testing.assert_allclose(tensorly.cp_to_tensor(result), x, atol=1e-4 * x.max())


def test_resuming_equals_running_on():
    first, whole = const.cp_apr(X, 2, 2, 0, seed=0), const.cp_apr(X, 2, 5, 0, seed=0)
    assert first.fits + const.cp_apr(X, 2, 3, 0, init=first).fits == pytest.approx(whole.fits, abs=1e-5)
    kept = []
    fitting.run(poisson.sweeps(X, 2, 0, None, None), 5, 0, "", kept.append)
    np.testing.assert_equal([*kept[1].result([0.0])], [*first])


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.diag([0, 1, -2]), {}, r"value -2 at \(2, 2\), but counts cannot be negative"),
        (X, {"init": [-np.ones((extent, 2)) for extent in X.shape]}, "init has a negative value"),
        (X * np.nan, {}, "must be finite"),
        (np.ones(3), {}, "cp_apr needs at least two modes"),
    ],
)
def test_refusals(x, options, message):
    with pytest.raises(const.Error, match=message):
        const.cp_apr(x, 2, **options)
