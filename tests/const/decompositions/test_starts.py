"""Starts from which the plain iterations would learn nothing."""

import functools

import numpy as np
import pytest

import const

RNG = np.random.default_rng(0)
TRUTH = [RNG.random((extent, 2)) ** 3 for extent in (9, 8, 7)]
TRUTH[1][0, 0] = TRUTH[2][0, 1] = TRUTH[1][1, 1] = TRUTH[2][1, 0] = 0  # so that the fibers (0, 0) and (1, 1) are empty
X = 1000 * np.einsum("ir,jr,kr->ijk", *TRUTH)
MODELS = {
    "cp": const.cp_als,
    "nonnegative": functools.partial(const.cp_als, nonnegative=True),
    "poisson": const.cp_apr,
    "complete": functools.partial(const.complete, regularization=0.01),
    "tucker": const.tucker,
}


def scaled(*scales):
    rng = np.random.default_rng(1)
    return [rng.random(u.shape) * scale for u, scale in zip(TRUTH, scales)]


STARTS = {
    "the first factor": scaled(0, 1, 1),
    "the last factor": scaled(1, 1, 0),
    "two factors": scaled(1, 0, 0),
    "a column": scaled(1, [1, 0], 1),
    "a component but for one mode": scaled(1, [0, 1], [0, 1]),
    "a column in each component": scaled(1, [1, 0], [0, 1]),
    "a faint column": scaled(1, 1, [1e-40, 1]),
    "small": scaled(1e-4, 1e-4, 1e-4),
    "underflowing": scaled(1, 1e-120, 1e-120),
    "off the entries": [np.eye(len(u), 2) for u in TRUTH],
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", STARTS)
def test_every_component_learns(model, kind):
    """With one component, no model has a fit of 0.85."""
    init = [u.copy() for u in STARTS[kind]]
    assert MODELS[model](X, 2, 40, 1e-4, 0, init=init).fit > 0.95
    np.testing.assert_equal(init, STARTS[kind])


@pytest.mark.parametrize("model", ["cp", "nonnegative", "complete"])
def test_a_component_that_is_zero_in_every_mode_stays_out(model):
    weights = MODELS[model](X, 2, 5, init=scaled(*[[0, 1]] * 3)).weights
    assert weights[0] > 0 == weights[1]


@pytest.mark.parametrize("model", MODELS)
def test_nothing_but_zeros_is_refused(model):
    for init in (scaled(0, 0, 0), (np.ones((2,) * (3 if model == "tucker" else 1)), scaled(0, 0, 0))):
        with pytest.raises(const.Error, match="init is all zeros"):
            MODELS[model](X, 2, init=init)


@pytest.mark.parametrize("model", MODELS)
def test_a_result_in_which_everything_vanished_is_a_start(model):
    assert MODELS[model](X, 2, 40, 1e-4, 0, init=MODELS[model](0 * X, 2, seed=0)).fit > 0.95


@pytest.mark.parametrize("model", ["cp", "nonnegative"])
def test_a_vanished_component_costs_the_others_nothing(model):
    weights, factors = first = MODELS[model](X, 1, seed=0)
    init = np.append(weights, 0), [np.pad(u, [(0, 0), (0, 1)]) for u in factors]
    assert MODELS[model](X, 2, 1, seed=0, init=init).fit > first.fit
