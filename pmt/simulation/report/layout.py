"""Cells in tables and figures, over whichever factors vary."""

import itertools
from collections.abc import Callable, Container, Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from pmt.publishing import drawing
from pmt.publishing.drawing import Look
from pmt.runtime.targets import Record
from pmt.simulation.define.grid import label

BANDS = "Bands are two Monte Carlo standard errors (MCSE) either side."
Finish = Callable[[np.ndarray, pd.Series], None]  # sets the y axis, given all axes and the values

_PANEL_COLUMNS, _PANEL_ROWS = 4, 3  # in one figure
_WIDE_RANGE = 8  # positive values that span this factor get a log scale


def level_text(value: object) -> str:
    """Show a level as a summary holds it."""
    return (
        "none"
        if pd.isna(value)
        else label(value.item() if isinstance(value, np.generic) else value)
    )


def levels(column: pd.Series) -> list[str]:
    """Return the distinct levels as text, numbers in their order."""
    distinct = column.drop_duplicates()
    is_numeric = pd.api.types.is_numeric_dtype(column.infer_objects())
    return [level_text(value) for value in (distinct.sort_values() if is_numeric else distinct)]


def place(keys: list[str], values: tuple[object, ...]) -> str:
    """Name a cell."""
    return ", ".join(f"{k} = {v}" for k, v in zip(keys, values, strict=True))


def in_order(rows: pd.DataFrame, keys: list[str], looks: dict[str, Look]) -> pd.DataFrame:
    """Sort rows by their cells, and then their estimators."""
    ranks = {key: rows[key].map(level_text).map(levels(rows[key]).index) for key in keys}
    ranks["estimator"] = rows["estimator"].map(list(looks).index)
    return rows.loc[pd.DataFrame(ranks).sort_values(list(ranks), kind="stable").index]


def pages(cells: pd.DataFrame, keys: list[str]) -> Iterator[tuple[Record, list[str], pd.DataFrame]]:
    """Split cells among figures that have few enough panels.

    Yield the levels that are fixed in each, the keys that are left, and its cells.
    """
    inner, outer = list(keys), list[str]()
    while np.prod([len(levels(cells[key])) for key in inner[2:]]) > _PANEL_ROWS:
        outer.append(inner.pop())
    text = cells[outer].map(level_text)
    for at in itertools.product(*(levels(cells[key]) for key in outer)):
        if len(part := cells[(text == list(at)).all(axis=1)]):
            yield dict(zip(outer, at, strict=True)), inner, part


def log_if_wide(axes: np.ndarray, values: pd.Series) -> None:
    """Use a log scale for positive values that differ widely."""
    if len(values) and values.min() > 0 and values.max() >= _WIDE_RANGE * values.min():
        drawing.log_axis(axes[0, 0], "y", values)


def _x_axis(ax: Axes, values: pd.Series, names: list[str] | None) -> None:
    levels = np.unique(values)
    if names is not None:
        slant = 25 * (sum(map(len, names)) > 24)
        ax.set_xticks(range(len(names)), names, rotation=slant, ha="right" if slant else "center")
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif levels[0] > 0 and levels[-1] >= _WIDE_RANGE * levels[0]:
        drawing.log_axis(ax, "x", values)
    elif 1 < len(levels) <= 6 and np.diff(levels).min() > 0.12 * np.ptp(levels):
        ax.set_xticks(levels, [f"{level:g}" for level in levels])


def curves(
    cells: pd.DataFrame,
    measure: str,
    keys: list[str],
    looks: dict[str, Look],
    *,
    titles: Mapping[str, str],
    finish: Finish = log_if_wide,
) -> Canvas:
    """Draw `measure` against the first of `keys`, in columns by the second and rows by the rest.

    `titles` holds other names for the measure and the keys.
    """
    shown = cells.copy()
    x, across, down = (keys or ["estimator"])[0], keys[1:2], keys[2:]
    is_numeric = all(
        isinstance(v, int | float) and v == v and not isinstance(v, bool) for v in shown[x]
    )
    names = None if is_numeric else levels(shown[x])
    shown["_x"] = (
        shown[x].astype(float) if names is None else shown[x].map(level_text).map(names.index)
    )
    text = shown[[*down, *across]].map(level_text)
    panels = list(itertools.product(*(levels(shown[key]) for key in text)))
    width = min(len(levels(shown[across[0]])), _PANEL_COLUMNS) if across else 1
    height = -(-len(panels) // width)
    figure, axes = drawing.panels(height, width, 1.75 + (height == 1), sharex=True, sharey=True)
    for ax, at in itertools.zip_longest(axes.flat, panels):
        if at is None:
            ax.set_visible(False)
            continue
        panel = shown[(text == list(at)).all(axis=1)]
        if names is not None and x != "estimator":  # unordered levels: points side by side
            order = panel["estimator"].map(list(looks).index) + 0.5
            panel = panel.assign(_x=panel["_x"] + 0.5 * (order / len(looks) - 0.5))
        for part in [panel] if names is None else (panel.iloc[[i]] for i in range(len(panel))):
            drawing.curves(ax, part.dropna(subset=measure), "_x", measure, looks, floor=-np.inf)
        ax.set(
            title=place([titles.get(key, key) for key in text], at),
            xlabel=titles.get(x, x),
            ylabel=titles.get(measure, measure),
        )
        ax.label_outer()
    finish(axes, shown[measure].dropna())
    _x_axis(
        axes[0, 0],
        shown["_x"],
        [looks[k].label for k in names] if names and x == "estimator" else names,
    )
    return figure


def code_and_arguments(entry: Record, varied: Container[str] = ()) -> tuple[str, str]:
    """Describe an entry, without those arguments that are `varied` as factors."""
    arguments = {
        k: v
        for k, v in entry["arguments"].items()
        if k not in varied and f"design_{k}" not in varied
    }
    code = arguments.pop("_target_", None) or arguments["_object_"]
    shown = (f"{k} = {label(v)}" for k, v in arguments.items() if k[0] != "_" and k != "uses_pmt")
    return code, "; ".join(shown).replace('"', "")
