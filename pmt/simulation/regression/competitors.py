"""What the engine asks of an estimator, and how functions, searches and pipelines meet that."""

import contextlib
import inspect
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, Self, TypeGuard

import numpy as np

from pmt._runtime import targets
from pmt._runtime.targets import Record
from pmt.arrays import FloatArray
from pmt.simulation.define import outputs
from pmt.simulation.define.contracts import unset_arguments
from pmt.simulation.define.entries import LIVE, Entry
from pmt.simulation.define.modules import is_ours
from pmt.simulation.regression.data import HIDDEN

if TYPE_CHECKING:
    from pmt.estimators.model import GeneralizedLinearModel


class Estimator(Protocol):
    """What the estimator of a regression study must have.

    After `fit`, it has `intercept_` and `coef_`, or is a search or a pipeline that ends so. It may
    also have `std_errors_` (intercept first), `converged_`, `alpha_`, `criterion_`, `df_`, a mask
    `outliers_` and a mapping `outputs_`, and meet the optional protocols of `define.contracts`.
    """

    def fit(self, X: FloatArray, y: FloatArray) -> object:
        """Fit one sample."""


class Function:
    """An estimator made of `function(X, y, **arguments)`.

    That returns what `adopt` takes.
    """

    def __init__(self, function: Callable[..., object], arguments: Record) -> None:
        self.function, self.arguments = function, arguments

    def fit(self, X: FloatArray, y: FloatArray, **further: object) -> Self:
        """Call the function."""
        outputs.adopt(self, self.function(X, y, **self.arguments, **further))
        return self


def _takes(function: Callable[..., object], *positional: object, **named: object) -> bool:
    try:
        inspect.signature(function).bind(*positional, **named)
    except (TypeError, ValueError):
        return False
    return True


def build(description: Record) -> object:
    """Like `targets.build`; but a function that still needs X and y is itself the estimator."""
    target = targets.locate(description["_target_"])
    named = {key: value for key, value in description.items() if key not in targets.DIRECTIVES}
    if inspect.isclass(target) or "_args_" in description or _takes(target, **named):
        return as_estimator(targets.build(description))
    given = dict.fromkeys(_after_the_data(target) & {"cell", "rng", "validation", *HIDDEN}) | named
    inspect.signature(target).bind("X", "y", **given)  # its error names the wrong argument
    return Function(target, {k: targets.build(v) for k, v in named.items()})  # type: ignore[arg-type]


def as_estimator(thing: object) -> object:
    """Wrap a function; leave anything else as it is."""
    return Function(thing, {}) if callable(thing) and not hasattr(thing, "fit") else thing


def of(entry: Entry) -> Estimator:
    """Return an entry's estimator, not yet fitted."""
    return as_estimator(entry.build()) if LIVE in entry.arguments else build(entry.arguments)  # type: ignore[return-value]


def _after_the_data(function: Callable[..., object]) -> set[str]:
    with contextlib.suppress(TypeError, ValueError, IndexError):  # a built-in may have no signature
        return unset_arguments(function) - {list(inspect.signature(function).parameters)[1]}
    return unset_arguments(function)


def further_arguments(model: Estimator) -> set[str]:
    """Return the arguments that an estimator leaves open, beside X and y."""
    if isinstance(model, Function):
        return _after_the_data(model.function) - model.arguments.keys()
    return _after_the_data(model if hasattr(model, "_asks_for") else model.fit)  # type: ignore[arg-type]


def refuse_peeking(model: object) -> None:
    """Refuse a function that cannot be called without the truth or the outliers."""
    if isinstance(model, Function):
        for name in further_arguments(model) & {"truth", "outliers"}:
            if inspect.signature(model.function).parameters[name].default is not None:
                raise TypeError(f"no estimator is given the {name}. Make it one of the oracles.")


def flagged_rows(model: object) -> object:
    """Return the rows that a fitted model takes for outliers, or None if it names none."""
    return getattr(model, "_flagged" if _is_ours(model) else "outliers_", None)


def _is_ours(model: object) -> "TypeGuard[GeneralizedLinearModel]":
    """Tell whether a model is one of pmt's, without importing those, which takes seconds."""
    module = sys.modules.get("pmt.estimators.model")
    return isinstance(model, getattr(module, "GeneralizedLinearModel", ()))


def is_native(model: object) -> bool:
    """Tell whether a model runs only pmt's code, and so shares work and needs no sandbox."""
    return _is_ours(model) and is_ours(type(model).__module__)


def last_step(model: object) -> object:
    """Return the estimator inside any fitted searches and pipelines."""
    if hasattr(model, "best_estimator_"):
        return last_step(model.best_estimator_)
    return last_step(model.steps[-1][1]) if hasattr(model, "steps") else model


def _dense(matrix: object) -> FloatArray:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)


def coefficients(model: object, X: FloatArray) -> FloatArray:
    """Return the intercept and the slopes, on the scale of the columns of `X`."""
    if _is_ours(model) and len(model.coef_) == X.shape[1]:
        return np.concatenate([[model.intercept_], model.coef_])
    if hasattr(model, "best_estimator_"):
        return coefficients(model.best_estimator_, X)
    if not hasattr(model, "steps"):
        slopes = _dense(model.coef_).ravel()  # type: ignore[attr-defined]
        if len(slopes) != X.shape[1]:
            raise ValueError(f"it gives {len(slopes)} slopes for {X.shape[1]} columns")
        return np.append(_dense(model.intercept_).item(), slopes)  # type: ignore[attr-defined]
    if len(model.steps) == 1:
        return coefficients(model.steps[0][1], X)
    # An affine map is known from its values at one point and at a step along each axis.
    transform, centre = model[:-1].transform, X.mean(axis=0)  # type: ignore[index]
    steps = np.where(X.std(axis=0) > 0, X.std(axis=0), 1.0)
    images, Z = (
        _dense(transform(np.vstack([centre, centre + np.diag(steps)]))),
        _dense(transform(X)),
    )
    matrix = (images[1:] - images[0]) / steps[:, None]
    if not np.allclose(
        images[0] + (X - centre) @ matrix, Z, rtol=1e-6, atol=1e-6 * np.abs(Z).max()
    ):
        raise ValueError("the pipeline's steps are not linear, so it has no slopes for X")
    inner = coefficients(model.steps[-1][1], Z)
    slopes = matrix @ inner[1:]
    return np.append(inner[0] + images[0] @ inner[1:] - centre @ slopes, slopes)


def standard_errors(model: object, p: int) -> FloatArray | None:
    """Return the standard errors of the intercept and the p slopes (NaN if dropped), or None."""
    if hasattr(model, "best_estimator_"):
        return standard_errors(model.best_estimator_, p)
    if _is_ours(model):  # a subclass may have a covariance of its own
        errors = np.full(p + 1, np.nan)
        kept = (
            model._standard_errors() if is_native(model) else np.sqrt(np.diag(model.covariance()))
        )
        errors[np.append(True, model.coef_ != 0)] = kept
        return errors
    given = getattr(model, "std_errors_", None)
    if given is not None and np.size(given) != p + 1:
        raise TypeError(f"it must give {p + 1} standard errors, the intercept's first")
    return None if given is None else np.ravel(given).astype(float)
