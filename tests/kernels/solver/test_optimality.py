"""Optimality conditions, from formulas that share no code with the solver."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from samples import coefficients, counts
from scipy import optimize, stats

import pmt
from pmt._kernels.solver import penalty as kernel

pytestmark = pytest.mark.filterwarnings("ignore::pmt.PathEndWarning", "ignore::pmt.DataWarning")


def poisson_masses(mu):
    k = np.arange(int(mu + 12 * np.sqrt(mu) + 30))
    return k, stats.poisson.pmf(k, mu)


def psi(u):
    return 6 * u / 2.3**2 * np.maximum(1 - (u / 2.3) ** 2, 0) ** 2


def m_function(mu):
    k, mass = poisson_masses(mu)
    low, high = max(np.sqrt(mu) - 1, 0), np.sqrt(mu) + 0.5
    return optimize.brentq(lambda m: mass @ psi(np.sqrt(k) - m), low, high, xtol=1e-14)


def mt_slope(y, eta):
    down, m, up = (m_function(np.exp(eta + step)) for step in (-1e-5, 0, 1e-5))
    return -psi(np.sqrt(y) - m) * (up - down) / 2e-5


def rql_slope(y, eta):
    mu = np.exp(eta)
    k, mass = poisson_masses(mu)
    huber = np.clip((np.append(y, k) - mu) / np.sqrt(mu), -1.345, 1.345)
    return -(huber[0] - mass @ huber[1:]) * np.sqrt(mu)


SLOPES = {
    pmt.MTRegressor: mt_slope,
    pmt.RQLRegressor: rql_slope,
    pmt.MLRegressor: lambda y, eta: np.exp(eta) - y,
}


def gradient(model, X, y):
    """Return the loss's gradient and the slopes, both on the standardized scale."""
    eta = model.intercept_ + X @ model.coef_
    slope = np.array([SLOPES[type(model)](*row) for row in zip(y, eta, strict=True)])
    assert abs(slope.mean()) < 3e-5
    return slope @ ((X - X.mean(0)) / X.std(0)) / len(y), model.coef_ * X.std(0)


def check_elastic_net(model, X, y, ratio, factors=1.0):
    g, b = gradient(model, X, y)
    lam = model.alpha_ * factors * np.ones(len(b))
    residual = g + lam * ((1 - ratio) * b + ratio * np.sign(b))
    assert model.converged_
    assert (np.abs(residual) <= 3e-5 + lam * ratio * (b == 0)).all()


@pytest.mark.parametrize("estimator", SLOPES)
@pytest.mark.parametrize("shape", [(100, 8), (50, 150)])
@pytest.mark.parametrize(("penalty", "ratio"), [("lasso", 1), ("ridge", 0), ("elasticnet", 0.5)])
def test_tuned_fit_is_stationary(estimator, shape, penalty, ratio):
    X, y, _ = counts(*shape)
    model = estimator(penalty).fit(X, y)
    assert model.coef_.any()
    check_elastic_net(model, X, y, ratio)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(list(SLOPES)),
    st.integers(15, 50),
    st.integers(1, 70),
    st.integers(0, 999),
    st.floats(0.03, 1),
    st.sampled_from([0, 0.3, 1]),
)
def test_any_fixed_strength_is_stationary(estimator, n, p, seed, alpha, ratio):
    X, y, _ = counts(n, p, seed)
    factors = np.random.default_rng(seed).uniform(0.5, 2, p) * (np.arange(p) != 1)
    model = estimator(
        "elasticnet", alpha=alpha, l1_ratio=ratio, penalty_factor=factors, standardize="classical"
    )
    check_elastic_net(model.fit(X, y), X, y, ratio, factors)


def scad(lam, t, a=3.7):
    middle = (2 * a * lam * t - t**2 - lam**2) / (2 * (a - 1))
    return np.where(t <= lam, lam * t, np.where(t <= a * lam, middle, lam**2 * (a + 1) / 2))


def mcp(lam, t, gamma=3.0):
    return np.where(t <= gamma * lam, lam * t - t**2 / (2 * gamma), gamma * lam**2 / 2)


PENALTIES = {
    ("scad", None): lambda lam, b: scad(lam, np.abs(b)).sum(),
    ("mcp", None): lambda lam, b: mcp(lam, np.abs(b)).sum(),
    ("bridge", 0.5): lambda lam, b: lam * np.sum(np.abs(b) ** 0.5),
    ("bridge", 1.5): lambda lam, b: lam * np.sum(np.abs(b) ** 1.5),
    ("sign", None): lambda lam, b: lam * np.abs(b).sum() / np.linalg.norm(b),
}


@pytest.mark.parametrize(("name", "shape"), PENALTIES)
@pytest.mark.parametrize("size", [(100, 8), (60, 90)])
def test_other_penalties_reach_a_local_minimum(name, shape, size):
    X, y, _ = counts(*size)
    model = pmt.MTRegressor(name, penalty_shape=shape).fit(X, y)
    g, b = gradient(model, X, y)
    penalty = PENALTIES[name, shape]
    assert model.converged_ and b[0] > 0 > b[1] and 1 < model.df_ < len(y)
    for j, unit in enumerate(np.eye(len(b))):
        for step in np.array([1, -1]) * (1e-5 * abs(b[j]) or 1e-8):
            change = penalty(model.alpha_, b + step * unit) - penalty(model.alpha_, b)
            assert (g[j] * step + change) / abs(step) > -1e-4


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(
        [(kernel.SCAD, 3.7), (kernel.MCP, 3.0), (kernel.BRIDGE, 0.5), (kernel.BRIDGE, 1.5)]
    ),
    st.floats(0.01, 2),
    st.floats(0.05, 5),
    st.floats(-5, 5),
)
def test_proximal_step_beats_brute_force(penalty, lam, h, z):
    kind, shape = penalty
    formula = {kernel.SCAD: scad, kernel.MCP: mcp, kernel.BRIDGE: lambda lam, t: lam * t**shape}[
        kind
    ]
    b = np.append(kernel.prox(kind, shape, lam, h, z), np.linspace(-6, 6, 4001))
    objective = h * (b - z) ** 2 / 2 + formula(lam, np.abs(b))
    assert objective[0] <= objective.min() + 1e-9


def test_start_finds_the_global_minimum_of_a_small_problem():
    X, y, _ = counts(60, 1, outliers=0.25)
    X[:15] = -2.5
    model = pmt.MTRegressor(None).fit(X, y)
    knots = np.linspace(-6, 8, 300)
    m = [m_function(np.exp(eta)) for eta in knots]
    a, b = np.meshgrid(np.linspace(-1, 4, 150), np.linspace(-1, 3, 150))
    u = np.sqrt(y) - np.interp(a[..., None] + b[..., None] * X[:, 0], knots, m)
    loss = np.mean(1 - np.maximum(1 - (u / 2.3) ** 2, 0) ** 3, axis=-1)
    assert loss.min() - 5e-3 < model.objective_ < loss.min() + 1e-4


@pytest.mark.parametrize("shape", [(80, 6), (30, 70)])
def test_degrees_of_freedom_and_criteria(shape):
    X, y, _ = counts(*shape, outliers=0)
    n, p = shape
    prices = {"aic": 2, "bic": np.log(n), "ebic": np.log(n) + np.log(p)}
    for criterion, price in prices.items():
        model = pmt.MLRegressor("ridge", criterion=criterion).fit(X, y)
        mu, Z = model.predict(X), np.column_stack([np.ones(n), (X - X.mean(0)) / X.std(0)])
        gram = (Z.T * mu) @ Z
        ridge = n * model.alpha_ * np.diag(np.arange(p + 1) > 0)
        df = np.trace(np.linalg.solve(gram + ridge, gram))
        deviance = 2 * np.sum(stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mu))
        assert model.df_ == pytest.approx(df, rel=1e-3)
        assert model.criterion_ == pytest.approx(deviance + price * df, rel=1e-3)


def test_mt_criterion_is_calibrated():
    X, y, _ = counts(intercept=7.0)
    for calibrate, kappa in ((True, 8.90), (False, 1.0)):
        model = pmt.MTRegressor(None, calibrate=calibrate).fit(X, y)
        expected = kappa * 120 * model.objective_ + 9 * np.log(120)
        assert model.criterion_ == pytest.approx(expected, rel=1e-3)


def test_the_two_sides_of_ridge_agree():
    X, y, _ = counts(40, 90)
    rotated = pmt.MLRegressor("ridge", alpha=2.0).fit(X, y)
    plain = pmt.MLRegressor("elasticnet", alpha=2.0, l1_ratio=1e-12).fit(X, y)
    np.testing.assert_allclose(coefficients(rotated), coefficients(plain), atol=1e-6)
