"""The loops' small parts, against NumPy and SciPy."""

import copy
import pickle

import numba
import numpy as np
import pytest
import twins
from hypothesis import Phase, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special

import pmt
from pmt._kernels.loops import column_sums, matrices, ranges, scaling, special as ours, vectors
from pmt._kernels.solver import linalg, structures as s
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.search.data import scaling as standardization
from pmt.fitting.search.data.sparse_columns import dense

quick = settings(max_examples=150, deadline=None, derandomize=True, phases=[Phase.generate])


@quick
@given(st.integers(0, 2**32), st.integers(1, 60), st.integers(1, 40), st.floats(0.01, 1))
def test_quantiles_and_order(seed, n, levels, level):
    rng = np.random.default_rng(seed)
    values, weights = rng.integers(levels, size=n) * 1.0, rng.integers(3, size=n) * 1.0
    weights[0] += 1
    assert vectors.quantile(values, weights, level) == twins.quantile(values, weights, level)
    order = vectors.by_falling(values, np.arange(n))
    assert order.tolist() == np.argsort(-values, kind="stable").tolist()


@quick
@given(st.integers(0, 2**32), st.integers(2, 80), st.floats(0.5, 30), st.floats(0, 0.9))
def test_the_screen_misses_no_wild_column(seed, n, df, zeros):
    rng = np.random.default_rng(seed)
    X, weights = rng.standard_t(df, (20, n)) * (rng.random((20, n)) > zeros), rng.random(n)
    scaling.screen(X, weights, 10.0, suspect := np.zeros(20, bool))
    assert not (standardization._wild(X, weights).any(axis=1) & ~suspect).any()


def test_the_screen_clears_normal_columns():
    X = np.random.default_rng(0).normal(size=(50, 1000))
    scaling.screen(X, np.ones(1000), 10.0, suspect := np.ones(50, bool))
    assert not suspect.any()


def test_special_functions():
    @numba.njit
    def evaluate(x):
        return ours.log(x), ours.log1p(x), *ours.gamma_terms(x)

    x = np.geomspace(1e-7, 1e100, 2000)
    expected = np.log(x), np.log1p(x), special.gammaln(x), special.digamma(x), special.zeta(2, x)
    found = np.array([evaluate(own) for own in x]).T
    assert_allclose(found[:2], expected[:2], rtol=1e-14)
    assert_allclose(found[2:], expected[2:], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("as_sparse", [False, True])
def test_sums_over_columns(as_sparse):
    rng, n = np.random.default_rng(0), 4203
    X = rng.normal(size=(n, 6)) * (rng.random((n, 6)) < [0.1, 1, 0.3, 0.02, 0.9, 0.2])
    sample = Sample(sparse.csr_array(X) if as_sparse else X, np.ones(n), np.ones(n), np.zeros(n))
    data = standardization.standardize(sample, factors=np.ones(6), robust=False)
    chosen = np.array([0, 4, 2, 1])
    Z, weights = dense(data.X[chosen]), rng.normal(size=len(data.y))
    assert_allclose(column_sums.gathered(data.matrix, chosen), Z, atol=1e-12)
    assert_allclose(column_sums.weighted_gram(data.matrix, chosen, weights), (Z * weights) @ Z.T)


@pytest.mark.parametrize("smallest", [0.5, -0.5])
def test_absolute_inverse(smallest):
    axes, sizes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], [smallest, 2, 3]
    found = matrices.absolute_inverse((axes * sizes) @ axes.T)
    assert_allclose(found, (axes / np.abs(sizes)) @ axes.T)


@pytest.mark.parametrize("dropped", [[0], [20], [3, 17, 8]])
def test_a_row_leaves_a_cholesky_factor(dropped):
    Z = np.random.default_rng(0).normal(size=(21, 40))
    A, U = Z @ Z.T, np.zeros((24, 24))
    U[:21, :21] = np.linalg.cholesky(A).T
    for j in dropped:
        linalg.decouple(U, 21, j, np.zeros(24))
        A[j] = A[:, j] = np.eye(21)[j]
    assert_allclose(U[:21, :21], np.linalg.cholesky(A).T, atol=1e-12)


def test_a_record_refuses_what_a_kernel_would_misread():
    for factors in (np.ones(8)[::2], np.ones(4, np.float32), np.ones((2, 2))):
        with pytest.raises(TypeError, match="No matching definition"):
            s.BoundPenalty(0, 1.0, factors).pack()


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_copied_record_reads_its_own_arrays(copied):
    first = s.Matrix.of(np.ones((1, 8)))
    assert column_sums.gathered(first, np.array([0])).sum() == 8
    second = copied(first)
    second.dense[:] = 2
    assert column_sums.gathered(second, np.array([0])).sum() == 16


def test_a_ridge_among_enormous_counts_is_solved_in_every_direction():
    rng = np.random.default_rng(0)
    X = rng.random((100, 100))
    y = rng.poisson(np.exp(2 * X[:, 0]) * np.where(rng.random(100) < 0.1, 1e7, 1))
    found = pmt.MLRegressor("ridge", alpha=0.1, tol=1e-4).fit(X, y)
    Z = np.column_stack([np.ones(100), (X - X.mean(axis=0)) / X.std(axis=0)])
    ridge, mu = 0.1 * (np.arange(101) > 0), found.predict(X)
    gradient = Z.T @ (mu - y) / 100 + ridge * np.append(0, found.coef_ * X.std(axis=0))
    decrement = gradient @ np.linalg.solve((Z.T * mu) @ Z / 100 + np.diag(ridge), gradient)
    assert found.converged_ and decrement < 1e-4


def test_sums_over_ranges():
    rng = np.random.default_rng(0)
    values, weights = rng.integers(9, size=(3, 40)) * 1.0, rng.random(40)
    ends = np.sort(values[:, :4], axis=1)
    expected = [
        weights @ ((pair[low] <= own) & (own <= pair[high]))
        for own, pair in zip(values, ends, strict=True)
        for low, high in zip(*np.triu_indices(4), strict=True)
    ]
    assert_allclose(ranges.range_sums(values, ends, weights), expected)
