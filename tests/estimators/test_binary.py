"""Binary and binomial responses under MT."""

import numpy as np
import pytest
from samples import coefficients, complaints
from scipy.special import expit

import pmt


def labels(n, p, intercept, trials=1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, rng.binomial(trials, expit(intercept + 1.5 * X[:, 0]))


def test_among_rare_events_the_path_starts_empty_and_finds_the_one_column():
    model = pmt.MTRegressor(family="binomial")
    assert not complaints(model, *labels(600, 100, -4))
    assert model.coef_[0] > 0 and np.count_nonzero(model.coef_) <= 3
    assert not model.path_.coefs[0].any()


@pytest.mark.parametrize(("trials", "intercept"), [(1, 0), (1, -4), (2, 0), (3, -4), (6, -4)])
def test_on_clean_labels_mt_is_near_ml(trials, intercept):
    errors = np.zeros(2)
    for seed in range(8):
        X, y = labels(300, 10, intercept, trials, seed)
        for i, kind in enumerate((pmt.MTRegressor, pmt.MLRegressor)):
            model = kind(family=pmt.Binomial(trials)).fit(X, y)
            errors[i] += np.sum((coefficients(model) - [intercept, 1.5, *[0] * 9]) ** 2)
    assert errors[0] < 1.3 * errors[1]


@pytest.mark.parametrize("penalty", ["lasso", None])
def test_wrong_labels_at_far_points_are_rejected(penalty):
    X, y = labels(500, 5, 0)
    X[:20, 0], y[:20] = np.linspace(5, 7, 20), 0
    model = pmt.MTRegressor(penalty, family="binomial").fit(X, y)
    assert not model.robust_weights_[:20].any() and model.robust_weights_[20:].mean() > 0.98
    kept = model.robust_weights_ > 0
    plain = pmt.MLRegressor(penalty, family="binomial").fit(X[kept], y[kept])
    np.testing.assert_allclose(coefficients(model), coefficients(plain), atol=1e-5)
    assert pmt.MLRegressor(penalty, family="binomial").fit(X, y).coef_[0] < 0.6 * model.coef_[0]


@pytest.mark.parametrize(
    ("model", "trials"),
    [
        (pmt.MTRegressor(family="binomial", c=4.685), 1),
        (pmt.LSTRegressor(family="binomial"), 1),
        (pmt.MTRegressor(family=pmt.Binomial(10)), 10),
    ],
)
def test_a_transformed_response_that_is_nearly_binary_warns(model, trials):
    assert "so few trials or events" in complaints(model, *labels(300, 3, -4, trials))


@pytest.mark.parametrize("kind", [pmt.MTRegressor, pmt.LSTRegressor])
def test_shares_with_equal_trials_give_the_fit_of_the_successes(kind):
    X, y = labels(200, 4, 0, trials=12)
    shares = kind(family="binomial").fit(X, y / 12, np.full(200, 12))
    counts = kind(family=pmt.Binomial(12)).fit(X, y)
    np.testing.assert_allclose(coefficients(shares), coefficients(counts), atol=1e-5)
    np.testing.assert_allclose(12 * shares.predict(X), counts.predict(X), atol=1e-4)


def test_trials_may_vary_by_row():
    trials = np.random.default_rng(1).integers(1, 80, 3000)
    X, y = labels(3000, 2, -0.5, trials)
    is_spoiled = (np.arange(3000) < 400) & (X[:, 0] < 0) & (trials > 20)
    model = pmt.MTRegressor(None, family="binomial")
    model.fit(X, np.where(is_spoiled, 1, y / trials), trials)
    errors = model.summary()["std_error"]
    assert (abs(coefficients(model) - [-0.5, 1.5, 0]) < 3 * errors).all() and errors.max() < 0.015
    assert (model.robust_weights_[is_spoiled] == 0).all()
    assert model.robust_weights_[~is_spoiled].mean() > 0.85
