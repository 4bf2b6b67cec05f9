"""Add the results of other stores to one."""

from pathlib import Path

from pmt._runtime.files import write_atomically
from pmt.exceptions import UserError
from pmt.simulation.define.streams import Probe, same_stream
from pmt.simulation.storage.revisions import files_read
from pmt.simulation.storage.store import Store, metadata

_NOTES = ("run", "stops", "revision", "repeat")


def _check_files(stores: list[Store]) -> None:
    """Refuse results that have one id, although their fits read different contents."""
    known: dict[tuple[str, str], tuple[str, Store]] = {}
    for store in stores:
        for revision, files in files_read(store.notes("revision")).items():
            for name, content in files.items():
                first, other = known.setdefault((revision, name), (content, store))
                if first != content:
                    raise UserError(
                        f"The fits in {other.root} and {store.root} have read different versions "
                        f"of {name}. Nothing was merged."
                    )


def _check_streams(stores: list[Store]) -> list[tuple[Store, Path]]:
    """Return every sound file, unless two stores drew different samples for one cell."""
    files, probes = [], dict[Path, dict[tuple[float | None, ...], Path]]()
    for store in stores:
        for folder in store.folders():
            known = probes.setdefault(folder.relative_to(store.root), {})
            for path, table in store.files(folder):
                probe: Probe = metadata(table, "probe", [])
                if others := [
                    file for other, file in known.items() if not same_stream(probe, other)
                ]:
                    raise UserError(
                        f"{path.parent} and {others[0].parent} hold different samples of one cell, "
                        "since another NumPy or another design drew them. Nothing was merged."
                    )
                known.setdefault(tuple(probe), path)
                files.append((store, path))
    return files


def merge(sources: list[Path], out: Path) -> tuple[int, int]:
    """Copy what the store in `out` lacks. Return how many files were new, and how many not."""
    target, others = Store(out), [Store(source, repair=False) for source in sources]
    for store in others:
        if not store.runs():
            raise UserError(
                f"{store.root} holds no results. Name the folder that a run had as out=."
            )
    _check_files([target, *others])
    files = [pair for pair in _check_streams([target, *others]) if pair[0] is not target]
    new = 0
    for store, path in files:
        if not (copy := target.root / path.relative_to(store.root)).exists():
            write_atomically(copy, path.read_bytes())
            new += 1
    for store in others:
        for path in (path for sort in _NOTES for path in store.root.glob(f"_runs/{sort}-*.json")):
            if not (copy := target.root / path.relative_to(store.root)).exists():
                write_atomically(copy, path.read_bytes())
    return new, len(files) - new
