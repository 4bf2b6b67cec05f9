"""The sampler against quadrature and its own prior, and its guide against linear algebra."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import special, stats

import pmt
from pmt._kernels.loops import random_numbers, row_model, spike_slab, sweeps
from pmt._kernels.loops.row_model import DISPERSION, FOLLOWS, INFLATED, PLACE, SCATTERED, WIDTH
from pmt.fitting.averaging import chain, sampler
from pmt.fitting.averaging.design_effects import Dependence
from pmt.fitting.averaging.variables import SampledVariables
from pmt.fitting.belonging import responses
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.search.data.scaling import standardize

FAMILIES = {
    "gaussian": pmt.Gaussian(),
    "poisson": pmt.Poisson(),
    "negative_binomial": pmt.NegativeBinomial(2),
    "gamma": pmt.Gamma(2),
    "binomial": pmt.Binomial(),
}


def standardized(X, y):
    sample = Sample(X, y.astype(float), np.ones(len(y)), np.zeros(len(y)))
    return standardize(sample, factors=np.ones(X.shape[1]), robust=False)


def plain_start(family, data, unit=1.0):
    """Return a start at 0, in a model with a known dispersion and no outliers."""
    rows = responses.rows_of(family, data.y, data.n * data.weights, unit)
    parameters = np.zeros(FOLLOWS + 1)
    parameters[DISPERSION] = responses.dispersion_of(family)
    rows = responses.without(rows, DISPERSION, SCATTERED, INFLATED)
    return chain.Start(responses.RowModel(rows, parameters, unit), np.zeros(len(data.X)))


def log_evidence(family, Z, y, precision):
    """Integrate the exact likelihood by Gauss-Hermite quadrature, with a flat intercept."""
    theta, prior = np.zeros(len(Z)), np.pad(precision, (1, 0))
    for _ in range(25):
        up, here, down = (family.deviance(y, theta @ Z + step) / 2 for step in (1e-3, 0, -1e-3))
        hessian = (Z * (up - 2 * here + down) / 1e-6) @ Z.T + prior
        theta -= np.linalg.solve(hessian, Z @ (up - down) / 2e-3 + prior @ theta)
    nodes, weights = special.roots_hermitenorm(21 if len(Z) < 4 else 5)
    points = np.array(list(itertools.product(nodes, repeat=len(Z))))
    logs = np.log(list(itertools.product(weights, repeat=len(Z)))).sum(axis=1)
    root = np.linalg.cholesky(np.linalg.inv(hessian))
    draws = theta + points @ root.T
    logs += (points**2).sum(axis=1) / 2 - ((draws @ prior) * draws).sum(axis=1) / 2
    logs -= family.deviance(np.tile(y, (len(draws), 1)), draws @ Z).sum(axis=1) / 2
    volume = np.log(root.diagonal()).sum() + np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    return special.logsumexp(logs) + volume


def exact_inclusion(family, X, y, unit):
    Z, p = np.vstack([np.ones(len(y)), ((X - X.mean(0)) / X.std(0)).T]), X.shape[1]
    models, logs = np.array(list(itertools.product([False, True], repeat=p))), []
    for own in models:
        k, slabs = own.sum(), chain.SLABS * unit**2
        each = [log_evidence(family, Z[np.append(True, own)], y, np.eye(k) / v) for v in slabs]
        logs.append(
            special.logsumexp(each) - chain.DECAY * np.log(k + 1) - np.log(special.comb(p, k))
        )
    return special.softmax(logs) @ models


def sampled_inclusion(family, X, y, unit, monkeypatch, factors=()):
    monkeypatch.setattr(sampler, "CHECKS", (8000,))
    data = standardized(X, y)
    variables = SampledVariables.of(data, list(factors), selects=True)
    warm = sampler.Sampler(data, variables, plain_start(family, data, unit))
    (posterior,) = warm.posteriors(Dependence(np.ones(len(y))))
    return posterior.inclusion[1:]


@pytest.mark.parametrize("name", FAMILIES)
def test_inclusion_is_that_of_the_exact_posterior(name, monkeypatch):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    X = rng.normal(size=(40, 3)) + 0.7 * rng.normal(size=(40, 1))
    X[:, 1] = X[:, 0] + 0.5 * X[:, 1]  # so that these two also move as a pair
    y = family.sample(0.3 + X @ [0.5, -0.4, 0.15] * (3 if name == "binomial" else 1), rng)
    exact = exact_inclusion(family, X, y, 1.0)
    assert ((exact > 0.1) & (exact < 0.9)).any()
    np.testing.assert_allclose(sampled_inclusion(family, X, y, 1.0, monkeypatch), exact, atol=0.015)


@pytest.mark.parametrize(("name", "marked"), [("binomial", 5), ("poisson", 7)])
def test_a_level_without_events(name, marked, monkeypatch):
    family, rng = FAMILIES[name], np.random.default_rng(2)
    X = np.column_stack([np.arange(60) < marked, rng.normal(size=60)])
    y = family.sample(np.zeros(60), rng) * (1 - X[:, 0])
    exact = exact_inclusion(family, X, y, 2.0)
    assert 0.3 < exact[0] < 0.99
    np.testing.assert_allclose(sampled_inclusion(family, X, y, 2.0, monkeypatch), exact, atol=0.03)


def test_complete_separation(monkeypatch):
    X = np.random.default_rng(3).normal(size=(10, 2))
    y = (X[:, 0] > 0).astype(float)
    found = sampled_inclusion(pmt.Binomial(), X, y, 2.0, monkeypatch)
    np.testing.assert_allclose(found, exact_inclusion(pmt.Binomial(), X, y, 2.0), atol=0.015)


def test_a_factor_whose_levels_all_have_an_effect_of_one_variance(monkeypatch):
    rng, family = np.random.default_rng(4), pmt.Poisson()
    X = 1.0 * (rng.choice(4, 50, p=[0.4, 0.3, 0.2, 0.1])[:, None] == [1, 2, 3])
    y = family.sample(X @ [0.5, -0.3, 0.2], rng)
    Z, differences = np.vstack([np.ones(50), X.T]), np.linalg.inv(np.eye(3) + 1)
    logs = [log_evidence(family, Z, y, differences / variance) for variance in chain.SLABS]
    gain = special.logsumexp(logs) - np.log(len(logs)) - log_evidence(family, Z[:1], y, np.eye(0))
    exact = special.expit(gain - chain.DECAY * np.log(2))
    found = sampled_inclusion(family, X, y, 1.0, monkeypatch, [np.arange(1, 4)])
    assert 0.1 < exact < 0.9 and found == pytest.approx(exact, abs=0.015)


def drawn_from_the_prior(name, Z, limits, rng):
    """Return coefficients, the rows' parameters and responses. The flat intercept is 0.5."""
    p, n = Z.shape[0] - 1, Z.shape[1]
    chances = np.arange(1, p + 2) ** -chain.DECAY
    beta = np.append(0.5, np.zeros(p))
    chosen = 1 + rng.choice(p, rng.choice(p + 1, p=chances / chances.sum()), replace=False)
    beta[chosen] = rng.normal(0, rng.choice(chain.SLABS) ** 0.5, len(chosen))
    parameters = np.zeros(FOLLOWS + 1)
    for which, (low, high) in enumerate(limits):
        is_absent = which in (SCATTERED, INFLATED) or (which == DISPERSION and name == "poisson")
        if high > low and not (is_absent and rng.random() < 0.5):
            parameters[which] = low * (high / low) ** rng.random()
    parameters[FOLLOWS] = rng.random() < 0.5
    least = np.log((4 + 3 * parameters[DISPERSION]) * (1 + parameters[WIDTH]))
    parameters[PLACE] = least + rng.gamma(3)

    def responses_at(eta, dispersion):
        if name in ("gaussian", "binomial"):
            return (pmt.Gaussian(dispersion**0.5) if name == "gaussian" else pmt.Binomial()).sample(
                eta, rng
            )
        means = np.exp(eta) * (rng.gamma(1 / dispersion, dispersion, n) if dispersion else 1)
        return means if name == "gamma" else rng.poisson(means)

    eta, dispersion, lot = beta @ Z, parameters[DISPERSION], rng.random(n)
    far = eta + 8 * dispersion**0.5 * rng.standard_cauchy(n)
    scattered = {"gaussian": far, "binomial": rng.random(n) < 0.5}.get(name, 0)
    y = np.where(lot < parameters[SCATTERED], scattered, responses_at(eta, dispersion))
    inflated = responses_at(parameters[PLACE] + parameters[FOLLOWS] * eta, parameters[WIDTH] or 1)
    return beta, parameters, np.where(lot > 1 - parameters[INFLATED], inflated, y).astype(float)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "gamma", "poisson"])
def test_simulation_based_calibration(name):
    """Data are drawn from the prior, so the truth is a draw from their posterior (Geweke, 2004).

    A chain that starts there must stay in the posterior: over many samples, each summary of its
    last state has the distribution of the truth's.
    """
    rng, family, pairs = np.random.default_rng(5), FAMILIES[name], []
    X = rng.normal(size=(48, 4)) + 1.5 * rng.normal(size=(48, 1))
    Z = np.vstack([np.ones(48), ((X - X.mean(0)) / X.std(0)).T])
    limits = np.array([[0.1, 1.0], [0.02, 0.2], [0.02, 0.2], [0.01, 1.0]])
    unused = {"gaussian": [INFLATED, WIDTH], "binomial": [DISPERSION, INFLATED, WIDTH]}
    limits[unused.get(name, [SCATTERED])] = 0
    for _ in range(600):
        beta, parameters, y = drawn_from_the_prior(name, Z, limits, rng)
        parameters[DISPERSION] += name == "binomial"
        data = standardized(X, y)
        rows = responses.rows_of(family, data.y, np.ones(48))
        rows = replace(
            rows, limits=limits, may_be_poisson=name == "poisson", log_odds_of_scattered=0.0
        )
        variables = SampledVariables.of(data, [], selects=True)
        guided = chain.Chain(
            data, variables, chain.Start(responses.RowModel(rows, parameters, 1.0), beta)
        )
        guided.state.rng[0] = rng.integers(2**40)
        guided.guide_by(sampler._warm_up(guided))
        run = guided.run(40, tunes=False)
        states = (beta, parameters), (run.draws[-1], run.parameters[-1])
        pairs.append(
            [[*(b[1:] != 0), np.arcsinh(9 * b[1:]).var(), *t[:3], *(t[:3] > 0)] for b, t in states]
        )
    differences = np.diff(np.array(pairs, float), axis=1)[:, 0]
    assert differences[:, :5].std(axis=0).all()
    assert (np.abs(differences.mean(axis=0)) <= 3.3 * stats.sem(differences)).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=12))
def test_rank_one_updates_give_the_guides_posterior(flips):
    rng = np.random.default_rng(0)
    data = standardized(rng.normal(size=(16, 6)), rng.poisson(2, 16))
    variables = SampledVariables.of(data, [], selects=True)
    guided = chain.Chain(data, variables, plain_start(pmt.Poisson(), data))
    guided.guide_by(None)
    model = guided.state.model
    spike_slab.begin(model, guided.state.beta)
    for j in flips:
        spike_slab.flip(model, j)
    H, members = data.X @ data.X.T, model.members[: np.count_nonzero(model.places >= 0)]
    gradient, k, rows = data.X @ (data.y - 1), len(members), H[members]
    V = np.linalg.inv(
        rows[:, members] + np.diag((members > 0) / model.slabs.variances[sweeps.SINGLES])
    )
    np.testing.assert_allclose(model.covariance[:k, :k], V, atol=1e-10)
    np.testing.assert_allclose(model.means[:k], V @ gradient[members], atol=1e-10)
    np.testing.assert_allclose(model.scores, gradient - model.means[:k] @ rows, atol=1e-9)
    np.testing.assert_allclose(model.information, np.diag(H - rows.T @ V @ rows), atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_and_their_derivatives(name):
    family, eta = FAMILIES[name], np.linspace(-1, 2, 40)
    y = family.sample(eta, np.random.default_rng(0)).astype(float)
    rows, mean = responses.rows_of(family, y, np.ones(40)), family.mean(eta)
    expected = {
        "gaussian": lambda: stats.norm.pdf(y, eta),
        "poisson": lambda: stats.poisson.pmf(y, mean),
        "negative_binomial": lambda: stats.nbinom.pmf(y, 2, 2 / (2 + mean)),
        "gamma": lambda: y * stats.gamma.pdf(y, 2, scale=mean / 2),
        "binomial": lambda: stats.bernoulli.pmf(y, mean),
    }[name]()
    dispersion, sums = responses.dispersion_of(family), np.zeros((4, 40))
    down, here, up = (row_model.log_densities(rows, eta + k, dispersion) for k in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(np.exp(here), expected, rtol=1e-9)
    row_model.add_derivatives(rows, eta, dispersion, np.ones(40), sums)
    np.testing.assert_allclose(sums[row_model.SCORE], (up - down) / 2e-3, atol=1e-5)
    np.testing.assert_allclose(sums[row_model.CURVATURE], (2 * here - up - down) / 1e-6, atol=1e-4)


def test_the_random_numbers_are_normal_and_independent():
    rng = np.zeros(1, int)
    draws = np.array([random_numbers.normal(rng) for _ in range(20_000)])
    assert stats.kstest(draws, "norm").pvalue > 0.01
    assert stats.pearsonr(draws[1:], draws[:-1]).pvalue > 0.01
