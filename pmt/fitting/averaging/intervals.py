"""Quantiles of a new response, whose linear predictor is known up to a normal error.

The two sources of variance are joined by matching the first two moments. That fails for a large
error of a log mean, so any error beyond 1 shifts the mean instead.
"""

import numpy as np
from scipy import special, stats

from pmt.arrays import FloatArray
from pmt.fitting.objective.families import Binomial, Family, Gamma, Gaussian

_LARGEST_VARIANCE, _LEAST_DISPERSION, _LARGEST_LOG = 9.0, 1e-9, 100.0
_LARGEST_DISCRETE = 1e5  # beyond this mean the gamma serves, since the exact search can take hours


def _moments(
    eta: FloatArray, variance: FloatArray, shape: FloatArray | float, levels: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the mean (levels, rows) and the dispersion of gamma noise times an uncertain mean."""
    matched = np.clip(variance, _LEAST_DISPERSION, 1.0)
    shift = special.ndtri(levels) * np.maximum(np.sqrt(variance) - 1, 0)
    mean = np.exp(np.minimum(eta + matched / 2 + shift, _LARGEST_LOG))
    return mean, np.expm1(matched) + np.exp(matched) / shape


def response_quantiles(
    family: Family, eta: FloatArray, variance: FloatArray, levels: FloatArray, zeros: FloatArray
) -> FloatArray:
    """Return the quantiles of a new response at these `levels`, as an array (levels, rows).

    Each row's linear predictor is normal, with mean `eta` and this `variance`. `zeros` is its
    probability of an extra zero.
    """
    levels = levels[:, None]
    if isinstance(family, Gaussian):
        return eta + special.ndtri(levels) * np.sqrt(family.scale**2 + variance)
    if isinstance(family, Binomial):  # the beta whose logit has about this mean and variance
        variance = np.clip(variance, _LEAST_DISPERSION, _LARGEST_VARIANCE)
        a, b = ((1 + np.exp(np.clip(sign * eta, -15, 15))) / variance for sign in (1, -1))
        if family.trials == 1:
            return (levels > b / (a + b)).astype(float)
        return stats.betabinom.ppf(levels, family.trials, a, b)
    if isinstance(family, Gamma):
        mean, dispersion = _moments(eta, variance, family.shape, levels)
        return special.gammaincinv(1 / dispersion, levels) * mean * dispersion
    return count_quantiles(eta, variance, getattr(family, "size", np.inf), levels[:, 0], zeros)


def count_quantiles(
    eta: FloatArray,
    variance: FloatArray,
    size: FloatArray | float,
    levels: FloatArray,
    zeros: FloatArray,
) -> FloatArray:
    """Return the quantiles of negative binomial counts with extra zeros: a line for each level."""
    mean, dispersion = _moments(eta, variance, size, levels[:, None])
    counted = np.maximum(1 - zeros, 1e-12)
    mean = mean / counted
    above_zeros = np.maximum(levels[:, None] - zeros, 1e-300) / counted
    squared_cv, is_large = dispersion + 1 / np.maximum(mean, 1), mean > _LARGEST_DISCRETE
    return np.where(
        is_large,
        np.floor(special.gammaincinv(1 / squared_cv, above_zeros) * mean * squared_cv),
        stats.nbinom.ppf(above_zeros, 1 / dispersion, 1 / (1 + dispersion * mean * ~is_large)),
    )
