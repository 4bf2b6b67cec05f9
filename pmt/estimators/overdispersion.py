"""Do the rows that a robust fit keeps vary more than its family allows?

Outliers that are too mild to be rejected also add variance, and so does a wrong mean. So the test
asks for a large ratio, or for a moderate one that contamination does not explain as well.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pmt._kernels.loops.contamination import contaminated_likelihood
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.objective.families import Family, Poisson
from pmt.fitting.objective.losses import mt_loss
from pmt.fitting.objective.mixture import Counts
from pmt.fitting.objective.moments import Moments
from pmt.fitting.search.data.standardized import Standardized
from pmt.fitting.search.problem import Problem

_Z = 4.0  # standard errors by which the variance must exceed the model's
# Ratios of variances; 15% of mild outliers give up to 1.5.
_LARGE_RATIO, _MODERATE_RATIO = 1.6, 1.15
# Among rare counts the two explanations can hardly be told apart. Overdispersion must then lead, in
# log-likelihood; but after an overwhelming ratio, it need only not be ruled out.
_LEAD, _LEAD_IF_OVERWHELMING, _OVERWHELMING_Z = 1.0, -3.0, 12.0
_RARE_ETA = -0.5  # a mean of 0.6
_LOST_SHARE = 0.75  # a fit that predicts less of the total has lost outliers, or a long tail
_MOST_BINS = 30
_COMPARED_ROWS = 4000  # the two explanations are compared on so many rows at most

_DISPERSED_SHIFTS = (0.0, 0.15, 0.3, 0.5)  # in eta: MT's means are too low under overdispersion
_MILD_SHIFTS = (-0.15, -0.07, 0.0, 0.07, 0.15)  # mild outliers pull them either way


class VarianceRatio(NamedTuple):
    """The variance of the kept rows' residuals over the model's, and its z statistic."""

    ratio: float
    z: float


@functools.lru_cache(maxsize=16)
def _kept_moments(family: Family, raw: bool) -> Moments:
    """Return the probability of being kept, and E u, E u^2 and E u^4 over the kept residuals u."""
    loss = mt_loss(family)

    def quantities(eta: FloatArray, y: FloatArray, _: FloatArray) -> list[FloatArray]:
        u = loss.residuals(y.ravel(), eta.ravel()).reshape(y.shape)
        kept = loss.rho.weight(u) >= loss.rejection_weight
        u = y - family.mean(eta) if raw else u
        return [kept * u**power for power in (0, 1, 2, 4)]

    return Moments.of(family, quantities)


def _bins(eta: FloatArray, n: float) -> IntArray:
    """Group rows with similar means. Equal means always share a group."""
    count = min(max(int(math.sqrt(n) / 2), 1), _MOST_BINS)
    return np.searchsorted(np.sort(eta)[np.arange(1, count) * len(eta) // count], eta)


def variance_ratio(
    data: Standardized, family: Family, beta: FloatArray, *, df: float, raw: bool
) -> VarianceRatio:
    """Compare the variance of the kept residuals with the model's, as Pearson's statistic does.

    They are MT's residuals, or y - mu if `raw`, each about its local mean, so that a curved effect
    adds little.
    """
    loss, eta = mt_loss(family).with_trials(data.trials), data.eta(beta)
    u = loss.residuals(data.y, eta)
    kept = (loss.rho.weight(u) >= loss.rejection_weight) & (data.weights > 0)
    if not kept.any():
        return VarianceRatio(ratio=math.inf, z=0.0)
    u = data.y - family.mean(eta) if raw else u
    u, eta, weights = u[kept], eta[kept], data.n * data.weights[kept]
    kept_share, *sums = _kept_moments(family, raw).at(eta)
    mean, square, fourth = np.array(sums) / np.maximum(kept_share, 1e-300)
    bins, n = _bins(eta, weights.sum()), weights.sum()
    sizes = np.bincount(bins, weights)
    u -= np.bincount(bins, weights * (u - mean))[bins] / sizes[bins]
    expected, free = weights @ square, max(n - df - np.count_nonzero(sizes) + 1, n / 2)
    ratio = weights @ (u * u) / expected * n / free
    error = math.sqrt(max(weights @ (fourth - square**2), 1e-300) * n / free) / expected
    return VarianceRatio(ratio=float(ratio), z=float((ratio - 1) / error))


def _lead_over_contamination(
    data: Standardized, beta: FloatArray, shifts: tuple[float, ...] = _DISPERSED_SHIFTS
) -> float:
    """Return the log-likelihood by which a negative binomial beats Poisson with outliers."""
    rows = slice(0, data.n_rows, -(-data.n_rows // _COMPARED_ROWS))
    eta = data.eta(beta)[rows]
    counts = Counts(data.y[rows], data.n * data.weights[rows])
    dispersed = max(counts.overdispersed(eta + shift).total for shift in shifts)
    return dispersed - max(contaminated_likelihood(counts.bound, eta + s) for s in _MILD_SHIFTS)


def overdispersion(
    data: Standardized, family: Family, beta: FloatArray, df: float, rivals: FloatArray
) -> float | None:
    """Return the ratio of variances at `beta`, if it shows overdispersion.

    The ratio must remain high at each of the `rivals`, which are less shrunk fits.
    """
    # The square root of a rare count says little more than whether it is zero.
    raw = isinstance(family, Poisson) and float(np.median(data.eta(beta))) < _RARE_ETA
    found = least = variance_ratio(data, family, beta, df=df, raw=raw)
    if found.z < _Z or found.ratio < _MODERATE_RATIO:
        return None
    for rival in rivals:
        other = variance_ratio(data, family, rival, df=float((rival != 0).sum()), raw=raw)
        least = min(least, other)
    if least.z < _Z or least.ratio < _MODERATE_RATIO:
        return None
    is_clear = (least.ratio > _LARGE_RATIO and not raw) or not isinstance(family, Poisson)
    fits = np.concatenate([beta[None], rivals])
    closest = fits[Problem(data, mt_loss(family)).mean_losses(fits).argmin()]
    needed = _LEAD if least.z < _OVERWHELMING_Z else _LEAD_IF_OVERWHELMING
    return found.ratio if is_clear or _lead_over_contamination(data, closest) > needed else None


def lost_tail(data: Standardized, family: Family, beta: FloatArray) -> tuple[float, float] | None:
    """Return the predicted and the observed mean, if a Poisson fit has lost a long tail.

    Among mostly zeros, the kept rows are too small to show any overdispersion. What shows it is
    that a negative binomial with the whole mean fits better than outliers do.
    """
    predicted, observed = (
        float(data.weights @ family.mean(data.eta(beta))),
        float(data.weights @ data.y),
    )
    if not (isinstance(family, Poisson) and 0 < predicted < _LOST_SHARE * observed):
        return None
    lead = _lead_over_contamination(data, beta, (math.log(observed / predicted),))
    return (predicted, observed) if lead > _LEAD_IF_OVERWHELMING else None
