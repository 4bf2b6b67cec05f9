"""Compressed files. The limit on size holds for what comes out."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO

from pmt._runtime.errors import unknown
from pmt.exceptions import UserError
from pmt.tables.table import MAX_BYTES, fold, too_large

ZIP = b"PK\x03\x04"
_STREAMS = {b"\x1f\x8b": ("gzip", gzip), b"BZh9": ("bzip2", bz2), b"\xfd7zXZ": ("xz", lzma)}
_STREAMS |= {b"BZh%d1AY" % level: ("bzip2", bz2) for level in range(1, 9)}
_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_DOCUMENTS = ("readme", "license", "licence")


def _limited(stream: IO[bytes]) -> bytes:
    with stream:
        content = stream.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise too_large("The file is too large when it is unpacked")
    return content


def _member(archive: zipfile.ZipFile, wanted: str | None) -> str:
    paths = {i.filename: PurePosixPath(i.filename) for i in archive.infolist() if not i.is_dir()}
    names = [k for k, p in paths.items() if p.name[0] != "." and fold(p.stem) not in _DOCUMENTS]
    if "mimetype" in names:
        raise UserError("The file is an OpenDocument one. Save it as CSV or .xlsx.")
    if len(names) == 1:
        return names[0]
    if wanted is None:
        raise UserError(f"The archive holds {names or 'no file'}. Choose one by data.sheet.")
    if not (found := [k for k in names if fold(wanted) in (fold(k), fold(paths[k].name))]):
        raise unknown("file in data.sheet,", wanted, names)
    return found[0]


def unpack(content: bytes, wanted: str | None) -> tuple[bytes, str]:
    """Return the contents, and words on how they were packed. A workbook is left as it is."""
    try:
        for mark, (name, module) in _STREAMS.items():
            if content.startswith(mark):
                return _limited(module.open(io.BytesIO(content))), f"{name}, "
        if content.startswith(ZIP):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if "[Content_Types].xml" not in archive.namelist():
                name = _member(archive, wanted)
                return _limited(archive.open(name)), f"{name} in a zip archive, "
    except _ERRORS as error:
        raise UserError(f"The file is no readable .xlsx workbook or archive ({error}).") from error
    return content, ""
