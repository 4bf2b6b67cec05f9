"""All that a user's code depends on, so that a result is never taken for that of other code.

The rule follows what a worker receives:

1. Code of a script or a notebook is sent as a copy. It counts with its instructions, and with every
   value and function that it names.
2. The user's other modules are imported. Each counts with its whole file, and with all that it
   imports.
3. An installed package counts with its version.
"""

import contextlib
import dis
import functools
import gc
import hashlib
import json
import random
import re
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pmt import versions
from pmt.runtime.parcels import travels_by_name
from pmt.simulation.define import modules

_GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
_READS_A_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_HIDDEN_IN_CLASSES = ("__", "_abc", "_sklearn")
_MISSING = object()


def digest(value: object) -> str:
    """Return a short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def file_digest(content: bytes) -> str:
    """Return a short hash of a source file, whatever its line endings."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:12]


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, bool | int | float | str | np.number)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


class Dependencies:
    """Collects the modules, packages, functions and values on which some code depends."""

    def __init__(self) -> None:
        self._sources: dict[str, str] = {}
        self._modules: set[str] = set()
        self._met: dict[int, tuple[int, object]] = {}  # the object is kept, so its id stays its own
        self.words: set[str] = set()  # every name and text that was met
        self.constants: dict[tuple[str, str], object] = {}  # of the user's modules, as they are now

    @property
    def sources(self) -> dict[str, str]:
        """A version or a hash of each dependency, under a name that a user knows.

        pmt's versions appear only once they have risen, so that released ids stay valid.
        """
        ours = {}
        if (version := versions.version_of(self.words)) != versions.FIRST:
            ours["pmt's estimators"] = str(version)
        if self.words & versions.DESIGNS and versions.DESIGN_VERSION != 1:
            ours["pmt's designs"] = str(versions.DESIGN_VERSION)
        return self._sources | ours

    @property
    def objects(self) -> list[object]:
        """The functions, classes and other objects that were reached."""
        return [thing for _, thing in self._met.values()]

    def add_module(self, name: str) -> None:
        """Count a package with its version, or a user's module with its file and its imports."""
        if name in self._modules:
            return
        self._modules.add(name)
        owner, top = modules.owner(name), name.partition(".")[0]
        if name.startswith(versions.ANALYSIS):
            self.words.add(versions.ANALYSIS)
        elif owner == "package":
            self._sources[f"package {top}"] = modules.version(top)
        elif owner == "user":
            if name != top:
                self.add_module(name.rpartition(".")[0])
            if path := modules.source_file(name):
                source = path.read_bytes()
                self._sources[f"module {name}"] = file_digest(source)
                self.words.update(re.findall(r"pmt\.analysis|\w+", source.decode(errors="replace")))
                for imported in modules.imports(name, source):
                    self.add_module(imported)

    def add_files(self, paths: list[Path]) -> None:
        """Count files that code in another language reads."""
        for number, path in enumerate(paths):
            self._sources[f"file {number + 1}, {path.name}"] = file_digest(path.read_bytes())

    def add_object(self, label: str, thing: object) -> None:
        """Count an object with its contents, and with all the code that it reaches."""
        self._sources[label] = digest(self._content(thing))

    def _note_constant(self, module: str, name: str, value: object) -> None:
        if _is_constant(value) and not name.startswith("__"):
            self.constants[module, name] = value
            self._sources[f"value {module}.{name}"] = digest(self._content(value))

    def _add_attributes(self, module: types.ModuleType, names: list[str], depth: int = 0) -> None:
        """Follow `module.name` for these names, since a script may have set or imported them."""
        if versions.ANALYSIS in (module.__name__, *(f"{module.__name__}.{k}" for k in names)):
            self.add_module(versions.ANALYSIS)
        elif modules.owner(module.__name__) == "user":
            self.add_module(module.__name__)
            for name in names:
                value = vars(module).get(name, _MISSING)
                if isinstance(value, types.ModuleType) and depth < len(names):
                    self._add_attributes(value, names, depth + 1)
                self._note_constant(module.__name__, name, value)

    def _function(self, function: types.FunctionType) -> object:
        steps, known = list(_instructions(function.__code__)), function.__globals__
        read = {s.argval for s in steps if s.opname in _READS_A_GLOBAL}
        used = {name: known[name] for name in sorted(read) if name in known}
        closure = [_MISSING] * len(function.__closure__ or ())
        for i, cell in enumerate(function.__closure__ or ()):
            with contextlib.suppress(ValueError):  # it may not be filled yet
                closure[i] = cell.cell_contents
        home = str(known.get("__name__"))
        if modules.owner(home) in ("pmt", "python", "package"):  # perhaps around the user's code
            self.add_module(home)
            self.words.add(function.__name__)
            return [function.__qualname__, self._content(closure)]
        if travels_by_name(function) and modules.owner(home) == "user":
            self.add_module(home)
            for name in used.keys() - {s.argval for s in steps if s.opname == "STORE_GLOBAL"}:
                self._note_constant(home, name, used[name])
            return [home, function.__qualname__]
        names = sorted({s.argval for s in steps if s.opcode in dis.hasname})
        self.words.update(names)
        for imported in (s.argval for s in steps if s.opname == "IMPORT_NAME"):
            if imported or known.get("__package__"):
                bases = [imported, f"{known.get('__package__')}.{imported}".rstrip(".")]
                for base in filter(None, bases[: 1 + bool(known.get("__package__"))]):
                    for name in [base, *(f"{base}.{name}" for name in names)]:
                        self.add_module(name)
        for value in (*used.values(), *closure):
            if isinstance(value, types.ModuleType):
                self._add_attributes(value, names)
        for name, value in used.items():
            if not callable(value) and not isinstance(value, types.ModuleType):
                self._sources[f"value {name}"] = digest(self._content(value))
        code = self._content([function.__code__, function.__defaults__, function.__kwdefaults__])
        self._sources[f"function {function.__name__}"] = digest(code)
        return [code, self._content(closure), self._content(used)]

    def _class(self, kind: type) -> object:
        self.words.update(base.__name__ for base in kind.__mro__)
        if travels_by_name(kind) or modules.owner(kind.__module__) in ("python", "package"):
            self.add_module(kind.__module__)
            return kind.__qualname__
        members = {
            name: getattr(value, "fget", getattr(value, "__func__", getattr(value, "func", value)))
            for name, value in sorted(vars(kind).items())
            if not name.startswith(_HIDDEN_IN_CLASSES) or isinstance(value, types.FunctionType)
        }
        return [kind.__name__, self._content([kind.__bases__, members])]

    def _parts(self, thing: Any) -> object:
        """Take any other object apart, as pickling would."""
        self.add_files(
            getattr(thing, "sourced_files", []) if type(thing).__module__[:4] == "pmt." else []
        )
        if isinstance(thing, functools.partial):
            return [thing.func, thing.args, thing.keywords]
        if isinstance(thing, types.MethodType):
            return [thing.__func__, thing.__self__]
        if callable(thing) and "__wrapped__" in getattr(thing, "__dict__", ()):  # cached, compiled
            return [type(thing), thing.__wrapped__, getattr(thing, "otypes", None)]
        if type(thing).__name__ in ("DataFrame", "Series") and hasattr(thing, "axes"):
            columns = [thing] if thing.ndim == 1 else [column for _, column in thing.items()]
            return [[axis.to_numpy() for axis in thing.axes], [column.array for column in columns]]
        if hasattr(thing, "get_params"):
            return [type(thing), thing.get_params(deep=False)]
        if hasattr(thing, "__dataclass_fields__"):  # without what it has cached
            return [
                type(thing),
                [getattr(thing, name, None) for name in thing.__dataclass_fields__],
            ]
        try:
            parts = thing.__reduce_ex__(4)
        except Exception:  # a lock, a connection, or a function in compiled wrapping
            inner = [f for f in gc.get_referents(thing) if isinstance(f, types.FunctionType)]
            return [type(thing), getattr(thing, "__name__", None), inner]
        if isinstance(parts, str):
            return [parts, sys.modules.get(getattr(thing, "__module__", None) or "")]
        return [*parts[:3], *(list(items or ()) for items in parts[3:5])]

    def _content(self, thing: Any) -> object:
        """Return what decides an object's behaviour, in a form that JSON can hold."""
        if isinstance(thing, str):
            self.words.add(thing[:40])
        if type(thing) in (type(None), bool, int, float, str):
            return thing
        if isinstance(thing, bytes | bytearray):
            return hashlib.sha256(thing).hexdigest()
        if type(thing) is np.ndarray:
            values = thing.tolist() if thing.dtype.hasobject else thing.tobytes()
            return [str(thing.dtype), thing.shape, self._content(values)]
        if any(thing is generator for generator in _GLOBAL_GENERATORS):
            return "seeded for each fit"
        if isinstance(thing, types.ModuleType):
            self.add_module(thing.__name__)
            return thing.__name__
        if isinstance(thing, set | frozenset):
            return sorted(json.dumps(self._content(item)) for item in sorted(thing, key=repr))
        if type(thing) is tuple:
            return list(map(self._content, thing))
        if id(thing) in self._met:
            return ["as before", self._met[id(thing)][0]]
        self._met[id(thing)] = len(self._met), thing
        if type(thing) in (list, dict):
            return list(map(self._content, thing.items() if type(thing) is dict else thing))
        if isinstance(thing, types.CodeType):
            names = thing.co_names, thing.co_varnames, thing.co_argcount, thing.co_consts
            return self._content((thing.co_code, thing.co_exceptiontable, *names))
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        return self._class(thing) if isinstance(thing, type) else self._content(self._parts(thing))


def outdated(sources: dict[str, str]) -> list[str]:
    """Return those modules and packages among `sources` that this process would find otherwise."""
    changed = []
    for key, expected in sources.items():
        sort, _, name = key.partition(" ")
        if sort == "package" and modules.version(name) != expected:
            changed.append(key)
        elif sort == "module":
            path = modules.source_file(name)
            changed += [key] * (path is None or file_digest(path.read_bytes()) != expected)
    return changed


def edited_since(sources: dict[str, str], time: float) -> bool:
    """Tell whether one of the user's modules among `sources` was written after this time."""
    names = (key.removeprefix("module ") for key in sources if key.startswith("module "))
    return any(path and path.stat().st_mtime > time for path in map(modules.source_file, names))
