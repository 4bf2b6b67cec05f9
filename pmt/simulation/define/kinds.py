"""The kinds of study. The engine plans, runs and stores; a kind says what is drawn and fitted."""

import importlib
import inspect
from collections.abc import Callable, Collection
from typing import Any

GENERAL, REGRESSION = "general", "regression"


def kind_named(name: str) -> Any:
    """Return the module `kind` of that folder. It is imported late, since a worker needs none.

    It has these names:

    - `Group`, a subclass of `plan.Group`, and `groups`, which expands a grid into those;
    - `STUDY_KEYS`, `tidied` and `checked`, for describing a setting or an estimator;
    - `prepare`, for each estimator before a run, and `announce` and `glance`, for what it prints;
    - `rows` and `tables`, of one stored group; and `sections` and `figure`, which show a summary;
    - `Replay`.
    """
    return importlib.import_module(f"pmt.simulation.{name}.kind")


def imported_late(package: str | None, homes: dict[str, tuple[str, str]]) -> Callable[[str], Any]:
    """Return a kind's `__getattr__`. `homes` gives each name's module, and its name there."""

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(name)
        module, own = homes[name]
        return getattr(importlib.import_module(f"{package}.{module}"), own)

    return get


def generator_parameter(design: Callable[..., object], given: Collection[str]) -> str | None:
    """Return the parameter that is left for the generator: `rng`, or else the first."""
    try:
        parameters = inspect.signature(design).parameters.values()
    except (TypeError, ValueError):
        return None
    free = [p for p in parameters if p.name not in given and not p.kind.name.startswith("VAR")]
    for parameter in free:
        if parameter.name == "rng" and (
            parameter is free[0] or parameter.default is parameter.empty
        ):
            return parameter.name
    first = next(iter(parameters), None)
    return first.name if first and first in free and first.default is first.empty else None


def kind_of(design: Any, given: Collection[str]) -> str:
    """A general design is a function of a generator. `given` names its factors and arguments."""
    is_regression = hasattr(getattr(design, "func", design), "sample") or not callable(design)
    return REGRESSION if is_regression or not generator_parameter(design, given) else GENERAL
