"""The means of new rows, with intervals for the mean and for a count."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from pmt._kernels.loops.quasi import NO_MEAN
from pmt.analysis.findings import Discoveries, Findings, Predictor
from pmt.analysis.model.recipes import Values, build
from pmt.analysis.model.terms import cycles_of
from pmt.arrays import FloatArray
from pmt.exceptions import DataWarning, UserError
from pmt.fitting.averaging.intervals import count_quantiles
from pmt.inference.quasi import Basis
from pmt.tables.dates import in_years
from pmt.tables.new_rows import NewRows

_COLUMNS = ["mean", "mean_lower", "mean_upper", "count_lower", "count_upper"]
_FAR = 0.25  # of a variable's range in the table; a row that is further beyond gets a warning


def _warn(text: str) -> None:
    warnings.warn(text, DataWarning, stacklevel=5)


def _warn_of_unknown_means(count: int) -> None:
    warnings.warn(
        f"The table cannot tell the means of {count:,} rows, since it has no such combination of "
        "values among the rows that belong. They are NaN.",
        DataWarning,
        stacklevel=5,
    )


def _values(rows: NewRows, model: Predictor) -> Values:
    """Read the variables that the model needs, and warn of values far from the table's."""
    values = {name: rows.codes(name, levels) for name, levels in model["levels"].items()}
    for name, (low, high) in model["ranges"].items():
        if name == model["time"]:
            dates = rows.dates(name)
            values |= cycles_of(name, dates) | {name: in_years(dates).to_numpy(float)}
        else:
            values[name] = rows.numbers(name)
        is_far = np.abs(values[name] - (low + high) / 2) > (0.5 + _FAR) * (high - low)
        if is_far.any():
            _warn(
                f"In {is_far.sum():,} rows, first at {rows.index[is_far.argmax()]}, {name} is far "
                f"outside the table's range of {low:.6g} to {high:.6g}. The model may not hold "
                "there, and the intervals do not allow for that."
            )
    return values


def _by_the_model(
    findings: Findings, values: Values, offset: FloatArray, level: float
) -> FloatArray:
    """The variance of a log mean is the largest that any source gives it."""
    model, tail = findings["predictor"], (1 - level) / 2
    columns = [build(recipe, values) for recipe in model["recipes"]]
    X = np.hstack([np.ones((len(offset), 1)), *columns]) - model["centre"]
    if not (is_finite := np.isfinite(X).all(axis=1)).all():
        raise UserError(f"The formula is not a finite number in row {is_finite.argmin()}, from 0.")
    eta, zero, size = np.clip(model["coefficients"] @ X.T + np.outer([1, 0, 0], offset), -300, 300)
    variance = np.max([np.sum(X @ V * X, axis=1) for V in model["covariances"]], axis=0).clip(0)
    t = special.stdtrit(model["df"], 1 - tail)
    means = np.exp(np.minimum(eta + np.outer([0, -1, 1], t * np.sqrt(variance)), 700))
    # Where the table has no events, the log mean has no useful error, but the score test a limit.
    is_empty = (means[0] < NO_MEAN) & (variance > 1e3)
    means[:, is_empty] = np.outer([0, 0, 1], t**2 * means[0, is_empty] * variance[is_empty])
    eta[is_empty], variance[is_empty] = np.log(means[2, is_empty] / t**2 / 4), np.log(3)
    if findings["is_binary"]:
        means = np.minimum(means, 1)
        counts = np.array([means[0] > 1 - tail, means[0] > tail], float)
    else:
        tail = special.ndtr(special.stdtrit(model["dispersion_df"], tail))
        levels = np.array([tail, 1 - tail])
        counts = count_quantiles(eta, variance, np.exp(size), levels, special.expit(zero))
    table = np.vstack([means, counts]).T
    is_known = Basis(np.zeros(0), model["undetermined"], model["scale"]).can_tell(X)
    if not is_known.all():
        _warn_of_unknown_means(int(np.sum(~is_known)))
        table[~is_known] = np.nan
    if np.isnan(model["df"]):
        _warn("The table has too few groups or rows for intervals. They are NaN.")
    return table


def _by_the_estimator(
    found: Discoveries, model: Predictor, values: Values, offset: FloatArray, level: float
) -> FloatArray:
    """The estimator lacks a level whose responses were all impossible. Its rows get NaN."""
    estimator, levels = found["estimator"], model["levels"]
    columns = {
        name: pd.Categorical.from_codes(values[name].astype(int), levels[name])
        if name in levels
        else values[name]
        for name in estimator.feature_names_in_
    }
    rows, is_known = pd.DataFrame(columns), np.ones(len(offset), bool)
    if coding := estimator._coding:
        for name, seen in zip(coding.names, coding.levels, strict=True):
            if seen is not None:
                is_known &= rows[name].isin(seen).to_numpy()
    table = np.full((len(rows), len(_COLUMNS)), np.nan)
    if is_known.any():
        table[is_known] = estimator.predict_interval(rows[is_known], level, offset=offset[is_known])
    if not is_known.all():
        _warn_of_unknown_means(int(np.sum(~is_known)))
    return table


def predict(findings: Findings, table: object, level: float) -> pd.DataFrame:
    """Return a row of predictions for each row of a data frame."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise UserError(f"level={level!r} must be between 0 and 1.")
    rows, model = NewRows(table), findings["predictor"]
    values, offset = _values(rows, model), np.zeros(len(rows.index))
    if findings["exposure"] is not None:
        offset = np.log(rows.numbers(findings["exposure"], positive=True))
    if found := findings["discoveries"]:
        numbers = _by_the_estimator(found, model, values, offset, level)
    else:
        numbers = _by_the_model(findings, values, offset, level)
    if findings["is_selected"]:
        warnings.warn(
            "The variables were selected from many, and weak effects may have been missed. So the "
            "intervals for the mean can be too narrow.",
            DataWarning,
            stacklevel=3,
        )
    return pd.DataFrame(numbers, rows.index, _COLUMNS)
