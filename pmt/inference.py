"""The sandwich covariance, and the paper's bound on the breakdown point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmt import tables
from pmt.design import Design
from pmt.families import resolve_family
from pmt.losses import Loss, mt_loss
from pmt.penalties import Penalty
from pmt.solver import penalty as scalar
from pmt.solver import structures as s
from pmt.solver.structures import Array


@dataclass(frozen=True)
class Sandwich:
    """What `summary` needs of a fit: the active columns, standardized, and their coefficients."""

    loss: Loss
    penalty: Penalty
    active: Array  # columns of the user's X
    Z: Array
    beta: Array
    strengths: Array
    centre: Array
    scale: Array
    y: Array
    offset: Array
    weights: Array
    n: float

    @classmethod
    def of(
        cls, design: Design, loss: Loss, penalty: Penalty, alpha: float, beta: Array
    ) -> "Sandwich":
        """Keep the active part of a design."""
        active = beta[1:].nonzero()[0]
        rows = slice(None) if len(active) == len(beta) - 1 else np.concatenate([[0], active + 1])
        return cls(
            loss, penalty, active, design.X[rows], beta[rows], alpha * design.factors[rows],
            design.centre[active], design.scale[active], design.y, design.offset, design.weights,
            design.n,
        )  # fmt: skip

    def _penalty_terms(self, function: Any) -> Array:
        kind, shape = self.penalty.kind, self.penalty.shape
        pairs = zip(self.strengths, np.abs(self.beta), strict=True)
        return np.array([function(kind, shape, lam, t) if lam else 0.0 for lam, t in pairs])

    def is_shrunk(self) -> bool:
        """Tell whether the penalty pulls on any active coefficient, and so biases them all."""
        return bool(self._penalty_terms(scalar.slope).any())

    def influence(self) -> Array:
        """Return M, a row for each coefficient, such that MM' = A^-1 B A^-1 / n.

        A is the observed Hessian of the objective (without a concave penalty's part), and B is the
        mean outer product of the rows' gradients.
        """
        Z, eta = self.Z, self.beta @ self.Z + self.offset
        step = 1e-6 * getattr(self.loss.family, "scale", 1.0)
        low, slope, high = (self.loss.rows(self.y, eta + d)[s.SLOPE] for d in (-step, 0, step))
        second = self.weights * (high - low) / (2 * step)
        ridge = self._penalty_terms(scalar.convexity)
        try:
            if len(Z) <= Z.shape[1]:
                M = np.linalg.solve((Z * second) @ Z.T + np.diag(ridge), Z)
            else:  # Woodbury's identity keeps the square matrix on the small side
                M = Z / np.maximum(ridge, 1e-9 * np.abs(second).sum())[:, None]
                M = M @ np.linalg.inv(np.eye(len(eta)) + second[:, None] * (Z.T @ M))
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "There are no standard errors: the active columns are collinear on the rows that "
                "the fit does not reject."
            ) from error
        M *= slope * np.sqrt(self.weights / self.n)
        M[1:] /= self.scale[:, None]
        M[0] -= self.centre @ M[1:]
        return M


def breakdown_bound(
    mean: ArrayLike, family: Any = "poisson", c: float | None = None, rho: str = "bisquare"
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
    if len(eta) > 2000:
        eta = np.quantile(eta, (np.arange(2000) + 0.5) / 2000, method="inverted_cdf")
    eta = np.clip(eta, -25.0, 25.0)
    t, mass, _ = tables.distribution(loss.family, eta)
    centre = tables.interpolate(loss.centring.table, eta)[0]
    ends = [np.inf if tail.slope or tail.root else tail.level for tail in loss.family.tails()]
    at_edge = np.minimum(*(loss.rho.value(t - end) for end in ends))
    rise = np.mean(np.sum(mass * (at_edge - loss.rho.value(t - centre[:, None])), axis=1))
    return float(max(rise, 0.0) / (1 + max(rise, 0.0)))
