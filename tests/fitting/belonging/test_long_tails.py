"""Long tails, ties and rare levels are data."""

import numpy as np
import pandas as pd
import pytest
from samples import coefficients, complaints
from scipy import integrate, special, stats

import pmt
from pmt.fitting.averaging.intervals import count_quantiles
from pmt.fitting.belonging.bins import STEP, BinnedResiduals

pytestmark = pytest.mark.filterwarnings("ignore::pmt.DataWarning")
AMOUNTS = {
    "lognormal": lambda rng, n: rng.lognormal(-1.125, 1.5, n),
    "wald": lambda rng, n: rng.wald(1, 0.5, n),
    "weibull": lambda rng, n: rng.weibull(0.6, n) / special.gamma(1 + 1 / 0.6),
}


@pytest.mark.parametrize("shape", AMOUNTS)
@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
@pytest.mark.parametrize("wrong", [0, 50])
def test_the_predictions_add_up_to_the_total(shape, family, wrong):
    ratios = []
    for rng in map(np.random.default_rng, range(4)):
        X = rng.normal(size=(1000, 4))
        y = np.exp(2.5 + 0.5 * X[:, 0]) * AMOUNTS[shape](rng, 1000)
        y = y if family == "gamma" else rng.poisson(y)
        model = pmt.RobustRegressor(family=family).fit(
            X, y * np.where(np.arange(1000) < wrong, 1000, 1)
        )
        ratios.append(model.predict(X).sum() / y.sum())
        assert (model.total_set_aside_ > 0.9) == (wrong > 0)
    assert np.median(ratios) == pytest.approx(1, abs=0.15 if wrong else 0.05)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wrong", [0, 50])
def test_skewed_measurements_keep_their_mean(sign, wrong):
    biases = []
    for rng in map(np.random.default_rng, range(4)):
        X = rng.normal(size=(1000, 4))
        y = X[:, 0] + sign * rng.exponential(size=1000)
        model = pmt.RobustRegressor().fit(X, y + 60 * (np.arange(1000) < wrong))
        biases.append(model.predict(X).mean() - y.mean())
    assert abs(np.mean(biases)) < 0.05


def test_the_interval_spans_a_tail_that_could_be_outliers():
    doubted = 0
    for rng in map(np.random.default_rng, range(12)):
        X, y = rng.normal(size=(150, 3)), 1 + rng.pareto(1.3, 150) * 20
        model = pmt.RobustRegressor(family="gamma")
        if "could be a long tail" in complaints(model, X, y):
            doubted, upper = doubted + 1, model.predict_interval(X)["mean_upper"]
            assert model.total_set_aside_ > 0.1 and upper.mean() > 1.25 * model.predict(X).mean()
    assert doubted


@pytest.mark.parametrize("share", [0.45, 0.6, 0.8])
def test_ties_at_a_floor_give_least_squares(share):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 4))
    z = 0.8 * X[:, 0] + rng.normal(size=400)
    y = np.maximum(z, np.quantile(z, share))
    expected = np.linalg.lstsq(np.column_stack([np.ones(396), X[4:, 0]]), y[4:], rcond=None)[0]
    y[:4] = 999
    model = pmt.RobustRegressor().fit(X, y)
    assert model.discoveries().tolist() == ["x0"] and set(model.set_aside_.index) == {0, 1, 2, 3}
    np.testing.assert_allclose(coefficients(model)[:2], expected, atol=0.03)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
@pytest.mark.parametrize("as_dummies", [False, True])
def test_a_rare_levels_large_effect_is_an_effect(family, as_dummies):
    rng, site = np.random.default_rng(0), np.append([9, 9, 9, 9], np.arange(296) % 9)
    X = pd.DataFrame({"x": rng.normal(size=300), "site": pd.Categorical(site)})
    source = {"gaussian": pmt.Gaussian(0.3), "gamma": pmt.Gamma(10), "poisson": pmt.Poisson()}
    y = source[family].sample(2 + 0.5 * X["x"].to_numpy() + 4 * (site == 9), rng)
    X = pd.get_dummies(X, drop_first=True).to_numpy(float) if as_dummies else X
    model = pmt.RobustRegressor(family=family).fit(X, y)
    assert len(model.set_aside_) < 3 and model.coef_[-1] == pytest.approx(4, abs=0.6)


@pytest.mark.parametrize("columns", [{"arm": list("ABCD")}, {"dose": [0, 1, 2, 5.0]}])
@pytest.mark.parametrize("shares", [[0.1, 0.3, 0.5, 0.8], [0.7, 0.2, 0.2, 0.2]])
def test_rows_of_many_trials_get_the_fit_of_the_trials(columns, shares):
    X = pd.DataFrame(columns)
    labels = np.concatenate([np.arange(1000) < 1000 * share for share in shares])
    written_out = pmt.MLRegressor(None, family="binomial").fit(X.loc[X.index.repeat(1000)], labels)
    model = pmt.RobustRegressor(family="binomial").fit(X, shares, sample_weight=[1000] * 4)
    np.testing.assert_allclose(model.predict(X), written_out.predict(X), atol=0.005)


def test_overdispersed_shares_stay_in_and_wrong_ones_do_not():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 3))
    shares = rng.binomial(500, special.expit(X[:, 0] - 2 + rng.normal(0, 0.3, 80))) / 500
    shares[:4] = 0.99
    model = pmt.RobustRegressor(family="binomial").fit(X, shares, sample_weight=np.full(80, 500))
    assert set(model.set_aside_.index) == {0, 1, 2, 3} and model.discoveries().tolist() == ["x0"]


@pytest.mark.parametrize("count", [0, 1, 4, 64])
def test_a_binned_count_has_its_poisson_lognormal_probability(count):
    residual = np.sinh(0.7)  # the middle of a bin
    binned = BinnedResiduals.of(np.array([residual]), np.ones(1), 1.0, np.array([count]))
    masses = stats.norm.pdf(np.sinh(binned.nodes)) * np.cosh(binned.nodes) * STEP
    eta = np.log(max(count, 1)) - residual
    exact = integrate.quad(
        lambda v: stats.poisson.pmf(count, np.exp(eta + v)) * stats.norm.pdf(v),
        -9,
        9,
        points=[residual],
    )
    assert binned.kernel[0] @ masses / max(count, 1) == pytest.approx(exact[0], rel=0.01)


@pytest.mark.parametrize("variance", [0.5, 4, 400])
def test_the_interval_for_a_count_follows_an_uncertain_mean(variance):
    eta, levels = np.array([8.0]), np.array([0.025, 0.975])
    low, high = count_quantiles(eta, np.array([variance]), 50.0, levels, np.zeros(1))[:, 0]
    assert low < np.exp(8 - variance**0.5) + 1
    assert np.log(high) == pytest.approx(8 + 1.96 * variance**0.5, abs=0.3)


def test_mt_estimates_the_size_only_of_overdispersed_counts():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 4))
    y = rng.poisson(np.exp(1 + 0.5 * X[:, 0]))
    y[:30] = 500
    default, papers = pmt.MTRegressor().fit(X, y), pmt.MTRegressor(family="poisson").fit(X, y)
    np.testing.assert_array_equal(default.coef_, papers.coef_)
    # Mostly zeros and a short tail, which no negative binomial describes
    y = rng.integers(1, 13, 600) * (X[:, 0] - 1.3 > rng.logistic(size=600))
    assert default.fit(X, y).predict(X).sum() == pytest.approx(y.sum(), rel=0.25)


def test_a_mean_far_above_every_response_warns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1))
    model = pmt.RobustRegressor(family="gamma").fit(X, y := np.exp(X[:, 0]) * rng.gamma(9, 1, 200))
    with pytest.warns(pmt.DataWarning, match="cannot be trusted"):
        assert model.predict([[6.2]])[0] / y.max() == pytest.approx(40, rel=0.6)


def test_one_row_is_no_pattern():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200), "kind": ["odd"] + ["usual"] * 199})
    y, weights = rng.poisson(5, 200), np.append(6, np.ones(199))
    y[0] = 400
    assert "pattern" not in complaints(
        pmt.RobustCountRegressor(penalty_factor=[1, np.inf]), X, y, sample_weight=weights
    )
