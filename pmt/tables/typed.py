"""Data frames, and the files of statistical programs. Their value labels become categories."""

import functools
import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from pmt.exceptions import UserError
from pmt.fitting.inputs.frames import as_pandas
from pmt.tables import parquet
from pmt.tables.table import MAX_CELLS, Labels, TextTable, check_size, text_of, texts_of, trim

_Reader = Callable[[bytes], tuple[pd.DataFrame, Labels]]


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise UserError(
            f"This format needs {name}, from the extra `formats`: run pip install '.[formats]' in "
            "a clone of pmt."
        ) from error


def _stata(content: bytes) -> tuple[pd.DataFrame, Labels]:
    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # Only these say which set of labels, and which format, each column has.
        columns = zip(frame, reader._lbllist, reader._fmtlist, strict=True)
    labels = {}
    for name, label_set, form in columns:
        labels[name] = sets.get(label_set, {})
        if re.match(r"%-?ty", form) and frame[name].dtype.kind == "M":
            frame[name] = frame[name].dt.year
    return frame, labels


def _readstat(function: str, content: bytes) -> tuple[pd.DataFrame, Labels]:
    read = getattr(_library("pyreadstat"), function)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(content)
        about = read(str(path), metadataonly=True)[1]
        check_size(about.number_rows or 0, about.number_columns)
        frame, about = read(str(path), row_limit=MAX_CELLS // max(about.number_columns, 1) + 1)
    return frame, about.variable_value_labels


def _r(content: bytes) -> tuple[pd.DataFrame, Labels]:
    _library("rdata")
    from pmt.tables import r_files

    return r_files.read(content)


_FORMATS: dict[bytes, tuple[str, _Reader]] = {
    rb"PAR1\x15": ("Parquet", parquet.read),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": ("Stata", _stata),
    rb"\$FL[23]": ("SPSS", functools.partial(_readstat, "read_sav")),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport", functools.partial(_readstat, "read_xport")),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", functools.partial(_readstat, "read_sas7bdat")),
    rb"(RDX[23]\n)?X\n\x00\x00\x00[\x02\x03]": ("R", _r),
}


def _is_measured(column: pd.Series) -> bool:
    """Numbers with fractions are no codes, so they need not become text to be judged."""
    if column.dtype != np.float64 or np.isinf(values := column.to_numpy()).any():
        return False
    return bool((values % 1 > 0).any())


def _as_table(frame: pd.DataFrame, labels: Labels, form: str, lines: pd.Index) -> TextTable:
    check_size(*frame.shape)
    if frame.empty:
        raise UserError("The table has no rows.")
    if named := [k for k in frame.index.names if k is not None and k not in frame.columns]:
        frame = frame.reset_index(named)
    cells, levels, codes = {}, dict[str, list[str]](), {}
    for given, column in frame.set_axis(lines).items():
        if (name := trim(str(given))) in cells:
            raise UserError(f"Two columns are named {name!r}. Rename one.")
        value_labels = {text_of(k): trim(v) for k, v in labels.get(str(given), {}).items()}
        cells[name] = column if _is_measured(column) and not value_labels else texts_of(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels[name] = [text_of(level) for level in column.cat.categories.tolist()]
        elif value_labels:
            used = [text_of(value) for value in sorted(column.dropna().unique().tolist())]
            codes[name], cells[name] = cells[name], cells[name].replace(value_labels)
            if 2 * sum(code in value_labels for code in used) > len(used):  # not just "99: refused"
                levels[name] = list(dict.fromkeys(value_labels.get(code, code) for code in used))
    return TextTable(
        pd.DataFrame(cells, copy=False), form, is_typed=True, levels=levels, codes=codes
    )


def read_frame(table: object) -> TextTable:
    """Return a frame of pandas, polars or Arrow as text. An index of integers numbers its lines."""
    if (frame := as_pandas(table)) is None:
        raise UserError(f"The table must be a data frame or a path, not {type(table).__name__}.")
    if frame.index.dtype.kind in "iu" and frame.index.is_unique:
        form, lines = "a line is a row's index", frame.index.rename(None)
    else:
        form, lines = "a line is a row's position, from 0", pd.RangeIndex(len(frame))
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    return _as_table(frame, {}, f"a data frame ({form})", lines)


def read_typed(content: bytes) -> TextTable | None:
    """Return the table, or None if the file is in none of these formats."""
    for pattern, (name, reader) in _FORMATS.items():
        if re.match(pattern, content):
            try:
                with warnings.catch_warnings(action="ignore"):
                    frame, labels = reader(content)
            except UserError:
                raise
            except Exception as error:  # a damaged file can raise nearly anything
                raise UserError(f"The file is no readable {name} file ({error}).") from error
            form = f"{name} (a line is a row's number, from 1)"
            return _as_table(frame, labels, form, pd.RangeIndex(1, len(frame) + 1))
    return None
