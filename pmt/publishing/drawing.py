"""The look of the figures, and the pieces that they share."""

import itertools
import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pmt.exceptions import UserError
from pmt.publishing.numbers import replications
from pmt.runtime.targets import Record

_LETTERS_AN_INCH = 16  # of a legend
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "lines.linewidth": 1.1,
    "lines.markersize": 3.6,
    "legend.frameon": False,
    "text.parse_math": False,
    "pdf.fonttype": 42,
    "savefig.facecolor": "white",
}
_SPARE_COLOURS = ("#4477AA", "#AA3377", "#228833", "#997700", "#777777", "#EE6677", "#661100")
_SPARE_MARKERS = ("h", "d", "<", ">", "p", "x", "+", "1")


class Look(NamedTuple):
    """How one estimator appears everywhere."""

    label: str
    colour: str
    marker: str


def looks_of(estimators: Record) -> dict[str, Look]:
    """Read the estimators' `study` keys, and fill in what they leave open."""
    spare = zip(itertools.cycle(_SPARE_COLOURS), itertools.cycle(_SPARE_MARKERS))
    looks: dict[str, Look] = {}
    for name, entry in estimators.items():
        own = entry["study"]
        colour, marker = ("", "") if {"colour", "marker"} <= set(own) else next(spare)
        look = Look(
            str(own.get("label", name)), own.get("colour", colour), own.get("marker", marker)
        )
        if not is_color_like(look.colour) or look.marker not in Line2D.markers:
            raise UserError(
                f"Matplotlib does not know the colour {look.colour!r} or the marker "
                f"{look.marker!r} of {name}. Mend its file, and run again: nothing is refitted."
            )
        taken = look.label in (other.label for other in looks.values())
        looks[name] = look._replace(label=name) if taken else look
    return looks


def panels(rows: int, columns: int, height: float = 1.75, **sharing: Any) -> tuple[Figure, Any]:
    """Return a figure as wide as a journal's page, and its matrix of axes."""
    size = (max(7.0, 1.7 * columns), 0.9 + height * rows)
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _plain(value: float, position: Any = None) -> str:
    return f"{value:g}" if value < 1e5 else f"{value:.0e}".replace("e+0", "e").replace("e+", "e")


def log_axis(ax: Axes, which: str, values: pd.Series) -> None:
    """Use a log scale that spans `values`, with plain numbers at enough ticks to read it."""
    values = values[(values > 0) & np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    decades = np.log10(high / low)
    margin = 10 ** max(0.07 * decades, 0.1)
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low / margin, high * margin)})
    axis = getattr(ax, f"{which}axis")
    steps: list[float] = [1] if decades > 3 else [1, 3] if decades > 1.8 else [1, 2, 5]
    steps = steps if decades > 0.6 else [1, 1.5, 2, 3, 5, 7]
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=8 if decades > 3 else 20))
    axis.set_major_formatter(_plain)
    axis.set_minor_locator(ticker.NullLocator())


def y0_axis(ax: Axes, y0: pd.Series) -> None:
    """Spread the grid of y0: on a square-root scale, or a log scale if it is very wide."""
    grid = np.unique(y0)
    if grid[0] > 0 and grid[-1] >= 1000 * grid[0]:
        log_axis(ax, "x", y0)
        return
    ax.set_xscale(
        "function", functions=(lambda v: np.sign(v) * np.abs(v) ** 0.5, lambda v: v * np.abs(v))
    )
    roots, ticks = np.sqrt(grid), [grid[-1]]
    width = max(roots[-1] - roots[0], 1.0)
    for value in grid[::-1]:
        if np.sqrt(ticks[-1]) - np.sqrt(value) > 0.09 * width * max(1, len(f"{ticks[-1]:g}") / 2):
            ticks.append(value)
    ends = np.array([roots[0] - 0.04 * width, roots[-1] + 0.04 * width])
    ax.set(xticks=ticks, xlim=ends * np.abs(ends))
    ax.xaxis.set_major_formatter(_plain)


def curves(
    ax: Axes, cells: pd.DataFrame, x: str, y: str, looks: dict[str, Look], floor: float = 1e-12
) -> None:
    """Draw `y` against `x` for each estimator, with two Monte Carlo errors, cut at `floor`."""
    for name, curve in cells.sort_values(x).groupby("estimator"):
        look, margin = looks[name], 2 * curve[f"{y}_mcse"].fillna(0)
        if len(curve) == 1:
            ax.errorbar(curve[x], curve[y], margin, color=look.colour, marker=look.marker)
            continue
        low, high = (curve[y] - margin).clip(lower=floor), curve[y] + margin
        ax.fill_between(curve[x], low, high, color=look.colour, alpha=0.2, linewidth=0)
        ax.plot(curve[x], curve[y], color=look.colour, marker=look.marker)


def finish(
    figure: Figure,
    cells: pd.DataFrame,
    looks: dict[str, Look],
    title: str,
    basis: str | None = None,
) -> Figure:
    """Add the legend, and a title that states its `basis`: by default, the replications."""
    present = [look for name, look in looks.items() if name in set(cells["estimator"])]
    handles = [Line2D([], [], color=look.colour, marker=look.marker) for look in present]
    labels = [look.label for look in present]
    # An entry has its label, and as much again as eight letters for its line and the gap.
    fitting = int(_LETTERS_AN_INCH * figure.get_figwidth() / (max(map(len, labels), default=0) + 8))
    columns = max(min(len(labels), 5, fitting), 1)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)
    # Matplotlib's own wrapping would take what lies between two dollar signs for mathematics.
    width = int(_LETTERS_AN_INCH * figure.get_figwidth()) - 8
    figure.suptitle(textwrap.fill(f"{title} ({basis or replications(cells)})", width))
    return figure
