"""Weak effects: a strict criterion drops what the lasso keeps shrunk, so the two may be mixed.

Both are judged by approximate leave-one-out predictions (Rahnama Rad and Maleki, 2020), and mixed
as in stacking (Breiman, 1996).
"""

from dataclasses import dataclass

import numpy as np

from pmt.arrays import FloatArray
from pmt.counts.em import POISSON, MixtureFit, MixtureModel
from pmt.counts.leverage_candidates import inverse_root
from pmt.counts.leverage_guard import derivatives, quadratic_model
from pmt.objective.mixture import MOST_STEPS
from pmt.search.data.columns import gram
from pmt.search.penalized.path import PathFinder, Trace

_PATH_PRICE = 2.5  # of a degree of freedom, where the path ends: a little beyond AIC's choice
_LASSO_TOL = 1e-4
_LASSO_SHARES = np.linspace(0, 1, 4)
_MOST_DF = 0.45  # of n: nearer saturation, the approximation fails
_STRIDE = 2  # the held-out deviance is flat, so every other strength is enough
_LARGEST_HAT = 0.9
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


def _roughly_held_out(mixture: MixtureModel, fit: MixtureFit, betas: FloatArray) -> FloatArray:
    """Like `_held_out` for each row of `betas`, with one hat value for all, as in GCV."""
    etas = betas @ mixture.data.X + mixture.data.offset
    slope, curvature = derivatives(mixture, MixtureFit(betas, etas, fit.posterior))
    variance = np.count_nonzero(betas, axis=1) / curvature.sum(axis=1)
    return etas - variance[:, None] * slope / np.maximum(mixture.counts.weights, 1.0)


def _held_out(mixture: MixtureModel, fit: MixtureFit, beta: FloatArray) -> FloatArray:
    """Return each row's eta after one Newton step away from that row."""
    if mixture.data.is_tall:
        return _roughly_held_out(mixture, fit, beta[None])[0]
    eta = mixture.data.eta(beta)
    quadratic = quadratic_model(mixture, MixtureFit(beta, eta, fit.posterior))
    variance = quadratic.variances
    repeats = np.maximum(mixture.counts.weights, 1.0)  # of which only one is left out
    hats = np.minimum(variance * quadratic.curvature / repeats, _LARGEST_HAT)
    return eta - variance * quadratic.slope / repeats / (1 - hats)


def _deviance(mixture: MixtureModel, fit: MixtureFit, etas: FloatArray) -> FloatArray:
    """Under the mixture, so that no single row decides."""
    return -2 * mixture.counts.bounded_log_mass(etas, fit.posterior) @ mixture.counts.weights


def lasso_path(mixture: MixtureModel, fit: MixtureFit) -> LassoPath:
    """Trace the lasso, with the weights and the size of `fit`."""
    problem = mixture.problem(fit.posterior)
    scale, starts = 2 * problem.data.n, np.zeros((0, len(fit.beta)))
    finder = PathFinder(problem, starts, scale=scale, tol=_LASSO_TOL, max_iter=2 * MOST_STEPS)
    trace, _ = finder.tune(_PATH_PRICE / scale)
    is_dense = trace.fits.df > _MOST_DF * problem.data.n
    trace = trace.take(slice(max(int(is_dense.argmax()), 1) if is_dense.any() else None))
    trace = trace.take(slice(None, None, _STRIDE))
    betas, data = trace.fits.betas, mixture.data
    if data.n_rows > _GCV_ROWS_PER_COLUMN * trace.fits.df.max() and not data.is_tall:
        deviance = _deviance(mixture, fit, _roughly_held_out(mixture, fit, betas))
    else:
        deviance = np.array([_deviance(mixture, fit, _held_out(mixture, fit, b)) for b in betas])
    best = _held_out(mixture, fit, betas[deviance.argmin()])
    return LassoPath(trace, deviance, best)


def _z_statistics(mixture: MixtureModel, fit: MixtureFit) -> FloatArray:
    """Return |z| for each selected column."""
    data, active = mixture.data, np.flatnonzero(fit.beta)
    information = gram(data.X[active], derivatives(mixture, fit)[1])
    variance = np.maximum((inverse_root(information) ** 2).sum(axis=0), 1e-300)
    return (np.abs(fit.beta[active]) / np.sqrt(variance))[data.factors[active] > 0]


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
