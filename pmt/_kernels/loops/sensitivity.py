"""The two stages of Valdora, Agostinelli and Yohai (2019), on the sensitivity components of Peña
and Yohai (1999). Candidates are lasso LST fits, and the MT objective judges them.

A set of rows is a vector (n,) of ones and zeros.
"""

import math
from dataclasses import dataclass

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops.column_sums import active_columns, gathered
from pmt._kernels.loops.matrices import column_squares, eigen, inverse_root, product, scaled_rows
from pmt._kernels.loops.residuals import Lookup, nearest_node, residuals
from pmt._kernels.loops.vectors import (
    assign,
    copied,
    distances,
    inner,
    largest_gap,
    quantile,
    table,
    times,
    vector,
)
from pmt._kernels.solver import structures as s
from pmt._kernels.solver.fits import mean_loss, penalty_at, refit
from pmt._kernels.solver.structures import BoundProblem, Limits

_TRIMMING_ROUNDS = 3  # of halving and trimming; later ones hardly ever change the kept rows
_LEAST_GAIN = 0.01  # in MT's objective, for another round
_CANDIDATE_TOL, _CANDIDATE_STEPS = 2e-2, 8  # candidates need only be good enough to be ranked
_EIGENVALUE_TOL = 1e-13  # of the largest eigenvalue
_LEAST_ROOM = 1e-6  # 1 - leverage, for a row that has a column to itself


@dataclass(eq=False)
class StartProblems(Struct):
    """What both stages work on."""

    mt: BoundProblem
    lst: BoundProblem  # its weights are overwritten
    central_range: Lookup  # the residuals' 2.5% and 97.5% points
    empty: Vector  # (q,): where each candidate starts
    starting_rows: Vector
    components: int
    most_columns: int  # of a candidate


@routine_entry
def sensitivity_components(Z: Table, errors: Vector, repeats: Vector, count: int) -> Table:
    """Return, as rows, up to `count` leading sensitivity components of a least-squares fit.

    `Z` (k, n) holds the weighted active columns. With hat matrix QQ', leaving row j out moves the
    fitted values by `a_j Q q_j`, where `a_j = error_j / (1 - leverage_j)`. So the sensitivity
    matrix is diag(a) Q Q', and its components come from the small matrix Q' diag(a)^2 Q.
    Of a row that stands for several `repeats`, only one is left out.
    """
    Q = product(inverse_root(product(Z, Z, True), _EIGENVALUE_TOL), Z, False)
    a = column_squares(Q)
    for i in range(len(a)):
        a[i] = errors[i] / max(repeats[i] - a[i], _LEAST_ROOM)
    moves = scaled_rows(Q, a)
    axes = eigen(product(scaled_rows(moves, repeats), moves, True))[1]
    leading = table(min(count, len(axes)), len(axes))
    for m in range(len(leading)):
        assign(leading[m], axes[len(axes) - 1 - m])
    return product(leading, moves, False)


@routine_entry
def _fit(stages: StartProblems, rows: Vector, fraction: float) -> Vector:
    """Return a lasso LST fit to some rows."""
    weights, lst_weights = stages.mt.loss.weights, stages.lst.loss.weights
    scale, beta = 1.0 / inner(weights, rows), copied(stages.empty)
    for i in range(len(rows)):
        lst_weights[i] = scale * weights[i] * rows[i]
    refit(stages.lst, beta, fraction, Limits(_CANDIDATE_TOL, _CANDIDATE_STEPS, stages.most_columns))
    return beta


@routine
def _halves(stages: StartProblems, beta: Vector, kept: Vector) -> Table:
    """Return three half-samples for each sensitivity component of `beta`, just fitted to `kept`."""
    mt, n = stages.mt, len(kept)
    root, errors, repeats = vector(n), vector(n), vector(n)
    slope, curvature = mt.w.rows[s.SLOPE], mt.w.rows[s.CURVATURE]
    for i in range(n):
        root[i] = math.sqrt(curvature[i])
        errors[i] = -slope[i] / max(root[i], 1e-150)
        repeats[i] = max(mt.loss.weights[i] * mt.total_weight, 1.0)
    Z = scaled_rows(gathered(mt.X, active_columns(beta, mt.pen.factors)), root)
    z = sensitivity_components(Z, errors, repeats, stages.components)
    m, weights = len(z), times(mt.loss.weights, kept)
    halves = table(3 * m, n)
    for c in range(m):
        middle, typical = quantile(z[c], weights, 0.5), quantile(distances(z[c], 0.0), weights, 0.5)
        for i in range(n):
            halves[c, i] = kept[i] * (z[c, i] <= middle)
            halves[m + c, i] = kept[i] * (abs(z[c, i]) <= typical)
            halves[2 * m + c, i] = kept[i] * (z[c, i] >= middle)
    return halves


@routine_entry
def _central(stages: StartProblems, beta: Vector) -> Vector:
    """Return the rows within the central 95% under `beta`, and at least the closest half."""
    mt, bounds = stages.mt, stages.central_range
    mean_loss(mt, beta)
    errors, eta, weights = residuals(mt), mt.w.rows[s.ETA], mt.loss.weights
    kept = vector(len(eta))
    for i in range(len(eta)):
        node = nearest_node(bounds, eta[i])
        is_inside = (bounds.values[0, node] <= errors[i]) & (errors[i] <= bounds.values[1, node])
        kept[i] = is_inside & (weights[i] > 0.0)
    if inner(weights, kept) < 0.5:
        typical = quantile(distances(errors, 0.0), weights, 0.5)
        for i in range(len(eta)):
            if abs(errors[i]) <= typical and weights[i] > 0.0:
                kept[i] = 1.0
    return kept


@routine_entry
def two_stages(stages: StartProblems, fraction: float, alpha: float) -> Vector:
    """Return a start (q,). LST's strength is a `fraction` of its largest, and MT's is `alpha`.

    1. Fit the kept rows and their half-samples. Keep the central rows of the best fit. Repeat.
    2. Fit those rows, take back any that are central under that fit, and fit again.
    """
    mt, whole, lowest = stages.mt, stages.empty, math.inf
    kept = previous = stages.starting_rows
    for _ in range(_TRIMMING_ROUNDS):
        best = whole = _fit(stages, kept, fraction)
        halves, least = _halves(stages, whole, kept), math.inf
        for h in range(-1, len(halves)):
            candidate = whole if h < 0 else _fit(stages, halves[h], fraction)
            objective = mean_loss(mt, candidate) + penalty_at(mt, alpha, candidate)
            if objective < least:
                best, least = candidate, objective
        previous, gain = kept, lowest - least
        if gain > 0.0:
            lowest, kept = least, _central(stages, best)
        if gain < _LEAST_GAIN or largest_gap(kept, previous) == 0.0:
            break

    trimmed = whole if largest_gap(kept, previous) == 0.0 else _fit(stages, kept, fraction)
    restored = _central(stages, trimmed)
    for i in range(len(kept)):
        restored[i] = max(restored[i], kept[i])
    return trimmed if largest_gap(restored, kept) == 0.0 else _fit(stages, restored, fraction)
