"""What each column is: a quantity, a factor, or of no use; and what the reader should know."""

from dataclasses import dataclass, field

import pandas as pd

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.tables import dates, levels, quantities
from pmt.tables.dates import in_years, read_dates
from pmt.tables.table import TextTable, fold, texts_of
from pmt.tables.values import Spelling, decimal_mark, is_missing

MAX_LEVELS = 50
_FEWEST_TIMES = 6  # fewer dates are the levels of a factor
_EXAMINED = 1000  # distinct texts, to see whether they are dates


def _listed(value: object) -> list[object]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def find(names: object, source: TextTable, key: str) -> list[str]:
    """Return the file's spelling of each column name. An error names the option `key`."""
    found: list[str] = []
    for name in _listed(names):
        matches = [c for c in source.cells if c == name]
        if not (matches := matches or [c for c in source.cells if fold(c) == fold(name)]):
            raise unknown(f"column in data.{key},", name, source.cells)
        if len(matches) > 1:
            raise UserError(f"data.{key}={name} fits {', '.join(matches)}. Give the exact case.")
        found += matches
    return found


@dataclass
class Columns:
    """`usable` columns lack their missing cells. A factor holds text."""

    usable: dict[str, pd.Series] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  # against the others
    hints: list[str] = field(default_factory=list)
    copies: float = 1.0  # the number of cases that a row stands for, on average

    # What is no variable, but might give the rows their groups or their time.
    coded: dict[str, pd.Series] = field(default_factory=dict)
    times: dict[str, pd.Series] = field(default_factory=dict)
    repeating: dict[str, str] = field(default_factory=dict)  # identifiers, each with a caution
    doubted: dict[str, str] = field(default_factory=dict)  # quantities that may be codes, likewise

    def leave_out(self, name: str, reason: str) -> None:
        """Make no further use of a column."""
        self.reasons[name] = reason
        for by_name in (self.usable, self.coded, self.doubted):
            by_name.pop(name, None)

    def _add_repeating(self, name: str, column: pd.Series) -> None:
        self.coded[name] = column
        self.repeating[name] = (
            f"{name} repeats ({column.nunique():,} values in {len(column):,} rows), so the rows "
            "may not be independent, which the intervals do not allow for."
        )

    def add_numbers(self, name: str, text: pd.Series, values: pd.Series) -> None:
        """Keep a column of numbers, unless they are clearly no quantity."""
        if (verdict := quantities.judge(name, text, values)) is None:
            self.usable[name] = values
            if quantities.has_times_name(name) and quantities.counts_on(values):
                self.times[name] = values
        elif verdict.is_factor:
            self.usable[name] = text
            self.hints.append(
                f"{name} is fitted as categories, because of {verdict.reason}. "
                f"data.numeric={name} makes it a quantity."
            )
        else:
            self.reasons[name] = f"{verdict.reason}; data.numeric or data.categorical keeps it"
            if verdict.groups_rows:
                self._add_repeating(name, values)
            if verdict.is_time:
                self.times[name] = text if quantities.is_spelled_date(text, values) else values

    def add_text(self, name: str, column: pd.Series) -> None:
        """Keep a column of text, unless it has too many levels to be a factor."""
        count, is_named = column.nunique(), quantities.has_identifiers_name(name)
        is_date = dates.are_mostly_dates(column.unique()[:_EXAMINED])
        cases = len(column) * (self.copies if count < len(column) else 1)
        most = min(quantities.FEW_CODES if is_named or is_date else MAX_LEVELS, cases / 2)
        is_date |= count > most and (
            quantities.has_dates_name(name) or quantities.has_times_name(name)
        )
        if is_date and count >= _FEWEST_TIMES:
            self.times[name] = column
        if count <= most:
            self.usable[name] = column
            return
        kind = "dates" if is_date else "texts, like an identifier"
        self.reasons[name] = f"{count:,} {kind}; data.categorical keeps it"
        if not is_date and count < len(column) and (is_named or count < 0.75 * len(column)):
            self._add_repeating(name, column)


def _present(column: pd.Series, source: TextTable, options: Record) -> pd.Series:
    if column.dtype == float:
        codes = (
            pd.to_numeric(pd.Series(_listed(options["na"])), "coerce") if options.get("na") else ()
        )
        return column[~column.isin(codes)].dropna() if len(codes) or column.hasnans else column
    missing = is_missing(column, _listed(options.get("na")), usual=not source.is_typed)
    return column[~missing]


def _as_levels(
    column: pd.Series, source: TextTable, options: Record, hints: list[str]
) -> pd.Series:
    """Among categories, a spelling of a missing value may be a level."""
    asked, denied = (set(map(fold, _listed(options.get(key)))) for key in ("not_na", "na"))
    keep = (asked | set(levels.signs(column))) - denied - {""}
    is_level = column.index.isin(_present(column, source, options).index)
    is_level |= column.isin([text for text in column.unique() if fold(text) in keep])
    for text, count in column[~is_level].value_counts().items():
        if text and fold(text) not in denied:
            hints.append(
                f"In {column.name}, {text!r} is read as missing, in {count:,} rows. If it is a "
                f"level, add data.not_na={text}."
            )
    case = options.get("case") or ("keep" if column.name in source.levels else None)
    settled, decision = levels.settle_case(column[is_level], case)
    hints += [decision] if decision else []
    return settled


def _as_numbers(name: str, source: TextTable, present: pd.Series) -> pd.Series:
    """Put the codes of a column that must be numbers in place of their labels.

    A labelled code that lies beyond all the others, such as 99 for "refused", stays a word.
    """
    codes = source.codes[name][present.index]
    values, is_labelled = pd.to_numeric(codes, "coerce"), codes != present
    top = values[~is_labelled].max() if not is_labelled.all() else values[values >= 0].min()
    for code in sorted(set(values[is_labelled])):
        top = code if top < code <= top + 1 else top
    return codes.mask(is_labelled & ((values < 0) | (values > top)), present)


def _note_doubts(result: Columns, names: list[str], numeric: list[str]) -> None:
    numbers = pd.DataFrame(
        {k: c for k in names if (c := result.usable[k]).dtype == float}, copy=False
    )
    for name in numbers:
        if name not in numeric and (why := quantities.doubt(name, numbers)):
            result.doubted[name] = (
                f"{name} is fitted as a quantity, but may hold codes, {why}. If so, add "
                f"data.groups={name}, data.categorical={name} or data.drop={name}."
            )


def read_columns(
    cells: pd.DataFrame,
    source: TextTable,
    roles: dict[str, str],
    options: Record,
    wanted: list[str] | None = None,
) -> Columns:
    """Apply the options to each column. Those with `roles` must be numbers, groups and time aside.

    If only some are `wanted`, these are kept whatever they look like, and no other is an error.
    """
    dropped, categorical, numeric = (
        find(options.get(key), source, key) for key in ("drop", "categorical", "numeric")
    )
    named, groups, time = list(roles.values()), roles.get("groups"), roles.get("time")
    for name in named:
        if name in dropped or named.count(name) > 1 or (name in categorical and name != groups):
            raise UserError(f"The column {name!r} is given two roles. Check the data.* options.")
    forced = [name for name in named if name != groups] + numeric
    factors = {*categorical, *source.levels, groups} - set(forced)
    result = Columns(reasons=dict.fromkeys(dropped, "in data.drop"))
    cells = cells.drop(columns=dropped)
    texts = {k: _present(c, source, options) for k, c in cells.items() if k not in factors}
    for name in set(forced) & set(source.codes) & set(texts):
        stored_codes = source.codes[name][texts[name].index]
        texts[name] = stored_codes if name in numeric else _as_numbers(name, source, texts[name])
    spellings = {name: Spelling(text) for name, text in texts.items() if text.dtype != float}
    spellings = {k: s for k, s in spellings.items() if s.is_numeric or k in forced}
    decimal = "point" if source.is_typed else options.get("decimal")
    mark = decimal_mark(list(spellings.values()), source.delimiter, decimal)

    def read(name: str, column: pd.Series, hints: list[str]) -> pd.Series:
        is_quantity = name in (time, *numeric) or (name in (wanted or ()) and name not in factors)
        if column.dtype == float:
            return texts[name] if name in texts else texts_of(_present(column, source, options))
        if is_quantity and dates.are_mostly_dates(texts[name].unique()[:_EXAMINED]):
            return read_dates(texts[name])
        if name not in spellings:
            return _as_levels(column, source, options, hints)
        values = spellings[name].numbers(mark, decimal is not None)
        is_date = is_quantity and quantities.is_spelled_date(spellings[name].column, values)
        return read_dates(spellings[name].column) if is_date else values

    if "frequency" in roles:
        result.copies = max(1.0, read(name := roles["frequency"], cells[name], []).mean())
    for name, text in cells.items():
        hints: list[str] = []
        try:
            column = read(name, text, hints)
        except UserError:
            if wanted is None or name in wanted + named:
                raise
            result.reasons[name] = "not in the formula"
            continue
        if name not in named and len(pd.unique(column.to_numpy())) < 2:
            result.reasons[name] = "constant" if len(column) else "empty"
        elif name in (*named, *numeric, *categorical, *(wanted or ())):
            is_date = column.dtype.kind == "M" and name != time
            result.usable[name] = in_years(column) if is_date else column
        elif column.dtype == float:
            result.add_numbers(
                name, spellings[name].column if name in spellings else column, column
            )
        else:
            result.add_text(name, column)
        result.hints += hints if name in result.usable or column.nunique() == 1 else []
    _note_doubts(result, [name for name in result.usable if name not in named], numeric)
    return result
