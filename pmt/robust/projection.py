"""From the posterior to one sparse set of coefficients.

If the evidence is clear, that is the plain fit on the probable variables. Otherwise it is the
projection of the posterior mean on as few variables as imitate it well.

References
----------
Piironen, Paasiniemi and Vehtari (2020). Projective inference in high-dimensional problems:
prediction and feature selection. Electronic Journal of Statistics 14, 2155-2197.
"""

import numpy as np

from pmt.arrays import FloatArray
from pmt.loops.matrices import positive_inverse
from pmt.robust.sampler import Posterior

PROBABLE = 0.8  # the plain fit has the variables with at least this probability
CLEAR = 0.5  # of the posterior variance: its largest squared distance from the posterior mean
SLACK = 1.0  # the projection's, in deviance: what it costs to estimate one more slope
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
    own, beta = information[:k, :k], np.zeros(len(posterior.mean))
    beta[visited[:k]] = mean[:k]
    if k < len(visited):
        inverse = positive_inverse(own + np.diag(_RIDGE * own.diagonal()))
        beta[visited[:k]] += inverse @ (information[:k, k:] @ mean[k:])
    return beta


def sparsest(posterior: Posterior) -> tuple[float, FloatArray]:
    """Return the highest threshold whose projection is near enough, and that projection."""
    for threshold in THRESHOLDS:
        beta = project(posterior, threshold)
        if posterior.distance(beta) * posterior.variance <= SLACK:
            break
    return threshold, beta
