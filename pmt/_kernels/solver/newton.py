"""One penalized fit: damped proximal Newton steps on a working set that grows until it suffices.

The scheme is that of Friedman, Hastie and Tibshirani (2010), with the working sets of Johnson and
Guestrin (2015). `solver.structures` defines the shapes n, q and k.
"""

import math

from pmt._kernels.compiling.entries import entry
from pmt._kernels.compiling.hints import Vector
from pmt._kernels.compiling.jit import kernel
from pmt._kernels.solver import host, penalty, quasi_newton, structures as s
from pmt._kernels.solver.linalg import clear, copy, dot
from pmt._kernels.solver.loss import evaluate, is_deviance
from pmt._kernels.solver.matrix import accumulate, project
from pmt._kernels.solver.model import learn, rebuild
from pmt._kernels.solver.structures import BoundLoss, BoundPenalty, Limits, Matrix, Workspace
from pmt._kernels.solver.subproblem import propose
from pmt.arrays import FloatArray

_NEAR = 0.9  # columns this close to their threshold join the working set with the violators
_VIOLATION_MARGIN = 1e-10  # a gradient this near its threshold is rounding error, not a violation
_FEWEST_ADMITTED = 8  # the working set grows by this many columns, or by half if that is more
_SUM_ROUNDING = 1e-14  # a sum's relative error: a step may raise the objective by this much
_SHORT_SUM = 4000  # rows; beyond this the error grows with them, since equal terms round alike

# A subproblem is solved to this share of the violation, but never far beyond the tolerance.
_INNER_SHARE, _INNER_SHARE_OF_TOL = 0.02, 0.2

# A Gram matrix is rebuilt when a step has not cut the violation to this share. Near the optimum,
# quasi-Newton updates soon speed up again, and are cheaper: they get more steps.
_SLOW_PROGRESS = 0.5
_NEAR_OPTIMUM, _STEPS_NEAR_OPTIMUM = 0.01, 12
_CURVATURE_DRIFT = 2.0  # it is also rebuilt when the total curvature has changed by this factor

# A step that fails is halved three times, then cut by eights, until it is nothing.
_FAST_DAMPING, _MOST_DAMPING = 8.0, 1e30


@entry
def _evaluate_at(X: Matrix, loss: BoundLoss, b: Vector, w: Workspace) -> float:
    """Fill `w.rows` for the working set's coefficients `b` (k,), and return the mean loss."""
    chosen, scales, count = w.index[s.CHOSEN], w.local[s.SCRATCH], 0
    for a in range(w.state[s.SIZE]):
        if b[a] != 0.0:
            chosen[count], scales[count] = w.index[s.MEMBERS, a], b[a]
            count += 1
    copy(loss.offset, w.rows[s.ETA], X.dense.shape[1])
    accumulate(X, chosen, count, scales, w.rows[s.ETA])
    return evaluate(loss, w.rows)


@entry
def begin(X: Matrix, loss: BoundLoss, pen: BoundPenalty, beta: Vector, w: Workspace) -> None:
    """Make the support of `beta`, with the unpenalized columns, the working set."""
    k, b, factors, is_member = 0, w.local[s.CURRENT], pen.factors, w.index[s.IS_MEMBER]
    for j in range(len(beta)):
        is_member[j] = (beta[j] != 0.0) | (factors[j] == 0.0)
    for j in range(len(beta)):
        if is_member[j]:
            w.index[s.MEMBERS, k], w.local[s.FACTOR, k], b[k] = j, factors[j], beta[j]
            k += 1
    w.state[s.SIZE], w.state[s.GRAM_AGE] = k, s.OBSOLETE
    w.totals[s.MEAN_LOSS] = _evaluate_at(X, loss, b, w)
    w.totals[s.OBJECTIVE] = math.inf


@kernel
def full_gradient(X: Matrix, w: Workspace) -> None:
    """Compute the gradient of the mean loss on all columns."""
    project(X, w.index[s.EVERY], len(w.gradient), w.rows[s.SLOPE], w.gradient)


@kernel
def _local_gradient(X: Matrix, w: Workspace, known: bool) -> None:
    """Compute the gradient on the centred working set, from the full one if that is `known`."""
    k, g = w.state[s.SIZE], w.local[s.GRADIENT]
    clear(g, k)
    if known:
        for a in range(k):
            g[a] = w.gradient[w.index[s.MEMBERS, a]]
    else:
        project(X, w.index[s.MEMBERS], k, w.rows[s.SLOPE], g)
    for a in range(1, k):
        g[a] -= w.local[s.CENTRE, a] * g[0]


@kernel
def _linearize(
    pen: BoundPenalty, alpha: float, beta: FloatArray, w: Workspace
) -> tuple[float, float]:
    """Set up the subproblem at `beta`; return its strength and the distance from optimality."""
    k, b, r = w.state[s.SIZE], w.local[s.CURRENT], w.local[s.MODEL_GRADIENT]
    factors = w.local[s.FACTOR]
    clear(b, k)
    for a in range(k):
        b[a] = beta[w.index[s.MEMBERS, a]]
        b[0] += w.local[s.CENTRE, a] * b[a]
    copy(w.local[s.GRADIENT], r, k)
    alpha = penalty.local_strength(pen.kind, alpha, factors, b, k)
    penalty.add_linear_term(pen.kind, alpha, factors, b, k, r)
    worst = 0.0
    for a in range(k):
        gap = penalty.distance(pen.kind, pen.shape, alpha * factors[a], b[a], r[a])
        worst = max(worst, gap * gap / w.local[s.DIAGONAL, a])
    return alpha, math.sqrt(worst)


@kernel
def _try_step(
    X: Matrix, loss: BoundLoss, pen: BoundPenalty, alpha: float, beta: FloatArray, w: Workspace
) -> bool:
    """Move to the proposal unless the objective rises by more than its rounding error."""
    k, b = w.state[s.SIZE], w.local[s.UNCENTRED]
    copy(w.local[s.PROPOSED], b, k)
    for a in range(1, k):
        b[0] -= w.local[s.CENTRE, a] * b[a]
    mean_loss = _evaluate_at(X, loss, b, w)
    objective = mean_loss + penalty.total(pen.kind, pen.shape, alpha, w.local[s.FACTOR], b, k)
    old, mass = w.totals[s.OBJECTIVE], w.local[s.DIAGONAL, 0]
    noise = mass if is_deviance(loss.kind) else math.sqrt(mass * (1.0 + old))
    rounding = _SUM_ROUNDING * max(1.0, X.dense.shape[1] / _SHORT_SUM)
    if not objective <= old + rounding * (abs(old) + noise * (1.0 + abs(b[0]))):
        for a in range(k):  # this is rare, so it costs less than keeping the rows would
            b[a] = beta[w.index[s.MEMBERS, a]]
        _evaluate_at(X, loss, b, w)
        return False
    w.totals[s.MEAN_LOSS], w.totals[s.OBJECTIVE] = mean_loss, objective
    for a in range(k):
        beta[w.index[s.MEMBERS, a]] = b[a]
    return True


@kernel
def _is_stale(age: int, k: int, violation: float, previous: float) -> bool:
    """Tell whether a Gram matrix of this age should be rebuilt, which costs about k / 8 steps."""
    has_paid = age >= 2 + k // 8
    is_slow = violation > _SLOW_PROGRESS * previous
    return has_paid and is_slow and (age >= _STEPS_NEAR_OPTIMUM or violation > _NEAR_OPTIMUM)


@kernel
def _iterate(
    X: Matrix,
    loss: BoundLoss,
    pen: BoundPenalty,
    alpha: float,
    beta: FloatArray,
    limits: Limits,
    w: Workspace,
    known: bool,
) -> bool:
    """Minimise over the working set, and tell whether that converged.

    A step that would raise the objective is halved by doubling the model's Hessian. Unlike a
    search along the line, this also finds descent under a concave penalty. `known` says that the
    workspace holds the full gradient at `beta`.
    """
    k, state = w.state[s.SIZE], w.state
    if len(w.gram) < min(k, state[s.MOST_SIDE]):
        host.ask_for_room(w)
    if state[s.STOPPED]:
        return False
    wide, damping, previous = k > len(w.gram), 1.0, math.inf
    is_quadratic = penalty.is_quadratic(pen.kind, pen.shape, alpha) and not wide
    if is_quadratic:  # the factor holds the last strength
        state[s.FACTOR_AGE] = s.OBSOLETE
    must_try = known and penalty.hides_descent(pen.kind)
    if state[s.GRAM_AGE] != s.OBSOLETE:
        _local_gradient(X, w, known)
    while True:
        if state[s.GRAM_AGE] == s.OBSOLETE:
            rebuild(X, w)
            _local_gradient(X, w, known)
        strength, violation = _linearize(pen, alpha, beta, w)
        w.totals[s.OBJECTIVE] = w.totals[s.MEAN_LOSS] + penalty.total(
            pen.kind, pen.shape, alpha, w.local[s.FACTOR], w.local[s.CURRENT], k
        )
        age = state[s.GRAM_AGE]
        if violation > limits.tol and _is_stale(age, k, violation, previous):
            state[s.GRAM_AGE] = s.OBSOLETE
            continue
        # Beside enormous counts, every column can look settled while a combination of them is not.
        gain = quasi_newton.propose(pen.kind, pen.shape, strength, w) if is_quadratic else 0.0
        is_level = gain <= max(k * limits.tol**2, _SUM_ROUNDING * abs(w.totals[s.OBJECTIVE]))
        if violation <= limits.tol and is_level and not must_try:
            return True
        if state[s.ITERATIONS] >= limits.max_iter or damping > _MOST_DAMPING or state[s.STOPPED]:
            return False
        if not is_quadratic:
            goal = max(_INNER_SHARE * violation, _INNER_SHARE_OF_TOL * limits.tol) ** 2 / damping
            propose(X.dense, pen.kind, pen.shape, strength, goal, damping, w)
        if _try_step(X, loss, pen, alpha, beta, w):
            state[s.ITERATIONS] += 1
            known, must_try, previous = False, False, violation
            copy(w.local[s.GRADIENT], w.local[s.OLD_GRADIENT], k)
            _local_gradient(X, w, known)
            if is_quadratic:
                quasi_newton.learn(pen.kind, pen.shape, strength, w)
            else:
                learn(w)
            mass = dot(X.dense[0], w.rows[s.CURVATURE], X.dense.shape[1]) / w.local[s.DIAGONAL, 0]
            drifted = not 1.0 / _CURVATURE_DRIFT < mass < _CURVATURE_DRIFT
            if wide or damping > 2.0 or drifted:
                state[s.GRAM_AGE] = s.OBSOLETE
            damping = 1.0
        elif age > 0:
            state[s.GRAM_AGE] = s.OBSOLETE
        else:
            growth = 2.0 if damping < _FAST_DAMPING else _FAST_DAMPING
            damping *= growth
            state[s.FACTOR_AGE] = s.OBSOLETE
            for a in range(0 if wide else k):
                for c in range(k):
                    w.gram[a, c] *= growth


@kernel
def _admit(
    pen: BoundPenalty, alpha: float, beta: FloatArray, max_members: int, w: Workspace
) -> bool:
    """If a column outside the working set violates optimality, renew the set and say so."""
    k, members, is_member = w.state[s.SIZE], w.index[s.MEMBERS], w.index[s.IS_MEMBER]
    factors, g, b = pen.factors, w.gradient, w.local[s.CURRENT]
    for a in range(k):
        b[a] = beta[members[a]]
    alpha = penalty.local_strength(pen.kind, alpha, w.local[s.FACTOR], b, k)
    bar = penalty.threshold(pen.kind, pen.shape, alpha, w.local[s.DIAGONAL, 0])
    power = penalty.factor_power(pen.kind, pen.shape)
    scores, violators = w.local[s.SCORES], 0
    for j in range(len(g)):
        scores[j] = abs(g[j]) / factors[j]
    for a in range(k):
        scores[members[a]] = 0.0
    if power != 1.0:
        for j in range(len(g)):
            scores[j] *= factors[j] ** (1.0 - power)
    for j in range(len(g)):
        violators += scores[j] > bar * (1.0 + _VIOLATION_MARGIN)
    if violators == 0:
        return False
    # Without a Gram matrix a solve is far slower, so a selecting penalty keeps within its side.
    side = w.state[s.MOST_SIDE] if bar > 0.0 and w.state[s.MOST_SIDE] < len(g) else 2 * len(g)
    size, near = 0, _NEAR * _NEAR if k + _FEWEST_ADMITTED <= side else 1.0
    for a in range(k):
        j = members[a]
        if b[a] != 0.0 or abs(g[j]) >= near * bar * factors[j] or power != 1.0:
            members[size], w.local[s.FACTOR, size] = j, factors[j]
            size += 1
        else:
            is_member[j] = 0
    w.state[s.SIZE] = size
    if size < k:
        w.state[s.GRAM_AGE] = s.OBSOLETE
    room = min(max_members - size, len(g) if bar == 0.0 else max(_FEWEST_ADMITTED, size // 2))
    room = min(room, side - size) if size < side else room
    if room <= 0:
        return False
    chosen, count, least = w.index[s.CHOSEN], 0, _NEAR * bar
    for j in range(len(g)):  # keep the `room` highest scores, by insertion
        if scores[j] > least:
            place = min(count, room - 1)
            while room < len(g) - size and place > 0 and scores[chosen[place - 1]] < scores[j]:
                chosen[place] = chosen[place - 1]
                place -= 1
            chosen[place], count = j, min(count + 1, room)
            least = scores[chosen[count - 1]] if count == room else least
    for u in range(count):
        j = chosen[u]
        members[size + u], w.local[s.FACTOR, size + u], is_member[j] = j, factors[j], 1
    w.state[s.SIZE], w.state[s.GRAM_AGE] = size + count, s.OBSOLETE
    return True


@entry
def solve(
    X: Matrix,
    loss: BoundLoss,
    pen: BoundPenalty,
    alpha: float,
    beta: Vector,
    limits: Limits,
    w: Workspace,
    warm: bool,
) -> bool:
    """Minimise from `beta`, in place, and tell whether that converged.

    `warm` says that the workspace holds the working set and full gradient of `beta`.

    beta: (q,).
    """
    w.state[s.ITERATIONS] = 0
    if warm:
        _admit(pen, alpha, beta, limits.max_members, w)
    else:
        begin(X, loss, pen, beta, w)
    for _ in range(limits.max_iter + 1):
        converged = _iterate(X, loss, pen, alpha, beta, limits, w, warm)
        if limits.max_members == 0:
            return converged
        if w.state[s.STOPPED]:
            return False
        if not warm or w.state[s.ITERATIONS] > 0:
            full_gradient(X, w)
        warm = True
        if not converged or not _admit(pen, alpha, beta, limits.max_members, w):
            return converged
    return False
