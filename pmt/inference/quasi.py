"""A log-linear fit that assumes only the mean: negative binomial quasi-likelihood.

The working variance is mu + excess * mu^2. It makes the fit efficient if the counts are negative
binomial. The estimates are consistent whatever their distribution, extra zeros included.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from pmt.arrays import FloatArray, Mask
from pmt.inference.jackknife import Whitened
from pmt.inference.units import Units
from pmt.loops.mixture import SMALLEST_SIZE, WIDEST_ETA

_COLLINEAR = 1e-11  # an eigenvalue of the columns' correlations, over the largest
_LONGEST_MOVE = 4.0  # upward, of a log mean that is not as good as 0, in one Newton step
_MOST_STEPS = 200
_UNDAMPED = 8  # turns between the means and the excess; more are a sign that they swing
# If it takes so many products, one from nearby serves so many steps.
_DEAR_HESSIAN, _REUSED = 2e7, 6
_EXACT = 1e-8  # a gain in deviance; the means of rows that are separated end near it
_NO_MEAN = 1e-6


def solve(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Solve a small system. Most have one equation, for which LAPACK's overhead would dominate."""
    found = vector / matrix[0] if len(matrix) == 1 else np.linalg.solve(matrix, vector)
    return np.asarray(found, float)


def _inverse(matrix: FloatArray) -> FloatArray:
    matrix.flat[:: len(matrix) + 1] += 1e-15 * matrix.trace()
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.asarray(np.linalg.pinv(matrix, hermitian=True), float)
    root = lapack.dtrtri(factor)[0]
    return root @ root.T


class Basis(NamedTuple):
    """`X @ to_columns` has orthogonal columns. `lost` spans what the rows cannot tell."""

    to_columns: FloatArray  # (columns, rank)
    lost: FloatArray  # (columns, columns - rank), orthonormal after scaling by `scale`
    scale: FloatArray

    @classmethod
    def of(cls, X: FloatArray) -> "Basis":
        """The columns should be centred, apart from the intercept's."""
        gram = X.T @ X / len(X)
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        sizes, axes = np.linalg.eigh(gram / np.outer(scale, scale))
        kept = sizes > _COLLINEAR * sizes[-1]
        return cls(axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None], axes[:, ~kept], scale)

    def can_tell(self, rows: FloatArray) -> Mask:
        """Tell for each of some rows of a design whether its linear predictor is determined."""
        scaled = rows / self.scale
        return np.abs(scaled @ self.lost).sum(axis=1) <= 1e-6 * np.abs(scaled).sum(axis=1)


class Point(NamedTuple):
    """Coefficients in the basis, with their means and deviance."""

    theta: FloatArray
    mu: FloatArray
    deviance: float


@dataclass(frozen=True)
class Deviance:
    """That of one sample, at one `excess` of variance."""

    Z: FloatArray
    y: FloatArray
    offset: FloatArray
    weights: FloatArray
    excess: float

    @cached_property
    def _log_y(self) -> FloatArray:
        return np.log(np.where(self.y > 0, self.y, 1))

    def at(self, theta: FloatArray) -> Point:
        """Evaluate it."""
        y, excess = self.y, self.excess
        mu = np.exp(eta := (self.Z @ theta + self.offset).clip(-WIDEST_ETA, WIDEST_ETA))
        if excess > 0:
            rest = (y + 1 / excess) * np.log((1 + excess * y) / (1 + excess * mu))
        else:
            rest = y - mu
        return Point(theta, mu, 2 * float(self.weights @ (y * (self._log_y - eta) - rest)))

    def score(self, point: Point) -> FloatArray:
        """Return minus half its gradient."""
        return self.weights * (self.y - point.mu) / (1 + self.excess * point.mu) @ self.Z

    def covariance(self, point: Point) -> FloatArray:
        """Return the inverse of half its Hessian."""
        shrink = 1 / (1 + self.excess * point.mu)
        curvature = self.weights * point.mu * shrink * (1 + self.excess * self.y) * shrink
        return _inverse((self.Z.T * curvature) @ self.Z)

    def minimum(
        self,
        start: FloatArray,
        gain: float,
        held: FloatArray | None = None,
        covariance: FloatArray | None = None,
    ) -> tuple[Point, FloatArray]:
        """Descend until a Newton step promises less than `gain`, keeping `held.T @ theta` fixed.

        A `covariance` from nearby spares the Hessian where the start is good enough. Return the
        point, and the covariance that was used last.
        """
        point, is_fresh = self.at(start), False
        reused = _REUSED if self.Z.size * self.Z.shape[1] > _DEAR_HESSIAN else 0
        for number in range(_MOST_STEPS):
            if covariance is None:
                covariance, is_fresh = self.covariance(point), True
            step = covariance @ (score := self.score(point))
            if held is not None:
                along = covariance @ held
                step -= along @ solve(held.T @ along, held.T @ step)
            if (promised := abs(score @ step)) < gain:
                return point, covariance
            if is_fresh or number < reused:
                room = _LONGEST_MOVE + np.maximum(np.log(_NO_MEAN / point.mu), 0)
                step /= max((self.Z @ step / room).max(), 1)
                while (trial := self.at(point.theta + step)).deviance >= point.deviance:
                    if abs(score @ (step := step / 2)) < gain:  # rounding allows no more
                        return point, covariance
                point = trial
            if is_fresh or number >= reused:
                covariance = None
        if promised > _NO_MEAN:  # less is only the slow approach to an infinite estimate
            raise FloatingPointError(f"The fit did not converge in {_MOST_STEPS} steps.")
        return point, self.covariance(point)


def estimate_excess(y: FloatArray, mu: FloatArray, weights: FloatArray, left: float) -> float:
    """Match the squared Pearson residuals to the share of their variance that is `left`."""
    squares = (y - mu) ** 2 / mu

    def surplus(excess: float) -> float:
        shrink = 1 / (1 + excess * mu)
        return float(weights @ (mu * shrink * (squares * shrink - left)))

    if surplus(0) <= 0:
        return 0.0
    if surplus(1 / SMALLEST_SIZE) >= 0:
        return 1 / SMALLEST_SIZE
    return float(optimize.brentq(surplus, 0, 1 / SMALLEST_SIZE, xtol=1e-9, rtol=1e-5))


class QuasiFit:
    """Fits `X`, whose first column is the intercept's. Unless given, the `excess` is estimated."""

    def __init__(
        self,
        X: FloatArray,
        y: FloatArray,
        offset: FloatArray,
        units: Units,
        *,
        excess: float | None = None,
        means: FloatArray | None = None,
    ) -> None:
        """`means` are a start."""
        self.basis, self.units = Basis.of(X), units
        Z, weights = X @ self.basis.to_columns, units.weights
        self.df = float(units.counts.sum() - Z.shape[1])
        if means is None:
            means = (y + np.exp(offset) * y.sum() / np.exp(offset).sum()) / 2
        theta = (np.log(np.maximum(means, 1e-3 * means.mean() + 1e-300)) - offset) @ Z / len(y)
        self.excess = 1.0 if excess is None else excess
        for turn in range(_MOST_STEPS):
            self.deviance = Deviance(Z, y, offset, weights, self.excess)
            self.point, self.covariance = self.deviance.minimum(theta, _EXACT)
            theta, self.mu = self.point.theta, self.point.mu
            if excess is not None:
                break
            found = estimate_excess(y, self.mu, weights, max(self.df, 1) / units.counts.sum())
            if abs(found - self.excess) <= 1e-3 * (found + 1 / self.mu.max()):
                break
            self.excess = found if turn < _UNDAMPED else (found + self.excess) / 2
        self.is_separated = (y == 0) & (self.mu < _NO_MEAN)

    @property
    def coefficients(self) -> FloatArray:
        """Those of `X`; the shortest, if its columns are collinear."""
        return self.basis.to_columns @ self.point.theta

    @cached_property
    def level(self) -> FloatArray:
        """The coefficients, in the basis, of one rate for all the rows."""
        own = self.deviance
        return (math.log(own.y.sum() / np.exp(own.offset).sum() + 1e-300) * own.Z).mean(axis=0)

    def residuals(self, mu: FloatArray) -> FloatArray:
        """Return Pearson's, at these means."""
        return (self.deviance.y - mu) / np.sqrt(mu * (1 + self.excess * mu))

    @cached_property
    def whitening(self) -> FloatArray:
        """W such that WW' is the model's covariance in the basis."""
        weights = self.units.weights * self.mu / (1 + self.excess * self.mu)
        weighted = self.deviance.Z * np.sqrt(weights + 1e-14 * weights.mean())[:, None]
        return lapack.dtrtri(np.triu(lapack.dgeqrf(weighted)[0][: weighted.shape[1]]))[0]

    @cached_property
    def whitened(self) -> Whitened:
        """The linearized fit."""
        survey = self.units.survey
        loadings = np.sqrt(survey * self.mu / (1 + self.excess * self.mu))
        Q = loadings[:, None] * (self.deviance.Z @ self.whitening)
        residuals = np.sqrt(survey) * self.residuals(self.mu)
        return Whitened(Q, residuals, survey, loadings, self.units.counts)
