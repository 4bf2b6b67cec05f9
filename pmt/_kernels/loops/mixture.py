"""The likelihood of counts with a share of outliers; `objective.mixture` defines the model.

Every vector has an entry for each row, and need not be padded. A size of infinity is Poisson.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops.negative_binomial import log_coefficient, log_kernel
from pmt._kernels.loops.special import gamma_terms, log
from pmt._kernels.loops.vectors import inner, vector
from pmt._kernels.solver.loss import exp

SMALLEST_SIZE, LARGEST_SIZE = 0.01, 1e6
MOST_OUTLIERS = 0.4  # the regular rows must be a clear majority
LONGEST_STEP = 1.0  # of Newton's method in a log or a logit; further off, its model misleads
WIDEST_ETA = 200.0  # as in the solver
MOST_STEPS = 40  # of any iteration that only serves a comparison; few take over ten

_SHARE_STEPS, _SHARE_TOL = 30, 1e-3  # Newton's method for the share takes about five
_CLEAR_ODDS = 0.1  # the share starts at that of the rows with lower odds of being regular
_LARGEST_CUT = 0.2  # a step leaves at least this much of the share
# In the log of the size. After a step below the resolution, Newton's leaves about its square.
_COARSE_LOG_SIZES = (-3.0, -1.0, 0.5, 2.0, 4.0, 6.5, 10.0)
_SIZE_RESOLUTION = 0.05


@dataclass(eq=False)
class BoundCounts(Struct):
    """The responses, with their frequencies and what their likelihoods need."""

    y: Vector
    weights: Vector
    log_factorial: Vector
    outlier_log_mass: Vector
    values: Vector  # the distinct responses
    codes: Indices  # each row's place among them
    share_price: float  # the share of outliers is 0 unless it gains this in log-likelihood


class MixturePosterior(NamedTuple):
    """The mixture at given means and size, with the share of outliers that fits best."""

    size: float
    share: float
    regular: Vector  # each row's probability of being no outlier
    total: float  # the log-likelihood

    @property
    def is_plain(self) -> bool:
        """Whether the counts are Poisson, with no outliers."""
        return self.size == math.inf and self.share == 0


@routine_entry
def log_mass(counts: BoundCounts, eta: Vector, size: float) -> Vector:
    """Return the log of each count's probability as a regular row, log f(y)."""
    y, log_factorial, result = counts.y, counts.log_factorial, vector(len(eta))
    if size == math.inf:
        for i in range(len(eta)):
            result[i] = y[i] * min(eta[i], WIDEST_ETA) - log_factorial[i] - exp(eta[i])
        return result
    values, codes, of_size, log_size = counts.values, counts.codes, gamma_terms(size), log(size)
    coefficients = vector(len(values))
    for v in range(len(values)):
        coefficients[v] = log_coefficient(
            values[v], log_size, gamma_terms(values[v] + size), of_size
        )
    for i in range(len(eta)):
        result[i] = coefficients[codes[i]] - log_factorial[i]
    for i in range(len(eta)):
        result[i] += log_kernel(y[i], min(eta[i], WIDEST_ETA), exp(eta[i]), size)
    return result


@routine
def _best_share(odds: Vector, weights: Vector) -> float:
    """Maximise the likelihood, which is concave in the share, given f / g in each row."""
    n, clear, slope_at_zero = 0.0, _CLEAR_ODDS, 0.0
    for i in range(len(odds)):
        n += weights[i]
        clear += weights[i] if odds[i] < _CLEAR_ODDS else 0.0
        slope_at_zero += weights[i] * (1.0 - odds[i]) / odds[i]
    if slope_at_zero <= 0.0:
        return 0.0
    share = min(clear / n, MOST_OUTLIERS)
    for _ in range(_SHARE_STEPS):
        slope, bend = 0.0, 0.0
        for i in range(len(odds)):
            term = (1.0 - odds[i]) / (odds[i] + share * (1.0 - odds[i]))
            slope += weights[i] * term
            bend += weights[i] * term * term
        before, share = share, min(max(share + slope / bend, _LARGEST_CUT * share), MOST_OUTLIERS)
        if abs(share - before) <= _SHARE_TOL * share:
            break
    return share


@routine_entry
def mix(counts: BoundCounts, eta: Vector, size: float) -> MixturePosterior:
    """Return the outliers' share and each row's probability of being regular, at a given size."""
    log_f, log_g, weights = log_mass(counts, eta, size), counts.outlier_log_mass, counts.weights
    plain, odds = inner(weights, log_f), log_f
    for i in range(len(odds)):
        odds[i] = exp(odds[i] - log_g[i])
    share = _best_share(odds, weights) if counts.share_price < math.inf else 0.0
    total, regular = 0.0, odds
    for i in range(len(odds) if share > 0.0 else 0):
        both = (1.0 - share) * odds[i] + share
        total += weights[i] * (log(both) + log_g[i])
        regular[i] = (1.0 - share) * odds[i] / both
    if share > 0.0 and total - plain > counts.share_price:
        return MixturePosterior(size, share, regular, total)
    for i in range(len(regular)):
        regular[i] = 1.0
    return MixturePosterior(size, 0.0, regular, plain)


@routine_entry
def _priced(counts: BoundCounts, eta: Vector, log_size: float) -> float:
    posterior = mix(counts, eta, math.exp(log_size))
    return posterior.total - (counts.share_price if posterior.share > 0.0 else 0.0)


@routine_entry
def overdispersed(counts: BoundCounts, eta: Vector, near: float) -> MixturePosterior:
    """Estimate a finite size with the share.

    1. Start `near` a size, or if that is infinite, at the best of a coarse grid: the likelihood
       can have a second peak, where g takes the tails.
    2. Take Newton's steps in the log of the size, by differences, halving any that loses.
    """
    low, high = math.log(SMALLEST_SIZE), math.log(LARGEST_SIZE)
    at, here = math.log(near), -math.inf
    if near < math.inf:
        here = _priced(counts, eta, at)
    else:
        for log_size in _COARSE_LOG_SIZES:
            value = _priced(counts, eta, log_size)
            if value > here or at == math.inf:
                at, here = log_size, value
    for _ in range(MOST_STEPS):
        down = _priced(counts, eta, at - _SIZE_RESOLUTION)
        up = _priced(counts, eta, at + _SIZE_RESOLUTION)
        slope, bend = (up - down) / 2.0, max(2.0 * here - up - down, 1e-12)
        step, there = min(max(_SIZE_RESOLUTION * slope / bend, -LONGEST_STEP), LONGEST_STEP), here
        while abs(step) > _SIZE_RESOLUTION:
            there = _priced(counts, eta, at + step)
            if not there < here:
                break
            step /= 2.0
        at, here = min(max(at + step, low), high), there
        if abs(step) <= _SIZE_RESOLUTION or not low < at < high:
            break
    return mix(counts, eta, math.exp(at))
