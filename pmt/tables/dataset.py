"""From rows of text to a response and a design, with an account of all that was left out."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from pmt._runtime.targets import Record
from pmt.arrays import FloatArray, IntArray
from pmt.exceptions import UserError
from pmt.inference.units import Units
from pmt.tables import structure
from pmt.tables.cells import read_cells
from pmt.tables.column_kinds import find, read_columns
from pmt.tables.dates import in_years, may_be_midnights_elsewhere
from pmt.tables.table import MAX_CELLS, TextTable, fold, too_large

MIN_ROWS = 20
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?")


@dataclass(frozen=True)
class Dataset:
    """`table` has the variables, as numbers or categories, indexed by their lines in the file."""

    table: pd.DataFrame
    y: FloatArray
    offset: FloatArray
    units: Units
    roles: dict[str, str]  # the columns of the response, the exposure, the groups and so on
    account: list[str]
    left_out: pd.DataFrame  # line, reason
    dates: pd.Series | None = None  # if the time is one; `units` has it in years
    group_names: pd.Index | None = None
    other_groupings: dict[str, IntArray] = field(default_factory=dict)  # that might matter too
    assumed: list[str] = field(default_factory=list)  # about the structure of the table
    hints: list[str] = field(default_factory=list)  # decisions that the reader should check

    @property
    def response(self) -> str:
        """The name of the counts."""
        return self.roles["response"]

    @cached_property
    def X(self) -> pd.DataFrame:
        """The variables, with dummies."""
        return _encode(self.table)


def listing(items: Iterable[object], limit: int = 60) -> str:
    """Join items, leaving out those past `limit`."""
    names = list(map(str, items))
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more or "none"


def _without_total(source: TextTable, response: str) -> tuple[pd.DataFrame, dict[int, str]]:
    """Leave out a closing row that is called a total, or whose count is the sum of the others."""
    cells = source.cells
    counts = pd.to_numeric(cells[response], errors="coerce").dropna()
    for line, row in cells.tail(3).iterrows():
        summed = len(counts) > MIN_ROWS and 2 * counts.get(line, np.nan) == counts.sum() > 0
        named = [
            c for c, text in row.items() if isinstance(text, str) and _TOTAL.fullmatch(fold(text))
        ]
        if any((cells[c] == row[c]).sum() == 1 for c in named) or (
            summed and (row.isna() | (row == "")).any()
        ):
            return cells.drop(line), {line: "a row of totals"}
    return cells, {}


def _require(column: pd.Series, holds: pd.Series, rule: str) -> None:
    if not holds.all():
        line = holds.idxmin()
        raise UserError(f"The column {column.name!r} has {column[line]:g} on line {line}: {rule}")


def _with_categories(table: pd.DataFrame, source: TextTable) -> pd.DataFrame:
    """Put each factor's levels in the file's own order if it has one, or else alphabetically."""
    for name in [name for name, dtype in table.dtypes.items() if dtype != np.float64]:
        column, table = table[name], table.copy(deep=False)
        order = {level: place for place, level in enumerate(source.levels.get(name, ()))}
        levels = sorted(set(column.dropna()), key=lambda v: (order.get(v, 0), v.casefold(), v))
        table[name] = pd.Categorical(column, levels)
    return table


def levels_of(table: pd.DataFrame) -> dict[str, list[str]]:
    """Return the levels of each factor. The first is the reference."""
    dtypes = table.dtypes.items()
    return {
        k: list(dtype.categories) for k, dtype in dtypes if isinstance(dtype, pd.CategoricalDtype)
    }


def term_names(table: pd.DataFrame) -> pd.Index:
    """Name the columns with their dummies, and check that there is room for them."""
    levels, names = levels_of(table), list[str]()
    for name in table:
        plain = [f"{name} (column)" if name == "intercept" else name]
        names += [f"{name}={level}" for level in levels[name][1:]] if name in levels else plain
    if len(table) * len(terms := pd.Index(names)) > MAX_CELLS:
        raise too_large(
            f"With its dummies the design has {len(table):,} rows and {len(terms):,} columns"
        )
    if terms.has_duplicates:
        raise UserError(f"Two terms are named {terms[terms.duplicated()][0]!r}. Rename one.")
    return terms


def _encode(table: pd.DataFrame) -> pd.DataFrame:
    """Treatment-code the factors against their first level."""
    terms, levels, parts = term_names(table), levels_of(table), [np.empty((len(table), 0))]
    for name, column in table.items():
        if name in levels:
            parts.append(column.cat.codes.to_numpy()[:, None] == np.arange(1, len(levels[name])))
        else:
            parts.append(column.to_numpy()[:, None])
    return pd.DataFrame(np.hstack(parts), table.index, terms)


def _complete_rows(
    table: pd.DataFrame, hints: list[str]
) -> tuple[pd.DataFrame, dict[int, str], str]:
    """Return the complete rows, the reason for dropping each other line, and a remark."""
    gaps = table.isna()
    if not (incomplete := gaps.any(axis=1)).any():
        return table, {}, ""
    by_column = listing(f"{k} ({count:,})" for k, count in gaps.sum().nlargest(8).items() if count)
    if incomplete.mean() > 0.5:
        raise UserError(
            f"{incomplete.sum():,} of {len(table):,} rows have missing values, in {by_column}. "
            "Leave such columns out with data.drop, or remove those rows from the file. "
            + " ".join(hint for hint in hints if "data.not_na" in hint)
        )
    rows = zip(table.index[incomplete], gaps[incomplete].to_numpy(), strict=True)
    reasons = {line: f"missing: {listing(table.columns[row], 5)}" for line, row in rows}
    text = (
        f"Rows left out: {len(reasons):,} with gaps in {by_column}; lines {listing(reasons, 10)}."
    )
    return table[~incomplete], reasons, text


def _weighty_rows(
    table: pd.DataFrame, roles: dict[str, str]
) -> tuple[pd.DataFrame, dict[int, str], str]:
    """Like `_complete_rows`. A row of no weight says nothing, nor a 0 without exposure."""
    reasons: dict[int, str] = {}
    for role in ("frequency", "weights"):
        if role in roles:
            column = table[roles[role]]
            _require(column, column >= 0, "weights and frequencies must not be negative.")
            reasons |= dict.fromkeys(table.index[column == 0], f"{roles[role]} is 0")
            table = table[column > 0]
    if "frequency" in roles:
        rule = "frequencies are whole numbers. For sampling weights, use data.weights."
        _require(table[roles["frequency"]], table[roles["frequency"]] % 1 == 0, rule)
    if "exposure" in roles:
        idle = (table[[roles["response"], roles["exposure"]]] == 0).all(axis=1)
        exposure = table[roles["exposure"]][~idle]
        _require(exposure, exposure > 0, "an exposure must be positive, unless the count is 0 too.")
        reasons |= dict.fromkeys(table.index[idle], "no exposure, and a count of 0")
        table = table[~idle]
    why = "; or ".join(dict.fromkeys(reasons.values()))
    text = f"Rows left out: {len(reasons):,} ({why}); lines {listing(reasons, 10)}."
    return table, reasons, text if reasons else ""


def _counts(y: pd.Series, rows: float) -> FloatArray:
    if rows < MIN_ROWS:
        raise UserError(f"There are {rows:.0f} complete rows; the analysis needs {MIN_ROWS}.")
    rule = "counts are whole numbers from 0 up. For a rate, give the count and data.exposure."
    _require(y, (y >= 0) & (y % 1 == 0), rule)
    if y.nunique() < 2:
        raise UserError(f"The column {y.name!r} is {y.iloc[0]:g} in every row.")
    return y.to_numpy()


def _describe(table: pd.DataFrame, roles: dict[str, str], reasons: dict[str, str]) -> list[str]:
    unused = listing(f"{name} ({reason})" for name, reason in reasons.items())
    if table.empty and "time" not in roles:
        raise UserError(f"No column is left to explain {roles['response']!r}. Left out: {unused}.")
    levels = levels_of(table)
    factors = (
        f"{name} ({len(texts)} levels, against {texts[0]})" for name, texts in levels.items()
    )
    return [
        f"Rows: {len(table):,}. Covariates, with dummies: {len(term_names(table)):,}."
        + "".join(f" {role.capitalize()}: {name}." for role, name in roles.items()),
        f"Numeric columns: {listing(name for name in table if name not in levels)}.",
        f"Categorical columns: {listing(factors)}.",
        f"Columns left out: {unused}.",
    ]


def make_dataset(source: TextTable, options: Record, wanted: list[str] | None = None) -> Dataset:
    """Return the response and the design in a table of text, read as conf/data/csv.yaml says.

    If some columns are `wanted`, no others are used.
    """
    shape = structure.given(source, options)
    roles = shape.roles
    cells, no_rows = _without_total(source, roles["response"])
    no_rows |= source.skipped
    columns = read_columns(cells, source, roles, options, wanted)
    settled = [
        name for key in ("categorical", "numeric") for name in find(options.get(key), source, key)
    ]
    structure.assume(shape, columns, settled + (wanted or []), len(cells))
    for name in [k for k in columns.usable if wanted and k not in (*wanted, *roles.values())]:
        columns.leave_out(name, "not in the formula")

    table, gaps, on_gaps = _complete_rows(
        pd.DataFrame(columns.usable, cells.index, copy=False), columns.hints
    )
    table, idle, on_idle = _weighty_rows(table, roles)
    by_role = {role: table[name] for role, name in roles.items()}
    counts = by_role["frequency"].to_numpy() if "frequency" in by_role else np.ones(len(table))
    y = _counts(by_role["response"], counts.sum())
    dates = by_role["time"] if "time" in by_role and by_role["time"].dtype.kind == "M" else None
    if dates is not None:
        table[roles["time"]] = by_role["time"] = in_years(dates)
        if may_be_midnights_elsewhere(cells[roles["time"]][table.index]):
            columns.hints.append(
                f"{roles['time']} is in UTC, and always late in the day. If those are midnights in "
                "another zone, each weekday is named a day too early. Save them with their zone."
            )

    names = [name for name in table if name not in roles.values() or name in (wanted or ())]
    reasons = {name: why for name, why in columns.reasons.items() if name not in roles.values()}
    reasons |= {k: "constant" for k in names if len(pd.unique(table[k].to_numpy())) < 2}
    table = _with_categories(table[[name for name in names if name not in reasons]], source)
    notes = (columns.repeating | columns.doubted).items()
    hints = columns.hints + [text for name, text in notes if name not in roles.values()]
    account = [
        f"Format: {source.form}.",
        *_describe(table, roles, reasons),
        *filter(None, [on_gaps, on_idle]),
        *(f"Line {line} is left out: {reason}." for line, reason in sorted(no_rows.items())[:10]),
    ]
    others = shape.other_groupings.items()
    return Dataset(
        table,
        y,
        offset=np.log(by_role["exposure"].to_numpy())
        if "exposure" in by_role
        else np.zeros(len(y)),
        units=Units.read(
            counts, by_role.get("weights"), by_role.get("groups"), by_role.get("time")
        ),
        roles=roles,
        account=account + hints,
        left_out=pd.DataFrame(sorted((no_rows | gaps | idle).items()), columns=["line", "reason"]),
        dates=dates,
        group_names=pd.factorize(by_role["groups"])[1] if "groups" in by_role else None,
        other_groupings={k: pd.factorize(c.reindex(table.index))[0] + 1 for k, c in others},
        assumed=shape.assumed,
        hints=hints,
    )


def usable_columns(path: Path, names: list[str]) -> pd.DataFrame:
    """Return some columns of a file (or all that are usable), as numbers and categories."""
    source = read_cells(path, names[0] if names else None, {})
    cells = source.cells[find(names, source, "columns")] if names else source.cells
    columns = read_columns(cells, source, {}, {})
    if names and (unused := [f"{name} ({why})" for name, why in columns.reasons.items()]):
        raise UserError(f"{path}: cannot use {listing(unused)}.")
    return _with_categories(pd.DataFrame(columns.usable, cells.index), source)


def read_covariates(path: Path, names: list[str]) -> pd.DataFrame:
    """Return the complete rows of some columns (or of all that are usable), with dummies."""
    table = usable_columns(path, names).dropna()
    for name in levels_of(table):
        table[name] = table[name].cat.remove_unused_categories()
    return _encode(table)
