"""Python's values as R code."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from pmt.exceptions import ArgumentError

_SCALARS = (bool, int, float, str)


def _text(value: str) -> str:
    """Return an R string in ASCII, so that R's locale does not matter."""
    quoted = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isascii() else f"\\U{{{ord(c):x}}}" for c in quoted)


class Encoder:
    """Spells values. Their long vectors gather in `numbers`, which serve.R reads from a file."""

    def __init__(self) -> None:
        self.numbers: list[np.ndarray] = []
        self._count = 0

    def _vector(self, values: np.ndarray) -> str:
        if values.dtype.kind not in "biuf":
            return self.spell(values.tolist()) if len(values) else "character()"
        self.numbers.append(values.astype(float))
        code, self._count = f"numbers({self._count}, {len(values)})", self._count + len(values)
        return f"as.logical({code})" if values.dtype.kind == "b" else code

    def _column(self, column: Any) -> str:
        """Spell a pandas Series. Categories become a factor, and missing values NA."""
        if column.dtype.name == "category":
            codes = self._vector(column.cat.codes.to_numpy())
            labels = self.spell([str(level) for level in column.cat.categories])
            ordered = self.spell(bool(column.cat.ordered))
            return f"factor({codes}, seq_along({labels}) - 1, {labels}, ordered = {ordered})"
        if column.dtype.kind == "M":
            seconds = column.map(lambda time: time.timestamp(), na_action="ignore").astype(float)
            return f".POSIXct({self._vector(seconds.to_numpy())}, 'UTC')"
        if column.dtype.kind in "biuf":
            code = self._vector(column.to_numpy(float, na_value=np.nan))
            return f"as.logical({code})" if column.dtype.kind == "b" else code
        return self._vector(column.astype(object).where(column.notna(), None).to_numpy())

    def _named(self, items: dict[Any, str]) -> str:
        names = ", ".join(_text(str(name)) for name in items)
        return f"structure(list({', '.join(items.values())}), names = as.character(c({names})))"

    def _list(self, items: list[Any]) -> str:
        """Scalars of one sort make a vector, in which None is NA. Anything else makes a list."""
        items = [item.item() if isinstance(item, np.generic) else item for item in items]
        sorts = {float if type(item) is int else type(item) for item in items if item is not None}
        if items and len(sorts) <= 1 and sorts <= set(_SCALARS):
            return f"c({', '.join('NA' if item is None else self.spell(item) for item in items)})"
        return f"list({', '.join(map(self.spell, items))})"

    def spell(self, value: Any) -> str:
        """Return R code for a value."""
        value = value.item() if isinstance(value, np.generic) else value
        if value is None:
            return "NULL"
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, int | float):
            return (
                repr(value) if math.isfinite(value) else repr(value).title().replace("Nan", "NaN")
            )
        if isinstance(value, str | PurePath):
            return _text(str(value))
        if isinstance(value, np.ndarray):
            code = self._vector(value.ravel(order="F"))
            return f"array({code}, {self.spell(value.shape)})" if value.ndim > 1 else code
        if hasattr(value, "columns"):
            frame = value.to_pandas() if hasattr(value, "to_pandas") else value
            columns = self._named({name: self._column(column) for name, column in frame.items()})
            return f"list2DF({columns})"
        if hasattr(value, "notna"):
            return self._column(value)
        if dataclasses.is_dataclass(value):
            value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value = value._asdict() if hasattr(value, "_asdict") else value
        if isinstance(value, Mapping):
            return self._named({name: self.spell(item) for name, item in value.items()})
        if isinstance(value, list | tuple | range):
            return self._list(list(value))
        raise ArgumentError(f"A {type(value).__name__} cannot be passed to R.")
