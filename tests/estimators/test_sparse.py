"""A sparse matrix gives the dense one's numbers, and stays sparse."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse

import pmt
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.sparse_columns import SparseColumns

pytestmark = pytest.mark.filterwarnings("ignore::pmt.DataWarning", "ignore::pmt.PathEndWarning")


def table(seed=0, n=300):
    """Dummies, a zero-inflated quantity with a wild value, full columns and constant ones."""
    rng = np.random.default_rng(seed)
    dummies = np.eye(8)[rng.integers(8, size=n)][:, 1:]
    doses = rng.gamma(2, size=(n, 3)) * (rng.random((n, 3)) < 0.3)
    full = rng.normal(size=(n, 2)) + np.array([0, 50])
    X = np.column_stack([dummies, doses, full, np.zeros(n), np.ones(n)])
    offset = rng.normal(0, 0.2, n)
    y = rng.poisson(np.exp(1.5 + X[:, 0] - X[:, 3] + 0.2 * X[:, 7] + 0.4 * X[:, 10] + offset))
    y[:15], X[20, 8] = 200, 500
    return X, y, {"offset": offset, "sample_weight": rng.integers(0, 3, n)}


MODELS = [
    *(pmt.MTRegressor(p) for p in (None, "lasso", "ridge", "elasticnet", "scad", "mcp")),
    pmt.MTRegressor(relax=True),
    pmt.MTRegressor(criterion="cv", cv=3),
    pmt.MTRegressor(family="negative_binomial"),
    pmt.MLRegressor(),
    pmt.RQLRegressor(),
    pmt.LSTRegressor(),
    pmt.RobustCountRegressor(),
    pmt.RobustCountRegressor(None),
]


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("seed", [0, 1])
def test_every_method_gives_the_dense_numbers(model, seed):
    X, y, extra = table(seed)
    S, offset = sparse.csr_array(X), extra["offset"]
    dense = pickle.loads(pickle.dumps(model.fit(X, y, **extra)))
    fit = pickle.loads(pickle.dumps(model.fit(S, y, **extra)))
    np.testing.assert_allclose(fit.coef_, dense.coef_, atol=1e-5)
    np.testing.assert_allclose(fit.predict(S, offset), dense.predict(X, offset), rtol=1e-4)
    np.testing.assert_array_equal(fit.outliers(S, y, offset), dense.outliers(X, y, offset))
    pd.testing.assert_frame_equal(fit.covariance(), dense.covariance(), rtol=1e-3, atol=1e-7)
    assert fit.score(S, y, offset=offset) == pytest.approx(dense.score(X, y, offset=offset), 1e-3)


@pytest.mark.parametrize("form", [sparse.csc_matrix, sparse.coo_array, sparse.lil_matrix])
def test_any_format_serves_and_is_left_alone(form):
    X, y, _ = table()
    S = form(X)
    fit = pmt.MTRegressor().fit(S, y)
    np.testing.assert_allclose(fit.coef_, pmt.MTRegressor().fit(X, y).coef_, atol=1e-5)
    np.testing.assert_array_equal(S.toarray(), X)


@pytest.mark.parametrize("model", [MODELS[1], MODELS[2], MODELS[6], MODELS[12]], ids=str)
def test_more_columns_than_rows(model):
    rng = np.random.default_rng(0)
    S = sparse.random_array((80, 200), density=0.2, random_state=rng, format="csr")
    y = rng.poisson(np.exp(2 + 2 * S.toarray()[:, 0]))
    dense = model.fit(S.toarray(), y).coef_
    np.testing.assert_allclose(model.fit(S, y).coef_, dense, atol=1e-4)


@pytest.mark.parametrize("model", [MODELS[1], MODELS[6], MODELS[9], MODELS[12]], ids=str)
def test_memory_follows_the_entries(model):
    rng = np.random.default_rng(0)
    n, p = 40_000, 10_000
    S = sparse.random_array((n, p), density=3 / p, random_state=rng, format="csr")
    S = sparse.hstack([rng.normal(size=(n, 1)), S], format="csr")
    y = rng.poisson(np.exp(1 + 0.5 * S[:, [0]].toarray().ravel()))
    y[:400] = 100 if not isinstance(model, pmt.MLRegressor) else y[:400]
    tracemalloc.start()
    model.fit(S, y).summary(), model.outliers(S, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 16
    assert model.coef_[0] == pytest.approx(0.5, abs=0.05)


@given(st.integers(0, 10_000), st.integers(1, 30), st.integers(1, 6))
@settings(max_examples=40, derandomize=True, deadline=None)
def test_products_equal_those_of_the_filled_in_columns(seed, n, q):
    rng = np.random.default_rng(seed)
    entries = sparse.random_array((q, n), density=0.4, random_state=rng, format="csr")
    entries.resize(q, n + 3)
    Z, weights = SparseColumns(entries, rng.normal(size=q), n), rng.random(n + 3)
    D, beta, A = sparse_columns.dense(Z), rng.normal(size=q), np.eye(q) + 1
    np.testing.assert_allclose(Z @ weights, D @ weights, atol=1e-12)
    np.testing.assert_allclose(beta @ Z, beta @ D, atol=1e-12)
    np.testing.assert_allclose(sparse_columns.gram(Z, weights), D * weights @ D.T, atol=1e-11)
    np.testing.assert_allclose(
        sparse_columns.quadratic_forms(Z, A), np.diag(D.T @ A @ D), atol=1e-11
    )
