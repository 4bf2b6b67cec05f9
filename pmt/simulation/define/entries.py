"""A study's settings and estimators, each with an id that changes whenever its results could."""

import functools
import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pmt import versions
from pmt._runtime import targets
from pmt._runtime.parcels import Parcel
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define import dependencies, modules
from pmt.simulation.define.dependencies import Dependencies, digest

# The kinds of study. A regression's design is an object, or else a function.
GENERAL, REGRESSION, REGRESSION_FUNCTION = "general", "regression", "regression_function"
LIVE = "_object_"  # in place of a `_target_`: a Python object, which only its own process knows

# Keys under `study:` that change the results, and so the id. The second sort counts only if given.
_DECISIVE = {"setting": ("version", "intervals"), "estimator": ("version", "oracle")}
_DECISIVE_IF_GIVEN = ("measures", "coefficients", "per_sample")
# Keys that we add under `study:`: a truth that depends on the sample, and tuning constants.
PER_SAMPLE, TUNED = "per_sample", "tuned"
_BUILT_IN_MEASURES = {"prediction_error": "pmt.simulation.measures.prediction_error"}  # as in ids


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
    found: Parcel | None = field(default=None, compare=False)  # its `Dependencies`, for an archive

    @property
    def record(self) -> Record:
        """The entry in a form that JSON can hold."""
        record = {key: getattr(self, key) for key in ("name", "id", "arguments", "study", "grid")}
        if self.kind != REGRESSION:
            record["kind"] = self.kind
        return record | {"sources": self.sources} if self.sources else record

    @property
    def stored_name(self) -> str:
        """An estimator's name without its tuning constants, as the store has it."""
        return str(self.study.get(TUNED, {}).get("name", self.name))

    @property
    def constants(self) -> Record:
        """The levels of those arguments of an estimator that are factors of the study."""
        return dict(self.study.get(TUNED, {}).get("constants", {}))

    @property
    def modules(self) -> list[str]:
        """The names of the user's modules on which it depends."""
        return [key.removeprefix("module ") for key in self.sources if key.startswith("module ")]

    @property
    def has_users_code(self) -> bool:
        """Whether any of its code is neither ours nor a package's."""
        return any(key.startswith(("module ", "function ")) for key in self.sources)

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
        """Call the class or function, with `factors` in place of its arguments of those names."""
        if LIVE in self.arguments:
            return self.python_object()(**factors)
        return targets.build(self.arguments | factors)

    def identity(self, role: str) -> str:
        """Return the id: a hash of the arguments, the code, and the keys that change results."""
        parts: list[object] = [self.arguments, self.code]
        parts += [[self.study.get(key) for key in _DECISIVE[role]]]
        parts += [{key: self.study[key]} for key in _DECISIVE_IF_GIVEN if key in self.study]
        parts += [] if self.fingerprint is None else [self.fingerprint]
        further = {k: v for k, v in self.sources.items() if not self._is_in_code(k, v)}
        return digest(parts + ([further] if further else []))

    def _is_in_code(self, key: str, value: str) -> bool:
        name = key.partition(" ")[2]
        if key == "pmt's estimators":
            return f"pmt {value}" in self.code
        return f"{name} {value}" in self.code


def make_importable(folders: list[Path]) -> None:
    """Let a `_target_` name a module that lies in one of these folders."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def file_name(name: str) -> str:
    """Return a name that any file system takes, and that no other name gives."""
    if re.fullmatch(r"[A-Za-z0-9][\w.-]*", name):
        return name
    return f"{re.sub('[^A-Za-z0-9]+', '_', name).strip('_')[:40]}_{digest(name)[:4]}".lstrip("_")


def nodes(node: object) -> Iterator[Any]:
    """Yield every value in a description, the innermost first."""
    inner = [node[key] for key in sorted(node, key=str)] if isinstance(node, dict) else node
    for item in inner if isinstance(inner, list) else ():
        yield from nodes(item)
    yield node


def _targets(description: object) -> list[str]:
    return [n["_target_"] for n in nodes(description) if isinstance(n, dict) and "_target_" in n]


def target_versions(name: str, texts: set[str]) -> list[str]:
    """Identify the code behind a `_target_`: by version, or else by its source file."""
    target, package = targets.locate(name), name.partition(".")[0]
    lineage = getattr(target, "__mro__", [target])
    names = (
        {base.__name__ for base in lineage if modules.is_ours(base.__module__ or "")}
        if hasattr(target, "__name__")
        else set()
    )
    ours = [f"pmt {versions.version_of(names | texts)}"] if names - versions.DESIGNS else []
    if names & versions.DESIGNS:
        ours.append(f"experiments {versions.DESIGN_VERSION}")
    if modules.is_ours(getattr(target, "__module__", None) or ""):
        return ours[-1:]
    if package == "experiments":  # as released ids have it; `sources` follows the file
        return ["experiments 1"]
    version = getattr(sys.modules.get(package), "__version__", None)
    if version is None and modules.owner(package) != "user":  # whose modules `sources` follows
        source = getattr(inspect.getmodule(target), "__file__", None)
        version = source and hashlib.sha256(Path(source).read_bytes()).hexdigest()
    return [f"{package} {version}", *ours]


def described_code(arguments: Record, study: Record) -> list[object]:
    """Return the parts of an entry that name code which runs in a fit."""
    return [arguments, study.get("measures"), study.get(PER_SAMPLE)]


def code_versions(arguments: Record, study: Record) -> list[str]:
    """Return the version of each `_target_` in an entry."""
    description = described_code(arguments, study)
    texts = {node for node in nodes(description) if isinstance(node, str)}
    return [version for name in _targets(description) for version in target_versions(name, texts)]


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


def dependencies_of(entry: Entry, objects: dict[str, object]) -> Dependencies:
    """Collect all that an entry's `_target_`s and its Python `objects` depend on."""
    found, description = Dependencies(), described_code(entry.arguments, entry.study)
    found.words.update(node for node in nodes(description) if isinstance(node, str))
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


def described_measures(measures: object) -> dict[str, Record]:
    """Give each measure of a config a name and a `_target_`.

    The config holds a dotted path, a list of them, or a mapping from names to paths or `_target_`s.
    """
    if not isinstance(measures, dict):
        paths = (
            measures if isinstance(measures, list) else ([measures] if measures is not None else [])
        )
        measures = {str(path).rpartition(".")[2]: str(path) for path in paths}
    return {
        str(name): path
        if isinstance(path, dict)
        else {"_target_": _BUILT_IN_MEASURES.get(path, path)}
        for name, path in measures.items()
    }


def function_of(description: object) -> Callable[..., Any]:
    """Return the function that a `_target_` names, with any further arguments bound."""
    assert isinstance(description, dict)
    function = targets.build(description | {"_partial_": True})
    assert isinstance(function, functools.partial)
    return function
