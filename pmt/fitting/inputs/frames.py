"""Data frames with categories, text and booleans, turned into columns of numbers."""

import datetime
import warnings
from dataclasses import dataclass
from typing import TypeAlias

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from pmt.arrays import FloatArray, IntArray, Names
from pmt.exceptions import DataWarning
from pmt.pickling import Stored

DesignMatrix: TypeAlias = FloatArray | sparse.csr_array

_SPARSE_GAIN, _SMALL = 5, 200_000  # a dense entry is this much cheaper, and so few cost nothing
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
_MOST_LEVELS_PER_ROW = 0.5  # text with more levels is like an identifier
_MOST_CODES = 50  # text that spells more whole numbers than this is a quantity
_SHOWN_LEVELS = 8


def _categories(dictionary: object) -> pd.Series:
    """An Arrow dictionary has categories, in its own order, even if they are numbers."""
    import pyarrow

    return pyarrow.chunked_array(dictionary).unify_dictionaries().to_pandas()


def _series(column: nw.Series) -> pd.Series:
    """Copy a column of another library. In polars, only an Enum has an order of its own."""
    if column.dtype == nw.Categorical and column.implementation.is_pyarrow():
        return _categories(column.to_native())
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), column.cat.get_categories().to_list()))
    if column.dtype == nw.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    return pd.Series(column.to_numpy() if column.dtype.is_numeric() else column.to_list())


def as_pandas(X: object) -> pd.DataFrame | None:
    """Return `X` as a pandas frame, or None if it is no data frame."""
    if isinstance(X, pd.DataFrame):
        converted = X
        for place, dtype in enumerate(X.dtypes):
            if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
                converted = converted.copy(deep=False)
                converted.isetitem(
                    place, _categories(X.iloc[:, place].array.__arrow_array__()).array
                )
        return converted
    frame = nw.from_native(X, eager_only=True, pass_through=True)  # type: ignore[call-overload]
    if not isinstance(frame, nw.DataFrame):
        return None
    return pd.DataFrame({name: _series(frame[name]) for name in frame.columns})


def _refuse_times(column: pd.Series) -> None:
    is_time = column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
    if is_time or (column.dtype.kind == "O" and isinstance(column.iloc[0], _TIMES)):
        raise ValueError(
            f"The column {column.name!r} holds dates or times. Convert it to a number (such as "
            "years since the start) or to a category (such as the month), or leave it out."
        )


def _refuse_gaps(column: pd.Series) -> None:
    if (gaps := column.isna().to_numpy()).any():
        raise ValueError(
            f"The column {column.name!r} is missing (NaN) in {gaps.sum()} of {len(gaps)} rows, "
            f"first at position {gaps.argmax()}. Fill those in, or leave those rows out."
        )


def _text_levels(column: pd.Series) -> tuple[object, ...] | None:
    """Return the sorted levels of a column of objects, or None if it holds a quantity."""
    distinct = column.unique().tolist()
    numbers = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").astype(float)
    if not any(isinstance(value, str) for value in distinct) and numbers.notna().all():
        return None
    doubt = ""
    if numbers.notna().all():
        is_quantity = len(distinct) > _MOST_CODES or (numbers % 1 != 0).any()
        warnings.warn(
            f"The column {column.name!r} holds numbers as text, and is fitted as "
            f"{'a quantity' if is_quantity else 'categories'}. Convert it to float or to category.",
            DataWarning,
            stacklevel=7,
        )
        if is_quantity:
            return None
    elif numbers.notna().mean() > 0.5 and len(distinct) > _SHOWN_LEVELS:
        doubt = f"most are numbers, but not {distinct[numbers.isna().argmax()]!r}"
    elif len(distinct) > max(_MOST_LEVELS_PER_ROW * len(column), _SHOWN_LEVELS):
        doubt = "it looks like an identifier"
    if doubt:
        warnings.warn(
            f"The text column {column.name!r} is fitted as {len(distinct)} categories, though "
            f"{doubt}. Mend it, leave it out, or convert it to category.",
            DataWarning,
            stacklevel=7,
        )
    return tuple(sorted(distinct, key=lambda level: (str(level).casefold(), str(level))))


def _levels(column: pd.Series) -> tuple[object, ...] | None:
    _refuse_gaps(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(column.cat.remove_unused_categories().cat.categories)
    _refuse_times(column)
    return None if types.is_numeric_dtype(column) else _text_levels(column)


@dataclass(frozen=True)
class Coding(Stored):
    """Treatment coding: each level of a column, except its first, becomes a term of 0 and 1."""

    names: tuple[str, ...]
    levels: tuple[tuple[object, ...] | None, ...]  # None for a column of numbers or booleans

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Coding | None":
        """Learn the levels that occur. Return None if every column holds numbers."""
        if frame.empty or all(map(types.is_numeric_dtype, frame.dtypes)):
            return None
        levels = tuple(_levels(column) for _, column in frame.items())
        names = (name if isinstance(name, str) else f"x{j}" for j, name in enumerate(frame))
        return cls(tuple(names), levels) if any(levels) else None

    def _terms(self) -> list[list[str]]:
        # A column with one level keeps a term of zeros, as a constant column of numbers does.
        return [
            [f"{name}={level}" for level in levels[1:]] or [name] if levels else [name]
            for name, levels in zip(self.names, self.levels, strict=True)
        ]

    @property
    def terms(self) -> Names:
        """The name of each term."""
        return np.array([term for terms in self._terms() for term in terms], dtype=object)

    @property
    def columns(self) -> IntArray:
        """The column that each term comes from."""
        return np.repeat(np.arange(len(self.names)), [len(terms) for terms in self._terms()])

    def _codes(self, j: int, column: pd.Series, levels: tuple[object, ...]) -> IntArray:
        found, distinct = pd.factorize(column)
        place = {level: code for code, level in enumerate(levels)}
        if unseen := [level for level in distinct.tolist() if level not in place]:
            known = ", ".join(map(repr, levels[:_SHOWN_LEVELS]))
            raise ValueError(
                f"The column {self.names[j]!r} has the level {unseen[0]!r}, which the fit did not "
                f"see. Its levels were {known}{', ...' if len(levels) > _SHOWN_LEVELS else '.'}"
            )
        return np.array([place[level] for level in distinct.tolist()], dtype=int)[found]

    def encode(self, frame: pd.DataFrame) -> DesignMatrix:
        """Return a column for each term; as a sparse matrix, if that saves much."""
        n, columns = len(frame), self.columns
        places, values = np.zeros(frame.shape, np.int32), np.ones(frame.shape)
        for j, ((_, column), levels) in enumerate(zip(frame.items(), self.levels, strict=True)):
            places[:, j] = np.searchsorted(columns, j)
            _refuse_gaps(column)
            if levels is None:
                _refuse_times(column)
                values[:, j] = column.to_numpy(dtype=float)
            else:
                codes = self._codes(j, column, levels)
                places[:, j] += np.maximum(codes - 1, 0)
                values[:, j] = codes > 0
        starts = np.arange(n + 1) * frame.shape[1]
        X = sparse.csr_array((values.ravel(), places.ravel(), starts), (n, len(columns)))
        X.eliminate_zeros()
        return X if n * len(columns) > max(_SPARSE_GAIN * X.nnz, _SMALL) else X.toarray()
