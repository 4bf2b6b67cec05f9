"""Results that were computed elsewhere, in a frame with a row for each fit."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define import estimands, grid
from pmt.simulation.define.contracts import TEXT, Batch
from pmt.simulation.define.entries import GENERAL, PER_SAMPLE, Entry
from pmt.simulation.define.outputs import ALIASES, STANDARD
from pmt.simulation.general.group import GeneralGroup
from pmt.simulation.report.views import names_in
from pmt.simulation.results import Extra, Names, Reporting
from pmt.simulation.storage.query import numbered
from pmt.simulation.summaries.summarising import Request, summary_of_batches
from pmt.simulation.summaries.summary import Summary

_ROLES = (*STANDARD, "rep", "term", "converged", "status", "seconds")
_STATUSES = ("ok", "unconverged", "failed")
_IMPOSSIBLE = {
    "a negative std_error": lambda rows: rows["std_error"] < 0,
    "a df that is not positive": lambda rows: rows["df"] <= 0,
    "a p_value outside 0 to 1": lambda rows: (rows["p_value"] - 0.5).abs() > 0.5 + 1e-12,
    "a lower limit above the upper one": lambda rows: rows["lower"] > rows["upper"],
    f"a status other than {', '.join(_STATUSES)}": lambda rows: ~rows["status"].isin(_STATUSES),
}


def _roles(frame: pd.DataFrame, columns: Mapping[str, str], taken: list[str]) -> dict[str, str]:
    """Return the column that plays each role, as far as the frame has one."""
    for role, name in columns.items():
        if role not in _ROLES:
            raise unknown("key of columns", role, _ROLES)
        if name not in frame:
            raise unknown("column", name, map(str, frame))
    free = [name for name in frame if name not in (*taken, *columns.values())]
    roles = {ALIASES[name]: name for name in free if name in ALIASES}
    roles |= {name: name for name in free if name in _ROLES} | dict(columns)
    if not roles.keys() & {"estimate", "lower", "p_value"}:
        raise UserError(
            "The frame has no column estimate, lower or p_value. Name yours, as in "
            "columns={'estimate': 'theta', 'std_error': 'se'}."
        )
    if ("lower" in roles) != ("upper" in roles):
        raise UserError(
            "The frame has only one limit. For a one-sided interval, make the other infinite."
        )
    return roles


def _numbers(frame: pd.DataFrame, column: str) -> np.ndarray:
    try:
        return frame[column].to_numpy(float, na_value=np.nan)  # type: ignore[no-any-return]
    except (TypeError, ValueError) as error:
        raise UserError(f"The column {column} must hold numbers: {error}.") from error


def _outputs(frame: pd.DataFrame, roles: dict[str, str]) -> pd.DataFrame:
    """Return the standard outputs, and each row's status. A row without any result has failed."""
    rows = pd.DataFrame(np.nan, frame.index, [*STANDARD, "seconds", "converged"])
    for role in rows.columns.intersection(list(roles)):
        rows[role] = _numbers(frame, roles[role])
    is_empty = rows[["estimate", "lower", "p_value"]].isna().all(axis=1)
    status = np.where(is_empty, "failed", np.where(rows.pop("converged") == 0, "unconverged", "ok"))
    rows["status"] = frame[roles["status"]] if "status" in roles else status
    for fault, is_faulty in _IMPOSSIBLE.items():
        if (faulty := is_faulty(rows)).any():
            raise UserError(f"Row {faulty.argmax()} of the frame, counting from 0, has {fault}.")
    return rows


def _statuses_of_fits(rows: pd.DataFrame) -> pd.Series:
    """Return each row's status as that of its whole fit, which has failed if all its terms have."""
    fits = [rows[key] for key in ("_cell", "estimator", "rep")]
    has_failed = (rows["status"] == "failed").groupby(fits).transform("all")
    is_unconverged = (rows["status"] == "unconverged").groupby(fits).transform("any")
    return pd.Series(np.select([has_failed, is_unconverged], ["failed", "unconverged"], "ok"))


def _check_names(frame: pd.DataFrame, needed: list[str], factors: list[str]) -> None:
    """Refuse a row that does not say where it belongs, and levels that would print alike."""
    for column in needed:
        if (missing := frame[column].isna()).any():
            raise UserError(
                f"Row {missing.argmax()} of the frame, counting from 0, has no {column}. If that "
                "is a name such as NA or None, read the file with keep_default_na=False."
            )
    for column in factors:
        levels = pd.Series(frame[column].dropna().unique().tolist(), dtype=object)
        if len(alike := levels[levels.map(grid.label).duplicated(keep=False)]):
            raise UserError(
                f"The levels {alike.tolist()[:4]} of {column} differ, but print alike. "
                "Round them, or give them names."
            )


def _estimand(
    given: Any, frame: pd.DataFrame, rows: pd.DataFrame, by: list[str], name: str
) -> np.ndarray:
    """Return each row's truth or null value: a column, a number, a function, or those by term."""
    if isinstance(given, str):
        if given not in frame:
            raise unknown("column", given, map(str, frame))
        return _numbers(frame, given)
    lines, first = numbered(rows, ["_group", "term"])
    cells = frame[by].assign(_all=0).take(first).drop(columns="_all").to_dict("index").values()
    try:
        values = [
            estimands.of_term({name: estimands.evaluate(given, cell)}, name, term)
            for cell, term in zip(cells, rows["term"].take(first), strict=True)
        ]
    except Exception as error:  # the user's code can raise anything
        raise UserError(f"Cannot find the {name}: {error}") from error
    return np.array(values)[lines]  # type: ignore[no-any-return]


class Results(Reporting):
    """Results from elsewhere, with the summaries, figures, tables and report of a `Study`.

    Parameters
    ----------
    frame : DataFrame
        A row for each fit, or for each of its terms. Columns have the names of an estimator's
        outputs, such as `estimate` and `std_error`; also `rep`, `term` and `converged`. A fit
        without any estimate, interval or p-value counts as a failure.
    by : names
        The columns of the factors.
    estimator : str, optional
        The column that names the method; by default `estimator`, if there is one.
    truth, null_value : number, str, function or mapping, optional
        As in a `Study`. A text names a column, which may differ from sample to sample.
    columns : mapping, optional
        Your names for those columns, as in `{"estimate": "theta", "rep": "dataset"}`. Without a
        `rep`, the k-th rows of the methods in a cell are taken to come from one sample.
    outputs : names
        Further columns, to be averaged or counted.
    name : str
    out : path
        The folder that receives a report.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        by: Names = (),
        estimator: str | None = None,
        truth: Any = None,
        *,
        null_value: Any = None,
        columns: Mapping[str, str] | None = None,
        outputs: Names = (),
        name: str = "results",
        out: str | PathLike[str] = ".",
    ) -> None:
        frame = (frame.to_pandas() if hasattr(frame, "to_pandas") else frame).reset_index(drop=True)
        by, outputs, self.out = names_in(by), names_in(outputs), Path(out).expanduser().resolve()
        estimator = estimator or ("estimator" if "estimator" in frame else None)
        for column in (k for k in (*by, *names_in(estimator), *outputs) if k not in frame):
            raise unknown("column", column, map(str, frame))
        if not len(frame):
            raise UserError("The frame has no rows.")
        by = [column for column in by if column != "term"]
        roles, factors = (
            _roles(frame, columns or {}, [*by, *names_in(estimator)]),
            list(map(GeneralGroup.column_of, by)),
        )
        _check_names(frame, [*names_in(estimator), *names_in(roles.get("rep"))], by)
        rows = _outputs(frame, roles).join(
            frame[by]
            .set_axis(factors, axis=1)
            .astype(
                {
                    k: object
                    for k, c in zip(factors, by, strict=True)
                    if frame[c].dtype == "category"
                }
            )
        )
        rows["setting"], rows["estimator"] = (
            name,
            frame[estimator].map(grid.label).astype(str) if estimator else "estimator",
        )
        rows["term"] = (
            frame[roles["term"]].map(str, na_action="ignore") if "term" in roles else None
        )
        rows["_group"] = rows["_cell"] = numbered(rows, ["setting", *factors])[0]
        line = ["_cell", "estimator", "term"]
        rows["rep"] = (
            frame[roles["rep"]].rank(method="dense").astype(int)
            if "rep" in roles
            else rows.groupby(line, dropna=False).cumcount()
        )
        if (repeated := rows.duplicated([*line, "rep"])).any():
            raise UserError(
                f"Row {repeated.argmax()} of the frame, counting from 0, repeats a replication. "
                "Name every factor in by=, and the column of the methods in estimator=."
            )
        rows.loc[rows["status"] == "failed", list(STANDARD)] = np.nan
        rows["status"] = _statuses_of_fits(rows)
        for key, given in {"truth": truth, "null_value": null_value}.items():
            given = key if given is None and key in frame else given
            rows[key] = _estimand(given, frame, rows, by, key)
        for column in outputs:
            stored = (
                f"output_{column}" if GeneralGroup.is_taken(column) or column in rows else column
            )
            is_text = not pd.api.types.is_numeric_dtype(frame[column])
            rows[TEXT * is_text + stored] = (
                frame[column] if is_text else frame[column].astype(float)
            )
        self._keep(rows, name, factors, has_times="seconds" in roles)

    def _keep(self, rows: pd.DataFrame, name: str, factors: list[str], *, has_times: bool) -> None:
        """Sort the rows as a store's are, and describe them."""
        rows["_order"], names = pd.factorize(rows["estimator"])
        rows = rows.sort_values(["_cell", "_order", "rep"], kind="stable", ignore_index=True)
        rows["_first"] = ~rows.duplicated(["_cell", "_order", "rep"])
        failure = pd.Series("It has no result.", rows.index).where(rows["status"] == "failed")
        rows = rows.assign(message=failure, first_warning=None, cpu_seconds=0.0)
        varies = (
            rows.groupby(["_cell", "term"], dropna=False)[list(estimands.DEFAULTS)].nunique() > 1
        )
        study = {PER_SAMPLE: [key for key in varies if varies[key].any()]}
        self._batch = Batch(
            rows if has_times else rows.drop(columns="seconds"), ["setting", *factors]
        )
        self._provenance: Record = {
            "seed": None,
            "kind": GENERAL,
            "settings": {name: Entry(name, "", {}, study, {}, GENERAL).record},
            "estimators": {k: Entry(k, "", {}, {}, {}, GENERAL).record for k in names},
            "software": [],
        }

    def _summarise(self, request: Request) -> Summary:
        summary = summary_of_batches([self._batch], self._provenance, request)
        assert summary is not None
        return summary


def summarise(
    frame: pd.DataFrame,
    by: Sequence[str] | str = (),
    estimator: str | None = None,
    truth: Any = None,
    *,
    null_value: Any = None,
    columns: Mapping[str, str] | None = None,
    outputs: Names = (),
    level: float = 0.95,
    unconverged: str = "keep",
    extra: Extra = None,
    reference: str | None = None,
) -> pd.DataFrame:
    """Return `Results(frame, ...).summary(...)`: every measure, with its Monte Carlo error."""
    results = Results(
        frame, by, estimator, truth, null_value=null_value, columns=columns, outputs=outputs
    )
    summary = results.summary(level, unconverged=unconverged, extra=extra, reference=reference)
    if estimator and estimator not in summary:
        summary.insert(summary.columns.get_loc("estimator"), estimator, summary["estimator"])
    return summary
