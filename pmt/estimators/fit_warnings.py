"""Signs that a finished fit should not be trusted. Each becomes a warning."""

import math
from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from pmt._kernels.loops.residuals import harmless_gain
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray, Mask, Names
from pmt.estimators.overdispersion import lost_tail, overdispersion
from pmt.exceptions import DataWarning, PathEndWarning
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.objective.families import Binomial, Family, Gaussian, NegativeBinomial, Poisson
from pmt.fitting.objective.losses import Likelihood, Loss, mt_loss
from pmt.fitting.search.data.sparse_columns import gram
from pmt.fitting.search.data.standardized import Standardized
from pmt.fitting.search.labels import is_nearly_binary
from pmt.fitting.search.penalized_fit import TunedFit
from pmt.fitting.search.problem import Problem
from pmt.inference.sandwich import Sandwich

TOO_MANY_REJECTED = 0.25
_BLIND_SIZE = 0.4  # counts of size 0.5 to 1 look like this once a tenth are 20 times too large
_WILD_FACTOR = 3  # a prediction this many times beyond every regular row is an extrapolation
_LOST_ROWS = 4  # fewer could be outliers that a start happens to fit
_RIVAL_LIMITS = s.Limits(tol=1e-3, max_iter=25)
_FLAT_COUNTS = 1e-3  # this summed curvature gives a standardized slope an error of 30
_COLLINEAR = 1e-6  # a direction with less variance is flat because of X, not of the fit


def unconverged(settings: Settings) -> Warning:
    """Return the warning for a fit that stopped short of its tolerance."""
    return ConvergenceWarning(
        f"The fit did not converge to tol={settings.tol:g} in max_iter={settings.max_iter} "
        "steps. Raise max_iter or tol, or use a stronger penalty."
    )


def about_tuning(fit: TunedFit, settings: Settings) -> Iterator[Warning]:
    """Did the solver converge, and could the criterion choose freely?"""
    tuned = fit.tuned
    if not fit.final.fits.converged[0]:
        yield unconverged(settings)
    elif not tuned.folds_converged:
        yield ConvergenceWarning("A cross-validation fit did not converge. Raise max_iter.")
    alpha = tuned.trace.alphas[tuned.best]
    if 0 < tuned.best == len(tuned.criterion) - 1 and alpha > 0 and not settings.relax:
        yield PathEndWarning(
            f"Tuning chose alpha={alpha:.3g}, the smallest on the path. The data may need "
            "no penalty, or be more dispersed than the family allows."
        )


def _remedy(family: Family) -> str:
    if isinstance(family, Poisson):
        return "Use pmt.RobustCountRegressor(), or family='negative_binomial'"
    if isinstance(family, NegativeBinomial):
        return "Use a smaller size, or pmt.RobustCountRegressor(), which estimates it"
    if isinstance(family, Binomial):
        return "The trials may not be independent: MLRegressor's intervals allow for that"
    name = "gaussian" if isinstance(family, Gaussian) else "gamma"
    return f"Unless family={name!r} estimated the dispersion, let it do so"


def about_dispersion(fit: TunedFit, family: Family) -> Iterator[Warning]:
    """Do the rows that a robust fit keeps vary more than its family allows?"""
    data, df = fit.data, float(fit.final.fits.df[0])
    rivals = fit.starts
    if not len(rivals):  # MT's own steps undo the shrinkage, and some of the outliers' pull
        rivals = fit.beta[None].copy()
        if np.count_nonzero(rivals) < data.n_rows / 2:
            Problem(data, mt_loss(family)).refit(rivals, _RIVAL_LIMITS)
    if ratio := overdispersion(data, family, fit.beta, df, rivals):
        yield DataWarning(
            f"The responses are overdispersed: even the rows that the fit keeps have {ratio:.1f} "
            f"times the variance that {family} allows. The predicted means may be far too low, and "
            f"the selection wrong. {_remedy(family)}; or look for a missing variable."
        )
    elif means := lost_tail(data, family, fit.beta):
        yield DataWarning(
            f"The responses may be overdispersed: the fit predicts a mean of {means[0]:.2g} where "
            f"the sample has {means[1]:.2g}, and a long tail explains the large counts about as "
            f"well as outliers do. {_remedy(family)}."
        )


def about_extrapolation(
    data: Standardized, family: Family, eta: FloatArray, rejected: Mask
) -> Iterator[Warning]:
    """Does the fit predict absurd means for rows that it rejects?"""
    mean, y = np.abs(family.mean(eta)), np.abs(data.y)
    kept = ~rejected & (data.weights > 0)
    if kept.any():
        wild = rejected & (
            mean > _WILD_FACTOR * np.maximum(max(y[kept].max(), mean[kept].max()), y)
        )
        if wild.any():
            worst = (mean * wild).argmax()
            yield DataWarning(
                f"The fit extrapolates wildly to {wild.sum()} of the rows that it rejects: it "
                f"predicts {mean[worst]:.3g} where y is {y[worst]:g}. Do not trust predictions for "
                "such rows. Check their covariates, or transform a skewed column (say, by its log)."
            )


def _lost_rows(fit: TunedFit, loss: Loss) -> Iterator[Warning]:
    data, scale = fit.data, fit.kappa * fit.data.n
    problem, price = Problem(data, loss), math.log(max(data.n, 2)) / scale
    score = fit.final.scores(price)[0]
    for start, start_loss in zip(fit.starts, problem.mean_losses(fit.starts), strict=True):
        is_better = start_loss + price * np.count_nonzero(start) < score
        rows = data.n * harmless_gain(problem.bound, fit.beta, start, price, scale)
        if is_better and rows > _LOST_ROWS:
            yield DataWarning(
                f"The penalty makes the fit reject about {rows:.0f} rows, such as a level of a "
                "factor, that an unshrunk fit explains. Use relax=True, or a smaller alpha."
            )
            return


def about_rows(fit: TunedFit, loss: Loss) -> Iterator[Warning]:
    """Does the model describe the responses? ML's means are right whatever the dispersion."""
    if isinstance(loss, Likelihood):
        return
    data = fit.data
    eta = data.eta(fit.beta)
    weights = loss.with_trials(data.trials).robust_weights(data.y, eta)
    rejected = (weights < loss.rejection_weight) & (data.weights > 0)
    if (share := data.weights @ rejected) > TOO_MANY_REJECTED:
        yield DataWarning(
            f"The fit rejects {share:.0%} of the rows, so {loss.family} is probably the wrong "
            f"family, or the model is missing variables. {_remedy(loss.family)}."
        )
    trials = loss.family.trials if isinstance(loss.family, Binomial) else 0
    if trials and is_nearly_binary(trials, data.y / trials, data.weights):
        yield DataWarning(
            "With so few trials or events in a row, a loss on the transformed response can have "
            "twice the squared error of maximum likelihood on clean data, or far more if it "
            "separates the classes. Compare with MLRegressor. Up to six trials, MTRegressor's "
            "default c and rho avoid this loss."
        )
    else:
        yield from about_dispersion(fit, loss.family)
    yield from about_extrapolation(data, loss.family, eta, rejected)
    if loss.bounded and rejected.any() and fit.final.alphas[0] > 0:
        yield from _lost_rows(fit, loss)


def _undetermined(fit: Sandwich, curvature: FloatArray, tol: float) -> int | None:
    """Return the main coefficient of an unpenalized direction in which the loss is flat."""
    free = np.arange(len(fit.beta)) if fit.penalty.levels_off else (fit.strengths == 0).nonzero()[0]
    floor = max(1e-9, 100 * min(tol, 1e-4) ** 2)  # the solver stops where the curvature is tol^2
    if fit.loss.family.counts:
        floor = max(floor, _FLAT_COUNTS / len(fit.y))
    else:
        floor *= curvature.sum()
    if len(free) == 1:
        return 0 if curvature.sum() <= floor else None
    Z = fit.Z if len(free) == len(fit.Z) else fit.Z[free]
    sizes, directions = np.linalg.eigh(gram(Z, curvature))
    flattest = directions[:, 0]
    if sizes[0] > floor or np.average((flattest @ Z) ** 2, weights=fit.weights) < _COLLINEAR:
        return None
    return int(free[1 + np.abs(flattest[1:]).argmax()]) if curvature.sum() > floor else 0


def about_columns(
    aliased: IntArray, sandwich: Sandwich, names: Names, tol: float
) -> Iterator[Warning]:
    """Do the data determine every coefficient?"""
    if len(aliased):
        listed = ", ".join(names[aliased])
        yield DataWarning(f"Collinear with earlier unpenalized columns, and so set to 0: {listed}.")
    if (worst := _undetermined(sandwich, sandwich.curvature(), tol)) is not None:
        name = names[sandwich.active[worst - 1]] if worst else "the intercept"
        yield DataWarning(
            f"The data do not determine the coefficient of {name}, so its value is arbitrary: the "
            "rows that bear on it are rejected as outliers, or all have y = 0 (separation)."
        )


def about_hidden_outliers(size: float, is_kept: Mask) -> Iterator[Warning]:
    """Yield a warning if no row is set aside, under a `size` whose tail could hide any outlier."""
    if size < _BLIND_SIZE and is_kept.all():
        yield DataWarning(
            f"The counts are so dispersed (a negative binomial of size {size:.2g}) that outliers "
            "cannot be told from their tail. No row is set aside. If some counts are wrong, the "
            "means include them: check the largest."
        )
