"""Are the far responses outliers, or the tail of another distribution than the family's?

The residuals, on the scale of the linear predictor, are explained in several ways: by the family's
own shape or by one with a free skew and tail; without outliers, with scattered ones, or with a
bump of them too. The best likelihood wins, after a price for the parameters.

References
----------
Jones and Pewsey (2009). Sinh-arcsinh distributions. Biometrika 96, 761-780.
Vuong (1989). Likelihood ratio tests for model selection and non-nested hypotheses. Econometrica
57, 307-333.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pmt.arrays import FloatArray, Mask
from pmt.fitting.belonging.bins import STEP, BinnedResiduals

Range = tuple[float, float]
Parameters = list[tuple[float, Range]]  # each one's first value and its range


class _Limits(NamedTuple):
    """What a free shape may be. A tail parameter of 1 is normal, and one of 0.5 exponential."""

    skew: Range
    tail: Range


# For measurements and for logs: the shapes that may be regular; and longer ones, which only widen
# an interval. The logs' end near the lognormal, since a longer tail could hold any total.
_MEASUREMENTS = _Limits((-2, 2), (0.5, 2)), _Limits((-2, 2), (0.4, 2))
_LOGS = _Limits((-3, 0.1), (0.9, 2)), _Limits((-3, 0.7), (0.8, 2))
_SHARES = (-12.0, -0.85)  # the logits between which the share of a kind of outlier lies
_SCATTER, _SCATTER_OF_LOGS = 8.0, 4.0  # of the Cauchy outliers: in robust scales; in the log itself
_ODDS, _ODDS_OF_LOGS = 20.0, 3.0  # that a row needs to be taken for a scattered outlier
_KINK, _OWN_KINK = 0.7, 0.15  # from which a bump is no part of a free shape; of the family's own
_PRICE_OF_SCATTER, _PRICE_OF_A_BUMP = 1.0, 4.0  # in log-likelihood
_MISFIT = 0.018  # for each row: what a bump may gain just because no shape fits real data exactly
_DIFFERENCE = 1e-6  # for derivatives


class _Explanation(NamedTuple):
    score: float  # the log-likelihood less the prices
    logs: FloatArray  # each cell's log-likelihood
    belongs: Mask  # of the cells


class Verdict(NamedTuple):
    """Which rows belong under the best explanation, and under those that come close to it."""

    belongs: Mask
    rivals: list[Mask]
    is_own_shape: bool


def _normalised(logs: FloatArray) -> FloatArray:
    masses = np.exp(logs - logs.max(axis=1, keepdims=True))
    return masses / masses.sum(axis=1, keepdims=True)


def _regular(binned: BinnedResiduals, theta: FloatArray) -> FloatArray:
    """Return the bins' probabilities for columns of place, log scale, and perhaps skew and tail."""
    place, log_scale, *shape = theta[:, :, None]
    z, scale = np.sinh(binned.nodes) - place, np.exp(log_scale)
    if shape:
        skew, tail = shape
        if binned.log_scale is not None:  # a light tail leaves room for a skew to the right
            skew = skew + 1.5 * (tail - 1)
        angle = np.clip(tail * np.arcsinh(z / scale) - skew, -100, 100)
        logs = np.log(np.cosh(angle) / np.hypot(1, z / scale)) - np.sinh(angle) ** 2 / 2
    elif binned.log_scale is None:
        logs = -(np.minimum(np.abs(z / scale), 1e100) ** 2) / 2
    else:  # the log of a gamma variable
        z = np.minimum(z * binned.log_scale, 100)
        logs = (z - np.expm1(z)) / (binned.log_scale * scale) ** 2
    return _normalised(logs + np.log(np.cosh(binned.nodes)))


def _outlying(binned: BinnedResiduals, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the bins' probabilities as scattered outliers, and in a bump, each times its share.

    The columns may hold the logit of the scattered ones' share; and then that of the bump's, with
    its place in asinh of the residual and its width as a fraction of that.
    """
    nodes = binned.nodes
    scattered, bump = np.zeros((2, theta.shape[1], len(nodes)))
    if len(theta):
        scale = _SCATTER if binned.log_scale is None else _SCATTER_OF_LOGS / binned.log_scale
        density = np.hypot(1, np.sinh(nodes) / scale) ** -2 / (np.pi * scale)
        scattered += special.expit(theta[0, :, None]) * density * np.cosh(nodes) * STEP
    if len(theta) > 1:
        logit, place, fraction = theta[1:, :, None]
        distances = (nodes - place) / (STEP + fraction * np.abs(place))
        bump += special.expit(logit) * _normalised(-(distances**2) / 2)
    return scattered, bump


def _kink(binned: BinnedResiduals, masses: FloatArray) -> float:
    """Return how far the log density of these bins falls below its least concave majorant.

    Measurements are taken by their asinh, where t and lognormal noise have no kink. The upper tail
    of a log must also curve, by 0.3 of what a normal one does.
    """
    places = binned.nodes if binned.log_scale is None else np.sinh(binned.nodes)
    first, last = np.searchsorted(masses.cumsum() / masses.sum(), [1e-3, 1 - 1e-3])
    places, masses = (each[max(first - 1, 0) : last + 2] for each in (places, masses))
    logs, steps = np.log(masses / np.gradient(places) + 1e-300), np.diff(places)
    if binned.log_scale is not None:
        logs += 0.3 * np.maximum(places, 0) ** 2 / 2
    slopes = optimize.isotonic_regression(np.diff(logs) / steps, weights=steps, increasing=False).x
    return float(np.max(logs[0] + np.cumsum(slopes * steps) - logs[1:]))


def _fit(binned: BinnedResiduals, regular: Parameters, outlying: Parameters) -> _Explanation:
    """Maximise the likelihood. A bump that leaves no kink only refines the shape, and belongs."""
    first, ranges = zip(*regular, *outlying, strict=True)
    n, nudges = binned.counts.sum(), _DIFFERENCE * np.eye(len(first), len(first) + 1, 1)

    def parts(theta: FloatArray) -> FloatArray:
        scattered, bump = _outlying(binned, theta[len(regular) :])
        share = 1 - (scattered + bump).sum(axis=1, keepdims=True)
        return np.array([share * _regular(binned, theta[: len(regular)]), scattered, bump])

    def logs(theta: FloatArray) -> FloatArray:
        return np.log(parts(theta).sum(axis=0) @ binned.kernel.T + 1e-300)

    def loss(theta: FloatArray) -> tuple[float, FloatArray]:
        losses = -logs(theta[:, None] + nudges) @ binned.counts / n
        return losses[0], (losses[1:] - losses[0]) / _DIFFERENCE

    options = {"ftol": 0.003 / n, "maxfun": 80}
    best = optimize.minimize(loss, first, jac=True, bounds=ranges, options=options)
    right, scattered, bump = parts(best.x[:, None])[:, 0]
    price = len(regular) * math.log(n) / 2 + (_PRICE_OF_SCATTER if outlying else 0.0)
    if bump.any() and _kink(binned, right + bump) < (_KINK if len(regular) > 2 else _OWN_KINK):
        right, bump, price = right + bump, 0.0, price + 3 * math.log(n) / 2
    elif bump.any():
        price += _PRICE_OF_A_BUMP + _MISFIT * n
    odds = _ODDS if binned.log_scale is None else _ODDS_OF_LOGS
    belongs = binned.kernel @ (right - bump - scattered / odds) >= 0
    return _Explanation(-n * best.fun - price, logs(best.x[:, None])[0], belongs)


def _free_shape(limits: _Limits) -> Parameters:
    return [(0.0, (-3, 3)), (0.0, (-2, 2)), (0.0, limits.skew), (1.0, limits.tail)]


def _is_close(binned: BinnedResiduals, best: _Explanation, other: _Explanation) -> bool:
    """Tell whether Vuong's test cannot part them. One that makes some row a miracle is not."""
    variance = np.cov(best.logs - other.logs, aweights=binned.counts, bias=True)
    has_miracle = (other.logs < best.logs - 10)[binned.counts > 0].any()
    return (
        not has_miracle and best.score - other.score < 2 * (binned.counts.sum() * variance) ** 0.5
    )


def judge(binned: BinnedResiduals, suspected: float, *, tries_own_shape: bool) -> Verdict:
    """Compare the explanations. A bump of outliers is sought from the residual `suspected`."""
    usual, longer = _MEASUREMENTS if binned.log_scale is None else _LOGS
    scattered: Parameters = [(-4.0, _SHARES)]

    def with_bump(nearest: float) -> Parameters:
        ends = np.copysign([math.asinh(nearest), np.abs(binned.nodes).max()], suspected)
        place = float(np.clip(math.asinh(suspected), min(ends), max(ends)))
        return [*scattered, (-3.0, _SHARES), (place, (min(ends), max(ends))), (0.15, (0.0, 0.4))]

    free = [_fit(binned, _free_shape(usual), each) for each in ([], scattered, with_bump(2.0))]
    own = []
    if tries_own_shape:
        own = [_fit(binned, _free_shape(usual)[:2], each) for each in (scattered, with_bump(0.5))]
    best, others = max(free + own, key=lambda fit: round(fit.score, 2)), free + own
    if not best.belongs.all():
        others.append(_fit(binned, _free_shape(longer), []))
    rivals = [fit.belongs[binned.cells] for fit in others if _is_close(binned, best, fit)]
    return Verdict(best.belongs[binned.cells], rivals, any(best is fit for fit in own))
