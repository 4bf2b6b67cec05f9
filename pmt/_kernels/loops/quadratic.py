"""The weighted least squares problem that a mixture's likelihood resembles near a fit."""

from typing import NamedTuple

from pmt._kernels.compiling.entries import routine_entry
from pmt._kernels.compiling.hints import Indices, Table, Vector
from pmt._kernels.compiling.jit import routine
from pmt._kernels.loops import negative_binomial
from pmt._kernels.loops.column_sums import active_columns, squared_lengths, weighted_gram
from pmt._kernels.loops.em import BoundMixture, MixtureFit
from pmt._kernels.loops.matrices import inverse_root
from pmt._kernels.loops.mixture import MixturePosterior
from pmt._kernels.loops.vectors import vector
from pmt._kernels.solver.loss import exp

NEGLIGIBLE = 1e-9  # as a share: it is rounding error

_LARGEST_ETA = 100.0  # so that a squared mean is still a double


class Quadratic(NamedTuple):
    """With Z the `active` columns, the rows of `root @ Z` are orthonormal under `curvature`."""

    active: Indices  # (k,)
    slope: Vector  # (n,), of the weighted log-likelihood
    curvature: Vector  # (n,): the expected one
    root: Table  # (rank, k)
    variances: Vector  # (n,), of each row's eta. Times its curvature, this is its hat value


@routine
def _derivatives(
    model: BoundMixture, eta: Vector, posterior: MixturePosterior
) -> tuple[Vector, Vector]:
    y, weights, dispersion = model.counts.y, model.counts.weights, 1.0 / posterior.size
    slope, curvature = vector(len(eta)), vector(len(eta))
    for i in range(len(eta)):
        mu, weight = exp(min(eta[i], _LARGEST_ETA)), weights[i] * posterior.regular[i]
        slope[i] = weight * negative_binomial.score(y[i], mu, dispersion)
        curvature[i] = weight * negative_binomial.curvature(mu, mu, dispersion)  # at y = E y
    return slope, curvature


@routine_entry
def quadratic_model(model: BoundMixture, fit: MixtureFit) -> Quadratic:
    """Return the second-order expansion of the weighted likelihood in a fit's active columns."""
    X, active = model.problem.X, active_columns(fit.beta, model.problem.pen.factors)
    slope, curvature = _derivatives(model, fit.eta, fit.posterior)
    root = inverse_root(weighted_gram(X, active, curvature), NEGLIGIBLE)
    return Quadratic(active, slope, curvature, root, squared_lengths(X, active, root))
