"""Gibbs sampling of which columns are in a linear model, with their slopes integrated out.

The log-likelihood is a quadratic with the Hessian H, and a slope that is in has a normal prior. A
column comes or goes by an update of rank one, which costs (members x columns) operations.
`column_sampler` has the priors, and calls this.

References
----------
George and McCulloch (1997). Approaches for Bayesian variable selection. Statistica Sinica 7,
339-373.
"""

import math
from dataclasses import dataclass

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops.matrices import applied, positive_inverse, product
from pmt._kernels.loops.vectors import assign, indices, inner, summed, table, vector
from pmt._kernels.solver import matrix
from pmt._kernels.solver.loss import exp
from pmt._kernels.solver.structures import Matrix

EXCHANGES = 8  # members that are offered a replacement in each scan


@dataclass(eq=False)
class Hessian(Struct):
    """`X diag(curvature) X'`, of which only the rows that have been needed are kept."""

    X: Matrix
    curvature: Vector  # (n,)
    rows: Table  # (room, q); when all are taken, the last is overwritten
    seats: Indices  # (q,): where each column's row is, or -1
    taken: Indices  # (1,)


@dataclass(eq=False)
class Model(Struct):
    """The first `size[0]` members, and what every column would add to them.

    V is the inverse of the members' block of H, plus their prior precision.
    """

    members: Indices  # (room,)
    size: Indices  # (1,)
    places: Indices  # (q,): each column's place among the members, or -1
    slopes: Vector  # (room,): the members' posterior mean
    covariance: Table  # (room, room): V
    regressions: Table  # (room, q): V times the members' rows of H
    scores: Vector  # (q,): the gradient of the log-likelihood at the `slopes`
    information: Vector  # (q,): the diagonal of H, less what the members explain


@dataclass(eq=False)
class Prior(Struct):
    """Only the `free` columns come and go, and they are visited in this order."""

    free: Indices
    odds: Vector  # (q,): each column's own factor of the prior odds
    odds_by_size: Vector  # (room + 1,): of one more column, for each number of members
    variances: Vector  # (q,): of each slope, if it is in


@routine_entry
def hessian_row(H: Hessian, j: int) -> Vector:
    """Return row j, computing it if it is not kept."""
    if H.seats[j] >= 0:
        return H.rows[H.seats[j]]
    weighted, which, one, seat = vector(len(H.curvature)), indices(1), vector(1), H.taken[0]
    which[0], one[0] = j, 1.0
    matrix.accumulate(H.X, which, 1, one, weighted)
    for i in range(len(weighted)):
        weighted[i] *= H.curvature[i]
    matrix.project(H.X, indices(len(H.seats)), len(H.seats), weighted, H.rows[seat])
    if seat < len(H.rows) - 1:
        H.seats[j], H.taken[0] = seat, seat + 1
    return H.rows[seat]


@routine
def _subtract(target: Vector, scale: float, source: Vector, length: int) -> None:
    for i in range(length):
        target[i] -= scale * source[i]


@routine_entry
def begin(model: Model, H: Hessian, sums: Table, precision: Table) -> None:
    """Fill in a model whose members and slopes are set, and move the slopes to their mean.

    `sums` (2, q) holds the gradient at the old slopes, and the diagonal of H. `precision` is that
    of the members' prior.
    """
    k, members, q = len(precision), model.members, len(model.places)
    rows, block, pull = table(k, q), table(k, k), vector(k)
    for j in range(q):
        model.places[j], model.scores[j], model.information[j] = -1, sums[0, j], sums[1, j]
    for a in range(k):
        assign(rows[a], hessian_row(H, members[a]))
        for b in range(k):
            block[a, b] = rows[a, members[b]] + precision[a, b]
        pull[a] = sums[0, members[a]] - inner(precision[a], model.slopes)
    V = positive_inverse(block)
    B, step = product(V, rows, False), applied(V, pull)
    for a in range(k):
        assign(model.covariance[a], V[a])
        assign(model.regressions[a], B[a])
        _subtract(model.scores, step[a], rows[a], q)
        for j in range(q):
            model.information[j] -= B[a, j] * rows[a, j]
        model.slopes[a] += step[a]
        model.places[members[a]] = a
    model.size[0] = k


@routine_entry
def add(model: Model, H: Hessian, j: int, variance: float) -> None:
    """Let column j in, with this prior variance."""
    k, V, B, row = model.size[0], model.covariance, model.regressions, hessian_row(H, j)
    regression, shared, q = B[k], vector(k), len(row)
    assign(regression, row)
    for a in range(k):
        _subtract(regression, row[model.members[a]], B[a], q)
        shared[a] = B[a, j]
    precision = max(regression[j], 0.0) + 1 / variance
    slope, scores, information = model.scores[j] / precision, model.scores, model.information
    for i in range(q):
        scores[i] -= slope * regression[i]
        information[i] -= regression[i] * regression[i] / precision
        regression[i] /= precision
    for a in range(k):
        _subtract(B[a], shared[a], regression, q)
        _subtract(V[a], -shared[a] / precision, shared, k)
        V[a, k] = V[k, a] = -shared[a] / precision
        model.slopes[a] -= shared[a] * slope
    V[k, k], model.slopes[k] = 1 / precision, slope
    model.members[k], model.places[j], model.size[0] = j, k, k + 1


@routine_entry
def remove(model: Model, j: int) -> None:
    """Take column j out. The last member takes its place."""
    k, a, V, B = model.size[0], model.places[j], model.covariance, model.regressions
    regression, variance, slope, last = B[a], V[a, a], model.slopes[a], k - 1
    scores, information = model.scores, model.information
    for i in range(len(regression)):
        scores[i] += regression[i] * slope / variance
        information[i] += regression[i] * regression[i] / variance
    for b in range(k):
        if b != a:
            share = V[b, a] / variance
            _subtract(B[b], share, regression, len(regression))
            _subtract(V[b], share, V[a], k)
            model.slopes[b] -= share * slope
    assign(B[a], B[last])
    assign(V[a], V[last])
    for b in range(k):
        V[b, a] = V[b, last]
    model.slopes[a], model.members[a] = model.slopes[last], model.members[last]
    model.places[model.members[a]] = a
    model.places[j], model.size[0] = -1, last


@routine
def _bayes_factor(score: float, precision: float, variance: float, shift: float) -> float:
    """Return a column's, over `exp(shift)`. The `precision` includes the prior's."""
    return exp(min(score * score / (2 * precision) - shift, 300.0)) / math.sqrt(
        precision * variance
    )


@routine
def _exchange(model: Model, H: Hessian, prior: Prior, j: int, uniform: float) -> None:
    """Replace member j by a column that is drawn from all that are out, j among them."""
    a, variances, free = model.places[j], prior.variances, prior.free
    regression, v, slope = model.regressions[a], model.covariance[a, a], model.slopes[a]
    weights, shift = vector(len(regression)), slope * slope / (2 * v)
    scores, information, places, odds = model.scores, model.information, model.places, prior.odds
    for i in range(len(regression)):
        precision = max(information[i] + regression[i] * regression[i] / v, 0.0) + 1 / variances[i]
        factor = _bayes_factor(
            scores[i] + regression[i] * slope / v, precision, variances[i], shift
        )
        weights[i] = odds[i] * factor * (places[i] < 0)
    stays = odds[j] * math.sqrt(v / variances[j])
    left = uniform * (stays + summed(weights)) - stays
    for i in free:
        if left <= 0:
            return
        left -= weights[i]
        if left <= 0:
            remove(model, j)
            add(model, H, i, variances[i])


@routine
def _scan(model: Model, H: Hessian, prior: Prior, uniforms: Vector, inclusion: Vector) -> None:
    """Let each free column come or go in turn; then let some members be exchanged."""
    free, V = prior.free, model.covariance
    for turn in range(len(free)):
        j, k = free[turn], model.size[0]
        a, variance = model.places[j], prior.variances[j]
        if a >= 0:
            score, precision, k = model.slopes[a] / V[a, a], 1 / V[a, a], k - 1
        else:
            score, precision = model.scores[j], max(model.information[j], 0.0) + 1 / variance
        odds = (
            prior.odds[j] * prior.odds_by_size[k] * _bayes_factor(score, precision, variance, 0.0)
        )
        probability = odds / (1 + odds)
        inclusion[j] += probability
        if a < 0 and uniforms[turn] < probability:
            add(model, H, j, variance)
        elif a >= 0 and uniforms[turn] >= probability:
            remove(model, j)
    for turn in range(min(EXCHANGES, model.size[0] - 1)):
        j = model.members[int(uniforms[len(free) + 2 * turn] * model.size[0])]
        if prior.odds[j] > 0:
            _exchange(model, H, prior, j, uniforms[len(free) + 2 * turn + 1])


@routine_entry
def scan(model: Model, H: Hessian, prior: Prior, uniforms: Table, inclusion: Vector) -> Table:
    """Scan once for each row of `len(free) + 2 EXCHANGES` uniforms; return the means (scans, q).

    In each scan, a column's conditional probability of being in is added to `inclusion`.
    """
    means = table(len(uniforms), len(inclusion))
    for turn in range(len(uniforms)):
        _scan(model, H, prior, uniforms[turn], inclusion)
        for a in range(model.size[0]):
            means[turn, model.members[a]] = model.slopes[a]
    return means


@routine_entry
def column_sums(X: Table, scores: Vector, curvature: Vector, out: Table) -> None:
    """Fill `out` (2, q) with `X @ scores` and `X**2 @ curvature`, in one pass."""
    for j in range(len(X)):
        column, first, second = X[j], 0.0, 0.0
        for i in range(len(column)):
            first += column[i] * scores[i]
            second += column[i] * column[i] * curvature[i]
        out[0, j], out[1, j] = first, second
