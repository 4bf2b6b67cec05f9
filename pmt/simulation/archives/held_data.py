"""Which of the values that a user's functions hold are data, which may be private."""

import contextlib
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pmt.simulation.define.entries import Entry
from pmt.simulation.define.python_objects import Copies
from pmt.simulation.regression.table_design import TableDesign

_MOST_VALUES = 20  # in an array or a list that passes for constants, such as true slopes
_MOST_KEYS = 100  # in a dict of names, such as an object's attributes
_LONGEST_TEXT = 1000
_NO_DATA = (np.random.RandomState, np.random.Generator, TableDesign)  # its table is the design


def _parts(thing: Any) -> list[object]:
    """Return the objects that a pickle of this one would hold."""
    if isinstance(thing, Mapping):
        return [value for key, value in thing.items() if key != "__doc__"]
    if isinstance(thing, list | tuple | set | frozenset):
        return list(thing)
    if inspect.ismethod(thing):
        return [thing.__self__]
    is_code = inspect.isroutine(thing) or inspect.isclass(thing) or inspect.ismodule(thing)
    if not (is_code or hasattr(thing, "__wrapped__")):  # what code holds is listed by name
        with contextlib.suppress(Exception):  # then it cannot be archived at all
            arguments, *state = thing.__reduce_ex__(4)[1:]
            return [arguments, *(list(s) if isinstance(s, Iterator) else s for s in state)]
    return []


def _is_data(thing: Any, seen: dict[int, object]) -> bool:
    """Tell whether an object is, or holds, a table, a long text, or more than a few values."""
    if id(thing) in seen or isinstance(thing, (*_NO_DATA, int, float, np.generic, type)):
        return False
    seen[id(thing)] = thing
    if isinstance(thing, str | bytes):
        return len(thing) > _LONGEST_TEXT
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "biuf":
        return int(np.count_nonzero(thing)) > _MOST_VALUES
    if isinstance(shape := getattr(thing, "shape", None), tuple):
        return hasattr(thing, "columns") or math.prod(shape) > _MOST_VALUES
    parts = _parts(thing)
    has_names = isinstance(thing, Mapping) and all(str(key).isidentifier() for key in thing)
    count = sum(not (isinstance(part, int | float) and part == 0) for part in parts)
    if count > (_MOST_KEYS if has_names else _MOST_VALUES):
        return True
    return any(_is_data(part, seen) for part in parts)


def names_of_data(entry: Entry) -> list[str]:
    """Return the variables that hold data in an entry's code; for its own object, its name."""
    if entry.found is None:
        return []
    objects = (parcel.open() for parcel in entry.live.values() if parcel.is_needed)
    values = [(entry.stored_name, o.template if isinstance(o, Copies) else o) for o in objects]
    values += entry.found.open().values
    return list(dict.fromkeys(name for name, value in values if _is_data(value, {})))
