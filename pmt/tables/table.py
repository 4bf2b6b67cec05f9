"""A table as text, whatever file it came from, and the limits on its size."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pmt.exceptions import UserError

MAX_BYTES, MAX_CELLS = 100_000_000, 20_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a\x00"))

Labels = Mapping[str, Mapping[float, str]]  # for each column, the labels of its numbers


@dataclass(frozen=True)
class TextTable:
    """`cells` holds trimmed text, indexed by the line on which each row begins.

    A file that `is_typed` marks its missing values itself, and has rows in place of lines. Its
    columns of measurements stay numbers.
    """

    cells: pd.DataFrame
    form: str
    delimiter: str | None = None
    is_typed: bool = False
    levels: dict[str, list[str]] = field(default_factory=dict)  # of its categories, in their order
    codes: dict[str, pd.Series] = field(default_factory=dict)  # the numbers behind value labels
    skipped: dict[int, str] = field(default_factory=dict)  # lines that are no rows, and why


def trim(text: str) -> str:
    """Remove padding and invisible characters."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: object) -> str:
    """Return the form in which names are compared."""
    return trim(str(text)).casefold()


def text_of(value: object) -> str:
    """Spell a value as a file of text would."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return trim(str(value))


def texts_of(column: pd.Series) -> pd.Series:
    """Spell a column. A missing value is empty."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # it holds lists
        codes, distinct = pd.factorize(column.map(str))
    texts = np.array([*map(text_of, distinct.tolist()), ""], dtype=object)
    return pd.Series(texts[codes], column.index, dtype=object, name=column.name)


def check_size(rows: int, columns: int, size: int = 0) -> None:
    """Refuse a table of too many cells, or of too many bytes."""
    if rows * columns > MAX_CELLS or size > MAX_BYTES:
        raise too_large(f"The table, of {rows:,} rows and {columns:,} columns, is too large")


def too_large(what: str) -> UserError:
    """Return the error for a table beyond the limits."""
    return UserError(
        f"{what}. The limits are {MAX_BYTES // 10**6} MB and {MAX_CELLS:,} cells. Use fewer rows "
        "or columns, or call pmt.RobustCountRegressor from Python."
    )
