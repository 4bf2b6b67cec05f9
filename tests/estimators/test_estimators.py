"""Arguments, weights, offsets, tuning, and life among scikit-learn's tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import coefficients, counts
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pmt

ESTIMATORS = [pmt.MTRegressor, pmt.MLRegressor, pmt.RQLRegressor, pmt.LSTRegressor]
every = pytest.mark.parametrize("estimator", ESTIMATORS)
pytestmark = pytest.mark.filterwarnings("ignore::pmt.PathEndWarning", "ignore::pmt.DataWarning")
X, Y, BETA = counts()


@parametrize_with_checks([estimator() for estimator in ESTIMATORS])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_pipeline_search_clone_and_pickle():
    pipeline = make_pipeline(StandardScaler(), pmt.MTRegressor())
    grid = {"mtregressor__alpha": [10.0, 0.02]}
    search = GridSearchCV(pipeline, grid, scoring=pmt.robust_scorer).fit(X, Y)
    assert search.best_params_ == {"mtregressor__alpha": 0.02}
    model = pmt.MTRegressor(family=pmt.NegativeBinomial(5)).fit(X, Y)
    for twin in (pickle.loads(pickle.dumps(model)), clone(model).fit(X, Y)):
        pd.testing.assert_frame_equal(twin.summary(), model.summary())


def test_kinds_of_arrays():
    whole = np.rint(10 * X)
    frozen = whole.copy()
    frozen.flags.writeable = False
    frame = pd.DataFrame(whole, columns=list("abcdefgh"))
    expected = pmt.MTRegressor().fit(whole, Y).coef_
    for data in (whole.astype("f4"), whole.astype(int), frozen, whole.tolist(), frame):
        model = pmt.MTRegressor().fit(data, Y.astype(int))
        np.testing.assert_allclose(model.coef_, expected, atol=1e-9)
    assert list(model.summary().index[:3]) == ["intercept", "a", "b"]


@pytest.mark.parametrize(
    "argument",
    [
        {"penalty": "laso"},
        {"alpha": -1},
        {"criterion": "gcv"},
        {"init": [0, 1]},
        {"c": 0},
        {"rho": "huber"},
        {"tol": 0},
        {"penalty_factor": [1]},
        {"standardize": True},
        {"l1_ratio": 2, "penalty": "elasticnet"},
        {"penalty_shape": 1, "penalty": "scad"},
        {"relax": True, "penalty": "ridge"},
        {"cv": 1, "criterion": "cv"},
    ],
)
def test_a_bad_argument_is_named(argument):
    with pytest.raises(ValueError, match=f"^{next(iter(argument))}"):
        pmt.MTRegressor(**argument).fit(X, Y)


@every
@pytest.mark.parametrize("penalty", ["lasso", "ridge", "mcp", None])
def test_integer_weights_are_repeated_rows(estimator, penalty):
    weights = np.random.default_rng(0).integers(0, 4, len(Y))
    weighted = estimator(penalty).fit(X, Y, weights)
    repeated = estimator(penalty).fit(X.repeat(weights, 0), Y.repeat(weights))
    assert weighted.objective_ == pytest.approx(repeated.objective_, rel=1e-6)
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-3, atol=1e-5)


@every
def test_a_constant_offset_moves_the_intercept(estimator):
    plain, moved = estimator().fit(X, Y), estimator().fit(X, Y, offset=np.full(120, 2.0))
    assert moved.intercept_ == pytest.approx(plain.intercept_ - 2, abs=1e-5)
    np.testing.assert_allclose(moved.predict(X, np.full(120, 2.0)), plain.predict(X), rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"relax": True}, {"criterion": "cv"}])
def test_exposure_with_outliers(options):
    rng = np.random.default_rng(0)
    offset = rng.uniform(-1, 4, 120)
    y = rng.poisson(np.exp(BETA[0] + X @ BETA[1:] + offset) * np.where(Y == 300, 20, 1))
    model = pmt.MTRegressor(**options).fit(X, y, offset=offset)
    np.testing.assert_allclose(coefficients(model), BETA, atol=0.06)


def test_a_zero_factor_always_keeps_a_column():
    model = pmt.MTRegressor(alpha=50.0, penalty_factor=1.0 * (np.arange(8) != 5)).fit(X, Y)
    assert list(np.flatnonzero(model.coef_)) == [5]


def test_cross_validation_against_a_loop():
    X, y, _ = counts(outliers=0)
    alphas, folds = np.geomspace(3, 0.01, 12), KFold(4)
    losses = np.array(
        [
            [
                mean_poisson_deviance(
                    y[b], pmt.MLRegressor(alpha=alpha).fit(X[a], y[a]).predict(X[b])
                )
                / 2
                for alpha in alphas
            ]
            for a, b in folds.split(X)
        ]
    )
    mean, error = losses.mean(0), losses.std(0, ddof=1) / 2
    least, sparse = (
        pmt.MLRegressor(alpha=alphas, criterion=rule, cv=folds).fit(X, y)
        for rule in ("cv", "cv1se")
    )
    np.testing.assert_allclose(least.path_.criterion, mean, rtol=2e-3)
    assert least.alpha_ == alphas[mean.argmin()]
    assert sparse.alpha_ == alphas[mean <= mean.min() + error[mean.argmin()]].max() > least.alpha_


def test_l1_ratio_is_tuned_with_alpha():
    alone = {r: pmt.MTRegressor("elasticnet", l1_ratio=r).fit(X, Y).criterion_ for r in (0.1, 0.9)}
    joint = pmt.MTRegressor("elasticnet", l1_ratio=[0.1, 0.9]).fit(X, Y)
    assert joint.l1_ratio_ == min(alone, key=alone.get)
    assert joint.criterion_ == pytest.approx(min(alone.values()))


def test_warnings():
    with pytest.warns(pmt.PathEndWarning):
        pmt.MTRegressor(alpha=[1.0, 0.15, 0.1]).fit(X, Y)
    with pytest.warns(ConvergenceWarning, match="max_iter=1 "):
        assert not pmt.MTRegressor(max_iter=1, tol=1e-12).fit(X, Y).converged_
    with pytest.warns(pmt.DataWarning, match="wrong family"):
        pmt.MTRegressor(family="poisson").fit(
            X, np.random.default_rng(0).negative_binomial(1, 0.01, 120)
        )


def test_score_is_the_share_of_deviance_explained():
    model = pmt.MTRegressor().fit(X, Y)
    expected = d2_tweedie_score(Y[12:], model.predict(X[12:]), power=1)
    assert model.score(X[12:], Y[12:]) == pytest.approx(expected)


def test_shared_work_changes_nothing():
    shared = pmt.SharedWork()
    for model in (pmt.MTRegressor(), pmt.MTRegressor("ridge"), pmt.MTRegressor(relax=True)):
        alone = clone(model).fit(X, Y).coef_
        np.testing.assert_array_equal(model.fit(X, Y, shared=shared).coef_, alone)
    assert shared.seconds_reused > 0
    with pytest.raises(ValueError, match="other arrays"):
        pmt.MTRegressor().fit(X + 1, Y, shared=shared)


@pytest.mark.parametrize("shape", [(120, 8), (100, 500)])
def test_relaxed_fit_is_the_unpenalized_fit_on_the_true_support(shape):
    X, y, _ = counts(*shape)
    model = pmt.MTRegressor(relax=True).fit(X, y)
    assert list(np.flatnonzero(model.coef_)) == [0, 1]
    expected = pmt.MTRegressor(None).fit(X[:, :2], y).summary()
    pd.testing.assert_frame_equal(model.summary(), expected, rtol=1e-4)


def test_relaxed_fit_has_no_cap_on_its_size():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 60))
    y = rng.poisson(np.exp(3 + 0.15 * X[:, :25].sum(axis=1)))
    assert list(np.flatnonzero(pmt.MTRegressor(relax=True).fit(X, y).coef_)) == list(range(25))


def test_relaxed_fit_does_not_give_in_to_outliers_that_the_lasso_rejects():
    slopes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 30))
        y = rng.poisson(np.exp(X[:, 0]))
        X[:8], y[:8] = 3 * np.eye(30)[0], 400
        if pmt.MTRegressor().fit(X, y).robust_weights_[0] == 0:
            slopes.append(pmt.MTRegressor(relax=True).fit(X, y).coef_[0])
    assert len(slopes) >= 10 and max(slopes) < 1.5
