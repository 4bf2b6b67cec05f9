"""Python objects as entries of a study: described by a `_target_` where possible."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import json
import sys
from typing import Any

from pmt._runtime.targets import Record
from pmt.simulation.define.entries import LIVE
from pmt.simulation.define.modules import owner
from pmt.simulation.define.streams import deep_copy


def _plain_arguments(thing: object) -> Record | None:
    """Return the arguments that differ from their defaults, if JSON can hold them."""
    if hasattr(thing, "get_params"):
        values = thing.get_params(deep=False)
    elif dataclasses.is_dataclass(thing):
        values = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    else:
        return None
    if values.get("warm_start"):  # then a fit begins with the state that it has
        return None
    defaults = {k: p.default for k, p in inspect.signature(type(thing)).parameters.items()}
    changed = {k: v for k, v in values.items() if repr(v) != repr(defaults.get(k))}
    try:
        return changed if json.loads(json.dumps(changed)) == changed else None
    except (TypeError, ValueError):
        return None


@dataclasses.dataclass(frozen=True)
class Copies:
    """Makes copies of an object, with other values of its fields."""

    template: object

    def __call__(self, /, **factors: object) -> object:
        """Return a copy."""
        if not factors:
            return copy.copy(self.template)
        if dataclasses.is_dataclass(self.template) and not isinstance(self.template, type):
            return dataclasses.replace(self.template, **factors)
        raise TypeError(
            f"the grid varies {', '.join(factors)}, so pass the design's class (with "
            "functools.partial for its other arguments), or make it a dataclass."
        )


def _public_path(kind: type) -> str | None:
    """Return the name under which a package offers a class, if it is a package's."""
    package = kind.__module__.partition(".")[0]
    has_version = hasattr(sys.modules.get(package), "__version__") and owner(package) in (
        "pmt",
        "package",
    )
    if not (has_version or package in sys.stdlib_module_names) or "<" in kind.__qualname__:
        return None
    parts = kind.__module__.split(".")
    parents = (".".join(parts[:length]) for length in range(1, len(parts) + 1))
    offering = (name for name in parents if getattr(sys.modules[name], kind.__name__, None) is kind)
    return next((f"{name}.{kind.__name__}" for name in offering), None)


def describe(thing: object, *, as_it_is: bool) -> tuple[Record, dict[str, object]]:
    """Return the description of an entry, and what its `LIVE` key stands for, if it has one.

    That is the object `as_it_is`, or else something that makes copies of it.
    """
    arguments = None if as_it_is else _plain_arguments(thing)
    if arguments is not None and (path := _public_path(type(thing))):
        return {"_target_": path} | arguments, {}
    name = getattr(getattr(thing, "func", thing), "__name__", type(thing).__name__)
    return {LIVE: name} | (arguments or {}), {LIVE: thing if as_it_is else Copies(thing)}


def with_arguments(estimator: Any, arguments: Record) -> object:
    """Return an estimator like this one, but with some other arguments."""
    if hasattr(estimator, "set_params"):
        return deep_copy(estimator).set_params(**arguments)
    if dataclasses.is_dataclass(estimator) and not isinstance(estimator, type):
        return dataclasses.replace(estimator, **arguments)
    if not callable(estimator):
        raise TypeError("it must be a function or a dataclass, or have the method set_params")
    with contextlib.suppress(ValueError):  # a built-in may have no signature
        inspect.signature(estimator).bind_partial(**arguments)
    return functools.partial(estimator, **arguments)
