"""EM for counts with a share of outliers (Dempster, Laird and Rubin, 1977).

Each row is weighted by its probability of being regular. A gross outlier then has no influence, and
clean data get plain maximum likelihood. `objective.mixture` has the model; `counts.em` calls this.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Vector
from pmt._kernels.compiling.jit import inline_kernel, routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops.column_sums import active_columns
from pmt._kernels.loops.mixture import (
    MOST_OUTLIERS,
    MOST_STEPS,
    BoundCounts,
    MixturePosterior,
    mix,
    overdispersed,
)
from pmt._kernels.loops.special import log, log1p
from pmt._kernels.loops.vectors import copied, inner, summed, vector
from pmt._kernels.solver import kinds, structures as s
from pmt._kernels.solver.fits import refit
from pmt._kernels.solver.loss import exp
from pmt._kernels.solver.matrix import accumulate
from pmt._kernels.solver.structures import BoundProblem, Limits

POISSON = math.inf  # as a size
CHOSEN, FINITE = -1.0, -2.0  # as a model's size: Poisson or an estimate; and an estimate
SETTLED = 0.02  # a gain in log-likelihood that no comparison of models would notice
PROMISING = 0.5  # a larger model is fitted only if a score test promises this share of its price


@dataclass(eq=False)
class BoundMixture(Struct):
    """A sample, and the choices that EM has."""

    counts: BoundCounts
    problem: BoundProblem  # its loss is overwritten, and needs three rows of data
    size: float
    price: float  # of the size or the share of outliers, in log-likelihood


class MixtureFit(NamedTuple):
    """Coefficients on the standardized scale, and the mixture at their means."""

    beta: Vector
    eta: Vector
    posterior: MixturePosterior


@inline_kernel
def evidence(posterior: MixturePosterior, price: float) -> float:
    """Return the log-likelihood, less the prices of the size and of the share of outliers."""
    return posterior.total - price * (int(posterior.size < POISSON) + int(posterior.share > 0.0))


@routine
def _hints_at_dispersion(model: BoundMixture, eta: Vector, poisson: MixturePosterior) -> bool:
    """Apply the score test of Dean and Lawless (1989) to the regular rows.

    Leaving out the outliers trims the tails, so then any overdispersion will do.
    """
    y, weights, surplus, squares = model.counts.y, model.counts.weights, 0.0, 0.0
    for i in range(len(eta)):
        mu, weight = exp(eta[i]), weights[i] * poisson.regular[i]
        surplus += weight * ((y[i] - mu) * (y[i] - mu) - y[i])
        squares += weight * mu * mu
    needed = PROMISING * math.sqrt(2.0 * model.price) if poisson.share == 0.0 else 0.0
    return surplus > needed * math.sqrt(2.0 * squares)


@routine_entry
def judge(model: BoundMixture, eta: Vector, near: float) -> MixturePosterior:
    """Return each row's probability of being regular at `eta`, the outliers' share, and the size.

    The size is that of the negative binomial. Its search begins at `near`, if that is finite.
    """
    if model.size == FINITE:
        return overdispersed(model.counts, eta, near)
    plain = mix(model.counts, eta, POISSON if model.size == CHOSEN else model.size)
    if model.size != CHOSEN:
        return plain
    if plain.share < MOST_OUTLIERS / 2.0 and not _hints_at_dispersion(model, eta, plain):
        return plain
    wider = overdispersed(model.counts, eta, near)
    return wider if evidence(wider, model.price) > evidence(plain, model.price) else plain


@routine_entry
def linear_predictor(problem: BoundProblem, beta: Vector) -> Vector:
    """Return eta (n,)."""
    active, eta = active_columns(beta, problem.pen.factors), copied(problem.loss.offset)
    b = vector(len(active))
    for a in range(len(active)):
        b[a] = beta[active[a]]
    accumulate(problem.X, active, len(active), b, eta)
    return eta


@routine_entry
def fit_at(model: BoundMixture, beta: Vector, near: float) -> MixtureFit:
    """Return the fit at `beta`: its linear predictor, and what `judge` makes of the rows there."""
    eta = linear_predictor(model.problem, beta)
    return MixtureFit(beta, eta, judge(model, eta, near))


@routine_entry
def weigh(model: BoundMixture, posterior: MixturePosterior) -> float:
    """Make the problem's loss the weighted likelihood, and return its total weight."""
    loss, y, size = model.problem.loss, model.counts.y, posterior.size
    weights, loss_weights = model.counts.weights, loss.weights
    model.problem.total_weight = total = inner(weights, posterior.regular)
    scale = 1.0 / total
    for i in range(len(y)):
        loss_weights[i] = scale * weights[i] * posterior.regular[i]
    second, third = loss.data[1], loss.data[2]
    if size == POISSON and loss.kind != kinds.POISSON:
        loss.kind = kinds.POISSON
        for i in range(len(y)):
            second[i] = log(y[i] if y[i] > 0.0 else 1.0)
    elif size < POISSON and (loss.kind != kinds.LOGISTIC or second[0] != size):
        loss.kind, loss.constant = kinds.LOGISTIC, log(size)
        for i in range(len(y)):
            second[i] = size
            third[i] = y[i] * log1p(size / max(y[i], 1e-100)) + size * log1p(y[i] / size)
    return total


@routine_entry
def _step(model: BoundMixture, fit: MixtureFit, limits: Limits) -> tuple[MixtureFit, bool]:
    """Take one step of EM at a fixed size, and tell whether its solver converged."""
    weigh(model, fit.posterior)
    beta = copied(fit.beta)
    converged = refit(model.problem, beta, 0.0, limits)
    eta = copied(model.problem.w.rows[s.ETA])
    return MixtureFit(beta, eta, mix(model.counts, eta, fit.posterior.size)), converged


@routine_entry
def settle(model: BoundMixture, beta: Vector, near: float) -> MixtureFit:
    """Climb from `beta` (q,) to the nearest maximum of the likelihood, on the same support.

    1. Take a step of EM.
    2. Estimate the size again if the likelihood has risen: always if it is finite, and otherwise
       once EM has settled.
    3. End when EM has settled and the size stays.
    """
    fit = fit_at(model, beta, near)
    limits = Limits(SETTLED / math.sqrt(summed(model.counts.weights)), MOST_STEPS, 0)
    sized = fit.posterior.total  # the likelihood when the size was last estimated
    for _ in range(MOST_STEPS):
        before, fit = fit.posterior, _step(model, fit, limits)[0]
        is_plain = before.share == 0.0 and fit.posterior.share == 0.0
        is_settled = is_plain or fit.posterior.total - before.total < SETTLED
        if (is_settled or before.size < POISSON) and fit.posterior.total - sized > SETTLED:
            fit = MixtureFit(fit.beta, fit.eta, judge(model, fit.eta, fit.posterior.size))
            sized = fit.posterior.total
        if is_settled and fit.posterior.size == before.size:
            break
    return fit


@routine_entry
def polish(model: BoundMixture, fit: MixtureFit, limits: Limits) -> tuple[MixtureFit, bool, int]:
    """Take EM steps at the present size until no weight moves by `limits.tol`.

    Return the fit, whether it converged, and the number of steps.
    """
    weights = model.counts.weights
    for step in range(1, limits.max_iter + 1):
        before, moved = fit.posterior.regular, 0.0
        fit, converged = _step(model, fit, limits)
        for i in range(len(weights)):
            if weights[i] > 0.0:
                moved = max(moved, abs(fit.posterior.regular[i] - before[i]))
        if moved <= limits.tol:
            return fit, converged, step
    return fit, False, limits.max_iter
