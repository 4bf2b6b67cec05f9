"""Inference, residuals, plots, and the start's sensitivity components."""

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from samples import counts
from scipy import optimize, stats

import pmt
from pmt._kernels.loops.sensitivity import sensitivity_components

X, Y, BETA = counts()


def test_ml_sandwich_and_residuals_match_statsmodels():
    expected = sm.GLM(Y, sm.add_constant(X), sm.families.Poisson()).fit(cov_type="HC0")
    model = pmt.MLRegressor(None).fit(X, Y)
    np.testing.assert_allclose(model.covariance(), expected.cov_params(), rtol=1e-4, atol=1e-8)
    bounds = model.summary(0.9)[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(bounds, expected.conf_int(0.1), atol=1e-5)
    np.testing.assert_allclose(model.deviance_residuals(X, Y), expected.resid_deviance, atol=1e-5)


def test_relaxed_intervals_cover_and_the_lasso_admits_shrinkage():
    covered = []
    for seed in range(300):
        table = pmt.MTRegressor(relax=True).fit(*counts(400, 5, seed)[:2]).summary().iloc[:3]
        covered.append((table["ci_lower"] < BETA[:3]) & (table["ci_upper"] > BETA[:3]))
    assert 0.92 < np.mean(covered) < 0.975
    assert not table["shrunk"].any()
    assert pmt.MTRegressor().fit(X, Y).summary()["shrunk"].all()


def test_outliers_and_weights_mark_the_planted_rows():
    model = pmt.MTRegressor().fit(X, Y)
    assert list(np.flatnonzero(model.outliers(X, Y))) == list(range(12))
    assert model.robust_weights_[:12].max() == 0 < model.robust_weights_[12:].min()
    low, high = model.outlier_bounds(X)
    assert -5.5 < low < -3.3 and 3.5 < high < 5.5


@pytest.mark.parametrize("mu", [0.5, 4.0, 40.0])
def test_breakdown_bound_by_direct_summation(mu):
    k = np.arange(200)

    def risk(m):
        rho = 1 - np.maximum(1 - ((np.sqrt(k) - m) / 2.3) ** 2, 0) ** 3
        return stats.poisson.pmf(k, mu) @ rho

    least = optimize.minimize_scalar(risk, bounds=(max(mu**0.5 - 1, 0), mu**0.5 + 1)).fun
    rise = min(risk(0), 1) - least
    assert pmt.breakdown_bound([mu]) == pytest.approx(rise / (1 + rise), abs=1e-5)


def test_sensitivity_components_against_leave_one_out_fits():
    rng = np.random.default_rng(0)
    Z, y = rng.normal(size=(25, 3)), rng.normal(size=25)
    fitted = Z @ np.linalg.lstsq(Z, y)[0]
    moves = np.array(
        [fitted - Z @ np.linalg.lstsq(np.delete(Z, j, 0), np.delete(y, j))[0] for j in range(25)]
    )
    expected = moves @ np.linalg.svd(moves)[2][:2].T
    found = sensitivity_components(Z.T.copy(), y - fitted, np.ones(25), 2)
    np.testing.assert_allclose(np.abs(found), np.abs(expected.T), atol=1e-10)


def test_plots_show_the_fit():
    model, axes = pmt.MTRegressor().fit(X, Y), Figure().subplots(3)
    curves = [line.get_ydata() for line in pmt.plot_path(model, axes[0]).lines]
    assert any(np.array_equal(curve, model.path_.coefs[:, 0]) for curve in curves)
    assert pmt.plot_criterion(model, axes[1]).lines[1].get_ydata().min() == model.criterion_
    marked = pmt.plot_residuals(model, X, Y, ax=axes[2]).collections[1].get_offsets()
    assert list(marked[:, 0]) == list(range(12))
    with pytest.raises(ValueError, match="no path"):
        pmt.plot_path(pmt.MTRegressor(None).fit(X, Y))
