"""The sandwich covariance, and the paper's bound on the breakdown point."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pmt.arrays import FloatArray, IntArray
from pmt.counts.extended_fit import Likelihood
from pmt.objective import centring, splines
from pmt.objective.extended_counts import MEAN
from pmt.objective.families import Family, resolve_family
from pmt.objective.losses import Loss, mt_loss
from pmt.objective.penalties import Penalty
from pmt.search.data.columns import Columns, dense, gram, quadratic_forms
from pmt.search.data.standardized import Standardized
from pmt.solver import structures as s

_STEP = 1e-6  # in eta, for the second derivative by central differences
_LEAST_RIDGE = 1e-9  # of the total curvature: stands for the ridge of an unpenalized column
_MOST_MEANS = 2000  # the bound averages over this many quantiles of the means
_FLAT_LOSS_ETA = 25.0  # further out, the expected loss no longer changes
_NO_ERRORS = (
    "There are no standard errors: the active columns are collinear on the rows that the fit does "
    "not reject."
)


@dataclass(frozen=True)
class Sandwich:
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

    @classmethod
    def of(
        cls, data: Standardized, loss: Loss, penalty: Penalty, alpha: float, beta: FloatArray
    ) -> Self:
        """Keep the active part of the data."""
        active = beta[1:].nonzero()[0]
        rows = slice(None) if len(active) == len(beta) - 1 else np.concatenate([[0], active + 1])
        return cls(
            loss=loss,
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

    def influence(self) -> FloatArray:
        """Return M, a row for each coefficient, such that MM' = A^-1 B A^-1 / n.

        A is the observed Hessian of the objective (without a concave penalty's part), and B is the
        mean outer product of the rows' gradients (Huber, 1967).
        """
        Z, eta = self.Z, self.beta @ self.Z + self.offset
        step = _STEP * getattr(self.loss.family, "scale", 1.0)
        low, slope, high = (self.loss.rows(self.y, eta + d)[s.SLOPE] for d in (-step, 0, step))
        second = self.weights * (high - low) / (2 * step)
        ridge = self.penalty.convexities(self.strengths, self.beta)
        variance = (
            slope**2 * self.weights * (self.weights if self.weights_are_trials else 1 / self.n)
        )
        try:
            if len(Z) <= Z.shape[1]:
                return self._solved(gram(Z, second) + np.diag(ridge), variance)
            Z = dense(Z)  # Woodbury's identity keeps the square matrix on the small side
            M = Z / np.maximum(ridge, _LEAST_RIDGE * np.abs(second).sum())[:, None]
            M = M @ np.linalg.inv(np.eye(len(eta)) + second[:, None] * (Z.T @ M))
        except np.linalg.LinAlgError as error:
            raise ValueError(_NO_ERRORS) from error
        return self._unstandardized(M * np.sqrt(variance))

    def _solved(self, A: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the influence matrix, given the variance of each row's gradient."""
        sizes, axes = np.linalg.eigh(gram(self.Z, variance))
        return self._unstandardized(np.linalg.solve(A, axes * np.sqrt(np.maximum(sizes, 0))))

    def _unstandardized(self, M: FloatArray) -> FloatArray:
        M[1:] /= self.scale[:, None]
        M[0] -= self.centre @ M[1:]
        return M


@dataclass(frozen=True)
class MixtureSandwich(Sandwich):
    """For a likelihood whose rows are weighted by their chances of being regular."""

    chances: FloatArray = field(default_factory=lambda: np.ones(0))

    extended: tuple[Likelihood, FloatArray] | None = None  # with all its coefficients

    def with_chances(
        self, chances: FloatArray, extended: tuple[Likelihood, FloatArray] | None
    ) -> Self:
        """Add the chances, and any model of extra zeros or of a varying size."""
        return replace(self, chances=chances, extended=extended)

    def _joint_influence(self, likelihood: Likelihood, theta: FloatArray) -> FloatArray:
        """The same for all parts of the model at once, so that the mean's errors allow for them."""
        rows, mean = likelihood.rows(theta), likelihood.places[MEAN]
        covariance, outer = likelihood.covariance(rows), rows.scores[:, None] * rows.scores
        curvature = rows.counted * rows.mu / (1 + rows.mu / rows.size)
        hats = np.clip(quadratic_forms(self.Z, covariance[mean, mean]) * curvature, 0, 1)
        outer[MEAN, MEAN] += hats * curvature
        sizes, axes = np.linalg.eigh(likelihood.crossed(outer))
        return self._unstandardized(covariance[mean] @ (axes * np.sqrt(np.maximum(sizes, 0))))

    def curvature(self) -> FloatArray:
        return self.chances * super().curvature()

    def influence(self) -> FloatArray:
        """As in `Sandwich`, where A is the mixture's observed information (Louis, 1982).

        A fit takes the share h of a row's variance out of its residual, h being its hat value. B
        gets that back from the model, so that a level with very few rows has an error too.
        """
        if self.extended:
            return self._joint_influence(*self.extended)
        Z, chances, counts = self.Z, self.chances, self.n * self.weights
        rows = self.loss.rows(self.y, self.beta @ Z + self.offset)
        slope, curvature = (np.where(chances > 0, rows[k], 0) for k in (s.SLOPE, s.CURVATURE))
        curvature *= chances
        complete = gram(Z, counts * curvature)
        observed = complete - gram(Z, counts * chances * (1 - chances) * slope**2)
        try:
            hats = np.clip(
                quadratic_forms(Z, np.asarray(np.linalg.inv(complete), float)) * curvature, 0, 1
            )
            return self._solved(observed, counts * ((chances * slope) ** 2 + hats * curvature))
        except np.linalg.LinAlgError as error:
            raise ValueError(_NO_ERRORS) from error


def breakdown_bound(
    mean: ArrayLike, family: str | Family = "poisson", c: float | None = None, rho: str = "bisquare"
) -> float:
    """Return the paper's lower bound on the asymptotic breakdown point of MT.

    With d the rise in expected loss when every mean moves to the edge of its range, the bound is
    d / (1 + d). It is near 1/2 for large counts, and small where most counts are 0.

    Parameters
    ----------
    mean : array-like
        Means of the response over a sample of covariates, such as `model.predict(X)`.
    family, c, rho
        As in `MTRegressor`.

    Examples
    --------
    >>> import pmt
    >>> round(pmt.breakdown_bound([20.0, 50.0]), 2)
    0.47
    """
    loss = mt_loss(resolve_family(family), c, rho)
    with np.errstate(divide="ignore", invalid="ignore"):
        eta = loss.family.link(np.asarray(mean, dtype=float).ravel())
    if not eta.size or np.isnan(eta).any():
        raise ValueError(f"mean must hold at least one possible mean of {loss.family}.")
    if len(eta) > _MOST_MEANS:
        eta = np.quantile(eta, (np.arange(_MOST_MEANS) + 0.5) / _MOST_MEANS, method="inverted_cdf")
    eta = np.clip(eta, -_FLAT_LOSS_ETA, _FLAT_LOSS_ETA)
    y, mass, _ = centring.probabilities(loss.family, eta)
    t = loss.family.transform(y)
    centre = splines.interpolate(loss.centring.spline, eta)[0]
    ends = [
        np.inf if tail.slope or tail.root else tail.level or 0.0 for tail in loss.family.tails()
    ]
    at_edge = np.minimum(*(loss.rho.value(t - end) for end in ends))
    rise = np.mean(np.sum(mass * (at_edge - loss.rho.value(t - centre[:, None])), axis=1))
    return float(max(rise, 0.0) / (1 + max(rise, 0.0)))
