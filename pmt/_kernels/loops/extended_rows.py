"""Each row's likelihood under the model of `objective.extended_counts`, and its derivatives.

A row has three explanations: an extra zero, a count, or an outlier. Its four predictors are log nu,
logit psi, log size and logit e.
"""

import math

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Table, Vector
from pmt._kernels.compiling.jit import kernel
from pmt._kernels.loops import negative_binomial
from pmt._kernels.loops.mixture import LARGEST_SIZE, WIDEST_ETA
from pmt._kernels.loops.special import gamma_terms, log, log1p
from pmt._kernels.loops.vectors import table
from pmt._kernels.solver.loss import exp

MEAN, ZERO, SIZE, OUTLIER = PARTS = range(4)
# Rows of the result. Three are the explanations' probabilities, given the count. From SCORES come
# the four derivatives of the log-likelihood, and from INFORMATION minus the 16 second ones.
LOG_LIKELIHOOD, MU, PSI, ROW_SIZE, SHARE, EXTRA_ZERO, COUNTED, OUTLYING, SCORES = range(9)
INFORMATION = SCORES + 4


@kernel
def _logistic(x: float) -> tuple[float, float, float]:
    """Return the probability whose logit is x, its logarithm, and its complement's."""
    if x == -math.inf:
        return 0.0, x, 0.0
    small = math.exp(-abs(x))
    common = log1p(small)
    return (small if x < 0.0 else 1.0) / (1.0 + small), min(x, 0.0) - common, -max(x, 0.0) - common


@kernel
def _exp_to_zero(x: float) -> float:
    """Return exp of a number that is not positive. It must reach 0, unlike `loss.exp`."""
    return 1.0 if x == 0.0 else 0.0 if x < -745.0 else math.exp(x)


@kernel
def _differentiate(
    out: Table, i: int, slope: float, by_size: float, second: tuple[float, float, float]
) -> None:
    """Fill in row i's scores, and its information by Louis's identity.

    That is minus the expected second derivatives if the explanation were known, less the variance
    of the scores over the explanations. The arguments are the derivatives of the count's log mass:
    in log mu, in log size, and the three second ones.
    """
    psi, e = out[PSI, i], out[SHARE, i]
    zero, counted, outlying = out[EXTRA_ZERO, i], out[COUNTED, i], out[OUTLYING, i]
    if_zero, if_outlying = (0.0, 1.0 - psi, 0.0, -e), (0.0, 0.0, 0.0, 1.0 - e)
    if_counted = (slope, psi * (slope - 1.0), by_size, -e)
    by_mean, crossed, by_sizes = counted * second[0], counted * second[1], counted * second[2]
    by_zeros = psi * psi * by_mean + psi * (1.0 - psi) * (counted * (slope - 1.0) - zero)
    known = (
        (by_mean, psi * by_mean, crossed, 0.0),
        (psi * by_mean, by_zeros, psi * crossed, 0.0),
        (crossed, psi * crossed, by_sizes, 0.0),
        (0.0, 0.0, 0.0, -e * (1.0 - e)),
    )
    for p in range(4):
        score = zero * if_zero[p] + counted * if_counted[p] + outlying * if_outlying[p]
        out[SCORES + p, i] = score
        for q in range(p + 1):
            other = out[SCORES + q, i]
            variance = zero * (if_zero[p] - score) * (if_zero[q] - other)
            variance += counted * (if_counted[p] - score) * (if_counted[q] - other)
            variance += outlying * (if_outlying[p] - score) * (if_outlying[q] - other)
            out[INFORMATION + 4 * p + q, i] = -known[p][q] - variance
            out[INFORMATION + 4 * q + p, i] = -known[p][q] - variance


@routine_entry
def evaluate(y: Vector, log_factorial: Vector, predictors: Table, log_g: Vector) -> Table:
    """Return the rows that this module names, with a column for each of n counts. For each:

    1. Turn its `predictors` (4, n) into parameters, unless they are the last row's.
    2. Find the log mass of the count, and the probability of each explanation.
    3. Differentiate.
    """
    out, widest = table(INFORMATION + 16, len(y)), math.log(LARGEST_SIZE)
    zeros = outliers = of_size = (0.0, 0.0, 0.0)
    size, log_size = math.inf, math.inf
    for i in range(len(y)):
        if i == 0 or predictors[ZERO, i] != predictors[ZERO, i - 1]:
            zeros = _logistic(predictors[ZERO, i])
        if i == 0 or predictors[OUTLIER, i] != predictors[OUTLIER, i - 1]:
            outliers = _logistic(predictors[OUTLIER, i])
        if predictors[SIZE, i] < math.inf and predictors[SIZE, i] != log_size:
            log_size = min(max(predictors[SIZE, i], -widest), widest)
            size = math.exp(log_size)
            of_size = gamma_terms(size)

        log_mu = min(predictors[MEAN, i] - zeros[2], WIDEST_ETA)
        mu, of_sum, log_count = exp(log_mu), of_size, -log_factorial[i]
        if size == math.inf:
            log_count += y[i] * log_mu - mu
        else:
            of_sum = gamma_terms(y[i] + size) if y[i] > 0.0 else of_size
            log_count += negative_binomial.log_coefficient(y[i], log_size, of_sum, of_size)
            log_count += negative_binomial.log_kernel(y[i], log_mu, mu, size)
        as_zero = outliers[2] + zeros[1] if y[i] == 0.0 else -math.inf
        as_count, as_outlier = outliers[2] + zeros[2] + log_count, outliers[1] + log_g[i]
        top = max(as_zero, max(as_count, as_outlier))
        masses = (
            _exp_to_zero(as_zero - top),
            _exp_to_zero(as_count - top),
            _exp_to_zero(as_outlier - top),
        )
        total = masses[0] + masses[1] + masses[2]
        out[LOG_LIKELIHOOD, i], out[MU, i], out[ROW_SIZE, i] = top + log(total), mu, size
        out[PSI, i], out[SHARE, i] = zeros[0], outliers[0]
        for c in range(3):
            out[EXTRA_ZERO + c, i] = masses[c] / total

        mu = mu if masses[1] > 0.0 else 1.0  # an outlier's mean can be anything
        by_size = crossed = by_sizes = 0.0
        if size < 0.99 * LARGEST_SIZE:  # beyond its bound, the size changes nothing
            by_size, crossed, by_sizes = negative_binomial.size_derivatives(
                y[i], mu, size, of_sum, of_size
            )
        slope = negative_binomial.score(y[i], mu, 1.0 / size)
        by_mean = -negative_binomial.curvature(y[i], mu, 1.0 / size)
        _differentiate(out, i, slope, by_size, (by_mean, crossed, by_sizes))
    return out
