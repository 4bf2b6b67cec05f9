"""Per-replication results: Parquet files that are written once, whole, and never changed."""

import contextlib
import json
import re
import sys
import time
from collections.abc import Container, Iterator
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from pmt._migrations import stores
from pmt._runtime.files import write_atomically
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define.contracts import TEXT
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import file_name
from pmt.simulation.define.plan import Group
from pmt.simulation.define.streams import Probe
from pmt.simulation.storage import schema

T = TypeVar("T")

FORMAT_VERSION = 3  # `_migrations.stores` reads the earlier ones
_ABANDONED = 24 * 3600  # seconds after which a hidden, half-written file can have no owner
_FAILED = "-failed"  # ends the name of a file of failures, which a retry can supersede


def metadata(table: pa.Table, key: str, default: T) -> T:
    """Return one of the JSON values that a file holds beside its rows."""
    text = (table.schema.metadata or {}).get(f"pmt.{key}".encode())
    return default if text is None else json.loads(text)


def stops_note(plan: Record, targets: Record) -> str:
    """Return how the names of those notes begin that say where a plan reached these MCSEs."""
    return f"stops-{digest(plan)}-{digest(targets)}"


def _key_columns(table: pa.Table, group: Group) -> dict[str, list[object]]:
    return table.select(["rep", *group.WITHIN, "estimator", "estimator_id"]).to_pydict()


def _keys(table: pa.Table, group: Group) -> set[tuple[object, ...]]:
    return set(zip(*_key_columns(table, group).values(), strict=True))


def _check_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}, and this pmt reads up to {FORMAT_VERSION}. "
            "Upgrade pmt."
        )


class Store:
    """The folder results/raw. Names that begin with `_` or `.` are invisible to pandas."""

    def __init__(self, out: Path, repair: bool = True) -> None:
        self.root, self.repair = out / "results" / "raw", repair

    def setting_folder(self, name: str, setting_id: str, seed: int) -> Path:
        """Return the folder of one design and seed."""
        return self.root / f"{file_name(name)}-{setting_id}-seed{seed}"

    def folder(self, group: Group) -> Path:
        """Return the folder of one group."""
        parent = self.setting_folder(group.setting.name, group.setting.id, group.seed)
        return parent / group.folder

    def folders(self) -> list[Path]:
        """Return the folders of all groups."""
        return sorted(self.root.glob("[!._]*/[!._]*"))

    def write(self, group: Group, table: pa.Table, provenance: Record, probe: Probe) -> None:
        """Store rows of one group. The same work always gets the same file names."""
        # The other groups have files of their own, and in a large grid would outweigh the rows.
        provenance = provenance | {"plan": provenance["plan"] | {"groups": [group.record]}}
        values = {"format_version": FORMAT_VERSION, "provenance": provenance, "probe": probe}
        values |= group.metadata
        table = table.replace_schema_metadata(
            {f"pmt.{k}": json.dumps(v) for k, v in values.items()}
        )
        failed = table["status"].to_numpy() == "failed"
        for rows, ending in ((table.filter(~failed), ""), (table.filter(failed), _FAILED)):
            if len(rows):
                reps, sink = rows["rep"].to_numpy(), pa.BufferOutputStream()
                name = f"r{reps.min():06}-{reps.max():06}-{digest(_key_columns(rows, group))}"
                pq.write_table(
                    rows, sink, compression="zstd", write_page_checksum=True, write_statistics=False
                )
                path = self.folder(group) / f"{name}{ending}.parquet"
                write_atomically(path, sink.getvalue().to_pybytes())

    def drop_superseded(self, group: Group) -> None:
        """Delete each file of failures whose fits have all been done again."""
        folder = self.folder(group)
        if not any(folder.glob(f"*{_FAILED}.parquet")):
            return
        known, failures = set[tuple[object, ...]](), []
        for path, table in self.files(folder):
            if path.stem.endswith(_FAILED):
                failures.append((metadata(table, "provenance", {"time": 0.0})["time"], path, table))
            else:
                known |= _keys(table.filter(table["status"].to_numpy() != "failed"), group)
        for _, path, table in sorted(failures, key=lambda file: file[:2], reverse=True):
            if _keys(table, group) <= known:
                path.unlink(missing_ok=True)
            known |= _keys(table, group)

    def _set_aside(self, path: Path, error: Exception) -> None:
        action = "It is left out"
        if self.repair:
            aside = self.root / "_damaged" / f"{path.parent.name}-{path.name}.{time.time_ns()}"
            with contextlib.suppress(OSError):  # another task was first, or the store is read-only
                aside.parent.mkdir(exist_ok=True)
                path.rename(aside)
                action = f"It is moved to {aside.parent}"
        reason = " ".join(str(error).split())[:100]
        print(
            f"warning: {path} is damaged ({reason}). {action}; a run recomputes it.",
            file=sys.stderr,
        )

    @staticmethod
    def _bytes(path: Path) -> bytes | None:
        """Read a file. Trouble here lies with the file system, and is no sign of damage."""
        try:
            return path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}.") from error

    def read(self, folder: Path, reps: Container[int] | None = None) -> Iterator[pa.Table]:
        """Yield the sound files of a group's folder, skipping those that hold none of `reps`."""
        return (table for _, table in self.files(folder, reps))

    def files(
        self, folder: Path, reps: Container[int] | None = None
    ) -> Iterator[tuple[Path, pa.Table]]:
        """Yield the path and the rows of each sound file of a folder that holds any of `reps`."""
        for path in folder.glob(".*.tmp") if self.repair else ():
            with contextlib.suppress(OSError):
                if time.time() - path.stat().st_mtime > _ABANDONED:
                    path.unlink()
        for path in sorted(folder.glob("[!._]*.parquet")):
            span = re.match(r"r(\d+)-(\d+)-", path.name)
            if span and reps is not None:
                held = range(int(span[1]), int(span[2]) + 1)
                if not any(rep in reps for rep in held):
                    continue
            if (content := self._bytes(path)) is None:
                continue
            try:
                file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
                _check_format(path, int(file.metadata.metadata[b"pmt.format_version"]))
                table = file.read(use_threads=False)
                is_complete = set(table.column_names) >= schema.REQUIRED
                if not is_complete or not 0 < len(table) == file.metadata.num_rows:
                    raise ValueError("its columns or its length are wrong")
            except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
                self._set_aside(path, error)
            else:
                yield path, stores.upgraded(table)

    def write_note(self, name: str, note: Record) -> None:
        """Keep a small record about a run. It must have a `time`."""
        content = json.dumps(note | {"format_version": FORMAT_VERSION})
        write_atomically(self.root / "_runs" / f"{name}.json", content)

    def runs(self) -> list[Record]:
        """Return the records of all runs, the latest first; if lost, those in the files.

        A run to a wanted precision gets the `stops` that it, or any of its shards, has noted.
        """
        runs = self.notes("run") or self._runs_in_files()
        for run in (run for run in runs if "mcse" in run):
            notes = self.notes(stops_note(run["plan"], run["mcse"]))[::-1]
            run["stops"] = {path: stop for note in notes for path, stop in note["stops"].items()}
        return runs

    def unsteady_outputs(self) -> dict[tuple[str, str], list[str]]:
        """Return the outputs that changed in a repeated fit, by setting's and estimator's id."""
        return {tuple(note["pair"]): note["outputs"] for note in self.notes("repeat")}

    def unrepeatable(self, settings: Record, estimators: Record) -> list[str]:
        """Return a sentence on each of these estimators' records that cannot be repeated."""
        unsteady, sentences = self.unsteady_outputs(), []
        for name, estimator in estimators.items():
            pairs = ((setting["id"], estimator["id"]) for setting in settings.values())
            outputs = dict.fromkeys(output for pair in pairs for output in unsteady.get(pair, ()))
            if outputs:
                listed = ", ".join(output.removeprefix(TEXT) for output in list(outputs)[:3])
                sentences.append(
                    f"{name} cannot be repeated: on the same sample it gave another {listed}. "
                    "If it has a generator of its own with a seed, workers and shards repeat each "
                    "other's draws, and the Monte Carlo errors are false. Give it an argument rng."
                )
        return sentences

    def _runs_in_files(self) -> list[Record]:
        tables = (table for folder in self.folders() for table in self.read(folder))
        texts = dict.fromkeys(table.schema.metadata[b"pmt.provenance"] for table in tables)
        runs: dict[float, Record] = {}
        for run in map(json.loads, texts):
            groups = runs.setdefault(run["time"], run)["plan"]["groups"]
            groups += [group for group in run["plan"]["groups"] if group not in groups]
        return [runs[time] for time in sorted(runs, reverse=True)]

    def notes(self, prefix: str) -> list[Record]:
        """Return the records whose names begin with `prefix`, the latest first."""
        notes = []
        for path in self.root.glob(f"_runs/{prefix}-*.json"):
            try:
                if (content := self._bytes(path)) is not None:
                    note = json.loads(content)
                    _check_format(path, note["format_version"])
                    notes.append((float(note["time"]), note))
            except (ValueError, KeyError, TypeError) as error:
                self._set_aside(path, error)
        return [note for _, note in sorted(notes, key=lambda pair: -pair[0])]
