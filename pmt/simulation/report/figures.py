"""Figures of one measure: curves, and lollipop, zip and nested-loop plots."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from pmt.reporting import drawing
from pmt.simulation.kinds import kind_named
from pmt.simulation.report.panels import (
    clean_cells,
    has_numeric_axis,
    layout,
    numeric_levels,
    split_into_panels,
    x_axis,
)
from pmt.simulation.report.plot import GUIDE, Plot
from pmt.simulation.report.views import View, as_levels, level_text

_ZIPPED_CELLS = 4  # the most in one figure


def _clean_beside(view: View, part: View, x: str) -> View:
    """Return the cells without outliers that go with a panel."""
    within, kept = kind_named(view.summary.kind).group.WITHIN, clean_cells(view, x)
    for key in (key for key in view.levels if key not in (*within, "estimator")):
        kept &= view.levels[key].isin(part.of(key)) | view.levels[key].isna()
    return view.only(kept)


def curves(plot: Plot) -> Canvas:
    """Draw the measure against one factor, with a line for each estimator, in panels.

    Against the size of the outliers, a cell without any is a mark on the axis of each panel.
    """
    (view, x, canvas, panels, share_x), measure = (
        layout(plot, keeps_clean_cells=False),
        plot.measure,
    )
    is_numeric, looks = has_numeric_axis(view, x), plot.looks
    places = {text: float(text) if is_numeric else i for i, text in enumerate(view.of(x))}
    clean = {ax: _clean_beside(plot.view, part, x) for ax, part in panels}
    for ax, part in panels:
        siblings = ax.get_shared_y_axes().get_siblings(ax)
        shown = (v for other, p in panels if other in siblings for v in (p, clean[other]))
        plot.scale(ax, "y", pd.concat(each.rows[measure] for each in shown))
        at = part.levels[x].map(places).to_numpy(float)
        for i, (name, look) in enumerate(looks.items()):
            rows = part.rows[is_own := (part.levels["estimator"] == name).to_numpy()]
            shift = 0 if is_numeric or x == "estimator" else 0.5 * ((i + 0.5) / len(looks) - 0.5)
            margin, bands = (
                2 * rows.get(f"{measure}_mcse", 0 * rows[measure]),
                plot.style == "screen",
            )
            drawing.curve(
                ax, at[is_own] + shift, rows[measure], margin, look, joined=is_numeric, bands=bands
            )
            plot.flag(ax, "y", at[is_own] + shift, rows, look)
            drawing.on_the_axis(
                ax, clean[ax].rows[measure][clean[ax].levels["estimator"] == name], look
            )
        plot.mark(ax, "y")
        ax.set(xlabel=view.name(x) if x not in ("estimator", "setting") else "", ylabel=plot.noun)
    for ax, part in panels:
        if ax is panels[0][0] or not share_x:
            levels = view if share_x else part
            x_axis(ax, levels, x, numeric_levels(levels.of(x)) if is_numeric else None)
        if plot.guides:
            plot.guides(ax, part.rows)
    drawing.label_outer([ax for ax, _ in panels], share_x=share_x)
    remark = "marks on the axis are without outliers" if clean_cells(plot.view, x).any() else ""
    return plot.finish(canvas, with_legend=x != "estimator", remark=remark)


def _numbered(view: View, keys: list[str]) -> tuple[View, np.ndarray, pd.DataFrame]:
    """Sort a view by these factors. Return it, each row's cell number, and the cells' levels."""
    view = view.sorted_by([*keys, "estimator"])
    is_new = ~view.levels[keys].assign(all=0).duplicated()
    return view, is_new.cumsum().to_numpy() - 1, view.levels[keys][is_new]


def lollipop(plot: Plot) -> Canvas:
    """Draw each value as a stalk from the nominal one, with bars at two Monte Carlo errors."""
    measure, looks, panel_keys = plot.measure, plot.looks, list(plot.panels)
    view = plot.view.spread(panel_keys)
    keys = view.independent(panel_keys)[len(panel_keys) :][::-1] or ["estimator"]
    view, numbers, cells = _numbered(view, keys)
    places, stalks = pd.Series(numbers, view.rows.index), 1 if keys == ["estimator"] else len(looks)
    height = 0.4 + len(cells) * (0.08 + 0.09 * stalks)
    canvas, panels = split_into_panels(plot, view, panel_keys, height, sharex=True, sharey=True)
    plot.scale(first := panels[0][0], "x", view.rows[measure])
    start = first.get_xlim()[0] if first.get_xscale() == "log" else plot.nominal or 0
    for ax, part in panels:
        for i, (name, look) in enumerate(looks.items()):
            rows = part.rows[part.levels["estimator"] == name]
            y = places[rows.index] + 0.8 * ((i + 0.5) / stalks - 0.5) * (stalks > 1)
            values, margin = rows[measure], 2 * rows.get(f"{measure}_mcse", 0)
            ax.hlines(y, start, values, look.colour, look.dashes, linewidth=0.7)
            ax.plot(values, y, **look.point)
            plot.flag(ax, "x", y, rows, look)
            ax.plot(
                [*(values - margin), *(values + margin)], [*y, *y], "|", color=look.colour, ms=5
            )
        ax.hlines(
            np.arange(len(cells) - 1) + 0.5,
            0,
            1,
            "0.92",
            linewidth=0.8,
            transform=ax.get_yaxis_transform(),
        )
        ax.grid(False, axis="y")
        ax.tick_params(axis="y", length=0)
        ax.set_xlabel(plot.noun)
        plot.mark(ax, "x")
    names = [view.place(at) for at in cells.to_dict("records")]
    first.set(yticks=range(len(cells)), yticklabels=names, ylim=(len(cells) - 0.5, -0.5))
    drawing.label_outer([ax for ax, _ in panels], share_x=True)
    return plot.finish(canvas, with_legend=stalks > 1)


def nested_loop(plot: Plot) -> Canvas:
    """Draw all cells in a row, with the factors as steps below (Rücker and Schwarzer, 2014)."""
    keys = plot.view.independent([plot.x] if plot.x else [])[::-1]
    view, numbers, cells = _numbered(plot.view, keys)
    count, edges = max(len(keys), 1), np.arange(len(cells) + 1) - 0.5
    canvas, axes = plot.canvas(2, 1, 1.15 + 0.19 * count, height_ratios=[2.2, 0.38 * count])
    ax, below = axes[:, 0]
    for name, look in plot.looks.items():
        rows, values = (view.levels["estimator"] == name).to_numpy(), np.full(len(cells), np.nan)
        values[numbers[rows]] = view.rows[plot.measure][rows]
        plot.flag(ax, "y", numbers[rows], view.rows[rows], look)
        values[np.isinf(values)] = np.nan
        ax.stairs(values, edges, baseline=None, color=look.colour, linestyle=look.dashes, lw=1.1)
        ax.plot(values, **look.point, markersize=2.5)
    plot.scale(ax, "y", view.rows[plot.measure])
    plot.mark(ax, "y")
    ax.set(ylabel=plot.noun, xticks=[], xlim=(edges[0], edges[-1]))
    for row, key in enumerate(keys):
        texts = view.of(key)
        steps = cells[key].cat.set_categories(texts).cat.codes.where(cells[key].notna())
        below.stairs(
            0.45 * steps / max(len(texts) - 1, 1) - row, edges, baseline=None, color="0.45"
        )
        listed = ", ".join(view.level(key, text) for text in texts[:12]) + (
            ", ..." if len(texts) > 12 else ""
        )
        below.text(edges[0], 0.55 - row, f"{view.name(key)}: {listed}", fontsize=7, clip_on=True)
    below.set(ylim=(0.9 - count, 1), xlim=ax.get_xlim())
    below.axis("off")
    return plot.finish(canvas)


def lowest_coverage(view: View) -> View:
    """Return the view of the few cells in which an estimator's coverage is lowest."""
    view, numbers, _ = _numbered(view, view.varying)
    lowest = view.rows["coverage"].groupby(numbers).min().nsmallest(_ZIPPED_CELLS).index
    return view.only(pd.Series(np.isin(numbers, lowest), view.rows.index))


def _zip_panel(ax: Axes, row: pd.Series, intervals: pd.DataFrame, *, is_grey: bool) -> str:
    """Draw one estimator's intervals in one cell, and return how many miss on each side."""
    ends = intervals[["lower", "upper"]].to_numpy() - row["truth"]
    reach = 1.2 * np.abs(ends[np.isfinite(ends)]).max(initial=1e-12)
    (lower, upper), centiles = ends.clip(-reach, reach).T, intervals["centile"].to_numpy()
    covers, misses = ("0.7", "0") if is_grey else ("#88AACC", "#D55E00")
    ax.hlines(
        centiles, lower, upper, np.where(intervals["covered"], covers, misses).tolist(), lw=0.8
    )
    ax.plot(lower[lower == upper], centiles[lower == upper], ".", color=misses, markersize=1.5)
    ax.axvline(0, color="0.25", linewidth=0.8)
    if "interval_reps" not in intervals:
        return ""
    below, above = (
        round(intervals["interval_reps"][side].sum()) for side in (upper < 0, lower > 0)
    )
    return f"{below:,} below the truth, {above:,} above"


def zip_plot(plot: Plot) -> Canvas:
    """Draw intervals less the truth, ranked by how nearly they miss it; a row for each cell."""
    view, intervals = lowest_coverage(plot.view), plot.view.summary.intervals
    view, numbers, cells = _numbered(view, view.varying)
    names, keys = view.of("estimator"), view.summary.keys_of(view.rows)
    canvas, axes = plot.canvas(len(cells), len(names), 1.5, sharey=True, sharex="row")
    texts = [as_levels(intervals[key]) for key in (*keys, "estimator")]
    places = intervals.groupby(texts, observed=True).indices
    for number, (index, row) in zip(numbers, view.rows.iterrows(), strict=True):
        ax = axes[number, names.index(row["estimator"])]
        drawn = intervals.take(places.get((*map(level_text, row[keys]), row["_variant"]), []))
        sides = _zip_panel(ax, row, drawn, is_grey=plot.style == "print")
        ax.axhline(100 * view.summary.level, **GUIDE)
        count = int(row["coverage_reps"])
        basis = f"{count:,}" + (f" of {row['reps']:,}" if count < row["reps"] else "")
        heading = f"{view.looks[row['estimator']].label}: {row['coverage']:.1%} of {basis}"
        place = view.place(view.levels.loc[index, plot.view.varying].to_dict())
        drawing.panel_title(
            ax,
            "\n".join(filter(None, [heading, sides, place])),
            canvas.get_figwidth() / len(names),
            7,
        )
    colour = "black" if plot.style == "print" else "orange"
    canvas.supxlabel(f"interval less the truth; {colour} ones miss it", y=0.005)
    for ax in axes[:, 0]:
        ax.set_ylabel("centile")
    which = " in the cells of lowest coverage" if len(view.rows) < len(plot.view.rows) else ""
    return drawing.finish(canvas, [], f"Intervals{which}: {plot.view.title}", view.formulas)


PLOTS = {"curves": curves, "lollipop": lollipop, "nested_loop": nested_loop, "zip": zip_plot}
