"""The code of a study for its archive, as it was run, with the files that belong to it."""

import contextlib
import io
import os
from pathlib import Path

from pmt._runtime.files import find_file
from pmt.exceptions import UserError
from pmt.simulation.define import dependencies, entries, modules
from pmt.simulation.define.dependencies import Dependencies, digest
from pmt.simulation.define.entries import REGRESSION, Entry
from pmt.simulation.define.plan import Plan
from pmt.simulation.kinds import kind_named
from pmt.simulation.r_function import RFunction
from pmt.simulation.regression.table_design import TableDesign
from pmt.tables.dataset import usable_columns


def changed_since_the_run(what: object) -> UserError:
    """Return the error for a file that is no longer the one behind the results."""
    return UserError(f"{what} has changed since the study was run. Run it again.")


def content_of(path: Path) -> bytes:
    """Read a file that is to be archived."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot archive {path}: {error.strerror}.") from error


class Code:
    """Collects the members of an archive under code/."""

    def __init__(self) -> None:
        self.members: dict[str, bytes] = {}
        self.moved: dict[str, str] = {}  # the member that stands for each name of a file
        self.r_versions: dict[str, str] = {}
        self.packages: set[str] = set()  # as they are imported
        self.tables: dict[Path, list[TableDesign]] = {}

    def add(self, member: str, content: bytes) -> None:
        """Add a member, unless another content has its name."""
        if self.members.setdefault(member, content) != content:
            raise UserError(f"Two different files would both be archived as {member}. Rename one.")

    def _add_texts(self, found: Dependencies) -> None:
        """Add the scripts that define functions; or if a notebook does, the functions' texts."""
        for path, text in found.texts:
            if path is None and text not in (known := self.members.get("code/notebook.py", b"")):
                self.members["code/notebook.py"] = known + text + b"\n\n"
            elif path and text not in self.members.values():
                is_taken = f"code/scripts/{path.name}" in self.members
                folder = f"code/scripts/{digest(str(path))[:6]}" if is_taken else "code/scripts"
                self.members[f"{folder}/{path.name}"] = text

    def _add_r_files(self, function: RFunction, entry: Entry, time: float) -> None:
        """Add R files, which name each other by relative paths, and the names that find them."""
        self.r_versions |= function._versions()
        if not (paths := function.own_files):
            return
        root = Path(os.path.commonpath([path.parent for path in paths]))
        for path in paths:
            if path.stat().st_mtime > time:
                raise changed_since_the_run(path)
            member = f"code/files/{digest(str(root))[:6]}/{path.relative_to(root).as_posix()}"
            self.add(member, content_of(path))
            self.moved[str(path)] = member
        for text in (node for node in entries.nodes(entry.arguments) if isinstance(node, str)):
            with contextlib.suppress(UserError, OSError, ValueError, KeyError):
                self.moved[text] = self.moved[str(find_file(text))]

    def _add_table(self, design: TableDesign, time: float) -> None:
        """Add the columns of a design's file that it uses, or that other designs on it do."""
        if (path := design.file) is None:
            return
        if path.stat().st_mtime > time:
            raise changed_since_the_run(path)
        designs = self.tables.setdefault(path, [])
        if any((d.table, d.columns) == (design.table, design.columns) for d in designs):
            return
        designs.append(design)
        tables = [usable_columns(path, list(each.columns)) for each in designs]
        columns = {name: table[name] for table in tables for name in table}
        member = f"code/files/{digest(str(path))[:6]}/{path.stem}.parquet"
        tables[0].assign(**columns).to_parquet(buffer := io.BytesIO(), index=False)
        self.members[member], self.moved[str(design.table)] = buffer.getvalue(), member

    def _add_entry(self, role: str, entry: Entry, time: float) -> None:
        edited = [key for key in dependencies.outdated(entry.sources) if key.startswith("module ")]
        edited += [f"module {k}" for k in entry.modules if entry.live and modules.is_stale(k)]
        if edited:
            raise changed_since_the_run(f"The {edited[0]}")
        for name in entry.modules:
            if path := modules.source_file(name):
                depth = name.count(".") + 1 + (path.stem == "__init__")
                self.add("/".join(["code", *path.parts[-depth:]]), content_of(path))
        self.packages |= {key[8:] for key in entry.sources if key.startswith("package ")}
        found, built = entry.found.open() if entry.found else Dependencies(), Dependencies()
        self._add_texts(found)
        built.add_object("built", kind_named(entry.kind).build(role, entry))
        for thing in (*built.objects, *found.objects):
            if isinstance(thing, RFunction):
                self._add_r_files(thing, entry, time)
            elif isinstance(thing, TableDesign):
                self._add_table(thing, time)

    def add_plan(self, plan: Plan, time: float) -> None:
        """Add all the code of a plan that was last run at this `time`."""
        for role, entry in plan.entries:
            self._add_entry(role, entry, time)
        for group in (group for group in plan.groups if group.setting.kind == REGRESSION):
            if isinstance(design := group.setting.build(**group.factors), TableDesign):
                self._add_table(design, time)  # the grid may vary its table or its columns

    def add_files(self, files: list[Path]) -> str:
        """Add files in their places beside the current folder. Return that folder's place."""
        paths = [Path(os.path.abspath(file.expanduser())) for file in files]
        root = Path(os.path.commonpath([Path.cwd(), *(path.parent for path in paths)]))
        for path in paths:
            self.add(f"code/{path.relative_to(root).as_posix()}", content_of(path))
        return Path.cwd().relative_to(root).as_posix()
