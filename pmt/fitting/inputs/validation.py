"""Checks on the user's data."""

import functools
import warnings
from typing import TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from pmt.arrays import FloatArray, Names
from pmt.exceptions import DataWarning
from pmt.fitting.inputs import memory
from pmt.fitting.inputs.frames import Coding, DesignMatrix, as_pandas
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.objective.families import Binomial, Family

_LARGEST_RESPONSE = 1e100  # its square, summed, is still a double
_LARGEST_OFFSET = 100  # beyond this, it is surely an exposure and not its log
_ROUNDED_SHARE = 0.005  # a share that was saved with two decimals is within this of the true one

TRIALS_ADVICE = (
    "For trials that vary by row, use family='binomial' with y=successes / trials and "
    "sample_weight=trials. If every row has N trials, pass the successes with "
    "family=pmt.Binomial(N). If successes are rare, RobustCountRegressor can take them as counts, "
    "with offset=np.log(trials)."
)


def _is_plain(array: object, ndim: int) -> TypeGuard[FloatArray]:
    """Tell whether scikit-learn's checks, dearer than a small fit, would change nothing."""
    if type(array) is not np.ndarray or array.dtype != np.float64 or array.ndim != ndim:
        return False
    return (
        array.size > 0
        and array.flags.aligned
        and bool(np.isfinite([array.min(), array.max()]).all())
    )


def _check_size(X: ArrayLike) -> None:
    """Refuse before anything is read or converted."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) == 2 and not sparse.issparse(X):
        copies = 1 if getattr(X, "dtype", None) == np.float64 else 2
        memory.require_for_fit(copies * shape[0] * shape[1], shape, is_dense=True)


def _design(matrix: DesignMatrix) -> DesignMatrix:
    return (
        sparse.csr_array(matrix)
        if sparse.issparse(matrix)
        else np.require(matrix, requirements="A")
    )


def column(name: str, values: ArrayLike | None, n: int, default: float = 0.0) -> FloatArray:
    """Return one finite number for each row."""
    if values is None:
        return np.full(n, default)
    array = np.full(n, values) if np.isscalar(values) else values
    if not _is_plain(array, 1):
        array = check_array(array, ensure_2d=False, dtype=np.float64, input_name=name)
    if np.shape(array) != (n,):
        raise ValueError(f"{name} has shape {np.shape(array)}, but X has {n} rows.")
    return np.asarray(array)


def check_response(y: FloatArray, family: Family) -> None:
    """Refuse responses that the family cannot produce."""
    bad, rule = family.invalid(y)
    if not bad.any():
        bad, rule = np.abs(y) > _LARGEST_RESPONSE, f"below {_LARGEST_RESPONSE:g}"
    if bad.any():
        row = int(bad.argmax())
        advice = f" {TRIALS_ADVICE}" if isinstance(family, Binomial) and y[row] > 0 else ""
        raise ValueError(
            f"y must be {rule} for {family}, but y[{row}] = {y[row]:g} "
            f"({np.count_nonzero(bad)} of {len(y)} rows break this).{advice}"
        )


def holds_shares(sample: Sample, family: Family) -> bool:
    """Tell whether y holds shares of successes, whose trials are the weights, as in R's glm."""
    is_bernoulli = isinstance(family, Binomial) and family.trials == 1
    return is_bernoulli and bool((sample.weights * (sample.y % 1)).any())


def _warn_of_fractions(sample: Sample, family: Family) -> None:
    if holds_shares(sample, family):
        successes = sample.y * sample.weights
        is_whole = np.abs(successes - np.rint(successes)) <= _ROUNDED_SHARE * sample.weights
        if is_whole.all():
            return
    used = sample.y[sample.weights > 0]
    if (fractional := used != np.rint(used)).any():
        rates = "If y holds rates, pass the counts as y and offset=np.log(exposure)."
        warnings.warn(
            f"y is not integer (for example {used[fractional.argmax()]:g}), but {family} describes "
            f"counts. {TRIALS_ADVICE if isinstance(family, Binomial) else rates}",
            DataWarning,
            stacklevel=5,
        )


def check_sample(sample: Sample, family: Family) -> None:
    """Refuse a sample from which this family can estimate nothing."""
    weights, offset = sample.weights, sample.offset
    if weights.min() < 0:
        raise ValueError(f"sample_weight[{weights.argmin()}] = {weights.min():g} is negative.")
    if weights.max() == 0:
        raise ValueError("sample_weight is zero in every row; at least one must be non-zero.")
    check_response(sample.y, family)
    used = sample.y[weights > 0]
    if len(used) < 2:
        raise ValueError("A fit needs at least 2 rows with positive weight, but got 1 sample.")
    if used.min() == used.max() and family.on_boundary(used[:1])[0]:
        raise ValueError(
            f"y is {'zero' if used[0] == 0 else used[0]} in every row, so the intercept is "
            "infinite and there is nothing to estimate."
        )
    if family.has_log_link and np.abs(offset).max() > _LARGEST_OFFSET:
        raise ValueError(
            f"offset reaches {offset[np.abs(offset).argmax()]:g}, but it is on the log scale: "
            "pass offset=np.log(exposure)."
        )
    if family.counts:
        _warn_of_fractions(sample, family)


def read_sample(
    model: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None,
    offset: ArrayLike | None,
) -> Sample:
    """Validate the arguments of `fit`, and record the columns of a table on `model`."""
    _check_size(X)
    coding = None
    if _is_plain(X, 2) and _is_plain(y, 1) and len(X) == len(y):
        matrix, response = X, y
    elif (frame := as_pandas(X)) is not None and (coding := Coding.of(frame)):
        matrix, response = validate_data(
            BaseEstimator(),
            coding.encode(frame),
            y,
            accept_sparse="csr",
            dtype=np.float64,
            y_numeric=True,
        )
        validate_data(model, frame, skip_check_array=True)
    else:
        matrix, response = validate_data(
            model, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True
        )
    n = matrix.shape[0]
    return Sample(
        X=_design(matrix),
        y=column("y", response, n),
        weights=column("sample_weight", weights, n, default=1.0),
        offset=column("offset", offset, n),
        coding=coding,
    )


def read_rows(model: BaseEstimator, X: ArrayLike, coding: Coding | None) -> DesignMatrix:
    """Validate new rows for a fitted model, and code them as the fit did."""
    if coding is None:
        return validate_data(model, X, accept_sparse="csr", dtype=np.float64, reset=False)
    if (frame := as_pandas(X)) is None:
        frame = pd.DataFrame(X)
    validate_data(model, frame, skip_check_array=True, reset=False)
    return check_array(coding.encode(frame), accept_sparse="csr", input_name="X")


@functools.lru_cache(maxsize=8)
def default_names(p: int) -> Names:
    """Return scikit-learn's names for columns that have none."""
    names = np.array([f"x{j}" for j in range(p)], dtype=object)
    names.flags.writeable = False
    return names


def frequencies(
    sample: Sample, family: Family, survey_weight: ArrayLike | None, *, needs_trials: bool
) -> tuple[FloatArray, ArrayLike | None]:
    """Return how many observations each row stands for, and any sampling weights.

    A row of shares is one, however many its trials. Weights that are no whole numbers cannot be
    frequencies, and are taken for sampling weights.
    """
    weights, once = sample.weights, (sample.weights > 0).astype(float)
    if holds_shares(sample, family):
        if needs_trials:
            raise ValueError(
                f"y holds shares, so this estimator needs their trials. {TRIALS_ADVICE}"
            )
        if survey_weight is not None:
            raise ValueError("survey_weight needs a row for each trial, and y holds shares.")
        return once, None
    if (np.abs(weights - np.rint(weights)) <= 1e-9 * weights).all():
        return weights, survey_weight
    return once, weights * column("survey_weight", survey_weight, len(weights), default=1.0)
