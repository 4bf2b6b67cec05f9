"""Discoveries and intervals hold with groups, time, weights and unequal spread."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import signal

import pmt
from pmt.fitting.averaging.design_effects import Dependence, design_effects

pytestmark = pytest.mark.filterwarnings("ignore::pmt.DataWarning")
FAMILIES = {
    "gaussian": pmt.Gaussian(0.5),
    "gamma": pmt.Gamma(3),
    "binomial": pmt.Binomial(),
    "negative_binomial": pmt.Poisson(),
}


def draw(kind, rng, n=600):
    """Return X, an effect that the model lacks, and the arguments of `fit`. x1 to x10 are noise."""
    X, effect, groups = rng.normal(size=(n, 11)), rng.normal(size=n), np.arange(n) % 40
    if kind == "groups":
        X[:, 1:] = X[groups, 1:]
        return X, effect[groups], {"groups": groups}
    if kind == "time":
        X[:, 1:], effect = (
            signal.lfilter([0.44], [1, -0.9], each, axis=0) for each in (X[:, 1:], effect)
        )
        return X, effect, {"time": np.arange(n)}
    return X, 0 * effect, {"sample_weight": 30 * rng.lognormal(0, 1, n)}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("kind", ["groups", "time", "weights"])
def test_noise_is_not_discovered(name, kind):
    false = 0
    for rng in map(np.random.default_rng, range(8)):
        X, effect, arguments = draw(kind, rng)
        eta = (X[:, 0] + effect) * (1.5 if name == "binomial" else 0.5)
        model = pmt.RobustRegressor(family=name).fit(
            X, FAMILIES[name].sample(eta, rng), **arguments
        )
        found = model.discoveries()
        assert "x0" in found
        false += 1 - 1 / len(found)
    assert false / 8 < 0.13


def test_a_noisier_group_is_neither_claimed_nor_set_aside_nor_costly():
    errors = []
    for rng in map(np.random.default_rng, range(12)):
        X = rng.normal(size=(400, 5))
        X[:, 1] = rng.random(400) < 0.2
        model = pmt.RobustRegressor().fit(X, X[:, 0] + rng.normal(size=400) * (1 + 9 * X[:, 1]))
        assert model.discoveries().tolist() == ["x0"] and len(model.set_aside_) < 5
        errors.append(model.coef_[0] - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.1  # least squares has 0.23


def test_a_design_effect_is_the_sandwich_over_the_models_variance():
    rng, groups = np.random.default_rng(0), np.arange(6000) % 600
    X = np.vstack([np.ones(6000), rng.normal(size=600)[groups], rng.normal(size=6000)])
    fit = sm.OLS(rng.normal(size=600)[groups] + rng.normal(size=6000) * X[2], X.T).fit()
    clustered = fit.get_robustcov_results("cluster", groups=groups).bse
    rows = fit.resid / fit.scale, np.full(6000, 1 / fit.scale)
    effects, _ = design_effects(X, np.arange(3), *rows, Dependence(np.ones(6000), (groups,)))
    np.testing.assert_allclose(effects, (clustered / fit.bse) ** 2, rtol=0.08)


def test_the_interval_for_a_mean_allows_for_many_small_effects():
    covered = []
    for rng in map(np.random.default_rng, range(10)):
        X, beta = rng.normal(size=(500, 60)), np.append(1, rng.normal(0, 0.05, 59))
        model = pmt.RobustRegressor().fit(X[:300], X[:300] @ beta + rng.normal(size=300))
        limits, truth = model.predict_interval(X[300:]), X[300:] @ beta
        covered.append(np.mean((limits["mean_lower"] < truth) & (truth < limits["mean_upper"])))
    assert 0.88 < np.mean(covered) < 0.99
