"""The compiled loops in plain NumPy. They share only the solver with the compiled ones."""

from dataclasses import replace

import numpy as np

from pmt._kernels.solver import fits


def quantile(values, weights, level=0.5):
    order = np.argsort(values)
    return values[order][
        np.cumsum(weights[order]).searchsorted(level * weights.sum() * (1 - 1e-12))
    ]


def refit(problem, beta, limits, rows=None, c=None, fraction=0.0):
    """Return the fit and its mean loss."""
    bound, beta = problem.variant(rows), beta.copy()
    if c is not None:
        bound = replace(bound, loss=replace(bound.loss, constant=c))
    fits.refit(bound, beta, fraction, limits)
    return beta, bound.w.totals[0]


def extensions(beta, gradient, count):
    score = np.abs(gradient) * (beta == 0)
    best = [j for j in 1 + np.argsort(-score[1:], kind="stable")[:count] if score[j] > 0]
    return [beta + fits.SEED * (np.arange(len(beta)) == j) for j in best]


def inverse_root(gram, negligible=1e-9):
    sizes, axes = np.linalg.eigh(gram)
    real = sizes > negligible * sizes[-1]
    return (axes[:, real] / np.sqrt(sizes[real])).T
