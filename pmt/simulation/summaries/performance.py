"""Measures of an estimator's performance, each with its Monte Carlo standard error (MCSE).

A *line* of a summary is a cell, an estimator and perhaps a term. All lines are computed at once.
A measure also gives each replication's influence on it. The MCSE is the root of the sum of their
squares, and influences add, which gives the MCSE of any difference or ratio (the delta method).

References
----------
Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
Statistics in Medicine 38, 2074-2102.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pmt.arrays import FloatArray, IntArray, Mask

LEVEL = 0.95
_RESAMPLES = 200  # of a bootstrap, whose MCSE is then right to about 5%
_Z_95 = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Replicates:
    """Some rows of a frame, each assigned to one of `size` lines. NaN marks a missing value."""

    frame: pd.DataFrame
    positions: IntArray  # of the rows in the frame
    lines: IntArray
    size: int
    level: float = LEVEL

    def __getitem__(self, column: str) -> FloatArray:
        if column not in self.frame:
            return np.full(len(self.lines), np.nan)
        return self.frame[column].to_numpy(float)[self.positions]  # type: ignore[no-any-return]

    def count(self, values: FloatArray) -> IntArray:
        """Return the number of values that are not missing, in each line."""
        return np.bincount(self.lines[~np.isnan(values)], minlength=self.size)

    def average(self, values: FloatArray) -> FloatArray:
        """Return the mean of the values that are not missing, in each line."""
        totals = np.bincount(self.lines, np.where(np.isnan(values), 0, values), self.size)
        return totals / self.count(values)

    def quantiles(self, values: FloatArray, *shares: FloatArray | float) -> list[FloatArray]:
        """Return each line's quantiles, interpolated between its order statistics."""
        given, count = ~np.isnan(values), self.count(values)
        ordered = np.append(values[given][np.lexsort((values[given], self.lines[given]))], np.nan)
        found = []
        for share in shares:
            rank = np.where(count > 0, count.cumsum() - count + share * (count - 1), -1)
            low, high = ordered[np.floor(rank).astype(int)], ordered[np.ceil(rank).astype(int)]
            is_low = (low == high) | (low == -np.inf)
            found.append(np.where(is_low, low, low + (high - low) * (rank % 1)))
        return found

    def typical(self, column: str) -> FloatArray:
        """Return each line's mean of a column, which is exact if the line has only one value."""
        values, first = self[column], np.full(self.size, np.nan)
        first[self.lines[~np.isnan(values)]] = values[~np.isnan(values)]
        return first + self.average(values - first[self.lines])

    @cached_property
    def drift(self) -> FloatArray:
        """Each sample's truth less the mean truth of its line; zero if the line has no truth."""
        centre = self.typical("truth")[self.lines]
        return np.where(np.isnan(centre), 0, self["truth"] - centre)

    @cached_property
    def limits(self) -> tuple[FloatArray, FloatArray]:
        """The estimator's own limits; or else Wald's, from t if it gives degrees of freedom."""
        df, places = np.unique(
            np.nan_to_num(self["df"], nan=np.inf, posinf=np.inf), return_inverse=True
        )
        share = 0.5 + self.level / 2
        quantile = np.where(np.isfinite(df), special.stdtrit(df, share), special.ndtri(share))
        margin, estimate = quantile[places] * self["std_error"], self["estimate"]
        lower, upper = self["lower"], self["upper"]
        given = ~np.isnan(lower) & ~np.isnan(upper)
        return np.where(given, lower, estimate - margin), np.where(given, upper, estimate + margin)

    def covers(self, values: FloatArray) -> FloatArray:
        """Return 1 where an interval holds the value, and 0 where not."""
        lower, upper = self.limits
        holds = (lower <= values) & (values <= upper)
        return np.where(np.isnan(lower) | np.isnan(upper) | np.isnan(values), np.nan, holds)


@dataclass(frozen=True)
class Performance:
    """A measure in each line."""

    value: FloatArray
    uses: Mask  # whether each replication enters it
    influences: FloatArray  # of each replication or bootstrap sample; zero if it is not used
    lines: IntArray  # to which the influences belong
    known_mcse: FloatArray | None = None  # where a formula is better than the influences

    @property
    def mcse(self) -> FloatArray:
        """The Monte Carlo standard error; NaN for a value that is infinite or missing."""
        squares = np.bincount(self.lines, self.influences**2, len(self.value))
        errors = np.sqrt(squares) if self.known_mcse is None else self.known_mcse
        return np.where(np.isfinite(self.value), errors, np.nan)

    def mapped(self, value: FloatArray, slope: FloatArray) -> "Performance":
        """Return a function of this measure, given its `value` and its derivative."""
        influences = np.where(self.influences == 0, 0, self.influences * slope[self.lines])
        return Performance(value, self.uses, influences, self.lines)

    def __sub__(self, other: "Performance") -> "Performance":
        influences = self.influences - other.influences
        return Performance(self.value - other.value, self.uses | other.uses, influences, self.lines)

    def __truediv__(self, other: "Performance") -> "Performance":
        ratio = self.value / other.value
        return (self - other.mapped(other.value, ratio)).mapped(ratio, 1 / other.value)


MeasureRule = Callable[[Replicates], Performance]


def _from_influence(fits: Replicates, value: FloatArray, influence: FloatArray) -> Performance:
    """Scale an influence function, so that the MCSE is its standard deviation over root n."""
    uses, n = ~np.isnan(influence), fits.count(influence)
    scaled = np.where(uses, influence / np.sqrt(n * (n - 1))[fits.lines], 0)
    return Performance(value, uses, scaled, fits.lines)


def mean(fits: Replicates, values: FloatArray) -> Performance:
    """Return the mean. An infinite value makes it infinite; those of both signs, undefined."""
    value = fits.average(values)
    has_influence = np.isfinite(value)[fits.lines] | np.isnan(values)
    return _from_influence(fits, value, np.where(has_influence, values - value[fits.lines], 0))


def rate(fits: Replicates, events: FloatArray) -> Performance:
    """Return the share r of events, with the binomial MCSE `sqrt(r (1 - r) / n)`."""
    share = mean(fits, events)
    return replace(share, known_mcse=np.sqrt(share.value * (1 - share.value) / fits.count(events)))


def root(square: Performance) -> Performance:
    """Return the square root of a measure."""
    return square.mapped(np.sqrt(square.value), 0.5 / np.sqrt(square.value))


def median(fits: Replicates, values: FloatArray) -> Performance:
    """Return the median.

    Its MCSE is the width of the distribution-free 95% interval, which lies between the quantiles
    at `1/2 -+ 0.98 / sqrt(n)`, over 3.92 (McKean and Schrader, 1984).
    """
    n = fits.count(values)
    reach = np.minimum(_Z_95 / 2 / np.sqrt(n), 0.5)
    low, value, high = fits.quantiles(values, 0.5 - reach, 0.5, 0.5 + reach)
    sparsity = (high - low) / (2 * reach)  # one over the density at the median
    influence = np.sign(values - value[fits.lines]) * sparsity[fits.lines] / 2
    influence = np.where(np.isnan(influence) & ~np.isnan(values), np.inf, influence)
    mcse = np.where(n > 1, sparsity / 2 / np.sqrt(n), np.nan)
    return replace(_from_influence(fits, value, influence), known_mcse=mcse)


def empirical_se(fits: Replicates) -> Performance:
    """Return the standard deviation s of the estimates; of their errors, if the truth varies.

    With m4 the fourth central moment, `Var(s^2) = (m4 - s^4 (n - 3) / (n - 1)) / n`, and the delta
    method divides its root by 2 s. For normal estimates that is the usual `s / sqrt(2 (n - 1))`.
    """
    values = fits["estimate"] - fits.drift
    centre = np.nan_to_num(fits.average(values), posinf=0, neginf=0)  # the squares keep infinity
    n, squares = fits.count(values), (values - centre[fits.lines]) ** 2
    second = mean(fits, squares)
    deviation = root(second.mapped(second.value * n / (n - 1), n / (n - 1)))
    kurtosis = np.nan_to_num(fits.average(squares**2) / second.value**2)
    relative = np.sqrt(np.maximum(kurtosis - (n - 3) / (n - 1), 0) / n) / 2
    return replace(deviation, known_mcse=deviation.value * relative)


def model_se(fits: Replicates) -> Performance:
    """Return the root of the mean squared standard error."""
    return root(mean(fits, fits["std_error"] ** 2))


def model_se_error(fits: Replicates) -> Performance:
    """Return the relative error of the model SE: its ratio to the empirical SE, less 1."""
    ratio = model_se(fits) / empirical_se(fits)
    return replace(ratio, value=ratio.value - 1)


def bias(fits: Replicates) -> Performance:
    """Return the mean of the estimate less the truth."""
    return mean(fits, fits["estimate"] - fits["truth"])


def relative_bias(fits: Replicates) -> Performance:
    """Return the bias over the mean truth, unless the truth is zero or changes its sign."""
    truth = np.where(np.isnan(fits["estimate"]), np.nan, fits["truth"])
    relative, has_sign = bias(fits) / mean(fits, truth), np.abs(fits.average(np.sign(truth))) == 1
    return replace(relative, value=np.where(has_sign, relative.value, np.nan))


def mse(fits: Replicates) -> Performance:
    """Return the mean of the squared difference between the estimate and the truth."""
    return mean(fits, (fits["estimate"] - fits["truth"]) ** 2)


def bias_eliminated_coverage(fits: Replicates) -> Performance:
    """Return the share of intervals that hold the truth plus the bias."""
    centre = fits.average(fits["estimate"] - fits.drift)[fits.lines]
    return rate(fits, fits.covers(np.where(np.isinf(centre), np.nan, centre) + fits.drift))


def rejection(fits: Replicates) -> Performance:
    """Return the share of p-values up to `1 - level`; without one, of intervals off the null."""
    p_values, by_interval = fits["p_value"], 1 - fits.covers(fits["null_value"])
    rejects = p_values <= round(1 - fits.level, 12)
    return rate(fits, np.where(np.isnan(p_values), by_interval, rejects))


def mean_of(column: str) -> MeasureRule:
    """Return the measure that averages a column."""
    return lambda fits: mean(fits, fits[column])


def bootstrapped(statistic: Callable[[pd.DataFrame], float]) -> MeasureRule:
    """Return the measure that applies a function to the rows of each line.

    Its MCSE is the standard deviation over bootstrap samples of the replications. Lines of one
    length are resampled alike, so two estimators' influences are paired.
    """

    def formula(fits: Replicates) -> Performance:
        value, resampled = np.full(fits.size, np.nan), np.zeros((fits.size, _RESAMPLES))
        shown = fits.frame[[name for name in fits.frame if name[0] != "_"]]
        for line, at in pd.Series(fits.lines).groupby(fits.lines).indices.items():
            rows, rng = (
                shown.take(fits.positions[at]).reset_index(drop=True),
                np.random.default_rng(0),
            )
            samples = (rng.integers(len(at), size=len(at)) for _ in range(_RESAMPLES))
            value[line] = statistic(rows.copy())
            resampled[line] = [statistic(rows.take(s).reset_index(drop=True)) for s in samples]
            resampled[line] *= 1 if len(at) > 1 else np.nan
        influences = (resampled - resampled.mean(axis=1, keepdims=True)) / np.sqrt(_RESAMPLES - 1)
        lines = np.arange(fits.size).repeat(_RESAMPLES)
        return Performance(value, np.ones(len(fits.lines), bool), influences.ravel(), lines)

    return formula


OF_A_TERM: dict[str, MeasureRule] = {
    "mean": mean_of("estimate"),
    "bias": bias,
    "relative_bias": relative_bias,
    "empirical_se": empirical_se,
    "model_se": model_se,
    "mse": mse,
    "coverage": lambda fits: rate(fits, fits.covers(fits["truth"])),
    "bias_eliminated_coverage": bias_eliminated_coverage,
    "rejection": rejection,
    "width": lambda fits: mean(fits, fits.limits[1] - fits.limits[0]),
    "rmse": lambda fits: root(mse(fits)),
    "median_bias": lambda fits: median(fits, fits["estimate"] - fits["truth"]),
    "model_se_error": model_se_error,
}
