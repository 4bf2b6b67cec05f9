"""Columns of dates, in the usual spellings. A time is read by its own clock, whatever its zone."""

import re
from collections.abc import Iterable

import pandas as pd

from pmt.exceptions import UserError

MONTHS = [
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
]
WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_MONTH = "|".join([*MONTHS, "Sept", *(name[:3] for name in MONTHS)])
_WEEKDAY = "|".join([*WEEKDAYS, "Tues", "Thurs", *(name[:3] for name in WEEKDAYS)])
_PARTS = {
    "day": r"(?P<day>\d\d?)(st|nd|rd|th)?",
    "month": rf"(?P<month>{_MONTH})",
    "year": r"(?P<year>\d{4}|\d\d)",
    "_": r"[ ,./-]*",
    "clock": r"([ ,:T]+(?P<clock>\d\d?:\d\d.*))?",
}
_NAMED_FORMS = [
    re.compile(rf"(({_WEEKDAY})[ ,.]+)?" + form.format_map(_PARTS), re.IGNORECASE)
    for form in (
        r"(?P<year>\d{{4}}){_}{month}({_}{day})?{clock}",
        "{day}{_}{month}{_}{year}{clock}",
        r"{month}{_}{day}[ ,./-]+{year}{clock}",
        r"{month}(-|{_}(?=\d{{4}})){year}",
    )
]
_IN_DIGITS = re.compile(
    r"\d{4}[-/]\d\d?[-/]\d\d?([ T].*)?|\d\d?[./-]\d\d?[./-](\d\d){1,2}( .*)?"
    r"|(1[89]|20)\d\d(-(0[1-9]|1[0-2])|[ -]?[Qq][1-4])"
)
_ZONE = r"(:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(?![AP]M)(?:[A-Z]{1,5})? ?(?:[+-]\d\d:?(?:\d\d)?)?$"
_IN_UTC = r".*:\d\d(\.\d+)? ?(Z|UTC|GMT|\+00:?(00)?)"
_FIRST_SHORT_YEAR = 69  # two digits from here on mean the twentieth century, as in POSIX
_YEAR = pd.Timedelta(days=365.2425)
_EPOCH = pd.Timestamp("1970-01-01")


def _in_digits(text: str) -> str:
    """Spell a date that names its month as 2024-01-31. Any other text stays as it is."""
    for form in _NAMED_FORMS if re.search("[A-Za-z]{3}", text) else ():
        if match := form.fullmatch(text):
            parts, year = match.groupdict(), int(match["year"])
            year += 0 if year > 99 else 1900 if year >= _FIRST_SHORT_YEAR else 2000
            month = 1 + [name[:3] for name in MONTHS].index(match["month"][:3].title())
            return f"{year}-{month:02}-{int(parts.get('day') or 1):02} {parts.get('clock') or ''}"
    return text


def is_date(text: str) -> bool:
    """Tell whether a text has the form of a date."""
    return bool(_IN_DIGITS.fullmatch(text) or _in_digits(text) != text)


def are_mostly_dates(texts: Iterable[str]) -> bool:
    """Tell whether over half of some distinct texts have the form of a date."""
    verdicts = [is_date(text) for text in texts]
    return 2 * sum(verdicts) > len(verdicts)


def are_calendar_names(texts: Iterable[object]) -> bool:
    """Tell whether all these are names of weekdays or of months."""
    return all(re.fullmatch(rf"(?i)({_WEEKDAY}|{_MONTH})\.?", str(text)) for text in texts)


def _parses(texts: pd.Series) -> list[pd.Series]:
    """Return what the texts are in each spelling that fits them all."""
    texts = texts.map(_in_digits).str.strip().str.replace(_ZONE, r"\1", regex=True)
    texts = texts.str.replace(
        r"^(\d{4})[ -]?[Qq]([1-4])$", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}", regex=True
    )
    if texts.str.match(r"\d{4}\D|\d{14}").all():
        is_twelve = texts.str.contains("[AaPp][Mm]$").any()
        forms = ["%Y-%m-%d %I:%M %p", "%Y-%m-%d %I:%M:%S %p"] if is_twelve else ["ISO8601"]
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
    return [dates.dt.tz_localize(None) for dates in found if dates.between("1700", "2200").all()]


def _unreadable(column: pd.Series) -> UserError:
    """Name the first cell that is at fault by itself, or else the first of all."""
    firsts = column.drop_duplicates()
    is_odd = ~firsts.map(is_date) | ~firsts.str.match(r"(?!0000|9999)")
    line = is_odd.idxmax()
    remedy = f" If that stands for a missing date, add data.na={firsts[line][:30]}."
    return UserError(
        f"The column {column.name!r} does not hold numbers, or dates in one spelling such as "
        f"2024-01-31. Line {line} has {firsts[line][:30]!r}."
        + (remedy if 0 < is_odd.mean() < 0.5 else "")
    )


def read_dates(column: pd.Series) -> pd.Series:
    """Where day and month could be either way round, the order that gives even steps is taken."""
    codes, distinct = pd.factorize(column)
    parses = _parses(pd.Series(distinct, dtype=object))
    parses.sort(key=lambda dates: dates.sort_values().diff().max())
    if not parses:
        raise _unreadable(column)
    gaps = [dates.sort_values().diff().max() for dates in parses]
    if len(parses) > 1 and not parses[0].equals(parses[1]) and gaps[1] < 2 * gaps[0]:
        raise UserError(
            f"In the column {column.name!r}, the day or the month may come first. Write the dates "
            "as 2024-01-31."
        )
    return pd.Series(parses[0].to_numpy()[codes], column.index, name=column.name)


def in_years(dates: pd.Series) -> pd.Series:
    """Return dates as numbers, such as 2024.5 for the middle of 2024."""
    return 1970 + (dates - _EPOCH) / _YEAR


def from_years(years: float) -> pd.Timestamp:
    """Invert `in_years`."""
    return _EPOCH + (years - 1970) * _YEAR


def may_be_midnights_elsewhere(column: pd.Series) -> bool:
    """Tell whether texts are times in UTC, at the hours when days begin east of Greenwich."""
    texts = column.drop_duplicates()
    if texts.dtype == float or not texts.str.fullmatch(_IN_UTC).all():
        return False
    clocks = texts.str.extract(r"[ T](\d\d?):(\d\d)").drop_duplicates().astype(float)
    return bool(len(clocks) <= 2 and (clocks[0] > 12).all())
