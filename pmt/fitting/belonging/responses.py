"""Each family's responses as the sampler needs them, with the priors of their parameters.

The dispersion is the Gaussian variance, or one over the gamma shape or the negative binomial size.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pmt._kernels.loops import row_model
from pmt._kernels.loops.mixture import SMALLEST_SIZE
from pmt._kernels.loops.row_model import DISPERSION, FOLLOWS, INFLATED, SCATTERED, WIDTH, Rows
from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.objective.families import Binomial, Family, Gamma, Gaussian
from pmt.fitting.objective.mixture import Counts

_FEWEST, MOST_SHARE = 0.004, 0.3  # of either kind of outlier; in a large sample, one row at least
_WIDTHS = (1e-3, 1.5)  # the range of the inflated outliers' dispersion
_GAMMA_DISPERSIONS = (1e-6, 100.0)
_GAUSSIAN_SCALES = (1e-10, 1e3)  # in the response's unit; with less, rounding would decide
_WRONG_LABELS = -2.5  # their prior log odds: they are hard to tell from a flatter slope
_FIRST_SHARE = 0.01  # of scattered outliers, if a start has fewer
_TIED = 1 / 3  # a continuous response with more rows at one central value has an atom there
_NOTHING = np.zeros(0)


class RowModel(NamedTuple):
    """The responses, and values for the parameters of their likelihood."""

    rows: Rows
    parameters: FloatArray
    unit: float  # of the linear predictor: the size of a large standardized slope

    @classmethod
    def of(cls, rows: Rows, dispersion: float, share: float, unit: float) -> "RowModel":
        """Begin at this dispersion and `share` of scattered outliers, within the priors."""
        parameters, limits = np.zeros(FOLLOWS + 1), rows.limits * [1.01, 0.99]
        parameters[DISPERSION] = dispersion
        if dispersion > 0 and is_free(rows, DISPERSION):
            parameters[DISPERSION] = np.clip(dispersion, *limits[DISPERSION])
        if share > 1e-9 and is_free(rows, SCATTERED):
            parameters[SCATTERED] = np.clip(max(share, _FIRST_SHARE), *limits[SCATTERED])
        return cls(rows, parameters, unit)

    def sums(self, eta: FloatArray) -> FloatArray:
        """Return the lines of `add_row_sums` at this linear predictor."""
        sums = np.zeros((4, len(eta)))
        row_model.add_row_sums(self.rows, self.parameters, eta, sums)
        return sums

    def level(self, eta: FloatArray, belongs: FloatArray | Mask) -> float:
        """Return the shift of `eta` that fits the mean of the rows, as far as each `belongs`."""
        rows, weights = self.rows, self.rows.frequencies * belongs
        if rows.family == row_model.GAUSSIAN:
            return float(np.average(rows.y - eta, weights=weights))
        if rows.family == row_model.BINOMIAL:
            return 0.0
        means = np.exp(np.clip(eta, -100, 100)) * (1 - rows.zeros if len(rows.zeros) else 1)
        if rows.family == row_model.GAMMA:
            return math.log(np.average(np.exp(rows.y) / means, weights=weights))
        weights = weights / (1 + self.parameters[DISPERSION] * means)
        return math.log((weights @ rows.y + 1e-300) / (weights @ means))

    def reweighted(self, frequencies: FloatArray) -> "RowModel":
        """Return the model for the same responses, each seen so many times."""
        return self._replace(rows=replace(self.rows, frequencies=frequencies))

    def without_outliers(self) -> "RowModel":
        """Return the model in which every row is regular."""
        parameters = self.parameters.copy()
        parameters[[SCATTERED, INFLATED]] = 0.0
        return self._replace(rows=without(self.rows, SCATTERED, INFLATED), parameters=parameters)

    def held(self) -> "RowModel":
        """Return the model without outliers, and with its dispersion fixed."""
        return self._replace(rows=without(self.rows, DISPERSION)).without_outliers()


def dispersion_of(family: Family) -> float:
    """Return the variance, or one over the shape or the size; 1 for a binomial family."""
    if family.counts and family.has_log_link:
        return 1 / getattr(family, "size", np.inf)
    return getattr(family, "scale", 1.0) ** 2 / getattr(family, "shape", 1.0)


def rows_of(family: Family, y: FloatArray, frequencies: FloatArray, unit: float = 1.0) -> Rows:
    """Return responses whose dispersion is free, and which may hold any kind of outlier.

    `unit` is the spread of Gaussian responses. Their densities are those of y / unit, and gamma
    ones are those of log y.
    """
    trials, constants, scattered = _NOTHING, np.zeros(len(y)), np.ones(len(y))
    counts, limits = Counts(np.zeros(1), np.ones(1)), np.zeros((4, 2))
    if isinstance(family, Gaussian):
        code, constants[:], scattered[:] = row_model.GAUSSIAN, math.log(unit / math.tau**0.5), unit
        limits[DISPERSION] = np.square(np.multiply(_GAUSSIAN_SCALES, unit))
    elif isinstance(family, Gamma):
        code, y, limits[DISPERSION] = row_model.GAMMA, np.log(y), _GAMMA_DISPERSIONS
    elif isinstance(family, Binomial):
        code, trials = row_model.BINOMIAL, np.full(len(y), float(family.trials))
        if family.trials == 1 and (frequencies * (y % 1)).any():  # shares, weighted by their trials
            y, trials, frequencies = y * frequencies, frequencies, (frequencies > 0).astype(float)
        constants = -np.log(trials + 1) - special.betaln(y + 1, trials - y + 1)
        scattered = 1 / (trials + 1)
    else:
        code, counts = row_model.COUNTS, Counts(y, frequencies)
        scattered, typical = np.exp(counts.outlier_log_mass), _typical_count(y, frequencies)
        limits[DISPERSION] = 0.1 / max(typical, 20), 1 / SMALLEST_SIZE
    n = float(frequencies.sum())
    limits[SCATTERED] = min(_FEWEST, 1 / n), MOST_SHARE
    if family.has_log_link:
        limits[INFLATED], limits[WIDTH] = limits[SCATTERED], _WIDTHS
    arrays = (np.array(each, float) for each in (y, frequencies, trials, constants, scattered))
    rows = Rows(code, *arrays, _NOTHING, counts.bound, limits, False, 0.0, n)  # type: ignore[call-arg,arg-type]
    return replace(rows, log_odds_of_scattered=_WRONG_LABELS) if are_labels(rows) else rows


def _typical_count(y: FloatArray, frequencies: FloatArray) -> float:
    return math.expm1(np.average(np.log1p(y), weights=frequencies))


def on_link_scale(model: RowModel) -> tuple[FloatArray, FloatArray]:
    """Return each response on the scale of the linear predictor, and about its variance there."""
    rows, dispersion = model.rows, model.parameters[DISPERSION]
    if rows.family == row_model.COUNTS:
        return np.log(rows.y + 0.5), 1 / (rows.y + 0.5) + dispersion
    if rows.family == row_model.BINOMIAL:
        successes, failures = rows.y + 0.5, rows.trials - rows.y + 0.5
        return np.log(successes / failures), 1 / successes + 1 / failures
    return rows.y, np.full(len(rows.y), dispersion)


def are_labels(rows: Rows) -> bool:
    """Tell whether each response is one trial."""
    return rows.family == row_model.BINOMIAL and rows.trials.max() <= 1


def has_many_trials(rows: Rows) -> bool:
    """Tell whether the responses count the successes in several trials."""
    return rows.family == row_model.BINOMIAL and not are_labels(rows)


def tied(rows: Rows) -> Mask:
    """Mark the rows of a continuous response that share an atom, such as the floor of a scale."""
    if rows.family in (row_model.GAUSSIAN, row_model.GAMMA):
        for level in (0.4, 0.6):
            at_value = rows.y == quantile(rows.y, rows.frequencies, level)
            if _TIED < np.average(at_value, weights=rows.frequencies) < 1:
                return at_value
    return np.zeros(len(rows.y), bool)


def least_variance(rows: Rows) -> float:
    """Return what a typical row's variance has beside the dispersion, on the scale of eta."""
    is_counts = rows.family == row_model.COUNTS
    return 1 / max(_typical_count(rows.y, rows.frequencies), 1e-3) if is_counts else 0.0


def without(rows: Rows, *parameters: int) -> Rows:
    """Return the model in which these parameters keep the values that they begin with."""
    limits = rows.limits.copy()
    limits[list(parameters)] = 0.0
    return replace(rows, limits=limits)


def is_free(rows: Rows, parameter: int) -> bool:
    """Tell whether the sampler draws a parameter."""
    return bool(rows.limits[parameter, 0] < rows.limits[parameter, 1])


def thinned(rows: Rows, kept: IntArray) -> Rows:
    """Return some rows of a family with a log link, with the same priors."""
    y, frequencies, counts = rows.y[kept], rows.frequencies[kept], rows.counts
    return replace(
        rows,
        y=y,
        frequencies=frequencies,
        constants=rows.constants[kept],
        scattered=rows.scattered[kept],
        zeros=rows.zeros[kept] if len(rows.zeros) else _NOTHING,
        counts=Counts(y, frequencies).bound if rows.family == row_model.COUNTS else counts,
        n=float(frequencies.sum()),
    )
