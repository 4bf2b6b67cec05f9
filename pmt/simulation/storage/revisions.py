"""Results of one and the same code that must not be pooled, since something else has changed.

An entry's id follows its code. Only running that code shows which files it reads, and whether it
still gives what it gave. So the store keeps notes on each *revision* of the code's id: the files
that its fits have read, and which revision it replaces. The first has the code's own id.
"""

import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from pmt._runtime import reads
from pmt._runtime.reads import Read
from pmt._runtime.targets import Record
from pmt.simulation.define import modules
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.plan import Plan
from pmt.simulation.storage.store import Store

_SHOWN_FILES = 3


def files_read(notes: Iterable[Record]) -> dict[str, dict[str, str]]:
    """Return the digest of each file that a revision has read, by its id; the latest first."""
    found: dict[str, dict[str, str]] = {}
    for note in notes:
        found.setdefault(note["id"], {}).update(note["files"])
    return found


class Revisions:
    """Finds the ids that belong to the files as they are now, and notes what a run learns."""

    def __init__(self, store: Store) -> None:
        self.store, self._began = store, time.time()
        self.causes: dict[str, str] = {}  # why a revision is new, by its id
        self._code_ids: dict[str, str] = {}  # by the revision's id
        self._files: dict[str, dict[str, str]] = {}

    def current(self, plan: Plan) -> Plan:
        """Return the plan with the present revision of each entry. Nothing is written."""
        notes = self.store.notes("revision")
        self._files = files_read(notes)
        return plan.with_entries(lambda role, entry: self._current(entry, notes))

    def _current(self, entry: Entry, notes: list[Record]) -> Entry:
        code_id = self._code_ids.get(entry.id, entry.id)
        notes = [note for note in notes if note["code_id"] == code_id]
        replaced = {note["replaces"] for note in notes}
        known = files_read(notes)
        known.setdefault(code_id, {})
        now = {name: reads.content_digest(Path(name)) for files in known.values() for name in files}
        edited = {  # a file that is not at hand proves nothing
            revision: [name for name, then in files.items() if now[name] not in (then, None)]
            for revision, files in known.items()
            if revision not in replaced
        }
        chosen = next((revision for revision, names in edited.items() if not names), None)
        if chosen is None:
            chosen = digest([code_id, sorted(known), now])
            names = next(iter(edited.values()))[:_SHOWN_FILES]
            self.causes[chosen] = ", ".join(f"the file {name}" for name in names)
        self._code_ids[chosen] = code_id
        return replace(entry, id=chosen)

    def _write(self, revision: str, code_id: str, files: Record, replaces: str | None) -> None:
        note = {"id": revision, "code_id": code_id, "files": files, "replaces": replaces}
        self.store.write_note(f"revision-{digest(note)}", note | {"time": time.time()})

    def supersede(self, entry: Entry, outputs: object, cause: str) -> None:
        """Begin a new revision, since the entry now gives other `outputs` than it has stored."""
        revision = digest([entry.id, outputs])
        self.causes[revision] = cause
        self._write(revision, self._code_ids[entry.id], {}, replaces=entry.id)

    def note_reads(self, plan: Plan, heard: Iterable[Read]) -> None:
        """Note the files that fits have read. One that was written meanwhile is their scratch."""
        new: dict[str, dict[str, str]] = {}
        covered = _modules_in_ids(plan) if heard else set()
        for revision, path in ((revision, Path(path)) for revision, path in heard):
            name = str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
            known = self._files.setdefault(revision, {})
            if revision not in self._code_ids or name in known or not reads.is_the_users(path):
                continue
            is_scratch = self._began <= path.stat().st_mtime <= time.time()
            if not (is_scratch or path.resolve() in covered) and (
                now := reads.content_digest(path)
            ):
                known[name] = new.setdefault(revision, {})[name] = now
        for revision, files in new.items():
            self._write(revision, self._code_ids[revision], files, replaces=None)


def _modules_in_ids(plan: Plan) -> set[Path]:
    """Return the files of the modules that the ids follow already."""
    paths = (modules.source_file(name) for _, entry in plan.entries for name in entry.modules)
    return {path.resolve() for path in paths if path}
