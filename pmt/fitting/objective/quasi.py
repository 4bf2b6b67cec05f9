"""The term that makes the robust quasi-likelihood Fisher consistent.

The expectation is that of Cantoni and Ronchetti (2001), for Poisson responses.
"""

import functools

import numpy as np
from scipy import special

from pmt._kernels.solver.structures import Spline
from pmt.arrays import FloatArray
from pmt.fitting.objective import splines
from pmt.fitting.objective.families import Tail

# Nodes for each unit of eta: there is a kink wherever a count crosses the bound.
_QUASI_DENSITY = 1024


def _expected_huber(mu: FloatArray, c: float) -> FloatArray:
    """Return sqrt(mu) E psi((Y - mu) / sqrt(mu)), for a Poisson Y and Huber's psi."""
    root = np.sqrt(mu)
    low, high = np.floor(mu - c * root), np.floor(mu + c * root)

    def mass(k: FloatArray) -> FloatArray:
        return np.exp(k * np.log(mu) - mu - special.gammaln(np.maximum(k + 1, 0)))

    below = np.where(low >= 0, special.pdtr(np.maximum(low, 0), mu), 0.0)
    return c * root * (special.pdtrc(high, mu) - below) + mu * (mass(low) - mass(high))


@functools.lru_cache(maxsize=8)
def consistency_term(c: float) -> Spline:
    """Tabulate the integral over eta of `_expected_huber`, by Simpson's rule."""
    limit = -c * np.exp(-c * c / 2) / np.sqrt(2 * np.pi) / 3  # from the skewness, at large means
    tails = Tail(edge=-16.0, level=None), Tail(edge=11.0, level=None, slope=limit)
    slope = _expected_huber(np.exp(splines.nodes(tails, 2 * _QUASI_DENSITY)), c)
    areas = (slope[:-2:2] + 4 * slope[1::2] + slope[2::2]) / (6 * _QUASI_DENSITY)
    return splines.hermite(np.append(0.0, areas.cumsum()), slope[::2], tails, _QUASI_DENSITY)
