"""Sums over some columns of a `Matrix`, dense or sparse. `chosen` lists k of its columns.

This is the only loop that tells dense from sparse.
"""

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.loops.matrices import product, scaled_rows
from pmt._kernels.loops.vectors import assign, indices, inner, table, vector
from pmt._kernels.solver.matrix import accumulate, is_sparse, project
from pmt._kernels.solver.structures import BY_ROW, Matrix

_BLOCK = 4096  # rows of dense columns that are copied at a time


@routine_entry
def active_columns(beta: Vector, factors: Vector) -> Indices:
    """Return the columns that have a coefficient, or no penalty."""
    chosen, k = indices(len(beta)), 0
    for j in range(len(beta)):
        chosen[k] = j
        k += beta[j] != 0.0 or factors[j] == 0.0
    return chosen[:k]


@routine_entry
def gathered(X: Matrix, chosen: Indices) -> Table:
    """Return the columns as the rows of a dense matrix (k, n)."""
    Z, one = table(len(chosen), X.dense.shape[1]), vector(1)
    one[0] = 1.0
    for a in range(len(chosen)):
        accumulate(X, chosen[a:], 1, one, Z[a])
    return Z


@routine_entry
def projected(X: Matrix, chosen: Indices, values: Vector) -> Vector:
    """Return `Z @ values`."""
    result = vector(len(chosen))
    project(X, chosen, len(chosen), values, result)
    return result


@routine
def _block(X: Matrix, chosen: Indices, first: int) -> Table:
    last = min(first + _BLOCK, X.dense.shape[1])
    Z = table(len(chosen), last - first)
    for a in range(len(chosen)):
        assign(Z[a], X.dense[chosen[a]][first:last])
    return Z


@routine_entry
def _seats(X: Matrix, chosen: Indices) -> Indices:
    """Return each sparse column's place in `chosen`, or -1."""
    seats = indices(len(X.shifts))
    for j in range(len(seats)):
        seats[j] = -1
    for a in range(len(chosen)):
        seats[chosen[a]] = a
    return seats


@routine_entry
def _row_entries(X: Matrix, seats: Indices, i: int, places: Indices, values: Vector) -> int:
    """List the stored entries of row i in the chosen columns, and return their number."""
    starts, count = X.starts[len(X.shifts) + 1 :], 0
    for e in range(starts[i], starts[i + 1]):
        seat = seats[X.places[BY_ROW, e]]
        if seat >= 0:
            places[count], values[count] = seat, X.values[BY_ROW, e]
            count += 1
    return count


@routine
def _sparse_gram(X: Matrix, chosen: Indices, weights: Vector) -> Table:
    k, seats = len(chosen), _seats(X, chosen)
    gram, sums, places, values = table(k, k), vector(k), indices(k), vector(k)
    for i in range(len(weights)):
        count = _row_entries(X, seats, i, places, values)
        for u in range(count):
            sums[places[u]] += weights[i] * values[u]
            for v in range(count):
                gram[places[u], places[v]] += weights[i] * values[u] * values[v]
    total = inner(weights, X.dense[0])
    for a in range(k):
        for b in range(k):
            first, second = X.shifts[chosen[a]], X.shifts[chosen[b]]
            gram[a, b] += total * first * second - sums[a] * second - first * sums[b]
    return gram


@routine_entry
def weighted_gram(X: Matrix, chosen: Indices, weights: Vector) -> Table:
    """Return `Z diag(weights) Z'` (k, k). The weights may be negative."""
    if is_sparse(X):
        return _sparse_gram(X, chosen, weights)
    gram = table(len(chosen), len(chosen))
    for first in range(0, len(weights), _BLOCK):
        Z = _block(X, chosen, first)
        part = product(scaled_rows(Z, weights[first : first + _BLOCK]), Z, True)
        for a in range(len(gram)):
            for b in range(len(gram)):
                gram[a, b] += part[a, b]
    return gram


@routine
def _sparse_lengths(X: Matrix, chosen: Indices, root: Table) -> Vector:
    k, seats = len(chosen), _seats(X, chosen)
    shifts, pulls, transpose = vector(k), vector(k), table(k, len(root))
    for a in range(k):
        shifts[a] = X.shifts[chosen[a]]
        for r in range(len(root)):
            transpose[a, r] = root[r, a]
    A = product(transpose, root, False)
    for a in range(k):
        pulls[a] = inner(A[a], shifts)
    level, result = inner(shifts, pulls), vector(X.dense.shape[1])
    places, values = indices(k), vector(k)
    for i in range(len(result)):
        count, result[i] = _row_entries(X, seats, i, places, values), level * X.dense[0, i]
        for u in range(count):
            result[i] -= 2.0 * values[u] * pulls[places[u]]
            for v in range(count):
                result[i] += values[u] * values[v] * A[places[u], places[v]]
    return result
