"""The rows' side of the averaged model: the likelihood, and Metropolis steps for its parameters.

A row is regular, a scattered outlier or an inflated one, and its class is summed out.
docs/robust.md states the model and the priors.
"""

import math
from dataclasses import dataclass

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.compiling.records import Struct
from pmt._kernels.loops import negative_binomial
from pmt._kernels.loops.mixture import BoundCounts, log_mass
from pmt._kernels.loops.random_numbers import accepts, log_uniform, normal, uniform
from pmt._kernels.loops.special import gamma_terms, log, log1p
from pmt._kernels.loops.vectors import assign, copied, inner, vector
from pmt._kernels.solver.loss import exp

COUNTS, GAMMA, GAUSSIAN, BINOMIAL = range(4)
# The entries of a vector of parameters. The first three are 0 where the model lacks them. The two
# kinds of outlier have shares, and an inflated one has the log mean PLACE + FOLLOWS * eta.
DISPERSION, SCATTERED, INFLATED, WIDTH, PLACE, FOLLOWS = range(6)
REGULAR, SCORE, CURVATURE, ETA = range(4)  # the lines of `add_row_sums`

_SCATTER = 8.0  # the scale of a continuous response's scattered outliers, in standard deviations
_LONGEST_STEP = 1.5  # of a random walk in a parameter's log
_TINY = 1e-300


@dataclass(eq=False)
class Rows(Struct):
    """The responses, and the priors of their parameters."""

    family: int
    y: Vector  # for the gamma family, its log
    frequencies: Vector
    trials: Vector  # of the binomial family
    constants: Vector  # the part of each log density that no parameter moves; not for counts
    scattered: Vector  # each density as a scattered outlier; if that is Cauchy, a factor of it
    zeros: Vector  # each probability of an extra zero; empty if there are none
    counts: BoundCounts
    limits: Table  # (4, 2): of the first four parameters' log-uniform priors; equal ones fix it
    may_be_poisson: bool
    high_eta: float  # inflated outliers with one mean lie well above this
    n: float
    log_odds_of_scattered: float = 0.0  # only where there can be no inflated outliers


@routine_entry
def log_densities(rows: Rows, eta: Vector, dispersion: float) -> Vector:
    """Return each response's log density under the family, without outliers or extra zeros."""
    if rows.family == COUNTS:
        return log_mass(rows.counts, eta, 1.0 / dispersion if dispersion > 0.0 else math.inf)
    y, trials, result = rows.y, rows.trials, copied(rows.constants)
    if rows.family == GAUSSIAN:
        precision, level = 0.5 / dispersion, 0.5 * log(dispersion)
        for i in range(len(y)):
            result[i] -= precision * (y[i] - eta[i]) ** 2 + level
    elif rows.family == GAMMA:
        shape = 1.0 / dispersion
        level = shape * (log(shape) - 1.0) - gamma_terms(shape)[0]
        for i in range(len(y)):
            result[i] += shape * (1.0 + y[i] - eta[i] - exp(y[i] - eta[i])) + level
    else:
        for i in range(len(y)):
            result[i] += y[i] * eta[i] - trials[i] * (max(eta[i], 0.0) + log1p(exp(-abs(eta[i]))))
    return result


@routine_entry
def scattered_densities(rows: Rows, eta: Vector, dispersion: float) -> Vector:
    """Return each response's density as an outlier that could lie anywhere."""
    y, result, scale = rows.y, copied(rows.scattered), _SCATTER * math.sqrt(dispersion)
    if rows.family == GAUSSIAN or rows.family == GAMMA:
        for i in range(len(y)):
            result[i] *= scale / (math.pi * (scale * scale + (y[i] - eta[i]) ** 2))
    return result


@routine_entry
def regular_densities(rows: Rows, eta: Vector, dispersion: float) -> Vector:
    """Return each response's density as a regular row, which may be an extra zero."""
    y, zeros, result = rows.y, rows.zeros, log_densities(rows, eta, dispersion)
    for i in range(len(result)):
        result[i] = exp(result[i])
    for i in range(len(zeros)):
        result[i] += zeros[i] * ((y[i] == 0.0) - result[i])
    return result


@routine
def _inflated_eta(parameters: Vector, eta: Vector) -> Vector:
    result, place, follows = vector(len(eta)), parameters[PLACE], parameters[FOLLOWS]
    for i in range(len(eta)):
        result[i] = place + follows * eta[i]
    return result


@routine_entry
def _outlier_densities(rows: Rows, parameters: Vector, eta: Vector) -> tuple[Vector, Vector]:
    """Return the densities as scattered and as inflated outliers, each times its share."""
    scattered, inflated = parameters[SCATTERED], parameters[INFLATED]
    first = scattered_densities(rows, eta, parameters[DISPERSION])
    for i in range(len(eta)):
        first[i] *= scattered
    if inflated == 0.0:
        return first, vector(len(eta))
    second = log_densities(rows, _inflated_eta(parameters, eta), parameters[WIDTH])
    for i in range(len(eta)):
        second[i] = inflated * exp(second[i])
    return first, second


@routine_entry
def log_likelihood(rows: Rows, parameters: Vector, eta: Vector) -> float:
    """Return the log-likelihood of all rows at this linear predictor."""
    frequencies, regular = rows.frequencies, 1.0 - parameters[SCATTERED] - parameters[INFLATED]
    if regular == 1.0 and len(rows.zeros) == 0:
        return inner(frequencies, log_densities(rows, eta, parameters[DISPERSION]))
    densities, total = regular_densities(rows, eta, parameters[DISPERSION]), 0.0
    scattered, inflated = _outlier_densities(rows, parameters, eta)
    for i in range(len(eta)):
        total += frequencies[i] * log(regular * densities[i] + scattered[i] + inflated[i] + _TINY)
    return total


@routine_entry
def add_derivatives(
    rows: Rows, eta: Vector, dispersion: float, weights: Vector, sums: Table
) -> None:
    """Add `weights` times each log density's SCORE in eta, and its CURVATURE, to `sums`."""
    y, trials, family = rows.y, rows.trials, rows.family
    scores, curvatures = sums[SCORE], sums[CURVATURE]
    for i in range(len(y)):
        if family == GAUSSIAN:
            score, curvature = (y[i] - eta[i]) / dispersion, 1.0 / dispersion
        elif family == GAMMA:
            curvature = exp(y[i] - eta[i]) / dispersion
            score = curvature - 1.0 / dispersion
        elif family == BINOMIAL:
            mean = trials[i] / (1.0 + exp(-eta[i]))
            score, curvature = y[i] - mean, mean / (1.0 + exp(eta[i]))
        else:
            mean = exp(eta[i])
            score = negative_binomial.score(y[i], mean, dispersion)
            curvature = negative_binomial.curvature(y[i], mean, dispersion)
        scores[i] += weights[i] * score
        curvatures[i] += weights[i] * curvature


@routine_entry
def add_row_sums(rows: Rows, parameters: Vector, eta: Vector, sums: Table) -> None:
    """Add to `sums` (4, n) each row's probability of being REGULAR, its derivatives, and its ETA.

    The derivatives are those of each class's log density, weighted by that class's probability.
    """
    y, zeros, frequencies = rows.y, rows.zeros, rows.frequencies
    share = 1.0 - parameters[SCATTERED] - parameters[INFLATED]
    densities, counted = regular_densities(rows, eta, parameters[DISPERSION]), vector(len(eta))
    scattered, inflated = _outlier_densities(rows, parameters, eta)
    for i in range(len(eta)):
        whole = share * densities[i] + scattered[i] + inflated[i] + _TINY
        regular = 1.0 - (scattered[i] + inflated[i]) / whole
        sums[REGULAR, i] += regular
        sums[ETA, i] += eta[i]
        counted[i], inflated[i] = frequencies[i] * regular, frequencies[i] * inflated[i] / whole
    for i in range(len(zeros)):
        counted[i] *= 1.0 - zeros[i] * (y[i] == 0.0) / (densities[i] + _TINY)
    add_derivatives(rows, eta, parameters[DISPERSION], counted, sums)
    if parameters[INFLATED] * parameters[FOLLOWS] > 0.0:
        add_derivatives(rows, _inflated_eta(parameters, eta), parameters[WIDTH], inflated, sums)


@routine_entry
def least_place(rows: Rows, parameters: Vector) -> float:
    """Return the lowest PLACE of inflated outliers. Any nearer, they would be a second tail."""
    factor = (4.0 + 3.0 * parameters[DISPERSION]) * (1.0 + parameters[WIDTH])
    return math.log(factor) + (1.0 - parameters[FOLLOWS]) * rows.high_eta


@routine_entry
def log_prior(rows: Rows, parameters: Vector) -> float:
    """Return the log prior, as far as it is not flat. PLACE's excess is gamma, of shape 3."""
    if parameters[INFLATED] == 0.0:
        return rows.log_odds_of_scattered * (parameters[SCATTERED] > 0.0)
    excess = parameters[PLACE] - least_place(rows, parameters)
    return 2.0 * math.log(excess) - excess - math.log(2.0) if excess > 0.0 else -math.inf


@routine_entry
def step_length(rows: Rows, rng: Indices) -> float:
    """Draw a step of a random walk, at a scale from that of a standard error upwards."""
    return normal(rng) * log_uniform(rng, min(rows.n**-0.5, _LONGEST_STEP), _LONGEST_STEP)


@routine
def _walk(rows: Rows, tried: Vector, which: int, rng: Indices) -> bool:
    """Move one parameter by a symmetric step. Tell whether that gives another possible value."""
    if which == PLACE:
        tried[PLACE] += step_length(rows, rng)
        return True
    tried[which] *= math.exp(step_length(rows, rng))
    return rows.limits[which, 0] < tried[which] < rows.limits[which, 1]


@routine
def _jump(rows: Rows, tried: Vector, which: int, rng: Indices) -> None:
    """Remove a parameter that the model has; or add it, drawn from its prior."""
    limits = rows.limits
    tried[which] = 0.0 if tried[which] else log_uniform(rng, limits[which, 0], limits[which, 1])
    if which == INFLATED:
        tried[WIDTH] = log_uniform(rng, limits[WIDTH, 0], limits[WIDTH, 1])
        tried[FOLLOWS] = 1.0 if uniform(rng) < 0.5 else 0.0
        excess = -math.log(uniform(rng) * uniform(rng) * uniform(rng))
        tried[PLACE] = least_place(rows, tried) + excess


@routine_entry
def draw_parameters(rows: Rows, parameters: Vector, eta: Vector, rng: Indices) -> float:
    """Offer each parameter a jump in or out and a step. Return the log-likelihood afterwards."""
    now = log_likelihood(rows, parameters, eta)
    for which in range(PLACE + 1):
        part = min(which, INFLATED)  # the last parameters exist only with the inflated outliers
        for jumps in (True, False):
            if rows.limits[part, 0] == rows.limits[part, 1]:
                continue
            tried = copied(parameters)
            if jumps and which == part and (which != DISPERSION or rows.may_be_poisson):
                _jump(rows, tried, which, rng)
            elif parameters[part] == 0.0 or not _walk(rows, tried, which, rng):
                continue
            drawn_from_prior = (tried[INFLATED] == 0.0) != (parameters[INFLATED] == 0.0)
            gain = 0.0 if drawn_from_prior else log_prior(rows, tried) - log_prior(rows, parameters)
            then = log_likelihood(rows, tried, eta)
            if accepts(rng, gain + then - now):
                assign(parameters, tried)
                now = then
    return now


@routine_entry
def draw_rows(rows: Rows, parameters: Vector, eta: Vector, rng: Indices) -> tuple[float, float]:
    """Draw the parameters, and then shift all of `eta`. Return the shift and the log-likelihood.

    The shift changes the intercept, whose prior is flat.
    """
    now, shift = draw_parameters(rows, parameters, eta, rng), step_length(rows, rng)
    shift *= math.sqrt(parameters[DISPERSION]) if rows.family == GAUSSIAN else 1.0
    shifted = copied(eta)
    for i in range(len(eta)):
        shifted[i] += shift
    then = log_likelihood(rows, parameters, shifted)
    if not accepts(rng, then - now):
        return 0.0, now
    assign(eta, shifted)
    return shift, then
