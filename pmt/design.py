"""The standardized design, laid out for the solver."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from pmt.solver import structures as s
from pmt.solver.compiled import kernels
from pmt.solver.structures import Array

_WILD = 10.0  # typical deviations from the median: 6.7 standard deviations of a normal column


@dataclass(frozen=True)
class Sample:
    """Validated data. The weights are positive, and count rows."""

    X: Array
    y: Array
    weights: Array
    offset: Array

    def take(self, rows: Array) -> "Sample":
        """Return some of the rows."""
        return Sample(self.X[rows], self.y[rows], self.weights[rows], self.offset[rows])


@dataclass(frozen=True)
class Design:
    """A sample in the layout of `solver.structures`. Constant columns are zero, with scale 0."""

    X: Array
    y: Array
    weights: Array  # sum to 1
    offset: Array
    factors: Array
    centre: Array
    scale: Array
    tame: Array  # rows with no wild covariate
    n_rows: int
    n: float  # the sum of the sample's weights

    @cached_property
    def workspace(self) -> s.Workspace:
        """The solver's memory."""
        return s.Workspace.for_design(self.X)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Results that several problems on this design need."""
        return {}

    @cached_property
    def p(self) -> int:
        """The number of columns that vary."""
        return int(np.count_nonzero(self.scale))

    @cached_property
    def inverse_factors(self) -> Array:
        """The reciprocals of the penalty factors, with 0 for an unpenalized column."""
        return 1 / np.where(self.factors > 0, self.factors, np.inf)

    @cached_property
    def _inverse_scale(self) -> Array:
        return np.append(1.0, 1 / np.where(self.scale > 0, self.scale, np.inf))

    def to_original(self, betas: Array) -> Array:
        """Convert rows of coefficients to the scale of the user's columns."""
        result = betas * self._inverse_scale
        result[..., 0] -= result[..., 1:] @ self.centre
        result += 0.0  # no negative zeros
        return result

    def to_standard(self, beta: Array) -> Array:
        """Invert `to_original`."""
        return np.append(beta[0] + beta[1:] @ self.centre, beta[1:] * self.scale)

    def without(self, columns: Array) -> "Design":
        """Return a design in which these rows of `X` count as constant."""
        X, scale, factors = self.X.copy(), self.scale.copy(), self.factors.copy()
        X[columns], scale[columns - 1], factors[columns] = 0.0, 0.0, 1.0
        return replace(self, X=X, scale=scale, factors=factors)


def quantiles(rows: Array, weights: Array, level: float = 0.5) -> Array:
    """Return each row's lower quantile, which treats a weight exactly like a repeat."""
    rows = np.array(rows, ndmin=2, order="C")
    out = np.empty(len(rows))
    kernels().quantiles(rows, weights, level, np.empty(len(weights)), out)
    return out


def _restandardize_robustly(design: Design) -> None:
    """Take each column's mean and standard deviation again, without its wild values.

    The yardstick is the median deviation from the median. Where a quarter of the rows sit at the
    median, only the others count, so it never vanishes and no value of a dummy is wild.
    A column without wild values is left exactly as it is.
    """
    n, weights = design.n_rows, design.weights[: design.n_rows]
    block = max(1, 2**17 // n)
    for first in range(1, len(design.X), block):
        columns = design.X[first : first + block, :n]
        deviation = np.abs(columns - quantiles(columns, weights)[:, None])
        typical = quantiles(deviation, weights)
        for j in np.flatnonzero((deviation == 0) @ weights > 0.25):
            moved = deviation[j] > 0
            typical[j] = quantiles(deviation[j, moved], weights[moved])[0] if moved.any() else 0.0
        wild = deviation > _WILD * typical[:, None]
        for j in np.flatnonzero(wild.any(axis=1)):
            mean = np.average(columns[j], weights=weights * ~wild[j])
            spread = np.sqrt(np.average((columns[j] - mean) ** 2, weights=weights * ~wild[j]))
            columns[j] = (columns[j] - mean) / spread
            design.centre[first + j - 1] += mean * design.scale[first + j - 1]
            design.scale[first + j - 1] *= spread
            design.tame[:n] &= ~wild[j]


def standardize(sample: Sample, factors: Array, robust: bool) -> Design:
    """Centre and scale the columns."""
    n, p = sample.X.shape
    y, weights, offset = rows = s.aligned(3, s.padded(n))
    rows[:, n:] = [[sample.y[0]], [0.0], [sample.offset[0]]]
    total = float(sample.weights.sum())
    y[:n], weights[:n], offset[:n] = sample.y, sample.weights / total, sample.offset
    X, (centre, scale) = s.aligned(p + 1, s.padded(n)), np.empty((2, p))
    kernels().standardize(sample.X, weights, X, centre, scale)
    if not np.isfinite(scale).all():
        raise ValueError(
            f"Column {np.argmin(np.isfinite(scale))} of X is too large to square. Rescale it."
        )
    factors = np.append(0.0, np.where(scale > 0, factors, 1.0))
    design = Design(X, y, weights, offset, factors, centre, scale, weights > 0, n, total)
    if robust:
        _restandardize_robustly(design)
    return design


def aliased(design: Design, columns: Array) -> Array:
    """Return those of `columns` (rows of `X`) that are combinations of earlier ones."""
    Z = design.X[np.append(0, columns)]
    Z /= np.maximum(np.abs(Z).max(axis=0), 1.0)  # so that no wild row drowns the others
    gram = Z @ Z.T
    floor = 1e-14 * np.diag(gram)
    # With a floor under the pivots, a dependent column gets a tiny one and disturbs no other.
    for growth in (1.0, 100.0, 1e4):
        factor, failed = linalg.lapack.dpotrf(gram + np.diag(growth * floor))
        if not failed:
            break
    return columns[np.diag(factor)[1:] ** 2 < growth * 1e3 * floor[1:]]


class RowSpace:
    """A ridge problem with more columns than rows, rotated to the space that its rows span.

    A pivoted Cholesky factor of XX' serves as the new design: it gives the same fits for the same
    penalty as a thin SVD, for a fraction of the work.
    """

    def __init__(self, design: Design) -> None:
        self._X = design.X
        self._free = np.flatnonzero(design.factors == 0)
        self._inverse = design.inverse_factors
        uniform = np.all(design.factors[1:] == 1)
        scaled = design.X[1:] if uniform else design.X * np.sqrt(self._inverse)[:, None]
        products = scaled.T @ scaled
        norms = np.sqrt(np.diag(products))
        norms[norms == 0] = 1.0
        factor, pivots, rank, _ = linalg.lapack.dpstrf(products / np.outer(norms, norms), tol=1e-12)
        factor = np.triu(factor[:rank]) * norms[pivots - 1]
        self._rows, self._triangle = pivots[:rank] - 1, factor[:, :rank]
        X = s.aligned(len(self._free) + rank, design.X.shape[1])
        X[: len(self._free)], X[len(self._free) :, pivots - 1] = design.X[self._free], factor
        factors = np.append(np.zeros(len(self._free)), np.ones(rank))
        self.design = replace(design, X=X, factors=factors)

    def rotate(self, betas: Array) -> Array:
        """Return coefficients on the new design with the same fitted values."""
        fitted = ((betas * (self._inverse > 0)) @ self._X)[:, self._rows]
        rotated = linalg.solve_triangular(self._triangle, fitted.T, trans="T", check_finite=False)
        return np.ascontiguousarray(np.hstack([betas[:, self._free], rotated.T]))

    def restore(self, betas: Array) -> Array:
        """Return the coefficients on the original design."""
        rotated = betas[:, len(self._free) :].T
        dual = np.zeros((len(betas), self._X.shape[1]))
        dual[:, self._rows] = linalg.solve_triangular(self._triangle, rotated, check_finite=False).T
        result = dual @ self._X.T * self._inverse
        result[:, self._free] = betas[:, : len(self._free)]
        return result
