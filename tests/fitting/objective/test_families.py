import numpy as np
import pytest
import statsmodels.api as sm
from samples import coefficients

import pmt

BETA = np.array([1.0, 0.5, -0.5, 0.0])
# Ours, statsmodels', and a draw that uses neither.
FAMILIES = {
    "poisson": (pmt.Poisson(), sm.families.Poisson(), lambda r, e: r.poisson(np.exp(e))),
    "binomial": (
        pmt.Binomial(20),
        sm.families.Binomial(),
        lambda r, e: r.binomial(20, 1 / (1 + np.exp(-e))),
    ),
    "negative binomial": (
        pmt.NegativeBinomial(3),
        sm.families.NegativeBinomial(alpha=1 / 3),
        lambda r, e: r.negative_binomial(3, 3 / (3 + np.exp(e))),
    ),
    "gamma": (
        pmt.Gamma(5),
        sm.families.Gamma(sm.families.links.Log()),
        lambda r, e: r.gamma(5, np.exp(e) / 5),
    ),
    "gaussian": (pmt.Gaussian(0.5), sm.families.Gaussian(), lambda r, e: r.normal(e, 0.5)),
}
every = pytest.mark.parametrize("name", FAMILIES)


def draw(name, n):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 3))
    return X, FAMILIES[name][2](rng, BETA[0] + X @ BETA[1:]).astype(float)


@every
def test_ml_matches_statsmodels(name):
    (X, y), (ours, theirs, _) = draw(name, 300), FAMILIES[name]
    offset, weights = np.linspace(-0.3, 0.3, 300), 1 + np.arange(300) % 3
    response = np.column_stack([y, 20 - y]) if name == "binomial" else y
    expected = sm.GLM(response, sm.add_constant(X), theirs, offset=offset, freq_weights=weights)
    model = pmt.MLRegressor(None, family=ours, tol=1e-10).fit(X, y, weights, offset)
    np.testing.assert_allclose(coefficients(model), expected.fit(tol=1e-13).params, atol=1e-6)


@every
@pytest.mark.parametrize(
    "model", [pmt.MTRegressor(None), pmt.MTRegressor(None, rho="smooth"), pmt.LSTRegressor(None)]
)
def test_fisher_consistency(name, model):
    table = model.set_params(family=FAMILIES[name][0]).fit(*draw(name, 100_000)).summary()
    assert table["std_error"].max() < 0.005
    assert (np.abs(table["coef"] - BETA) < 4 * table["std_error"]).all()


@every
def test_mt_resists_outliers_that_break_ml(name):
    (X, y), family = draw(name, 600), FAMILIES[name][0]
    X[:60, 0], y[:60] = 2.0, 0 if name == "binomial" else 3000
    mt, ml = (e(family=family).fit(X, y) for e in (pmt.MTRegressor, pmt.MLRegressor))
    assert np.abs(coefficients(mt) - BETA).max() < 0.15
    assert np.abs(coefficients(ml) - BETA).max() > 0.4
    assert mt.outliers(X, y)[:60].all()


@every
def test_default_c_costs_about_five_percent_against_least_squares(name):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40_000, 1))
    y = FAMILIES[name][2](rng, 0.2 * X[:, 0] + (0 if name == "binomial" else 4))
    mt, lst = (
        e(None, family=FAMILIES[name][0]).fit(X, y).summary()["std_error"].iloc[1]
        for e in (pmt.MTRegressor, pmt.LSTRegressor)
    )
    assert 0.92 < (lst / mt) ** 2 < 1.1  # under skewness, MT can be the better of the two


def test_bernoulli_responses():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 3))
    y = rng.random(len(X)) < 1 / (1 + np.exp(-BETA[0] - X @ BETA[1:]))
    model = pmt.MTRegressor(family="binomial", relax=True).fit(X, y)
    np.testing.assert_allclose(coefficients(model), BETA, atol=0.06)


@pytest.mark.parametrize(
    ("family", "y", "cause"),
    [(pmt.Binomial(3), 4, "trials=3"), (pmt.Gamma(2), 0, "positive"), ("poison", 1, "not known")],
)
def test_impossible_responses_and_families(family, y, cause):
    with pytest.raises(ValueError, match=cause):
        pmt.MTRegressor(family=family).fit([[0], [1], [2]], [1, 2, y])
