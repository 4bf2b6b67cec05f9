"""Each compiled loop gives what its NumPy twin gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse
from twins import counts, searches, starts

import pmt
from pmt._kernels.loops import path, residuals, sensitivity
from pmt._kernels.loops.contamination import contaminated_likelihood
from pmt._kernels.loops.huber import huber_fit
from pmt._kernels.solver.fits import SEED
from pmt._kernels.solver.structures import Limits
from pmt.fitting.counts.em import MixtureModel
from pmt.fitting.counts.extended_fit import maximise
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.objective.losses import Huber, Likelihood, mt_loss
from pmt.fitting.objective.penalties import LASSO, RIDGE
from pmt.fitting.search.data.scaling import standardize
from pmt.fitting.search.data.sparse_columns import dense
from pmt.fitting.search.penalized.path import PathFinder
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.starts.forward import forward_search
from pmt.fitting.search.starts.sensitivity import robust_starts, stages_of
from pmt.fitting.search.subsets.relax import Supports
from pmt.inference.quasi import Deviance, estimate_dispersion

CASES = {
    "plain": {},
    "cluster": {"cluster": 0.1, "intercept": 0.0},
    "large counts": {"intercept": 4.0, "n": 90},
    "wide": {"n": 70, "p": 120},
    "dispersed, with weights": {"size": 2.0, "weighted": True, "n": 403},
}


def draw(
    seed, n=200, p=12, intercept=1.5, size=np.inf, cluster=0.0, weighted=False, as_sparse=False
):
    rng = np.random.default_rng(seed)
    X, offset = rng.normal(size=(n, p)), rng.uniform(-0.3, 0.3, n)
    X[:, 5:9] *= rng.random((n, 4)) < 0.3
    mean = np.exp(intercept + X[:, :6] @ [0.7, -0.5, 0, 0.2, 0, 0.4] + offset)
    mean *= rng.gamma(size, 1 / size, n) if size < np.inf else 1
    y = rng.poisson(mean * np.where(rng.random(n) < 0.08, 30, 1)).astype(float)
    k = round(cluster * n)
    X[:k, 0], y[:k] = rng.normal(4, 0.1, k), 90
    weights = rng.integers(1, 4, n).astype(float) if weighted else np.ones(n)
    sample = Sample(sparse.csr_array(X) if as_sparse else X, y, weights, offset)
    return standardize(sample, factors=np.ones(p), robust=True)


@pytest.fixture(params=[(case, seed) for case in CASES for seed in (0, 1)], ids=str)
def mt(request):
    case, seed = request.param
    return Problem(draw(seed, **CASES[case]), mt_loss(pmt.Poisson()))


def test_forward_search(mt):
    for width, tried in ((5.5, 3), (3.0, 10)):
        found = forward_search(mt, width, tried)
        assert_allclose(found, starts.forward_search(mt, width, tried), atol=1e-7)
    assert mt.kappa(found) == pytest.approx(starts.kappa(mt, found))


def test_two_stages(mt):
    for fraction in (0.3, 0.03):
        found = sensitivity.two_stages(stages_of(mt, 8, 2), fraction, 0.1 * fraction)
        assert_allclose(found, starts.two_stages(mt, 8, fraction, 0.1 * fraction), atol=1e-7)


def test_huber_fit_and_rescues(mt):
    wide, limits, empty = mt.data.p > mt.data.n, Limits(1e-3, 40, 30), mt.intercepts()[0]
    beta = empty + SEED * (not wide)
    expected = starts.huber_fit(mt, beta, wide, limits)
    huber = Problem(mt.data, Huber(mt.loss.family, mt.loss.rho))
    huber_fit(mt.bound, huber.variant(), beta, wide, limits)
    assert_allclose(beta, expected, atol=1e-7)
    assert_allclose(residuals.rescue(mt.bound, empty, beta), starts.rescue(mt, empty, beta))
    some = np.array([empty, beta, beta, forward_search(mt)])
    kept = residuals.distinct_starts(mt.bound, some, mt.data.tame)
    assert kept.tolist() == starts.distinct_starts(mt, some)


@pytest.mark.parametrize("penalty", [LASSO, RIDGE], ids=["lasso", "ridge"])
def test_tuned_path(mt, penalty):
    own, scale = robust_starts(mt, components=2, sparse=True), 4 * mt.data.n
    finder = PathFinder(
        Problem(mt.data, mt.loss, penalty), own, scale=scale, tol=1e-6, max_iter=500
    )
    route = finder._route(finder._ladder, np.log(mt.data.n) / scale)
    twin = searches.Path(finder._problem, route, finder._loose)
    length, best = twin.tune()
    assert path.tune(route, finder._loose) == (length, best)
    assert_allclose(route.path.betas[:length], twin.betas[:length], atol=1e-7)
    assert_allclose(route.path.df[:length], twin.df[:length], atol=1e-6)


def test_stepwise_search(mt):
    seeds = robust_starts(mt, components=2, sparse=True)
    costs = np.arange(len(mt.data.X)) * 1.5 / mt.data.n
    ours, twin = Supports(mt, costs), searches.Supports(mt, costs)
    for search in (ours, twin):
        search.nested(seeds)
    assert_allclose(ours.best, twin.best, atol=1e-7)
    for search in (ours, twin):
        search.climb()
    assert_allclose(ours.best, twin.best, atol=1e-7)


@pytest.fixture(params=[(case, kind) for case in CASES for kind in (False, True)], ids=str)
def settled(request):
    case, as_sparse = request.param
    data = draw(2, **CASES[case], as_sparse=as_sparse)
    model, beta = MixtureModel(data, None), forward_search(Problem(data, mt_loss(pmt.Poisson())))
    fit = model.settle(beta + SEED * (np.arange(len(beta)) < 7))
    return model, fit, dense(data.X[fit.beta != 0])


@pytest.mark.parametrize("size", [np.inf, 0.05, 3.0, 1e5])
def test_mixture(settled, size):
    own, eta = settled[0].counts, settled[1].eta
    assert_allclose(own.log_mass(eta, size), counts.log_mass(own.y, eta, size), 1e-7, 1e-8)
    found, (share, total) = own.mix(eta, size), counts.mix(own, eta, size)
    if found.share:
        assert (found.share, found.total) == pytest.approx((share, total), 1e-3)
    else:
        assert found.total <= total + 1e-6 <= found.total + settled[0].price


def test_em_reaches_the_maximum(settled):
    model, fit, Z = settled
    size, share, _, total = fit.posterior
    highest = counts.settle(
        model.counts, Z, model.data.offset, fit.beta[fit.beta != 0], size, share
    )
    assert share > 0 and total == pytest.approx(highest, abs=0.1)
    expected = counts.contaminated_likelihood(model.counts, fit.eta)
    assert contaminated_likelihood(model.counts.bound, fit.eta) == pytest.approx(expected)


def test_em_weighs_the_rows_as_a_new_problem_does(settled):
    model, fit, _ = settled
    for size in (2.0, np.inf, 7.0):
        posterior = fit.posterior._replace(size=size)
        search, problem = (
            model.supports(posterior, np.ones(len(fit.beta))),
            model.problem(posterior),
        )
        assert isinstance(problem.loss, Likelihood)
        assert_allclose(search.problem.rows(fit.beta), problem.rows(fit.beta), 1e-9, 1e-9)


@pytest.mark.parametrize("as_sparse", [False, True])
def test_newtons_method_for_the_extended_model(as_sparse):
    data = draw(3, n=600, size=3.0, weighted=True, as_sparse=as_sparse)
    data.y[::4] = 0
    own, X = MixtureModel(data, None).counts, dense(data.X)
    form = tuple(map(np.array, ([0, 1, 2, 6], [0, 6], [0, 7], [0])))
    start, g = np.zeros((4, len(X))), own.outlier_log_mass
    start[:, 0] = 1.0, -1.0, 1.0, -3.0
    fit = maximise(data, own, form, start, g=g, size=np.inf, gain=1e-10, max_iter=100)

    def negative(theta):
        parts = np.split(theta, [4, 6, 8])
        predictors = np.array([b @ X[columns] for b, columns in zip(parts, form, strict=True)])
        predictors[0] += data.offset
        prior = (theta[[5, 7]] ** 2).sum() / 200
        return prior - own.weights @ counts.extended_likelihood(own.y, predictors, g)

    expected = optimize.minimize(negative, fit.theta + 0.1)
    assert fit.converged and fit.value == pytest.approx(-expected.fun, abs=1e-5)
    assert_allclose(fit.theta, expected.x, atol=1e-3)
    likelihood, theta = fit.at_mean(data, fit.coefficients(len(X))[0])
    assert_allclose(fit.covariance, likelihood.covariance(likelihood.rows(theta)), 1e-6, 1e-12)


@pytest.mark.parametrize("dispersion", [0.0, 0.4])
@pytest.mark.parametrize("held", [0, 2])
def test_the_quasi_fit_under_constraints(dispersion, held):
    rng = np.random.default_rng(4)
    Z, offset = np.column_stack([np.ones(150), rng.normal(size=(150, 3))]), rng.random(150)
    y, weights = rng.negative_binomial(2, 0.3, 150) * 1.0, rng.random(150)
    start, fixed = rng.normal(0, 0.5, 4), rng.normal(size=(4, held))
    point = Deviance(Z, y, offset, weights, dispersion).minimum(
        start, 1e-12, fixed if held else None
    )[0]

    def deviance(theta):
        size = 1 / dispersion if dispersion else np.inf
        best = counts.log_mass(y, np.log(y + 1e-300), size)
        return 2 * weights @ (best - counts.log_mass(y, Z @ theta + offset, size))

    free = linalg.null_space(fixed.T) if held else np.eye(4)
    expected = optimize.minimize(lambda z: deviance(start + free @ z), np.zeros(4 - held))
    assert_allclose(point.theta, start + free @ expected.x, atol=1e-5)
    assert point.deviance == pytest.approx(expected.fun)
    shrink = 1 / (1 + estimate_dispersion(y, point.mu, weights, 0.9) * point.mu)
    squares = (y - point.mu) ** 2 / point.mu * shrink
    assert np.average(squares, weights=weights * point.mu * shrink) == pytest.approx(0.9, 1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_a_contrast_stays_held_where_the_deviance_has_no_curvature(seed):
    """One row's mean is held at e^35, where a negative binomial deviance is a straight line."""
    rng = np.random.default_rng(seed)
    columns = np.column_stack([np.ones(80), rng.normal(size=(80, 5)), np.arange(80) == 0])
    y, rotation = rng.poisson(5, 80).astype(float), np.linalg.qr(rng.normal(size=(7, 7)))[0]
    Z, offset, weights = columns @ rotation, np.zeros(80), np.ones(80)
    start = rotation.T @ np.array([0, 0, 0, 0, 0, 0, 35.0])
    point = Deviance(Z, y, offset, weights, 0.5).minimum(start, 1e-10, Z[:1].T)[0]
    others = Deviance(columns[1:, :6], y[1:], offset[1:], weights[1:], 0.5)
    assert Z[0] @ point.theta == pytest.approx(35, abs=1e-8)
    assert point.mu[1:] == pytest.approx(others.minimum(np.zeros(6), 1e-10)[0].mu, rel=1e-4)
