"""Products with the columns. This is the only file of the solver that tells dense from sparse.

`solver.structures` defines `Matrix`, and the shapes n, q and k.
"""

import math

from pmt._kernels.compiling.entries import entry
from pmt._kernels.compiling.hints import Indices, Vector
from pmt._kernels.compiling.jit import inline_kernel, kernel
from pmt._kernels.compiling.simd import WIDTH, fma, load, multiply, splat, store, subtract, total
from pmt._kernels.solver import linalg, structures as s
from pmt._kernels.solver.linalg import clear, dot
from pmt._kernels.solver.structures import BY_COLUMN, BY_ROW, ROW_BLOCK, Matrix, Workspace
from pmt.arrays import FloatArray


@inline_kernel
def is_sparse(X: Matrix) -> bool:
    """Tell whether the columns are stored by their entries."""
    return len(X.shifts) > 0


@entry
def project(X: Matrix, index: Indices, count: int, v: Vector, out: Vector) -> None:
    """Set `out[a]` to the inner product of column `index[a]` and v (n,), for a < count."""
    if not is_sparse(X):
        linalg.project(X.dense, index, count, v, len(v), out)
        return
    starts, rows, values = X.starts, X.places[BY_COLUMN], X.values[BY_COLUMN]
    whole = dot(X.dense[0], v, len(v))
    for a in range(count):
        j, even, odd = index[a], 0.0, 0.0  # two sums, so that neither waits for the other
        for e in range(starts[j], starts[j + 1] - 1, 2):
            even += values[e] * v[rows[e]]
            odd += values[e + 1] * v[rows[e + 1]]
        if (starts[j + 1] - starts[j]) & 1:
            even += values[starts[j + 1] - 1] * v[rows[starts[j + 1] - 1]]
        out[a] = even + odd - X.shifts[j] * whole


@entry
def accumulate(X: Matrix, index: Indices, count: int, scales: Vector, out: Vector) -> None:
    """Add `scales[a]` times column `index[a]` to `out` (n,), for a < count."""
    if not is_sparse(X):
        linalg.accumulate(X.dense, index, count, scales, out)
        return
    rows, values, level = X.places[BY_COLUMN], X.values[BY_COLUMN], 0.0
    for a in range(count):
        j, scale = index[a], scales[a]
        level -= scale * X.shifts[j]
        for e in range(X.starts[j], X.starts[j + 1]):
            out[rows[e]] += scale * values[e]
    linalg.axpy(level, X.dense[0], out, len(out))


@kernel
def _dense_gram(X: Matrix, fits: bool, w: Workspace) -> None:
    """Weight a block of rows at a time, so that it stays in the cache.

    The columns are centred too, unless that would fill in a triangle's zeros.
    """
    k, n, members, zeros = w.state[s.SIZE], X.dense.shape[1], w.index[s.MEMBERS], w.index[s.CHOSEN]
    curve, root = w.rows[s.CURVATURE], w.spare[s.ROOT_CURVATURE]
    for i in range(n):
        root[i] = math.sqrt(curve[i])
    for begin in range(0, n, ROW_BLOCK):
        length = min(ROW_BLOCK, n - begin)
        for a in range(k):
            column, row = X.dense[members[a]], w.weighted[a if fits else 0]
            zeros[a] = max(members[a] - X.full - begin, 0) if X.full else 0
            mean, squares = splat(0.0 if X.full else w.local[s.CENTRE, a]), splat(0.0)
            for i in range(0, length, WIDTH):
                z = multiply(load(root, begin + i), subtract(load(column, begin + i), mean))
                store(row, i, z)
                squares = fma(z, z, squares)
            w.local[s.DIAGONAL, a] += total(squares)
        if fits:
            linalg.add_products(w.weighted, k, length, zeros, w.gram)


@kernel
def _centre(means: FloatArray, mass: float, w: Workspace) -> None:
    """Turn the lower triangle of products into those of the centred columns."""
    k, H, diagonal = w.state[s.SIZE], w.gram, w.local[s.DIAGONAL]
    for a in range(1, k):
        diagonal[a] = max(diagonal[a] - mass * means[a] * means[a], 0.0)
        if k <= len(H):
            linalg.axpy(-mass * means[a], means, H[a], a)
            H[a, 0] = 0.0


@kernel
def _sparse_gram(X: Matrix, mass: float, w: Workspace) -> None:
    """Sum over each row's pairs of entries, and then centre."""
    k, H, curve, seat = w.state[s.SIZE], w.gram, w.rows[s.CURVATURE], w.index[s.SEAT]
    members, seats, found = w.index[s.MEMBERS], w.index[s.CHOSEN], w.local[s.SCRATCH]
    starts, columns, values = X.starts[len(X.shifts) + 1 :], X.places[BY_ROW], X.values[BY_ROW]
    for a in range(k):
        seat[members[a]] = a
    for i in range(len(starts) - 1):
        count = 0
        for e in range(starts[i], starts[i + 1]):
            seats[count], found[count] = seat[columns[e]], values[e]
            count += w.index[s.IS_MEMBER, columns[e]]
        for u in range(count):
            a, weighted = seats[u], curve[i] * found[u]
            for v in range(u + 1):
                H[a, seats[v]] += weighted * found[v]
    for a in range(k):
        found[a] = w.local[s.CENTRE, a] + X.shifts[members[a]]  # the stored entries' weighted mean
        w.local[s.DIAGONAL, a] = H[a, a] if a > 0 else mass
        for b in range(a):
            H[a, b] += H[b, a]
    _centre(found, mass, w)


@kernel
def centred_gram(X: Matrix, mass: float, w: Workspace) -> None:
    """Fill `w.local[DIAGONAL]`, and `w.gram` if it has room, given `w.local[CENTRE]`.

    The weights are the rows' curvatures, whose sum is `mass`.
    """
    k, H = w.state[s.SIZE], w.gram
    fits = k <= len(H)
    clear(w.local[s.DIAGONAL], k)
    for a in range(linalg.round_up(k) if fits else 0):
        clear(H[a], k)
    if is_sparse(X):
        _sparse_gram(X, mass, w)
    else:
        _dense_gram(X, fits, w)
        if X.full:
            _centre(w.local[s.CENTRE], mass, w)
    for a in range(k if fits else 0):
        for b in range(a):
            H[b, a] = H[a, b]
