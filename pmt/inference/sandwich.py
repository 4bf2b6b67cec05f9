"""The sandwich covariance of a fitted estimator."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import sparse

from pmt._kernels.loops.extended_rows import MEAN, ZERO
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.counts.extended_fit import ExtendedLikelihood
from pmt.fitting.objective.losses import Loss
from pmt.fitting.objective.penalties import Penalty
from pmt.fitting.search.data.sparse_columns import Columns, dense, gram, quadratic_forms
from pmt.fitting.search.data.standardized import Standardized
from pmt.inference.screening import Suspects
from pmt.inference.units import Units
from pmt.pickling import Stored

_STEP = 1e-6  # in eta, for the second derivative by central differences
_LEAST_RIDGE = 1e-9  # of the total curvature: stands for the ridge of an unpenalized column
NO_ERRORS = (
    "There are no standard errors: the active columns are collinear on the rows that the fit does "
    "not reject."
)


@dataclass(frozen=True)
class Sandwich(Stored):
    """What `summary` needs of a fit: the active columns, standardized, and their coefficients."""

    loss: Loss
    penalty: Penalty
    active: IntArray  # columns of the user's X
    Z: Columns  # (1 + active columns, padded rows)
    beta: FloatArray
    strengths: FloatArray
    centre: FloatArray
    scale: FloatArray
    y: FloatArray
    offset: FloatArray
    weights: FloatArray
    n: float
    weights_are_trials: bool = False  # then a row is one observation, however heavy
    units: Units | None = None  # of the rows with weight
    unit: float = 1.0  # y, the offset and beta are the user's divided by this
    recoding: sparse.csr_array | None = None  # takes the coefficients to the user's dummies

    @classmethod
    def of(
        cls, data: Standardized, loss: Loss, penalty: Penalty, alpha: float, beta: FloatArray
    ) -> Self:
        """Keep the active part of the data."""
        active = beta[1:].nonzero()[0]
        rows = slice(None) if len(active) == len(beta) - 1 else np.concatenate([[0], active + 1])
        return cls(
            loss=loss.with_trials(data.trials),
            penalty=penalty,
            active=active,
            Z=data.X[rows],
            beta=beta[rows],
            strengths=alpha * data.factors[rows],
            centre=data.centre[active],
            scale=data.scale[active],
            y=data.y,
            offset=data.offset,
            weights=data.weights,
            n=data.n,
        )

    def is_shrunk(self) -> bool:
        """Tell whether the penalty pulls on any active coefficient, and so biases them all."""
        return bool(self.penalty.slopes(self.strengths, self.beta).any())

    def curvature(self) -> FloatArray:
        """Return each row's weighted curvature."""
        return self.weights * self.loss.rows(self.y, self.beta @ self.Z + self.offset)[s.CURVATURE]

    def design(self) -> FloatArray:
        """Return the rows with weight, as a dense matrix."""
        return np.ascontiguousarray(dense(self.Z).T[self.weights > 0])

    def to_original(self) -> FloatArray:
        """Return the matrix that takes `beta` to the scale of the user's columns."""
        return self._unstandardized(np.eye(len(self.beta)))

    def slopes(self, shift: float = 0.0) -> FloatArray:
        """Return the derivative of each row's loss, with its linear predictor shifted."""
        return self.loss.rows(self.y, self.beta @ self.Z + self.offset + shift)[s.SLOPE]

    def _second_derivatives(self) -> FloatArray:
        step = _STEP * getattr(self.loss.family, "scale", 1.0)
        return self.weights * (self.slopes(step) - self.slopes(-step)) / (2 * step)

    def hessian(self) -> FloatArray:
        """Return the Hessian of the objective, without a concave penalty's part."""
        ridge = self.penalty.convexities(self.strengths, self.beta)
        return gram(self.Z, self._second_derivatives()) + np.diag(ridge)

    def influence(self) -> FloatArray:
        """Return M, a row for each coefficient, such that MM' = A^-1 B A^-1 / n.

        A is the `hessian`, and B is the mean outer product of the rows' gradients (Huber, 1967).
        """
        copies = self.weights if self.weights_are_trials else 1 / self.n
        variance = self.slopes() ** 2 * self.weights * copies
        try:
            if len(self.Z) <= self.Z.shape[1]:
                return self._solved(self.hessian(), variance)
            # Woodbury's identity keeps the square matrix on the small side.
            Z, second = dense(self.Z), self._second_derivatives()
            ridge = self.penalty.convexities(self.strengths, self.beta)
            M = Z / np.maximum(ridge, _LEAST_RIDGE * np.abs(second).sum())[:, None]
            M = M @ np.linalg.inv(np.eye(len(second)) + second[:, None] * (Z.T @ M))
        except np.linalg.LinAlgError as error:
            raise ValueError(NO_ERRORS) from error
        return self._unstandardized(M * np.sqrt(variance))

    def _solved(self, A: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the influence matrix, given the variance of each row's gradient."""
        sizes, axes = np.linalg.eigh(gram(self.Z, variance))
        return self._unstandardized(np.linalg.solve(A, axes * np.sqrt(np.maximum(sizes, 0))))

    def _unstandardized(self, M: FloatArray) -> FloatArray:
        M[1:] /= self.scale[:, None]
        M[0] -= self.centre @ M[1:]
        M *= self.unit
        return M if self.recoding is None else self.recoding @ M


@dataclass(frozen=True)
class MixtureSandwich(Sandwich):
    """The sandwich of a likelihood that weights each row by its probability of being regular."""

    regular: FloatArray = field(default_factory=lambda: np.ones(0))
    precision: FloatArray | float = 1.0  # a further weight of each row, for unequal spread
    extended: tuple[ExtendedLikelihood, FloatArray] | None = None  # with all its coefficients
    suspects: Suspects | None = None  # if the rows are still to be screened
    inflation: float = 1.0  # if they have been
    zeros_are_errors: bool = False
    fixed_dispersion: float | None = None  # one over a size that the user gave

    @property
    def has_counts(self) -> bool:
        """Whether the family is Poisson or negative binomial."""
        return self.loss.family.counts and self.loss.family.has_log_link

    @property
    def has_extra_zeros(self) -> bool:
        """Whether the model has a part for extra zeros."""
        return self.extended is not None and len(self.extended[0].form[ZERO]) > 0

    @property
    def counted(self) -> FloatArray:
        """The probability that each row with weight is neither an outlier nor an extra zero."""
        assert self.extended is not None
        return self.extended[0].rows(self.extended[1]).counted[self.weights > 0]

    def _joint_influence(self, likelihood: ExtendedLikelihood, theta: FloatArray) -> FloatArray:
        """Return the mean's influence matrix, allowing for the estimated zeros, size and share."""
        rows, mean = likelihood.rows(theta), likelihood.places[MEAN]
        covariance, outer = likelihood.covariance(rows), rows.scores[:, None] * rows.scores
        curvature = rows.counted * rows.mu / (1 + rows.mu / rows.size)
        hats = np.clip(quadratic_forms(self.Z, covariance[mean, mean]) * curvature, 0, 1)
        outer[MEAN, MEAN] += hats * curvature
        sizes, axes = np.linalg.eigh(likelihood.crossed(outer))
        return self._unstandardized(covariance[mean] @ (axes * np.sqrt(np.maximum(sizes, 0))))

    def curvature(self) -> FloatArray:
        return self.regular * self.precision * super().curvature()

    def slopes(self, shift: float = 0.0) -> FloatArray:
        return np.where(self.regular > 0, super().slopes(shift), 0) * self.regular * self.precision

    def influence(self) -> FloatArray:
        """Return M such that MM' = A^-1 B A^-1 / n, for the observed information A (Louis, 1982).

        A fit takes the share h of a row's variance out of its residual, h being its hat value. B
        gets that back from the model, so that a level with very few rows has an error too.
        """
        if self.extended:
            return self._joint_influence(*self.extended)
        Z, regular, counts = self.Z, self.regular, self.n * self.weights
        rows = self.loss.rows(self.y, self.beta @ Z + self.offset)
        slope, curvature = np.where(regular > 0, rows[[s.SLOPE, s.CURVATURE]], 0) * self.precision
        curvature *= regular
        complete = gram(Z, counts * curvature)
        observed = complete - gram(Z, counts * regular * (1 - regular) * slope**2)
        try:
            hats = np.clip(
                quadratic_forms(Z, np.asarray(np.linalg.inv(complete), float)) * curvature, 0, 1
            )
            copies = counts if self.weights_are_trials else 1.0
            variance = copies * (regular * slope) ** 2 + hats * curvature
            return self._solved(observed, counts * variance)
        except np.linalg.LinAlgError as error:
            raise ValueError(NO_ERRORS) from error
