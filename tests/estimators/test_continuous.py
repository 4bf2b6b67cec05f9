"""Gaussian and gamma responses, whose scale and shape the estimators find themselves."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st
from r import from_r
from samples import coefficients, complaints
from scipy import stats

import pmt


def gaussian(n, p, outliers=0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 10 + X[:, :3] @ [2, -1.5, 1] + rng.normal(size=n) + 20 * (np.arange(n) < outliers)


def gamma(n, p, shape, outliers=0):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, p))
    y = rng.gamma(shape, np.exp(1 + X[:, :3] @ [0.8, -0.6, 0.4]) / shape)
    return X, y * np.where(np.arange(n) < outliers, 1e4, 1)


def table(X, y):
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


@pytest.mark.parametrize("kind", [pmt.MTRegressor, pmt.MLRegressor, pmt.LSTRegressor])
@pytest.mark.parametrize("shape", [(60, 300), (150, 6)])
@settings(max_examples=3, deadline=None, derandomize=True)
@given(power=st.floats(-6, 6), origin=st.floats(-100, 100))
def test_the_unit_and_origin_of_a_gaussian_response_change_nothing(kind, shape, power, origin):
    (X, y), unit = gaussian(*shape), 10**power
    first, second = (kind(family="gaussian").fit(X, each) for each in (y, unit * (y + origin)))
    assert np.sum((first.coef_ - np.append([2, -1.5, 1], np.zeros(shape[1] - 3))) ** 2) < 0.7
    np.testing.assert_allclose(second.coef_ / unit, first.coef_, atol=1e-4)
    np.testing.assert_allclose(second.predict(X) / unit - origin, first.predict(X), atol=1e-3)
    assert second.family_.scale == pytest.approx(unit * first.family_.scale, rel=1e-3)


@pytest.mark.parametrize("unit", [0.1, 10])
def test_mt_rejects_the_outliers_in_every_unit(unit):
    X, y = gaussian(300, 3, outliers=30)
    model = pmt.MTRegressor(None, family="gaussian").fit(X, unit * y)
    assert list(np.flatnonzero(model.robust_weights_ < 0.01)) == list(range(30))
    assert model.family_.scale == pytest.approx(unit, rel=0.1)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).summary(), model.summary())


@pytest.mark.parametrize("outliers", [0, 30])
def test_mt_agrees_with_lmrob(outliers):
    X, y = gaussian(300, 3, outliers)
    code = "set.seed(1); m <- lmrob(y ~ ., d); c(coef(m), sqrt(diag(vcov(m))), m$scale)"
    theirs = from_r("robustbase", code, table(X, y))
    model = pmt.MTRegressor(None, family="gaussian").fit(X, y)
    np.testing.assert_allclose(coefficients(model), theirs[:4], atol=0.02)
    np.testing.assert_allclose(model.summary()["std_error"], theirs[4:8], rtol=0.1)
    at_their_scale = pmt.MTRegressor(None, family=pmt.Gaussian(theirs[8])).fit(X, y)
    np.testing.assert_allclose(coefficients(at_their_scale), theirs[:4], atol=1e-4)


@pytest.mark.parametrize(
    ("family", "in_r", "sample"),
    [("gaussian", "'gaussian'", gaussian(60, 100)), ("gamma", "Gamma('log')", gamma(100, 10, 2))],
)
def test_ml_at_a_given_strength_is_glmnet(family, in_r, sample):
    code = f"coef(glmnet(as.matrix(d[-ncol(d)]), d$y, {in_r}, lambda = 0.1, thresh = 1e-15))"
    model = pmt.MLRegressor(alpha=0.1, family=family, tol=1e-10).fit(*sample)
    np.testing.assert_allclose(
        coefficients(model), from_r("glmnet", code, table(*sample)), atol=2e-4
    )


@pytest.mark.parametrize("penalty", ["lasso", "ridge", "elasticnet"])
def test_a_tuned_strength_gives_the_same_fit_again(penalty):
    X, y = gaussian(100, 10)
    for kind in (pmt.MLRegressor, pmt.MTRegressor):
        tuned = kind(penalty, family="gaussian").fit(X, 30 * y)
        again = kind(penalty, alpha=tuned.alpha_, l1_ratio=tuned.l1_ratio_, family="gaussian")
        np.testing.assert_allclose(again.fit(X, 30 * y).coef_, tuned.coef_, atol=1e-3)


def test_without_a_penalty_ml_has_the_textbook_dispersion():
    X, y = gaussian(80, 4)
    scale = pmt.MLRegressor(None, family="gaussian").fit(X, y).family_.scale
    assert scale**2 == pytest.approx(sm.OLS(y, sm.add_constant(X)).fit().scale, rel=1e-4)
    X, y = gamma(2000, 3, 0.7)
    model = pmt.MLRegressor(None, family="gamma").fit(X, y)
    shape = stats.gamma.fit(y / model.predict(X), floc=0)[0]
    assert model.family_.shape == pytest.approx(shape, rel=0.005)


@pytest.mark.parametrize(("n", "p", "error"), [(1000, 5, 0.15), (150, 400, 0.4)])
@pytest.mark.parametrize("shape", [1, 10])
def test_mt_finds_the_gamma_shape_among_outliers(n, p, error, shape):
    X, y = gamma(n, p, shape, outliers=n // 20)
    model = pmt.MTRegressor(family="gamma", relax=True).fit(X, y)
    assert model.family_.shape == pytest.approx(shape, rel=error)
    np.testing.assert_allclose(coefficients(model)[:3], [1, 0.8, -0.6], atol=0.25)
    assert (model.robust_weights_[: n // 20] == 0).all()
    slopes = model.coef_
    np.testing.assert_allclose(model.fit(X, 1000 * y).coef_, slopes, atol=1e-4)


def test_a_given_dispersion_stays():
    X, y = gaussian(100, 3)
    narrow = pmt.MTRegressor(None, family=pmt.Gaussian(0.1))
    assert "rejects" in complaints(narrow, X, y) and narrow.family_ == pmt.Gaussian(0.1)
    assert pmt.MTRegressor(family=pmt.Gamma(3)).fit(*gamma(100, 3, 1)).family_ == pmt.Gamma(3)


@pytest.mark.parametrize("kind", [pmt.MTRegressor, pmt.MLRegressor])
def test_a_response_without_noise_is_fitted(kind):
    X = gaussian(50, 3)[0]
    model = kind(None, family="gaussian").fit(X, 2 + X @ [1, 0, -1])
    np.testing.assert_allclose(coefficients(model), [2, 1, 0, -1], atol=1e-5)
