"""Steps under a quadratic penalty, or none: limited-memory BFGS (Nocedal, 1980).

Its first guess of the Hessian is the Cholesky factor of the Gram matrix plus the penalty, so the
first step after a factorization is Newton's. `solver.structures` defines the shape k.
"""

from pmt._kernels.compiling.jit import kernel
from pmt._kernels.solver import penalty, structures as s
from pmt._kernels.solver.linalg import axpy, cholesky_solve, clear, copy, dot
from pmt._kernels.solver.model import LEAST_SEEN, factorize, find_face
from pmt._kernels.solver.structures import PAIRS, Workspace


@kernel
def propose(kind: int, shape: float, alpha: float, w: Workspace) -> float:
    """Step from `CURRENT` to `PROPOSED`; return twice the gain that this promises.

    The step comes from the two-loop recursion over the remembered pairs.
    """
    k, b, r = w.state[s.SIZE], w.local[s.CURRENT], w.local[s.MODEL_GRADIENT]
    step, left, moves, changes = w.local[s.STEP], w.local[s.PRODUCT], w.moves, w.changes
    if w.state[s.FACTOR_AGE] == s.OBSOLETE:
        find_face(kind, shape, alpha, b, w)
        factorize(kind, shape, alpha, b, w)
    clear(left, k)
    for a in range(k):
        r[a] += penalty.convexity(kind, shape, alpha * w.local[s.FACTOR, a], 0.0) * b[a]
        left[a] = -r[a]
    age, curvatures, shares = w.state[s.FACTOR_AGE], w.pairs[0], w.pairs[1]
    for number in range(age - 1, max(age - PAIRS, 0) - 1, -1):
        m = number % PAIRS
        shares[m] = dot(moves[m], left, k) / curvatures[m]
        axpy(-shares[m], changes[m], left, k)
    cholesky_solve(w.factor, k, left, step)
    for number in range(max(age - PAIRS, 0), age):
        m = number % PAIRS
        axpy(shares[m] - dot(changes[m], step, k) / curvatures[m], moves[m], step, k)
    copy(b, w.local[s.PROPOSED], k)
    axpy(1.0, step, w.local[s.PROPOSED], k)
    return -dot(step, r, k)


@kernel
def learn(kind: int, shape: float, alpha: float, w: Workspace) -> None:
    """Remember the step just taken, and the change in the gradient, with Powell's damping."""
    k, m, step, r = (
        w.state[s.SIZE],
        w.state[s.FACTOR_AGE] % PAIRS,
        w.local[s.STEP],
        w.local[s.MODEL_GRADIENT],
    )
    w.state[s.GRAM_AGE] += 1
    modelled, change = -dot(step, r, k), w.changes[m]
    if not modelled > 0.0:
        return
    copy(step, w.moves[m], k)
    clear(change, k)
    for a in range(k):
        ridge = penalty.convexity(kind, shape, alpha * w.local[s.FACTOR, a], 0.0)
        change[a] = w.local[s.GRADIENT, a] - w.local[s.OLD_GRADIENT, a] + ridge * step[a]
    seen = dot(step, change, k)
    if seen < LEAST_SEEN * modelled:
        share = (1.0 - LEAST_SEEN) * modelled / (modelled - seen)
        for a in range(k):
            change[a] = share * change[a] - (1.0 - share) * r[a]
        seen = LEAST_SEEN * modelled
    w.pairs[0, m] = seen
    w.state[s.FACTOR_AGE] += 1
