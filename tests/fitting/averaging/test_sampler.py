"""The sampler against enumeration, and its updates against linear algebra."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special, stats

import pmt
from pmt._kernels.loops import densities, spike_slab
from pmt.fitting.averaging import column_sampler, sampler
from pmt.fitting.averaging.responses import (
    BinomialResponse,
    CountResponse,
    GammaResponse,
    GaussianResponse,
)
from pmt.fitting.averaging.row_sampler import Classes, Mixture, Parameter, RowModel
from pmt.fitting.averaging.variables import SampledVariables
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.objective.mixture import Counts
from pmt.fitting.search.data.scaling import standardize

N = 80
RESPONSES = {
    "gaussian": (pmt.Gaussian(), 1.0, lambda y, w: GaussianResponse(y, w, 1.0)),
    "poisson": (pmt.Poisson(), 0.0, lambda y, w: CountResponse(Counts(y, w))),
    "negative_binomial": (pmt.NegativeBinomial(2), 0.5, lambda y, w: CountResponse(Counts(y, w))),
    "gamma": (pmt.Gamma(2), 0.5, GammaResponse),
    "binomial": (pmt.Binomial(), 1.0, lambda y, w: BinomialResponse(y, w, np.ones(len(y)))),
}


def standardized(X, y):
    sample = Sample(X, y.astype(float), np.ones(len(y)), np.zeros(len(y)))
    return standardize(sample, factors=np.ones(X.shape[1]), robust=False)


def log_evidence(family, Z, y, variances, rng):
    """Integrate the exact likelihood by importance sampling, for each variance of the slopes."""
    theta, k = np.zeros(len(Z)), len(Z) - 1
    for _ in range(15):
        up, here, down = (family.deviance(y, theta @ Z + step) / 2 for step in (1e-3, 0, -1e-3))
        hessian = (Z * (up - 2 * here + down) / 1e-6) @ Z.T + np.eye(k + 1)
        theta -= np.linalg.solve(hessian, Z @ (up - down) / 2e-3 + theta)
    found = []
    for variance in variances:
        precision = hessian + np.diag(np.append(0, np.full(k, 1 / variance)))
        centre = np.linalg.solve(precision, hessian @ theta)
        proposal = stats.multivariate_normal(centre, 1.3 * np.linalg.inv(precision))
        draws = proposal.rvs(400, rng).reshape(400, -1)
        logs = stats.norm.logpdf(draws[:, 1:], 0, variance**0.5).sum(axis=1)
        logs -= family.deviance(np.tile(y, (400, 1)), draws @ Z).sum(axis=1) / 2
        found.append(special.logsumexp(logs - proposal.logpdf(draws)))
    return special.logsumexp(found)


@pytest.mark.parametrize("name", RESPONSES)
def test_inclusion_is_that_of_the_exact_posterior(name, monkeypatch):
    family, dispersion, response_of = RESPONSES[name]
    rng, p = np.random.default_rng(1), 5
    X = rng.normal(size=(N, p)) + 0.7 * rng.normal(size=(N, 1))
    y = family.sample(0.3 + X[:, :2] @ [0.25, -0.2] * (3 if name == "binomial" else 1), rng)
    data, models = standardized(X, y), np.array(list(itertools.product([False, True], repeat=p)))
    response = response_of(data.y, N * data.weights)
    logs = [
        log_evidence(
            family,
            data.X[np.append(True, own), :N],
            y,
            column_sampler.SLABS * response.unit**2,
            rng,
        )
        - column_sampler.DECAY * np.log(own.sum() + 1)
        - np.log(special.comb(p, own.sum()))
        for own in models
    ]
    exact = special.softmax(logs) @ models
    monkeypatch.setattr(sampler, "CHECKS", (1600,))
    mixture = Mixture(Parameter(dispersion or 1, dispersion > 0), Parameter(0.01, False))
    start = sampler.Start(np.zeros(p + 1), mixture, Classes(np.ones(N), np.zeros(N), np.ones(N)))
    model = RowModel(response, has_outliers=False, estimates_dispersion=False)
    (posterior,) = sampler.sample(data, SampledVariables.of(data, [], selects=True), model, start)
    assert ((exact > 0.1) & (exact < 0.9)).any()
    np.testing.assert_allclose(
        posterior.inclusion[1:], exact, atol=0.1 if name == "binomial" else 0.06
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=12))
def test_rank_one_updates_give_the_posterior_of_the_members(flips):
    rng, q = np.random.default_rng(0), 7
    data = standardized(rng.normal(size=(16, q - 1)), np.ones(16))
    curvature, score = rng.uniform(0.5, 2, 16), rng.normal(size=16)
    H, sums = (data.X * curvature) @ data.X.T, np.zeros((2, q))
    spike_slab.column_sums(data.X, score, curvature, sums)
    hessian = spike_slab.Hessian(
        data.matrix, curvature, np.zeros((3, q)), np.full(q, -1), np.zeros(1, int)
    )
    whole, square = (np.zeros(q, int), np.zeros(1, int), np.zeros(q, int)), np.zeros((2, q, q))
    model = spike_slab.Model(*whole, np.zeros(q), *square, *np.zeros((2, q)))
    spike_slab.begin(model, hessian, sums, np.array([[2.0]]))
    for j in flips:
        spike_slab.remove(model, j) if model.places[j] >= 0 else spike_slab.add(
            model, hessian, j, 0.5
        )
    k = model.size[0]
    rows, members = H[model.members[:k]], model.members[:k]
    V = np.linalg.inv(rows[:, members] + 2 * np.eye(k))
    np.testing.assert_allclose(model.covariance[:k, :k], V, atol=1e-10)
    np.testing.assert_allclose(model.slopes[:k], V @ (data.X @ score)[members], atol=1e-10)
    np.testing.assert_allclose(model.scores, data.X @ score - model.slopes[:k] @ rows, atol=1e-9)
    np.testing.assert_allclose(model.information, np.diag(H - rows.T @ V @ rows), atol=1e-9)


@pytest.mark.parametrize("name", RESPONSES)
def test_densities_and_their_derivatives(name):
    family, dispersion, response_of = RESPONSES[name]
    eta = np.linspace(-1, 2, 40)
    y = family.sample(eta, np.random.default_rng(0)).astype(float)
    response, mean = response_of(y, np.ones(40)), family.mean(eta)
    expected = {
        "gaussian": lambda: stats.norm.pdf(y, eta),
        "poisson": lambda: stats.poisson.pmf(y, mean),
        "negative_binomial": lambda: stats.nbinom.pmf(y, 2, 2 / (2 + mean)),
        "gamma": lambda: y * stats.gamma.pdf(y, 2, scale=mean / 2),
        "binomial": lambda: stats.bernoulli.pmf(y, mean),
    }[name]()
    lines = response.densities(eta, np.array([dispersion]), np.array([-1e-3, 0, 1e-3]))
    np.testing.assert_allclose(lines[1], expected, rtol=1e-9)
    (down, here, up), (score, curvature) = np.log(lines), response.derivatives(eta, dispersion)
    np.testing.assert_allclose(score, (up - down) / 2e-3, atol=1e-5)
    np.testing.assert_allclose(curvature, (2 * here - up - down) / 1e-6, atol=1e-4)
    totals = densities.log_likelihoods(expected, np.array([0.3]), lines, y + 1)
    np.testing.assert_allclose(totals, np.log(expected + 0.3 * lines) @ (y + 1))
