"""A study's settings and estimators, each with an id that changes whenever its results could."""

import functools
import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pmt import versions
from pmt.exceptions import UserError
from pmt.runtime import targets
from pmt.runtime.errors import unknown
from pmt.runtime.parcels import Parcel
from pmt.runtime.targets import Record
from pmt.simulation.define import dependencies, modules
from pmt.simulation.define.dependencies import Dependencies, digest
from pmt.simulation.define.kinds import REGRESSION, kind_named

LIVE = "_object_"  # in place of a `_target_`: a Python object, which only its own process knows

# Keys under `study:` that change the results, and so the id. The second sort counts only if given.
_DECISIVE = {"setting": ("version", "intervals"), "estimator": ("version", "oracle")}
_DECISIVE_IF_GIVEN = ("measures", "coefficients")
_COMMON_KEYS = {
    "setting": ("version", "label", "estimators"),
    "estimator": ("version", "label", "colour", "marker"),
}


@dataclass(frozen=True)
class Entry:
    """One setting or estimator. Results belong together only if `id` agrees."""

    name: str
    id: str
    arguments: Record
    study: Record
    grid: Any  # the levels of each factor, or a list of cells
    kind: str = REGRESSION  # of the study; released records name none
    sources: dict[str, str] = field(default_factory=dict)  # see `Dependencies`
    code: list[str] = field(default_factory=list, compare=False)  # the versions of its `_target_`s
    fingerprint: str | None = field(default=None, compare=False)  # its own, such as that of a file
    uses_solver: bool = field(default=False, compare=False)
    # What the `LIVE` keys stand for: the object, and any others under `study`, by name.
    live: dict[str, Parcel] = field(default_factory=dict, compare=False)

    @property
    def record(self) -> Record:
        """The entry in a form that JSON can hold."""
        keys = ["name", "id", "arguments", "study", "grid"]
        keys += ["kind"] * (self.kind != REGRESSION) + ["sources"] * bool(self.sources)
        return {key: getattr(self, key) for key in keys}

    def python_object(self, key: str = LIVE) -> Any:
        """Return what a `LIVE` key stands for."""
        if key not in self.live:
            raise UserError(f"{self.name} was defined in Python. Use the Study object that ran it.")
        return self.live[key].open()

    def function(self) -> Callable[..., Any]:
        """Return the class or function, with its arguments bound."""
        if LIVE in self.arguments:
            return self.python_object()  # type: ignore[no-any-return]
        return targets.build(self.arguments | {"_partial_": True})  # type: ignore[return-value]

    def build(self, **factors: object) -> Any:
        """Call it, with these arguments in place of its own."""
        if LIVE in self.arguments:
            return self.python_object()(**factors)
        return targets.build(self.arguments | factors)

    def identity(self, role: str) -> str:
        """Return the id that belongs to all this."""
        parts: list[object] = [self.arguments, self.code]
        parts += [[self.study.get(key) for key in _DECISIVE[role]]]
        parts += [{key: self.study[key]} for key in _DECISIVE_IF_GIVEN if key in self.study]
        parts += [] if self.fingerprint is None else [self.fingerprint]
        # The module of a `_target_` is in `code` already, unless it has a version.
        further = {k: v for k, v in self.sources.items() if not self._is_in_code(k, v)}
        return digest(parts + [further] * bool(further))

    def _is_in_code(self, key: str, value: str) -> bool:
        name = key.partition(" ")[2]
        if key == "pmt's estimators":
            return f"pmt {value}" in self.code
        if key.startswith("module ") and (path := modules.source_file(name)):
            value = hashlib.sha256(path.read_bytes()).hexdigest()
        return f"{name} {value}" in self.code


def make_importable(folders: list[Path]) -> None:
    """Let a `_target_` name a module that lies in one of these folders."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def file_name(name: str) -> str:
    """Return a name that any file system takes, and that no other name gives."""
    if re.fullmatch(r"[A-Za-z0-9][\w.-]*", name):
        return name
    return f"{re.sub('[^A-Za-z0-9]+', '_', name).strip('_')[:40]}_{digest(name)[:4]}".lstrip("_")


def _nodes(node: object) -> Iterator[Any]:
    """Yield every value in a description, the innermost first."""
    inner = [node[key] for key in sorted(node, key=str)] if isinstance(node, dict) else node
    for item in inner if isinstance(inner, list) else ():
        yield from _nodes(item)
    yield node


def _targets(description: object) -> list[str]:
    return [n["_target_"] for n in _nodes(description) if isinstance(n, dict) and "_target_" in n]


def _target_versions(name: str, texts: set[str]) -> list[str]:
    """Identify the code behind a `_target_`: by version, or else by its source file."""
    target, package = targets.locate(name), name.partition(".")[0]
    lineage = getattr(target, "__mro__", [target])
    names = (
        {base.__name__ for base in lineage if modules.is_ours(base.__module__ or "")}
        if hasattr(target, "__name__")
        else set()
    )
    ours = [f"pmt {versions.version_of(names | texts)}"] * bool(names - versions.DESIGNS)
    ours += [f"experiments {versions.DESIGN_VERSION}"] * bool(names & versions.DESIGNS)
    if modules.is_ours(getattr(target, "__module__", None) or ""):
        return ours[-1:]
    if package == "experiments":  # as released ids have it; `sources` follows the file
        return ["experiments 1"]
    version = getattr(sys.modules.get(package), "__version__", None)
    if version is None:
        source = getattr(inspect.getmodule(target), "__file__", None)
        version = source and hashlib.sha256(Path(source).read_bytes()).hexdigest()
    return [f"{package} {version}", *ours]


def code_versions(arguments: Record, study: Record) -> list[str]:
    """Return the version of each `_target_` in an entry."""
    description = [arguments, study.get("measures")]
    texts = {node for node in _nodes(description) if isinstance(node, str)}
    found = []
    for node in (node for node in _nodes(description) if isinstance(node, dict)):
        found += [f"pmt {versions.FIRST}"] * bool(node.get("uses_pmt"))  # see `released_ids`
        found += _target_versions(node["_target_"], texts) if "_target_" in node else []
    return found


def check_code(entry: Entry) -> None:
    """In a worker: refuse to compute under an id that belongs to other code."""
    here = code_versions(entry.arguments, entry.study) if entry.code else []
    changed = dependencies.outdated(entry.sources) or [v for v in here if v not in entry.code]
    if changed:
        raise UserError(
            f"A worker has other code for {entry.name} than the runner had ({', '.join(changed)}). "
            "Install the same versions everywhere, and edit nothing during a run. None of its "
            "results were stored."
        )


def _dependencies(entry: Entry, objects: dict[str, object]) -> Dependencies:
    found, description = Dependencies(), [entry.arguments, entry.study.get("measures")]
    found.words.update(node for node in _nodes(description) if isinstance(node, str))
    for name in _targets(description):
        target = targets.locate(name)
        found.words.update(
            getattr(base, "__name__", "") for base in getattr(target, "__mro__", [target])
        )
        # The module that is named may only pass on what another defines.
        homes = name.replace(":", ".").rpartition(".")[0], getattr(target, "__module__", None)
        for module in filter(None, homes):
            found.add_module(module)
    for key, thing in objects.items():
        found.add_object("object" if key == LIVE else f"object {key}", thing)
    return found


def make_entry(
    role: str,
    name: str,
    description: Record,
    kind: str,
    objects: dict[str, object] | None = None,
    aside: dict[str, object] | None = None,
) -> Entry:
    """Check the description of a "setting" or an "estimator": its arguments, `study` and `grid`.

    `objects` holds what its `LIVE` keys stand for, and `aside` those of them that no fit needs.
    """
    arguments, rules = dict(description), kind_named(kind)
    study, grid = dict(arguments.pop("study", None) or {}), arguments.pop("grid", None) or {}
    if not (isinstance(name, str) and name.isprintable() and re.match(r"[^\s=+@-]", name)):
        raise UserError(f"The {role} {name!r} needs a name: text that begins with no = + - or @.")
    if LIVE not in arguments:
        if (target := arguments.get("_target_")) is None:
            raise UserError(f"The {role} {name} has no _target_, the class or function to call.")
        arguments["_target_"] = targets.RELEASED_NAMES.get(target, target)
    for key in study:
        if key not in (allowed := (*_COMMON_KEYS[role], *rules.STUDY_KEYS[role])):
            raise unknown(f"key under study: in {name},", key, allowed)
    entry = Entry(name, "", arguments, rules.tidied(study), grid, kind)
    try:
        found = _dependencies(entry, objects or {})
        parcels = {key: Parcel(thing, found.constants) for key, thing in (objects or {}).items()}
        parcels |= {key: Parcel(thing, {}, is_needed=False) for key, thing in (aside or {}).items()}
        entry = replace(entry, code=code_versions(arguments, entry.study), live=parcels)
        built = rules.checked(role, entry)
        if LIVE not in arguments:
            found.add_files(getattr(built, "sourced_files", []))
        own = getattr(built, "fingerprint", None)
    except Exception as error:  # the user's code can raise anything
        raise UserError(f"Cannot build the {role} {name}: {error}") from error
    entry = replace(
        entry,
        sources=found.sources,
        fingerprint=None if own is None else str(own),
        uses_solver=versions.names_an_estimator(found.words),
    )
    return replace(entry, id=entry.identity(role))


def function_of(description: object) -> Callable[..., Any]:
    """Return the function that a `_target_` names, with any further arguments bound."""
    assert isinstance(description, dict)
    function = targets.build(description | {"_partial_": True})
    assert isinstance(function, functools.partial)
    return function
