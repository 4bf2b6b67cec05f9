"""Residuals, and the paper's bootstrap rule for outliers."""

from collections.abc import Callable, Sequence

import numpy as np
from sklearn.utils import check_random_state

from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray
from pmt.exceptions import ArgumentError
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.objective.families import Family
from pmt.fitting.objective.losses import Loss
from pmt.fitting.search.data.scaling import standardize
from pmt.fitting.search.problem import Problem

RandomState = int | Sequence[int] | np.random.Generator | np.random.RandomState | None

Simulator = Callable[[IntArray, np.random.Generator], FloatArray]  # draws responses for some rows

_LIMITS = s.Limits(tol=1e-9, max_iter=1000)
_LARGEST_DRAWN_ETA = 40.0  # NumPy draws no Poisson counts with a larger log mean


def deviance_residuals(family: Family, y: FloatArray, eta: FloatArray) -> FloatArray:
    """Return the signed roots of the rows' deviances."""
    return np.sign(y - family.mean(eta)) * np.sqrt(np.maximum(family.deviance(y, eta), 0))


def null_deviance(likelihood: Loss, sample: Sample) -> float:
    """Return the mean deviance of the model with only an intercept and the offset."""
    data = standardize(sample, factors=np.ones(sample.X.shape[1]), robust=False)
    problem = Problem(data, likelihood)
    return 2 * float(problem.refit(problem.intercepts(), _LIMITS).loss[0])


def _generator(random_state: RandomState) -> np.random.Generator:
    """Make a generator. As in scikit-learn, None is NumPy's global state, and a state moves on."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ArgumentError(
            f"random_state={random_state!r} must be None, a whole number of at least 0, a "
            "RandomState or a Generator."
        ) from error


def bootstrap_bounds(
    family: Family,
    eta: FloatArray,
    *,
    size: int,
    random_state: RandomState,
    trials: FloatArray | None,
    simulator: Simulator | None = None,
) -> tuple[float, float]:
    """Return the extremes of `size` deviance residuals simulated from the fit."""
    rng = _generator(random_state)
    rows = rng.choice(len(eta), size)
    eta = np.minimum(eta[rows], _LARGEST_DRAWN_ETA) if family.has_log_link else eta[rows]
    if trials is None:
        y = simulator(rows, rng) if simulator else family.sample(eta, rng).astype(float)
        residuals = deviance_residuals(family, y, eta)
    else:
        counts = np.maximum(np.rint(trials[rows]), 1).astype(int)
        shares = rng.binomial(counts, family.mean(eta)) / counts
        residuals = deviance_residuals(family, shares, eta) * np.sqrt(counts)
    return float(residuals.min()), float(residuals.max())
