"""Signs that a fit of the averaged model should not be trusted. Each becomes a warning."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from pmt.arrays import FloatArray, Mask, Names
from pmt.estimators import fit_warnings
from pmt.estimators.averaged_model import AveragedModel
from pmt.estimators.fit_warnings import TOO_MANY_REJECTED
from pmt.estimators.patterns import lost_mean, shared_pattern
from pmt.exceptions import DataWarning
from pmt.fitting.averaging.averaged_fit import FitOptions, RobustFit
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.inputs.validation import holds_shares
from pmt.fitting.objective import extended_counts
from pmt.fitting.objective.families import Binomial, Family, Gamma, Gaussian
from pmt.inference.units import Units

_WRONG_TOTAL = 1.25  # the ratio by which predictions may miss the total of the counts
_UNSETTLED = 0.12  # `Posterior.error`; a chain that only drifts has 0.2


def about_the_fit(result: RobustFit, settings: Settings) -> Iterator[Warning]:
    """Did the solver converge, and the sampler settle?"""
    if not result.estimate.converged:
        yield fit_warnings.unconverged(settings)
    if result.posterior.error > _UNSETTLED:
        yield ConvergenceWarning(
            f"After {result.posterior.sweeps} sweeps, the sampler still moves between very "
            "different explanations of the data. The estimates and probabilities are rough."
        )


def _about_rows_set_aside(sample: Sample, names: Names, is_kept: Mask) -> Iterator[Warning]:
    """Are they too many, or do they share a pattern?"""
    if (share := np.average(~is_kept, weights=sample.weights)) > TOO_MANY_REJECTED:
        yield DataWarning(
            f"The fit sets aside {share:.0%} of the rows, and describes only the others. The data "
            "may mix two populations, or the model lack a variable or an offset."
        )
    if pattern := shared_pattern(sample, names, ~is_kept):
        yield DataWarning(
            f"The rows that are set aside share a pattern: they are {pattern.found:.0%} of those "
            f"with {pattern.text}, and {pattern.expected:.1%} of the others. Unless those rows are "
            "wrong, the model lacks an interaction or a curve, and its means for them are wrong."
        )


def _moments(family: Family, predictors: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the variance of each row, if it belongs."""
    mean = family.mean(np.minimum(predictors[0], 100) if family.has_log_link else predictors[0])
    if isinstance(family, Gaussian):
        return mean, np.full(len(mean), family.scale**2)
    if isinstance(family, Gamma):
        return mean, mean**2 / family.shape + 1e-300
    if isinstance(family, Binomial):
        return mean, mean * (1 - mean / family.trials) + 1e-12
    return extended_counts.moments(predictors)


def _about_means(
    sample: Sample,
    units: Units,
    names: Names,
    is_kept: Mask,
    family: Family,
    predictors: FloatArray,
) -> Iterator[Warning]:
    """Do the rows that are kept add up to their predictions?"""
    mean, variance = _moments(family, predictors)
    if not units.is_plain:  # a total of rows that resemble each other varies more
        residuals = is_kept * (sample.y - mean) / np.sqrt(variance)
        weighted = units.counts * residuals
        shared = weighted @ units.sum_of_neighbours(residuals) / (weighted @ residuals + 1e-300)
        variance = variance * (1 + max(float(shared), 0))
        sample = replace(sample, weights=units.effective_weights)
    observed, predicted = ((sample.weights * values)[is_kept].sum() for values in (sample.y, mean))
    if pattern := lost_mean(sample, names, is_kept, family, mean, variance):
        yield DataWarning(
            f"The fit misses a pattern: the rows with {pattern.text} have a mean of "
            f"{pattern.found:.3g}, but it predicts {pattern.expected:.3g}. The model lacks an "
            "interaction, a curve or a variable."
        )
    elif family.counts and max(observed, predicted) > _WRONG_TOTAL * min(
        observed, predicted
    ) + 2 * math.sqrt(observed + 1):
        yield DataWarning(
            f"The fit predicts a total of {predicted:,.0f} for the rows that it keeps, which have "
            f"{observed:,.0f}. The rows with large counts follow another rate than the rest, so a "
            "variable or a curve may be missing. If variables were selected, try penalty=None."
        )


def about_the_data(
    model: AveragedModel, result: RobustFit, request: FitOptions, units: Units
) -> Iterator[Warning]:
    """Does the model describe the rows that it keeps, and are the others a plausible few?"""
    sample, names, estimate, stages = (
        request.sample,
        model.term_names_,
        result.estimate,
        result.stages,
    )
    data, family, is_kept = stages.data, estimate.family, model.robust_weights_ >= 0.5
    if family.has_log_link:
        rejected, eta = (
            (estimate.regular < 0.5) & (data.weights > 0),
            stages.sampled.eta(estimate.beta),
        )
        yield from fit_warnings.about_extrapolation(data, family, eta, rejected)
    if not isinstance(family, Binomial) or family.trials > 1 or holds_shares(sample, family):
        # A wrong label can be told only where the model is sure, which is a pattern in itself.
        yield from _about_rows_set_aside(sample, names, is_kept)
    if family.has_log_link and result.doubt[1] > math.log(_WRONG_TOTAL):
        yield DataWarning(
            f"The rows that are set aside hold {model.total_set_aside_:.0%} of the total, and "
            "could be a long tail. If they are real, the means are "
            f"{math.exp(result.doubt[1]):.2g} times as high. Their intervals allow for both."
        )
    yield from fit_warnings.about_hidden_outliers(getattr(family, "size", math.inf), is_kept)
    yield from _about_means(
        sample, units, names, is_kept, family, model._predictors(sample.X, sample.offset)
    )
    yield from fit_warnings.about_columns(
        stages.aliased, model._sandwich, names, request.settings.tol
    )
