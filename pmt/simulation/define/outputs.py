"""What an estimator returns, as rows of the store."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pmt._runtime.targets import Record
from pmt.simulation.define.contracts import TEXT

STANDARD = ("estimate", "std_error", "df", "lower", "upper", "p_value")
# The same, as SciPy, R's broom and our own `summary()` name them.
ALIASES = {
    "coef": "estimate",
    "se": "std_error",
    "std.error": "std_error",
    "stderr": "std_error",
    "ci_lower": "lower",
    "ci_upper": "upper",
    "conf.low": "lower",
    "conf.high": "upper",
    "pvalue": "p_value",
    "p.value": "p_value",
}
_NO_RESULT = {"term", "df", "converged"}  # these only describe a result
_LONGEST_TEXT = 300
_NUMBERS = (float, int, np.number, np.bool_)
_RULES = {
    "std_error": ("at least 0", lambda value: value >= 0),
    "df": ("positive", lambda value: value > 0),
    "p_value": ("from 0 to 1", lambda value: 0 <= value <= 1 + 1e-12),
}


class OutputWarning(UserWarning):
    """Part of what an estimator returned is of no use."""


def _records(result: Any) -> list[Mapping[Any, Any]]:
    """Return a mapping for each term."""
    if isinstance(result, _NUMBERS) or (
        getattr(result, "shape", None) in ((), (1,)) and isinstance(result, np.ndarray)
    ):
        return [{"estimate": result}]
    if hasattr(result, "_asdict"):
        return [{name: value for name, value in result._asdict().items() if name[0] != "_"}]
    if hasattr(result, "to_dicts"):  # polars
        return result.to_dicts()  # type: ignore[no-any-return]
    if hasattr(result, "columns"):
        names = result.columns.tolist()
        rows = [dict(zip(names, row, strict=True)) for row in result.to_numpy(object).tolist()]
        if "term" in names or type(result.index).__name__ == "RangeIndex":
            return rows  # type: ignore[return-value]
        return [row | {"term": term} for row, term in zip(rows, result.index, strict=True)]
    if isinstance(result, list) and all(isinstance(item, Mapping) for item in result):
        return result
    if not hasattr(result, "items"):
        raise TypeError(
            f"it must return a number, a mapping such as {{'estimate': 1.2, 'std_error': 0.3}}, or "
            f"a table with a row for each term, not a {type(result).__name__}"
        )
    if np.ndim(terms := result.get("term")) == 0:
        return [result]
    columns = {k: np.broadcast_to(values, len(terms)).tolist() for k, values in result.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _number(name: str, value: Any) -> float | None:
    """Return NaN for a missing value, and None for what is no number."""
    if value is None or type(value).__name__ == "NAType":
        return math.nan
    if isinstance(value, _NUMBERS) or (
        np.size(value) == 1 and np.asarray(value).dtype.kind in "biuf"
    ):
        return float(np.asarray(value).item())
    if name in STANDARD:
        raise TypeError(f"{name} must be one number, not {value!r:.60}. For several, add a `term`")
    warnings.warn(
        f"{name} is neither a number nor text, so it is not stored.", OutputWarning, stacklevel=1
    )
    return None


def _row(record: Mapping[Any, Any], column_of: Callable[[str], str]) -> Record:
    row: Record = {}
    for name, value in record.items():
        if name in ALIASES and ALIASES[name] not in record:
            name = ALIASES[name]
        if name == "term":
            row[name] = str(value)
        elif isinstance(value, str) and name not in STANDARD:
            row[TEXT + column_of(str(name))] = value[:_LONGEST_TEXT]
        elif (number := float(value) if isinstance(value, float) else _number(name, value)) is None:
            continue
        elif math.isnan(number):
            warnings.warn(f"{name} is nan.", OutputWarning, stacklevel=1)
        elif name in _RULES and not _RULES[name][1](number):
            raise ValueError(f"{name} is {number:g}, but must be {_RULES[name][0]}")
        else:
            row[name if name in STANDARD else column_of(str(name))] = number
    if ("lower" in row) != ("upper" in row) and not {"lower", "upper"} <= {
        ALIASES.get(k, k) for k in record
    }:
        raise ValueError(
            "it gives only one limit. For a one-sided interval, make the other infinite"
        )
    if row.get("lower", -math.inf) > row.get("upper", math.inf):
        raise ValueError("the lower limit is above the upper one")
    return row


def adopt(model: Any, result: Any) -> None:
    """Give a regression's model the attributes that the `result` of its function stands for.

    That is `(intercept, slopes)`, perhaps with the standard errors; or a mapping with `intercept`
    and `slopes`, or `coefficients`, and any further outputs.
    """
    if isinstance(result, tuple | list) and len(result) in (2, 3):
        result = dict(zip(("intercept", "slopes", "std_errors"), result, strict=False))
    given = dict(result) if isinstance(result, Mapping) else {}
    if "coefficients" in given:
        whole = np.ravel(given.pop("coefficients"))
        given |= {"intercept": whole[0], "slopes": whole[1:]}
    if not {"intercept", "slopes"} <= given.keys():
        raise TypeError(
            "it must return (intercept, slopes), or a mapping with those names, not "
            + (f"one with {', '.join(given)}" if given else f"a {type(result).__name__}")
        )
    model.intercept_, model.coef_ = given.pop("intercept"), given.pop("slopes")
    for name in ("std_errors", "outliers", "alpha", "criterion", "df"):
        setattr(model, f"{name}_", given.pop(name, None))
    model.converged_, model.outputs_ = given.get("converged"), given


def further(outputs: Mapping[Any, Any], column_of: Callable[[str], str]) -> Record:
    """Return the columns of outputs that have no meaning of their own: numbers and texts."""
    row: Record = {}
    for name, value in outputs.items():
        if isinstance(value, str):
            row[TEXT + column_of(str(name))] = value[:_LONGEST_TEXT]
        elif (number := _number(f"The output {name}", value)) is not None:
            row[column_of(str(name))] = number
    return row


def rows_of(result: Any, column_of: Callable[[str], str]) -> list[Record]:
    """Return a row for each term. NaN is left out with a warning.

    The fit's other outputs are kept. `column_of` names the column of a further output.
    """
    records = [result] if type(result) is dict and "term" not in result else _records(result)
    rows = [_row(record, column_of) for record in records]
    if len(rows) > 1 and len({row.get("term") for row in rows} - {None}) < len(rows):
        raise ValueError("each row of its table needs a `term` of its own")
    for row, record in zip(rows, records, strict=True):
        results = row.keys() - {"term"}
        if "estimate" in record:
            results = {name for name in results - _NO_RESULT if not name.startswith(TEXT)}
        if results:
            return rows
    raise FloatingPointError("it gives no estimate, and no other result")
