"""The quadratic model of the loss on the working set.

The model's Hessian is the weighted Gram matrix of reweighted least squares, with the columns
centred at their weighted means. Between rebuilds, BFGS updates bend it toward the true Hessian.
A working set too large for the Gram matrix keeps only its diagonal.

`solver.structures` defines the shapes n, q and k.
"""

from pmt._kernels.compiling.entries import entry
from pmt._kernels.compiling.hints import Vector
from pmt._kernels.compiling.jit import kernel
from pmt._kernels.compiling.simd import WIDTH, fma, get, load, splat, store
from pmt._kernels.solver import matrix, penalty, structures as s
from pmt._kernels.solver.linalg import (
    axpy,
    cholesky,
    clear,
    dot,
    inverse_diagonal,
    project,
    round_up,
)
from pmt._kernels.solver.structures import Matrix, Workspace
from pmt.arrays import FloatArray

_FLOOR = 1e-15  # of the mean curvature: keeps a column with no weighted spread solvable
_NO_STEP = 1e-24  # a step whose modelled curvature is below this share teaches nothing
LEAST_SEEN = 0.3  # Powell's damping: one update cuts the curvature along a step to this, at most
_LEAST_DIAGONAL = 1e-6  # updates that cut a diagonal entry to this share have lost the matrix
_LEAST_RIDGE = 1e-8  # of a column's curvature: stands for the ridge of an unpenalized column


@entry
def rebuild(X: Matrix, w: Workspace) -> None:
    """Centre the working set at the current weights, and form its (k, k) Gram matrix."""
    k, centre, diagonal = w.state[s.SIZE], w.local[s.CENTRE], w.local[s.DIAGONAL]
    matrix.project(X, w.index[s.MEMBERS], k, w.rows[s.CURVATURE], centre)
    mass = centre[0] + 1e-100
    centre[0] = 0.0
    for a in range(k):
        centre[a] /= mass
    matrix.centred_gram(X, mass, w)
    for a in range(k):
        diagonal[a] += _FLOOR * mass
        if k <= len(w.gram):
            w.gram[a, a] = diagonal[a]
    w.state[s.GRAM_AGE], w.state[s.FACTOR_AGE] = 0, s.OBSOLETE


@kernel
def learn(w: Workspace) -> None:
    """Apply the damped BFGS update of Powell (1978) for the step just taken."""
    k, H = w.state[s.SIZE], w.gram
    w.state[s.GRAM_AGE] += 1
    if k > len(H):
        return
    step, product, change = w.local[s.STEP], w.local[s.PRODUCT], w.local[s.SCRATCH]
    for a in range(round_up(k)):
        inside = a < k
        step[a] = w.local[s.PROPOSED, a] - w.local[s.CURRENT, a] if inside else 0.0
        change[a] = w.local[s.GRADIENT, a] - w.local[s.OLD_GRADIENT, a] if inside else 0.0
        product[a] = 0.0
    project(H, w.index[s.EVERY], k, step, k, product)
    modelled, seen = dot(step, product, k), dot(step, change, k)
    if not modelled > _NO_STEP * H[0, 0]:
        return
    if seen < LEAST_SEEN * modelled:
        share = (1.0 - LEAST_SEEN) * modelled / (modelled - seen)
        for a in range(k):
            change[a] = share * change[a] + (1.0 - share) * product[a]
        seen = LEAST_SEEN * modelled
    for a in range(k):
        up, down = splat(change[a] / seen), splat(-product[a] / modelled)
        for b in range(0, k, WIDTH):
            row = fma(up, load(change, b), fma(down, load(product, b), load(H, (a, b))))
            store(H, (a, b), row)
        if not H[a, a] > _LEAST_DIAGONAL * w.local[s.DIAGONAL, a]:
            w.state[s.GRAM_AGE] = s.OBSOLETE


@entry
def find_face(kind: int, shape: float, alpha: float, b: Vector, w: Workspace) -> int:
    """List the members free to move (non-zero, or with a smooth penalty); return their number."""
    face, size = w.index[s.FACE], 0
    for a in range(w.state[s.SIZE]):
        if b[a] != 0.0 or penalty.is_smooth(kind, shape, alpha * w.local[s.FACTOR, a]):
            if face[size] != a:
                face[size], w.state[s.FACTOR_AGE] = a, s.OBSOLETE
            size += 1
    if size != w.state[s.FACE_SIZE]:
        w.state[s.FACE_SIZE], w.state[s.FACTOR_AGE] = size, s.OBSOLETE
    return size


@entry
def factorize(kind: int, shape: float, alpha: float, b: Vector, w: Workspace) -> int:
    """Factor the Hessian of model plus penalty on the face, and return its rank."""
    face, size, U, H = w.index[s.FACE], w.state[s.FACE_SIZE], w.factor, w.gram
    for u in range(size):
        a = face[u]
        if size == w.state[s.SIZE]:
            for v in range(u & -WIDTH, size, WIDTH):
                store(U, (u, v), load(H, (u, v)))
        else:
            clear(U[u], size)
            for v in range(u, size):
                U[u][v] = get(H, (a, face[v]))
        U[u, u] += penalty.convexity(kind, shape, alpha * w.local[s.FACTOR, a], abs(b[a]))
    w.state[s.FACTOR_AGE] = 0
    return cholesky(U, size, w.local[s.PIVOTS])


@kernel
def _wide_trace(X: FloatArray, size: int, ridge: FloatArray, w: Workspace) -> float:
    """The hat trace as `1 + n - tr (I + Z D^-1 Z')^-1`, for a face larger than the sample."""
    n, U, z, root = X.shape[1], w.factor, w.spare[s.ROW_SCRATCH], w.spare[s.ROOT_CURVATURE]
    for i in range(n):
        clear(U[i], n)
        U[i, i] = 1.0
    for u in range(1, size):
        a = w.index[s.FACE, u]
        column, mean = X[w.index[s.MEMBERS, a]], w.local[s.CENTRE, a]
        inverse = 1.0 / max(ridge[u], _LEAST_RIDGE * w.local[s.DIAGONAL, a])
        for i in range(n):
            z[i] = root[i] * (column[i] - mean)
        for i in range(n):
            axpy(z[i] * inverse, z, U[i], n)
    cholesky(U, n, z)
    inverse_diagonal(U, n, w.weighted, z)
    w.state[s.FACTOR_AGE] = s.OBSOLETE
    trace = 1.0 + n
    for i in range(n):
        trace -= z[i]
    return trace


@entry
def degrees_of_freedom(
    X: Matrix, kind: int, shape: float, alpha: float, beta: Vector, w: Workspace
) -> float:
    """Return `tr Z (Z'Z + D)^-1 Z'` on the active set, D being the penalty's convexity.

    Z holds the weighted active columns. beta: (q,), just solved in this workspace.
    """
    b, ridge, inverse = w.local[s.UNCENTRED], w.local[s.CONVEXITY], w.local[s.SCRATCH]
    for a in range(w.state[s.SIZE]):
        b[a] = beta[w.index[s.MEMBERS, a]]
    size, shrinks = find_face(kind, shape, alpha, b, w), False
    for u in range(size):
        a = w.index[s.FACE, u]
        ridge[u] = penalty.convexity(kind, shape, alpha * w.local[s.FACTOR, a], abs(b[a]))
        shrinks |= ridge[u] > 0.0
    wide = w.state[s.SIZE] > len(w.gram)
    if wide or w.state[s.GRAM_AGE] == s.OBSOLETE or (shrinks and w.state[s.GRAM_AGE] != 0):
        rebuild(X, w)
    if wide:
        return _wide_trace(X.dense, size, ridge, w)
    trace = float(factorize(kind, shape, alpha, b, w))
    if shrinks:
        inverse_diagonal(w.factor, size, w.weighted, inverse)
        for u in range(size):
            trace -= ridge[u] * inverse[u]
    return trace
