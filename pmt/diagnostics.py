"""Residuals, the bootstrap outlier rule, and signs that a fit should not be trusted."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from pmt.design import Sample, standardize
from pmt.exceptions import DataWarning, PathEndWarning
from pmt.families import Family, resolve_family
from pmt.fitting import Fit
from pmt.inference import Sandwich
from pmt.losses import Loss, mt_loss
from pmt.problem import Problem
from pmt.settings import Settings
from pmt.solver import structures as s
from pmt.solver.structures import Array
from pmt.validation import check_response, column

_TOO_MANY_REJECTED = 0.25


def deviance_residuals(family: Family, y: Array, eta: Array) -> Array:
    """Return the signed roots of the rows' deviances."""
    return np.sign(y - family.mean(eta)) * np.sqrt(np.maximum(family.deviance(y, eta), 0))


def null_deviance(likelihood: Loss, sample: Sample) -> float:
    """Return the mean deviance of the model with only an intercept and the offset."""
    problem = Problem(standardize(sample, np.ones(sample.X.shape[1]), False), likelihood)
    return 2 * float(problem.refit(problem.intercepts(), s.Limits(1e-9, 1000, 0)).loss[0])


def bootstrap_bounds(family: Family, eta: Array, size: int, seed: Any) -> tuple[float, float]:
    """Return the extremes of `size` deviance residuals simulated from the fit."""
    rng = np.random.default_rng(seed)
    eta = rng.choice(np.minimum(eta, 40.0) if family.has_log_link else eta, size)
    residuals = deviance_residuals(family, family.sample(eta, rng).astype(float), eta)
    return float(residuals.min()), float(residuals.max())


def robust_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Return minus the mean MT loss, for `scoring=` in scikit-learn's searches.

    The loss has the default c of the estimator's family (Poisson if it names none), so scores are
    comparable across estimators, and no test row can move the score by more than 1/n.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> from sklearn.model_selection import GridSearchCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 5))
    >>> y = rng.poisson(np.exp(1 + X[:, 0]))
    >>> grid = {"alpha": [0.01, 10.0]}
    >>> GridSearchCV(pmt.MTRegressor(), grid, scoring=pmt.robust_scorer).fit(X, y).best_params_
    {'alpha': 0.01}
    """
    final = getattr(estimator, "best_estimator_", estimator)
    while hasattr(final, "steps"):
        final = final.steps[-1][1]
    family = resolve_family(getattr(final, "family", "poisson"))
    mean = np.asarray(estimator.predict(X), dtype=float)
    y = column("y", y, len(mean))
    check_response(y, family)
    with np.errstate(divide="ignore"):
        eta = np.nan_to_num(family.link(np.maximum(mean, 0) if family.has_log_link else mean),
                            posinf=100.0, neginf=-100.0)  # fmt: skip
    losses = mt_loss(family, None, "bisquare").rows(y, eta)[s.VALUE]
    return -float(np.average(losses, weights=column("sample_weight", sample_weight, len(y), 1.0)))


def _undetermined(fit: Sandwich, curvature: Array, tol: float) -> int | None:
    """Return the main coefficient of an unpenalized direction in which the loss is flat."""
    flat = fit.penalty.kind in (s.SCAD, s.MCP, s.SIGN)
    free = np.arange(len(fit.beta)) if flat else (fit.strengths == 0).nonzero()[0]
    floor = max(1e-9, 100 * min(tol, 1e-4) ** 2)
    # For counts, 1e-3 / n is a standard error of about 30 on the standardized scale.
    floor = max(floor, 1e-3 / len(fit.y)) if fit.loss.family.counts else floor * curvature.sum()
    if len(free) == 1:
        return 0 if curvature.sum() <= floor else None
    Z = fit.Z[free]
    sizes, directions = np.linalg.eigh((Z * curvature) @ Z.T)
    if sizes[0] > floor or np.average((directions[:, 0] @ Z) ** 2, weights=fit.weights) < 1e-6:
        return None
    return int(free[1 + np.abs(directions[1:, 0]).argmax()]) if curvature.sum() > floor else 0


def warn_about(model: Any, fit: Fit, settings: Settings, rejected: float) -> None:
    """Raise a warning for each doubt about a finished fit."""

    def warn(message: str, category: type[Warning] = DataWarning) -> None:
        warnings.warn(message, category, stacklevel=4)

    tuned, design, sandwich = fit.tuned, fit.design, model._sandwich
    if not model.converged_:
        warn(
            f"The fit did not converge to tol={settings.tol:g} in max_iter={settings.max_iter} "
            "steps. Raise max_iter or tol, or use a stronger penalty.",
            ConvergenceWarning,
        )
    elif not tuned.folds_converged:
        warn("A cross-validation fit did not converge. Raise max_iter.", ConvergenceWarning)
    if 0 < tuned.best == len(tuned.criterion) - 1 and model.alpha_ > 0 and not settings.relax:
        warn(
            f"Tuning chose alpha={model.alpha_:.3g}, the smallest on the path. The data may need "
            "no penalty, or be more dispersed than the family allows.",
            PathEndWarning,
        )
    tunes = settings.relax or settings.alphas is None or len(settings.alphas) > 1
    if tunes and design.n < 0.5 * design.n_rows and not settings.criterion.startswith("cv"):
        warn(
            f"sample_weight sums to {design.n:.3g}, which the criterion takes for the sample size. "
            f"If the weights are relative, scale them to sum to {design.n_rows}."
        )
    if len(fit.aliased):
        names = ", ".join(model._names()[fit.aliased])
        warn(f"Collinear with earlier unpenalized columns, and so set to 0: {names}.")
    if rejected > _TOO_MANY_REJECTED:
        warn(
            f"The fit rejects {rejected:.0%} of the rows, so {sandwich.loss.family} is probably "
            "the wrong family (for overdispersed counts, try pmt.NegativeBinomial), or the model "
            "is missing variables."
        )
    curvature = Problem(design, sandwich.loss).rows(fit.final.fits.betas[fit.row])[s.CURVATURE]
    if (worst := _undetermined(sandwich, curvature, settings.tol)) is not None:
        name = model._names()[sandwich.active[worst - 1]] if worst else "the intercept"
        warn(
            f"The data do not determine the coefficient of {name}, so its value is arbitrary: the "
            "rows that bear on it are rejected as outliers, or all have y = 0 (separation)."
        )
