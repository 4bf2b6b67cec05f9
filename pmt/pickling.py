"""The format of a pickle: it names one public class, and holds a version and plain data.

So every file of pmt can move. An object inside another is stored as a dict with the bare name of
its class. To rename such a class or its fields, raise `VERSION` and add a step to `_migrations`.
"""

import importlib
from typing import Any

from pmt._migrations.pickles import upgraded

VERSION = 1
_VERSION_KEY, _CLASS_KEY = "pmt_version", "pmt_class"
_CLASSES: dict[str, type["Stored"]] = {}


def _plain(value: Any) -> object:
    """Return a value with a dict in place of each of our objects."""
    if _CLASSES.get(type(value).__name__) is type(value):
        return {_CLASS_KEY: type(value).__name__, "state": _plain(vars(value))}
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _rebuilt(value: Any) -> Any:
    """Invert `_plain`."""
    if type(value) is dict and _CLASS_KEY in value:
        name = value[_CLASS_KEY]
        thing = object.__new__(_CLASSES.get(name) or getattr(importlib.import_module("pmt"), name))
        vars(thing).update(_rebuilt(value["state"]))
        return thing
    if type(value) is dict:
        return {key: _rebuilt(item) for key, item in value.items()}
    return type(value)(map(_rebuilt, value)) if type(value) in (list, tuple) else value


class Stored:
    """The base of every class that a pickle can hold. `public` names the module that offers it."""

    def __init_subclass__(cls, public: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("pmt."):  # a user's subclass pickles under its own name
            _CLASSES[cls.__name__] = cls
        if public:
            cls.__module__ = public

    def __getstate__(self) -> dict[str, Any]:
        return {_VERSION_KEY: VERSION, "state": _plain(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if _VERSION_KEY not in state:
            vars(self).update(upgraded(type(self), state))
        elif state[_VERSION_KEY] > VERSION:
            raise ValueError(f"This {type(self).__name__} is from a later pmt. Upgrade pmt.")
        else:
            vars(self).update(_rebuilt(state["state"]))
