"""Counts of which an unknown share are outliers: `(1 - share) f(y; mu) + share g(y)`.

f is Poisson or negative binomial. g is flat in log(1 + y), so it prefers no order of magnitude,
unless it has been `concentrated`.
"""

import copy
import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmt.arrays import FloatArray
from pmt.objective.families import Family, NegativeBinomial, Poisson
from pmt.solver.compiled import kernels

SMALLEST_SIZE, LARGEST_SIZE = 0.01, 1e6
MOST_OUTLIERS = 0.4  # the regular rows must be a clear majority

_WIDEST_ETA = 200.0  # as in the solver
_LEAST_SPAN = 100.0  # g reaches this far at least, so that it cannot imitate small regular counts
# In the log of the size. After a step below the last, Newton's method leaves about its square.
_COARSE_LOG_SIZES = (-3.0, -1.0, 0.5, 2.0, 4.0, 6.5, 10.0)
_SIZE_STEPS, _DIFFERENCE, _LONGEST_STEP, _LAST_STEP = 30, 0.05, 1.0, 0.05

# The grid for a concentrated g: a negative binomial about a multiple of the mean, and a flat part.
_MULTIPLES, _OUTLIER_SIZES, _FLAT_PART = (
    (5.0, 7.0, 10.0, 15.0, 25.0, 50.0, 100.0),
    (2.0, 20.0),
    0.05,
)
# Absorbed outliers have raised eta.
_SHIFTS, _SHARES = (0.0, -0.15, -0.35, -0.6, -0.9, -1.2), (0.03, 0.1)
_OVERLAP = {2.0: 1e-4, 20.0: 1e-2}  # by the size of g: no heavy tail has the bump of a narrow g
_SHAPE_ROWS = 2000


def family_of(size: float) -> Family:
    """Return the negative binomial of this size, or Poisson if it is infinite."""
    return Poisson() if size == math.inf else NegativeBinomial(size)


def _overlaps(multiple: float, outlier_size: float, size: float) -> bool:
    """Tell whether regular rows reach this multiple of their mean: it would then be their tail."""
    return size < math.inf and special.gammaincc(size, size * multiple) > _OVERLAP[outlier_size]


@dataclass(frozen=True)
class Posterior:
    """The mixture at given means and size, with the share of outliers that fits best."""

    size: float
    share: float
    regular: FloatArray  # each row's chance of being no outlier
    total: float  # the log-likelihood


class Counts:
    """The responses, with their frequencies and what their likelihoods need."""

    def __init__(self, y: FloatArray, weights: FloatArray, share_price: float = 0.0) -> None:
        """The share of outliers is 0 unless it gains `share_price` in log-likelihood."""
        self.y, self.weights, self.share_price = y, weights, share_price
        self.n = float(weights.sum())
        self._values, self._codes = np.unique(y, return_inverse=True)
        self._log_factorial = special.gammaln(self._values + 1)[self._codes]
        self._span = math.log(max(2 * self._values[-1], _LEAST_SPAN))
        self.outlier_log_mass = self._outlier_log_mass(y)

    def _outlier_log_mass(self, y: FloatArray) -> FloatArray:
        return np.log(np.log1p(1 / (1 + y)) / self._span)

    def reweighted(self, weights: FloatArray) -> "Counts":
        """Return the same responses with other frequencies."""
        other = copy.copy(self)
        other.weights, other.n = weights, float(weights.sum())
        return other

    def chances(self, y: FloatArray, eta: FloatArray, posterior: Posterior) -> FloatArray:
        """Return the chances that other rows are regular."""
        if posterior.share == 0:
            return np.ones(len(y))
        log_odds = Counts(y, np.ones(len(y))).log_mass(
            eta, posterior.size
        ) - self._outlier_log_mass(y)
        return special.expit(log_odds - special.logit(posterior.share))

    def bounded_log_mass(self, eta: FloatArray, posterior: Posterior) -> FloatArray:
        """Return the rows' log-likelihoods at other means, allowing for one outlier at least."""
        share = max(posterior.share, 1 / max(self.n, 1 / MOST_OUTLIERS))
        regular = self.log_mass(eta, posterior.size) + math.log1p(-share)
        return np.logaddexp(regular, self.outlier_log_mass + math.log(share))

    def log_mass(self, eta: FloatArray, size: float) -> FloatArray:
        """Return log f(y). `eta` may have a row for each of several fits."""
        eta = np.minimum(eta, _WIDEST_ETA)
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
        for _ in range(_SIZE_STEPS):  # Newton's method on the log of the size, by differences
            down, here, up = (value(at + step) for step in (-_DIFFERENCE, 0, _DIFFERENCE))
            slope, bend = (up - down) / 2, max(2 * here - up - down, 1e-12)
            step = min(max(_DIFFERENCE * slope / bend, -_LONGEST_STEP), _LONGEST_STEP)
            while abs(step) > _LAST_STEP and value(at + step) < here:
                step /= 2
            at = min(max(at + step, low), high)
            if abs(step) <= _LAST_STEP or at in (low, high):
                break
        return self.mix(eta, math.exp(at))

    def concentrated(self, eta: FloatArray, sizes: list[float]) -> tuple["Counts", float, float]:
        """Look for a g that puts most outliers near one multiple of their means.

        A flat g overlaps the regular counts, and so takes in both of their tails. Return the counts
        with the best g on a grid, and the shift in eta and the size that go with it.
        """
        rows = np.flatnonzero(self.weights)
        rows = rows[:: -(-len(rows) // _SHAPE_ROWS)]
        some = Counts(self.y[rows], self.weights[rows] / self.weights[rows].sum())
        flat = self._outlier_log_mass(some.y)
        shapes = list(itertools.product(_MULTIPLES, _OUTLIER_SIZES))
        models = list(itertools.product(_SHIFTS, sizes))
        g = np.exp([some._near_multiple(eta[rows], *shape, flat) for shape in shapes])
        f = np.exp([some.log_mass(eta[rows] + shift, size) for shift, size in models])
        totals = [np.log((1 - e) * f[:, None] + e * g) @ some.weights for e in _SHARES]
        overlaps = [[_overlaps(*shape, size) for shape in shapes] for _, size in models]
        allowed = np.where(overlaps, -np.inf, totals)
        _, model, shape = np.unravel_index(allowed.argmax(), allowed.shape)
        other = copy.copy(self)
        other.outlier_log_mass = self._near_multiple(
            eta, *shapes[shape], self._outlier_log_mass(self.y)
        )
        return other, *models[model]

    def _near_multiple(
        self, eta: FloatArray, multiple: float, size: float, flat: FloatArray
    ) -> FloatArray:
        near = self.log_mass(eta + math.log(multiple), size) + math.log1p(-_FLAT_PART)
        return np.logaddexp(near, flat + math.log(_FLAT_PART))
