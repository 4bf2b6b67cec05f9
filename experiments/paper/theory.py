"""The figures and tables of the small studies. A setting's `study.figure` says which it feeds."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from pmt.publishing import drawing
from pmt.publishing.drawing import Look
from pmt.publishing.items import Figure, Section, Table
from pmt.publishing.numbers import significant, span, with_error
from pmt.runtime.targets import Record
from pmt.simulation.regression.comparisons import cell_table, with_differences
from pmt.simulation.report.layout import BANDS
from pmt.simulation.report.summary import Summary

Looks = dict[str, Look]
_GUIDE: Record = {"color": "0.35", "linestyle": "--", "linewidth": 0.8}
_BY_DESIGN = {
    "unseen": ("Unseen designs", "Designs that relaxed MT was not developed on."),
    "leverage": ("Shapes of leverage", "Clusters of leverage points in other shapes than AVY's."),
    "overdispersion": (
        "Overdispersion",
        "Negative binomial counts. Only the oracle knows the size.",
    ),
}
_AXIS_TITLES = {"mse": "MSE", "exact": "share with the exact support", "coverage": "coverage"}


def _contamination(epsilon: float, y0: float) -> str:
    return f"ε = {epsilon:g}, y₀ = {y0:g}" if epsilon else "clean"


def _draw_growth(cells: pd.DataFrame, measures: list[str], looks: Looks, title: str) -> Canvas:
    columns = cells.groupby(["setting", "p", "epsilon", "y0"], sort=False)
    figure, axes = drawing.panels(len(measures), len(columns), 2.1, sharex=True, sharey="row")
    for column, ((_, p, epsilon, y0), panel) in zip(axes.T, columns, strict=True):
        for ax, measure in zip(column, measures, strict=True):
            drawing.curves(ax, panel, "n", measure, looks)
            drawing.log_axis(ax, "x", cells["n"])
            ax.set(xticks=np.unique(cells["n"]), xlabel="n", ylabel=_AXIS_TITLES[measure])
            if measure == "mse":
                drawing.log_axis(ax, "y", pd.concat([cells["mse"], cells["mse"] / 2]))
                n = np.unique(panel["n"])
                ax.plot(n, 0.6 * (panel["mse"] * panel["n"]).min() / n, **_GUIDE)
            else:
                ax.set_ylim(-0.03, 1.03)
            if measure == "coverage":
                ax.axhline(0.95, **_GUIDE)
            ax.label_outer()
        column[0].set_title(f"p = {p}, {_contamination(epsilon, y0)}")
    return drawing.finish(figure, cells, looks, title)


def _rates(cells: pd.DataFrame, looks: Looks) -> Iterator[Table]:
    rows, keys = [], ["setting", "p", "epsilon", "y0", "estimator"]
    for values, curve in cells.dropna(subset="mse").groupby(keys, sort=False):
        if len(curve) > 1:
            x = np.log(curve["n"]) - np.log(curve["n"]).mean()
            weights = x / (x @ x) / 2
            slope = weights @ np.log(curve["mse"])
            error = np.linalg.norm(weights * curve["mse_mcse"] / curve["mse"])
            rows.append((*values, span(curve["reps"]), slope, error))
    if rows:
        data = pd.DataFrame(rows, columns=[*keys, "reps", "slope", "slope_mcse"])
        shown = pd.DataFrame(
            {
                "sample": list(map(_contamination, data["epsilon"], data["y0"])),
                "estimator": [looks[name].label for name in data["estimator"]],
                "reps": data["reps"],
                "slope": list(map(with_error, data["slope"], data["slope_mcse"])),
            }
        )
        caption = "Slope of log root MSE on log n (MCSE). The root-n rate is -0.5."
        yield Table("theory_rate", caption, shown, data)


def _draw_breakdown(cells: pd.DataFrame, settings: Record, looks: Looks) -> Canvas:
    sizes = np.unique(cells["y0"][cells["epsilon"] > 0]).tolist() or [0.0]
    rows = cells.groupby(["setting", "p", "n"], sort=False)
    figure, axes = drawing.panels(len(rows), len(sizes), sharex=True, sharey=True)
    for row, ((name, _, n), group) in zip(axes, rows, strict=True):
        for ax, y0 in zip(row, sizes, strict=True):
            panel = group[(group["y0"] == y0) | (group["epsilon"] == 0)]
            drawing.curves(ax, panel, "epsilon", "mse", looks)
            if (bound := settings[name].get("breakdown_bound")) is not None:
                ax.axvline(bound, **_GUIDE)
            label = settings[name]["study"].get("label", name)
            ax.set(title=f"y₀ = {y0:,.0f}", xlabel="ε", ylabel=f"{label}, n = {n}\nMSE")
            ax.label_outer()
    drawing.log_axis(axes[0, 0], "y", cells["mse"])
    return drawing.finish(figure, cells, looks, "Error against the share of outliers")


def _dots(ax: Axes, cells: pd.DataFrame, places: pd.Series, measure: str, looks: Looks) -> None:
    for (_, row), place in zip(cells.iterrows(), places, strict=True):
        look, margin = looks[row["estimator"]], 2 * np.nan_to_num(row[f"{measure}_mcse"])
        ax.errorbar(row[measure], place, xerr=margin, color=look.colour, marker=look.marker, ms=4.5)


def _draw_side_by_side(cells: pd.DataFrame, by: str, looks: Looks, title: str) -> Canvas:
    """Dot plots, with a line for each value of `by`."""
    names, estimators = list(cells[by].unique()), list(cells["estimator"].unique())
    rows = cells.groupby(["p", "n", "epsilon", "y0"])
    figure, axes = drawing.panels(len(rows), 2, 1.85, sharex="col", sharey=True)
    for row, ((p, n, epsilon, y0), panel) in zip(axes, rows, strict=True):
        places = panel[by].map(names.index).astype(float)
        if by != "estimator":
            places += 0.6 * (
                (panel["estimator"].map(estimators.index) + 0.5) / len(estimators) - 0.5
            )
        for ax, measure in zip(row, ("mse", "exact"), strict=True):
            _dots(ax, panel, places, measure, looks)
            ax.set(
                xlabel=_AXIS_TITLES[measure],
                title=f"p = {p}, n = {n}, {_contamination(epsilon, y0)}",
            )
            ax.label_outer()
    labels = [looks[name].label for name in names] if by == "estimator" else names
    axes[0, 0].set(yticks=range(len(names)), yticklabels=labels, ylim=(len(names) - 0.5, -0.5))
    drawing.log_axis(axes[0, 0], "x", cells["mse"])
    axes[0, 1].set_xlim(-0.04, 1.04)
    return drawing.finish(figure, cells, looks, title)


def _draw_far(cells: pd.DataFrame, looks: Looks) -> Canvas:
    groups = cells.groupby(["setting", "p", "n", "epsilon"], sort=False)
    rows = min(len(groups), 2)
    figure, axes = drawing.panels(rows, -(-len(groups) // rows), sharex=True, sharey=True)
    for ax, ((setting, p, n, epsilon), panel) in zip(axes.T.flat, groups, strict=False):
        drawing.curves(ax, panel, "y0", "mse", looks)
        name = setting.removesuffix("_far")
        ax.set(title=f"{name}: p = {p}, n = {n}, ε = {epsilon:g}", xlabel="y₀", ylabel="MSE")
        ax.label_outer()
    drawing.log_axis(axes[0, 0], "y", cells["mse"])
    drawing.y0_axis(axes[0, 0], cells["y0"])
    return drawing.finish(figure, cells, looks, "Outliers far beyond the paper's grid")


def _figures(
    kind: str, cells: pd.DataFrame, settings: Record, looks: Looks
) -> Iterator[Figure | Table]:
    if kind == "growth":
        draw = partial(_draw_growth, cells, ["mse"], looks, "Rate of convergence")
        yield Figure("theory_rate", "MSE against n. The dashed line falls as 1/n.", draw)
        yield from _rates(cells, looks)
        draw = partial(_draw_growth, cells, ["exact", "coverage"], looks, "Selection and coverage")
        caption = (
            "Selection and coverage. A 95% interval covers if it holds its true, non-zero slope"
        )
        yield Figure("theory_selection", f"{caption}; a dropped variable is a miss.", draw)
    elif kind == "breakdown":
        bounds = (settings[name].get("breakdown_bound") for name in cells["setting"].unique())
        shown = " and ".join(significant(bound, 2) for bound in bounds if bound is not None)
        caption = f"Breakdown. Dashed lines mark the paper's lower bound for MT: {shown}."
        yield Figure("theory_breakdown", caption, partial(_draw_breakdown, cells, settings, looks))
    elif kind == "penalties":
        cells = cells.loc[cells.groupby("estimator")["mse"].transform("mean").sort_values().index]
        draw = partial(_draw_side_by_side, cells, "estimator", looks, "All the penalties")
        yield Figure("theory_penalties", "The penalties side by side.", draw)
    elif kind in _BY_DESIGN:
        labels = {name: entry["study"].get("label", name) for name, entry in settings.items()}
        cells = cells.assign(design=cells["setting"].map(labels))
        draw = partial(_draw_side_by_side, cells, "design", looks, _BY_DESIGN[kind][0])
        yield Figure(f"theory_{kind}", _BY_DESIGN[kind][1], draw)
    elif kind == "far":
        yield Figure(
            "theory_far", "Bounded and unbounded errors.", partial(_draw_far, cells, looks)
        )


def theory_sections(summary: Summary, reference: str) -> list[Section]:
    """Return a section of figures, and one of the numbers behind them."""
    settings = summary.provenance["settings"]
    looks = drawing.looks_of(summary.provenance["estimators"])
    label = looks[reference].label if reference in looks else reference
    kinds = summary.cells["setting"].map(lambda name: settings[name]["study"]["figure"])
    figures: list[Figure | Table] = []
    tables: list[Figure | Table] = []
    for kind, cells in summary.cells.groupby(kinds, sort=False):
        figures += _figures(kind, cells, settings, looks)
        measures = {
            "growth": {"mse": "MSE", "exact": "exact %", "coverage": "coverage %"},
            "overdispersion": {"mse": "MSE", "coverage": "coverage %"},
            "unseen": {"mse": "MSE", "difference": "difference", "exact": "exact %"},
            "penalties": {"mse": "MSE", "difference": "difference", "exact": "exact %"},
        }.get(kind, {"mse": ""})
        caption = f"Cells of the {kind} study. Means (MCSE)" + ", of the squared error" * (
            len(measures) == 1
        )
        caption += f"; differences are paired, from {label}" * ("difference" in measures) + "."
        keys = [k for k in ("setting", "p") if cells[k].nunique() > 1] + ["n", "epsilon", "y0"]
        keys += ["estimator"] * (len(measures) > 1)  # side by side, they would not fit a page
        cells = with_differences(summary, cells, reference)
        tables.append(cell_table(f"theory_{kind}", caption, cells, keys, measures, looks))
    return [
        Section("The theorems, by simulation", BANDS, figures),
        Section("The theorems' numbers", "", tables, True),
    ]
