"""How well can Poisson counts with a minority of outliers explain a sample?"""

import math

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.loops.mixture import BoundCounts, log_mass
from pmt._kernels.loops.special import log
from pmt._kernels.loops.vectors import copied, summed, vector
from pmt._kernels.solver.loss import exp

# Up to this share of the rows is zero, or gross, or has one of these multiples of the mean.
_MOST_CONTAMINATED = 0.2
_MILD_MULTIPLES = (2.5, 3.5, 5.0, 7.0, 10.0, 14.0, 20.0)
_FIRST_SHARES = (0.1, 0.03, 0.02)  # mild, zero and gross
_EM_STEPS = 20


@routine
def _masses(counts: BoundCounts, eta: Vector, multiple: float) -> Vector:
    shifted = copied(eta)
    for i in range(len(eta)):
        shifted[i] += math.log(multiple)
    result = log_mass(counts, shifted, math.inf)
    for i in range(len(eta)):
        result[i] = exp(result[i])
    return result


@routine_entry
def contaminated_likelihood(counts: BoundCounts, eta: Vector) -> float:
    """Return the highest log-likelihood at `eta` (n,), over the multiples of the mean.

    For each multiple, EM estimates the shares of mild outliers, of zeros and of gross outliers.
    """
    y, weights, n, highest = counts.y, counts.weights, summed(counts.weights), -math.inf
    regular, zero, gross = _masses(counts, eta, 1.0), vector(len(y)), vector(len(y))
    for i in range(len(y)):
        zero[i], gross[i] = 1.0 if y[i] == 0.0 else 0.0, exp(counts.outlier_log_mass[i])
    for multiple in _MILD_MULTIPLES:
        mild, total = _masses(counts, eta, multiple), 0.0
        a, b, c = _FIRST_SHARES
        for _ in range(_EM_STEPS):
            of_mild = of_zero = of_gross = 0.0
            for i in range(len(y)):
                mixed = (1.0 - a - b - c) * regular[i] + a * mild[i] + b * zero[i] + c * gross[i]
                weight = weights[i] / (n * mixed)
                of_mild, of_zero = of_mild + weight * mild[i], of_zero + weight * zero[i]
                of_gross += weight * gross[i]
            a, b, c = a * of_mild, b * of_zero, c * of_gross
            cut = min(_MOST_CONTAMINATED / max(a + b + c, 1e-300), 1.0)
            a, b, c = cut * a, cut * b, cut * c
        for i in range(len(y)):
            mixed = (1.0 - a - b - c) * regular[i] + a * mild[i] + b * zero[i] + c * gross[i]
            total += weights[i] * log(mixed)
        highest = max(highest, total)
    return highest
