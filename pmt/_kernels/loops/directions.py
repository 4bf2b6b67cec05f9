"""Combinations of columns along which a cluster of leverage points might lie."""

import math

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.loops.column_sums import gathered
from pmt._kernels.loops.matrices import (
    applied,
    column_squares,
    combination,
    inverse_root,
    product,
    scaled_rows,
)
from pmt._kernels.loops.quadratic import NEGLIGIBLE, Quadratic
from pmt._kernels.loops.vectors import assign, indices, inner, table, times, vector
from pmt._kernels.solver.structures import Matrix

_PURSUIT_STEPS = 4


@routine
def _centred(Z: Table, weights: Vector) -> Table:
    result = table(len(Z), len(weights))
    for a in range(len(Z)):
        mean, source, target = inner(Z[a], weights), Z[a], result[a]
        for i in range(len(weights)):
            target[i] = source[i] - mean
    return result


@routine
def _pursued(sphere: Table, weights: Vector, axis: Vector) -> Vector:
    """Turn an axis toward high skewness, and return the rows' positions along it."""
    for _ in range(_PURSUIT_STEPS):
        pull = combination(axis, sphere)
        for i in range(len(pull)):
            pull[i] = weights[i] * max(pull[i], 0.0) ** 2
        axis = applied(sphere, pull)
        length = max(math.sqrt(inner(axis, axis)), 1e-300)
        for a in range(len(axis)):
            axis[a] /= length
    return combination(axis, sphere)


@routine
def _most_influential(quadratic: Quadratic, weights: Vector) -> Vector:
    """Mark the row with the largest hat value for its weight."""
    row, largest, marks = 0, 0.0, vector(len(weights))
    for i in range(len(weights)):
        hat = quadratic.variances[i] * quadratic.curvature[i]
        if weights[i] > 0.0 and hat / weights[i] > largest:
            row, largest = i, hat / weights[i]
    marks[row] = 1.0
    return marks


@routine_entry
def directions(
    X: Matrix, chosen: Indices, slopes: Vector, quadratic: Quadratic, weights: Vector
) -> tuple[Table, Indices]:
    """Return the rows' positions along m directions (m, n), and the column nearest to each (m,).

    1. The k `chosen` columns themselves.
    2. Two directions of high skewness, which is what a distant minority gives (Loperfido, 2018).
       The search starts from the rows' third moments, and from the most influential row.
    3. The fit, if it has several `slopes`. They belong to the first of the chosen columns.
    """
    Z, k = gathered(X, chosen), len(chosen)
    if k < 2:
        return Z, chosen
    centred = _centred(Z, weights)
    root = inverse_root(product(scaled_rows(centred, weights), centred, True), NEGLIGIBLE)
    sphere, m = product(root, centred, False), k + 2 + int(len(slopes) > 1)
    positions, nearest = table(m, len(weights)), indices(m)
    for a in range(k):
        assign(positions[a], Z[a])
        nearest[a] = chosen[a]
    moments = applied(sphere, times(weights, column_squares(sphere)))
    assign(positions[k], _pursued(sphere, weights, moments))
    heaviest = applied(sphere, _most_influential(quadratic, weights))
    assign(positions[k + 1], _pursued(sphere, weights, heaviest))
    if len(slopes) > 1:
        assign(positions[k + 2], combination(slopes, Z))
    for d in range(k, m):
        covariances, best = applied(centred, times(weights, positions[d])), 0
        for a in range(k):
            best = a if abs(covariances[a]) > abs(covariances[best]) else best
        nearest[d] = chosen[best]
    return positions, nearest
