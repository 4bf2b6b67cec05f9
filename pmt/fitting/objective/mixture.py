"""Counts of which an unknown share are outliers: `(1 - share) f(y; mu) + share g(y)`.

f is Poisson or negative binomial. g is flat in log(1 + y), so it prefers no order of magnitude.
`loops.mixture` computes the likelihood, and `counts.em` fits it.
"""

import copy
import functools
import math
from dataclasses import replace

import numpy as np
from scipy import special

from pmt._kernels.loops import mixture
from pmt._kernels.loops.mixture import MixturePosterior
from pmt.arrays import FloatArray
from pmt.fitting.objective.families import Family, NegativeBinomial, Poisson

_LEAST_SPAN = 100.0  # g reaches this far at least, so that it cannot imitate small regular counts


@functools.lru_cache(maxsize=8)
def family_of(size: float) -> Family:
    """Return the negative binomial of this size, or Poisson if it is infinite."""
    return Poisson() if size == math.inf else NegativeBinomial(size)


class Counts:
    """The responses, with their frequencies and what their likelihoods need."""

    def __init__(self, y: FloatArray, weights: FloatArray, share_price: float = 0.0) -> None:
        """The share of outliers is 0 unless it gains `share_price` in log-likelihood."""
        self.y, self.weights = y, weights = np.array(y, float), np.array(weights, float)
        self.n = float(weights.sum())
        ordered = np.sort(y)
        values = ordered[np.append(True, ordered[1:] > ordered[:-1])]
        self.span, codes = math.log(max(2 * values[-1], _LEAST_SPAN)), values.searchsorted(y)
        self.log_factorial = special.gammaln(values + 1)[codes]
        self.outlier_log_mass = self.flat_log_mass(values)[codes]
        self.bound = mixture.BoundCounts(
            y, weights, self.log_factorial, self.outlier_log_mass, values, codes, share_price
        )

    def flat_log_mass(self, y: FloatArray) -> FloatArray:
        """Return log g(y)."""
        return np.log(np.log1p(1 / (1 + y)) / self.span)

    def reweighted(self, weights: FloatArray, **changes: float) -> "Counts":
        """Return the same responses with other frequencies, and perhaps another `share_price`."""
        other = copy.copy(self)
        other.weights, other.n = weights, float(weights.sum())
        other.bound = replace(self.bound, weights=weights, **changes)  # type: ignore[arg-type]
        return other

    def log_mass(self, eta: FloatArray, size: float) -> FloatArray:
        """Return log f(y)."""
        return mixture.log_mass(self.bound, np.ascontiguousarray(eta), size)

    def mix(self, eta: FloatArray, size: float) -> MixturePosterior:
        """Estimate the share of outliers."""
        return mixture.mix(self.bound, np.ascontiguousarray(eta), size)

    def overdispersed(self, eta: FloatArray) -> MixturePosterior:
        """Estimate a finite size with the share."""
        return mixture.overdispersed(self.bound, np.ascontiguousarray(eta), math.inf)
