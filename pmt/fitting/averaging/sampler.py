"""The sampler of the averaged model. A round draws the rows' parameters, and then the columns."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray, IntArray
from pmt.fitting import progress
from pmt.fitting.averaging.column_sampler import ColumnSampler
from pmt.fitting.averaging.explanations import explain, explain_labels
from pmt.fitting.averaging.row_sampler import Classes, Mixture, RowModel, RowSampler, is_near
from pmt.fitting.averaging.variables import SampledVariables
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

# Rounds after which the sampler may stop. The first quarter of them is dropped.
CHECKS = (8, 16, 32, 64, 128)
_SECOND_LOOK = 3  # the round at which the explanations are compared again, if the columns changed
_SEED = 0
_MOST_VISITED, _RARE = 600, 0.1  # beyond so many columns, the mean leaves out the rarest


class Start(NamedTuple):
    """Where the sampler begins."""

    beta: FloatArray
    mixture: Mixture
    classes: Classes


class _Round(NamedTuple):
    means: FloatArray  # (scans, q)
    draws: FloatArray
    inclusion: FloatArray
    parameters: tuple[float, bool, bool, bool]  # the dispersion; is there one; outliers; near ones


@dataclass(frozen=True)
class Posterior:
    """Averages over the draws, on the standardized scale.

    Distances between coefficients are measured by `information`, which covers the `visited`
    columns. They are listed by falling probability, with each factor's dummies together.
    """

    mean: FloatArray  # (q,)
    inclusion: FloatArray  # (q,)
    visited: IntArray
    draws: FloatArray  # (draws, visited)
    information: FloatArray
    regular: FloatArray  # each row's probability of being no outlier; 1 if there are probably none
    dispersion: float  # given that there is one
    is_dispersed: bool  # more probably than not
    may_be_a_tail: bool  # the counts are dispersed, and their outliers lie only just beyond them
    rounds: int
    error: float  # the Monte Carlo variance of the mean, as a share of the posterior variance

    def distance(self, beta: FloatArray) -> float:
        """Return the squared distance from the mean, in deviance."""
        deviation = (beta - self.mean)[self.visited]
        return float(deviation @ self.information @ deviation)


def _squared_distances(deviations: FloatArray, information: FloatArray) -> FloatArray:
    return np.einsum("ak,ak->a", deviations @ information, deviations)


def _summarise(
    data: Standardized, order: IntArray, rounds: list[_Round], rows: FloatArray, done: int
) -> Posterior:
    """`rows` holds each row's mean probability of being regular, and its mean curvature."""
    means = np.array([one_round.means.mean(axis=0) for one_round in rounds])
    mean, inclusion = (
        means.mean(axis=0),
        np.mean([one_round.inclusion for one_round in rounds], axis=0),
    )
    visited = order[(mean[order] != 0) | (order == 0)]
    visited = visited[np.argsort(-inclusion[visited].round(9), kind="stable")]
    if len(visited) > (most := max(_MOST_VISITED, 2 * len(rounds[-1].means[-1].nonzero()[0]))):
        is_rare = inclusion[visited] <= min(inclusion[visited[most]], _RARE)
        mean[visited[is_rare]], visited = 0.0, visited[~is_rare]
    information = sparse_columns.gram(data.X[visited], rows[1])
    draws = np.concatenate([one_round.draws for one_round in rounds])[:, visited]
    variance = _squared_distances(draws - mean[visited], information).mean()
    # Neighbouring rounds resemble each other, so their means are taken in batches.
    batches = (means - mean)[:, visited].reshape(6, -1, len(visited)).mean(axis=1)
    error = _squared_distances(batches, information).mean() / (len(batches) - 1)
    dispersion, p_dispersed, p_outliers, p_near = np.mean(
        [one_round.parameters for one_round in rounds], axis=0
    )
    return Posterior(
        mean=mean,
        inclusion=inclusion,
        draws=draws,
        visited=visited,
        information=information,
        regular=rows[0].clip(0, 1) if p_outliers > 0.5 else np.ones(len(data.y)),
        dispersion=float(dispersion / (p_dispersed or 1.0)),
        is_dispersed=bool(p_dispersed > 0.5),
        may_be_a_tail=bool(p_near > 0.5),
        rounds=done,
        error=float(error / max(variance, 1e-300)),
    )


def _rounds(
    data: Standardized, variables: SampledVariables, model: RowModel, start: Start
) -> Iterator[tuple[_Round, FloatArray]]:
    """Yield each round, with the rows' probabilities of being regular and their curvature."""
    (beta, mixture, classes), response = start, model.response
    rng, weights = np.random.default_rng(_SEED), response.frequencies / response.n
    rows = RowSampler(model, rng)
    chain = ColumnSampler(data, variables, beta, response.n, response.unit)
    chain.climb(partial(model.derivatives, mixture, classes))
    drawn, high_eta, first = chain.eta(chain.slopes), 0.0, set(chain.members.tolist())
    for done in itertools.count():
        looks_again = done == _SECOND_LOOK and set(chain.members.tolist()) != first
        if model.has_inflated and (done == 0 or looks_again):
            eta = chain.eta(chain.slopes)
            _, mixture, classes, shift = explain(model, mixture, classes, eta)
            chain.slopes[0] += shift
            drawn, high_eta = drawn + shift, quantile(eta, weights, 0.75) + shift
        if model.has_wrong_labels and done in (0, _SECOND_LOOK):
            linear = chain.eta(chain.slopes) - data.offset
            mixture, factor = explain_labels(model, mixture, linear, data.offset)
            chain.slopes, drawn = factor * chain.slopes, drawn + (factor - 1) * linear
        mixture, classes = rows.step(mixture, drawn, high_eta)
        score, curvature = chain.climb(partial(model.derivatives, mixture, classes))
        means, draws, inclusion = chain.step(rng, score, curvature)
        drawn = chain.eta(draws[-1, chain.members])
        has_outliers = mixture.scattered.is_present or mixture.inflated.is_present
        parameters = (
            mixture.dispersion.value,
            mixture.dispersion.is_present,
            has_outliers,
            is_near(mixture, high_eta),
        )
        yield _Round(means, draws, inclusion, parameters), np.array([classes.regular, curvature])


def _widened(posterior: Posterior, kept: IntArray, q: int) -> Posterior:
    """Give the columns that were not looked at a mean and a probability of 0."""
    mean, inclusion = np.zeros((2, q))
    mean[kept], inclusion[kept] = posterior.mean, posterior.inclusion
    return replace(posterior, mean=mean, inclusion=inclusion, visited=kept[posterior.visited])


def sample(
    data: Standardized, variables: SampledVariables, model: RowModel, start: Start
) -> Iterator[Posterior]:
    """Run one chain, with fixed random numbers. Yield the posterior at each of the `CHECKS`."""

    def at_start() -> tuple[FloatArray, FloatArray]:
        return model.derivatives(start.mixture, start.classes, data.eta(start.beta))

    some, variables, kept = variables.candidates(data, start.beta, at_start)
    order = np.concatenate([variables.forced, *variables.factors, variables.singles])
    chain = _rounds(some, variables, model, start._replace(beta=start.beta[kept]))
    rounds, total, totals = [], np.zeros((2, len(data.y))), {}
    for done, (one_round, rows) in zip(range(1, CHECKS[-1] + 1), chain, strict=False):
        rounds.append(one_round)
        total += rows
        if 4 * done in CHECKS:
            totals[done] = total.copy()
        if done in CHECKS:
            progress.say(f"averaging: {done} rounds")
            rows = (total - totals.pop(done // 4)) / (done - done // 4)
            yield _widened(
                _summarise(some, order, rounds[done // 4 :], rows, done), kept, len(data.X)
            )
