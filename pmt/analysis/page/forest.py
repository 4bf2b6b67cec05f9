"""The figure of the ratios and their intervals."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from pmt.analysis.findings import MATTERS
from pmt.reporting import drawing

_MOST_TERMS, _MOST_LEVELS = 25, 3
_STRONG, _WEAK, _RIVAL = "#332288", "#9A94C6", "#D55E00"
_WIDEST_RATIO = 50  # an interval is cut off beyond this factor from the estimates


def forest_rows(ratios: pd.DataFrame) -> pd.DataFrame:
    """Return the clearest terms, but none of a variable that has many: they would bury the rest."""
    owners = ratios.get("variable", ratios["term"])  # results of release 0.2 lack it
    is_few = owners.map(owners.value_counts()) <= _MOST_LEVELS
    is_shown = is_few | (ratios["contrast"].str.endswith("on average") & (ratios["term"] == owners))
    return ratios[is_shown].dropna(subset="lower").head(_MOST_TERMS).reset_index(drop=True)


def draw_forest(rows: pd.DataFrame, name: str, *, with_ml: bool) -> Canvas:
    """Draw rate ratios with their intervals. An infinite one gets an arrow."""
    values = rows.filter(regex="rate_ratio$|lower$|upper$").stack()
    values = values[np.isfinite(values) & (values > 0)]
    centres = values[values.index.get_level_values(1) == "rate_ratio"]
    centres = pd.Series([1.0, *(centres if len(centres) == len(rows) else values)])
    reach = centres.min() / _WIDEST_RATIO, centres.max() * _WIDEST_RATIO
    figure, axes = drawing.panels(1, 1, 0.3 + (0.26 if with_ml else 0.2) * len(rows))
    ax, shift = axes[0, 0], 0.16 * with_ml
    clear = rows["verdict"] == MATTERS
    layers = [
        (rows[clear], "", _STRONG, "its variable matters"),
        (rows[~clear], "", _WEAK, "not clear"),
    ]
    if with_ml:
        layers.append((rows, "ml_", _RIVAL, "with every row"))
    for layer, prefix, colour, label in layers:
        if len(layer):
            places = layer.index + (shift if prefix else -shift)
            ax.hlines(
                places, *(layer[prefix + k].clip(*reach) for k in ("lower", "upper")), color=colour
            )
            ax.plot(
                layer[f"{prefix}rate_ratio"].replace([0, np.inf], np.nan),
                places,
                "s" if prefix else "o",
                color=colour,
                label=label,
            )
    ax.axvline(1, color="0.3", linewidth=0.8)
    drawing.log_axis(ax, "x", pd.Series([1.0, *values.clip(*reach)]))
    if ax.get_xlim()[1] < 4 * ax.get_xlim()[0]:
        ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    labels = [
        f"{r.term.removesuffix(', ' + r.contrast)[:40]} ({r.contrast[:30]})"
        for r in rows.itertuples()
    ]
    for value, edge, marker in zip((0, np.inf), ax.get_xlim(), "<>", strict=True):
        for place in rows.index[rows["rate_ratio"] == value]:
            ax.plot(edge, place - shift, marker, color=_STRONG, clip_on=False)
    ax.set(yticks=rows.index, yticklabels=labels, ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(f"{name}, with its 95% interval")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
