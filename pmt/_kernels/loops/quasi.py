"""Newton's method for negative binomial quasi-likelihood; `inference.quasi` has the model.

There are n rows and k columns, and nothing is padded.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops import negative_binomial
from pmt._kernels.loops.matrices import applied, combination, positive_inverse, product, scaled_rows
from pmt._kernels.loops.mixture import SMALLEST_SIZE, WIDEST_ETA
from pmt._kernels.loops.special import log
from pmt._kernels.loops.vectors import copied, inner, table, vector
from pmt._kernels.solver.loss import exp

NO_MEAN = 1e-6
MOST_STEPS = 200

_LONGEST_MOVE = 4.0  # upward, of a log mean that is not as good as 0, in one Newton step
# If it takes so many products, one from nearby serves so many steps.
_DEAR_HESSIAN, _REUSED = 2e7, 6
_DISPERSION_TOL = 1e-6  # relative


@dataclass(eq=False)
class BoundDeviance(Struct):
    """The sample and the dispersion that define a negative binomial deviance."""

    columns: Table  # (k, n)
    y: Vector
    offset: Vector
    weights: Vector
    dispersion: float


class Point(NamedTuple):
    """Coefficients in the basis, with their means and deviance."""

    theta: Vector
    mu: Vector
    deviance: float


@routine_entry
def point_at(sample: BoundDeviance, theta: Vector) -> Point:
    """Evaluate the deviance."""
    y, offset, weights, dispersion = sample.y, sample.offset, sample.weights, sample.dispersion
    mu, total = combination(theta, sample.columns), 0.0
    for i in range(len(y)):
        eta = min(max(mu[i] + offset[i], -WIDEST_ETA), WIDEST_ETA)
        mu[i] = exp(eta)
        total += weights[i] * negative_binomial.half_deviance(y[i], eta, mu[i], dispersion)
    return Point(theta, mu, 2.0 * total)


@routine_entry
def score(sample: BoundDeviance, mu: Vector) -> Vector:
    """Return the quasi-score (k,): minus half the gradient of the deviance."""
    y, weights, dispersion, slopes = sample.y, sample.weights, sample.dispersion, vector(len(mu))
    for i in range(len(mu)):
        slopes[i] = weights[i] * negative_binomial.score(y[i], mu[i], dispersion)
    return applied(sample.columns, slopes)


@routine_entry
def covariance_at(sample: BoundDeviance, mu: Vector, held: Table) -> Table:
    """Invert half the deviance's Hessian (k, k), made stiffer along the rows of `held` (q, k).

    That changes no step which keeps `held @ theta` fixed. But where the deviance is nearly flat
    along `held`, such a step would else be the difference of two huge ones, and lost to rounding.
    """
    y, weights, dispersion, curvature = sample.y, sample.weights, sample.dispersion, vector(len(mu))
    for i in range(len(mu)):
        curvature[i] = weights[i] * negative_binomial.curvature(y[i], mu[i], dispersion)
    hessian = product(scaled_rows(sample.columns, curvature), sample.columns, True)
    typical = 0.0
    for a in range(len(hessian)):
        typical += hessian[a, a] / len(hessian)
    for c in range(len(held)):
        stiffness = typical / inner(held[c], held[c])
        for a in range(len(hessian)):
            for b in range(len(hessian)):
                hessian[a, b] += stiffness * held[c, a] * held[c, b]
    return positive_inverse(hessian)


@routine
def _newton_step(covariance: Table, slope: Vector, held: Table) -> Vector:
    step = applied(covariance, slope)
    if len(held) > 0:
        along = product(held, covariance, False)
        shares = applied(positive_inverse(product(along, held, True)), applied(held, step))
        back = combination(shares, along)
        for a in range(len(step)):
            step[a] -= back[a]
    return step


@routine
def _safe_length(sample: BoundDeviance, mu: Vector, step: Vector) -> float:
    moves, longest = combination(step, sample.columns), 1.0
    for i in range(len(mu)):
        if moves[i] > _LONGEST_MOVE:
            longest = max(longest, moves[i] / (_LONGEST_MOVE + max(log(NO_MEAN / mu[i]), 0.0)))
    return 1.0 / longest


@routine_entry
def minimum(
    sample: BoundDeviance, start: Vector, gain: float, held: Table, covariance: Table
) -> tuple[Point, Table]:
    """Descend from `start` (k,), keeping `held @ theta` fixed; return the last covariance too.

    1. Find Newton's step. A `covariance` from nearby, unless it is empty, spares the Hessian where
       the start is good enough.
    2. End if the step promises less than this `gain`.
    3. Shorten it to a safe length, and halve it until the deviance falls.
    """
    point, is_fresh, promised = point_at(sample, start), False, 0.0
    reused = _REUSED if sample.columns.size * len(start) > _DEAR_HESSIAN else 0
    for number in range(MOST_STEPS):
        if len(covariance) == 0:
            covariance, is_fresh = covariance_at(sample, point.mu, held), True
        slope = score(sample, point.mu)
        step = _newton_step(covariance, slope, held)
        promised = abs(inner(slope, step))
        if promised < gain:
            return point, covariance
        length = _safe_length(sample, point.mu, step)
        while is_fresh or number < reused:
            theta = copied(point.theta)
            for a in range(len(theta)):
                theta[a] += length * step[a]
            trial = point_at(sample, theta)
            if not trial.deviance >= point.deviance:
                point = trial
                break
            length /= 2.0
            if not length * promised >= gain:  # rounding allows no more
                return point, covariance
        if is_fresh or number >= reused:
            covariance = table(0, 0)
    if not promised <= NO_MEAN:  # less is only the slow approach to an infinite estimate
        raise FloatingPointError("The fit did not converge.")
    return point, covariance_at(sample, point.mu, held)


@routine
def _surplus(y: Vector, mu: Vector, weights: Vector, left: float, dispersion: float) -> float:
    total = 0.0
    for i in range(len(y)):
        shrink = 1.0 / (1.0 + dispersion * mu[i])
        total += weights[i] * shrink * ((y[i] - mu[i]) * (y[i] - mu[i]) * shrink - left * mu[i])
    return total


@routine_entry
def estimate_dispersion(y: Vector, mu: Vector, weights: Vector, left: float) -> float:
    """Match the squared Pearson residuals to the share of their variance that is `left`.

    This bisects the logarithm of the dispersion.
    """
    low, high = 1e-12, 1.0 / SMALLEST_SIZE
    if _surplus(y, mu, weights, left, 0.0) <= 0.0:
        return 0.0
    if _surplus(y, mu, weights, left, high) >= 0.0:
        return high
    while high > low * (1.0 + _DISPERSION_TOL):
        middle = math.sqrt(low * high)
        if _surplus(y, mu, weights, left, middle) > 0.0:
            low = middle
        else:
            high = middle
    return low
