"""Single fits and evaluations of a `BoundProblem`: what the loops, and Python, ask of the solver.

Each leaves the workspace at its coefficients: `w.rows` holds their eta, losses and derivatives.
`solver.structures` defines the shapes n, q and m.
"""

import math

from pmt._kernels.compiling.entries import entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.solver import penalty, structures as s
from pmt._kernels.solver.newton import begin, full_gradient, solve
from pmt._kernels.solver.structures import BoundProblem, Limits, Solutions

SEED = 1e-200  # as a coefficient, puts a column in the support without changing the fit
_LOSS_TIE = 1e-9  # in the mean loss


@entry
def mean_loss(problem: BoundProblem, beta: Vector) -> float:
    """Evaluate the loss at `beta` (q,)."""
    begin(problem.X, problem.loss, problem.pen, beta, problem.w)
    return problem.w.totals[s.MEAN_LOSS]


@entry
def penalty_at(problem: BoundProblem, alpha: float, beta: Vector) -> float:
    """Evaluate the penalty. The workspace stays as it is."""
    pen = problem.pen
    return penalty.total(pen.kind, pen.shape, alpha, pen.factors, beta, len(beta))


@entry
def gradient(problem: BoundProblem) -> None:
    """Fill `w.gradient` (q,), at the coefficients that were last fitted or evaluated."""
    full_gradient(problem.X, problem.w)


@entry
def refit(problem: BoundProblem, beta: Vector, fraction: float, limits: Limits) -> bool:
    """Refit `beta` (q,) in place, on its support and without a penalty; tell if that converged.

    If `fraction` is positive, a lasso follows, at that fraction of the largest gradient. The
    problem's penalty must then be the lasso.
    """
    X, loss, pen, w = problem.X, problem.loss, problem.pen, problem.w
    converged = solve(X, loss, pen, 0.0, beta, Limits(limits.tol, limits.max_iter, 0), w, False)
    if fraction == 0.0:
        return converged
    gradient(problem)
    largest, slopes, factors = 0.0, w.gradient, pen.factors
    for j in range(len(beta)):
        if factors[j] > 0.0:
            largest = max(largest, abs(slopes[j]) / factors[j])
    return solve(X, loss, pen, fraction * largest, beta, limits, w, True)


@entry
def refit_each(problem: BoundProblem, fits: Solutions, limits: Limits) -> None:
    """Refit each of m solutions, without a penalty. Their df is left alone."""
    w = problem.w
    for m in range(len(fits.betas)):
        fits.converged[m] = refit(problem, fits.betas[m], 0.0, limits)
        fits.loss[m], fits.objective[m] = w.totals[s.MEAN_LOSS], w.totals[s.OBJECTIVE]
        fits.n_iter[m] = w.state[s.ITERATIONS]


@entry
def refit_best(problem: BoundProblem, betas: Table, limits: Limits) -> int:
    """Refit each row of `betas` (m, q); return the first whose loss ties with the lowest."""
    best, lowest = 0, math.inf
    for m in range(len(betas)):
        refit(problem, betas[m], 0.0, limits)
        if problem.w.totals[s.MEAN_LOSS] < lowest - _LOSS_TIE:
            best, lowest = m, problem.w.totals[s.MEAN_LOSS]
    return best


@entry
def mean_losses(problem: BoundProblem, betas: Table, out: Vector) -> None:
    """Evaluate the loss at each row of `betas` (m, q)."""
    for m in range(len(betas)):
        out[m] = mean_loss(problem, betas[m])
