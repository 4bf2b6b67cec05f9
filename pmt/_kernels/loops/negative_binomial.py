"""The negative binomial's formulas for one count, which every loop over counts shares.

A count with the mean mu = exp(eta) has the variance mu + dispersion * mu^2, and its size is
1 / dispersion. Its log mass is `log_coefficient + log_kernel - log y!`.

Three fits use them, and each maximises something else: `quasi` the quasi-likelihood under
constraints, `mixture` a likelihood over the size and the share of outliers, and `extended_rows`
one with predictors for the zeros and the size. `solver.loss` has the solver's vectorised form.
"""

from pmt._kernels.compiling.jit import inline_kernel
from pmt._kernels.loops.special import log, log1p

GammaTerms = tuple[float, float, float]  # log gamma and its two derivatives, as `gamma_terms` gives


@inline_kernel
def log_coefficient(y: float, log_size: float, of_sum: GammaTerms, of_size: GammaTerms) -> float:
    """Return log(gamma(y + size) / gamma(size) / size^y), which does not depend on the mean."""
    return of_sum[0] - of_size[0] - y * log_size


@inline_kernel
def log_kernel(y: float, eta: float, mu: float, size: float) -> float:
    """Return the part of the log mass that depends on the mean, for a finite size."""
    return y * eta - (y + size) * log1p(mu * (1.0 / size))


@inline_kernel
def half_deviance(y: float, eta: float, mu: float, dispersion: float) -> float:
    """Return the log mass at the mean y, less the log mass at the mean mu."""
    rest = y - mu
    if dispersion > 0.0:
        rest = (y + 1.0 / dispersion) * log((1.0 + dispersion * y) / (1.0 + dispersion * mu))
    return y * (log(y if y > 0.0 else 1.0) - eta) - rest


@inline_kernel
def score(y: float, mu: float, dispersion: float) -> float:
    """Return the derivative of the log mass in eta."""
    return (y - mu) / (1.0 + dispersion * mu)


@inline_kernel
def curvature(y: float, mu: float, dispersion: float) -> float:
    """Return minus the second derivative of the log mass in eta."""
    shrink = 1.0 / (1.0 + dispersion * mu)
    return mu * shrink * (1.0 + dispersion * y) * shrink


@inline_kernel
def size_derivatives(
    y: float, mu: float, size: float, of_sum: GammaTerms, of_size: GammaTerms
) -> tuple[float, float, float]:
    """Differentiate the log mass in log size: once, then also in eta, and twice."""
    shrink = 1.0 / (1.0 + mu / size)
    slope = shrink * (y - mu)
    once = size * (of_sum[1] - of_size[1] - log1p(mu / size)) - slope
    twice = once + size * size * (of_sum[2] - of_size[2]) + shrink * (mu + slope)
    return once, slope * (1.0 - shrink), twice
