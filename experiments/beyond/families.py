"""The report's section on the study of families: each estimator's error over the ML lasso's."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas

from pmt.reporting import drawing
from pmt.reporting.items import Figure, Section
from pmt.reporting.looks import Look, looks_of
from pmt.reporting.numbers import replications, with_error
from pmt.reporting.table import Table
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.summaries.summary import UNCONVERGED, Summary

_TEXT = (
    "This study is ours: the paper simulates only Poisson counts. Every fit is a lasso tuned by "
    "BIC, and estimates the Gaussian scale or the gamma shape itself. A contaminated sample has "
    "gross outliers, flipped labels at far points, or typos in useless columns."
)


def _ratios(summary: Summary, looks: dict[str, Look]) -> pd.DataFrame:
    """Return the cells of every estimator but ML, with their paired ratio to ML's error."""
    cells, settings = summary.cells, summary.provenance["settings"]
    names = list(cells["estimator"].unique())
    rivals = [name for name in names if name.startswith("ml_")]
    pairs = [summary.pairs_of(name, ml) for name in names if name not in rivals for ml in rivals]
    if not pairs:
        return pd.DataFrame()
    rows = cells.merge(pd.concat(pairs)[[*CELL, "estimator", "ratio", "ratio_mcse"]])
    return rows.assign(
        design=[settings[name]["study"].get("label", name) for name in rows["setting"]],
        sample=np.where(rows["epsilon"] > 0, "contaminated", "clean"),
        label=[looks[name].label for name in rows["estimator"]],
    )


def _draw(rows: pd.DataFrame, looks: dict[str, Look]) -> Canvas:
    lines = rows["design"] + np.where(rows["p"] > rows["n"], ", p > n", ", n > p")
    names = list(lines.unique())
    figure, axes = drawing.panels(1, 2, 3.6, sharex=True, sharey=True)
    for ax, sample in zip(axes[0], ("clean", "contaminated"), strict=True):
        for name, panel in rows[rows["sample"] == sample].groupby("estimator", sort=False):
            look, places = looks[name], lines[panel.index].map(names.index)
            ax.errorbar(
                panel["ratio"],
                places + 0.2 * name.endswith("_paper"),
                xerr=np.minimum(2 * panel["ratio_mcse"].fillna(0), 0.9 * panel["ratio"]),
                fmt=look.marker,
                color=look.colour,
                ms=4.5,
            )
        ax.axvline(1, color="0.35", linestyle="--", linewidth=0.8)
        ax.set(title=sample, xlabel="MSE over the ML lasso's")
    axes[0, 0].set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    drawing.log_axis(axes[0, 0], "x", rows["ratio"])
    shown = [looks[name] for name in rows.drop_duplicates("label")["estimator"]]
    return drawing.finish(figure, shown, f"MT in other families ({replications(rows)})")


def families_section(summary: Summary) -> Section:
    """Return a figure, and the table behind it."""
    entries = summary.provenance["estimators"]  # one label serves several families
    looks = {name: looks_of({name: entry})[name] for name, entry in entries.items()}
    if not len(rows := _ratios(summary, looks)):
        return Section(
            "Other families", "This run has no ML lasso with an estimator beside it.", []
        )
    shown = rows[["design", "n", "p", "sample"]].assign(
        estimator=rows["label"],
        MSE=list(map(with_error, rows["mse"], rows["mse_mcse"])),
        **{"over ML's": list(map(with_error, rows["ratio"], rows["ratio_mcse"]))},
        failures=rows["failures"],
    )
    columns = [*CELL, "estimator", "reps", "failures", "mse", "mse_mcse", "ratio", "ratio_mcse"]
    caption = "Mean squared error of the coefficients, over the ML lasso's on the same samples."
    rule = UNCONVERGED[summary.unconverged]
    items: list[Figure | Table] = [
        Figure("families", f"{caption} Bars are two MCSE.", partial(_draw, rows, looks)),
        Table("families", f"{caption} MCSE in brackets. {rule}", shown, rows[columns], keys=5),
    ]
    return Section("Other families", _TEXT, items)
