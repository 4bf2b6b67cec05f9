"""Rows to predict for, read as the columns of a table that was analysed before."""

import numpy as np
import pandas as pd

from pmt._runtime.errors import unknown
from pmt.arrays import FloatArray, Mask
from pmt.exceptions import UserError
from pmt.fitting.inputs.frames import as_pandas
from pmt.tables import dates, quantities
from pmt.tables.table import fold
from pmt.tables.typed import read_frame


def _loosely(text: str) -> str | float:
    """Return what stays of a level in another case or form, such as 07 for 7."""
    try:
        return float(text)
    except ValueError:
        return fold(text).removesuffix(".")


class NewRows:
    """A data frame, whose columns are read on request. An error names a row by the `index`."""

    def __init__(self, table: object) -> None:
        if (frame := as_pandas(table)) is None:
            raise UserError(f"The rows must be a data frame, not {type(table).__name__}.")
        self.index, self._cells = frame.index, read_frame(frame).cells.set_axis(frame.index)

    def _refuse(self, name: str, is_wrong: Mask, why: str) -> None:
        if is_wrong.any():
            place = int(is_wrong.argmax())
            raise UserError(f"In row {self.index[place]}, {name} {why}.")

    def _column(self, name: str) -> pd.Series:
        matches = (
            [name] if name in self._cells else [k for k in self._cells if fold(k) == fold(name)]
        )
        if not matches:
            raise UserError(f"The rows lack the column {name!r}, which the prediction needs.")
        column = self._cells[matches[0]]
        values = column.to_numpy()
        self._refuse(
            name, np.isnan(values) if column.dtype == float else values == "", "is missing"
        )
        return column

    def dates(self, name: str) -> pd.Series:
        """Return a column of dates."""
        return dates.read_dates(self._column(name).astype(str))

    def numbers(self, name: str, *, positive: bool = False) -> FloatArray:
        """Return a quantity. Dates become years."""
        column = self._column(name)
        numbers = column if column.dtype == float else pd.to_numeric(column, errors="coerce")
        if column.dtype != float:
            is_in_digits = quantities.has_dates_name(name) or quantities.has_times_name(name)
            is_in_digits = is_in_digits and quantities.is_spelled_date(column, numbers)
            if is_in_digits or dates.are_mostly_dates(column.unique()[:100]):
                return dates.in_years(self.dates(name)).to_numpy(float)
        values = np.asarray(numbers, float)
        self._refuse(name, ~np.isfinite(values), "is not a finite number")
        self._refuse(name, (values <= 0) & positive, "is not positive")
        return values

    def codes(self, name: str, levels: list[str]) -> FloatArray:
        """Return the number of each row's level."""
        places, texts = pd.factorize(self._column(name).astype(str))
        similar = pd.Series(range(len(levels)), [*map(_loosely, levels)])
        similar, codes = similar[~similar.index.duplicated(keep=False)].to_dict(), []
        for text in texts:
            if text not in levels and _loosely(text) not in similar:
                raise unknown(f"level of {name},", text, levels)
            codes.append(levels.index(text) if text in levels else similar[_loosely(text)])
        return np.array(codes, float)[places]
