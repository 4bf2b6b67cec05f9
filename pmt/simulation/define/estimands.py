"""The truth and the null value of a setting: at a cell, or for one sample."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define import grid
from pmt.simulation.define.entries import LIVE, PER_SAMPLE, Entry, function_of

Value = float | dict[str, float] | None  # one for all terms, or one for each
DEFAULTS = {"truth": math.nan, "null_value": 0.0}


def of_term(values: Mapping[str, Value], name: str, term: str | None) -> float:
    """Return a term's "truth" or "null_value" among `values`, or else the default."""
    value = values.get(name)
    value = value.get(str(term)) if isinstance(value, dict) else value
    return DEFAULTS[name] if value is None else value


def definition(setting: Entry, name: str) -> Any:
    """Return the "truth" or the "null_value" as the user gave it."""

    def resolved(given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if "_target_" in given:
            return function_of(given)
        return {term: resolved(part) for term, part in given.items()}

    given = setting.study.get(name)
    is_live = isinstance(given, dict) and LIVE in given
    return setting.python_object(name) if is_live else resolved(given)


def takes_data(given: Any) -> bool:
    """Tell whether a definition is, or holds, a function with a parameter named `data`."""
    if isinstance(given, Mapping):
        return any(map(takes_data, given.values()))
    return callable(given) and "data" in inspect.signature(given).parameters


def evaluate(given: Any, known: Record) -> Any:
    """Evaluate a number, a name in `known`, a function of some of those, or a mapping of all."""
    if callable(given):
        parameters = inspect.signature(given).parameters
        takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        given = given(**{k: v for k, v in known.items() if takes_all or k in parameters})
    elif isinstance(given, str):
        if given not in known:
            raise unknown("factor", given, known)
        given = known[given]
    if isinstance(given, Mapping) or hasattr(given, "to_dict"):
        return {str(term): evaluate(part, known) for term, part in given.items()}
    if given is not None and (isinstance(given, str) or np.size(given) != 1):
        raise UserError(
            f"it must be one number, or a mapping from terms to numbers, and not {given!r:.60}."
        )
    value = math.nan if given is None else float(np.asarray(given).item())
    return None if math.isnan(value) else value


def at_cell(setting: Entry, known: Record) -> dict[str, Value]:
    """Return the truth and the null value that hold for a whole cell, whose levels are `known`."""
    values: dict[str, Value] = dict.fromkeys(DEFAULTS)
    for name in (name for name in DEFAULTS if name not in setting.study.get(PER_SAMPLE, ())):
        try:
            values[name] = evaluate(definition(setting, name), known)
        except Exception as error:  # the user's code can raise anything
            raise UserError(f"Cannot find the {name} at {grid.spelled(known)}: {error}") from error
    return values
