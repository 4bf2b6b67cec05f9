"""Write an archive. It is made to be sent to strangers, so it holds only what the study used."""

import hashlib
import io
import json
import pickle
import platform
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator
from importlib import metadata
from pathlib import Path

import pyarrow.parquet as pq

from pmt._runtime import provenance, reads
from pmt._runtime.files import write_atomically
from pmt._runtime.parcels import Parcel
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.archives.code import Code, changed_since_the_run
from pmt.simulation.archives.held_data import names_of_data
from pmt.simulation.define.entries import LIVE, Entry
from pmt.simulation.define.plan import Plan
from pmt.simulation.run.ledger import slots_of
from pmt.simulation.storage.query import Choice
from pmt.simulation.storage.revisions import files_read
from pmt.simulation.storage.store import Store, metadata as file_metadata
from pmt.simulation.summaries.summarising import Request, summary_of

ARCHIVE_VERSION = 2
MANIFEST, OBJECTS = "manifest.json", "code/objects.pickle"
_README = """A simulation study, archived by pmt {version} (commit {commit}).

To check it, get the source of that version of pmt or a later one. It is on no package index, where
the name `pmt` belongs to another project. Then run:

    pip install -r requirements.txt FOLDER_OF_PMT
    pmt verify THIS_FILE.zip

code/             the designs and the estimators, and the files that they read
configs/          their YAML files, if there are any
results/          every fit (in raw/), and their summaries
requirements.txt  the Python packages; manifest.json has those of R too, and each file's checksum

Verifying runs the code in this archive. Do it only if you trust its author.
"""


def summary_folder(number: int) -> str:
    """Return where an archive has the summary of one of its plans, which count from 0."""
    return f"results/run-{number + 1}" if number else "results"


def _latest_run(store: Store, plan: Plan) -> Record:
    """Return the record of the latest run that had all of a plan's settings and estimators."""
    for run in store.runs():
        known = ((run["plan"][f"{role}s"].get(e.name, {}), e) for role, e in plan.entries)
        if all(record.get("id") == entry.id for record, entry in known):
            return run
    raise UserError(f"{store.root} has no results of this study. Run it first.")


def _results(store: Store, plan: Plan, number: int) -> Iterator[tuple[str, bytes]]:
    """Yield the members with a plan's fits and their summary, but none of other estimators."""
    if (summary := summary_of(store, Choice.of(plan), Request())) is None:
        raise UserError(f"{store.root} has no results of this study. Run it first.")
    names = [f"run-{plan.id}", f"stops-{plan.id}-*"]
    names += {f"repeat-{g.setting.id}-{e.id}" for g in plan.groups for e in g.estimators}
    for path in (path for name in names for path in store.root.glob(f"_runs/{name}.json")):
        yield f"results/raw/_runs/{path.name}", path.read_bytes()
    for group in plan.groups:
        planned = plan.columns(group)
        for path, table in store.files(store.folder(group)):
            run = file_metadata(table, "provenance", Record())
            run |= {"plan": plan.record | {"groups": [group.record]}, "config": {}, "folders": []}
            if len(own := table.filter(slots_of(group, table) >= 0)):
                given = [k for k in own.column_names if own[k].null_count < len(own)]
                own = own.select([k for k in own.column_names if k in (*planned, *given)])
                labels = table.schema.metadata | {b"pmt.provenance": json.dumps(run)}
                pq.write_table(own.replace_schema_metadata(labels), buffer := io.BytesIO())
                member = path.with_stem(f"{path.stem}-{number}") if number else path
                yield f"results/raw/{member.relative_to(store.root).as_posix()}", buffer.getvalue()
    with tempfile.TemporaryDirectory() as folder:
        summary.write(Path(folder))
        for path in Path(folder).iterdir():
            yield f"{summary_folder(number)}/{path.name}", path.read_bytes()


def _agreed_data(plans: list[Plan], agreed: Collection[str] | bool) -> list[str]:
    """Return the names of the data that the code holds, and refuse any without agreement."""
    every = (name for plan in plans for _, entry in plan.entries for name in names_of_data(entry))
    names = list(dict.fromkeys(every))
    if agreed is not True and (unnamed := [k for k in names if k not in (agreed or ())]):
        raise UserError(
            f"Nothing was archived, since your code holds data, which would go in whole: "
            f"{', '.join(unnamed)}. If anyone who gets the archive may see them, pass data={names}."
        )
    return names


def _unpacked_inputs(store: Store, plans: list[Plan], code: Code) -> list[str]:
    """Return the files that the fits have read and the archive lacks. Refuse any that changed."""
    read, lacking = files_read(store.notes("revision")), dict[str, None]()
    packed = {hashlib.sha256(content).hexdigest()[:12] for content in code.members.values()}
    for entry in (entry for plan in plans for _, entry in plan.entries):
        for name, then in read.get(entry.id, {}).items():
            if reads.content_digest(Path(name)) not in (then, None):
                raise changed_since_the_run(name)
            if then not in packed and Path(name).resolve() not in code.tables:
                lacking[name] = None
    return list(lacking)


def _objects(entry: Entry) -> dict[str, Parcel]:
    return {key: parcel.for_archive() for key, parcel in entry.live.items()}


def _versions(packages: set[str]) -> dict[str, str]:
    """Return the version of each distribution that provides one of these packages."""
    providers = metadata.packages_distributions() if packages else {}
    names = sorted({name for package in packages for name in providers.get(package, ())})
    return {name: metadata.version(name) for name in names}


def _listing(path: Path, members: dict[str, bytes], data: list[str]) -> str:
    """Say what an archive holds."""
    lines = [f"{path} holds the fits, their summaries, and:"]
    lines += [f"  {name}" for name in sorted(members) if not name.startswith("results/")]
    if data:
        lines.append(f"In {OBJECTS} are these data: {', '.join(data)}.")
    return "\n".join(lines)


def write(
    path: Path,
    store: Store,
    plans: list[Plan],
    files: list[Path],
    data: Collection[str] | bool = (),
) -> Path:
    """Archive these plans with further `files`, print what was packed, and return the path.

    `data` names the variables with data that the code may bring along; True allows all.
    """
    code, members, versions = Code(), dict[str, bytes](), dict[str, str]()
    held = _agreed_data(plans, data)
    for number, plan in enumerate(plans):
        run = _latest_run(store, plan)
        code.add_plan(plan, run["time"])
        members |= _results(store, plan, number)
        members |= {f"configs/{k}": text.encode() for k, text in run.get("configs", {}).items()}
        versions |= run["software"]["versions"]
    current_folder = code.add_files(files)
    if lacking := _unpacked_inputs(store, plans, code):
        warnings.warn(
            f"The fits read files that the archive lacks: {', '.join(lacking)}. It can be verified "
            "only if you name them in `files`.",
            stacklevel=3,
        )
    if any(LIVE in str(plan.record) for plan in plans):
        objects = [{(role, e.name): _objects(e) for role, e in plan.entries} for plan in plans]
        code.add(OBJECTS, pickle.dumps(objects))
    software = provenance.software()
    versions = _versions(code.packages) | code.r_versions | versions
    versions["python"] = platform.python_version()  # which has compiled the objects
    required = (
        k for k in sorted(versions) if k not in ("python", "pmt-glm") and k.split()[0] != "R"
    )
    members["requirements.txt"] = "".join(f"{k}=={versions[k]}\n" for k in required).encode()
    readme = _README.format(version=versions["pmt-glm"], commit=software["commit"] or "unknown")
    members |= code.members | {"README.txt": readme.encode()}
    manifest = {
        "archive_version": ARCHIVE_VERSION,
        "software": software,
        "versions": versions,
        "runs": [{"plan": p.record, "mcse": dict(p.mcse), "stops": dict(p.stops)} for p in plans],
        "moved": code.moved,
        "current_folder": current_folder,
        "sha256": {name: hashlib.sha256(content).hexdigest() for name, content in members.items()},
    }
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in sorted(members.items()):
            archive.writestr(name, content)
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
    write_atomically(path := path.expanduser(), buffer.getvalue())
    print(_listing(path, members, held))
    return path
