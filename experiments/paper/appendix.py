"""MT by the algorithm in the paper's appendix: its start at each strength, and no other start.

The strengths, the criterion and the solver of a single fit are ours. The sensitivity of a fit to
each row comes from its hat matrix, and not from n further fits.
"""

import math

import numpy as np
from scipy import special

import pmt
from pmt._kernels.loops.sensitivity import sensitivity_components
from pmt._kernels.solver import newton, structures as s
from pmt.arrays import FloatArray, Mask
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import read_settings
from pmt.fitting.objective.families import Poisson
from pmt.fitting.objective.losses import Transformed, mt_loss
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.penalized_fit import Fitter
from pmt.fitting.search.problem import Problem

_TRIMMING = 0.05
_MOST_ROUNDS, _SETTLED = 10, 0.01  # the first stage ends once no coefficient moves by more
_TOL, _STEPS = 1e-3, 50  # of each LST fit


class TwoStages:
    """The start for one strength. A set of rows is a mask."""

    def __init__(self, mt: Problem, alpha: float) -> None:
        self.mt, self.alpha, self.data = mt, alpha, mt.data
        self.lst = Problem(mt.data, Transformed(Poisson()), mt.penalty).variant()

    def _lst(self, rows: Mask, start: FloatArray) -> FloatArray:
        """Return the penalized LST fit to some rows."""
        lst, beta = self.lst, start.copy()
        lst.loss.weights[:] = rows / rows.sum()
        limits = s.Limits(_TOL, _STEPS, len(beta))
        newton.solve(lst.X, lst.loss, lst.pen, self.alpha, beta, limits, lst.w, False)
        return beta

    def _central(self, beta: FloatArray) -> Mask:
        """Return the rows between the quantiles of their fitted distributions; or all, if none."""
        y, mean, every = self.data.y, Poisson().mean(self.data.eta(beta)), self.data.weights > 0
        is_low = special.pdtr(y, mean) < _TRIMMING / 2
        is_high = (y > 0) & (special.pdtr(y - 1, mean) >= 1 - _TRIMMING / 2)
        rows = every & ~is_low & ~is_high
        return rows if rows.sum() > 1 else every

    def _candidates(self, rows: Mask, start: FloatArray) -> list[FloatArray]:
        """Return the fit to the rows, and to three halves of them for each component."""
        whole = self._lst(rows, start)
        slope, curvature = self.lst.w.rows[[s.SLOPE, s.CURVATURE]]
        root, active = np.sqrt(curvature), np.append(0, 1 + np.flatnonzero(whole[1:]))
        errors, Z = -slope / np.maximum(root, 1e-150), self.data.X[active] * root
        halves = (
            rows & (score <= np.median(score[rows]))
            for z in sensitivity_components(Z, errors, np.ones(len(rows)), len(active))
            for score in (z, -z, np.abs(z))
        )
        return [whole, *(self._lst(half, whole) for half in halves)]

    def _best(self, candidates: list[FloatArray]) -> FloatArray:
        """Return the candidate with the lowest MT objective."""
        betas, ratio = np.array(candidates), self.mt.penalty.l1_ratio or 0.0
        penalties = ratio * np.abs(betas[:, 1:]) + (1 - ratio) * betas[:, 1:] ** 2 / 2
        return candidates[
            (self.mt.mean_losses(betas) + self.alpha * penalties.sum(axis=1)).argmin()
        ]

    def start(self) -> FloatArray:
        """Halve and trim until the fit settles. Then trim, and restore the rows that fit again."""
        beta = self._best(self._candidates(self.data.weights > 0, self.mt.intercepts()[0]))
        for _ in range(_MOST_ROUNDS):
            earlier, beta = beta, self._best([beta, *self._candidates(self._central(beta), beta)])
            if np.abs(beta - earlier).max() < _SETTLED:
                break
        kept = self._central(beta)
        return self._lst(kept | self._central(self._lst(kept, beta)), beta)


def fit(
    X: FloatArray, y: FloatArray, regressor: str, **arguments: object
) -> tuple[float, FloatArray]:
    """Return the intercept and slopes of a lasso or ridge `pmt.<regressor>(**arguments)` by BIC."""
    sample = Sample(X=X, y=y, weights=np.ones(len(y)), offset=np.zeros(len(y)))
    settings = read_settings(getattr(pmt, regressor)(**arguments), sample)
    fitter, (penalty,) = Fitter(sample, mt_loss(Poisson()), settings, Memo()), settings.penalties
    mt = Problem(fitter.data, fitter.loss, penalty)
    traces = (
        fitter.finder(penalty, TwoStages(mt, alpha).start()[None]).descend(alpha)
        for alpha in fitter.run().tuned.trace.alphas
    )
    price = math.log(len(y)) / (fitter.kappa * len(y))
    best = min(traces, key=lambda trace: trace.scores(price)[0])
    beta = fitter.data.to_original(best.fits.betas[0])
    return beta[0], beta[1:]
