"""Minimise the quadratic model plus the penalty: from `CURRENT` to `PROPOSED`.

Coordinate descent finds which coefficients are zero. Where it crawls (correlated columns, a nearly
saturated model), a Cholesky step on the non-zero ones finishes the job.

The vectors `b` (coefficients) and `r` (the model's gradient) have shape (k,).
"""

import math

from pmt._kernels.compiling.jit import kernel
from pmt._kernels.compiling.simd import WIDTH, fma, load, multiply, splat, store, subtract
from pmt._kernels.solver import penalty, structures as s
from pmt._kernels.solver.linalg import axpy, cholesky_solve, clear, copy, decouple, dot, project
from pmt._kernels.solver.model import factorize, find_face
from pmt._kernels.solver.structures import Workspace
from pmt.arrays import FloatArray

# Caps that only end a crawl: the outer iteration goes on from wherever a subproblem stops.
_MOST_ROW_SWEEPS, _MOST_ROUNDS = 200, 50
_LATER_SWEEPS = 2  # between Cholesky steps, to let coefficients in and out


@kernel
def _descend(kind: int, shape: float, alpha: float, goal: float, sweeps: int, w: Workspace) -> bool:
    """Run coordinate descent, and tell if it finished."""
    k, H = w.state[s.SIZE], w.gram
    b, r, factors = w.local[s.PROPOSED], w.local[s.MODEL_GRADIENT], w.local[s.FACTOR]
    for _ in range(sweeps):
        largest = 0.0
        for a in range(k):
            h = H[a, a]  # its reciprocal, unlike a quotient, need not wait for the last update
            new = penalty.prox(kind, shape, alpha * factors[a], h, b[a] - r[a] * (1.0 / h))
            change = new - b[a]
            if change != 0.0:
                b[a] = new
                axpy(change, H[a], r, k)
                largest = max(largest, h * change * change)
        if largest <= goal:
            return True
    return False


@kernel
def _face_step(kind: int, shape: float, alpha: float, w: Workspace) -> int:
    """Take a Newton step on the face, up to the first sign change; return its place, or -1."""
    k, face, size = w.state[s.SIZE], w.index[s.FACE], w.state[s.FACE_SIZE]
    b, r, factors = w.local[s.PROPOSED], w.local[s.MODEL_GRADIENT], w.local[s.FACTOR]
    step, product, scratch = w.local[s.STEP], w.local[s.PRODUCT], w.local[s.SCRATCH]
    clear(scratch, k)
    for u in range(size):
        a = face[u]
        if b[a] != 0.0 or factors[a] == 0.0:  # the others have left the face
            pull = penalty.slope(kind, shape, alpha * factors[a], abs(b[a]))
            scratch[u] = -r[a] - math.copysign(pull, b[a])
    copy(scratch, step, k)
    clear(product, k)
    cholesky_solve(w.factor, size, step, product)
    descent = dot(scratch, product, size)
    clear(step, k)
    curvature, reach, blocker = 0.0, math.inf, -1
    for u in range(size):
        a, d = face[u], product[u]
        step[a] = d
        curvature += penalty.convexity(kind, shape, alpha * factors[a], abs(b[a])) * d * d
        if b[a] * d < 0.0 and factors[a] > 0.0 and -b[a] / d < reach:
            reach, blocker = -b[a] / d, u
    project(w.gram, w.index[s.EVERY], k, step, k, product)
    curvature += dot(step, product, k)
    if not (descent > 0.0 and curvature > 0.0):
        return -1
    length = min(descent / curvature, reach)
    axpy(length, step, b, k)
    axpy(length, product, r, k)
    if length < reach:
        return -1
    b[face[blocker]] = 0.0
    return blocker


@kernel
def _cross_face(kind: int, shape: float, alpha: float, w: Workspace) -> None:
    """Step on the face, dropping each coefficient that reaches zero, until none does.

    A factor left by an earlier step serves a few more as a preconditioner.
    """
    size = find_face(kind, shape, alpha, w.local[s.PROPOSED], w)
    if w.state[s.FACTOR_AGE] == s.OBSOLETE or w.state[s.FACTOR_AGE] > size // 8:
        factorize(kind, shape, alpha, w.local[s.PROPOSED], w)
    w.state[s.FACTOR_AGE] += 1
    for _ in range(size):
        dropped = _face_step(kind, shape, alpha, w)
        if dropped < 0:
            return
        decouple(w.factor, size, dropped, w.local[s.SCRATCH])
        w.state[s.FACTOR_AGE] = s.OBSOLETE  # the next face must not take it for its own


@kernel
def _descend_on_rows(
    X: FloatArray, kind: int, shape: float, alpha: float, goal: float, damping: float, w: Workspace
) -> None:
    """Coordinate descent without a Gram matrix: `moved` is the weighted change in eta."""
    n, b = X.shape[1], w.local[s.PROPOSED]
    moved, curve = w.spare[s.ROW_SCRATCH], w.rows[s.CURVATURE]
    clear(moved, n)
    for _ in range(_MOST_ROW_SWEEPS):
        largest, level = 0.0, 0.0
        for a in range(w.state[s.SIZE]):
            column, mean = X[w.index[s.MEMBERS, a]], w.local[s.CENTRE, a]
            h, product = damping * w.local[s.DIAGONAL, a], dot(column, moved, n)
            r = w.local[s.MODEL_GRADIENT, a] + damping * (product - mean * level)
            new = penalty.prox(kind, shape, alpha * w.local[s.FACTOR, a], h, b[a] - r / h)
            change = new - b[a]
            if a == 0:  # centred columns leave the sum of `moved` alone
                level = product + change * w.local[s.DIAGONAL, 0]
            if change != 0.0:
                b[a], largest = new, max(largest, h * change * change)
                scale, centre = splat(change), splat(mean)
                for i in range(0, n, WIDTH):
                    z = multiply(load(curve, i), subtract(load(column, i), centre))
                    store(moved, i, fma(scale, z, load(moved, i)))
        if largest <= goal:
            return


@kernel
def propose(
    X: FloatArray, kind: int, shape: float, alpha: float, goal: float, damping: float, w: Workspace
) -> None:
    """Solve until no squared move, in the model's metric, exceeds `goal`."""
    k = w.state[s.SIZE]
    copy(w.local[s.CURRENT], w.local[s.PROPOSED], k)
    if k > len(w.gram):
        _descend_on_rows(X, kind, shape, alpha, goal, damping, w)
        return
    curved = penalty.is_curved(kind, shape)
    for number in range(_MOST_ROUNDS):
        # The first sweeps cost about one factorization. If they crawl, later ones would too.
        sweeps = 4 + k // 16 if number == 0 or curved else _LATER_SWEEPS
        if _descend(kind, shape, alpha, goal, sweeps, w):
            return
        if not curved:
            _cross_face(kind, shape, alpha, w)
