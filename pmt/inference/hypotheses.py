"""Tests and intervals from the rise in deviance.

The rise is divided by a variance, and referred to an F distribution. That is done for the model's
own variance and for each of `Dependence`, and the largest p-value counts. An interval holds the
values that this test accepts, so it needs no finite estimate, and never contradicts the test.
"""

import contextlib
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pmt.arrays import FloatArray, IntArray
from pmt.inference.dependence import Dependence
from pmt.inference.jackknife import VarianceEstimate
from pmt.inference.quasi import Point, QuasiFit, solve

_CLOSE = 1e-3  # in deviance, as a share of the variance
_NEAR = 0.15  # so near a limit, one Newton step leaves an error of about 1e-4 of the width
_FEWEST_DF = 4  # a few rows say little of their own variance, so the model makes up the rest
_UNDERDISPERSED = 0.005  # the level of that test
_FLAT = 1e-3  # an estimate is infinite if its rows without events expect fewer than this, in all
_ROUNDS = 4  # toward a limit under separation; each moves it further from the null
_FARTHEST = 40.0  # in the log of a ratio


class RatioEstimate(NamedTuple):
    """A log ratio. Under separation it is infinite, and so is one of its limits."""

    value: float
    lower: float
    upper: float
    p_value: float
    std_error: float


NO_ESTIMATE = RatioEstimate(*[math.nan] * 5)


def _p_value(rise: float, q: int, estimates: list[VarianceEstimate]) -> float:
    tails = [
        special.fdtrc(s.directions, s.df, rise / q / max(s.variance, 1e-12)) for s in estimates
    ]
    return float(np.max(tails))


def _critical(estimate: VarianceEstimate, level: float = 0.95) -> float:
    """Return the rise in deviance at the ends of an interval of this level."""
    return float(estimate.variance * special.stdtrit(estimate.df, (1 + level) / 2) ** 2)


def most_cautious(estimates: list[VarianceEstimate]) -> VarianceEstimate:
    """Return the estimate that gives the widest 95% interval, or one that is unknown."""
    return estimates[int(np.argmax([_critical(variance) for variance in estimates]))]


class Hypotheses:
    """Deviance tests, and profile intervals of some `level`, for one quasi-likelihood fit."""

    def __init__(self, fit: QuasiFit, inflation: float = 1.0, level: float = 0.95) -> None:
        self.fit, self.inflation, self.level = fit, inflation, level

    @cached_property
    def dependence(self) -> Dependence:
        """The sources of variance."""
        return Dependence(self.fit.whitened, self.fit.units)

    @cached_property
    def variance_ratio(self) -> float:
        """Pearson's ratio of variances if the counts clearly vary less than Poisson's; else 1."""
        fit = self.fit
        if fit.dispersion > 0 or fit.df < 1:
            return 1.0
        # A squared Poisson residual has the variance 2 + 1 / mu; it is weighted by the inverse.
        weights = fit.units.counts * fit.mu / (1 + 2 * fit.mu)
        left = fit.df / fit.units.counts.sum()
        ratio = float(weights @ fit.residuals(fit.mu) ** 2 / weights.sum() / left)
        df = 2 * weights.sum() * left
        return max(ratio, 1e-9) if special.chdtr(df, df * ratio) < _UNDERDISPERSED else 1.0

    def variances(self, held: FloatArray, null: Point | None = None) -> list[VarianceEstimate]:
        """Estimate the variance of some contrasts in the basis: by the model, then by each source.

        Rows that are separated have no residuals, so they get those of the fit under the `null`.
        """
        fit = self.fit
        directions, rows, dependence = fit.whitening.T @ held, fit.whitened, self.dependence
        q = held.shape[1]
        directions = (
            np.linalg.qr(directions)[0] if q > 1 else directions / np.linalg.norm(directions)
        )
        shares = rows.counts * np.sum((rows.Q @ directions) ** 2, axis=1)
        if null is not None and shares @ fit.is_separated > 0.5:
            under_null = np.sqrt(rows.variances) * fit.residuals(null.mu)
            residuals = np.where(fit.is_separated, under_null, rows.residuals)
            dependence = Dependence(replace(rows, residuals=residuals), fit.units)
        if fit.units.groups is not None:  # their differences are in the dispersion, but may cancel
            shares /= 1 + fit.dispersion * fit.mu
        model = VarianceEstimate(
            self.variance_ratio * float(shares @ rows.variances) / q, q, max(fit.df, 1)
        )
        jackknife, *others = dependence.estimates(directions)
        if fit.units.groups is None and (lacking := min(_FEWEST_DF, model.df) - jackknife.df) > 0:
            df = jackknife.df + lacking
            variance = (jackknife.df * jackknife.variance + lacking * model.variance) / df
            jackknife = jackknife._replace(variance=variance, df=df)
        every = [model, jackknife, *others]
        return [source._replace(variance=source.variance * self.inflation) for source in every]

    def covariances(self, contrasts: FloatArray) -> FloatArray:
        """Return each source's covariance of `contrasts @ coefficients`: (sources, q, q)."""
        directions = self.fit.whitening.T @ (contrasts @ self.fit.basis.to_columns).T
        if directions.shape[1] > len(directions):  # the arrays below have a column for each
            return directions.T @ self._covariances_along(np.eye(len(directions))) @ directions
        return self._covariances_along(directions)

    def _covariances_along(self, directions: FloatArray) -> FloatArray:
        fit, rows = self.fit, self.fit.whitened
        weights = self.variance_ratio * rows.counts * rows.variances
        if fit.units.groups is not None:
            weights = weights / (1 + fit.dispersion * fit.mu)
        others = [source.covariance(directions) for source in self.dependence.sources]
        weighted = rows.Q @ directions
        weighted *= np.sqrt(weights)[:, None]
        return self.inflation * np.array([weighted.T @ weighted, *others])

    def degrees_of_freedom(self, contrast: FloatArray) -> float:
        """Return the fewest degrees of freedom that a source gives a contrast; NaN if it is null.

        They go with `covariances`. Over time those are means over all likely processes, and so
        allow for much of the doubt already.
        """
        if not (held := (contrast @ self.fit.basis.to_columns)[:, None]).any():
            return math.nan
        df = [estimate.df for estimate in self.variances(held)]
        return float(np.min([*df[:2], *np.maximum(df[2:], _FEWEST_DF)]))

    def _held_at(
        self, held: FloatArray, values: FloatArray, near: Point, covariance: FloatArray
    ) -> tuple[Point, FloatArray]:
        """Return the best fit in which the contrasts have these values."""
        fit, gain = self.fit, _CLOSE * self.variance_ratio
        if not fit.is_separated.any():  # the curvature at infinity is no guide
            along = covariance @ held
            start = near.theta + along @ solve(held.T @ along, values - near.theta @ held)
            with contextlib.suppress(FloatingPointError):
                return fit.deviance.minimum(start, gain, held, covariance)
        start = fit.level + held @ solve(held.T @ held, values - fit.level @ held)
        return fit.deviance.minimum(start, gain, held)

    def _null(self, held: FloatArray, value: float = 0.0) -> tuple[Point, FloatArray]:
        fit, values = self.fit, np.full(held.shape[1], value)
        return self._held_at(held, values, fit.point, fit.covariance)

    def contrasts(self, columns: IntArray) -> FloatArray:
        """Return, in the basis, what some columns add to the others."""
        basis, free = self.fit.basis, np.eye(len(columns))
        if basis.lost.size and len(columns):
            sizes, axes = np.linalg.eigh(basis.lost[columns] @ basis.lost[columns].T)
            free = axes[:, sizes < 1e-10]
        held = basis.to_columns[columns].T @ (free * basis.scale[columns, None])
        return np.linalg.qr(held)[0] if held.shape[1] > 1 else held

    def test(self, columns: IntArray, *, serial: bool = True) -> tuple[float, int, float]:
        """Return the p-value for leaving out some columns, and its two degrees of freedom.

        It is NaN if the other columns can stand in for them, if the sample cannot tell, or if the
        fit without them fails. Unless `serial`, dependence over time is not allowed for.
        """
        if not (q := (held := self.contrasts(columns)).shape[1]):
            return math.nan, 0, math.nan
        try:
            null = self._null(held)[0]
        except FloatingPointError:
            return math.nan, q, math.nan
        estimates = self.variances(held, null)[: None if serial else 2]
        rise = max(null.deviance - self.fit.point.deviance, 0)
        return _p_value(rise, q, estimates), q, float(np.min([source.df for source in estimates]))

    def _limit(
        self,
        held: FloatArray,
        rise: float,
        value: float,
        side: int,
        start: tuple[Point, FloatArray],
    ) -> float:
        """Find where the deviance has risen by `rise`, by Newton's method on its root.

        The deviance is convex, so the values that are known to be inside and outside bracket it.
        """
        fit, (point, covariance) = self.fit, start
        inside, outside, first = -math.inf, math.inf, value  # the two are times the side
        while abs(value - first) < _FARTHEST:
            try:
                point, covariance = self._held_at(held, np.array([value]), point, covariance)
            except FloatingPointError:  # the values beyond cannot be ruled out
                break
            found, along = max(point.deviance - fit.point.deviance, 1e-12), covariance @ held[:, 0]
            slope = -2 * side * (fit.deviance.score(point) @ along) / (held[:, 0] @ along)
            step = 2 * (math.sqrt(rise * found) - found) / slope if slope > 1e-6 else 2.0
            if abs(found / rise - 1) < _NEAR and slope > 1e-6:
                return float(value + side * step)
            if found < rise or slope < 0:
                inside = side * value
            else:
                outside = side * value
            if outside - inside < 1e-9:
                return value
            further = side * value + float(np.clip(step, -3, 3))
            value = side * (further if inside < further < outside else (inside + outside) / 2)
        return side * outside

    def _only_limit(
        self, held: FloatArray, null: float, side: int, estimates: list[VarianceEstimate]
    ) -> float:
        """Under separation the residuals are those under the hypothesis, so they move with it."""
        limit = null
        for _ in range(_ROUNDS):
            limit = self._limit(
                held,
                _critical(most_cautious(estimates), self.level),
                limit,
                side,
                self._null(held, limit),
            )
            if not -math.inf < side * (limit - null) < 0:  # the test accepts the null itself
                break
            estimates = self.variances(held, self._null(held, limit)[0])
        return limit

    def estimate(self, contrast: FloatArray, shift: float = 0.0) -> RatioEstimate:
        """Estimate `contrast @ coefficients + shift`, a log ratio of a usual size.

        There is no estimate if the rows cannot tell it, or if a fit that it needs fails.
        """
        try:
            return self._estimate(contrast, shift)
        except FloatingPointError:
            return NO_ESTIMATE

    def _estimate(self, contrast: FloatArray, shift: float) -> RatioEstimate:
        fit, held = self.fit, (contrast @ self.fit.basis.to_columns)[:, None]
        if not (fit.basis.can_tell(contrast[None])[0] and held.any()):
            return NO_ESTIMATE
        value, error = (fit.point.theta @ held).item(), math.hypot(*held[:, 0] @ fit.whitening)
        is_finite = error**-2 > _FLAT or not fit.is_separated.any()
        null = self._null(held, -shift)[0]
        estimates, rise = self.variances(held, null), max(null.deviance - fit.point.deviance, 0)
        p_value, estimate = _p_value(rise, 1, estimates), most_cautious(estimates)
        if math.isnan(p_value):
            return NO_ESTIMATE._replace(value=value + shift if is_finite else math.nan)
        if is_finite:
            critical, start = _critical(estimate, self.level), (fit.point, fit.covariance)
            reach = min(error * math.sqrt(critical), 3.0)
            lower, upper = (
                shift + self._limit(held, critical, value + side * reach, side, start)
                for side in (-1, 1)
            )
            return RatioEstimate(
                value + shift, lower, upper, p_value, error * math.sqrt(estimate.variance)
            )
        if rise < 10 * _CLOSE:  # neither side of the contrast has an event
            return NO_ESTIMATE
        side = 1 if value + shift < 0 else -1
        ends = sorted([shift + self._only_limit(held, -shift, side, estimates), -side * math.inf])
        return RatioEstimate(-side * math.inf, ends[0], ends[1], p_value, math.inf)
