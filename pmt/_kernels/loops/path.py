"""A path of falling strengths: the lowest objective that several starts reach at each."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops.residuals import harmless_gain, is_bounded
from pmt._kernels.loops.vectors import assign, copied, largest_gap, summed, vector
from pmt._kernels.solver import host, structures as s
from pmt._kernels.solver.fits import gradient, mean_loss, penalty_at
from pmt._kernels.solver.model import degrees_of_freedom
from pmt._kernels.solver.newton import solve
from pmt._kernels.solver.structures import BoundProblem, Limits, Solutions

CRITERION_TIE = 1e-7  # relative, in the criterion

# Strengths past the best one before a path may end, or a losing branch be left.
_STRENGTHS_PAST_BEST = 4
# The path ends when the criterion is this many degrees of freedom's price above its best. The
# first columns enter heavily shrunk and seem not to pay, so the empty model gets a wider margin.
_END_MARGIN, _EMPTY_MARGIN = 2.0, 5.0
_NEARLY_FULL = 0.98  # of the largest possible df: a smaller strength then changes little
_SAME_SOLUTION = 30  # tolerances: coefficients this close belong to one minimum
_USEFUL_GAIN = 1.0  # a start must gain more over the empty model than a useless column does
_BELOW_CROSSING = 0.5  # a start is first solved this far below the strength at which it ties
# A fit that needs more than the usual steps is crawling, and then strides after every few.
_USUAL_STEPS, _STEPS_PER_STRIDE = 50, 3
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.25, 512.0


@dataclass(eq=False)
class Route(Struct):
    """A problem, where its searches begin, and the m solutions so far."""

    problem: BoundProblem
    alphas: Vector  # (m,), falling
    path: Solutions
    empty: Vector  # (q,): the model without penalized columns
    starts: Table  # (starts, q)
    crossings: Vector  # the strength below which each start beats the empty model, or 0
    scale: float  # times the mean loss, it gives a deviance
    # The path ends by the criterion `mean loss + price * df`, but not before strength `earliest`.
    price: float
    earliest: int
    full_df: float  # no model can have more
    saturated_df: float


class Survey(NamedTuple):
    """What decides the range of a path."""

    gradient: float  # the empty model's largest, over its column's factor
    curvature: float  # and its mean curvature
    losses: Vector  # of the starts
    crossings: Vector


@routine_entry
def survey(problem: BoundProblem, empty: Vector, starts: Table, scale: float) -> Survey:
    """Return where a path should begin, from the loss and gradient of the `empty` model.

    For each of the `starts` (m, q) it has the loss, and the strength below which that start beats
    the empty model.
    """
    empty_loss, factors, slopes = mean_loss(problem, empty), problem.pen.factors, problem.w.gradient
    largest, curvature = 0.0, summed(problem.w.rows[s.CURVATURE])
    gradient(problem)
    for j in range(len(empty)):
        if factors[j] > 0.0:
            largest = max(largest, abs(slopes[j]) / factors[j])
    losses, crossings = vector(len(starts)), vector(len(starts))
    for m in range(len(starts)):
        losses[m], penalty = mean_loss(problem, starts[m]), penalty_at(problem, 1.0, starts[m])
        if scale * (empty_loss - losses[m]) > _USEFUL_GAIN and penalty > 0.0:
            crossings[m] = (empty_loss - losses[m]) / penalty
    return Survey(largest, curvature, losses, crossings)


@routine_entry
def _end(route: Route) -> int:
    """Return the number of strengths on the path, or minus the first that it still needs."""
    loss, df, price, best, lowest = route.path.loss, route.path.df, route.price, 0, math.inf
    for i in range(len(df)):
        if route.path.objective[i] == math.inf:
            return -i
        score = loss[i] + price * df[i]
        if score < lowest:
            best, lowest = i, score
        # A start is tried, unless the df alone already cost more than the best criterion.
        if i < route.earliest and price * df[i] <= lowest:
            continue
        if df[i] >= route.saturated_df or loss[i] <= price:
            return i + 1
        margin = _EMPTY_MARGIN if df[best] < df[0] + 0.5 else _END_MARGIN
        turned = score - lowest > margin * price or df[i] > _NEARLY_FULL * route.full_df
        if turned and i - best >= _STRENGTHS_PAST_BEST:
            return i + 1
    return len(df)


@routine_entry
def _sweep(route: Route, beta: Vector, first: int, direction: int, limits: Limits) -> int:
    """Carry `beta` (q,) along the strengths from number `first`, keeping what improves the path.

    The sweep ends when it meets the solution already there, keeps losing to it, or reaches the
    end of the path. Return the number of solutions improved. `direction` is 1 toward smaller
    strengths, -1 toward larger ones, and 0 for the first alone.
    """
    problem, path, i, improved, lost = route.problem, route.path, first, 0, 0
    X, pen, w = problem.X, problem.pen, problem.w
    # At a gradient of tol, the objective is within about tol^2 of its minimum.
    same = 10.0 * limits.tol * limits.tol + 1e-12
    while 0 <= i < len(route.alphas):
        alpha = route.alphas[i]
        converged = solve(X, problem.loss, pen, alpha, beta, limits, w, i != first)
        if w.state[s.STOPPED]:
            break
        objective = w.totals[s.OBJECTIVE]
        slack = same * (1.0 + abs(objective))
        tie = abs(objective - path.objective[i]) <= slack
        if objective < path.objective[i] - slack or (tie and converged and not path.converged[i]):
            assign(path.betas[i], beta)
            path.objective[i], path.loss[i] = objective, w.totals[s.MEAN_LOSS]
            path.df[i] = degrees_of_freedom(X, pen.kind, pen.shape, alpha, beta, w)
            path.converged[i], path.n_iter[i] = converged, w.state[s.ITERATIONS]
            improved, lost = improved + 1, 0
            host.report(w, host.SOLVED_STRENGTH, alpha, path.df[i])
        else:
            lost += 1
            if tie or lost >= _STRENGTHS_PAST_BEST:
                break
        if direction == 0 or (direction > 0 and 0 < _end(route) <= i + 1):
            break
        i += direction
    return improved


@routine_entry
def _length(route: Route, limits: Limits) -> int:
    """Return the number of strengths on the path, extending it as far as it now needs."""
    while _end(route) <= 0:
        needed = -_end(route)
        beta = copied(route.path.betas[needed - 1] if needed > 0 else route.empty)
        if _sweep(route, beta, needed, 1, limits) == 0:
            raise FloatingPointError("The objective overflowed. Rescale X, y or the offset.")
    return _end(route)


@routine_entry
def carry(route: Route, start: int, at: int, limits: Limits) -> None:
    """Solve from a start at one strength; if that is a new minimum, follow it down and up."""
    beta = copied(route.starts[start])
    improved = _sweep(route, beta, at, 0, limits) > 0
    if improved or largest_gap(beta, route.path.betas[at]) >= _SAME_SOLUTION * limits.tol:
        _sweep(route, copied(beta), at + 1, 1, limits)
        _sweep(route, beta, at - 1, -1, limits)


@routine
def _place_of(route: Route, crossing: float, last: int) -> int:
    """Return the strength at which to try a start, up to number `last`."""
    at = 0
    while at < last and route.alphas[at] > _BELOW_CROSSING * crossing:
        at += 1
    return at


@routine_entry
def explore(route: Route, limits: Limits) -> None:
    """Trace the path from the empty model, and from each useful start."""
    _length(route, limits)
    for start in range(len(route.starts)):
        if route.crossings[start] > 0.0:
            last = _length(route, limits) - 1
            carry(route, start, _place_of(route, route.crossings[start], last), limits)


@routine
def _best(route: Route, length: int) -> int:
    """Return the strongest penalty whose criterion ties with the lowest."""
    loss, df, lowest, best = route.path.loss, route.path.df, math.inf, 0
    for i in range(length):
        lowest = min(lowest, loss[i] + route.price * df[i])
    while best < length - 1 and (
        loss[best] + route.price * df[best] - lowest > CRITERION_TIE * abs(lowest)
    ):
        best += 1
    return best


@routine
def _overdue(route: Route, chosen: Vector) -> tuple[int, int]:
    """Return the start with a `harmless_gain` over `chosen` that would win last, and where.

    The place is -1 if there is none.
    """
    problem, latest, place = route.problem, 0, -1
    for start in range(len(route.starts) if is_bounded(problem) else 0):
        beta = route.starts[start]
        gain = harmless_gain(problem, chosen, beta, route.price, route.scale)
        if gain > 0.0:
            dearer = penalty_at(problem, 1.0, beta) - penalty_at(problem, 1.0, chosen)
            crossing = gain / dearer if dearer > 0.0 else math.inf
            at = _place_of(route, crossing, len(route.alphas) - 1)
            if at > place:
                latest, place = start, at
    return latest, place


@routine_entry
def tune(route: Route, limits: Limits) -> tuple[int, int]:
    """Return the length of the path, and the number of the strength with the lowest criterion.

    1. Explore, until the criterion has clearly turned.
    2. Try every start at the best strength. Repeat if another strength is then the best.
    3. If a start fits rows that the best solution rejects, and would win further down, go on to
       there and return to step 2.
    """
    explore(route, limits)
    tried = vector(len(route.alphas))
    while True:
        length = _length(route, limits)
        best = _best(route, length)
        if tried[best] == 0.0:
            tried[best] = 1.0
            for start in range(len(route.starts)):
                carry(route, start, best, limits)
            continue
        start, at = _overdue(route, route.path.betas[best])
        if at <= route.earliest:
            return length, best
        route.earliest = at
        carry(route, start, min(at, _length(route, limits) - 1), limits)


@routine
def _stride(problem: BoundProblem, alpha: float, earlier: Vector, beta: Vector) -> Vector:
    """Go on along the line from `earlier` as far as pays, as in the method of parallel tangents.

    Reweighted steps zigzag down a narrow valley, such as RQL's among enormous counts.
    """
    best, lowest, stride = beta, math.inf, 0.0
    while stride <= _LONGEST_STRIDE:
        trial = copied(beta)
        for j in range(len(beta)):
            moved = beta[j] + stride * (beta[j] - earlier[j])
            trial[j] = moved if moved * beta[j] > 0.0 else 0.0  # a coefficient stops at zero
        objective = mean_loss(problem, trial) + penalty_at(problem, alpha, trial)
        if objective < lowest:
            best, lowest = trial, objective
        stride = max(2.0 * stride, _SHORTEST_STRIDE)
    return best


@routine_entry
def polish(route: Route, at: int, limits: Limits) -> None:
    """Solve one strength again, to these limits. A solver that crawls is helped along."""
    path, steps, chunk = route.path, 0, _USUAL_STEPS
    beta, explored = copied(path.betas[at]), path.n_iter[at]
    earlier = last = copied(beta)
    while True:
        allowed, path.objective[at] = min(chunk, limits.max_iter - steps), math.inf
        _sweep(route, beta, at, 0, Limits(limits.tol, allowed, limits.max_members))
        steps += path.n_iter[at]
        is_stuck = path.n_iter[at] < allowed
        if path.converged[at] or is_stuck or steps >= limits.max_iter:
            break
        further = _stride(route.problem, route.alphas[at], earlier, beta)
        earlier, last, beta, chunk = last, copied(beta), further, _STEPS_PER_STRIDE
    path.n_iter[at] = explored + steps
