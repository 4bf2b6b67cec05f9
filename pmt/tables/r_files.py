"""A data frame that R saved, with the classes that its columns commonly have."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from rdata import conversion, parser
from rdata.parser._xdr import ParserXDR

from pmt.exceptions import UserError
from pmt.tables.table import MAX_CELLS, Labels, too_large

_MOST_TEXTS = 1_000_000  # the parser takes about 500 bytes for each
_MOST_DAYS = 100_000  # from 1970; every version of pandas can hold those
_NO_DATA = ("CLO", "ENV", "LANG", "BCODE", "BUILTIN", "SPECIAL", "PROM", "EXTPTR", "S4")
_NO_INTEGER64 = np.iinfo(np.int64).min

Attributes = Mapping[str, Any]


class _LimitedParser(ParserXDR):
    """Counts the cells before it makes them. A few bytes can stand for any number."""

    def __init__(self, content: memoryview) -> None:
        makers = parser.DEFAULT_ALTREP_MAP.items()
        limited = {name: functools.partial(self._expand, name, make) for name, make in makers}
        super().__init__(content, expand_altrep=True, altrep_constructor_dict=limited)
        self.numbers = self.texts = 0

    def _count(self, numbers: int = 0, texts: int = 0) -> None:
        self.numbers, self.texts = self.numbers + max(numbers, 0), self.texts + max(texts, 0)
        if self.numbers > MAX_CELLS:
            raise too_large("The table has too many cells")
        if self.texts > _MOST_TEXTS:
            raise UserError(
                f"The table is too large: it has over {_MOST_TEXTS:,} cells of text. Make those "
                "columns factors, or save it as CSV or Parquet."
            )

    def _expand(self, name: bytes, make: Callable[[Any], Any], state: Any) -> Any:
        if name.startswith(b"compact"):
            self._count(numbers=int(state.value[0]))
        elif name == b"deferred_string":
            self._count(texts=len(state.value[0].value))
        return make(state)

    def _parse_array_values(self, dtype: Any, length: int) -> Any:
        self._count(numbers=length * (length > 1))  # every single integer comes this way too
        return super()._parse_array_values(dtype, length)

    def _parse_vector_value(self, *references: Any) -> Any:
        place = self.file.tell()
        self._count(texts=self.parse_int())
        self.file.seek(place)
        return super()._parse_vector_value(*references)


def _numbers(values: Any) -> pd.Series:
    return pd.Series(np.ma.filled(np.ma.asarray(values).astype(float), np.nan).ravel())


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    """A missing value that was made a level is missing all the same."""
    levels = pd.Series(list(attributes["levels"]), dtype=object)
    values = levels.reindex(_numbers(codes).fillna(0).astype(int) - 1)
    return pd.Series(pd.Categorical(values.to_numpy(), levels.dropna().unique()))


def _labelled(values: Any, attributes: Attributes) -> pd.Series:
    """As haven makes them, with any values that SPSS declares missing."""
    if "levels" in attributes:  # Hmisc gives a factor such a class too
        return _factor(values, attributes)
    column = _column(values)
    if "na_values" in attributes:
        column = column.mask(column.isin(np.asarray(attributes["na_values"])))
    if "na_range" in attributes:
        column = column.mask(column.between(*np.asarray(attributes["na_range"])))
    if hasattr(labels := attributes.get("labels", ()), "coords"):
        names = labels.coords[labels.dims[0]].to_numpy().tolist()
        column.attrs["labels"] = dict(zip(labels.to_numpy().tolist(), names, strict=True))
    return column


def _integer64(values: Any, attributes: Attributes) -> pd.Series:
    whole = np.ascontiguousarray(values).view(np.int64)
    return pd.Series(whole, dtype="Int64").mask(whole == _NO_INTEGER64)


def _column(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, list | dict | tuple) or np.size(values) != len(values):
        return pd.Series(dtype=object)  # a list, a matrix or a table has no cell for each row
    array = np.ma.asarray(values)
    if array.dtype.kind in "iuf":
        return _numbers(array)
    return pd.Series(array.ravel().tolist(), dtype=object)


def _frame(columns: Mapping[str, Any], attributes: Attributes) -> tuple[pd.DataFrame, Labels]:
    converted = {str(name): _column(values) for name, values in columns.items()}
    labels = {name: column.attrs.pop("labels", {}) for name, column in converted.items()}
    return pd.DataFrame(converted), labels


def _dates(days: Any, attributes: Attributes) -> pd.Series:
    """R allows an infinite date, as for a contract without an end. It is read as missing."""
    days = _numbers(days)
    return pd.to_datetime(days.where(days.abs() < _MOST_DAYS), unit="D")


def _times(seconds: Any, attributes: Attributes) -> pd.Series:
    """Return the times in the zone that the file names, or else in UTC."""
    seconds = _numbers(seconds).round(3)
    times = pd.to_datetime(seconds.where(seconds.abs() < 86_400 * _MOST_DAYS), unit="s", utc=True)
    zone = str(next(iter(attributes.get("tzone", ())), "") or "UTC")
    try:
        return times.dt.tz_convert(zone)
    except (KeyError, ValueError) as error:
        raise UserError(f"The file has times in the unknown zone {zone!r}.") from error


_CLASSES: dict[Any, Any] = {
    **conversion.DEFAULT_CLASS_MAP,
    "data.frame": _frame,
    "ordered": _factor,
    "factor": _factor,
    "haven_labelled": _labelled,
    "labelled": _labelled,
    "integer64": _integer64,
    "Date": _dates,
    "POSIXct": _times,
}


class _Converter(conversion.SimpleConverter):
    """Passes over what is no data, such as a function or a model's environment."""

    def _convert_next(self, data: Any) -> Any:
        found = getattr(data, "object", data)
        if found.info.type.name in _NO_DATA:
            return None
        return super()._convert_next(data)


def read(content: bytes) -> tuple[pd.DataFrame, Labels]:
    """Read an .rds file, or a workspace with one data frame."""
    is_workspace = content.startswith(b"RD")
    parsed = _LimitedParser(memoryview(content)[content.index(b"X\n") + 2 :]).parse_all()
    found = _Converter(_CLASSES).convert(parsed)
    frames = [v for v in (found.values() if is_workspace else [found]) if isinstance(v, tuple)]
    if len(frames) != 1:
        raise UserError(f"The file holds {len(frames)} data frames. Save one, with saveRDS.")
    return frames[0]
