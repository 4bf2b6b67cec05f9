"""Checks of all but the mean: how the counts vary, and whether rows depend on each other."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pmt.analysis.model.model_fit import CheckedFit
from pmt.arrays import FloatArray
from pmt.inference.units import FEWEST_GROUPS, Units

_MISSED_ZEROS = 6.0  # if so many are expected, none is seen in one table of 400
_OVERDISPERSED = 2.33  # in standard errors, as the next two
_IN_ORDER, _IN_GROUPS = 3.0, 4.0  # the latter has a long tail if the groups are few
_SORTED_ZEROS = 20
_EDGE = 3.0  # for a Pearson residual


class Distribution(NamedTuple):
    """What the fit expects of each kept row: an extra zero, or else a negative binomial count."""

    extra_zero: FloatArray
    size: FloatArray
    mean: FloatArray  # of the count

    @classmethod
    def of(cls, fit: CheckedFit) -> "Distribution":
        """The means are the fit's. With extra zeros, the size is the robust fit's."""
        logit, log_size = fit.distribution[1:] @ fit.design.matrix(fit.kept).T
        zeros, size = special.expit(logit), np.exp(np.minimum(log_size, np.log(1e8)))
        return cls(zeros, size, fit.quasi.mu / np.maximum(1 - zeros, 1e-9))

    def up_to(self, counts: FloatArray | float) -> FloatArray:
        """Return each row's probability of a count of at most `counts`."""
        counted = stats.nbinom.cdf(counts, self.size, self.size / (self.size + self.mean))
        return self.extra_zero * (np.asarray(counts) >= 0) + (1 - self.extra_zero) * counted


def missed_zeros(fit: CheckedFit) -> float:
    """Return how many zeros were to be expected, if there are clearly too many for none; or 0."""
    if fit.data.y.min() == 0:
        return 0.0
    expected = float(fit.quasi.units.counts @ Distribution.of(fit).up_to(0))
    return expected if expected > _MISSED_ZEROS else 0.0


def is_overdispersed(fit: CheckedFit) -> bool:
    """Apply the score test of Dean and Lawless (1989), with the fit's degrees of freedom."""
    y, mu, counts = fit.quasi.deviance.y, fit.quasi.mu, fit.quasi.units.counts
    surplus = counts @ ((y - mu) ** 2 * counts.sum() / max(fit.quasi.df, 1) - y)
    return bool(fit.quasi.dispersion > 0 and surplus > _OVERDISPERSED * np.sqrt(2 * counts @ mu**2))


def _resemblance(residuals: FloatArray, units: Units) -> float:
    """Return the sum of the products of neighbours' residuals, in standard errors."""
    products, squares = (
        float(units.counts * x @ units.sum_of_neighbours(x)) for x in (residuals, residuals**2)
    )
    return products / max(2 * squares, 1e-300) ** 0.5


def _residuals(fit: CheckedFit) -> FloatArray:
    """Return the Pearson residuals of the rows that belong, bounded and centred."""
    residuals = fit.quasi.residuals(fit.quasi.mu) / np.sqrt(fit.tests.variance_ratio)
    bounded = np.clip(residuals, -_EDGE, _EDGE)
    return bounded - np.average(bounded, weights=fit.quasi.units.counts)


def depends_on_order(fit: CheckedFit) -> bool:
    """Tell whether neighbouring lines of a table without groups or time resemble each other.

    They do for no good reason if it is sorted by the count, has all its zeros at one end, or is a
    table of frequencies. Equal lines that follow each other count once, as in such a table.
    """
    units, rows = fit.quasi.units, fit.data.row_of_line.to_numpy()
    rows = rows[fit.kept[rows]]
    rows = rows[np.diff(rows, prepend=-1) != 0]
    steps, is_zero = np.diff(fit.data.y[rows]), fit.data.y[rows] == 0
    is_sorted = min(np.sum(steps > 0), np.sum(steps < 0)) < 0.25 * np.count_nonzero(steps)
    is_sorted |= is_zero.sum() > _SORTED_ZEROS and np.count_nonzero(np.diff(is_zero)) == 1
    is_counted = units.counts.sum() > 2 * len(rows)
    if units.groups is not None or units.time is not None or is_sorted or is_counted:
        return False
    residuals, ones = _residuals(fit)[fit.kept.cumsum()[rows] - 1], np.ones(len(rows))
    in_order = Units(ones, ones, time=ones.cumsum())
    return _resemblance(residuals - residuals.mean(), in_order) > _IN_ORDER


def unmodelled_groupings(fit: CheckedFit) -> list[str]:
    """Return the columns within whose values the rows, or the known groups, resemble each other."""
    units, residuals, found = fit.quasi.units, _residuals(fit), {}
    for name, codes in fit.data.other_groupings.items():
        groups, values, counts = codes[fit.kept], residuals, units.counts
        if units.groups is not None:
            sums = pd.Series(counts * residuals).groupby([groups, units.groups]).sum()
            groups, values = sums.index.get_level_values(0).to_numpy(), sums.to_numpy()
            counts = np.ones(len(sums))
        has_code = groups > 0
        if len(np.unique(groups[has_code])) >= FEWEST_GROUPS:
            found[name] = _resemblance(
                values * has_code, Units(counts, np.ones(len(counts)), groups)
            )
    return sorted((name for name in found if found[name] > _IN_GROUPS), key=lambda k: -found[k])
