"""Forward selection under a loss that is only as narrow as the residuals allow.

Far from the solution, MT's fixed c rejects most rows, and its gradient says little about which
column matters. Widening c to the residuals' own spread keeps the bulk and still drops outliers.
"""

import math

import numpy as np

from pmt.design import quantiles
from pmt.losses import Transformed
from pmt.problem import SEED, Problem
from pmt.solver import structures as s
from pmt.solver.structures import Array

_WIDTH = 5.5  # c, in median absolute residuals: 3.7 standard deviations at the normal
_LIMITS = s.Limits(1e-3, 15, 0)


def extensions(beta: Array, gradient: Array, count: int) -> Array:
    """Return copies of `beta`, each with one of the most promising other columns added."""
    score = np.abs(gradient) * (beta == 0)
    score[0] = 0.0
    best = score.argpartition(-count)[-count:].tolist() if count < len(score) else range(len(score))
    columns = sorted(j for j in best if score[j] > 0)
    betas = beta[None].repeat(len(columns), axis=0)
    for row, j in enumerate(columns):
        betas[row, j] = SEED
    return betas


def forward_search(mt: Problem, width: float = _WIDTH, tried: int = 3) -> Array:
    """Add columns while they pay their price in BIC, narrowing the loss as the fit improves.

    Each step refits with the `tried` columns of largest gradient, and keeps the best.
    """
    assert isinstance(mt.loss, Transformed)
    design, narrowest = mt.design, mt.loss.rho.c
    price = math.log(max(design.n, 2) * max(design.p, 1)) / (mt.loss.kappa * design.n)
    rows = design.tame[None] if design.weights @ design.tame > 0.5 else design.weights[None] > 0
    beta, misses, c = mt.intercepts()[0], 0, math.inf
    kept = beta
    for _ in range(min(design.p, int(design.n / 4), 100) + 8):
        spread = float(quantiles(np.abs(mt.residuals(beta)[0]), design.weights)[0])
        wider, c = c, max(narrowest, min(c, width * spread))
        current = mt.refit(beta[None].copy(), _LIMITS, rows, c=c)
        gradient = design.X @ design.workspace.rows[s.SLOPE]
        candidates = extensions(current.betas[0], gradient, tried)
        fits = mt.refit(candidates, _LIMITS, rows.repeat(len(candidates), axis=0), c=c)
        room = len(candidates) > 0 and np.count_nonzero(beta) <= design.n / 4
        winner = fits.loss.argmin() if room else 0
        if room and current.loss[0] - fits.loss[winner] > price:
            kept = beta = fits.betas[winner]
            misses = 0
        elif room and c > narrowest and misses < 2:  # a wide loss understates the gain
            beta, misses = fits.betas[winner], misses + 1
        elif c < 0.5 * wider and c > narrowest:
            kept = beta = current.betas[0]
        else:
            return current.betas[0] if misses == 0 or c == narrowest else kept
    return beta
