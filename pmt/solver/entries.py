"""The kernels that Python calls. Each does a batch of work, since a call costs microseconds."""

import math

from pmt.solver import penalty
from pmt.solver import structures as s
from pmt.solver.jit import kernel
from pmt.solver.linalg import copy, dot, weighted_select
from pmt.solver.loss import evaluate, look_up
from pmt.solver.model import degrees_of_freedom
from pmt.solver.newton import begin, full_gradient, solve
from pmt.solver.structures import (
    Array,
    Limits,
    Loss,
    Penalty,
    Solutions,
    StopRule,
    Table,
    Workspace,
)

_PATIENCE = 4  # strengths past the best one before a path may end, or a losing branch be left


@kernel
def _end(path: Solutions, rule: StopRule) -> int:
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
        margin = rule.empty_margin if path.df[best] < path.df[0] + 0.5 else rule.margin
        turned = score - lowest > margin * rule.price or path.df[i] > 0.98 * rule.full_df
        if turned and i - best >= _PATIENCE:
            return i + 1
    return len(path.df)


def path_length(path: Solutions, rule: StopRule) -> int:
    """Return the number of strengths on the path, or minus the first that it still needs."""
    return _end(path, rule)


def sweep(
    X: Array, loss: Loss, pen: Penalty, alphas: Array, first: int, direction: int, beta: Array,
    path: Solutions, rule: StopRule, limits: Limits, w: Workspace,
) -> int:  # fmt: skip
    """Carry `beta` along the strengths from number `first`, keeping what improves on `path`.

    The sweep ends when it meets the solution already there, keeps losing to it, or reaches the
    end of the path. Return the number of solutions improved.
    """
    i, improved, lost = first, 0, 0
    same = 10.0 * limits.tol * limits.tol + 1e-12
    while 0 <= i < len(alphas):
        converged = solve(X, loss, pen, alphas[i], beta, limits, w, i != first)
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
            if tie or lost >= _PATIENCE:
                break
        if direction == 0 or (direction > 0 and 0 < _end(path, rule) <= i + 1):
            break
        i += direction
    return improved


def fit_each(
    X: Array, loss: Loss, pen: Penalty, subsets: Array, fraction: float, fits: Solutions,
    limits: Limits, w: Workspace,
) -> None:  # fmt: skip
    """Refit each row of `fits.betas` on its support, without a penalty.

    If `subsets` has rows, they overwrite the loss's weights, one for each fit. If `fraction` is
    positive, a lasso follows, at that fraction of the largest gradient.
    """
    for m in range(len(fits.betas)):
        beta, alpha = fits.betas[m], 0.0
        if len(subsets) > 0:
            copy(subsets[m], loss.weights, X.shape[1])
        for stage in range(2 if fraction > 0.0 else 1):
            if stage == 1:
                full_gradient(X, w)
                for j in range(len(beta)):
                    if pen.factors[j] > 0.0:
                        alpha = max(alpha, fraction * abs(w.gradient[j]) / pen.factors[j])
            bounds = Limits(limits.tol, limits.max_iter, stage * limits.max_members)
            fits.converged[m] = solve(X, loss, pen, alpha, beta, bounds, w, stage == 1)
        fits.loss[m], fits.objective[m] = w.totals[s.MEAN_LOSS], w.totals[s.OBJECTIVE]
        fits.n_iter[m] = w.state[s.ITERATIONS]


def inspect(
    X: Array, loss: Loss, pen: Penalty, alpha: float, betas: Array, out: Array, gradients: Array,
    w: Workspace,
) -> None:  # fmt: skip
    """Write the mean loss, penalty and mean curvature of each row of `betas` to columns of `out`.

    `gradients` is filled if it has rows. The workspace keeps the row-wise values of the last.
    """
    for m in range(len(betas)):
        begin(X, loss, pen, betas[m], w)
        b, factors = w.local[s.CURRENT], w.local[s.FACTOR]
        out[0, m] = w.totals[s.MEAN_LOSS]
        out[1, m] = penalty.total(pen.kind, pen.shape, alpha, factors, b, w.state[s.SIZE])
        out[2, m] = dot(X[0], w.rows[s.CURVATURE], X.shape[1])
        if len(gradients) > 0:
            full_gradient(X, w)
            for j in range(len(X)):
                gradients[m, j] = w.gradient[j]


def evaluate_rows(loss: Loss, rows: Array) -> float:
    """Fill `rows` from `rows[ETA]`, and return the mean loss."""
    return evaluate(loss, rows)


def interpolate(table: Table, eta: Array, value: Array, slope: Array) -> None:
    """Evaluate a tabulated function and its derivative."""
    look_up(table, eta, value, slope)


def quantiles(values: Array, weights: Array, level: float, scratch: Array, out: Array) -> None:
    """Write the lower weighted quantile of each row of `values`, which is left in disorder."""
    for m in range(len(values)):
        for i in range(len(weights)):
            scratch[i] = weights[i]
        out[m] = weighted_select(values[m], scratch, level)


def standardize(raw: Array, weights: Array, X: Array, centre: Array, scale: Array) -> None:
    """Write the columns of `raw` to `X[1:]`, with weighted mean 0 and variance 1.

    A column that is constant, to rounding error, becomes zero and gets scale 0.
    """
    n, p = raw.shape
    for first in range(0, n, 64):
        for j in range(p):
            for i in range(first, min(first + 64, n)):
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
        scale[j] = 0.0 if spread <= 1e-15 * abs(centre[j]) else spread
        inverse = 1.0 / spread if scale[j] > 0.0 else 0.0
        for i in range(length):
            column[i] *= inverse if i < n else 0.0
    for i in range(length):
        X[0, i] = i < n
