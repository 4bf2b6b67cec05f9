"""The kernels that Python calls. Each does a batch of work, since a call costs microseconds.

`solver.structures` defines the shapes n, q and m.
"""

import math

from pmt.arrays import FloatArray
from pmt.solver import mixture, penalty
from pmt.solver import structures as s
from pmt.solver.jit import kernel
from pmt.solver.linalg import copy, dot, weighted_select
from pmt.solver.loss import evaluate, look_up
from pmt.solver.model import degrees_of_freedom
from pmt.solver.newton import begin, full_gradient, solve
from pmt.solver.structures import (
    BoundLoss,
    BoundPenalty,
    Limits,
    Matrix,
    Solutions,
    Spline,
    StopRule,
    Workspace,
)

# Strengths past the best one before a path may end, or a losing branch be left.
_STRENGTHS_PAST_BEST = 4
_NEARLY_FULL = 0.98  # of the largest possible df: a smaller strength then changes little
_TILE = 64  # rows that are transposed at a time, so that they stay in the cache
_SPREAD_ROUNDING = 1e-15  # a spread below this share of the mean is rounding error


@kernel
def _end(path: Solutions, rule: StopRule) -> int:
    """See `path_length`. An entry point cannot be called by another kernel."""
    best, lowest = 0, math.inf
    for i in range(len(path.df)):
        if path.objective[i] == math.inf:
            return -i
        score = path.loss[i] + rule.price * path.df[i]
        if score < lowest:
            best, lowest = i, score
        if i < rule.earliest:
            continue
        if path.df[i] >= rule.saturated_df or path.loss[i] <= rule.price:
            return i + 1
        best_is_empty = path.df[best] < path.df[0] + 0.5
        margin = rule.empty_margin if best_is_empty else rule.margin
        turned = score - lowest > margin * rule.price or path.df[i] > _NEARLY_FULL * rule.full_df
        if turned and i - best >= _STRENGTHS_PAST_BEST:
            return i + 1
    return len(path.df)


def path_length(path: Solutions, rule: StopRule) -> int:
    """Return the number of strengths on the path, or minus the first that it still needs."""
    return _end(path, rule)


def sweep(
    X: Matrix,
    loss: BoundLoss,
    pen: BoundPenalty,
    alphas: FloatArray,
    first: int,
    direction: int,
    beta: FloatArray,
    path: Solutions,
    rule: StopRule,
    limits: Limits,
    pauses: bool,
    w: Workspace,
) -> int:
    """Carry `beta` along the strengths from number `first`, keeping what improves on `path`.

    The sweep ends when it meets the solution already there, keeps losing to it, or reaches the
    end of the path. Return the number of solutions improved.

    alphas: (m,), falling. beta: (q,), overwritten. path: m solutions. `direction` is 1
    toward smaller strengths, -1 toward larger ones, and 0 for the first alone. If it `pauses`, the
    sweep returns after each strength, as it does for want of room; repeat the call until
    `w.state[NEXT]` is `FINISHED`.
    """
    i, improved, lost = first, 0, 0
    if w.state[s.NEXT] != s.FINISHED:
        i, lost, w.state[s.NEXT] = w.state[s.NEXT], w.state[s.LOST], s.FINISHED
    # At a gradient of tol, the objective is within about tol^2 of its minimum.
    same = 10.0 * limits.tol * limits.tol + 1e-12
    while 0 <= i < len(alphas):
        converged = solve(X, loss, pen, alphas[i], beta, limits, w, warm=i != first)
        if w.state[s.CRAMPED] or w.state[s.STOPPED]:
            w.state[s.NEXT], w.state[s.LOST] = i, lost
            break
        objective = w.totals[s.OBJECTIVE]
        slack = same * (1.0 + abs(objective))
        tie = abs(objective - path.objective[i]) <= slack
        if objective < path.objective[i] - slack or (tie and converged and not path.converged[i]):
            for j in range(len(beta)):
                path.betas[i, j] = beta[j]
            path.objective[i], path.loss[i] = objective, w.totals[s.MEAN_LOSS]
            path.df[i] = degrees_of_freedom(X, pen.kind, pen.shape, alphas[i], beta, w)
            path.converged[i], path.n_iter[i] = converged, w.state[s.ITERATIONS]
            improved, lost = improved + 1, 0
        else:
            lost += 1
            if tie or lost >= _STRENGTHS_PAST_BEST:
                break
        if direction == 0 or (direction > 0 and 0 < _end(path, rule) <= i + 1):
            break
        i += direction
        if pauses:
            w.state[s.NEXT], w.state[s.LOST] = i, lost
            break
    return improved


def fit_each(
    X: Matrix,
    loss: BoundLoss,
    pen: BoundPenalty,
    subsets: FloatArray,
    fraction: float,
    fits: Solutions,
    limits: Limits,
    w: Workspace,
) -> None:
    """Refit each row of `fits.betas` on its support, without a penalty.

    If `subsets` has rows, they overwrite the loss's weights, one for each fit. If `fraction` is
    positive, a lasso follows, at that fraction of the largest gradient.

    subsets: (m, n) or empty. fits: m solutions, overwritten.
    """
    for m in range(len(fits.betas)):
        beta, alpha = fits.betas[m], 0.0
        if len(subsets) > 0:
            copy(subsets[m], loss.weights, X.dense.shape[1])
        for stage in range(2 if fraction > 0.0 else 1):
            if stage == 1:
                full_gradient(X, w)
                for j in range(len(beta)):
                    if pen.factors[j] > 0.0:
                        alpha = max(alpha, fraction * abs(w.gradient[j]) / pen.factors[j])
            bounds = Limits(limits.tol, limits.max_iter, stage * limits.max_members)
            fits.converged[m] = solve(X, loss, pen, alpha, beta, bounds, w, warm=stage == 1)
            if w.state[s.CRAMPED] or w.state[s.STOPPED]:
                return
        fits.loss[m], fits.objective[m] = w.totals[s.MEAN_LOSS], w.totals[s.OBJECTIVE]
        fits.n_iter[m] = w.state[s.ITERATIONS]


def inspect(
    X: Matrix,
    loss: BoundLoss,
    pen: BoundPenalty,
    alpha: float,
    betas: FloatArray,
    out: FloatArray,
    gradients: FloatArray,
    w: Workspace,
) -> None:
    """Write the mean loss, penalty and mean curvature of each row of `betas` to columns of `out`.

    `gradients` is filled if it has rows. The workspace keeps the row-wise values of the last.

    betas: (m, q). out: (3, m). gradients: (m, q) or empty.
    """
    for m in range(len(betas)):
        begin(X, loss, pen, betas[m], w)
        b, factors = w.local[s.CURRENT], w.local[s.FACTOR]
        out[0, m] = w.totals[s.MEAN_LOSS]
        out[1, m] = penalty.total(pen.kind, pen.shape, alpha, factors, b, w.state[s.SIZE])
        out[2, m] = dot(X.dense[0], w.rows[s.CURVATURE], X.dense.shape[1])
        if len(gradients) > 0:
            full_gradient(X, w)
            for j in range(len(w.gradient)):
                gradients[m, j] = w.gradient[j]


def evaluate_rows(loss: BoundLoss, rows: FloatArray) -> float:
    """Fill `rows` (4, n) from `rows[ETA]`, and return the mean loss."""
    return evaluate(loss, rows)


def interpolate(spline: Spline, eta: FloatArray, value: FloatArray, slope: FloatArray) -> None:
    """Evaluate a tabulated function and its derivative. The arrays have shape (n,)."""
    look_up(spline, eta, value, slope)


def mix(
    log_f: FloatArray, log_g: FloatArray, weights: FloatArray, most: float, regular: FloatArray
) -> tuple[float, float]:
    """See `solver.mixture.estimate`."""
    return mixture.estimate(log_f, log_g, weights, most, regular)


def quantiles(
    values: FloatArray, weights: FloatArray, level: float, scratch: FloatArray, out: FloatArray
) -> None:
    """Write the lower weighted quantile of each row of `values`, which is left in disorder.

    values: (m, n). weights, scratch: (n,). out: (m,).
    """
    for m in range(len(values)):
        for i in range(len(weights)):
            scratch[i] = weights[i]
        out[m] = weighted_select(values[m], scratch, level)


def standardize(
    raw: FloatArray, weights: FloatArray, X: FloatArray, centre: FloatArray, scale: FloatArray
) -> None:
    """Write the columns of `raw` to `X[1:]`, with weighted mean 0 and variance 1.

    A column that is constant, to rounding error, becomes zero and gets scale 0.

    raw: (rows, p), unpadded. weights: (n,). X: (p + 1, n). centre, scale: (p,).
    """
    n, p = raw.shape
    for first in range(0, n, _TILE):
        for j in range(p):
            for i in range(first, min(first + _TILE, n)):
                X[j + 1, i] = raw[i, j] - raw[0, j]
    length = X.shape[1]
    for j in range(p):
        column, weighted = X[j + 1], X[0]
        for i in range(n, length):
            column[i] = 0.0
        mean = dot(column, weights, length)
        for i in range(length):
            column[i] -= mean
            weighted[i] = weights[i] * column[i]
        spread = math.sqrt(dot(column, weighted, length))
        centre[j] = raw[0, j] + mean
        scale[j] = 0.0 if spread <= _SPREAD_ROUNDING * abs(centre[j]) else spread
        inverse = 1.0 / spread if scale[j] > 0.0 else 0.0
        for i in range(length):
            column[i] *= inverse if i < n else 0.0
    for i in range(length):
        X[0, i] = i < n
