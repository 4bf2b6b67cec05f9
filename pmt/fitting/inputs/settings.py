"""The estimators' arguments, checked once and put in the form that a fit uses."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pmt.arguments import choice, number, numbers, whole_number
from pmt.arrays import FloatArray
from pmt.exceptions import ArgumentError
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.objective import penalties
from pmt.fitting.objective.penalties import Penalty

CRITERIA = ("bic", "aic", "ebic", "cv", "cv1se")

# An unpenalized refit gains more from a useless column than a shrunk fit does, so it pays more.
_EBIC_GAMMA, _RELAXED_EBIC_GAMMA = 1.0, 2.0
_PILOT_TOL, _PILOT_STEPS = 1e-4, 200


class CrossValidator(Protocol):
    """One of scikit-learn's splitters, such as `GroupKFold`."""

    def split(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None
    ) -> Iterable[tuple[ArrayLike, ArrayLike]]:
        """Yield training and test rows."""


Splitter = int | CrossValidator | Iterable[tuple[ArrayLike, ArrayLike]]


class Arguments(Protocol):
    """What `read_settings` reads of an estimator. See `MTRegressor` for the meanings."""

    penalty: str | None
    alpha: ArrayLike | None
    l1_ratio: ArrayLike
    criterion: str
    calibrate: bool
    relax: bool
    init: str | ArrayLike
    penalty_shape: float | None
    penalty_factor: ArrayLike | None
    cv: Splitter
    ebic_gamma: float | None
    standardize: str
    n_components: int | None
    tol: float
    max_iter: int
    n_jobs: int | None


@dataclass(frozen=True)
class Settings:
    """See `MTRegressor` for the meanings. No penalty is a single strength of 0."""

    penalties: tuple[Penalty, ...]
    alphas: tuple[float, ...] | None  # falling
    criterion: str
    calibrate: bool
    ebic_gamma: float
    cv: Splitter
    relax: bool
    init: str | FloatArray
    n_components: int | None
    factors: FloatArray
    robust_scale: bool
    tol: float
    max_iter: int
    n_jobs: int | None = None
    dispersion: float = 1.0  # that the loss lacks; the criterion divides the loss by it

    def as_pilot(self) -> "Settings":
        """Return the settings of a lasso tuned by BIC; or of no penalty, if these have none."""
        selects = self.always_penalized
        return replace(
            self,
            penalties=(penalties.LASSO if selects else penalties.RIDGE,),
            alphas=None if selects else (0.0,),
            criterion="bic",
            calibrate=True,
            relax=False,
            tol=_PILOT_TOL,
            max_iter=_PILOT_STEPS,
        )

    @property
    def cross_validates(self) -> bool:
        """Whether the criterion is a held-out loss."""
        return self.criterion.startswith("cv")

    @property
    def always_penalized(self) -> bool:
        """Whether every strength is positive."""
        return self.alphas is None or self.alphas[-1] > 0

    @property
    def has_one_strength(self) -> bool:
        """Whether `alpha` is a single number."""
        return self.alphas is not None and len(self.alphas) == 1


def _penalties(model: Arguments) -> tuple[Penalty, ...]:
    name = choice("penalty", model.penalty, penalties.NAMES)
    ratios = numbers("l1_ratio", model.l1_ratio, low=0, high=1) if name == "elasticnet" else [1.0]
    return tuple(Penalty.named(name, ratio, model.penalty_shape) for ratio in ratios)


def _strengths(model: Arguments) -> tuple[float, ...] | None:
    alphas = None
    if model.alpha is not None:
        alphas = tuple(sorted(set(numbers("alpha", model.alpha, low=0).tolist()), reverse=True))
    if model.penalty is not None:
        return alphas
    if alphas not in (None, (0.0,)):
        raise ArgumentError(f"alpha={model.alpha!r} needs a penalty, but penalty=None.")
    return (0.0,)


def _n_jobs(model: Arguments) -> int | None:
    if model.n_jobs is None or (isinstance(model.n_jobs, Integral) and model.n_jobs != 0):
        return model.n_jobs
    raise ArgumentError(
        f"n_jobs={model.n_jobs!r} must be None, a number of threads, or -1 for all."
    )


def _init(model: Arguments, p: int) -> str | FloatArray:
    if isinstance(model.init, str) or model.init is None:
        return choice("init", model.init, ("sensitivity", "intercept"))
    return numbers("init (the intercept, then the slopes)", model.init, length=p + 1)


def penalty_factors(value: ArrayLike | None, sample: Sample) -> FloatArray:
    """Return a factor for each term. One given for a column holds for all of its levels."""
    p = sample.X.shape[1]
    if value is None:
        return np.ones(p)
    if sample.coding is None or np.size(value) == p:
        return numbers("penalty_factor", value, low=0, length=p, finite=False)
    name = f"penalty_factor (one for each column, or else for each of the {p} terms)"
    factors = numbers(name, value, low=0, length=len(sample.coding.names), finite=False)
    return factors[sample.coding.columns]


def _penalizes(factors: FloatArray) -> bool:
    """Tell whether any column is left to a penalty: neither always kept, nor excluded."""
    return bool(factors[np.isfinite(factors)].any())


def _exclusions(factors: FloatArray) -> FloatArray:
    """Return the factors of a fit without a penalty, which only exclude columns."""
    return np.where(np.isfinite(factors), 1.0, np.inf)


def count_settings(
    sample: Sample,
    *,
    selects: bool,
    penalty_factor: ArrayLike | None,
    robust_scale: bool,
    tol: float,
    max_iter: int,
) -> Settings:
    """Return the settings of the MT fit from which `RobustCountRegressor` starts."""
    factors = penalty_factors(penalty_factor, sample)
    selects = selects and _penalizes(factors)
    return Settings(
        penalties=(penalties.LASSO if selects else penalties.RIDGE,),
        alphas=None if selects else (0.0,),
        criterion="bic",
        calibrate=True,
        ebic_gamma=_RELAXED_EBIC_GAMMA,
        cv=0,
        relax=selects,
        init="sensitivity",
        n_components=2,
        factors=factors if selects else _exclusions(factors),
        robust_scale=robust_scale,
        tol=number("tol", tol, above=0),
        max_iter=whole_number("max_iter", max_iter, least=1),
    )


def read_settings(model: Arguments, sample: Sample) -> Settings:
    """Check the arguments of `model` for this sample."""
    chosen, alphas, p = _penalties(model), _strengths(model), sample.X.shape[1]
    factors = penalty_factors(model.penalty_factor, sample)
    if alphas == (0.0,) or not _penalizes(factors):
        chosen, alphas, factors = (penalties.RIDGE,), (0.0,), _exclusions(factors)
    relax = choice("relax", model.relax, (False, True))
    if relax and not all(penalty.selects for penalty in chosen):
        raise ArgumentError(
            f"relax=True needs a penalty that selects variables, such as 'lasso', "
            f"not penalty={model.penalty!r} with alpha={model.alpha!r}."
        )
    gamma = _RELAXED_EBIC_GAMMA if relax else _EBIC_GAMMA
    if model.ebic_gamma is not None:
        gamma = float(numbers("ebic_gamma", model.ebic_gamma, low=0, length=1)[0])
    components = model.n_components
    if components is not None:
        components = whole_number("n_components", components, least=1)
    return Settings(
        penalties=chosen,
        alphas=alphas,
        criterion=choice("criterion", model.criterion, CRITERIA),
        calibrate=choice("calibrate", model.calibrate, (True, False)),
        ebic_gamma=gamma,
        cv=model.cv,
        relax=relax,
        init=_init(model, p),
        n_components=components,
        factors=factors,
        robust_scale=choice("standardize", model.standardize, ("robust", "classical")) == "robust",
        tol=number("tol", model.tol, above=0),
        max_iter=whole_number("max_iter", model.max_iter, least=1),
        n_jobs=_n_jobs(model),
    )
