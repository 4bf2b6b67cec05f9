"""Which rows are outliers beyond doubt?

A robust fit sets aside rows from the regular tail too, and takes some outliers for a long tail.
That costs its estimates little, but it distorts the dispersion, and no sandwich sees that. So for
tests its verdict is only a start:

1. Fit the rows that are in, apart from extra zeros, and find each row's probability of so extreme a
   count. Allow for the error of the fit and of its dispersion, for the widest dispersion in any
   level, and for the level of the row's neighbours in its group or in time.
2. Put every unusual row out, so that outliers cannot hide each other.
3. Take back all but those that Benjamini and Hochberg's rule finds, until none comes back.
4. A row near the bar is in or out as the estimates happen to fall, which makes them vary more.
   Measure by how much.

References
----------
Benjamini and Hochberg (1995). Controlling the false discovery rate. Journal of the Royal
Statistical Society B 57, 289-300.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pmt._kernels.loops.mixture import MOST_OUTLIERS, WIDEST_ETA
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting.counts.count_fit import CountFit
from pmt.inference.quasi import QuasiFit, estimate_dispersion
from pmt.inference.units import FEWEST_GROUPS, Units
from pmt.pickling import Stored

FALSE_DISCOVERIES = 0.05
_GROSS = 10  # times the count that was expected before the tail was lengthened
_LONE = 3  # the bar for so many rows is halved, since a long tail gives a few by itself
_UNUSUAL, _WIDENINGS = 0.1, 3  # a p-value, and the rounds of step 2
_FEWEST_ROWS, _WIDER = 30, 2.0  # a level with so many, and so many times the variance, has its own
_CLEARLY_WIDER = 3 * 1.17  # three standard errors of the log of a MAD, times the root of its rows
_WINDOW = 3**0.5  # a uniform error within so many standard errors has their variance
_MOST_LOST = 0.5  # of the information, by step 4
_WHOLE_GROUP, _FEWEST_IN_GROUP = 0.75, 3  # with so many suspects, the group differs, not its rows
_NO_ORDINARY_LEVEL = 50.0  # times the expected counts


@dataclass(frozen=True)
class Suspects(Stored):
    """What a robust fit says of each row. A cluster was judged as a whole, and stays out."""

    is_suspect: Mask
    is_in_cluster: Mask
    mean: FloatArray
    extra_zero: FloatArray  # the probability of being one, given the count

    @classmethod
    def of(cls, result: CountFit, n: int) -> "Suspects":
        """Read the suspects off a robust fit to `n` rows."""
        zeros = result.extended.rows.extra_zero[:n] if result.extended else np.zeros(n)
        mean = np.exp(np.minimum(result.fit.eta[:n], WIDEST_ETA))
        is_suspect = result.regular[:n] < 0.5
        if not zeros.any():  # a long tail may have been preferred to gross outliers
            usual = 1 + np.exp(np.minimum(result.first.eta[:n], WIDEST_ETA))
            is_suspect |= result.mixture.data.y[:n] > _GROSS * usual
        return cls(is_suspect, result.findings.columns(n) >= 0, mean, zeros)


class Screened(NamedTuple):
    """The rows that stay out, and the factor by which finding them widens every variance."""

    is_out: Mask
    inflation: float = 1.0
    is_uneven: bool = False  # suspects came back that only a wider level's dispersion explains


def two_sided_p_value(y: FloatArray, mu: FloatArray, dispersion: FloatArray | float) -> FloatArray:
    """Return twice the smaller tail of the negative binomial, from `y` on."""
    y, mu, size = np.broadcast_arrays(y, mu, 1 / np.maximum(dispersion, 1e-8))
    share, tail, low = mu / (mu + size), np.ones(y.shape), y <= mu
    tail[low] = special.betainc(size[low], y[low] + 1, 1 - share[low])
    high = (tail > 0.5) & (y > 0)  # the other tail is slow to find, and is otherwise the larger
    tail[high] = np.minimum(tail[high], special.betainc(y[high], size[high], share[high]))
    return np.minimum(2 * tail, 1.0)


def _medians(values: FloatArray, counts: FloatArray, groups: IntArray) -> FloatArray:
    """Return each group's lower median, where each value occurs so many times."""
    order, sizes = np.lexsort([values, groups]), np.bincount(groups, counts)
    middles = np.searchsorted(counts[order].cumsum(), sizes.cumsum() - sizes / 2)
    return values[order[middles.clip(max=len(order) - 1)]]


def _levels(X: FloatArray) -> list[Mask]:
    """Return, for each column with two values, the rows that have the higher one."""
    tops = ((column, column == column.max()) for column in X.T[1:])
    return [is_top for column, is_top in tops if (is_top | (column == column.min())).all()]


def _largest_dispersion(levels: list[Mask], fit: QuasiFit) -> float:
    """Return the fit's dispersion, or that of a level of a factor which clearly varies more.

    It serves all rows: if outliers left only the narrow level, its mean would seem lower.
    """
    y, weights, widest = fit.deviance.y, fit.units.weights, fit.dispersion
    for level in levels:
        if min(weights @ level, weights @ ~level) >= _FEWEST_ROWS:
            left = fit.df / weights.sum()
            low, high = sorted(
                estimate_dispersion(y[rows], fit.mu[rows], weights[rows], left)
                for rows in (level, ~level)
            )
            if 1 + high * fit.mu.mean() > _WIDER * (1 + low * fit.mu.mean()):
                widest = max(widest, high)
    return widest


def _widening(levels: list[Mask], residuals: FloatArray, counts: FloatArray) -> FloatArray:
    """Return by what factor each row's variance grows, if it is in a small level that varies more.

    The rows that are in cannot show that, since most of such a level's tails would be out. So this
    compares the median absolute deviations of all the level's `residuals` and of the table's.
    """

    def scale(rows: Mask) -> float:
        values, weights, one = residuals[rows], counts[rows], np.zeros(rows.sum(), int)
        return 1.483 * _medians(np.abs(values - _medians(values, weights, one)), weights, one)[0]

    factors, sizes = np.ones(len(counts)), [counts @ level for level in levels]
    small = [(k, size) for k, size in zip(levels, sizes, strict=True) if 8 <= size < _FEWEST_ROWS]
    usual = max(scale(counts > 0), 1.0) if small else 1.0
    for level, size in small:
        if (ratio := scale(level) / usual) > np.exp(_CLEARLY_WIDER / np.sqrt(size)):
            factors[level] = np.maximum(factors[level], ratio**2)
    return factors


def _bar(found: FloatArray, total: float) -> FloatArray:
    """Return Benjamini and Hochberg's bar for a p-value, lowered for the first few `found`."""
    return FALSE_DISCOVERIES * found / total * found / (found + _LONE)


def _discoveries(p_values: FloatArray, counts: FloatArray, total: float) -> Mask:
    order = np.argsort(p_values)
    passes = p_values[order] <= _bar(counts[order].cumsum(), total)
    return p_values <= (p_values[order][passes].max() if passes.any() else -1.0)


class _Judge:
    """Each row's predictive distribution under a fit that leaves some rows `out` (step 1)."""

    def __init__(
        self,
        X: FloatArray,
        y: FloatArray,
        offset: FloatArray,
        copies: Units,
        counted: FloatArray,
        levels: list[Mask],
        out: Mask,
        last: "_Judge | None" = None,
    ) -> None:
        """`counted` is each row's probability of being no extra zero."""
        units = replace(copies, counts=copies.counts * counted, survey=np.ones(len(y)))
        inside = ~out & (counted > 1e-6)
        self.y, self.counts = y, units.counts
        start = None if last is None else last.mu[inside]
        fit = QuasiFit(X[inside], y[inside], offset[inside], units.take(inside), means=start)
        # Counts have long tails, so their dispersion is twice as unsure.
        self.df = max(fit.df / 2, 1)
        mu = np.exp(np.clip(X @ fit.coefficients + offset, -100, 100))
        self.mu: FloatArray = mu
        self.information = mu / (1 + fit.dispersion * mu)
        variance = np.sum((X @ fit.basis.to_columns @ fit.whitening) ** 2, axis=1)  # of log mu
        self.error, self.is_known = np.sqrt(np.minimum(variance, 1)), fit.basis.can_tell(X)

        # The variance that neighbours share, and the best linear prediction of their level.
        weights, ratios, nearby = (
            counted * inside * self.information,
            y / mu,
            copies.sum_of_neighbours,
        )
        products = copies.counts * weights * (ratios - 1) @ nearby(weights * (ratios - 1))
        pairs = max(float(copies.counts * weights @ nearby(weights)), 1e-300)
        shared = float(np.clip(products / pairs, 1e-9, max(fit.dispersion, 1e-9)))
        widest = _largest_dispersion([level[inside] for level in levels], fit)
        within, self.has_wider_level = (
            max(widest - shared, 0) / (1 + shared),
            widest > fit.dispersion,
        )
        precision = counted * inside * mu / (1 + within * mu)
        shape = 1 / shared + nearby(precision * ratios)
        level = shape / (1 / shared + nearby(precision))
        # Under Jeffreys's prior, the fitted mean is gamma with a shape of 1 / variance + 1 / 2.
        self.mean = mu * level * (1 + variance / 2)
        self.dispersion = (1 + within) * (1 + 1 / shape) * (1 + variance / (1 + variance / 2)) - 1
        residuals = (
            2 * (np.sqrt(y + 0.375) - np.sqrt(mu * level + 0.375)) / np.sqrt(1 + within * mu)
        )
        self.dispersion += (_widening(levels, residuals, units.counts) - 1) * (within + 1 / mu)

    def p_values(self, rows: Mask, shift: float = 0.0) -> FloatArray:
        """Return some rows' p-values, with their means shifted by so many standard errors."""
        mean = self.mean[rows] * np.exp(shift * self.error[rows])
        p_values = two_sided_p_value(self.y[rows], mean, self.dispersion[rows])
        p_values = 2 * special.stdtr(self.df, special.ndtri(p_values / 2))
        return np.where(self.is_known[rows], p_values, 1.0)

    def inflation(self, out: Mask) -> float:
        """Return the variance's factor for rows that the fit's error could move across the bar."""
        bar = _bar(self.counts[out].sum(), self.counts.sum())
        every = np.ones(len(out), bool)
        crosses = (self.p_values(every, -_WINDOW) < bar) != (self.p_values(every, _WINDOW) < bar)
        information = self.counts * self.information
        pull = information * np.abs(self.y / self.mu - 1) / (2 * _WINDOW * self.error)
        return float(1 - min(pull[crosses].sum() / information[~out].sum(), _MOST_LOST)) ** -2


def _in_their_groups(y: FloatArray, units: Units, suspects: Suspects) -> Suspects:
    """Clear any group that differs as a whole, and a cluster that lies in only a few groups."""
    if (groups := units.groups) is None:
        return suspects
    is_suspect, cluster = suspects.is_suspect, suspects.is_in_cluster
    rows, odd = (np.bincount(groups, units.counts * marks)[groups] for marks in (1, is_suspect))
    ratios = (y + 0.5) / (suspects.mean + 0.5)
    level = _medians(ratios, units.counts, groups)[groups]
    is_cleared = odd >= np.maximum(_WHOLE_GROUP * rows, _FEWEST_IN_GROUP)
    is_cleared &= np.maximum(level, ratios / level) < _NO_ORDINARY_LEVEL
    members = np.bincount(groups, units.counts * cluster)
    spans_groups = members.sum() ** 2 >= FEWEST_GROUPS * (members @ members)
    return replace(
        suspects, is_suspect=is_suspect & ~is_cleared, is_in_cluster=cluster & spans_groups
    )


def screen(
    X: FloatArray, y: FloatArray, offset: FloatArray, units: Units, suspects: Suspects
) -> Screened:
    """Find the counts that are outliers beyond doubt. The first column of `X` is all ones."""
    suspects, none = _in_their_groups(y, units, suspects), np.zeros(len(y), bool)
    out = suspects.is_suspect.copy()
    counted = (1 - suspects.extra_zero) * (units.counts > 1e-6)
    judged = partial(_Judge, X, y, offset, units, counted, _levels(X))

    def can_judge(out: Mask) -> bool:
        """The rows that are in must be a clear majority, with events, and leave a dispersion."""
        is_most = units.counts @ out <= MOST_OUTLIERS * units.counts.sum()
        return bool(is_most and y[~out].any() and units.counts * counted @ ~out > X.shape[1] + 2)

    if not y[~out].any() or units.counts * counted @ ~out < 2:
        return Screened(none)
    judge = judged(out)
    for _ in range(_WIDENINGS):
        wider, rows = out.copy(), ~out & (suspects.extra_zero < 0.5)
        wider[rows] = judge.p_values(rows) < _UNUSUAL
        if (wider == out).all() or not can_judge(wider):
            break
        judge = judged(out := wider, judge)
    has_wider_level = False
    while out.any():
        rows, has_wider_level = out.copy(), has_wider_level or judge.has_wider_level
        p_values = judge.p_values(rows) * ~suspects.is_in_cluster[rows]
        out[rows] = _discoveries(p_values, units.counts[rows], units.counts.sum())
        if out[rows].all():
            break
        if out.any():
            judge = judged(out, judge)
    is_uneven = has_wider_level and (suspects.is_suspect & ~out).sum() >= _LONE
    return Screened(out, judge.inflation(out) if out.any() else 1.0, bool(is_uneven))
