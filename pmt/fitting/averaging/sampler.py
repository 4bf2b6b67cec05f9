"""Run the averaged model's chain until its answer is precise enough, and sum it up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmt._kernels.loops.row_model import (
    CURVATURE,
    DISPERSION,
    FOLLOWS,
    INFLATED,
    REGULAR,
    SCATTERED,
    SCORE,
)
from pmt.arrays import FloatArray, IntArray
from pmt.fitting import progress
from pmt.fitting.averaging.chain import Chain, Start, Sweeps
from pmt.fitting.averaging.design_effects import Dependence
from pmt.fitting.averaging.small_effects import unexplained_share
from pmt.fitting.averaging.variables import SampledVariables
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.data.standardized import Standardized

_WARM_UP = (1, 2, 5, 12)  # sweeps after each of which the guide is fitted again; they are dropped
CHECKS = (32, 64, 128, 256, 512)  # the further sweeps after which the sampler may stop
_BATCHES = 8  # of neighbouring sweeps, whose means give the Monte Carlo errors
_MOST_VISITED, _RARE = 600, 0.1  # beyond so many columns, the mean leaves out the rarest
_FALLING, _MOST_REPEATS = 4.0, 40  # a stage is repeated while the dispersion falls by this factor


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
    uses_outliers: bool  # most draws have inflated ones that are multiples of their means
    unselected: float  # the variance of a linear predictor that comes from small effects
    scattered: float  # the share of such outliers
    sweeps: int
    error: float  # the Monte Carlo variance of the mean, as a share of the posterior variance
    inclusion_error: float  # the largest Monte Carlo error of a probability

    def distance(self, beta: FloatArray) -> float:
        """Return the squared distance from the mean, in deviance."""
        deviation = (beta - self.mean)[self.visited]
        return float(deviation @ self.information @ deviation)


def _squared_distances(deviations: FloatArray, information: FloatArray) -> FloatArray:
    return np.einsum("ak,ak->a", deviations @ information, deviations)


def _summarise(data: Standardized, order: IntArray, sweeps: Sweeps, unselected: float) -> Posterior:
    """`order` lists the columns by their contents, which settles ties."""
    count, mean, inclusion = len(sweeps.draws), sweeps.means.mean(0), sweeps.inclusion.mean(0)
    inclusion, row_means = inclusion.clip(0, 1), sweeps.row_sums / count
    visited = order[(mean[order] != 0) | (order == 0)]
    visited = visited[np.argsort(-inclusion[visited].round(9), kind="stable")]
    if len(visited) > (most := max(_MOST_VISITED, 2 * len(sweeps.draws[-1].nonzero()[0]))):
        is_rare = inclusion[visited] <= min(inclusion[visited[most]], _RARE)
        mean[visited[is_rare]], visited = 0.0, visited[~is_rare]
    information = sparse_columns.gram(data.X[visited], row_means[CURVATURE])
    draws = sweeps.draws[:, visited]
    variance = _squared_distances(draws - mean[visited], information).mean()
    batches = (sweeps.means - mean)[:, visited].reshape(_BATCHES, -1, len(visited)).mean(axis=1)
    error = _squared_distances(batches, information).mean() / (_BATCHES - 1)
    spread = sweeps.inclusion.reshape(_BATCHES, -1, len(mean)).mean(axis=1).std(axis=0)
    dispersions = sweeps.parameters[:, DISPERSION]
    has_outliers = sweeps.parameters[:, [SCATTERED, INFLATED]].any(axis=1).mean() > 0.5
    return Posterior(
        mean=mean,
        inclusion=inclusion,
        draws=draws,
        visited=visited,
        information=information,
        regular=row_means[REGULAR].clip(0, 1) if has_outliers else np.ones(len(data.y)),
        dispersion=float(dispersions.sum() / max(np.count_nonzero(dispersions), 1)),
        is_dispersed=bool(np.count_nonzero(dispersions) > count / 2),
        scattered=float(sweeps.parameters[:, SCATTERED].mean()),
        uses_outliers=bool(sweeps.parameters[:, [INFLATED, FOLLOWS]].all(axis=1).mean() > 0.5),
        unselected=unselected,
        sweeps=count,
        error=float(error / max(variance, 1e-300)),
        inclusion_error=float(spread.max() / np.sqrt(_BATCHES - 1)),
    )


def _warm_up(chain: Chain) -> Sweeps:
    """Find the posterior, and a guide that fits it. Return the last sweeps."""
    for count in _WARM_UP[:2]:  # the columns may change which explanation is best
        chain.explain()
        chain.guide_by(None)
        past = chain.run(count, tunes=True)
    # From a start that is very far off, the dispersion takes long to fall.
    for count in _WARM_UP[2:]:
        for _ in range(_MOST_REPEATS):
            chain.guide_by(past)
            past = chain.run(count, tunes=True)
            first, last = past.parameters[[0, -1], DISPERSION]
            if not first > _FALLING * last > 0:
                break
    return past


def _allow_for_dependence(
    chain: Chain, past: Sweeps, factors: list[IntArray], dependence: Dependence
) -> Sweeps:
    """Scale the evidence by the design effects, which are found again as the model changes."""
    for count in (*_WARM_UP[2:], _WARM_UP[2]):
        chain.temper(past, dependence, factors)
        chain.guide_by(None)
        past = chain.run(count, tunes=True)
    return past


def _widened(posterior: Posterior, kept: IntArray, q: int) -> Posterior:
    """Give the columns that were not looked at a mean and a probability of 0."""
    mean, inclusion = np.zeros((2, q))
    mean[kept], inclusion[kept] = posterior.mean, posterior.inclusion
    return replace(posterior, mean=mean, inclusion=inclusion, visited=kept[posterior.visited])


class Sampler:
    """One chain with fixed random numbers, warmed up, on the columns that are worth a look."""

    def __init__(self, data: Standardized, variables: SampledVariables, start: Start) -> None:
        score, curvature = start.model.sums(data.eta(start.beta))[[SCORE, CURVATURE]]
        some, self.variables, self.kept = variables.candidates(data, start.beta, score, curvature)
        self.chain = Chain(some, self.variables, start._replace(beta=start.beta[self.kept]))
        self.past, self.q = _warm_up(self.chain), len(start.beta)

    @property
    def beta(self) -> FloatArray:
        """The present draw of all the coefficients."""
        beta = np.zeros(self.q)
        beta[self.kept] = self.chain.state.beta
        return beta

    @property
    def regular(self) -> FloatArray:
        """Each row's probability of being regular, in the last sweeps of the warm-up."""
        return self.past.row_sums[REGULAR] / len(self.past.draws)

    def posteriors(self, dependence: Dependence) -> Iterator[Posterior]:
        """Go on, and yield the posterior at each of the `CHECKS`."""
        chain, variables, parts, done = self.chain, self.variables, [], 0
        order = np.concatenate([variables.forced, *variables.factors, variables.singles])
        past = self.past
        if variables.count and not dependence.is_plain:
            past = _allow_for_dependence(chain, past, variables.factors, dependence)
        chain.guide_by(past)
        for count in CHECKS:
            parts.append(chain.run(count - done, tunes=False))
            sweeps, done = Sweeps.joined(parts), count
            sweeps.inclusion[:, variables.forced] = 1.0
            if not dependence.is_plain:
                sweeps = sweeps._replace(draws=chain.widened(sweeps.draws))
            progress.say(f"averaging: {count} sweeps")
            posterior = _summarise(chain.data, order, sweeps, self._unselected(sweeps))
            yield _widened(posterior, self.kept, self.q)

    def _unselected(self, sweeps: Sweeps) -> float:
        chain, singles = self.chain, self.variables.singles
        columns = int(np.sum(sweeps.inclusion[:, singles].mean(axis=0) < 0.5))
        # Columns that were kept for their scores say nothing of the others'.
        mean_square = sweeps.idle_tests.mean() if len(self.kept) == self.q else 1.0
        information = sweeps.row_sums[CURVATURE].sum() / len(sweeps.draws)
        n = float(chain.state.rows.frequencies.sum())
        share = unexplained_share(mean_square, n, columns, chain.overlap)
        return share * min(n / information, chain.start.model.unit**2)
