"""Information criteria and robust cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import joblib
import numpy as np
from sklearn.model_selection import GroupKFold, KFold, check_cv

from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray, Mask
from pmt.fitting import progress
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Splitter
from pmt.fitting.objective.losses import Loss
from pmt.fitting.search.data.standardized import Standardized
from pmt.pickling import Stored

Fold = tuple[IntArray, IntArray]  # training rows, and test rows


@dataclass(frozen=True)
class Path(Stored):
    """The fits along the path, by falling strength; `MTRegressor.path_` is one.

    Attributes
    ----------
    alphas, intercepts, df, objective, converged : ndarray of shape (n_alphas,)
    coefs : ndarray of shape (n_alphas, n_features)
        On the scale of the user's columns.
    criterion : ndarray of shape (n_alphas,)
        The information criterion, or the mean held-out loss.
    criterion_se : ndarray or None
        The standard error of the held-out loss, under cross-validation.
    best_index : int
    """

    alphas: FloatArray
    intercepts: FloatArray
    coefs: FloatArray
    df: FloatArray
    objective: FloatArray
    converged: Mask
    criterion: FloatArray
    criterion_se: FloatArray | None
    best_index: int


def complexity(criterion: str, data: Standardized, gamma: float) -> float:
    """Return C in `kappa n mean(loss) + C df`.

    EBIC is that of Chen and Chen (2008), whose gamma is half of ours.
    Cross-validation uses it only to end the path, and so takes a value well below AIC's.
    """
    log_n = math.log(max(data.n, 2.0))
    extended = log_n + gamma * math.log(max(data.p, 1))
    return {"aic": 2.0, "bic": log_n, "ebic": extended}.get(criterion, 1.0)


def make_folds(cv: Splitter, sample: Sample) -> list[Fold]:
    """Return training and test rows. A number of folds means a fixed shuffle, or whole groups."""
    if isinstance(cv, Integral):
        if not 2 <= int(cv) <= len(sample.y):
            raise ValueError(f"cv={cv} must be from 2 to the number of rows, {len(sample.y)}.")
        cv = KFold(cv, shuffle=True, random_state=0) if sample.groups is None else GroupKFold(cv)
    folds = [
        (train, test)
        for train, test in check_cv(cv).split(sample.X, sample.y, sample.groups)
        if sample.weights[train].any() and sample.weights[test].any()
    ]
    if not folds:
        raise ValueError(f"cv={cv!r} gives no split with both training and test rows.")
    return folds


def cross_validate(
    sample: Sample,
    loss: Loss,
    folds: list[Fold],
    fit: Callable[[Sample], tuple[FloatArray, Mask]],
    n_jobs: int | None,
) -> tuple[FloatArray, FloatArray, Mask]:
    """Return the held-out loss at each strength, its standard error, and where all fits converged.

    `fit` returns the coefficients at each strength, on the original scale, and which converged.
    """

    def score(fold: Fold) -> tuple[list[float], float, Mask]:
        test, (betas, converged) = sample.take(fold[1]), fit(sample.take(fold[0]))
        etas = betas[:, :1] + (test.X @ betas[:, 1:].T).T + test.offset
        held_out = loss.with_trials(test.trials)
        losses = [held_out.rows(test.y, eta)[s.VALUE] @ test.weights for eta in etas]
        return np.divide(losses, test.weights.sum()).tolist(), test.weights.sum(), converged

    scores = []
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator")
    for result in parallel(map(joblib.delayed(score), folds)):
        scores.append(result)
        progress.say(f"fold {len(scores)} of {len(folds)}")
    means, sizes, flags = zip(*scores, strict=True)
    mean = np.average(means, axis=0, weights=sizes)
    variance = np.average((np.array(means) - mean) ** 2, axis=0, weights=sizes)
    return mean, np.sqrt(variance / max(len(folds) - 1, 1)), np.all(flags, axis=0)
