"""The Gaussian scale and the gamma shape, from the residuals of a pilot fit.

The ordinary scale is that of a least-squares lasso tuned by generalized cross-validation, which
needs no scale itself (Reid, Tibshirani and Friedman, 2016). The robust scale is that of the same
lasso on the rows that a narrow MT fit accepts. MT needs a scale, so the two alternate, from the
spread of the response downward. The log of a gamma response is fitted as if it were Gaussian.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pmt.arrays import FloatArray, Mask
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.objective.families import Family, Gamma, Gaussian
from pmt.fitting.objective.losses import Likelihood, mt_loss
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.data.scaling import deviations
from pmt.fitting.search.penalized_fit import Fitter

_CUTOFF = 3.0  # in scales: a residual beyond this is an outlier to the pilots
_TRUNCATED_VARIANCE = special.chdtr(3, _CUTOFF**2) / special.chdtr(1, _CUTOFF**2)
_MEDIAN_DEVIATION = special.ndtri(0.75)  # of the standard normal
_NARROW_C = 3.0  # resists more outliers than MT's own c
# With more columns than this for each row, generalized cross-validation overfits, and the scale
# comes out too small. The pilot then gets a larger exponent, and at most so many df for each row.
_WIDE, _WIDE_EXPONENT, _LARGEST_WIDE_PILOT = 0.75, 2.5, 0.5
_SETTLED, _MOST_ROUNDS = 0.85, 12  # the alternation ends when the scale keeps this share of itself
_EXACT_FIT = 1e-6  # of the response's spread: the smallest scale
_SHAPES = (0.05, 1e6)  # the range of the gamma shape
_GRID = (np.arange(2000) + 0.5) / 2000  # quantiles that stand for a distribution


class Pilot(NamedTuple):
    """A fit by maximum likelihood."""

    dispersion: float  # the deviance over n - df
    inflation: float  # n / (n - df), by which its residuals understate the variance
    eta: FloatArray  # of every row of the sample, less the offset


def median_scale(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    """Return the median, and the median deviation made consistent at the normal distribution."""
    (centre,), (typical,) = deviations(values[None], weights)
    return float(centre), float(typical / _MEDIAN_DEVIATION)


def _is_central(values: FloatArray, weights: FloatArray) -> Mask:
    centre, scale = median_scale(values, weights)
    return np.abs(values - centre) <= _CUTOFF * scale


def trimmed_scale(values: FloatArray, weights: FloatArray) -> float:
    """Return the standard deviation of the values within three median scales of the median.

    It resists up to half of outliers, and is corrected to be consistent at the normal distribution.
    """
    kept = weights * _is_central(values, weights)
    return math.sqrt(np.cov(values, aweights=kept, bias=True) / _TRUNCATED_VARIANCE)


def _pilot(sample: Sample, family: Family, settings: Settings, dispersion: float) -> Pilot:
    """Fit the lasso with the lowest `deviance / (n - df)^2`; or every column, without a penalty.

    AIC only says how far the path goes, at a `dispersion` that is lowered until it settles.
    """
    settings = replace(settings, criterion="aic", init="intercept")
    n, memo = max(sample.weights.sum(), np.count_nonzero(sample.weights)), Memo()
    for _ in range(_MOST_ROUNDS):
        current = replace(settings, dispersion=dispersion, tol=settings.tol * math.sqrt(dispersion))
        fit = Fitter(sample, Likelihood(family), current, memo).run()
        path = fit.tuned.trace.fits
        inflation = n / np.maximum(n - path.df, 1)
        scores = path.loss * inflation**2
        if fit.data.p > _WIDE * n:
            is_small = path.df <= max(_LARGEST_WIDE_PILOT * n, path.df[0])
            scores = np.where(is_small, path.loss * inflation**_WIDE_EXPONENT, np.inf)
        best = scores.argmin()
        before, dispersion = dispersion, max(2 * path.loss[best] * inflation[best], _EXACT_FIT**2)
        if dispersion > _SETTLED**2 * before or not settings.always_penalized:
            break
    beta = fit.data.to_original(path.betas[best])
    return Pilot(float(dispersion), float(inflation[best]), beta[0] + sample.X @ beta[1:])


def _on_accepted_rows(sample: Sample, settings: Settings) -> Pilot:
    """Alternate between a narrow MT fit and least squares on the rows that it accepts."""
    loss, memo, weights = mt_loss(Gaussian(), _NARROW_C), Memo(), sample.weights
    settings, scale = replace(settings, init="sensitivity"), 1.0
    for _ in range(_MOST_ROUNDS):
        scaled = replace(sample, y=sample.y / scale)
        fit = Fitter(scaled, loss, settings, memo.for_other_responses()).run()
        coefficients = fit.data.to_original(fit.beta)
        is_accepted = _is_central(scaled.y - sample.X @ coefficients[1:], weights)
        pilot = _pilot(
            replace(sample, weights=weights * is_accepted), Gaussian(), settings, scale**2
        )
        before = scale
        scale = median_scale(sample.y - pilot.eta, weights)[1] * math.sqrt(pilot.inflation)
        if scale > _SETTLED * before or scale < _EXACT_FIT:
            break
    return pilot


def gaussian_scale(sample: Sample, settings: Settings, *, robust: bool) -> float:
    """Return the residuals' `trimmed_scale`, or unless `robust` their standard deviation."""
    response, settings = sample.y - sample.offset, settings.as_pilot()
    centre, unit = median_scale(response, sample.weights)
    unit = unit or abs(centre) or 1.0  # the response may be constant
    sample = replace(sample, y=(response - centre) / unit, offset=np.zeros(len(response)))
    if not robust:
        return unit * math.sqrt(_pilot(sample, Gaussian(), settings, 1.0).dispersion)
    pilot = _on_accepted_rows(sample, settings)
    scale = trimmed_scale(sample.y - pilot.eta, sample.weights) * math.sqrt(pilot.inflation)
    return unit * max(scale, _EXACT_FIT)


def _shape_with(value: float, statistic: Callable[[float], float]) -> float:
    """Return the shape at which a falling `statistic` has this value, within `_SHAPES`."""
    low, high = np.log(_SHAPES)
    value = float(np.clip(value, statistic(math.exp(high)), statistic(math.exp(low))))
    return math.exp(optimize.brentq(lambda log: statistic(math.exp(log)) - value, low, high))


def _scale_of_log(shape: float) -> float:
    return trimmed_scale(np.log(special.gammaincinv(shape, _GRID)), np.ones(len(_GRID)))


def _mean_deviance(shape: float) -> float:
    return float(2 * (math.log(shape) - special.digamma(shape)))


def gamma_shape(sample: Sample, settings: Settings, *, robust: bool) -> float:
    """Return the shape at which the log of a gamma variable has the robust scale of log y.

    Unless `robust`, it is the shape of maximum likelihood, with n - df in place of n.
    """
    if robust:
        logs = replace(sample, y=np.log(sample.y))
        return _shape_with(gaussian_scale(logs, settings, robust=True), _scale_of_log)
    pilot = _pilot(sample, Gamma(1.0), settings.as_pilot(), 1.0)
    return _shape_with(pilot.dispersion, _mean_deviance)
