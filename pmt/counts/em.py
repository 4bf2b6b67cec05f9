"""A likelihood fit to the rows that belong: EM for the mixture of `objective.mixture`.

Each row is weighted by its chance of being regular (Dempster, Laird and Rubin, 1977). A gross
outlier then has no influence, and clean data get plain maximum likelihood.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from pmt.arrays import FloatArray, Mask
from pmt.objective.losses import Likelihood
from pmt.objective.mixture import (
    MOST_OUTLIERS,
    MOST_STEPS,
    WIDEST_ETA,
    Counts,
    Posterior,
    family_of,
)
from pmt.search.core.problem import Problem
from pmt.search.data.standardized import Standardized
from pmt.solver import structures as s

POISSON = math.inf  # as a size
SETTLED = 0.02  # a gain in log-likelihood that no comparison of models would notice
PROMISING = 0.5  # a larger model is fitted only if a score test promises this share of its price


@dataclass(frozen=True)
class MixtureFit:
    """Coefficients on the standardized scale, and the mixture at their means."""

    beta: FloatArray
    eta: FloatArray
    posterior: Posterior


class MixtureModel:
    """Fits the mixture to the `kept` rows.

    `size` is a number (`POISSON` is one), None to choose between Poisson and an estimated size, or
    "finite" to estimate a size in any case. Unless `robust`, no row is an outlier.
    """

    def __init__(self, data: Standardized, size: float | str | None, robust: bool = True) -> None:
        self.data, self.size, self.kept = data, size, data.weights > 0
        self.robust = robust
        self.price = math.log(max(data.n, 2.0)) / 2  # BIC's, for the size or the share of outliers
        self.counts = Counts(data.y, data.n * data.weights, self.price if robust else math.inf)

    def without(self, rows: Mask) -> "MixtureModel":
        """Return a mixture that ignores these rows too."""
        other = copy.copy(self)
        other.kept = self.kept & ~rows
        other.counts = self.counts.reweighted(self.counts.weights * other.kept)
        return other

    def evidence(self, posterior: Posterior) -> float:
        """Return the log-likelihood, less the prices of the size and of the share of outliers."""
        return posterior.total - self.price * ((posterior.size < POISSON) + (posterior.share > 0))

    def _hints_at_dispersion(self, eta: FloatArray, poisson: Posterior) -> bool:
        """Apply the score test of Dean and Lawless (1989) to the regular rows.

        Leaving out the outliers trims the tails, so then any excess of variance will do.
        """
        y, weights, mu = self.counts.y, self.weights(poisson), np.exp(np.minimum(eta, WIDEST_ETA))
        needed = PROMISING * math.sqrt(2 * self.price) * (poisson.share == 0)
        return bool(weights @ ((y - mu) ** 2 - y) > needed * math.sqrt(2 * weights @ (mu * mu)))

    def mix(self, eta: FloatArray, near: float = POISSON) -> Posterior:
        """Estimate the share of outliers and the size, which is probably `near` this if finite."""
        if isinstance(self.size, float):
            return self.counts.mix(eta, self.size)
        if self.size == "finite":
            return self.counts.overdispersed(eta, near)
        poisson = self.counts.mix(eta, POISSON)
        if poisson.share < MOST_OUTLIERS / 2 and not self._hints_at_dispersion(eta, poisson):
            return poisson
        return max(poisson, self.counts.overdispersed(eta, near), key=self.evidence)

    def weights(self, posterior: Posterior) -> FloatArray:
        """Return how many regular rows each row stands for."""
        return self.counts.weights * posterior.regular

    def problem(self, posterior: Posterior) -> Problem:
        """Return the weighted likelihood."""
        weights = self.weights(posterior)
        total = float(weights.sum())
        data = self.data.reweighted(weights / total, total)
        return Problem(data, Likelihood(family_of(posterior.size)))

    def _step(self, fit: MixtureFit, limits: s.Limits) -> tuple[MixtureFit, bool]:
        """Take one step of EM at a fixed size, and tell whether its solver converged."""
        problem = self.problem(fit.posterior)
        fits, eta = problem.refit(fit.beta[None].copy(), limits), problem.last_rows[s.ETA].copy()
        posterior = self.counts.mix(eta, fit.posterior.size)
        return MixtureFit(fits.betas[0], eta, posterior), bool(fits.converged[0])

    def at(self, beta: FloatArray, near: float = POISSON) -> MixtureFit:
        """Judge the rows by these coefficients."""
        eta = self.data.eta(beta)
        return MixtureFit(beta, eta, self.mix(eta, near))

    def settle(self, fit: MixtureFit) -> MixtureFit:
        """Climb to the nearest maximum of the likelihood, on the same support."""
        limits = s.Limits(tol=SETTLED / math.sqrt(self.data.n), max_iter=MOST_STEPS)
        sized = fit.posterior.total  # the likelihood when the size was last estimated
        for _ in range(MOST_STEPS):
            before, (fit, _) = fit.posterior, self._step(fit, limits)
            is_plain = before.share == fit.posterior.share == 0
            is_settled = is_plain or fit.posterior.total - before.total < SETTLED
            if is_settled or before.size < POISSON:
                if fit.posterior.total - sized > SETTLED:
                    fit = replace(fit, posterior=self.mix(fit.eta, fit.posterior.size))
                    sized = fit.posterior.total
                if is_settled and fit.posterior.size == before.size:
                    break
        return fit

    def polish(self, fit: MixtureFit, limits: s.Limits) -> tuple[MixtureFit, bool, int]:
        """Solve to the user's tolerance at the present size; also return success and the steps."""
        for step in range(1, limits.max_iter + 1):
            before, (fit, converged) = fit, self._step(fit, limits)
            if (
                np.abs(fit.posterior.regular - before.posterior.regular)[self.kept].max()
                <= limits.tol
            ):
                return fit, converged, step
        return fit, False, limits.max_iter
