"""Forward selection under a loss that is only as narrow as the residuals allow.

Far from the solution, MT's fixed c rejects most rows, and its gradient says little about which
column matters. Widening c to the residuals' own spread keeps the bulk and still drops outliers.
"""

import math

import numpy as np

from pmt.arrays import FloatArray
from pmt.objective.losses import Transformed
from pmt.search.core import progress
from pmt.search.core.problem import SEED, Problem, tolerance
from pmt.search.data.standardized import quantiles
from pmt.solver import structures as s

_LOSS_WIDTH = 5.5  # c, in median absolute residuals: 3.7 standard deviations at the normal
_FORWARD_STEPS = 15  # a start need not be exact
_FORWARD_ROWS_PER_COLUMN = 4  # with fewer, a fit can absorb its outliers
_MOST_FORWARD_COLUMNS = 100  # the path carries on from there, more cheaply
_NARROWING_STEPS = 8  # further steps, in which only the loss narrows
_MISSES = 2  # a wide loss understates a column's gain, so this many may fail to pay in a row
_STILL_NARROWING = 0.5  # if c fell to this share, a refit may narrow it further


def extensions(beta: FloatArray, gradient: FloatArray, count: int) -> FloatArray:
    """Return copies of `beta`, each with one of the most promising other columns added."""
    score = np.abs(gradient) * (beta == 0)
    score[0] = 0.0
    best = score.argpartition(-count)[-count:].tolist() if count < len(score) else range(len(score))
    columns = sorted(j for j in best if score[j] > 0)
    betas = beta[None].repeat(len(columns), axis=0)
    for row, j in enumerate(columns):
        betas[row, j] = SEED
    return betas


def forward_search(mt: Problem, width: float = _LOSS_WIDTH, tried: int = 3) -> FloatArray:
    """Add columns while they pay their price in EBIC, narrowing the loss as the fit improves.

    Each step refits with the `tried` columns of largest gradient, and keeps the best.
    """
    assert isinstance(mt.loss, Transformed)
    data, narrowest = mt.data, mt.loss.rho.c
    complexity = math.log(max(data.n, 2) * max(data.p, 2))
    rows, most_columns = data.starting_rows[None], data.n / _FORWARD_ROWS_PER_COLUMN
    kept = beta = mt.intercepts()[0]
    misses, c = 0, math.inf
    for _ in range(min(data.p, int(most_columns), _MOST_FORWARD_COLUMNS) + _NARROWING_STEPS):
        progress.say(f"forward search: {np.count_nonzero(beta[1:])} columns")
        spread = float(quantiles(np.abs(mt.residuals(beta)[0]), data.weights)[0])
        wider, c = c, max(narrowest, min(c, width * spread))
        price = complexity / (mt.kappa(beta) * data.n)
        limits = s.Limits(tol=tolerance(price), max_iter=_FORWARD_STEPS)
        current = mt.refit(beta[None].copy(), limits, subsets=rows, c=c)
        gradient = data.X @ mt.last_rows[s.SLOPE]
        candidates = extensions(current.betas[0], gradient, tried)
        fits = mt.refit(candidates, limits, subsets=rows.repeat(len(candidates), axis=0), c=c)
        has_room = len(candidates) > 0 and np.count_nonzero(beta) <= most_columns
        winner = fits.loss.argmin() if has_room else 0
        if has_room and current.loss[0] - fits.loss[winner] > price:
            kept = beta = fits.betas[winner]
            misses = 0
        elif has_room and c > narrowest and misses < _MISSES:
            beta, misses = fits.betas[winner], misses + 1
        elif narrowest < c < _STILL_NARROWING * wider:
            kept = beta = current.betas[0]
        else:
            return current.betas[0] if misses == 0 or c == narrowest else kept
    return beta
