"""The tests and intervals of `analyse`, against direct computation."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from pmt.inference import serial
from pmt.inference.hypotheses import Hypotheses
from pmt.inference.quasi import QuasiFit, estimate_dispersion
from pmt.inference.screening import Suspects, screen, two_sided_p_value
from pmt.inference.units import Units


def sample(seed, n=60):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    offset = rng.normal(0, 0.3, n)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * X[:, 1] + offset)))
    return X, y * 1.0, offset, Units.read(np.ones(n))


def glm(X, y, offset, dispersion):
    return sm.GLM(y, X, sm.families.NegativeBinomial(alpha=dispersion), offset=offset).fit(
        tol=1e-12
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_its_test_and_its_limits_are_those_of_the_deviance(seed):
    X, y, offset, units = sample(seed)
    tests = Hypotheses(fit := QuasiFit(X, y, offset, units))
    full = glm(X, y, offset, fit.dispersion)
    np.testing.assert_allclose(fit.coefficients, full.params, atol=1e-4)

    hats = full.get_influence(observed=False).hat_matrix_diag
    Z = X * np.sqrt(fit.mu / (1 + fit.dispersion * fit.mu))[:, None]
    shares = np.linalg.pinv(Z)[1] ** 2 / np.sum(np.linalg.pinv(Z)[1] ** 2)
    readings = [
        (1, 56),
        (shares @ (full.resid_pearson**2 / (1 - hats)), (1 - shares @ hats) / (shares @ shares)),
    ]

    def p_value(value):
        rise = (
            glm(X[:, [0, 2, 3]], y, offset + value * X[:, 1], fit.dispersion).deviance
            - full.deviance
        )
        return max(stats.f.sf(rise / variance, 1, df) for variance, df in readings)

    found = tests.estimate(np.eye(4)[1])
    assert [tests.test(np.array([1]))[0], found.p_value] == pytest.approx([p_value(0)] * 2, 5e-3)
    assert [p_value(found.lower), p_value(found.upper)] == pytest.approx([0.05, 0.05], rel=0.01)


def test_without_events_the_limit_is_that_of_the_likelihood():
    y, arm = np.repeat([0.0, 2, 3, 4], [30, 10, 10, 10]), np.repeat([0.0, 1], 30)
    tests = Hypotheses(QuasiFit(sm.add_constant(arm), y, 0 * y, Units.read(np.ones(60))))
    found, critical = (
        tests.estimate(np.array([0.0, 1])),
        tests.variance_ratio * stats.f.isf(0.05, 1, 29),
    )
    lowest = optimize.brentq(lambda ratio: 2 * 90 * np.log1p(1 / ratio) - critical, 1, 1e5)
    assert found.value == found.upper == np.inf and found.p_value < 1e-9
    assert np.exp(found.lower) == pytest.approx(lowest, rel=0.05)


def test_columns_that_repeat_each_other_have_no_test_of_their_own():
    X, y, offset, units = sample(0)
    tests = Hypotheses(QuasiFit(np.column_stack([X, 2 * X[:, 1]]), y, offset, units))
    alone = Hypotheses(QuasiFit(X, y, offset, units)).test(np.array([1]))
    assert np.isnan([tests.test(np.array([1]))[0], tests.estimate(np.eye(5)[4]).value]).all()
    assert tests.test(np.array([1, 4])) == pytest.approx(alone, rel=1e-3)


def test_the_serial_likelihood_by_brute_force():
    X, y, offset, units = sample(1, n=40)
    rows, time = (
        QuasiFit(X, y, offset, units).whitened,
        np.random.default_rng(0).integers(0, 60, 40),
    )
    found, gaps, b = serial.Serial(rows, time * 1.0), np.diff(np.unique(time)), rows.loadings
    logs, variances, Q, r = [], [], rows.Q, rows.residuals
    for reach in np.geomspace(np.median(gaps) / 2, np.ptp(time) / 5, 8):
        for strength in serial._STRENGTHS:
            process = np.outer(b, b) / np.mean(b**2) * np.exp(-abs(time[:, None] - time) / reach)
            inverse = np.linalg.inv(cov := np.eye(40) + strength * process)
            squares = (
                r @ (inverse - inverse @ Q @ np.linalg.inv(Q.T @ inverse @ Q) @ Q.T @ inverse) @ r
            )
            volume = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(Q.T @ inverse @ Q)[1]
            logs.append(-(volume + 36 * np.log(squares)) / 2)
            variances.append(squares / 36 * Q.T @ cov @ Q)
    expected = np.average(variances, axis=0, weights=np.exp(logs - max(logs)))
    np.testing.assert_allclose(found.covariance(np.eye(4)), expected, rtol=1e-6)


@pytest.mark.parametrize("dispersion", [0, 0.1, 2])
def test_two_sided_p_values(dispersion):
    y, law = (
        np.arange(30.0),
        stats.nbinom(1 / dispersion, 1 / (1 + 6 * dispersion)) if dispersion else stats.poisson(6),
    )
    expected = np.minimum(2 * np.minimum(law.cdf(y), law.sf(y - 1)), 1)
    np.testing.assert_allclose(
        two_sided_p_value(y, np.full(30, 6.0), dispersion), expected, rtol=1e-4
    )


def test_screening_takes_back_the_tail_and_finds_what_was_missed():
    X, y, offset, units = sample(2, n=300)
    is_suspect, none = y > np.quantile(y, 0.9), np.zeros(300, bool)
    assert not screen(X, y, offset, units, Suspects(is_suspect, none, y, 0 * y)).is_out.any()
    y[:8] = 150
    found = screen(X, y, offset, units, Suspects(none, none, y, 0 * y))
    assert np.flatnonzero(found.is_out).tolist() == list(range(8))


@pytest.mark.parametrize("seed", [1932, 2414, 3674, 3694, 4987, 5906, 7862])
def test_the_dispersion_settles_where_turns_between_it_and_the_means_would_swing(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(10, 60))
    X = rng.standard_t(3, size=(n, int(rng.integers(1, n // 4 + 1))))
    X = sm.add_constant(X - X.mean(axis=0))
    eta = rng.uniform(-1, 4) + X[:, 1] * rng.uniform(0, 2) + rng.normal(size=n) * rng.uniform(0, 2)
    y, units = rng.poisson(np.exp(eta.clip(-9, 12))) * 1.0, Units.read(np.ones(n))
    fit = QuasiFit(X, y, 0 * y, units)

    def asked_for(dispersion):
        mu = QuasiFit(X, y, 0 * y, units, dispersion=dispersion).mu
        return estimate_dispersion(y, mu, np.ones(n), fit.df / n)

    less, more = 0.99 * fit.dispersion, 1.01 * fit.dispersion
    assert asked_for(less) > less and asked_for(more) < more
