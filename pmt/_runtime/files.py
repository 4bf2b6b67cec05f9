"""Writing a file so that a reader sees all of it or none."""

import contextlib
import json
import os
import sys
import uuid
from pathlib import Path

from pmt.exceptions import UserError

MOVED_FILES = "PMT_MOVED_FILES"  # while an archive is verified: where its copies of files are


def moved(name: str | Path) -> Path:
    """Return the path of a file that a study reads, or of its copy in the archive at hand."""
    return Path(json.loads(os.environ.get(MOVED_FILES, "{}")).get(str(name), name))


def find_file(name: str | Path) -> Path:
    """Find a file that a config names: from the current folder, or beside the user's modules."""
    path = moved(name).expanduser()
    for folder in (".", *sys.path[::-1]):
        if (Path(folder) / path).is_file():
            return (Path(folder) / path).resolve()
    raise UserError(f"There is no file {name}.")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write to a hidden neighbour, flush it to disk, and rename it. This needs no lock."""
    hidden = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with hidden.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        hidden.replace(path)
    except OSError as error:
        raise UserError(
            f"Cannot write in {path.parent}: {error.strerror}. What is stored is whole. "
            "Mend that, or choose another out=, and run the command again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            hidden.unlink()
