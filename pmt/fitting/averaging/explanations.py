"""Are the largest responses outliers, or a long tail?

No small step leads from one explanation to the other. So before it samples, the model climbs by EM
from several, with the slopes held, and goes on from the likeliest.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pmt._kernels.loops.densities import TINY, log_likelihoods
from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray
from pmt.fitting.averaging.row_sampler import (
    MOST_SHARE,
    WIDTHS,
    Classes,
    Mixture,
    Parameter,
    RowModel,
    inflation_price,
)

_FIRST_SHARES = (0.04, 0.12, 0.2)  # of the largest residuals, which are taken for outliers
_SHARE_PRICE = 1.5  # in log-likelihood: about what integrating a share over its prior costs
_LABEL_SHARES = np.array([0, 0.01, 0.02, 0.04, 0.06, 0.09, 0.12, 0.15, 0.19, 0.24, MOST_SHARE])
_FACTORS = 1.07 ** np.arange(-2.0, 16.0)  # of the coefficients
_MOST_STEPS, _SETTLED = 12, 0.1
_STEP = 0.3  # in the log of a dispersion, for its differences


class Explanation(NamedTuple):
    """Where EM ends. The `shift` is added to eta."""

    score: float
    mixture: Mixture
    classes: Classes
    shift: float


def _better_dispersion(
    model: RowModel, eta: FloatArray, weights: FloatArray, now: float, limits: tuple[float, float]
) -> float:
    """Take one Newton step in the log of a dispersion, for rows with these weights."""
    densities = model.response.densities(eta, now * np.exp([-_STEP, 0, _STEP]))
    low, middle, high = log_likelihoods(np.zeros(len(eta)), np.ones(1), densities, weights).tolist()
    step = _STEP * (high - low) / 2 / max(2 * middle - low - high, 1e-9)
    return min(max(now * math.exp(min(max(step, -1.5), 1.5)), limits[0]), limits[1])


def _maximised(model: RowModel, eta: FloatArray, last: Explanation) -> tuple[Mixture, float]:
    """The M step: return better parameters, and a better shift."""
    response, (_, now, classes, shift) = model.response, last
    kept, wrong = response.frequencies * classes.counted, response.frequencies * classes.inflated
    score, curvature = response.derivatives(eta + shift, now.dispersion.value)
    shift += math.log(max(1 + float(kept @ score / (kept @ curvature + TINY)), 0.2))
    if model.estimates_dispersion and now.dispersion.is_present:
        value = now.dispersion.value
        value = _better_dispersion(model, eta + shift, kept, value, response.dispersions)
        now = now._replace(dispersion=Parameter(value))
    inflated = float(wrong.sum()) / response.n
    scattered = 1 - float(response.frequencies @ classes.regular) / response.n - inflated
    now = now._replace(scattered=Parameter(min(max(scattered, model.shares[0]), MOST_SHARE)))
    if inflated * response.n < 1e-6:
        return now._replace(inflated=Parameter(model.shares[0], False)), shift
    base = now.follows * (eta + shift)
    place = math.log(wrong @ (response.y * np.exp(-base)) / wrong.sum() + TINY)
    width = _better_dispersion(model, base + place, wrong, now.width, WIDTHS)
    now = now._replace(inflated=Parameter(min(inflated, MOST_SHARE)), place=place, width=width)
    return now, shift


def _climb(model: RowModel, eta: FloatArray, high_eta: float, last: Explanation) -> Explanation:
    response = model.response
    for _ in range(_MOST_STEPS):
        now, shift = _maximised(model, eta, last)
        f = model.regular_densities(eta + shift, np.array([now.dispersion.value]))[0]
        g = response.scattered(eta + shift, now.dispersion.value)
        h = model.inflated_density(eta + shift, now) if now.inflated.is_present else g
        whole = f + now.scattered.value * (g - f) + now.inflated.value * (h - f)
        score = response.frequencies @ np.log(whole + TINY)
        before, last = last.score, Explanation(score, now, model.classes(now, f, g, h), shift)
        if score < before + _SETTLED:
            break
    price = _SHARE_PRICE + inflation_price(last.mixture, high_eta + last.shift)
    return last._replace(score=last.score - price * last.mixture.inflated.is_present)


def explain(model: RowModel, now: Mixture, classes: Classes, eta: FloatArray) -> Explanation:
    """Return the likeliest explanation."""
    response, eta = model.response, np.clip(eta, -300, 300)
    weights, ratios = response.frequencies / response.n, response.y * np.exp(-eta)
    high_eta, aside = quantile(eta, weights, 0.75), (1 - classes.regular) * (ratios > 1)
    suspects = [aside] if response.frequencies @ aside > 0.5 else []
    if now.dispersion.is_present:
        suspects += [
            (ratios > quantile(ratios, weights, 1 - first_share)).astype(float)
            for first_share in _FIRST_SHARES
        ]
    if not suspects:
        return Explanation(0.0, now, classes, 0.0)
    starts = [Explanation(-math.inf, now, classes._replace(inflated=0 * aside), 0.0)]
    for inflated, follows in itertools.product(suspects, (True, False)):
        regular, counted = (
            np.minimum(probabilities, 1 - inflated)
            for probabilities in (classes.regular, classes.counted)
        )
        mixture = now._replace(follows=follows, width=0.3)
        starts.append(Explanation(-math.inf, mixture, Classes(regular, inflated, counted), 0.0))
    plain, *others = (_climb(model, eta, high_eta, start) for start in starts)
    best = max(others, key=lambda found: round(found.score, 6))
    if best.score > plain.score:
        return best
    absent = Parameter(best.mixture.inflated.latent, False)  # the sampler may still take it up
    kept_parameters = {name: getattr(plain.mixture, name) for name in ("dispersion", "scattered")}
    return plain._replace(mixture=best.mixture._replace(inflated=absent, **kept_parameters))


def explain_labels(
    model: RowModel, now: Mixture, linear: FloatArray, offset: FloatArray
) -> tuple[Mixture, float]:
    """Return the likeliest share of wrong labels, and the factor of the coefficients with it.

    Wrong labels flatten a fit that keeps them, so neither number can move far by itself.
    """
    response, g = model.response, model.response.scattered(linear, 1.0)
    scores = np.empty((len(_FACTORS), len(_LABEL_SHARES)))
    for of_factor, factor in zip(scores, _FACTORS, strict=True):
        f = response.density(factor * linear + offset, 1.0)
        of_factor[:] = log_likelihoods(f, _LABEL_SHARES, (g - f)[None], response.frequencies)
    scores[:, 1:] -= _SHARE_PRICE
    best, share = np.unravel_index(scores.argmax(), scores.shape)
    if not share:
        return now, 1.0
    return now._replace(scattered=Parameter(float(_LABEL_SHARES[share]))), float(_FACTORS[best])
