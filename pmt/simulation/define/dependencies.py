"""All that a user's code depends on, so that a result is never taken for that of other code.

1. The user's functions and classes count with their instructions, and with every value that they
   name: an object with all its state.
2. A module of the user's also counts with all its code, and with all that it imports.
3. An installed package counts with its version.

What only running the code can show, such as the files that it reads, is left to `run.revisions`.
"""

import contextlib
import dis
import functools
import gc
import hashlib
import inspect
import json
import re
import sys
import types
import weakref
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pmt import versions
from pmt._runtime.parcels import OF_THE_PROCESS, Attribute, travels_by_name
from pmt.simulation.define import modules

_READS_A_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_HIDDEN_IN_CLASSES = ("__", "_abc", "_sklearn")
_TIMINGS = ("cv_results_", "refit_time_")  # of a fitted search, which no two fits share
_MISSING = object()
_TEXTS = weakref.WeakKeyDictionary[types.FunctionType, tuple[Path | None, bytes]]()


def digest(value: object) -> str:
    """Return a short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


def _text_of(function: types.FunctionType) -> tuple[Path | None, bytes]:
    """Return a function's script and its text, as first seen; in a notebook, None and its own."""
    if function not in _TEXTS:
        _TEXTS[function] = None, b""
        with contextlib.suppress(OSError, TypeError):  # the prompt keeps no text
            if (path := Path(function.__code__.co_filename)).is_file():
                _TEXTS[function] = path.resolve(), path.read_bytes()
            else:
                _TEXTS[function] = None, inspect.getsource(function).encode()
    return _TEXTS[function]


def _closure(function: types.FunctionType) -> list[object]:
    values = [_MISSING] * len(function.__closure__ or ())
    for i, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # it may not be filled yet
            values[i] = cell.cell_contents
    return values


def _defaults(function: types.FunctionType) -> dict[str, object]:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    positional = zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False)
    return dict(positional) | (function.__kwdefaults__ or {})


def _own_attributes(function: types.FunctionType) -> dict[str, object]:
    return {name: value for name, value in vars(function).items() if not name.startswith("__")}


def _visible(kind: type) -> dict[str, object]:
    """Return a class's methods and values, without the bookkeeping of Python and scikit-learn."""
    return {
        name: value
        for name, value in sorted(vars(kind).items())
        if not name.startswith(_HIDDEN_IN_CLASSES) or isinstance(value, types.FunctionType)
    }


def _further_state(thing: object, arguments: Collection[str]) -> list[dict[str, object]]:
    """Return a list of what an object holds beside its arguments and caches; empty if nothing."""
    state = {
        name: value
        for name, value in getattr(thing, "__dict__", {}).items()
        if name not in arguments
        and name not in _TIMINGS
        and not isinstance(getattr(type(thing), name, None), functools.cached_property)
    }
    return [state] if state else []


class Dependencies:
    """Collects the modules, packages, functions and values on which some code depends."""

    def __init__(self) -> None:
        self._sources: dict[str, str] = {}
        self._modules: set[str] = set()
        self._met: dict[int, tuple[int, object]] = {}  # the object is kept, so its id stays its own
        self.words: set[str] = set()  # every name and text that was met
        self.texts: dict[tuple[Path | None, bytes], None] = {}  # see `_text_of`
        self.values: list[tuple[str, object]] = []  # that the code holds, each with its name
        self._attributes: dict[tuple[int, str], Attribute] = {}
        self._waiting: list[Any] = []  # functions and classes of modules, to be looked into
        self._loaded: dict[str, types.ModuleType] = {}  # the user's modules that code handles
        self._names: set[str] = set()  # which code may look up in those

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

    @property
    def attributes(self) -> list[Attribute]:
        """What the code reads in those modules of the user's that another process imports."""
        return [
            attribute
            for attribute in self._attributes.values()
            if not isinstance(attribute.holder, types.ModuleType)
            or attribute.holder.__name__ in self._modules
        ]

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
                self._sources[f"module {name}"] = str(modules.code_digest(name))
                self.words.update(re.findall(r"pmt\.analysis|\w+", source.decode(errors="replace")))
                for imported in modules.imports(name, source):
                    self.add_module(imported)

    def add_files(self, paths: list[Path]) -> None:
        """Count files that code in another language reads."""
        for number, path in enumerate(paths):
            content = path.read_bytes().replace(b"\r\n", b"\n")
            self._sources[f"file {number + 1}, {path.name}"] = hashlib.sha256(content).hexdigest()[
                :12
            ]

    def add_object(self, label: str, thing: object) -> None:
        """Count an object with its contents, and with all the code that it reaches."""
        self._sources[label] = digest(self._content(thing))
        while self._follow_modules() or self._waiting:
            if self._waiting:
                code = self._waiting.pop(0)
                content = self._members(code) if isinstance(code, type) else self._body(code)
                self._sources[f"function {code.__module__}.{code.__qualname__}"] = digest(content)

    def _hold(self, holder: object, name: str, value: object) -> None:
        self._attributes[id(holder), name] = Attribute(holder, name, value)

    def _follow_modules(self) -> bool:
        """Count each `module.name` that the code may mean. Tell whether any was new."""
        takes_any, found = bool({"getattr", "vars"} & self._names), False
        for module in list(self._loaded.values()):
            for name, value in sorted(vars(module).items()):
                is_meant = not name.startswith("__") and (takes_any or name in self._names)
                key = f"value {module.__name__}.{name}"
                if is_meant and key not in self._sources:
                    self._hold(module, name, value)
                    self.values.append((name, value))
                    self._sources[key] = digest(self._content(value))
                    found = True
        return found

    def _module(self, module: types.ModuleType) -> str:
        self.add_module(module.__name__)
        if modules.owner(module.__name__) == "user":
            self._loaded[module.__name__] = module
        return module.__name__

    def _add_imports(self, imported: str, package: str | None, names: list[str]) -> None:
        """Count all that an import inside a function may mean, absolute or relative."""
        bases = [imported, f"{package}.{imported}".rstrip(".")] if package else [imported]
        for base in filter(None, bases):
            for name in [base, *(f"{base}.{name}" for name in names)]:
                self.add_module(name)
                if name in sys.modules:
                    self._module(sys.modules[name])

    def _function(self, function: types.FunctionType) -> object:
        home = str(function.__globals__.get("__name__"))
        if modules.owner(home) in ("pmt", "python", "package"):  # perhaps around the user's code
            self.add_module(home)
            self.words.add(function.__name__)
            return [function.__qualname__, self._content(_closure(function))]
        if not travels_by_name(function):
            return self._body(function)
        self.add_module(home)
        self._waiting.append(function)
        for name in ("__code__", "__defaults__", "__kwdefaults__", *_own_attributes(function)):
            self._hold(function, name, getattr(function, name))
        return [home, function.__qualname__]

    def _body(self, function: types.FunctionType) -> object:
        """Return a function's instructions, and all the values that they name."""
        steps, known = list(_instructions(function.__code__)), function.__globals__
        read = {s.argval for s in steps if s.opname in _READS_A_GLOBAL}
        used = {name: known[name] for name in sorted(read) if name in known}
        names = sorted({s.argval for s in steps if s.opcode in dis.hasname})
        self.words.update(names)
        self._names.update(names)
        for imported in (s.argval for s in steps if s.opname == "IMPORT_NAME"):
            self._add_imports(imported, known.get("__package__"), names)
        if "analysis" in names and sys.modules["pmt"] in [
            v for v in used.values() if inspect.ismodule(v)
        ]:
            self.add_module(versions.ANALYSIS)
        home, prefix = str(known.get("__name__")), ""
        if modules.owner(home) == "user" and known is getattr(sys.modules.get(home), "__dict__", 0):
            prefix = f"{home}."
            for name, value in used.items():
                self._hold(sys.modules[home], name, value)
        for name, value in used.items():
            if not callable(value) and not inspect.ismodule(value):
                self._sources[f"value {prefix}{name}"] = digest(self._content(value))
        code = self._content([function.__code__, function.__defaults__, function.__kwdefaults__])
        self._sources[f"function {prefix}{function.__name__}"] = digest(code)
        closure, attributes = _closure(function), _own_attributes(function)
        self.texts[_text_of(function)] = None
        self.values += [*used.items(), *attributes.items(), *_defaults(function).items()]
        self.values += zip(function.__code__.co_freevars, closure, strict=True)
        content = [code, self._content(closure), self._content(used)]
        if attributes:
            content.append(self._content(attributes))
        return content

    def _class(self, kind: type) -> object:
        self.words.update(base.__name__ for base in kind.__mro__)
        owner = modules.owner(kind.__module__)
        if not travels_by_name(kind) and owner not in ("python", "package"):
            return self._members(kind)
        self.add_module(kind.__module__)
        if owner == "user":
            self._waiting.append(kind)
            for name, value in _visible(kind).items():
                self._hold(kind, name, value)
        return kind.__qualname__

    def _members(self, kind: type) -> object:
        members = {
            name: getattr(value, "fget", getattr(value, "__func__", getattr(value, "func", value)))
            for name, value in _visible(kind).items()
        }
        self.values += members.items()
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
            arguments = thing.get_params(deep=False)
            return [type(thing), arguments, *_further_state(thing, arguments)]
        if fields := getattr(thing, "__dataclass_fields__", None):
            values = [getattr(thing, name, None) for name in fields]
            return [type(thing), values, *_further_state(thing, fields)]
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
            has_plain_bytes = not (thing.dtype.hasobject or thing.dtype.names)  # no padding
            values = thing.tobytes() if has_plain_bytes else thing.tolist()
            return [str(thing.dtype), thing.shape, self._content(values)]
        if any(thing is each for each in OF_THE_PROCESS.values()):
            return "seeded for each fit"
        if isinstance(thing, types.ModuleType):
            return self._module(thing)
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
        if callable(thing) and travels_by_name(thing) and modules.owner(thing.__module__) == "user":
            self.add_module(thing.__module__)  # whatever has wrapped it
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        return self._class(thing) if isinstance(thing, type) else self._content(self._parts(thing))


def outdated(sources: dict[str, str]) -> list[str]:
    """Return those modules and packages among `sources` that this process would find otherwise."""
    changed = []
    for key, expected in sources.items():
        sort, _, name = key.partition(" ")
        now = {"package": modules.version, "module": modules.code_digest}.get(sort)
        if now and now(name) != expected:
            changed.append(key)
    return changed
