"""From the posterior to one sparse set of coefficients.

If the evidence is clear, that is the plain fit on the probable variables. Otherwise it is the
projection of the posterior mean on as few variables as imitate it well.

References
----------
Piironen, Paasiniemi and Vehtari (2020). Projective inference in high-dimensional problems:
prediction and feature selection. Electronic Journal of Statistics 14, 2155-2197.
"""

import numpy as np

from pmt._kernels.loops.matrices import positive_inverse
from pmt.arrays import FloatArray
from pmt.fitting.averaging.sampler import Posterior

PROBABLE = 0.8  # the plain fit has the variables with at least this probability
# Squared distances from the posterior mean, in deviance. To estimate a coefficient costs 1.
_CLEAR = 0.5  # that the plain fit may have for each coefficient, and for the dispersion
_SLACK = 0.3  # that the projection may have
THRESHOLDS = (
    0.99,
    0.9,
    PROBABLE,
    0.65,
    0.5,
    0.4,
    0.3,
    0.2,
    0.14,
    0.1,
    0.07,
    0.05,
    0.03,
    0.02,
    0.01,
    0.0,
)
_RIDGE = 1e-6  # of the information's diagonal, for columns that repeat others


def project(posterior: Posterior, threshold: float) -> FloatArray:
    """Return the nearest coefficients to the mean that use only variables of this probability."""
    visited, information = posterior.visited, posterior.information
    k, mean = np.count_nonzero(posterior.inclusion[visited] >= threshold), posterior.mean[visited]
    kept_information, beta = information[:k, :k], np.zeros(len(posterior.mean))
    beta[visited[:k]] = mean[:k]
    if k < len(visited):
        inverse = positive_inverse(kept_information + np.diag(_RIDGE * kept_information.diagonal()))
        beta[visited[:k]] += inverse @ (information[:k, k:] @ mean[k:])
    return beta


def is_clear(posterior: Posterior, plain: FloatArray) -> bool:
    """Tell whether the plain fit is near enough to the posterior mean to stand for it.

    If outliers inform the slopes, only the choice of variables must be clear. The plain fit does
    without those rows, which is safer.
    """
    beta = project(posterior, PROBABLE) if posterior.uses_outliers else plain
    return posterior.distance(beta) < _CLEAR * (int(np.count_nonzero(plain)) + 1)


def sparsest(posterior: Posterior) -> tuple[float, FloatArray]:
    """Return the highest threshold whose projection is near enough, and that projection."""
    for threshold in THRESHOLDS:
        beta = project(posterior, threshold)
        if posterior.distance(beta) <= _SLACK:
            break
    return threshold, beta
