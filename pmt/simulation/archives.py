"""A study in one zip file: its code, configs, results and versions, and a checksum of each."""

import contextlib
import hashlib
import inspect
import io
import json
import os
import pickle
import platform
import sys
import tempfile
import types
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from importlib import metadata
from pathlib import Path

from pmt.exceptions import UserError
from pmt.runtime import provenance
from pmt.runtime.files import MOVED_FILES, find_file, write_atomically
from pmt.runtime.targets import Record
from pmt.simulation.define import dependencies, entries, modules
from pmt.simulation.define.contracts import ReadingFiles
from pmt.simulation.define.entries import LIVE, Entry
from pmt.simulation.define.plan import Plan
from pmt.simulation.kinds import kind_named
from pmt.simulation.planning import plan_of
from pmt.simulation.r_function import RFunction
from pmt.simulation.storage.query import Choice
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries.summarising import Request, summary_of

ARCHIVE_VERSION = 1
_MANIFEST, _OBJECTS = "manifest.json", "code/objects.pickle"
_README = """A simulation study, archived by pmt.
To check it, install the packages in requirements.txt, and run: pmt verify THIS_FILE.zip

code/             the designs and the estimators, and the files that they read
configs/          their YAML files, if there are any
results/          every fit (in raw/), and their summaries
requirements.txt  the Python packages; manifest.json has those of R too, and each file's checksum

Verifying runs the code in this archive. Do it only if you trust its author.
"""


def _entries(plan: Plan) -> Iterator[tuple[str, Entry]]:
    yield from (("setting", entry) for entry in plan.settings.values())
    yield from (("estimator", entry) for entry in plan.estimators.values())


def summary_folder(number: int) -> str:
    """Return where an archive has the summary of one of its plans, which count from 0."""
    return f"results/run-{number + 1}" if number else "results"


class _Contents:
    """The members of an archive, as they are collected."""

    def __init__(self) -> None:
        self.members: dict[str, bytes] = {"README.txt": _README.encode()}
        self.moved: dict[str, str] = {}  # the member that stands for each file that code reads
        self.r_versions: dict[str, str] = {}

    def add_file(self, member: str, path: Path) -> None:
        try:
            self.members[member] = path.read_bytes()
        except OSError as error:
            raise UserError(f"Cannot archive {path}: {error.strerror}.") from error

    def _add_source(self, function: types.FunctionType) -> None:
        """Add the script that defines a function; or if a notebook does, the function's text."""
        if modules.owner(function.__module__ or "") not in ("user", "nobody"):
            return
        if (path := Path(function.__code__.co_filename)).is_file():
            if (content := path.read_bytes()) not in self.members.values():
                self.members[f"code/scripts/{path.name}"] = content
            return
        with contextlib.suppress(OSError, TypeError):  # the prompt keeps no text
            text, known = (
                inspect.getsource(function).encode(),
                self.members.get("code/notebook.py", b""),
            )
            self.members["code/notebook.py"] = known + (text + b"\n\n") * (text not in known)

    def _add_read_files(self, reader: ReadingFiles, entry: Entry) -> None:
        """Add files that name each other by relative paths, and note the names that find them."""
        if not (files := reader._files()):
            return
        root = Path(os.path.commonpath([path.parent for path in files.values()]))
        for text in (node for node in entries.nodes(entry.arguments) if isinstance(node, str)):
            with contextlib.suppress(UserError, OSError, ValueError):
                files |= {text: path} if (path := find_file(text)) in files.values() else {}
        for name, path in files.items():
            folder = dependencies.digest(str(root))[:6]
            self.moved[name] = f"code/files/{folder}/{path.relative_to(root).as_posix()}"
            self.add_file(self.moved[name], path)

    def add_entry(self, role: str, entry: Entry) -> None:
        """Add all the code of a setting or an estimator, and the files that it reads."""
        if edited := [key for key in dependencies.outdated(entry.sources) if key[:7] == "module "]:
            raise UserError(
                f"The {edited[0]} has changed since {entry.name} was run. Run it again."
            )
        built = kind_named(entry.kind).build(role, entry)
        found = entries.dependencies_of(
            entry, {k: parcel.open() for k, parcel in entry.live.items()}
        )
        found.add_object("built", built)
        for name in (key[7:] for key in found.sources if key[:7] == "module "):
            if path := modules.source_file(name):
                depth = name.count(".") + 1 + (path.stem == "__init__")
                self.add_file("/".join(["code", *path.parts[-depth:]]), path)
        for thing in found.objects:
            if isinstance(thing, types.FunctionType):
                self._add_source(thing)
            elif not inspect.isclass(thing) and isinstance(thing, ReadingFiles):
                self._add_read_files(thing, entry)
                self.r_versions |= thing._versions() if isinstance(thing, RFunction) else {}

    def add_results(self, store: Store, plan: Plan, number: int) -> Record:
        """Add a plan's stored fits and their summary, and return the software that made them."""
        if (summary := summary_of(store, Choice.of(plan), Request())) is None:
            raise UserError(f"{store.root} has no results of this study. Run it first.")
        notes = (
            *store.root.glob(f"_runs/run-{plan.id}.json"),
            *store.root.glob(f"_runs/stops-{plan.id}-*"),
        )
        for path in (
            *notes,
            *(path for g in plan.groups for path, _ in store.files(store.folder(g))),
        ):
            self.add_file(f"results/raw/{path.relative_to(store.root).as_posix()}", path)
        with tempfile.TemporaryDirectory() as folder:
            summary.write(Path(folder))
            for path in Path(folder).iterdir():
                self.add_file(f"{summary_folder(number)}/{path.name}", path)
        return summary.provenance["software"][0]  # type: ignore[no-any-return]


def installed_versions() -> dict[str, str]:
    """Return the version of Python, and of each of its packages."""
    packages = {str(each.name): each.version for each in metadata.distributions()}
    return {"python": platform.python_version()} | dict(sorted(packages.items()))


def write(path: Path, store: Store, plans: list[Plan], files: list[Path]) -> Path:
    """Archive these plans, with further `files`. Return the path."""
    contents, objects = _Contents(), []
    for number, plan in enumerate(plans):
        for role, entry in _entries(plan):
            contents.add_entry(role, entry)
        software = contents.add_results(store, plan, number)
        objects.append({(role, entry.name): entry.live for role, entry in _entries(plan)})
    for run in (
        run for run in store.runs() if dependencies.digest(run["plan"]) in [p.id for p in plans]
    ):
        for folder in map(Path, run.get("folders", ())):
            for file in (
                f for place in ("", "setting/", "estimator/") for f in folder.glob(f"{place}*.yaml")
            ):
                contents.add_file(f"configs/{file.relative_to(folder).as_posix()}", file)
    for file in files:  # where a function that opens it from the current folder will find it
        is_within = file.resolve().is_relative_to(Path.cwd())
        contents.add_file(
            f"code/{file.resolve().relative_to(Path.cwd()).as_posix() if is_within else file.name}",
            file,
        )
    members, versions = contents.members, installed_versions()
    if any(LIVE in str(plan.record) for plan in plans):
        members[_OBJECTS] = pickle.dumps(objects)
    members["requirements.txt"] = "".join(
        f"{k}=={v}\n" for k, v in list(versions.items())[1:]
    ).encode()
    manifest = {
        "archive_version": ARCHIVE_VERSION,
        "software": provenance.software(),
        "versions": versions | contents.r_versions | software["versions"],
        "runs": [{"plan": p.record, "mcse": dict(p.mcse), "stops": dict(p.stops)} for p in plans],
        "moved": contents.moved,
        "sha256": {name: hashlib.sha256(content).hexdigest() for name, content in members.items()},
    }
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in sorted(members.items()):
            archive.writestr(name, content)
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
    write_atomically(path := path.expanduser(), buffer.getvalue())
    return path


def _extract(path: Path, folder: Path) -> Record:
    """Unpack an archive whose members are all as they were written, and return its manifest."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["archive_version"] > ARCHIVE_VERSION:
                raise UserError(f"{path} was written by a later pmt. Upgrade pmt.")
            names = {name for name in archive.namelist() if name[-1] != "/"} - {_MANIFEST}
            found = {name: hashlib.sha256(archive.read(name)).hexdigest() for name in names}
            if changed := sorted({name for name, _ in found.items() ^ manifest["sha256"].items()}):
                raise UserError(
                    f"{path} was changed after it was written: {', '.join(changed[:5])}."
                )
            archive.extractall(folder)
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        raise UserError(f"Cannot read {path} as an archive of pmt: {error}.") from error
    (folder / "code").mkdir(exist_ok=True)
    return manifest  # type: ignore[no-any-return]


def _runnable(plan: Plan, objects: dict[tuple[str, str], Record]) -> Plan:
    """Give a recorded plan its Python objects, and let it run under other versions."""

    def runnable(role: str, entry: Entry) -> Entry:
        return replace(entry, sources={}, live=objects.get((role, entry.name), {}))

    groups = (
        replace(
            g,
            setting=runnable("setting", g.setting),
            estimators=tuple(runnable("estimator", e) for e in g.estimators),
        )
        for g in plan.groups
    )
    return replace(plan, groups=tuple(groups))


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[Path, Record, list[Plan]]]:
    """Yield the unpacked folder, the manifest and the plans, which use its code and files."""
    with tempfile.TemporaryDirectory() as scratch:
        manifest, objects = _extract(path, folder := Path(scratch)), None
        if (folder / _OBJECTS).exists():
            then = manifest["versions"]["python"].rpartition(".")[0]
            if not platform.python_version().startswith(f"{then}."):
                raise UserError(
                    f"The functions in {path} are compiled for Python {then}. Verify it with that."
                )
            objects = pickle.loads((folder / _OBJECTS).read_bytes())
        plans = [
            _runnable(plan_of(run), objects[i] if objects else {})
            for i, run in enumerate(manifest["runs"])
        ]
        os.environ[MOVED_FILES] = json.dumps(
            {k: str(folder / v) for k, v in manifest["moved"].items()}
        )
        sys.path.insert(0, str(folder / "code"))
        try:
            with contextlib.chdir(folder / "code"):
                yield folder, manifest, plans
        finally:
            sys.path.remove(str(folder / "code"))
            del os.environ[MOVED_FILES]
