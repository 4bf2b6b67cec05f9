"""The linear algebra of a quadratic log-likelihood whose columns come and go.

The quadratic is a guide from which `sweeps` proposes its moves. A slope that is in has a normal
prior. A column comes or goes by an update of rank one, in (members x columns) operations.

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
from pmt._kernels.loops.vectors import assign, indices, table, vector
from pmt._kernels.solver import matrix
from pmt._kernels.solver.structures import Matrix

_ROUNDING = 1e-12  # of a column's information: what a copy of a member is taken to have left


@dataclass(eq=False)
class Quadratic(Struct):
    """The guide: `scale` times the sum over the rows of `score d - curvature d^2 / 2`.

    d is eta less the `centre`. Of its Hessian H, only the rows that have been needed are kept.
    """

    X: Matrix
    centre: Vector  # (n,)
    score: Vector  # (n,)
    curvature: Vector  # (n,)
    gradient: Vector  # (q,): where all coefficients are 0
    diagonal: Vector  # (q,): of H
    rows: Table  # (q, q): those of H that have been needed, in that order
    seats: Indices  # (q,): where each column's row is, or -1
    taken: int = 0
    dispersion: float = 1.0  # at which the `scale` is 1
    scale: float = 1.0


@dataclass(eq=False)
class Slabs(Struct):
    """The normal priors of the slopes. The columns of one slab share a variance.

    At variance 1, the precision matrix has the diagonal `precisions`, and `-ties[i] * ties[j]`
    between two columns of a slab. The `log_volumes` of a variable add up to its log determinant.
    """

    of_column: Indices  # (q,)
    variances: Vector  # (slabs,)
    precisions: Vector  # (q,)
    ties: Vector  # (q,)
    log_volumes: Vector  # (q,)
    design_effects: Vector  # (q,): each divides the likelihood's evidence for its column


@dataclass(eq=False)
class Model(Struct):
    """The guide's posterior for the first `size` members, and what every column would add."""

    guide: Quadratic
    slabs: Slabs
    members: Indices  # (room,)
    places: Indices  # (q,): each column's place among the members, or -1
    means: Vector  # (room,): of the members' slopes
    covariance: Table  # (room, room): V, of those
    regressions: Table  # (room, q): V times the members' rows of H
    scores: Vector  # (q,): the gradient at the `means`
    information: Vector  # (q,): the diagonal of H, less what the members explain
    size: int


@routine_entry
def hessian_row(guide: Quadratic, j: int) -> Vector:
    """Return row j of H, without the `scale`. It is computed if it is not kept."""
    if guide.seats[j] < 0:
        weighted, which, one = vector(len(guide.curvature)), indices(1), vector(1)
        which[0], one[0], q, curvature = j, 1.0, len(guide.seats), guide.curvature
        matrix.accumulate(guide.X, which, 1, one, weighted)
        for i in range(len(weighted)):
            weighted[i] *= curvature[i]
        matrix.project(guide.X, indices(q), q, weighted, guide.rows[guide.taken])
        guide.seats[j] = guide.taken
        guide.taken += 1
    return guide.rows[guide.seats[j]]


@routine_entry
def _fill_row(model: Model, j: int, out: Vector) -> None:
    """Fill in row j of the posterior precision, but for the prior's share of the diagonal."""
    row, scale, slab = hessian_row(model.guide, j), model.guide.scale, model.slabs.of_column[j]
    ties, of_column = model.slabs.ties, model.slabs.of_column
    for i in range(len(row)):
        out[i] = scale * row[i]
    if ties[j] != 0.0:
        tie = ties[j] / model.slabs.variances[slab]
        for i in range(len(row)):
            out[i] -= tie * ties[i] * (of_column[i] == slab and i != j)


@routine_entry
def prior_precision(slabs: Slabs, j: int) -> float:
    """Return entry j on the diagonal of the prior's precision matrix."""
    return slabs.precisions[j] / slabs.variances[slabs.of_column[j]]


@routine
def _subtract(target: Vector, scale: float, source: Vector, length: int) -> None:
    for i in range(length):
        target[i] -= scale * source[i]


@routine_entry
def begin(model: Model, beta: Vector) -> None:
    """Fill in a model whose members are set. Rounding is least if `beta` (q,) is near its mean."""
    k, members, q, guide = model.size, model.members, len(model.places), model.guide
    rows, block, pull, scores = table(k, q), table(k, k), vector(k), model.scores
    information, gradient, diagonal, scale = (
        model.information,
        guide.gradient,
        guide.diagonal,
        guide.scale,
    )
    for j in range(q):
        scores[j], information[j] = scale * gradient[j], scale * diagonal[j]
    for a in range(k):
        _fill_row(model, members[a], rows[a])
        _subtract(scores, beta[members[a]], rows[a], q)
    for a in range(k):
        for b in range(k):
            block[a, b] = rows[a, members[b]]
        precision = prior_precision(model.slabs, members[a])
        block[a, a] += precision
        pull[a] = scores[members[a]] - precision * beta[members[a]]
    V = positive_inverse(block)
    B, step = product(V, rows, False), applied(V, pull)
    for a in range(k):
        assign(model.covariance[a], V[a])
        assign(model.regressions[a], B[a])
        _subtract(scores, step[a], rows[a], q)
        for j in range(q):
            information[j] -= B[a, j] * rows[a, j]
        model.means[a] = beta[members[a]] + step[a]


@routine_entry
def precision_of(model: Model, j: int, information: float) -> float:
    """Return the posterior precision of column j, if the members leave it this information."""
    least = _ROUNDING * model.guide.scale * model.guide.diagonal[j]
    prior = prior_precision(model.slabs, j)
    return max(information + prior, least + _ROUNDING * prior)


@routine_entry
def slope_of(model: Model, j: int) -> tuple[float, float]:
    """Return the mean and the variance of column j's slope, if it is in beside the others."""
    a = model.places[j]
    if a >= 0:
        return model.means[a], model.covariance[a, a]
    variance = 1.0 / precision_of(model, j, model.information[j])
    return model.scores[j] * variance, variance


@routine_entry
def log_bayes_factor(slabs: Slabs, j: int, mean: float, variance: float) -> float:
    """Return the evidence for column j, whose slope has this posterior if it is in."""
    effect, slab = slabs.design_effects[j], slabs.variances[slabs.of_column[j]]
    precision = (1.0 / variance + (effect - 1.0) * slabs.precisions[j] / slab) / effect
    precision = max(precision, _ROUNDING / variance)
    score = mean / (variance * effect)
    return 0.5 * (score * score / precision - math.log(precision * slab) + slabs.log_volumes[j])


@routine
def _add(model: Model, j: int) -> None:
    k, V, B, scores = model.size, model.covariance, model.regressions, model.scores
    (slope, variance), q = slope_of(model, j), len(scores)
    regression, row, shared, information = B[k], vector(q), vector(k), model.information
    _fill_row(model, j, row)
    assign(regression, row)
    for a in range(k):
        _subtract(regression, row[model.members[a]], B[a], q)
        shared[a] = B[a, j]
    for i in range(q):
        scores[i] -= slope * regression[i]
        information[i] -= regression[i] * regression[i] * variance
        regression[i] *= variance
    for a in range(k):
        _subtract(B[a], shared[a], regression, q)
        _subtract(V[a], -shared[a] * variance, shared, k)
        V[a, k] = V[k, a] = -shared[a] * variance
        model.means[a] -= shared[a] * slope
    V[k, k], model.means[k] = variance, slope
    model.members[k], model.places[j] = j, k
    model.size = k + 1


@routine
def _remove(model: Model, j: int) -> None:
    """The last member takes the place of column j."""
    k, a, V, B = model.size, model.places[j], model.covariance, model.regressions
    regression, variance, slope, last = B[a], V[a, a], model.means[a], k - 1
    scores, information = model.scores, model.information
    for i in range(len(regression)):
        scores[i] += regression[i] * slope / variance
        information[i] += regression[i] * regression[i] / variance
    scores[j], information[j] = slope / variance, 1.0 / variance - prior_precision(model.slabs, j)
    for b in range(k):
        if b != a:
            share = V[b, a] / variance
            _subtract(B[b], share, regression, len(regression))
            _subtract(V[b], share, V[a], k)
            model.means[b] -= share * slope
    assign(B[a], B[last])
    assign(V[a], V[last])
    for b in range(k):
        V[b, a] = V[b, last]
    model.means[a], model.members[a] = model.means[last], model.members[last]
    model.places[model.members[a]] = a
    model.places[j] = -1
    model.size = last


@routine_entry
def flip(model: Model, j: int) -> None:
    """Let column j in if it is out, and take it out if it is in."""
    if model.places[j] < 0:
        _add(model, j)
    else:
        _remove(model, j)


@routine_entry
def shear(model: Model, j: int, slope: float, beta: Vector) -> None:
    """Set `beta[j]` to `slope`, and move the other members' slopes to make up for that.

    They keep their distance from their mean under the guide, given this slope.
    """
    a, change, members = model.places[j], slope - beta[j], model.members
    for b in range(model.size):
        if a < 0:
            beta[members[b]] -= change * model.regressions[b, j]
        else:
            beta[members[b]] += change * model.covariance[b, a] / model.covariance[a, a]
    beta[j] = slope
