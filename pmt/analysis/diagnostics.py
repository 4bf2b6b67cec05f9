"""Checks of all but the mean: how the counts vary, and whether rows depend on each other."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pmt.analysis.fitting import Fit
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
    def of(cls, fit: Fit) -> "Distribution":
        """The means are the fit's. With extra zeros, the size is the robust fit's."""
        zeros, extended = fit.extra_zeros[fit.kept], fit.robust.extended
        size = np.full(len(zeros), 1 / max(fit.quasi.excess, 1e-8))
        if extended is not None and zeros.any():
            size = np.minimum(extended.rows.size[: len(fit.mu)][fit.kept], 1e8)
        return cls(zeros, size, fit.quasi.mu / np.maximum(1 - zeros, 1e-9))

    def up_to(self, counts: FloatArray | float) -> FloatArray:
        """Return each row's chance of at most so many."""
        own = stats.nbinom.cdf(counts, self.size, self.size / (self.size + self.mean))
        return self.extra_zero * (np.asarray(counts) >= 0) + (1 - self.extra_zero) * own


def missed_zeros(fit: Fit) -> float:
    """Return how many zeros were to be expected, if there are clearly too many for none; or 0."""
    if fit.data.y.min() == 0:
        return 0.0
    expected = float(fit.quasi.units.counts @ Distribution.of(fit).up_to(0))
    return expected if expected > _MISSED_ZEROS else 0.0


def is_overdispersed(fit: Fit) -> bool:
    """Apply the score test of Dean and Lawless (1989), with the fit's degrees of freedom."""
    own = fit.quasi
    y, counts = own.deviance.y, own.units.counts
    surplus = counts @ ((y - own.mu) ** 2 * counts.sum() / max(own.df, 1) - y)
    return bool(own.excess > 0 and surplus > _OVERDISPERSED * np.sqrt(2 * counts @ own.mu**2))


def _resemblance(residuals: FloatArray, units: Units) -> float:
    """Return the sum of the products of neighbours' residuals, in standard errors."""
    variance = 2 * float(residuals**2 @ units.sum_of_neighbours(residuals**2))
    return float(residuals @ units.sum_of_neighbours(residuals) / np.sqrt(max(variance, 1e-300)))


def _residuals(fit: Fit) -> FloatArray:
    own = fit.quasi.residuals(fit.quasi.mu) / np.sqrt(fit.tests.dispersion)
    return (bounded := np.clip(own, -_EDGE, _EDGE)) - bounded.mean()


def depends_on_order(fit: Fit) -> bool:
    """Tell whether neighbouring lines of a table without groups or time resemble each other.

    They do for no good reason if it is sorted by the count, or has all its zeros at one end.
    """
    units, steps = fit.quasi.units, np.diff(fit.quasi.deviance.y)
    is_sorted = min(np.sum(steps > 0), np.sum(steps < 0)) < 0.25 * np.count_nonzero(steps)
    is_zero = fit.quasi.deviance.y == 0
    is_sorted |= is_zero.sum() > _SORTED_ZEROS and np.count_nonzero(np.diff(is_zero)) == 1
    if units.groups is not None or units.time is not None or units.counts.max() > 1 or is_sorted:
        return False
    in_order = Units(units.counts, units.survey, time=np.arange(len(units.counts), dtype=float))
    return _resemblance(_residuals(fit), in_order) > _IN_ORDER


def unmodelled_groupings(fit: Fit) -> list[str]:
    """Return the columns within whose values the rows, or the known groups, resemble each other."""
    units, residuals, found = fit.quasi.units, _residuals(fit), {}
    known = np.arange(len(units.counts)) if units.groups is None else units.groups
    for name, codes in fit.data.other_groupings.items():
        sums = pd.Series(residuals).groupby([codes[fit.kept], known]).sum()
        sums = sums.drop(0, level=0, errors="ignore")  # rows that lack the code
        groups, ones = sums.index.get_level_values(0).to_numpy(), np.ones(len(sums))
        if len(np.unique(groups)) >= FEWEST_GROUPS:
            found[name] = _resemblance(sums.to_numpy(), Units(ones, ones, groups))
    return sorted((name for name in found if found[name] > _IN_GROUPS), key=lambda k: -found[k])
