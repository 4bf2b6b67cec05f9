"""A log-linear fit that assumes only the mean: negative binomial quasi-likelihood.

The working variance is mu + dispersion * mu^2. It makes the fit efficient if the counts are
negative binomial. The estimates are consistent whatever their distribution, extra zeros included.
`loops.quasi` takes Newton's steps.
"""

import math
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pmt._kernels.loops import quasi
from pmt._kernels.loops.mixture import SMALLEST_SIZE
from pmt._kernels.loops.quasi import NO_MEAN, Point
from pmt.arrays import FloatArray, Mask
from pmt.inference.jackknife import Whitened
from pmt.inference.units import Units

_COLLINEAR = 1e-11  # an eigenvalue of the columns' correlations, over the largest
_PLAIN_TURNS = 8  # between the means and the dispersion; if they still swing, bisection takes over
_EXACT = 1e-8  # a gain in deviance; the means of rows that are separated end near it
_NOTHING = np.zeros((0, 0))


def _plain(array: FloatArray) -> FloatArray:
    """Return a contiguous, writeable array of floats, as compiled code needs."""
    array = np.ascontiguousarray(array, float)
    return array if array.flags.writeable else array.copy()


def solve(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Solve a small system. Most have one equation, for which LAPACK's overhead would dominate."""
    found = vector / matrix[0] if len(matrix) == 1 else np.linalg.solve(matrix, vector)
    return np.asarray(found, float)


class Basis(NamedTuple):
    """`X @ to_columns` has orthogonal columns. `lost` spans what the rows cannot tell."""

    to_columns: FloatArray  # (columns, rank)
    lost: FloatArray  # (columns, columns - rank), orthonormal after scaling by `scale`
    scale: FloatArray

    @classmethod
    def of(cls, X: FloatArray) -> "Basis":
        """Orthogonalize a design, whose columns should be centred, apart from the intercept's."""
        gram = X.T @ X / len(X)
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        sizes, axes = np.linalg.eigh(gram / np.outer(scale, scale))
        kept = sizes > _COLLINEAR * sizes[-1]
        return cls(axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None], axes[:, ~kept], scale)

    def can_tell(self, rows: FloatArray) -> Mask:
        """Tell for each of some rows of a design whether its linear predictor is determined."""
        scaled = rows / self.scale
        return np.abs(scaled @ self.lost).sum(axis=1) <= 1e-6 * np.abs(scaled).sum(axis=1)


class Deviance:
    """A sample's negative binomial deviance at a fixed dispersion; `loops.quasi` computes it."""

    def __init__(
        self,
        Z: FloatArray,
        y: FloatArray,
        offset: FloatArray,
        weights: FloatArray,
        dispersion: float,
    ) -> None:
        """The design `Z` is not copied if its columns are contiguous."""
        self.Z, self.y, self.offset, self.weights = Z, y, offset, weights
        self.dispersion = dispersion
        self._bound = quasi.BoundDeviance(
            _plain(Z.T), _plain(y), _plain(offset), _plain(weights), float(dispersion)
        )

    def score(self, point: Point) -> FloatArray:
        """Return the quasi-score: minus half the gradient of the deviance."""
        return quasi.score(self._bound, point.mu)

    def minimum(
        self,
        start: FloatArray,
        gain: float,
        held: FloatArray | None = None,
        covariance: FloatArray | None = None,
    ) -> tuple[Point, FloatArray]:
        """Descend until a Newton step promises less than `gain`, keeping `held.T @ theta` fixed.

        A `covariance` from nearby saves time. Return the point, and the covariance used last, which
        serves only for the same `held`.
        """
        given = (_NOTHING if matrix is None else _plain(matrix.T) for matrix in (held, covariance))
        return quasi.minimum(self._bound, _plain(start), gain, *given)


def estimate_dispersion(y: FloatArray, mu: FloatArray, weights: FloatArray, left: float) -> float:
    """Match the squared Pearson residuals to the share of their variance that is `left`."""
    return quasi.estimate_dispersion(_plain(y), _plain(mu), _plain(weights), left)


class QuasiFit:
    """The quasi-likelihood fit of `X`, whose first column is ones, with its dispersion."""

    def __init__(
        self,
        X: FloatArray,
        y: FloatArray,
        offset: FloatArray,
        units: Units,
        *,
        dispersion: float | None = None,
        means: FloatArray | None = None,
    ) -> None:
        """Alternate between the means and the dispersion, starting from `means` if given."""
        self.basis, self.units = Basis.of(X), units
        Z, weights = (self.basis.to_columns.T @ X.T).T, units.weights
        self.df = float(units.counts.sum() - Z.shape[1])
        if means is None:
            means = (y + np.exp(offset) * y.sum() / np.exp(offset).sum()) / 2
        theta = (np.log(np.maximum(means, 1e-3 * means.mean() + 1e-300)) - offset) @ Z / len(y)
        self.dispersion = 1.0 if dispersion is None else dispersion
        low, high = 0.0, 1 / SMALLEST_SIZE  # they bracket the dispersion that gives itself back
        for turn in count():
            self.deviance = Deviance(Z, y, offset, weights, self.dispersion)
            self.point, self.covariance = self.deviance.minimum(theta, _EXACT)
            theta, self.mu = self.point.theta, self.point.mu
            if dispersion is not None:
                break
            found = estimate_dispersion(y, self.mu, weights, max(self.df, 1) / units.counts.sum())
            low, high = (
                (self.dispersion, high) if found > self.dispersion else (low, self.dispersion)
            )
            doubt = min(abs(found - self.dispersion), high - low)
            if not doubt > 1e-3 * (min(found, high) + 1 / self.mu.max()):
                break
            is_settling = turn < _PLAIN_TURNS and low <= found <= high
            self.dispersion = found if is_settling else (low + high) / 2
        self.is_separated = (y == 0) & (self.mu < NO_MEAN)

    @property
    def coefficients(self) -> FloatArray:
        """The coefficients of `X`; the shortest such vector, if its columns are collinear."""
        return self.basis.to_columns @ self.point.theta

    @cached_property
    def level(self) -> FloatArray:
        """The coefficients, in the basis, of one rate for all the rows."""
        sample = self.deviance
        return (math.log(sample.y.sum() / np.exp(sample.offset).sum() + 1e-300) * sample.Z).mean(
            axis=0
        )

    def residuals(self, mu: FloatArray) -> FloatArray:
        """Return Pearson's residuals at these means."""
        return (self.deviance.y - mu) / np.sqrt(mu * (1 + self.dispersion * mu))

    @cached_property
    def whitening(self) -> FloatArray:
        """W such that WW' is the model's covariance in the basis."""
        weights = self.units.weights * self.mu / (1 + self.dispersion * self.mu)
        weighted = self.deviance.Z * np.sqrt(weights + 1e-14 * weights.mean())[:, None]
        return lapack.dtrtri(np.triu(lapack.dgeqrf(weighted)[0][: weighted.shape[1]]))[0]

    @cached_property
    def whitened(self) -> Whitened:
        """The linearized fit."""
        survey = self.units.survey
        loadings = np.sqrt(survey * self.mu / (1 + self.dispersion * self.mu))
        Q = loadings[:, None] * (self.deviance.Z @ self.whitening)
        residuals = np.sqrt(survey) * self.residuals(self.mu)
        return Whitened(Q, residuals, survey, loadings, self.units.counts)
