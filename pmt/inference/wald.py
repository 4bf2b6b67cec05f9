"""The errors of `summary()`: four methods, and the rule that chooses one for a fit."""

import math
import warnings
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmt.arrays import FloatArray
from pmt.exceptions import DataWarning
from pmt.fitting.inputs import memory
from pmt.inference.dependence import Dependence
from pmt.inference.hypotheses import Hypotheses, most_cautious
from pmt.inference.jackknife import VarianceEstimate, Whitened
from pmt.inference.quasi import QuasiFit
from pmt.inference.sandwich import NO_ERRORS, MixtureSandwich, Sandwich
from pmt.inference.screening import screen
from pmt.inference.units import FEWEST_GROUPS, Units

_MOST_CELLS = 2_000_000  # with more, independent rows get the large-sample formula
_COPIES = 6  # of the design, while the errors are found


class Method(StrEnum):
    """The ways to a covariance. `summary()` reports the one that it took."""

    LARGE_SAMPLE = "large-sample sandwich"
    MIXTURE = "mixture sandwich"
    SMALL_SAMPLE = "small-sample sandwich"
    REFIT = "quasi-likelihood refit"


class Errors(NamedTuple):
    """A covariance, and each coefficient's degrees of freedom; None stands for the normal."""

    covariance: FloatArray
    df: FloatArray | None


def _combined(
    dependence: Dependence, directions: FloatArray, estimates: list[VarianceEstimate]
) -> Errors:
    """Give each coefficient its estimated variance, and all of them the sources' correlations."""
    shape = sum(source.covariance(directions) for source in dependence.sources)
    shape = shape + 1e-9 * directions.T @ directions
    variances = np.sum(directions**2, axis=0) * [estimate.variance for estimate in estimates]
    scale = np.sqrt(variances / np.maximum(shape.diagonal(), 1e-300))
    return Errors(shape * np.outer(scale, scale), np.array([estimate.df for estimate in estimates]))


def _large_sample_sandwich(fit: Sandwich) -> Errors:
    """Return Huber's A^-1 B A^-1 / n, for use with the normal distribution."""
    influence = fit.influence()
    return Errors(influence @ influence.T, None)


def _mixture_sandwich(fit: MixtureSandwich, units: Units) -> Errors:
    """Return the mixture's sandwich, with the regular rows less the terms as degrees of freedom."""
    regular = fit.counted if fit.has_counts else fit.regular[fit.weights > 0]
    df = np.full(len(fit.beta), max(units.counts @ regular - len(fit.beta), 1))
    return _large_sample_sandwich(fit)._replace(df=df)


def _small_sample_sandwich(fit: Sandwich, units: Units) -> Errors:
    """Linearize the loss at its minimum; take the widest of HC2 or CR2 and the serial variance."""
    X, n, used = fit.design(), len(units.counts), fit.weights > 0
    each = fit.weights[used] / units.counts  # the weight of one copy of a row
    curvature, slope = fit.curvature()[used] / units.counts, each * fit.slopes()[used]
    loadings = np.sqrt(np.maximum(curvature, 0) + 1e-12 * curvature.mean())
    if X.shape[1] >= n:
        raise ValueError("With groups, time or survey weights, errors need more rows than terms.")
    R = np.linalg.qr(X * (loadings * np.sqrt(units.counts))[:, None], mode="r")
    try:
        Q = loadings[:, None] * linalg.solve_triangular(R, X.T, trans="T").T
        directions = R @ np.linalg.solve(fit.hessian(), fit.to_original().T)
    except np.linalg.LinAlgError as error:
        raise ValueError(NO_ERRORS) from error
    residuals = slope / loadings
    variances = units.survey * np.average(residuals**2, weights=units.counts)
    dependence = Dependence(Whitened(Q, residuals, variances, loadings, units.counts), units)
    unit = directions / np.linalg.norm(directions, axis=0)
    return _combined(
        dependence, directions, [most_cautious(dependence.estimates(u[:, None])) for u in unit.T]
    )


def _quasi_likelihood_refit(fit: MixtureSandwich, units: Units) -> Errors:
    """Refit without the outliers that are beyond doubt; add the squared shift of the estimates."""
    X, used = fit.design(), fit.weights > 0
    y, offset = fit.y[used], fit.offset[used]
    belongs = np.where(fit.zeros_are_errors & (y == 0), fit.regular[used], 1.0)
    units = replace(units, counts=units.counts * belongs)
    kept, inflation = belongs > 1e-6, fit.inflation
    if fit.suspects is not None:
        suspects = replace(fit.suspects, is_suspect=fit.suspects.is_suspect & (belongs == 1))
        is_out, inflation, _ = screen(X, y, offset, units, suspects)
        kept &= ~is_out
    refit = QuasiFit(
        X[kept], y[kept], offset[kept], units.take(kept), dispersion=fit.fixed_dispersion
    )
    tests, contrasts = Hypotheses(refit, inflation), fit.to_original()
    if not refit.basis.can_tell(contrasts).all():
        raise ValueError(NO_ERRORS)
    held = (contrasts @ refit.basis.to_columns).T
    estimates = [most_cautious(tests.variances(contrast[:, None])) for contrast in held.T]
    covariance, df = _combined(tests.dependence, refit.whitening.T @ held, estimates)
    shift = contrasts @ (fit.beta - refit.coefficients)
    return Errors(covariance + np.outer(shift, shift), df)


def _warn(units: Units, found: Errors) -> None:
    texts = []
    if units.has_too_few_groups:
        texts.append(
            f"There are {units.n_groups} groups, too few for standard errors, which need "
            f"{FEWEST_GROUPS}. They are NaN. To describe only these groups, make them a column."
        )
    elif lacking := np.isnan(found.covariance.diagonal()).sum():
        texts.append(
            f"{lacking} of the coefficients rest on too few groups or rows, so their standard "
            "errors are NaN. A column that marks one group has none."
        )
    if units.has_dominant_groups:
        texts.append(
            f"A few of the {units.n_groups} groups hold most of the rows. For a column that "
            "differs only between groups, the interval can then be too narrow."
        )
    for text in texts:
        warnings.warn(text, DataWarning, stacklevel=4)


def method_for(fit: Sandwich) -> Method:
    """Choose the method by the kind of fit, and by whether its rows are independent."""
    units = fit.units
    if units is None:
        return Method.LARGE_SAMPLE
    if not isinstance(fit, MixtureSandwich):
        return Method.LARGE_SAMPLE if units.is_plain else Method.SMALL_SAMPLE
    if not fit.has_counts:
        return Method.MIXTURE if units.is_plain else Method.SMALL_SAMPLE
    if not units.is_plain:
        return Method.REFIT
    if fit.is_shrunk() or math.prod(fit.Z.shape) > _MOST_CELLS:
        return Method.LARGE_SAMPLE
    return Method.MIXTURE if fit.has_extra_zeros else Method.REFIT


def errors(fit: Sandwich) -> Errors:
    """Return the covariance of the intercept and the non-zero slopes, by `method_for`'s choice."""
    if (units := fit.units) is None:
        return _large_sample_sandwich(fit)
    method = method_for(fit)
    if method in (Method.SMALL_SAMPLE, Method.REFIT):
        memory.require(_COPIES * math.prod(fit.Z.shape), "Finding the standard errors")
    match method, fit:
        case Method.MIXTURE, MixtureSandwich() as mixture:
            found = _mixture_sandwich(mixture, units)
        case Method.REFIT, MixtureSandwich() as mixture:
            found = _quasi_likelihood_refit(mixture, units)
        case Method.SMALL_SAMPLE, _:
            found = _small_sample_sandwich(fit, units)
        case _:
            found = _large_sample_sandwich(fit)
    _warn(units, found)
    return found
