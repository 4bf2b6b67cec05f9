"""Robust starting values: the paper's two stages, and a forward search that complements them.

All are sparse whatever the penalty, since a dense fit to half of a wide sample predicts the
other half too poorly to expose its outliers. The two stages are those of Valdora, Agostinelli and
Yohai (2019), on the sensitivity components of Peña and Yohai (1999).
"""

import numpy as np

from pmt.arrays import FloatArray, Mask
from pmt.objective.losses import Transformed
from pmt.search.core import progress
from pmt.search.core.problem import Problem
from pmt.search.data import columns
from pmt.search.data.standardized import quantiles
from pmt.search.starts.forward import forward_search
from pmt.solver import structures as s

_FRACTIONS = (0.3, 0.03)  # LST's strengths, as shares of the one that empties its own model
_TRIMMING_ROUNDS = 3  # of halving and trimming; later ones hardly ever change the kept rows
_LEAST_GAIN = 0.01  # in MT's objective, for another round
_CANDIDATE_TOL, _CANDIDATE_STEPS = 2e-2, 8  # candidates need only be good enough to be ranked
_CANDIDATE_ROWS_PER_COLUMN = 5  # so that half of the rows still determine a candidate
_EIGENVALUE_TOL = 1e-13  # of the largest eigenvalue
_LEAST_ROOM = 1e-6  # 1 - leverage, for a row that has a column to itself


def sensitivity_components(
    Z: FloatArray, residuals: FloatArray, repeats: FloatArray, count: int | None
) -> FloatArray:
    """Return, as rows, the leading principal sensitivity components of a least-squares fit.

    `Z` holds the weighted active columns as rows. With hat matrix QQ', leaving row j out moves the
    fitted values by `a_j Q q_j`, where `a_j = residual_j / (1 - leverage_j)`. So the sensitivity
    matrix is diag(a) Q Q', and its components come from the small matrix Q' diag(a)^2 Q.
    Of a row that stands for several `repeats`, only one is left out.
    """
    variances, axes = columns.eigh(Z @ Z.T)
    real = variances > _EIGENVALUE_TOL * variances[-1]
    Q = (axes[:, real] / np.sqrt(variances[real])).T @ Z
    moves = Q * (residuals / np.maximum(repeats - np.einsum("ki,ki->i", Q, Q), _LEAST_ROOM))
    return columns.eigh((moves * repeats) @ moves.T)[1][:, ::-1][:, :count].T @ moves


class _TwoStages:
    """The two stages. Candidates are LST fits, judged by the MT objective."""

    def __init__(self, mt: Problem, support: int, components: int | None) -> None:
        self.mt, self.data, self.components = mt, mt.data, components
        self.lst = Problem(mt.data, Transformed(mt.loss.family))
        self.unpenalized, self.real = mt.data.factors == 0, mt.data.weights > 0
        self.limits = s.Limits(
            _CANDIDATE_TOL, _CANDIDATE_STEPS, int(np.count_nonzero(self.unpenalized)) + support
        )
        self.empty = self.lst.intercepts()
        self.repeats = np.maximum(mt.data.weights * mt.data.n, 1.0)

    def fit(self, subsets: Mask, fraction: float) -> FloatArray:
        """Return a lasso LST fit to each subset of the rows."""
        starts = self.empty.repeat(len(subsets), axis=0)
        return self.lst.refit(starts, self.limits, subsets=subsets, fraction=fraction).betas

    def halves(self, beta: FloatArray, kept: Mask) -> Mask:
        """Return three half-samples for each sensitivity component of the fit to `kept`."""
        rows, weights = self.lst.rows(beta), self.data.weights * kept
        root = np.sqrt(rows[s.CURVATURE] * kept)
        residuals = -rows[s.SLOPE] * kept / np.maximum(root, 1e-150)
        Z = columns.dense(self.data.X[(beta != 0) | self.unpenalized]) * root
        z = sensitivity_components(Z, residuals, self.repeats, self.components)
        both = np.concatenate([z, np.abs(z)])
        middle = quantiles(both, weights)[:, None]
        return np.concatenate([both <= middle, z >= middle[: len(z)]]) & kept

    def central(self, beta: FloatArray) -> Mask:
        """Return the rows within the central 95% under `beta`, and at least the closest half."""
        assert isinstance(self.mt.loss, Transformed)
        residuals, eta = self.mt.residuals(beta)
        weights = self.data.weights
        kept = self.mt.loss.centring.is_central(residuals, eta) & self.real
        if weights @ kept < 0.5:
            size = np.abs(residuals)
            kept |= (size <= quantiles(size, weights)[0]) & self.real
        return kept

    def run(self, fraction: float, alpha: float) -> FloatArray:
        """Return a start. LST's strength is a `fraction` of its largest, and MT's is `alpha`."""
        kept, lowest = self.data.starting_rows, np.inf
        for _ in range(_TRIMMING_ROUNDS):
            whole = self.fit(kept[None], fraction)
            candidates = np.concatenate([whole, self.fit(self.halves(whole[0], kept), fraction)])
            values = self.mt.inspect(candidates, alpha)
            objective = values.loss + values.penalty
            winner, previous = objective.argmin(), kept
            if (gain := lowest - objective[winner]) > 0:
                lowest, kept = objective[winner], self.central(candidates[winner])
            if gain < _LEAST_GAIN or (kept == previous).all():
                break
        trimmed = whole[0] if (kept == previous).all() else self.fit(kept[None], fraction)[0]
        restored = kept | self.central(trimmed)
        return trimmed if (restored == kept).all() else self.fit(restored[None], fraction)[0]


def robust_starts(mt: Problem, *, components: int | None, sparse: bool) -> FloatArray:
    """Return starting coefficients, as rows. Unless `sparse`, they may use every column."""
    data, forward = mt.data, forward_search(mt)
    generous = 2 * int(np.count_nonzero(forward)) + 4  # a lasso needs room for false columns
    support = min(generous, data.n / _CANDIDATE_ROWS_PER_COLUMN) if sparse else data.p
    search = _TwoStages(mt, max(int(support), 2), components)
    gradient = np.abs(mt.inspect(search.empty, gradients=True).gradients[0])
    top = min(float((gradient * data.inverse_factors).max()), 1.0)
    progress.say("sensitivity components")
    return np.array([forward, *(search.run(share, share * top) for share in _FRACTIONS)])
