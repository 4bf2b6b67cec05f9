"""The estimators' arguments, checked once and put in the form that a fit uses."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pmt import penalties
from pmt.solver.structures import Array

CRITERIA = ("bic", "aic", "ebic", "cv", "cv1se")


@dataclass(frozen=True)
class Settings:
    """See `MTRegressor` for the meanings. No penalty is a single strength of 0."""

    penalties: tuple[penalties.Penalty, ...]
    alphas: tuple[float, ...] | None  # falling
    criterion: str
    calibrate: bool
    ebic_gamma: float
    cv: Any
    relax: bool
    init: str | Array
    n_components: int | None
    factors: Array
    robust_scale: bool
    tol: float
    max_iter: int


def choice(name: str, value: Any, allowed: tuple[Any, ...]) -> Any:
    """Return `value`, which must be one of `allowed`."""
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in allowed:
        raise ValueError(f"{name}={value!r} is not one of {', '.join(map(repr, allowed))}.")
    return value


def number(name: str, value: Any, above: float, whole: bool = False) -> Any:
    """Return `value`, which must be a finite number greater than `above`."""
    kind, noun = (Integral, "whole number") if whole else (Real, "number")
    if (
        isinstance(value, bool)
        or not isinstance(value, kind)
        or not above < float(value) < math.inf
    ):
        raise ValueError(f"{name}={value!r} must be a {noun} greater than {above:g}.")
    return int(value) if whole else float(value)  # type: ignore[call-overload]


def _numbers(name: str, value: Any, low: float, high: float, length: int | None = None) -> Array:
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.array([np.nan])
    inside = np.isfinite(array) & (array >= low) & (array <= high)
    if array.ndim == 1 and array.size and inside.all() and length in (None, array.size):
        return array
    count = "a number, or a sequence of numbers," if length is None else f"{length} finite numbers"
    bounds = f" from {low:g} to {high:g}" if high < math.inf else " of at least 0" * (low == 0)
    shown = np.array2string(value, threshold=8) if isinstance(value, np.ndarray) else repr(value)
    raise ValueError(f"{name}={shown} must be {count}{bounds}.")


def _penalties(model: Any) -> tuple[penalties.Penalty, ...]:
    name, shape = choice("penalty", model.penalty, penalties.NAMES), model.penalty_shape
    if name in penalties.SHAPED and shape is not None:
        number("penalty_shape", shape, penalties.SHAPED[name][2])
    ratios = _numbers("l1_ratio", model.l1_ratio, 0, 1) if name == "elasticnet" else [1.0]
    return tuple(penalties.Penalty.named(name, ratio, shape) for ratio in ratios)


def read_settings(model: Any, p: int) -> Settings:
    """Check the arguments of `model` for data with p columns."""
    chosen, alphas = _penalties(model), None
    if model.alpha is not None:
        alphas = tuple(sorted(set(_numbers("alpha", model.alpha, 0, math.inf).tolist()))[::-1])
    if model.penalty is None:
        if alphas not in (None, (0.0,)):
            raise ValueError(f"alpha={model.alpha!r} needs a penalty, but penalty=None.")
        alphas = (0.0,)
    factors = np.ones(p)
    if model.penalty_factor is not None:
        factors = _numbers("penalty_factor", model.penalty_factor, 0, math.inf, p)
    if alphas == (0.0,) or not np.count_nonzero(factors):
        chosen, alphas, factors = (penalties.RIDGE,), (0.0,), np.ones(p)
    relax = bool(choice("relax", getattr(model, "relax", False), (False, True)))
    if relax and not all(penalty.selects for penalty in chosen):
        raise ValueError(
            f"relax=True needs a penalty that selects variables, such as 'lasso', "
            f"not penalty={model.penalty!r} with alpha={model.alpha!r}."
        )
    if isinstance(model.init, str) or model.init is None:
        init = choice("init", model.init, ("sensitivity", "intercept"))
    else:
        init = _numbers(
            "init (the intercept, then the slopes)", model.init, -math.inf, math.inf, p + 1
        )
    gamma, components = model.ebic_gamma, getattr(model, "n_components", 2)
    if gamma is not None:
        gamma = float(_numbers("ebic_gamma", gamma, 0, math.inf, 1)[0])
    return Settings(
        penalties=chosen,
        alphas=alphas,
        criterion=choice("criterion", model.criterion, CRITERIA),
        calibrate=bool(choice("calibrate", model.calibrate, (True, False))),
        ebic_gamma=(2.0 if relax else 1.0) if gamma is None else gamma,
        cv=model.cv,
        relax=relax,
        init=init,
        n_components=None if components is None else number("n_components", components, 0, True),
        factors=factors,
        robust_scale=choice("standardize", model.standardize, ("robust", "classical")) == "robust",
        tol=number("tol", model.tol, 0),
        max_iter=number("max_iter", model.max_iter, 0, True),
    )
