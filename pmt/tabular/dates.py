"""Columns of dates, in the usual spellings."""

import re

import pandas as pd

from pmt.exceptions import UserError

DATE_TEXT = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d.*|\d\d?[./-]\d\d?[./-](\d\d){1,2}( .*)?"
    r"|(1[89]|20)\d\d(-(0[1-9]|1[0-2])|[ -]?[Qq][1-4])"
)
_YEAR = pd.Timedelta(days=365.2425)
_EPOCH = pd.Timestamp("1970-01-01")


def _readings(texts: pd.Series) -> list[pd.Series]:
    """Return what the texts are in each spelling that fits them all."""
    texts = texts.str.replace(
        r"^(\d{4})[ -]?[Qq]([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}", regex=True
    )
    if texts.str.match(r"\d{4}\D|\d{14}").all():
        forms = ["ISO8601"]
    elif texts.str.fullmatch(r"\d{8}").all():
        forms = ["%Y%m%d", "%d%m%Y", "%m%d%Y"]
    else:
        orders = ["%d/%m"] if texts.str.match(r"\d+\.").all() else ["%d/%m", "%m/%d"]
        texts = texts.str.replace(r"[.-]", "/", regex=True)
        clocks = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
        forms = [
            f"{order}/{y}{clock}" for order in orders for y in ("%Y", "%y") for clock in clocks
        ]
    found = (pd.to_datetime(texts, format=form, errors="coerce", utc=True) for form in forms)
    return [own.dt.tz_localize(None) for own in found if own.between("1700", "2200").all()]


def read_dates(column: pd.Series) -> pd.Series:
    """Where day and month could be either way round, the reading with even steps is taken."""
    codes, distinct = pd.factorize(column)
    readings = _readings(pd.Series(distinct, dtype=object))
    readings.sort(key=lambda dates: dates.sort_values().diff().max())
    if not readings:
        raise UserError(
            f"The column {column.name!r} does not hold numbers, or dates in one spelling such as "
            f"2024-01-31. It begins with {column.iloc[0][:30]!r}."
        )
    gaps = [dates.sort_values().diff().max() for dates in readings]
    if len(readings) > 1 and not readings[0].equals(readings[1]) and gaps[1] < 2 * gaps[0]:
        raise UserError(
            f"In the column {column.name!r}, the day or the month may come first. Write the dates "
            "as 2024-01-31."
        )
    return pd.Series(readings[0].to_numpy()[codes], column.index, name=column.name)


def in_years(dates: pd.Series) -> pd.Series:
    """Return dates as numbers, such as 2024.5 for the middle of 2024."""
    return 1970 + (dates - _EPOCH) / _YEAR
