"""The figures of the comparison of estimators."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas

from pmt.reporting import drawing
from pmt.reporting.looks import Look

HELD_OUT = {
    "deviance": "mean deviance",
    "deviance_kept": "mean deviance, rows that belong",
    "residual": "median absolute residual",
}


def draw_held_out(held_out: pd.DataFrame, looks: dict[str, Look]) -> Canvas:
    """Draw each measure in each split, and its median."""
    measures = [name for name in HELD_OUT if name in held_out and held_out[name].notna().any()]
    groups = held_out.groupby("estimator", sort=False)
    figure, axes = drawing.panels(1, len(measures), 0.27 * len(groups), sharey=True)
    for ax, measure in zip(axes[0], measures, strict=True):
        for place, (name, splits) in enumerate(groups):
            look, values = looks[name], splits[measure].dropna()
            jitter = place + np.linspace(-0.2, 0.2, len(values))
            ax.plot(values, jitter, look.marker, color=look.colour, alpha=0.7, markersize=3)
            ax.vlines(values.median(), place - 0.35, place + 0.35, color="black")
        if (values := held_out[measure]).max() > 5 * values.min() > 0:
            drawing.log_axis(ax, "x", values)
        ax.set_xlabel(HELD_OUT[measure])
    labels = [looks[name].label for name, _ in groups]
    axes[0, 0].set(yticks=range(len(labels)), yticklabels=labels, ylim=(len(labels) - 0.5, -0.5))
    figure.suptitle(f"Held-out error over {held_out['split'].max()} random splits; lower is better")
    return figure


def draw_residuals(rows: pd.DataFrame, bounds: pd.DataFrame, looks: dict[str, Look]) -> Canvas:
    """Draw each row's residual under each estimator that flags outliers."""
    groups = bounds.groupby("estimator", sort=False)
    figure, axes = drawing.panels(len(groups), 1, 1.5, sharex=True)
    for ax, (name, seeds) in zip(axes[:, 0], groups, strict=True):
        flagged, residuals = rows[f"{name}_flagged"], rows[f"{name}_residual"]
        look, large = looks[name], len(rows) > 5000
        ax.plot(
            rows["line"][~flagged], residuals[~flagged], ".", color=look.colour, rasterized=large
        )
        ax.plot(rows["line"][flagged], residuals[flagged], "x", color="black", rasterized=large)
        for bound in seeds[["lower", "upper"]].median():
            ax.axhline(bound, color="0.35", linestyle="--", linewidth=0.8)
        if residuals.abs().max() > 50:
            ax.set_yscale("symlog", linthresh=10)
            ax.yaxis.set_major_formatter("{x:g}")
        title = f"{look.label}: {flagged.sum():,} of {len(rows):,} rows flagged (crosses)"
        ax.set(title=title, ylabel="deviance residual")
    axes[-1, 0].set_xlabel("line in the file")
    return figure
