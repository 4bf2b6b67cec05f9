"""The factors of a study, their levels, and the cells that they make."""

import itertools
import json
from typing import Any

import numpy as np

from pmt._runtime.targets import Record
from pmt.exceptions import UserError


def is_number(value: object) -> bool:
    """Tell whether a value is an int or a float, and no boolean."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def fits_a_double(value: object) -> bool:
    """Tell whether this is a number that a column of floats holds exactly."""
    return is_number(value) and not (isinstance(value, int) and abs(value) > 2**53)


def level_key(value: Any) -> str:
    """Return text that is equal for equal levels, such as 1 and 1.0."""
    return json.dumps(float(value) if fits_a_double(value) else value, sort_keys=True)


def cell_key(levels: Record) -> dict[str, str]:
    """Return a `level_key` for each factor."""
    return {name: level_key(value) for name, value in levels.items()}


def label(value: object) -> str:
    """Show a level."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value)


def _could_be_confused(levels: list[object]) -> bool:
    """Tell whether pandas or a reader would take two of these distinct levels for one."""
    texts = {"none" if level is None else label(level) for level in levels}
    values = {label(level) if isinstance(level, list | dict) else level for level in levels}
    is_rounded = any(is_number(level) and not fits_a_double(level) for level in levels)
    is_rounded &= not all(type(level) is int and abs(level) < 2**63 for level in levels)
    return is_rounded or min(len(texts), len(values)) < len(levels)


def distinct_levels(cells: list[Record]) -> list[Record]:
    """Return the cells as a table holds them, in which distinct levels stay distinct.

    A list or a dict becomes JSON text. So do all levels of a factor such as [False, 0].
    """
    as_text = {
        name
        for name in {name for cell in cells for name in cell}
        if _could_be_confused(
            list({level_key(cell[name]): cell[name] for cell in cells if name in cell}.values())
        )
    }
    return [
        {
            name: json.dumps(level) if name in as_text or isinstance(level, list | dict) else level
            for name, level in cell.items()
        }
        for cell in cells
    ]


def spelled(levels: Record) -> str:
    """Show a cell as a command would."""
    return " ".join(f"{name}={label(value)}" for name, value in levels.items())


def as_list(key: str, value: object) -> list[object]:
    """Return one value, or a list of them, as a list without repeats."""
    values = value if isinstance(value, list) else [value]
    if not values or any(item is None or isinstance(item, list | dict) for item in values):
        raise UserError(f"{key}={value} is impossible: give a value or a list, as in {key}=[a,b].")
    return list(dict.fromkeys(values))


def plain(grid: Any) -> Any:
    """Return a user's grid or cell in the types of JSON."""

    def convert(value: Any) -> object:
        if isinstance(value, np.ndarray | np.generic) or hasattr(value, "to_list"):
            return value.tolist()
        if isinstance(value, range):
            return list(value)
        if hasattr(value, "columns"):  # a data frame of cells
            return value.to_dict("records")
        if hasattr(value, "items"):
            return dict(value)
        raise UserError(
            f"The level {value!r} must be a number, text, a list or a dict. To vary a function or "
            "a distribution, make its name the level, and look that up in the design."
        )

    return json.loads(json.dumps(grid, default=convert))


def factor_names(grid: Any) -> list[str]:
    """Return the factors of a grid."""
    parts = grid if isinstance(grid, list) else [grid]
    if not parts or not all(isinstance(part, dict) for part in parts):
        raise UserError("The grid must give the levels of each factor, or be a list of cells.")
    return list(dict.fromkeys(name for part in parts for name in part))


def crossed(levels: Record) -> list[Record]:
    """Return every combination of the levels. A value that is no list is a factor's only level."""
    lists = {k: given if isinstance(given, list) else [given] for k, given in levels.items()}
    if empty := [name for name, listed in lists.items() if not listed]:
        raise UserError(f"The factor {empty[0]} has no levels.")
    return [dict(zip(lists, row, strict=True)) for row in itertools.product(*lists.values())]


def cells(grid: Any, changes: Record) -> list[Record]:
    """Return a grid's distinct cells, in which `changes` replace the levels of some factors."""
    factor_names(grid)
    if isinstance(grid, dict):
        found = crossed(grid | changes)
    else:
        found = [cell | other for cell in grid for other in crossed(changes)]
    return list({level_key(cell_key(cell)): cell for cell in found}.values())
