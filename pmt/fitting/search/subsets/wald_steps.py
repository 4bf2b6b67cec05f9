"""Many changes to a support at once, judged by a quadratic model of the loss at one fit.

That is Wald's and Rao's tests in place of refits, as in Lawless and Singhal (1978).
`costs` holds the criterion's charge, in mean loss, for each number of optional columns.
"""

import numpy as np
from scipy.linalg import blas

from pmt._kernels.solver import structures as s
from pmt._kernels.solver.fits import SEED
from pmt.arrays import FloatArray
from pmt.fitting.search.data import sparse_columns
from pmt.fitting.search.problem import Problem

_RIDGE = 1e-10  # of the mean curvature: a collinear column then costs nothing to drop
_FEWEST_TRIED = 20  # columns; a large support tries as many as it has
_HOPEFUL = 0.5  # of the price: a column that promises this much is added, since pruning follows


def _inverse(hessian: FloatArray) -> FloatArray:
    return np.linalg.inv(hessian + _RIDGE * hessian[0, 0] * np.eye(len(hessian)))


def pruned(problem: Problem, beta: FloatArray, costs: FloatArray) -> FloatArray:
    """Drop the least useful column of an unpenalized fit, again and again, while that pays."""
    data, active = problem.data, np.flatnonzero((beta != 0) | (problem.data.factors == 0))
    V = np.asfortranarray(
        _inverse(sparse_columns.gram(data.X[active], problem.rows(beta)[s.CURVATURE]))
    )
    b, stays, is_optional = beta[active], np.ones(len(active), bool), data.factors[active] > 0
    for size in range(np.count_nonzero(is_optional), 0, -1):
        rises = np.where(stays & is_optional, b**2 / (2 * np.maximum(V.diagonal(), 1e-300)), np.inf)
        if rises[j := rises.argmin()] > costs[size] - costs[size - 1]:
            break
        column, stays[j] = V[:, j].copy(), False
        b -= column * b[j] / column[j]
        V = blas.dger(-1 / column[j], column, column, a=V, overwrite_a=True)
    result = np.zeros(len(beta))
    result[active[stays]] = b[stays]
    return result


def extended(problem: Problem, beta: FloatArray, costs: FloatArray) -> FloatArray:
    """Add the columns that would nearly pay their price, each on its own."""
    data, active = problem.data, np.flatnonzero((beta != 0) | (problem.data.factors == 0))
    gradient = problem.gradient(beta)
    gradient[active], k = 0.0, len(active)
    tried = np.argsort(-np.abs(gradient), kind="stable")[: max(k, _FEWEST_TRIED)]
    tried = tried[gradient[tried] != 0]
    H = sparse_columns.gram(data.X[np.append(active, tried)], problem.bound.w.rows[s.CURVATURE])
    unexplained = H.diagonal()[k:] - np.einsum(
        "at,at->t", H[:k, k:], _inverse(H[:k, :k]) @ H[:k, k:]
    )
    gains = gradient[tried] ** 2 / (2 * np.maximum(unexplained, _RIDGE * H[0, 0]))
    size = min(int(np.count_nonzero(data.factors[active])), len(costs) - 2)
    result = beta.copy()
    result[tried[gains > _HOPEFUL * (costs[size + 1] - costs[size])]] = SEED
    return result
