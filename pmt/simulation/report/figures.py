"""Figures of one measure: curves, and lollipop, zip and nested-loop plots.

A share is drawn in percent on a linear axis. A dashed line marks a measure's nominal value.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.reporting import drawing
from pmt.reporting.looks import Look, in_grey
from pmt.reporting.numbers import fits_behind, is_partial, replications, span
from pmt.simulation.kinds import kind_named
from pmt.simulation.report.views import View, as_levels, level_text
from pmt.simulation.summaries.summary import UNCONVERGED

BANDS = "Bands are two Monte Carlo standard errors (MCSE) either side."
GUIDE: Record = {"color": "0.3", "linestyle": "--", "linewidth": 0.7, "zorder": 1}
_WIDE_RANGE = 8  # positive values that span this factor get a log scale
_PANEL_COLUMNS, _ZIPPED_CELLS = 4, 4  # the most in one figure


@dataclass(frozen=True)
class Plot:
    """One measure of a view, and how it is to be drawn."""

    view: View
    measure: str
    x: str | None = None  # by default the factor with most levels
    panels: Sequence[str] = ()  # the last goes across; factors that are left over are added
    style: str = "screen"
    width: float | None = None  # in inches
    log: bool | None = None  # of the measure's axis; by default if its values differ widely
    share_y: str | None = None  # "all", "row" or "none"
    guides: Callable[[Axes, pd.DataFrame], object] | None = None  # adds to a panel, given its rows

    def __post_init__(self) -> None:
        if self.style not in ("screen", "print"):
            raise unknown("style", self.style, ("screen", "print"))
        for name, look in self.view.looks.items():
            drawing.check_look(name, look)
        if self.x in self.panels:
            raise UserError(f"{self.x} cannot be both the axis and a factor of the panels.")

    @property
    def looks(self) -> dict[str, Look]:
        """The looks of the estimators that are drawn."""
        looks = {name: self.view.looks[name] for name in self.view.of("estimator")}
        return in_grey(looks) if self.style == "print" else looks

    @property
    def noun(self) -> str:
        """The measure's name."""
        return self.view.shown(self.measure).noun

    @property
    def nominal(self) -> float | None:
        """The value that the measure should have."""
        return self.view.nominal(self.measure)

    def canvas(
        self, rows: int, columns: int, height: float | None = None, **options: object
    ) -> tuple[Canvas, np.ndarray]:
        """Return an empty figure. In print it fits a journal's column, if its panels allow."""
        fits_column = self.style == "print" and columns <= 2
        width = self.width or (drawing.COLUMN if fits_column else drawing.PAGE)
        if self.style == "screen" and not self.width:
            width = max(width, 1.7 * columns)
        height = height or min(max(0.72 * width / columns, 1.2), 1.75 + (rows == 1))
        return drawing.panels(rows, columns, height, width, **options)

    def scale(self, ax: Axes, which: str, values: pd.Series) -> None:
        """Set the measure's axis, for these values."""
        is_share, values = self.view.shown(self.measure).is_share, values[np.isfinite(values)]
        is_wide = values.min() > 0 and values.max() >= _WIDE_RANGE * values.min()
        if self.log and values.min() <= 0:
            raise UserError(f"The {self.noun} is not positive everywhere, so it has no log scale.")
        if self.log or (
            self.log is None and is_wide and self.nominal in (None, 1) and not is_share
        ):
            drawing.log_axis(ax, which, values)
            return
        axis = getattr(ax, f"{which}axis")
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
        if is_share:
            axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")

    def mark(self, ax: Axes, which: str) -> None:
        """Draw the nominal value."""
        if self.nominal is not None:
            (ax.axhline if which == "y" else ax.axvline)(self.nominal, **GUIDE)  # type: ignore[arg-type]

    def flag(self, ax: Axes, which: str, places: ArrayLike, rows: pd.DataFrame, look: Look) -> None:
        """Circle the values that rest on only some replications, and point to infinite ones."""
        partial = is_partial(rows, self.measure).to_numpy()
        drawing.flag(ax, which, np.asarray(places), rows[self.measure].to_numpy(), partial, look)

    def finish(self, canvas: Canvas, *, with_legend: bool = True, remark: str = "") -> Canvas:
        """Add the legend, and a title that states the fixed factors and the replications."""
        view, rows = self.view, self.view.rows
        counted = rows.drop_duplicates([*view.summary.keys, "_variant"])
        basis = replications(counted)
        if is_partial(rows, self.measure).any():
            counts = fits_behind(rows, self.measure)[is_partial(rows, self.measure)]
            basis += f"; circled values are from {span(counts)} of {span(rows['reps'])}"
        if np.isinf(rows[self.measure]).any():
            basis += "; arrowheads at the edge are infinite"
        if view.summary.unconverged != "keep" or counted["unconverged"].any():
            basis += f". {UNCONVERGED[view.summary.unconverged][:-1]}"
        basis += f"; {remark}" if remark else ""
        title = f"{self.noun[0].upper()}{self.noun[1:]}{': ' if view.title else ''}{view.title}"
        if self.style == "print":  # a manuscript's caption names the measure and the study
            fixed = (k for k in view.levels if k not in ("setting", "estimator", *view.varying))
            title = view.place({key: view.of(key)[0] for key in fixed if view.of(key)})
            for ax in canvas.axes:
                ax.grid(False)
        title = f"{title} ({basis})" if title else basis[0].upper() + basis[1:]
        looks = list(self.looks.values()) if with_legend else []
        return drawing.finish(canvas, looks, title, view.formulas)


def _panel_grid(view: View, keys: list[str], most: int) -> tuple[list[tuple[str, ...] | None], int]:
    """Return the levels of each panel, row by row, and the number of columns."""
    present = set(view.levels[keys].itertuples(False, None)) if keys else {()}
    crossed = list(itertools.product(*map(view.of, keys)))
    columns = len(view.of(keys[-1])) if keys else 1
    if len(keys) > 1 and columns <= _PANEL_COLUMNS + 2 and len(present) > 0.75 * len(crossed):
        return [at if at in present else None for at in crossed], columns
    rows = -(-len(present) // most)
    return [at for at in crossed if at in present], -(-len(present) // rows)


def _panels(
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


def _numbers(texts: list[str]) -> np.ndarray | None:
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
    elif (low := values.min()) > 0 and values.max() >= _WIDE_RANGE * low:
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


def _is_clean(view: View, x: str) -> pd.Series:
    """Mark the cells without outliers, if the axis has the outliers' size and others have some."""
    is_clean = view.levels[x].isna() & (x in kind_named(view.summary.kind).group.WITHIN)
    return is_clean & ~is_clean.all()


def _is_numeric(view: View, x: str) -> bool:
    is_renamed = any(f"{x}={text}" in view.labels for text in view.of(x))
    return x != "estimator" and not is_renamed and _numbers(view.of(x)) is not None


def layout(plot: Plot, *, keeps_clean_cells: bool) -> Layout:
    """Choose the axis, and give every other factor that varies its panels."""
    x = plot.x or next((k for k in plot.view.independent() if k not in plot.panels), "estimator")
    view = plot.view if keeps_clean_cells else plot.view.only(~_is_clean(plot.view, x))
    others = view.independent([x, *plot.panels])[1 + len(plot.panels) :]
    keys = [*others[1:], *others[:1], *plot.panels]
    view, is_mixed = view.spread([x, *keys]), bool({"setting", "term"} & set(keys))
    share_y = plot.share_y or ("none" if is_mixed else "all")
    share_x = "setting" not in keys or not _is_numeric(view, x)
    keys = [key for key in keys if len(plot.view.of(key)) > 1]  # the title states the others
    canvas, panels = _panels(plot, view, keys, None, sharex=share_x, sharey=share_y)
    return Layout(view, x, canvas, panels, share_x)


def _clean_beside(view: View, part: View, x: str) -> View:
    """Return the cells without outliers that go with a panel."""
    within, kept = kind_named(view.summary.kind).group.WITHIN, _is_clean(view, x)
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
    is_numeric, looks = _is_numeric(view, x), plot.looks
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
            x_axis(ax, levels, x, _numbers(levels.of(x)) if is_numeric else None)
        if plot.guides:
            plot.guides(ax, part.rows)
    drawing.label_outer([ax for ax, _ in panels], share_x=share_x)
    remark = "marks on the axis are without outliers" if _is_clean(plot.view, x).any() else ""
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
    canvas, panels = _panels(plot, view, panel_keys, height, sharex=True, sharey=True)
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
