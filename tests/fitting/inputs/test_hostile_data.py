"""Bad data gets a right answer, or an error that names the cause."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from samples import coefficients, counts
from scipy import sparse

import pmt

ESTIMATORS = [pmt.MTRegressor, pmt.MLRegressor, pmt.RQLRegressor, pmt.LSTRegressor]
every = pytest.mark.parametrize("estimator", ESTIMATORS)
pytestmark = pytest.mark.filterwarnings("ignore::pmt.PathEndWarning", "ignore::pmt.DataWarning")
X, Y, BETA = counts(200, 5, outliers=0)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@every
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((changed(X, (3, 1), np.nan), Y), "NaN"),
        ((changed(X, (3, 1), np.inf), Y), "infinity"),
        ((X, changed(Y, 3, np.nan)), "y contains NaN"),
        ((X, changed(Y, 3, -1)), r"non-negative.*y\[3\]"),
        ((X, 0 * Y), "zero in every row"),
        ((X, Y, -np.ones(200)), "negative"),
        ((X, Y, None, np.ones(3)), "offset has shape"),
        ((X, Y, None, np.full(200, 365.0)), "np.log"),
        ((X[:1], Y[:1]), "at least 2 rows"),
        ((sparse.csr_array(changed(X, (3, 1), np.nan)), Y), "NaN"),
    ],
)
def test_is_refused_by_name(estimator, data, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        estimator().fit(*data)


@every
def test_no_penalty_needs_more_rows_than_columns(estimator):
    with pytest.raises(ValueError, match="p >= n"):
        estimator(None).fit(*counts(20, 30)[:2])


def test_rates_point_to_offsets():
    with pytest.warns(pmt.DataWarning, match="offset=np.log"):
        pmt.MTRegressor().fit(X, Y / 7)


@every
def test_mostly_zeros(estimator):
    X, y, beta = counts(4000, 3, outliers=0, intercept=-2.5)
    assert np.mean(y == 0) > 0.89
    np.testing.assert_allclose(coefficients(estimator().fit(X, y)), beta, atol=0.25)


@every
@pytest.mark.parametrize("penalty", [None, "lasso", "ridge"])
def test_counts_of_a_billion(estimator, penalty):
    X, y, beta = counts(100, 4, outliers=0, intercept=np.log(1e9))
    model = estimator(penalty).fit(X, y)
    assert model.converged_
    np.testing.assert_allclose(coefficients(model), beta, atol=1e-3)


@every
def test_one_count_of_a_billion(estimator):
    model = estimator().fit(X, changed(Y, 0, 1e9))
    assert model.converged_ and np.isfinite(coefficients(model)).all()
    if estimator in (pmt.MTRegressor, pmt.RQLRegressor):
        np.testing.assert_allclose(coefficients(model), BETA, atol=0.15)


@every
@pytest.mark.parametrize("penalty", [None, "lasso"])
def test_constant_and_duplicated_columns_change_no_prediction(estimator, penalty):
    wider = np.column_stack([X, np.full(200, 3.3), X[:, 0]])
    alpha = penalty and 0.02
    model = estimator(penalty, alpha=alpha).fit(wider, Y)
    assert model.coef_[5] == 0
    expected = estimator(penalty, alpha=alpha).fit(X, Y).predict(X)
    np.testing.assert_allclose(model.predict(wider), expected, rtol=1e-4)


def test_collinear_columns_are_named():
    with pytest.warns(pmt.DataWarning, match="Collinear.*x5"):
        pmt.MTRegressor(None).fit(np.column_stack([X, X[:, 0] - X[:, 1]]), Y)


@every
@pytest.mark.parametrize("dummy", [np.arange(200) == 7, Y == 0], ids=["one row", "only zeros"])
@pytest.mark.parametrize("penalty", [None, "lasso", "ridge"])
def test_rare_dummies_leave_the_rest_alone(estimator, dummy, penalty):
    model = estimator(penalty).fit(np.column_stack([X, dummy]), Y)
    assert np.isfinite(model.coef_).all()
    np.testing.assert_allclose(coefficients(model)[:-1], BETA, atol=0.15)


@every
def test_separation_is_named(estimator):
    with pytest.warns(pmt.DataWarning, match="coefficient of x5.*separation"):
        estimator(None).fit(np.column_stack([X, Y == 0]), Y)


@every
def test_scales_of_columns_do_not_matter(estimator):
    scales = 10.0 ** np.linspace(-8, 8, 5)
    scaled, plain = estimator().fit(X * scales, Y), estimator().fit(X, Y)
    np.testing.assert_allclose(scaled.coef_ * scales, plain.coef_, atol=1e-6)


@every
@pytest.mark.parametrize("penalty", ["lasso", "ridge", "scad", "bridge", "sign"])
def test_one_column_and_three_rows(estimator, penalty):
    assert estimator(penalty).fit(X[:, :1], Y).coef_[0] == pytest.approx(0.6, abs=0.15)
    mean = estimator(penalty).fit(X[:3], [2, 5, 3]).predict(X[:3])
    assert ((mean > 1.9) & (mean < 5.4)).all()


@pytest.mark.parametrize("column", [0, 4])
def test_a_wild_covariate_does_not_distort_the_penalty(column):
    model = pmt.MTRegressor().fit(changed(X, (0, column), 1e6), Y)
    expected = pmt.MTRegressor().fit(X[1:], Y[1:])
    np.testing.assert_allclose(coefficients(model), coefficients(expected), atol=0.02)


def test_robust_standardization_leaves_dummies_and_tame_columns_alone():
    wider = np.column_stack([X, np.arange(200) < 4, np.arange(200) % 2])
    robust, classical = (
        pmt.MTRegressor("ridge", standardize=name).fit(wider, Y) for name in ("robust", "classical")
    )
    np.testing.assert_array_equal(robust.coef_, classical.coef_)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(ESTIMATORS),
    st.sampled_from(["lasso", "ridge", "mcp", "bridge", "sign"]),
    st.lists(st.sampled_from([0, 0, 1, 2, 7, 1000, 10**9]), min_size=3, max_size=25).filter(any),
    st.integers(1, 30),
    st.integers(0, 99),
)
def test_never_nan_and_never_silently_unconverged(estimator, penalty, y, p, seed):
    X = np.random.default_rng(seed).choice([0, 0, 1, 1, -2.5, 1e6], (len(y), p))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = estimator(penalty).fit(X, y)
    assert np.isfinite([*coefficients(model), model.objective_, *model.robust_weights_]).all()
    assert model.converged_ or any("did not converge" in str(w.message) for w in caught)
    assert not [w for w in caught if w.category is RuntimeWarning]
