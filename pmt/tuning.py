"""Information criteria and robust cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, check_cv

from pmt.design import Design, Sample
from pmt.losses import Loss
from pmt.solver import structures as s
from pmt.solver.structures import Array


@dataclass(frozen=True)
class Path:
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

    alphas: Array
    intercepts: Array
    coefs: Array
    df: Array
    objective: Array
    converged: Array
    criterion: Array
    criterion_se: Array | None
    best_index: int


def complexity(criterion: str, design: Design, gamma: float) -> float:
    """Return C in `kappa n mean(loss) + C df`.

    Cross-validation uses it only to end the path, and so takes a value well below AIC's.
    """
    log_n = math.log(max(design.n, 2.0))
    extended = log_n + gamma * math.log(max(design.p, 1))
    return {"aic": 2.0, "bic": log_n, "ebic": extended}.get(criterion, 1.0)


def make_folds(cv: Any, sample: Sample) -> list[tuple[Array, Array]]:
    """Return training and test rows. A number of folds means a fixed shuffle."""
    if isinstance(cv, Integral):
        if not 2 <= int(cv) <= len(sample.y):
            raise ValueError(f"cv={cv} must be from 2 to the number of rows, {len(sample.y)}.")
        cv = KFold(cv, shuffle=True, random_state=0)
    folds = [
        (train, test)
        for train, test in check_cv(cv).split(sample.X, sample.y)
        if sample.weights[train].any() and sample.weights[test].any()
    ]
    if not folds:
        raise ValueError(f"cv={cv!r} gives no split with both training and test rows.")
    return folds


def cross_validate(
    sample: Sample, loss: Loss, folds: list[tuple[Array, Array]],
    fit: Callable[[int], tuple[Array, Array]],
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Return the held-out loss at each strength, its standard error, and where all fits converged.

    `fit(k)` returns the coefficients, on the original scale, and convergence flags of fold k.
    """
    means, sizes, flags = [], [], []
    for k, (_, rows) in enumerate(folds):
        test, (betas, converged) = sample.take(rows), fit(k)
        etas = betas[:, :1] + betas[:, 1:] @ test.X.T + test.offset
        losses = [loss.rows(test.y, eta)[s.VALUE] for eta in etas]
        means.append(np.average(losses, axis=1, weights=test.weights))
        sizes.append(test.weights.sum())
        flags.append(converged)
    mean = np.average(means, axis=0, weights=sizes)
    variance = np.average((np.array(means) - mean) ** 2, axis=0, weights=sizes)
    return mean, np.sqrt(variance / max(len(folds) - 1, 1)), np.all(flags, axis=0)
