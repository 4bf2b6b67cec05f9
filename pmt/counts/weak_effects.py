"""Weak effects: a strict criterion drops what the lasso keeps shrunk, so the two may be mixed.

Both are judged by approximate leave-one-out predictions (Rahnama Rad and Maleki, 2020), and mixed
as in stacking (Breiman, 1996).
"""

from dataclasses import dataclass

import numpy as np

from pmt.arrays import FloatArray
from pmt.counts.em import MixtureModel
from pmt.loops import quadratic
from pmt.loops.em import POISSON, MixtureFit
from pmt.loops.matrices import column_squares
from pmt.loops.mixture import MOST_STEPS
from pmt.search.penalized.path import PathFinder, Trace

_PATH_PRICE = 2.5  # of a degree of freedom, where the path ends: a little beyond AIC's choice
_LASSO_TOL = 1e-4
_LASSO_SHARES = np.linspace(0, 1, 4)
_MOST_DF = 0.45  # of n: nearer saturation, the approximation fails
_STRIDE = 2  # the held-out deviance is flat, so every other strength is enough
_GCV_ROWS_PER_COLUMN = 8  # with so many, one hat value for all rows is enough to choose a strength


@dataclass(frozen=True)
class LassoPath:
    """The lasso of the weighted likelihood, with each fit's held-out deviance."""

    trace: Trace
    deviance: FloatArray
    held_out: FloatArray  # each row's eta, at the best strength

    @property
    def best(self) -> int:
        """The number of the strength that predicts best."""
        return int(self.deviance.argmin())


def _held_out(mixture: MixtureModel, fit: MixtureFit, beta: FloatArray) -> FloatArray:
    """Return each row's eta after one Newton step away from that row."""
    return quadratic.held_out(mixture.bound, beta, fit.posterior, mixture.data.is_tall)


def lasso_path(mixture: MixtureModel, fit: MixtureFit) -> LassoPath:
    """Trace the lasso, with the weights and the size of `fit`."""
    problem = mixture.problem(fit.posterior)
    scale, starts = 2 * problem.data.n, np.zeros((0, len(fit.beta)))
    finder = PathFinder(problem, starts, scale=scale, tol=_LASSO_TOL, max_iter=2 * MOST_STEPS)
    trace, _ = finder.tune(_PATH_PRICE / scale)
    is_dense = trace.fits.df > _MOST_DF * problem.data.n
    trace = trace.take(slice(max(int(is_dense.argmax()), 1) if is_dense.any() else None))
    trace = trace.take(slice(None, None, _STRIDE))
    betas, data = trace.fits.betas.copy(), mixture.data
    roughly = data.is_tall or bool(data.n_rows > _GCV_ROWS_PER_COLUMN * trace.fits.df.max())
    deviance = quadratic.held_out_deviances(mixture.bound, betas, fit.posterior, roughly)
    best = _held_out(mixture, fit, betas[deviance.argmin()])
    return LassoPath(trace, deviance, best)


def _z_statistics(mixture: MixtureModel, fit: MixtureFit) -> FloatArray:
    """Return |z| for each selected column."""
    model = quadratic.quadratic_model(mixture.bound, fit)
    variance = np.maximum(column_squares(model.root), 1e-300)
    return (np.abs(fit.beta[model.active]) / np.sqrt(variance))[
        mixture.data.factors[model.active] > 0
    ]


def lasso_share(
    mixture: MixtureModel, fit: MixtureFit, path: LassoPath, costs: FloatArray
) -> float:
    """Return how much of the lasso to mix into `fit`: none, unless that clearly predicts better.

    `costs` holds the criterion's charge for each number of columns.
    """
    strict, lasso = _held_out(mixture, fit, fit.beta), path.held_out
    mixes = (
        mixture.mix(strict + share * (lasso - strict), fit.posterior.size)
        for share in _LASSO_SHARES
    )
    deviance = -2 * np.array([mixture.evidence(posterior) for posterior in mixes])
    # Keeping a column only if |z| > t adds t phi(z - t) degrees of freedom (Tibshirani, 2015).
    z = _z_statistics(mixture, fit)
    t = np.sqrt(np.diff(costs)[max(len(z) - 1, 0)])
    deviance += (
        (1 - _LASSO_SHARES) * 2 * np.sum(t * np.exp(-((z - t) ** 2) / 2)) / np.sqrt(2 * np.pi)
    )
    # A useless lasso hardly ever gains a column's price. With p > n, missing effects look like
    # overdispersion, so then any gain will do.
    is_suspect = mixture.data.p > mixture.data.n and fit.posterior.size < POISSON
    pays = deviance[0] - deviance.min() > (0 if is_suspect else t**2)
    return float(_LASSO_SHARES[deviance.argmin()]) if pays else 0.0
