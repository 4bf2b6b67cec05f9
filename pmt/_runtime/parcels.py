"""A user's Python object on its way to another process, which must see what the caller sees."""

import copy
import functools
import inspect
import io
import os
import pickle
import pkgutil
import random
import sys
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pmt._migrations.pickles import upgraded_parcel
from pmt.exceptions import UserError

_CACHED_FUNCTION = type(functools.cache(abs))
# Each process has its own of these. A copy of a generator would not be seeded for each fit, and
# one of the environment would carry every secret in it.
OF_THE_PROCESS = {
    "numpy": np.random.random.__self__,  # type: ignore[attr-defined]
    "random": random.random.__self__,  # type: ignore[attr-defined]
    "environment": os.environ,
}
_NAMES_BY_ID = {id(thing): name for name, thing in OF_THE_PROCESS.items()}


class Attribute(NamedTuple):
    """A value that the caller sees in a module, or in a class or a function of a module."""

    holder: Any
    name: str
    value: object


def travels_by_name(thing: Any) -> bool:
    """Tell whether another process would import this function or class, rather than get a copy."""
    home = getattr(thing, "__module__", None)
    found: object = sys.modules.get(home) if home not in (None, "__main__") else None
    for name in getattr(thing, "__qualname__", "<none>").split("."):
        found = getattr(found, name, None)
    return found is thing


def _cached(function: Any, options: dict[str, Any]) -> object:
    return functools.lru_cache(**options)(function)


def _of_this_process(name: str) -> object:
    return OF_THE_PROCESS[name]


class _Pickler(cloudpickle.Pickler):
    markers: dict[int, str]  # where each bare `object()` lives, since a copy would be another

    def reducer_override(self, thing: Any) -> object:
        if id(thing) in self.markers:
            return pkgutil.resolve_name, (self.markers[id(thing)],)
        if id(thing) in _NAMES_BY_ID:
            return _of_this_process, (_NAMES_BY_ID[id(thing)],)
        if isinstance(thing, Path):  # its own class exists on only one kind of system
            return Path, (thing.as_posix(),)
        is_wrapper = callable(thing) and "__wrapped__" in getattr(thing, "__dict__", ())
        if is_wrapper and travels_by_name(thing):  # numba would compile a copy again
            return thing.__qualname__
        if isinstance(thing, _CACHED_FUNCTION):  # it would pickle as a name that only a script has
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _pickled(thing: object, markers: dict[int, str] | None = None) -> bytes | str:
    """Return an object's pickle, or the reason why it has none."""
    pickler = _Pickler(buffer := io.BytesIO())
    pickler.markers = markers or {}
    try:
        pickler.dump(thing)
    except Exception as error:  # the user's objects can raise anything
        return str(error)
    return buffer.getvalue()


def _cannot_travel(reason: str) -> UserError:
    return UserError(
        f"Your code must go to another process, but holds what cannot: {reason}. "
        "Open files and connections inside the function that uses them."
    )


def _address(holder: Any) -> str:
    """Return the name by which another process finds a module, a class or a function."""
    if hasattr(holder, "__qualname__"):
        return f"{holder.__module__}:{holder.__qualname__}"
    return f"{holder.__name__}:"


def _restore(holder: object, name: str, content: bytes | str) -> None:
    """Give an attribute the caller's value, unless the import has given it an equal one."""
    if name.startswith("__"):  # a function's code or defaults
        here = _pickled(getattr(holder, name, None))
    else:
        here = _pickled(vars(holder)[name]) if name in vars(holder) else b""
    if isinstance(content, bytes) and content != here:
        setattr(holder, name, pickle.loads(content))
    elif isinstance(content, str) and isinstance(here, bytes):  # so the import did not make it
        raise _cannot_travel(f"{name}, {content}")


@functools.lru_cache(maxsize=64)
def _unpacked(token: str, content: bytes, attributes: tuple[tuple[str, str, Any], ...]) -> Any:
    """Unpack a parcel once in each process. Its `token` tells it from an earlier, equal one."""
    for holder, name, value in attributes:
        _restore(pkgutil.resolve_name(holder), name, value)
    return pickle.loads(content)


class Parcel:
    """Holds an object as it was when it was packed, with the `attributes` that its code reads.

    Another process imports the user's modules afresh, which would undo a script's `config.X = 2`.
    An object that is not needed in other processes stays behind.
    """

    def __init__(
        self, thing: object, attributes: Sequence[Attribute] = (), *, is_needed: bool = True
    ) -> None:
        self._here, self.is_needed, self._token = [thing], is_needed, uuid.uuid4().hex
        markers = {
            id(value): f"{_address(holder)}{name}"
            for holder, name, value in attributes
            if type(value) is object and inspect.ismodule(holder)
        }
        self._content = _pickled(thing if is_needed else None, markers)
        self._attributes = tuple(
            (_address(holder), name, _pickled(value, markers)) for holder, name, value in attributes
        )

    def __getstate__(self) -> dict[str, object]:
        if isinstance(self._content, str):
            raise _cannot_travel(self._content)
        return vars(self) | {"_here": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_parcel(state, _pickled) if "_constants" in state else state)

    def for_archive(self) -> "Parcel":
        """Return a parcel with which a module's functions run as its file has them."""
        parcel = copy.copy(self)
        parcel._attributes = tuple(each for each in self._attributes if each[1] != "__code__")
        return parcel

    def open(self) -> Any:
        """Return the object."""
        if self._here:
            return self._here[0]
        return _unpacked(self._token, self._content, self._attributes)
