"""Which cells are missing, and which numbers the others spell."""

import re

import numpy as np
import pandas as pd

from pmt._runtime.errors import unknown
from pmt.arrays import Mask
from pmt.exceptions import UserError
from pmt.tables.table import fold

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "\\n",
    ".",
    "-",
    "--",
    "?",
    "\N{EN DASH}",
    "\N{EM DASH}",
}
_MISSING_NUMBER = {"None", "missing", "Missing"}  # among categories, these can be a level
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def _pattern(mark: str, other: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


_PATTERNS = {".": re.compile(_pattern(".", ",")), ",": re.compile(_pattern(",", "."))}


def is_missing(column: pd.Series, spellings: list[object], *, usual: bool) -> pd.Series:
    """Mark the cells that are empty, or have one of these `spellings` or of the `usual` ones."""
    words = (_MISSING if usual else {""}) | set(map(fold, spellings))
    return column.isin([text for text in column.unique() if text.casefold() in words])


class Spelling:
    """One column's distinct values, read with a decimal point and with a decimal comma."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column[~column.isin(_MISSING_NUMBER)]
        self.codes, distinct = pd.factorize(self.column)
        texts = [text.replace("\N{MINUS SIGN}", "-") for text in distinct]
        for unit in "%$€£":
            if sum(unit in text for text in texts) > len(texts) / 2:
                texts = [text.replace(unit, "").strip() if unit in text else "" for text in texts]
        self.values = {
            mark: np.array([self._read(text, mark) for text in texts], float) for mark in ".,"
        }
        self.valid = {mark: np.isfinite(values) for mark, values in self.values.items()}

    @staticmethod
    def _read(text: str, mark: str) -> float:
        if not _PATTERNS[mark].fullmatch(text):
            return np.nan
        return float(re.sub(rf"[^0-9eE+{mark}-]", "", text).replace(",", "."))

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the cells, or of the distinct values, are numbers."""
        either = self.valid["."] | self.valid[","]
        return len(either) > 0 and max(either.mean(), either[self.codes].mean()) >= 0.5

    def votes(self, mark: str) -> int:
        """Return the number of values that only this decimal mark can explain."""
        return int(np.sum(self.valid[mark] & ~self.valid["," if mark == "." else "."]))

    def _first(self, distinct: Mask) -> str:
        line = self.column.index[distinct[self.codes].argmax()]
        return f"The column {self.column.name!r} has {self.column[line][:40]!r} on line {line}"

    def numbers(self, mark: str | None, forced: bool) -> pd.Series:
        """Read the column. Unless `forced`, its own values overrule the file's decimal `mark`."""
        if not forced and (self.votes(".") or self.votes(",")):
            mark = max(".,", key=self.votes)
        differ = self.valid["."] & self.valid[","] & (self.values["."] != self.values[","])
        if mark is None and differ.any():
            raise UserError(
                f"{self._first(differ)}, which may have decimals or thousands. Set "
                "data.decimal=point or data.decimal=comma."
            )
        if not self.valid[mark or "."].all():
            raise UserError(
                f"{self._first(~self.valid[mark or '.'])}, among numbers. Mend the cell, or list "
                "the value in data.na, or the column in data.categorical or data.drop."
            )
        return pd.Series(self.values[mark or "."][self.codes], self.column.index)


def decimal_mark(columns: list[Spelling], delimiter: str | None, option: str | None) -> str | None:
    """Return the file's decimal mark, or None if nothing settles it."""
    if option is not None:
        if (mark := _DECIMAL_MARKS.get(option, option)) not in _DECIMAL_MARKS.values():
            raise unknown("data.decimal", option, _DECIMAL_MARKS)
        return mark
    seen = [mark for mark in ".," if any(column.votes(mark) for column in columns)]
    commas = any("," in text for column in columns for text in column.column.unique())
    if not seen and delimiter != ";" and not commas:
        return "."
    return seen[0] if len(seen) == 1 else None
