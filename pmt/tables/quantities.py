"""Columns of numbers that are no quantities: identifiers, codes and dates."""

import re
from typing import NamedTuple

import pandas as pd

from pmt.tables.table import fold

_ROW_LABEL = re.compile(r"\(unnamed 1\)|unnamed: 0|\.\.\.1|row.?names?|index")
_SUBJECTS = r"patient|subject|person|participant|customer|household|policy|case|record|user"
_IDENTIFIER = re.compile(rf"(.* )?id|id .*|({_SUBJECTS}) ?(id|no|nr|num|number|code)?|[hp]+id")
_DATE = re.compile(r"(.* )?(date|datum|timestamp|dob)( .*)?")
_TIME = re.compile(r"t|(time|period|hour|day|week|month|quarter|year)( (no|nr|number|index))?")
_CODE = re.compile(
    r"(.* )?(code|zip|zipcode|postcode|no|nr|location|site|region|area code|district|county|state|"
    r"country|city|ward|clinic|cent(er|re)|provider|plot|block|batch|group|cluster|type|category|"
    r"species|race|occupation)|.{3,}num"
)
FEW_CODES = 12  # so many, each in several rows, are the levels of a factor
_ROWS_PER_CODE = 5
_MANY_GROUPS = 10


class Verdict(NamedTuple):
    """Why a column is no quantity, and what follows."""

    reason: str
    is_factor: bool = False  # otherwise it is left out
    groups_rows: bool = False
    is_time: bool = False


def words(name: str) -> str:
    """Spell visitDate, visit_date and VISIT.DATE alike."""
    return fold(re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name))


def has_identifiers_name(name: str) -> bool:
    """Tell whether the name alone says so."""
    return bool(_IDENTIFIER.fullmatch(words(name)))


def has_codes_name(name: str) -> bool:
    """Tell whether the name suggests codes, such as those of places."""
    return bool(_CODE.fullmatch(words(name)))


def has_dates_name(name: str) -> bool:
    """Tell whether the name is that of a column of dates."""
    return bool(_DATE.fullmatch(words(name)))


def has_times_name(name: str) -> bool:
    """Tell whether the name is that of a unit of time."""
    return bool(_TIME.fullmatch(words(name)))


def counts_on(values: pd.Series) -> bool:
    """Tell whether each value occurs once, with hardly a gap, as the years of a series do."""
    return bool(values.is_unique and (values.sort_values().diff() == 1).mean() > 0.9)


def is_spelled_date(text: pd.Series, values: pd.Series) -> bool:
    """Tell whether numbers are dates such as 20240131."""
    if values.min() < 1e6 or not text.str.fullmatch(r"\d{8}|\d{14}").all():
        return False
    days = text.str[:8].drop_duplicates()
    parsed = (
        pd.to_datetime(days, format=f, errors="coerce") for f in ("%Y%m%d", "%d%m%Y", "%m%d%Y")
    )
    return any(dates.between("1900", "2100").all() for dates in parsed)


def judge(name: str, text: pd.Series, values: pd.Series) -> Verdict | None:
    """Return a verdict where it is clear that these numbers, spelled as `text`, are no quantity."""
    is_since_epoch = has_dates_name(name) and values.min() >= 1000
    if is_since_epoch or (text.dtype != float and is_spelled_date(text, values)):
        return Verdict("a date", is_time=True)
    if text.dtype == float or not (values % 1 == 0).all() or (levels := values.nunique()) <= 2:
        return None
    if values.is_unique:
        counts_up = values.iloc[0] in (0, 1) and (values.diff().iloc[1:] == 1).all()
        if counts_up or _ROW_LABEL.fullmatch(fold(name)):
            return Verdict("row numbers or an identifier", is_time=has_times_name(name))
    is_named = has_identifiers_name(name)
    if not is_named and not text.str.fullmatch(r"0\d+").any():
        return None
    if levels <= min(FEW_CODES, len(values) / _ROWS_PER_CODE):
        return Verdict("its name" if is_named else "its leading zeros", is_factor=True)
    reason = "an identifier, by its name" if is_named else "codes, by their leading zeros"
    return Verdict(reason, groups_rows=not values.is_unique)


def doubt(name: str, numbers: pd.DataFrame) -> str | None:
    """Return a reason to suspect that a column of `numbers` holds codes."""
    values = numbers[name]
    if not (values.to_numpy() % 1 == 0).all() or (levels := values.nunique()) <= 2:
        return None
    if has_codes_name(name):
        return "by its name"
    if _MANY_GROUPS <= levels <= len(values) / 2:
        within = numbers.drop(columns=name).groupby(values).nunique().max()
        for other in within.index[within == 1]:
            if 2 < numbers[other].nunique() < levels:
                return f"since each of its values has one {other}"
    return None
