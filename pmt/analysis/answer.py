"""The answer to one table: what matters, the dispersion, and the rows that do not belong."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pmt
from pmt.arrays import FloatArray
from pmt.exceptions import UserError
from pmt.model import GeneralizedLinearModel
from pmt.objective.families import Family
from pmt.tabular.dataset import Dataset, listing

MATTERS, PERHAPS, UNCLEAR, UNKNOWN = "matters", "perhaps", "no clear effect", "not estimable"
_LEVEL = 0.05
_ROWS_PER_TERM = 4  # with fewer, the variables are selected first
_USUAL_SPREAD = (0.2, 30)  # beyond these standard deviations, a ratio for one unit is unreadable
# In the log of a ratio: such a term has only zero counts, or no rows of its own.
_HOPELESS_ERROR = 10
_INFLATION = 10  # of a variance, by collinearity
# In standard errors, and as their ratio: less is no doing of the rows.
_NOTABLE_SHIFT, _WIDER = 0.5, 1.3


@dataclass(frozen=True)
class Answer:
    """`ratios` has a row for each term, and `set_aside` for each line that does not belong."""

    ratios: pd.DataFrame
    set_aside: pd.DataFrame
    family: Family
    is_selected: bool
    warnings: list[str]
    extra_zeros: float = 0.0  # their share of the rows


def _fit(model: GeneralizedLinearModel, X: pd.DataFrame, data: Dataset) -> list[str]:
    with warnings.catch_warnings(record=True, action="always") as caught, threadpool_limits(1):
        model.fit(X, data.y, offset=data.offset)  # type: ignore[attr-defined]
    return list(dict.fromkeys(str(warning.message) for warning in caught or ()))


def _unit(column: pd.Series) -> float:
    """Return the step for which a ratio is given: 1, or else a power of ten near the spread."""
    if set(column) <= {0, 1} or _USUAL_SPREAD[0] <= (spread := column.std()) < _USUAL_SPREAD[1]:
        return 1.0
    return 10.0 ** round(math.log10(spread))


def _holm(p_values: pd.Series) -> pd.Series:
    """Adjust for the number of terms (Holm, 1979)."""
    ordered = p_values.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1).reindex(p_values.index)


def _estimates(model: GeneralizedLinearModel, units: pd.Series) -> pd.DataFrame:
    """Return each term's log ratio, error and interval, for its unit; NaN if they mean nothing."""
    table = model.summary().iloc[1:].reindex(units.index)
    scaled = ["coef", "std_error", "ci_lower", "ci_upper"]
    table[scaled] = table[scaled].mul(units, axis=0)
    return table[[*scaled, "p_value"]].where(table["std_error"] < _HOPELESS_ERROR)


def _changes(ours: pd.DataFrame, plain: pd.DataFrame) -> FloatArray:
    """Say how the conclusion on each term differs when no row is set aside."""
    ours_clear, plain_clear = (table["p_value"] < _LEVEL for table in (ours, plain))
    shift = (plain["coef"] - ours["coef"]).abs() / ours["std_error"]
    differs = (shift > _NOTABLE_SHIFT) | (
        np.log(plain["std_error"] / ours["std_error"]).abs() > np.log(_WIDER)
    )
    cases = {
        "reversed": ours_clear & plain_clear & (ours["coef"] * plain["coef"] < 0),
        "hidden": differs & ours_clear & ~plain_clear,
        "spurious": differs & plain_clear & ~ours_clear,
        "resized": ours_clear & (shift > 2),
    }
    return np.select(list(cases.values()), list(cases), "")


def _ratios(
    data: Dataset, ours: pd.DataFrame, plain: pd.DataFrame, units: pd.Series
) -> pd.DataFrame:
    def contrast(term: str) -> str:
        if term in data.references:
            return f"against {data.references[term]}"
        return "1 against 0" if set(data.X[term]) <= {0, 1} else f"per {units[term]:,.10g}"

    adjusted = _holm(ours["p_value"])
    cases = [ours["coef"].isna(), adjusted < _LEVEL, ours["p_value"] < _LEVEL]
    table = pd.DataFrame({"contrast": units.index.map(contrast), "unit": units})
    for prefix, fit in (("", ours), ("ml_", plain)):
        names = [f"{prefix}{name}" for name in ("rate_ratio", "lower", "upper")]
        table[names] = np.exp(fit[["coef", "ci_lower", "ci_upper"]].clip(upper=700)).to_numpy()
    table = table.assign(p_value=ours["p_value"], p_holm=adjusted, change=_changes(ours, plain))
    table["verdict"] = np.select(cases, [UNKNOWN, MATTERS, PERHAPS], UNCLEAR)
    return table.sort_values("p_value", kind="stable").rename_axis("term").reset_index()


def _entangled(X: pd.DataFrame, ratios: pd.DataFrame, data: Dataset) -> list[str]:
    """Name the quantities whose effects may be hidden because other columns nearly repeat them."""
    terms = ratios["term"][ratios["verdict"] != UNKNOWN].tolist()
    if len(terms) < 2:
        return []
    inflation = np.diag(np.linalg.pinv(np.corrcoef(X[terms].to_numpy().T), hermitian=True))
    names = [
        t
        for t, v in zip(terms, inflation, strict=True)
        if v > _INFLATION and t not in data.references
    ]
    text = (
        f"Other columns nearly determine {listing(names, 10)}, so an effect of these can be hidden "
        "or misplaced. Leave out those that you do not need, with data.drop."
    )
    return [text] if names else []


def _selected(data: Dataset) -> tuple[pd.DataFrame, list[str]]:
    model = pmt.RobustCountRegressor()
    said = _fit(model, data.X, data)
    strength = np.abs(model.coef_) * data.X.std().to_numpy()
    best = np.argsort(-strength, kind="stable")[: len(data.y) // _ROWS_PER_TERM]
    return data.X.iloc[:, np.sort(best[strength[best] > 0])], said


def find_answer(data: Dataset) -> Answer:
    """Fit `RobustCountRegressor` with every term, or with those it selects if they are too many."""
    is_selected = len(data.y) < _ROWS_PER_TERM * data.X.shape[1]
    model, plain = pmt.RobustCountRegressor(None), pmt.MLRegressor(None, family="negative_binomial")
    try:
        X, said = _selected(data) if is_selected else (data.X, [])
        units = pd.Series({term: _unit(column) for term, column in X.items()}, dtype=float)
        X = X if X.shape[1] else pd.DataFrame({"none": 0.0}, X.index)
        said += [text for text in _fit(model, X, data) if text not in said]
        said += [f"Ordinary ML: {text}" for text in _fit(plain, X, data) if text not in said]
        ratios = _ratios(data, _estimates(model, units), _estimates(plain, units), units)
    except (ValueError, FloatingPointError) as error:
        raise UserError(f"The table cannot be fitted: {error}") from error
    said += _entangled(X, ratios, data)
    rows = model.set_aside_
    rows.insert(0, "line", data.X.index[rows.index])
    if rows.empty:
        ratios["change"] = ""
    zeros = float(model.extra_zero_chance(X).mean())
    return Answer(ratios, rows.reset_index(drop=True), model.family_, is_selected, said, zeros)
