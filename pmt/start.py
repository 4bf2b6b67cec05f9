"""Robust starting values: the paper's two stages, and a forward search that complements them.

All are sparse whatever the penalty, since a dense fit to half of a wide sample predicts the
other half too poorly to expose its outliers.
"""

import numpy as np
from scipy.linalg import lapack

from pmt.design import quantiles
from pmt.forward import forward_search
from pmt.losses import Transformed
from pmt.problem import Problem
from pmt.solver import structures as s
from pmt.solver.structures import Array

_FRACTIONS = (0.3, 0.03)  # LST's strengths, as shares of the one that empties its own model
_ROUNDS = 3


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Like NumPy's, whose checks take longer than these small matrices do."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise FloatingPointError("The robust start overflowed. Rescale X, y or the offset.")
    return values, vectors


def sensitivity_components(Z: Array, residuals: Array, repeats: Array, count: int | None) -> Array:
    """Return, as rows, the leading principal sensitivity components of a least-squares fit.

    `Z` holds the weighted active columns as rows. With hat matrix QQ', leaving row j out moves the
    fitted values by `a_j Q q_j`, where `a_j = residual_j / (1 - leverage_j)`. So the sensitivity
    matrix is diag(a) Q Q', and its components come from the small matrix Q' diag(a)^2 Q.
    Of a row that stands for several `repeats`, only one is left out.
    """
    variances, axes = _eigh(Z @ Z.T)
    real = variances > 1e-13 * variances[-1]
    Q = (axes[:, real] / np.sqrt(variances[real])).T @ Z
    moves = Q * (residuals / np.maximum(repeats - np.einsum("ki,ki->i", Q, Q), 1e-6))
    return _eigh((moves * repeats) @ moves.T)[1][:, ::-1][:, :count].T @ moves


class _Search:
    """The two stages. Candidates are LST fits, judged by the MT objective."""

    def __init__(self, mt: Problem, support: int, components: int | None) -> None:
        self.mt, self.design, self.components = mt, mt.design, components
        self.lst = Problem(mt.design, Transformed(mt.loss.family))
        self.unpenalized, self.real = mt.design.factors == 0, mt.design.weights > 0
        self.limits = s.Limits(2e-2, 8, int(np.count_nonzero(self.unpenalized)) + support)
        self.empty = self.lst.intercepts()
        self.repeats = np.maximum(mt.design.weights * mt.design.n, 1.0)

    def fit(self, subsets: Array, fraction: float) -> Array:
        starts = self.empty.repeat(len(subsets), axis=0)
        return self.lst.refit(starts, self.limits, subsets, fraction).betas

    def halves(self, beta: Array, kept: Array) -> Array:
        """Return three half-samples for each sensitivity component of the fit to `kept`."""
        rows, weights = self.lst.rows(beta), self.design.weights * kept
        root = np.sqrt(rows[s.CURVATURE] * kept)
        residuals = -rows[s.SLOPE] * kept / np.maximum(root, 1e-150)
        Z = self.design.X[(beta != 0) | self.unpenalized] * root
        z = sensitivity_components(Z, residuals, self.repeats, self.components)
        both = np.concatenate([z, np.abs(z)])
        middle = quantiles(both, weights)[:, None]
        return np.concatenate([both <= middle, z >= middle[: len(z)]]) & kept

    def central(self, beta: Array) -> Array:
        """Return the rows within the central 95% under `beta`, and at least the closest half."""
        assert isinstance(self.mt.loss, Transformed)
        residuals, eta = self.mt.residuals(beta)
        weights = self.design.weights
        kept = self.mt.loss.centring.is_central(residuals, eta) & self.real
        if weights @ kept < 0.5:
            size = np.abs(residuals)
            kept |= (size <= quantiles(size, weights)[0]) & self.real
        return kept

    def run(self, fraction: float, alpha: float) -> Array:
        tame = self.design.tame
        kept = tame if self.design.weights @ tame > 0.5 else self.real
        lowest = np.inf
        for _ in range(_ROUNDS):
            whole = self.fit(kept[None], fraction)
            candidates = np.concatenate([whole, self.fit(self.halves(whole[0], kept), fraction)])
            values = self.mt.inspect(candidates, alpha)
            objective = values.loss + values.penalty
            winner, previous = objective.argmin(), kept
            if (gain := lowest - objective[winner]) > 0:
                lowest, kept = objective[winner], self.central(candidates[winner])
            if gain < 0.01 or (kept == previous).all():
                break
        trimmed = whole[0] if (kept == previous).all() else self.fit(kept[None], fraction)[0]
        restored = kept | self.central(trimmed)
        return trimmed if (restored == kept).all() else self.fit(restored[None], fraction)[0]


def robust_starts(mt: Problem, components: int | None, sparse: bool) -> Array:
    """Return starting coefficients, as rows. Unless `sparse`, they may use every column."""
    design, forward = mt.design, forward_search(mt)
    support = min(2 * int(np.count_nonzero(forward)) + 4, design.n / 5) if sparse else design.p
    search = _Search(mt, max(int(support), 2), components)
    gradient = np.abs(mt.inspect(search.empty, gradients=True).gradients[0])
    top = min(float((gradient * design.inverse_factors).max()), 1.0)
    return np.array([forward, *(search.run(share, share * top) for share in _FRACTIONS)])
