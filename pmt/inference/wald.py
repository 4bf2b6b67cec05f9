"""The errors of `summary()`: which sandwich a fit gets, and its degrees of freedom."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmt.arrays import FloatArray
from pmt.exceptions import DataWarning
from pmt.inference.dependence import Dependence
from pmt.inference.hypotheses import Hypotheses, widest
from pmt.inference.jackknife import Spread, Whitened
from pmt.inference.quasi import QuasiFit
from pmt.inference.sandwich import NO_ERRORS, MixtureSandwich, Sandwich
from pmt.inference.screening import screen
from pmt.inference.units import FEWEST_GROUPS, Units
from pmt.inputs import memory

_MOST_CELLS = 2_000_000  # with more, independent rows get the large-sample formula
_COPIES = 6  # of the design, while the errors are found


class Errors(NamedTuple):
    """A covariance, and each coefficient's degrees of freedom; None stands for the normal."""

    covariance: FloatArray
    df: FloatArray | None


def _combined(dependence: Dependence, directions: FloatArray, spreads: list[Spread]) -> Errors:
    """Give each coefficient its own variance, and all of them the sources' correlations."""
    shape = sum(source.covariance(directions) for source in dependence.sources)
    shape = shape + 1e-9 * directions.T @ directions
    variances = np.sum(directions**2, axis=0) * [own.variance for own in spreads]
    scale = np.sqrt(variances / np.maximum(shape.diagonal(), 1e-300))
    return Errors(shape * np.outer(scale, scale), np.array([own.df for own in spreads]))


def _of_a_loss(fit: Sandwich, units: Units) -> Errors:
    """Linearize the loss at its minimum."""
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
        dependence, directions, [widest(dependence.spreads(u[:, None])) for u in unit.T]
    )


def _of_counts(fit: MixtureSandwich, units: Units) -> Errors:
    """Refit without the rows that are beyond doubt, and add the distance between the two fits."""
    X, used = fit.design(), fit.weights > 0
    y, offset = fit.y[used], fit.offset[used]
    belongs = np.where(fit.zeros_are_errors & (y == 0), fit.chances[used], 1.0)
    units = replace(units, counts=units.counts * belongs)
    kept, inflation = belongs > 1e-6, fit.inflation
    if fit.suspects is not None:
        suspects = replace(fit.suspects, is_suspect=fit.suspects.is_suspect & (belongs == 1))
        is_out, inflation, _ = screen(X, y, offset, units, suspects)
        kept &= ~is_out
    refit = QuasiFit(X[kept], y[kept], offset[kept], units.take(kept), excess=fit.fixed_excess)
    tests, contrasts = Hypotheses(refit, inflation), fit.to_original()
    if not refit.basis.can_tell(contrasts).all():
        raise ValueError(NO_ERRORS)
    held = (contrasts @ refit.basis.to_columns).T
    spreads = [widest(tests.spreads(own[:, None])) for own in held.T]
    covariance, df = _combined(tests.dependence, refit.whitening.T @ held, spreads)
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
    if (units.counts % 1).any():
        texts.append(
            "sample_weight holds frequencies, but some are fractions. If they are sampling "
            "weights, these errors are wrong: pass them as survey_weight."
        )
    for text in texts:
        warnings.warn(text, DataWarning, stacklevel=4)


def errors(fit: Sandwich) -> Errors:
    """Return those of the intercept and the non-zero slopes."""
    units, shape = fit.units, fit.Z.shape
    has_counts = isinstance(fit, MixtureSandwich) and fit.has_counts
    is_large = shape[0] * shape[1] > _MOST_CELLS
    if units is None or (units.is_plain and (not has_counts or fit.is_shrunk() or is_large)):
        influence = fit.influence()
        found = Errors(influence @ influence.T, None)
        if units is not None and isinstance(fit, MixtureSandwich) and not has_counts:
            left = units.counts @ fit.chances[fit.weights > 0] - shape[0]
            found = found._replace(df=np.full(shape[0], max(left, 1)))
    elif isinstance(fit, MixtureSandwich) and fit.has_extra_zeros and units.is_plain:
        influence, left = fit.influence(), max(units.counts @ fit.counted - shape[0], 1)
        found = Errors(influence @ influence.T, np.full(shape[0], left))
    else:
        memory.require(_COPIES * shape[0] * shape[1], "Finding the standard errors")
        if isinstance(fit, MixtureSandwich) and has_counts:
            found = _of_counts(fit, units)
        else:
            found = _of_a_loss(fit, units)
    if units is not None:
        _warn(units, found)
    return found
