"""A user's Python object on its way to another process."""

import functools
import importlib
import io
import pickle
import sys
from typing import Any

import cloudpickle

from pmt.exceptions import UserError

_CACHED_FUNCTION = type(functools.cache(abs))


def travels_by_name(thing: Any) -> bool:
    """Tell whether another process would import this function or class, rather than get a copy."""
    home = getattr(thing, "__module__", None)
    found: object = sys.modules.get(home) if home not in (None, "__main__") else None
    for name in getattr(thing, "__qualname__", "<none>").split("."):
        found = getattr(found, name, None)
    return found is thing


def _cached(function: Any, options: dict[str, Any]) -> object:
    return functools.lru_cache(**options)(function)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> object:
        """A cached function pickles as its name, which is useless if a script defined it."""
        if isinstance(thing, _CACHED_FUNCTION) and not travels_by_name(thing):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


@functools.lru_cache(maxsize=64)
def _unpacked(content: bytes) -> Any:
    return pickle.loads(content)


class Parcel:
    """Holds an object as it was when it was packed, with the `constants` of modules that it reads.

    A fresh import would otherwise undo a script's `config.X = 2`. An object that is not needed in
    other processes stays behind.
    """

    def __init__(
        self, thing: object, constants: dict[tuple[str, str], object], *, is_needed: bool = True
    ) -> None:
        self._here, self._constants, self._trouble = [thing], constants, ""
        try:
            _Pickler(buffer := io.BytesIO()).dump(thing if is_needed else None)
            self._content = buffer.getvalue()
        except Exception as error:  # it matters only if the parcel is sent
            self._trouble = str(error)

    def __getstate__(self) -> dict[str, object]:
        if self._trouble:
            raise UserError(
                f"Your code must go to another process, but holds what cannot: {self._trouble}. "
                "Open files and connections inside the function that uses them."
            )
        return vars(self) | {"_here": []}

    def open(self) -> Any:
        """Return the object."""
        if self._here:
            return self._here[0]
        for (module, name), value in self._constants.items():
            setattr(importlib.import_module(module), name, value)
        return _unpacked(self._content)
