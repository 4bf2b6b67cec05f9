"""Forward selection under a loss that is only as narrow as the residuals allow.

Far from the solution, MT's fixed c rejects most rows, and its gradient says little about which
column matters. Widening c to the residuals' own spread keeps the bulk and still drops outliers.
"""

import math

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Vector
from pmt._kernels.compiling.jit import inline_kernel
from pmt._kernels.loops.residuals import Lookup, kappa, residual_quantile
from pmt._kernels.loops.vectors import copied, count_nonzero, indices
from pmt._kernels.solver import host, structures as s
from pmt._kernels.solver.fits import SEED, gradient, mean_loss, refit
from pmt._kernels.solver.structures import BoundProblem, Limits

_RESOLUTION = 0.02  # the loss is within about the squared tolerance of its minimum
_FORWARD_STEPS = 15  # a start need not be exact
_FORWARD_ROWS_PER_COLUMN = 4  # with fewer, a fit can absorb its outliers
_MOST_FORWARD_COLUMNS = 100  # the path carries on from there, more cheaply
_NARROWING_STEPS = 8  # further steps, in which only the loss narrows
_MISSES = 2  # a wide loss understates a column's gain, so this many may fail to pay in a row
_STILL_NARROWING = 0.5  # if c fell to this share, a refit may narrow it further


@inline_kernel
def tolerance(price: float) -> float:
    """Return a tolerance at which the loss is known to a small share of a column's `price`."""
    return _RESOLUTION * math.sqrt(price)


@routine_entry
def promising(problem: BoundProblem, beta: Vector, count: int) -> Indices:
    """Return up to `count` columns outside `beta`, by falling gradient. The workspace is at it."""
    gradient(problem)
    slopes, chosen, size, bar = problem.w.gradient, indices(count), 0, 0.0
    for j in range(1, len(beta)):
        if abs(slopes[j]) > bar and beta[j] == 0.0:
            place, size = min(size, count - 1), min(size + 1, count)
            while place > 0 and abs(slopes[chosen[place - 1]]) < abs(slopes[j]):
                chosen[place], place = chosen[place - 1], place - 1
            chosen[place] = j
            bar = abs(slopes[chosen[count - 1]]) if size == count else 0.0
    return chosen[:size]


@routine_entry
def forward_search(
    mt: BoundProblem,
    wide: BoundProblem,
    slopes: Lookup,
    usual_kappa: float,
    empty: Vector,
    width: float,
    tried: int,
) -> Vector:
    """Add columns to `empty` (q,) while they pay their price in EBIC. At each step:

    1. Narrow c to `width` median absolute residuals, but not below MT's own.
    2. Refit; then refit with each of the `tried` columns of largest gradient.
    3. Keep the best column if it pays. If not, try it all the same, or narrow further, or end.

    `wide` is `mt` on the rows that a start trusts, and its c is overwritten.
    """
    n, narrowest = mt.total_weight, mt.loss.constant
    complexity, most_columns = math.log(max(n, 2.0) * max(mt.p, 2)), n / _FORWARD_ROWS_PER_COLUMN
    kept = beta = empty
    misses, c = 0, math.inf
    for _ in range(int(min(most_columns, min(mt.p, _MOST_FORWARD_COLUMNS))) + _NARROWING_STEPS):
        size = count_nonzero(beta)
        host.report(mt.w, host.FORWARD_STEP, float(count_nonzero(beta[1:])), 0.0)
        mean_loss(mt, beta)
        wider, c = c, max(narrowest, min(c, width * residual_quantile(mt, 0.5)))
        price = complexity / (kappa(mt, slopes, usual_kappa) * n)
        limits, wide.loss.constant = Limits(tolerance(price), _FORWARD_STEPS, 0), c

        best = current = copied(beta)
        refit(wide, current, 0.0, limits)
        current_loss, lowest = wide.w.totals[s.MEAN_LOSS], math.inf
        columns = promising(wide, current, tried)
        for a in range(len(columns) if size <= most_columns else 0):
            candidate = copied(current)
            candidate[columns[a]] = SEED
            refit(wide, candidate, 0.0, limits)
            if wide.w.totals[s.MEAN_LOSS] < lowest:
                best, lowest = candidate, wide.w.totals[s.MEAN_LOSS]

        if current_loss - lowest > price:
            kept = beta = best
            misses = 0
        elif lowest < math.inf and c > narrowest and misses < _MISSES:
            beta, misses = best, misses + 1
        elif narrowest < c < _STILL_NARROWING * wider:
            kept = beta = current
        else:
            return current if misses == 0 or c == narrowest else kept
    return beta
