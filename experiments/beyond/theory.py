"""The figures and tables of the small studies. A setting's `study.figure` says which it feeds."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from experiments.paper.study import view_of
from pmt._runtime.targets import Record
from pmt.reporting.items import Figure, Section
from pmt.reporting.looks import Look
from pmt.reporting.numbers import significant, span, with_error
from pmt.reporting.table import Table
from pmt.simulation.report import tables
from pmt.simulation.report.figures import curves, lollipop
from pmt.simulation.report.plot import BANDS, GUIDE, Plot
from pmt.simulation.report.views import View
from pmt.simulation.summaries.summary import Summary

_SIDE_BY_SIDE = {
    "penalties": "The penalties side by side.",
    "unseen": "Designs that relaxed MT was not developed on.",
    "leverage": "Clusters of leverage points in other shapes than AVY's.",
    "overdispersion": "Negative binomial counts. Only the oracle knows the size.",
}
_TABULATED = {
    "growth": ["mse", "exact", "coverage"],
    "overdispersion": ["mse", "coverage"],
    "unseen": ["mse", "difference", "exact"],
    "penalties": ["mse", "difference", "exact"],
}


def _contamination(epsilon: float, y0: float) -> str:
    return f"ε = {epsilon:g}, y₀ = {y0:g}" if epsilon else "clean"


def _falling_as_one_over_n(ax: Axes, rows: pd.DataFrame) -> None:
    n = np.unique(rows["n"])
    ax.plot(n, 0.8 * (rows["mse"] * rows["n"]).min() / n, **GUIDE)


def _breakdown_bound(settings: Record, ax: Axes, rows: pd.DataFrame) -> None:
    if (bound := settings[rows["setting"].iloc[0]].get("breakdown_bound")) is not None:
        ax.axvline(bound, **GUIDE)


def _rates(cells: pd.DataFrame, looks: dict[str, Look]) -> Iterator[Table]:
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


def _figures(topic: str, view: View) -> Iterator[Figure | Table]:
    settings = view.summary.provenance["settings"]

    def figure(
        name: str, caption: str, measure: str, sort: str = "curves", **options: Any
    ) -> Iterator[Figure]:
        if len((shown := view.having(measure)).rows):
            plot = Plot(shown, measure, log=measure == "mse", **options)
            yield Figure(
                f"theory_{name}", caption, partial(curves if sort == "curves" else lollipop, plot)
            )

    if topic == "growth":
        caption = "MSE against n. The dashed line falls as 1/n."
        yield from figure("rate", caption, "mse", x="n", guides=_falling_as_one_over_n)
        yield from _rates(view.rows, view.looks)
        yield from figure(
            "selection", "How often exactly the true slopes are selected.", "exact", x="n"
        )
        caption = (
            "How often a 95% interval holds its true, non-zero slope. A dropped variable is a miss."
        )
        yield from figure("coverage", caption, "coverage", x="n")
    elif topic == "breakdown":
        bounds = (settings[name].get("breakdown_bound") for name in view.of("setting"))
        shown = " and ".join(significant(bound, 2) for bound in bounds if bound is not None)
        caption = f"Breakdown. Dashed lines mark the paper's lower bound for MT: {shown}."
        guides = partial(_breakdown_bound, settings)
        yield from figure(
            topic,
            caption,
            "mse",
            x="epsilon",
            panels=["setting", "y0"],
            guides=guides,
            share_y="all",
        )
    elif topic in _SIDE_BY_SIDE:
        panels = [key for key in ("n", "epsilon") if key in view.varying]
        yield from figure(topic, _SIDE_BY_SIDE[topic], "mse", "lollipop", panels=panels)
        caption = f"{_SIDE_BY_SIDE[topic]} How often exactly the true slopes are selected."
        yield from figure(f"{topic}_selection", caption, "exact", "lollipop", panels=panels)
    elif topic == "far":
        caption = "Bounded and unbounded errors, for outliers far beyond the paper's grid."
        yield from figure(topic, caption, "mse", x="y0", panels=["n", "setting"], share_y="all")


def theory_sections(summary: Summary, reference: str) -> list[Section]:
    """Return a section of figures, and one of the numbers behind them."""
    whole, settings = view_of(summary, reference), summary.provenance["settings"]
    label = whole.looks[reference].label if reference in whole.looks else reference
    topics = whole.rows["setting"].map(lambda name: settings[name]["study"]["figure"])
    figures: list[Figure | Table] = []
    numbers: list[Figure | Table] = []
    for topic in topics[whole.rows["mse"].notna()].unique():
        view, measures = whole.only(topics == topic), _TABULATED.get(topic, ["mse"])
        figures += _figures(topic, view)
        title = f"{'Cells of' if len(measures) > 1 else 'MSE in'} the {topic} study"
        note = f"The difference in MSE is paired, from {label}." if "difference" in measures else ""
        columns = ["estimator"] if len(measures) == 1 else []  # several would not fit a page
        numbers.append(
            tables.table(
                view, measures, name=f"theory_{topic}", title=title, columns=columns, note=note
            )
        )
    return [
        Section("The theorems, by simulation", BANDS, figures),
        Section("The theorems' numbers", "", numbers, folded=True),
    ]
