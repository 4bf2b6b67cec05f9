"""Which factor goes on a figure's axis, and which rows go in each of its panels."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from pmt.reporting import drawing
from pmt.simulation.kinds import kind_named
from pmt.simulation.report.plot import WIDE_RANGE, Plot
from pmt.simulation.report.views import View

_PANEL_COLUMNS = 4  # the most in one figure


def _panel_grid(view: View, keys: list[str], most: int) -> tuple[list[tuple[str, ...] | None], int]:
    """Return the levels of each panel, row by row, and the number of columns."""
    present = set(view.levels[keys].itertuples(False, None)) if keys else {()}
    crossed = list(itertools.product(*map(view.of, keys)))
    columns = len(view.of(keys[-1])) if keys else 1
    if len(keys) > 1 and columns <= _PANEL_COLUMNS + 2 and len(present) > 0.75 * len(crossed):
        return [at if at in present else None for at in crossed], columns
    rows = -(-len(present) // most)
    return [at for at in crossed if at in present], -(-len(present) // rows)


def split_into_panels(
    plot: Plot, view: View, keys: list[str], height: float | None, **sharing: object
) -> tuple[Canvas, list[tuple[Axes, View]]]:
    """Return a figure, and each of its panels with the rows that belong there."""
    places, columns = _panel_grid(
        view, keys, 2 if plot.style == "print" and not plot.width else _PANEL_COLUMNS
    )
    canvas, axes = plot.canvas(-(-len(places) // columns), columns, height, **sharing)
    panels = []
    for ax, at in itertools.zip_longest(axes.flat, places):
        if at is None:
            ax.set_visible(False)
            continue
        part = view.only((view.levels[keys] == list(at)).all(axis=1))
        following = (k for k in view.varying if k not in (*keys, plot.x) and len(part.of(k)) == 1)
        title = view.place(dict(zip(keys, at, strict=True)) | {k: part.of(k)[0] for k in following})
        drawing.panel_title(ax, title, canvas.get_figwidth() / columns)
        panels.append((ax, part))
    return canvas, panels


def numeric_levels(texts: list[str]) -> np.ndarray | None:
    """Return the levels of a factor as numbers, if they all are."""
    values = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)
    return values if np.isfinite(values).all() else None


def x_axis(ax: Axes, view: View, x: str, values: np.ndarray | None) -> None:
    """Set the axis of the factor `x`, at these `values`; if None, its levels are evenly spaced."""
    if values is None:
        names = [view.level(x, text) for text in view.of(x)]
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        slant = 25 * (sum(map(len, names)) > 11 * inches)
        ax.set_xticks(range(len(names)), names, rotation=slant, ha="right" if slant else "center")
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif (low := values.min()) > 0 and values.max() >= WIDE_RANGE * low:
        drawing.log_axis(ax, "x", pd.Series(values))
    elif low == 0 and len(values) > 2 and np.median(values) < 0.3 * values.max():
        drawing.root_axis(ax, values)
    elif 1 < len(values) <= 6 and np.diff(np.sort(values)).min() > 0.12 * np.ptp(values):
        ax.set_xticks(values, [f"{value:g}" for value in values])


class Layout(NamedTuple):
    """A figure with a factor on its axis, and the rows that belong in each panel."""

    view: View
    x: str
    canvas: Canvas
    panels: list[tuple[Axes, View]]
    share_x: bool


def clean_cells(view: View, x: str) -> pd.Series:
    """Mark the cells without outliers, if the axis has the outliers' size and others have some."""
    is_clean = view.levels[x].isna() & (x in kind_named(view.summary.kind).group.WITHIN)
    return is_clean & ~is_clean.all()


def has_numeric_axis(view: View, x: str) -> bool:
    is_renamed = any(f"{x}={text}" in view.labels for text in view.of(x))
    return x != "estimator" and not is_renamed and numeric_levels(view.of(x)) is not None


def layout(plot: Plot, *, keeps_clean_cells: bool) -> Layout:
    """Choose the axis, and give every other factor that varies its panels."""
    x = plot.x or next((k for k in plot.view.independent() if k not in plot.panels), "estimator")
    view = plot.view if keeps_clean_cells else plot.view.only(~clean_cells(plot.view, x))
    others = view.independent([x, *plot.panels])[1 + len(plot.panels) :]
    keys = [*others[1:], *others[:1], *plot.panels]
    view, is_mixed = view.spread([x, *keys]), bool({"setting", "term"} & set(keys))
    share_y = plot.share_y or ("none" if is_mixed else "all")
    share_x = "setting" not in keys or not has_numeric_axis(view, x)
    keys = [key for key in keys if len(plot.view.of(key)) > 1]  # the title states the others
    canvas, panels = split_into_panels(plot, view, keys, None, sharex=share_x, sharey=share_y)
    return Layout(view, x, canvas, panels, share_x)
