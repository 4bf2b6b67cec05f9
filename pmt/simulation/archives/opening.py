"""Check an archive's files, unpack them, and let its studies run from there."""

import contextlib
import hashlib
import json
import os
import pickle
import platform
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pmt._runtime.files import MOVED_FILES
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.archives.writing import ARCHIVE_VERSION, MANIFEST, OBJECTS
from pmt.simulation.define.plan import Plan
from pmt.simulation.planning import plan_of

_DAMAGE = (OSError, EOFError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


def _extract(path: Path, folder: Path) -> Record:
    """Unpack an archive whose members are all as they were written, and return its manifest."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["archive_version"] > ARCHIVE_VERSION:
                raise UserError(f"{path} was written by a later pmt. Upgrade pmt.")
            names = {name for name in archive.namelist() if name[-1] != "/"} - {MANIFEST}
            found = {name: hashlib.sha256(archive.read(name)).hexdigest() for name in names}
            if changed := sorted({name for name, _ in found.items() ^ manifest["sha256"].items()}):
                raise UserError(
                    f"{path} was changed after it was written: {', '.join(changed[:5])}."
                )
            if absent := {"software", "versions", "runs", "moved"} - manifest.keys():
                raise ValueError(f"its manifest lacks {', '.join(sorted(absent))}")
            archive.extractall(folder)
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise UserError(f"Cannot read {path} as an archive of pmt: {error}.") from error

    return manifest  # type: ignore[no-any-return]


def _runnable(plan: Plan, objects: dict[tuple[str, str], Record]) -> Plan:
    """Give a recorded plan its Python objects, and let it run under other versions."""
    return plan.with_entries(
        lambda role, entry: replace(entry, sources={}, live=objects.get((role, entry.name), {}))
    )


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[Path, Record, list[Plan]]]:
    """Yield the unpacked folder, the manifest and the plans, which use its code and files."""
    with tempfile.TemporaryDirectory() as scratch:
        manifest = _extract(path, folder := Path(scratch))
        then = manifest["versions"]["python"].rpartition(".")[0]
        if (folder / OBJECTS).exists() and not platform.python_version().startswith(f"{then}."):
            raise UserError(
                f"The functions in {path} are compiled for Python {then}. Verify it with that."
            )
        current = folder / "code" / manifest.get("current_folder", "")
        current.mkdir(parents=True, exist_ok=True)
        os.environ[MOVED_FILES] = json.dumps(
            {name: str(folder / member) for name, member in manifest["moved"].items()}
        )
        sys.path.insert(0, str(folder / "code"))
        try:
            objects: list[dict[tuple[str, str], Record]] = [{} for _ in manifest["runs"]]
            if (folder / OBJECTS).exists():
                objects = pickle.loads((folder / OBJECTS).read_bytes())
            plans = list(map(_runnable, map(plan_of, manifest["runs"]), objects))
            with contextlib.chdir(current):
                yield folder, manifest, plans
        finally:
            sys.path.remove(str(folder / "code"))
            del os.environ[MOVED_FILES]
