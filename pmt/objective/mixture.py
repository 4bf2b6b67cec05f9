"""Counts of which an unknown share are outliers: `(1 - share) f(y; mu) + share g(y)`.

f is Poisson or negative binomial. g is flat in log(1 + y), so it prefers no order of magnitude.
"""

import copy
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmt.arrays import FloatArray
from pmt.objective.families import Family, NegativeBinomial, Poisson
from pmt.solver.compiled import kernels

SMALLEST_SIZE, LARGEST_SIZE = 0.01, 1e6
MOST_OUTLIERS = 0.4  # the regular rows must be a clear majority

LONGEST_STEP = 1.0  # of Newton's method in a log or a logit; further off, its model misleads
WIDEST_ETA = 200.0  # as in the solver
MOST_STEPS = 40  # of any iteration that only serves a comparison; few take over ten

_LEAST_SPAN = 100.0  # g reaches this far at least, so that it cannot imitate small regular counts
# In the log of the size. After a step below the resolution, Newton's leaves about its square.
_COARSE_LOG_SIZES = (-3.0, -1.0, 0.5, 2.0, 4.0, 6.5, 10.0)
_SIZE_RESOLUTION = 0.05


def family_of(size: float) -> Family:
    """Return the negative binomial of this size, or Poisson if it is infinite."""
    return Poisson() if size == math.inf else NegativeBinomial(size)


@dataclass(frozen=True)
class Posterior:
    """The mixture at given means and size, with the share of outliers that fits best."""

    size: float
    share: float
    regular: FloatArray  # each row's chance of being no outlier
    total: float  # the log-likelihood

    @property
    def is_plain(self) -> bool:
        """Whether it is Poisson, with no outliers."""
        return self.size == math.inf and self.share == 0


class Counts:
    """The responses, with their frequencies and what their likelihoods need."""

    def __init__(self, y: FloatArray, weights: FloatArray, share_price: float = 0.0) -> None:
        """The share of outliers is 0 unless it gains `share_price` in log-likelihood."""
        self.y, self.weights, self.share_price = y, weights, share_price
        self.n = float(weights.sum())
        self._values, self._codes = np.unique(y, return_inverse=True)
        self._log_factorial = special.gammaln(self._values + 1)[self._codes]
        self.span = math.log(max(2 * self._values[-1], _LEAST_SPAN))
        self.outlier_log_mass = self.flat_log_mass(y)

    def flat_log_mass(self, y: FloatArray) -> FloatArray:
        """Return log g(y)."""
        return np.log(np.log1p(1 / (1 + y)) / self.span)

    def reweighted(self, weights: FloatArray) -> "Counts":
        """Return the same responses with other frequencies."""
        other = copy.copy(self)
        other.weights, other.n = weights, float(weights.sum())
        return other

    def bounded_log_mass(self, eta: FloatArray, posterior: Posterior) -> FloatArray:
        """Return the rows' log-likelihoods at other means, allowing for one outlier at least."""
        share = max(posterior.share, 1 / max(self.n, 1 / MOST_OUTLIERS))
        regular = self.log_mass(eta, posterior.size) + math.log1p(-share)
        return np.logaddexp(regular, self.outlier_log_mass + math.log(share))

    def log_mass(self, eta: FloatArray, size: float) -> FloatArray:
        """Return log f(y). `eta` may have a row for each of several fits."""
        eta = np.minimum(eta, WIDEST_ETA)
        common, mu = self.y * eta - self._log_factorial, np.exp(eta)
        if size == math.inf:
            return common - mu
        values = self._values
        ways = special.gammaln(values + size) - math.lgamma(size) - values * math.log(size)
        return common + ways.take(self._codes) - (self.y + size) * np.log1p(mu / size)

    def mix(self, eta: FloatArray, size: float) -> Posterior:
        """Estimate the share of outliers."""
        log_mass, regular = self.log_mass(eta, size), np.empty(len(eta))
        plain = float(self.weights @ log_mass)
        share, total = kernels().mix(
            log_mass, self.outlier_log_mass, self.weights, MOST_OUTLIERS, regular
        )
        if share > 0 and total - plain > self.share_price:
            return Posterior(size, share, regular, total)
        regular.fill(1.0)
        return Posterior(size, 0.0, regular, plain)

    def _priced(self, eta: FloatArray, log_size: float) -> float:
        posterior = self.mix(eta, math.exp(log_size))
        return posterior.total - (self.share_price if posterior.share > 0 else 0.0)

    def overdispersed(self, eta: FloatArray, near: float = math.inf) -> Posterior:
        """Estimate a finite size with the share; if it is known to be `near` one, more quickly."""
        low, high = math.log(SMALLEST_SIZE), math.log(LARGEST_SIZE)
        value = functools.cache(functools.partial(self._priced, eta))
        # The likelihood can have a second peak, where g takes the tails.
        at = max(_COARSE_LOG_SIZES, key=value) if near == math.inf else math.log(near)
        for _ in range(MOST_STEPS):  # Newton's method on the log of the size, by differences
            down, here, up = (value(at + step) for step in (-_SIZE_RESOLUTION, 0, _SIZE_RESOLUTION))
            slope, bend = (up - down) / 2, max(2 * here - up - down, 1e-12)
            step = min(max(_SIZE_RESOLUTION * slope / bend, -LONGEST_STEP), LONGEST_STEP)
            while abs(step) > _SIZE_RESOLUTION and value(at + step) < here:
                step /= 2
            at = min(max(at + step, low), high)
            if abs(step) <= _SIZE_RESOLUTION or at in (low, high):
                break
        return self.mix(eta, math.exp(at))
