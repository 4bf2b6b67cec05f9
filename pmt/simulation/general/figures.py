"""Figures of a general study: curves, and lollipop, zip and nested-loop plots.

A rate is drawn on a linear axis, with a line at its nominal value.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import PercentFormatter

from pmt.publishing import drawing
from pmt.publishing.drawing import Look
from pmt.publishing.numbers import fits_behind, is_partial, replications, span
from pmt.simulation.report import layout
from pmt.simulation.report.layout import level_text

RATES = ("rejection", "coverage", "bias_eliminated_coverage")
_REFERENCE = {"color": "0.25", "linestyle": "--", "linewidth": 0.8}
_COVERS, _MISSES = "#88AACC", "#D55E00"


@dataclass(frozen=True)
class View:
    """One measure of some cells. `keys` are the varying factors, that with most levels first."""

    cells: pd.DataFrame
    measure: str
    noun: str
    nominal: float | None
    keys: list[str]
    looks: dict[str, Look]
    title: str

    def mark(self, ax: Axes, which: str) -> None:
        """Draw the nominal value, and show a rate in percent."""
        if self.nominal is not None:
            (ax.axhline if which == "y" else ax.axvline)(self.nominal, **_REFERENCE)  # type: ignore[arg-type]
        if self.measure in RATES:
            getattr(ax, f"{which}axis").set_major_formatter(PercentFormatter(1, decimals=None))

    def numbered(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the rows, each with its cell's number in `_cell`; and those cells' levels."""
        keys = self.keys[::-1]
        rows = layout.in_order(self.cells, keys, self.looks)
        text = rows[keys].map(level_text).assign(_all="")
        return rows.assign(
            _cell=text.groupby(list(text), sort=False).ngroup()
        ), text.drop_duplicates()[keys]

    def finish(self, canvas: Canvas) -> Canvas:
        """Add the legend and the title."""
        counted = self.cells.drop_duplicates([*(k for k in self.keys if k != "term"), "estimator"])
        basis = replications(counted)
        if is_partial(self.cells, self.measure).any():
            basis = f"from {span(fits_behind(self.cells, self.measure))} of {basis}"
        return drawing.finish(canvas, counted, self.looks, self.title, basis)


def curves(view: View) -> Canvas:
    """Draw the measure against the factor with most levels, in panels by the others."""

    def finish(axes: np.ndarray, values: pd.Series) -> None:
        if view.nominal is None and view.measure not in RATES:
            layout.log_if_wide(axes, values)
        for ax in axes.flat:
            view.mark(ax, "y")

    titles = {view.measure: view.noun}
    return view.finish(
        layout.curves(view.cells, view.measure, view.keys, view.looks, titles=titles, finish=finish)
    )


def lollipop(view: View) -> Canvas:
    """Draw each value as a stalk from the nominal one, with bars at two Monte Carlo errors."""
    (rows, cells), measure = view.numbered(), view.measure
    names = [name for name in view.looks if name in set(rows["estimator"])]
    canvas, axes = drawing.panels(1, 1, 0.4 + len(cells) * (0.08 + 0.1 * len(names)))
    ax = axes[0, 0]
    for name, own in rows.groupby("estimator"):
        look, margin = view.looks[name], 2 * own[f"{measure}_mcse"]
        y = own["_cell"] + 0.8 * ((names.index(name) + 0.5) / len(names) - 0.5)
        ax.hlines(y, view.nominal or 0, own[measure], color=look.colour, linewidth=0.8)
        ax.plot(own[measure], y, linestyle="", color=look.colour, marker=look.marker)
        for end in (own[measure] - margin, own[measure] + margin):
            ax.plot(end, y, "|", color=look.colour, markersize=5)
    labels = [layout.place(list(cells), tuple(at)) for at in cells.to_numpy()]
    ax.set(
        yticks=range(len(cells)),
        yticklabels=labels,
        ylim=(len(cells) - 0.5, -0.5),
        xlabel=view.noun,
    )
    ax.set_yticks(np.arange(len(cells) - 1) + 0.5, minor=True)
    ax.grid(False, axis="y")
    ax.grid(True, "minor", "y")
    ax.tick_params(axis="y", which="both", length=0)
    view.mark(ax, "x")
    return view.finish(canvas)


def nested_loop(view: View) -> Canvas:
    """Draw all cells in a row, with the factors as steps below (Rücker and Schwarzer, 2014)."""
    (rows, cells), count = view.numbered(), max(len(view.keys), 1)
    canvas = Canvas((7.0, 3.2 + 0.38 * count), layout="constrained")
    ax, below = canvas.subplots(2, 1, sharex=True, height_ratios=[2.2, 0.38 * count])
    edges = np.arange(len(cells) + 1) - 0.5
    for name, own in rows.groupby("estimator"):
        look, values = (
            view.looks[name],
            own.set_index("_cell")[view.measure].reindex(range(len(cells))),
        )
        ax.stairs(values, edges, baseline=None, color=look.colour, linewidth=1.1)
        ax.plot(values, linestyle="", color=look.colour, marker=look.marker, markersize=2.5)
    if view.nominal is None and view.measure not in RATES:
        layout.log_if_wide(np.array([[ax]]), rows[view.measure].dropna())
    view.mark(ax, "y")
    ax.set(ylabel=view.noun, xticks=[])
    for row, key in enumerate(cells):
        levels = layout.levels(rows[key])
        steps = cells[key].map(levels.index) / max(len(levels) - 1, 1)
        below.stairs(0.45 * steps - row, edges, baseline=None, color="0.45")
        below.text(edges[0], 0.55 - row, f"{key}: {', '.join(levels)}"[:110], fontsize=7)
    below.set_ylim(0.9 - count, 1)
    below.axis("off")
    return view.finish(canvas)


def zip_plot(view: View, intervals: pd.DataFrame) -> Canvas:
    """Draw intervals less the truth, ranked by how nearly they miss it; a row for each cell."""
    rows, cells = view.numbered()
    names = [name for name in view.looks if name in set(rows["estimator"])]
    canvas, axes = drawing.panels(len(cells), len(names), 1.5, sharey=True, sharex="row")
    keys = [*view.keys, "estimator"]
    groups = dict(list(intervals.groupby([intervals[key].map(level_text) for key in keys])))
    for _, row in rows.iterrows():
        ax, at = (
            axes[row["_cell"], names.index(row["estimator"])],
            tuple(map(level_text, row[keys])),
        )
        if (own := groups.get(at)) is not None:
            ends = own[["lower", "upper"]] - row["truth"]
            reach = 1.2 * np.abs(ends.to_numpy()[np.isfinite(ends.to_numpy())]).max(initial=1e-12)
            colours = np.where(own["covered"].astype(bool), _COVERS, _MISSES)
            ends = ends.clip(-reach, reach)
            ax.hlines(own["centile"], ends["lower"], ends["upper"], colors=colours, linewidth=0.8)
            ax.plot(
                ends["lower"][ends["lower"] == ends["upper"]],
                own["centile"][ends["lower"] == ends["upper"]],
                ".",
                color=_MISSES,
                markersize=1.5,
            )
        ax.axvline(0, color="0.25", linewidth=0.8)
        ax.axhline(100 * (view.nominal or 0), **_REFERENCE)
        place = layout.place(view.keys, at[:-1])
        count, sides = int(row["coverage_reps"]), ""
        if own is not None and "interval_reps" in own:
            below, above = (
                round(own["interval_reps"][side].sum())
                for side in (own["upper"] < row["truth"], own["lower"] > row["truth"])
            )
            sides = f"{below:,} below the truth, {above:,} above"
        basis = f"{count:,}" + f" of {row['reps']:,}" * int(count < row["reps"])
        heading = f"{view.looks[row['estimator']].label}: {row['coverage']:.1%} of {basis}"
        ax.set_title("\n".join(filter(None, [heading, sides, place])), fontsize=7)
    canvas.supxlabel("interval less the truth; orange ones miss it")
    canvas.supylabel("centile")
    canvas.suptitle(view.title)
    return canvas
