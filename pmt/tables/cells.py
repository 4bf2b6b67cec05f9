"""From a file, as people save it, to a header and rows of text."""

import contextlib
import csv
import io
import itertools
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
from bs4.dammit import UnicodeDammit
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.tables import compression
from pmt.tables.table import MAX_BYTES, MAX_CELLS, TextTable, fold, too_large, trim
from pmt.tables.typed import read_typed

_MAX_UNPACKED = 4 * MAX_BYTES
_TOP = 100  # rows among which the header is looked for
_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_ENCODINGS = ["utf-8", "windows-1252"]  # tried in turn, if the file has no byte-order mark
_MOST_ROW_NUMBER = 20  # times the rows: R's numbers of a subset's rows can be that large


class Row(NamedTuple):
    """A line of the file, without the empty cells that end it."""

    line: int
    cells: list[str]
    width: int  # with those cells


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Return a file's text, and the name of its encoding."""
    if encoding is None:
        decoded = UnicodeDammit(content, user_encodings=_ENCODINGS)
        return decoded.unicode_markup or "", decoded.original_encoding or _ENCODINGS[0]
    try:
        return content.decode(encoding), encoding
    except (LookupError, UnicodeError) as error:
        raise UserError(f"Cannot read the file as {encoding}: {error}.") from error


def _filled(rows: Iterable[tuple[int, Iterable[str]]]) -> Iterator[Row]:
    """Trim the cells, and drop empty rows and the empty cells that end a row."""
    count = 0
    for line, raw in rows:
        cells = list(map(trim, raw))
        if (count := count + len(cells)) > MAX_CELLS:
            raise too_large("The table has too many cells")
        width = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells, width)


def _text_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + 1 and any(
                "\n" in cell and cell.count(delimiter) > 2 * len(cells) + 10 for cell in cells
            ):
                raise csv.Error("one cell holds several rows")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise UserError(f"Cannot read line {line}: {error}. Is a quote left open?") from error


def _header(rows: list[Row], anchor: str | None) -> int | None:
    """Return the place of the fullest row that names the column `anchor`, or else the first."""
    if anchor is None:
        width = _usual_width(rows[:_TOP])[0]
        return next((i for i, (_, cells, _) in enumerate(rows) if len(cells) >= width - 1), None)
    naming = [i for i, (_, cells, _) in enumerate(rows[:_TOP]) if fold(anchor) in map(fold, cells)]
    return max(naming, key=lambda i: sum(map(bool, rows[i][1])), default=None)


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest number of cells, and the number of rows that have it."""
    return Counter(len(cells) for _, cells, _ in rows).most_common(1)[0] if rows else (0, 0)


def _choose_delimiter(text: str, anchor: str | None) -> str:
    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows: list[Row] = []
        with contextlib.suppress(UserError):  # raised again if this delimiter is chosen
            rows += itertools.islice(_filled(_text_rows(text[:2_000_000], delimiter)), 2 * _TOP)
        (width, count), at = _usual_width(rows), _header(rows, anchor)
        named = at is not None and len(rows[at][1]) > 1
        return named and width > 1, width > 1 and delimiter != " ", count

    return max(_DELIMITERS, key=merit)


def _read_text(content: bytes, anchor: str | None, options: Record) -> tuple[list[Row], str, str]:
    text, encoding = _decode(content, options.get("encoding"))
    if "\0" in text[:10]:
        raise UserError("The file is no plain text. If it is UTF-16, set data.encoding=utf-16-le.")
    named = {name: mark for mark, name in _DELIMITERS.items()} | {"\\t": "\t"}
    delimiter = options.get("delimiter") or _choose_delimiter(text, anchor)
    if len(delimiter := named.get(delimiter, delimiter)) != 1 or delimiter in '"\r\n':
        raise unknown("data.delimiter", delimiter, _DELIMITERS.values())
    if text.count(delimiter) > MAX_CELLS:
        raise too_large("The table has too many cells")
    form = f"{encoding}, {_DELIMITERS.get(delimiter, delimiter)}-separated"
    return list(_filled(_text_rows(text, delimiter))), form, delimiter


def _sheet_rows(sheet: ReadOnlyWorksheet) -> Iterator[Row]:
    def text(value: object) -> str:
        # A fourth decimal shows that the point is no thousands separator.
        three = isinstance(value, float) and str(value)[-4:-3] == "."
        return "" if value is None else f"{value}" + ("0" if three else "")

    sheet.reset_dimensions()  # the declared size is often wrong
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    return _filled((line, map(text, values)) for line, values in rows)


def _read_workbook(content: bytes, anchor: str | None, wanted: str | None) -> tuple[list[Row], str]:
    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > _MAX_UNPACKED:
            raise too_large(f"The workbook unpacks to over {_MAX_UNPACKED // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if wanted is None:
                tops = {k: list(itertools.islice(_sheet_rows(s), _TOP)) for k, s in sheets.items()}
                names = [k for k, top in tops.items() if _header(top, anchor) is not None]
                names = names or [max(tops, key=lambda name: len(tops[name]))]
            elif not (names := [name for name in sheets if fold(name) == fold(wanted)]):
                raise unknown("data.sheet", wanted, sheets)
            if len(names) > 1:
                raise UserError(f"The sheets {names} all have {anchor!r}. Choose by data.sheet.")
            return list(_sheet_rows(sheets[names[0]])), f"sheet {names[0]!r}"
    except UserError:
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise UserError(f"The file is no readable .xlsx workbook ({error}).") from error


def _has_row_names(body: list[Row], are_quoted: bool) -> bool:
    """R's write.table gives them no heading. Other numbers there mean that a heading is missing."""
    labels = [row.cells[0] for row in body]
    numbers = pd.to_numeric(pd.Series(labels).str.replace(",", "."), errors="coerce")
    if len(set(labels)) < len(labels) or not all(labels):
        return False
    are_row_numbers = (numbers % 1 == 0).all() and numbers.between(
        1, _MOST_ROW_NUMBER * len(body)
    ).all()
    is_sorted = all(map(str.isdecimal, labels)) and numbers.is_monotonic_increasing
    return bool(are_quoted or numbers.isna().any() or are_row_numbers or is_sorted)


def _without_notes(body: list[Row], width: int, delimiter: str) -> tuple[list[Row], dict[int, str]]:
    """Refuse a row that lacks cells, since any may be the missing one. Notes are no rows."""

    def is_short(row: Row) -> bool:
        # Between spaces, a missing value leaves no cell, and one at the end is only padding.
        return (len(row.cells) if delimiter == " " else row.width) < width

    last = max((row.line for row in body if not is_short(row)), default=np.inf)
    notes = {}
    for row in filter(is_short, body):
        is_footer = row.line > last and not any(character.isdigit() for character in row.cells[0])
        if len(row.cells) == 1 < width - 1 or (is_footer and 2 * len(row.cells) <= width):
            notes[row.line] = "a note, or a part of a row"
        else:
            raise UserError(
                f"Line {row.line} has {len(row.cells)} cells, but the header names {width}, so its "
                "values may be in the wrong columns. Write NA for a missing value; or, if only "
                "the last cells of such lines are absent, set data.ragged=true."
            )
    return [row for row in body if row.line not in notes], notes


def _table(
    rows: list[Row], anchor: str | None, delimiter: str | None, options: Record, quoted: bool
) -> TextTable:
    """Return the rows under the header. `quoted` says that the last line begins with a quote."""
    if (at := _header(rows, anchor)) is None:
        width = _usual_width(rows[:_TOP])[0]
        names = next((row.cells for row in rows if len(row.cells) >= width - 1), [])
        if len(names) < 2:
            raise UserError("The file has no table of two or more columns. Set data.delimiter?")
        raise unknown("column", anchor, filter(None, names))
    (first, names, _), body = rows[at], rows[at + 1 :]
    body = [row for row in body if row.cells != names]  # a header repeated on each page
    if not body:
        raise UserError(f"There are no rows under the header on line {first}.")
    form, notes = f"header on line {first}", dict[int, str]()
    if names[0] and _usual_width(body)[0] == len(names) + 1:
        if not _has_row_names(body, quoted):
            raise UserError(
                f"The rows have {len(names) + 1} cells, but the header on line {first} names "
                f"{len(names)}. Name every column."
            )
        body = [Row(line, cells[1:], width - 1) for line, cells, width in body]
        form += ", with the first cell of each row taken as its name"
    for line, cells, _ in body:
        if len(cells) > len(names):
            raise UserError(
                f"Line {line} has {len(cells)} cells, but the header names {len(names)}. Name "
                "every column, quote any value that holds the delimiter, or set data.delimiter."
            )
    if delimiter is not None and not options.get("ragged"):
        body, notes = _without_notes(body, len(names), delimiter)
    if len(body) * len(names) > MAX_CELLS:
        raise too_large("The table has too many cells")
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise UserError(f"Two columns are named {twice[0]!r} on line {first}. Rename one.")
    names = [name or f"(unnamed {number})" for number, name in enumerate(names, 1)]
    padded = [row.cells + [""] * (len(names) - len(row.cells)) for row in body]
    frame = pd.DataFrame(padded, [row.line for row in body], names, dtype=object)
    return TextTable(frame, form, delimiter, skipped=notes)


def parse_cells(content: bytes, anchor: str | None, options: Record) -> TextTable:
    """Read the table whose header names the column `anchor`. The contents tell the format."""
    content, packing = compression.unpack(content, options.get("sheet"))
    if packing and not content.startswith(compression.ZIP):  # an .rds file is compressed itself
        content = compression.unpack(content, None)[0]
    if table := read_typed(content):
        return replace(table, form=packing + table.form)
    delimiter = None
    if content.startswith(compression.ZIP):
        rows, form = _read_workbook(content, anchor, options.get("sheet"))
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise UserError("The file is encrypted, or an old .xls. Save it as CSV or .xlsx.")
    else:
        rows, form, delimiter = _read_text(content, anchor, options)
    quoted = content[-100_000:].rstrip().rpartition(b"\n")[2].startswith(b'"')
    table = _table(rows, anchor, delimiter, options, quoted)
    return replace(table, form=f"{packing}{form}, {table.form}")


def read_cells(path: Path, anchor: str | None, options: Record) -> TextTable:
    """Return the table in a file as text. `anchor` and `options` are as in `parse_cells`."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise too_large("The file is too large")
        return parse_cells(content, anchor, options)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from error
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
