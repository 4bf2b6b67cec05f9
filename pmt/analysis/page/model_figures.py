"""The figures that show a fit: the effects on the scale of the counts, and two checks."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator
from scipy import special

from pmt.analysis.findings import SEASON, Curve, Findings
from pmt.analysis.model.diagnostics import Distribution
from pmt.reporting import drawing

_COLOURS = ("#332288", "#D55E00", "#117733", "#56B4E9")
_MOST_LEVELS, _MOST_BARS, _MOST_POINTS, _BINS = 30, 40, 3000, 10
_TALLEST_BAND = 3  # times the largest mean; a band is cut off there
_MONTHS = {1: "Jan", 4: "Apr", 7: "Jul", 10: "Oct"}


def _draw_effect(ax: Axes, curves: list[Curve], title: str, *, is_of_months: bool) -> None:
    labels, top = curves[0]["labels"], max(curve["mean"].max() for curve in curves)
    for number, (curve, colour) in enumerate(zip(curves, _COLOURS, strict=False)):
        band = curve["lower"], np.minimum(curve["upper"], 2 * _TALLEST_BAND * top)
        if labels:
            places = np.arange(len(labels)) + 0.15 * (number - (len(curves) - 1) / 2)
            ax.plot(places, curve["mean"], "o", color=colour, label=curve["condition"])
            ax.vlines(places, *band, color=colour)
        else:
            ax.plot(curve["values"], curve["mean"], color=colour, label=curve["condition"])
            ax.fill_between(curve["values"], *band, color=colour, alpha=0.2, lw=0)
    if labels:
        shown = [label[:14] for label in labels] * (len(labels) <= _MOST_LEVELS)
        turn = 90 * (len("  ".join(shown)) > 26)
        ax.set_xticks(range(len(shown)), shown, rotation=turn, fontsize=8 - 3 * (len(shown) > 14))
        ax.set_xlim(-0.6, len(labels) - 0.4)
    elif is_of_months:
        ax.set_xticks(list(_MONTHS), list(_MONTHS.values()))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter("{x:g}")
    highest = min(ax.get_ylim()[1], _TALLEST_BAND * top) * (1.25 if len(curves) > 1 else 1.03)
    ax.set(title=title, ylim=(-0.03 * highest, highest))
    if len(curves) > 1:
        ax.legend(
            fontsize=7,
            ncols=2,
            columnspacing=0.6,
            handletextpad=0.2,
            handlelength=1.2,
            loc="upper center",
        )


def draw_effects(findings: Findings) -> Canvas:
    """Draw the effect of each of the clearest variables, with its verdict."""
    effects, verdicts = findings["curves"], findings["variables"].set_index("variable")["verdict"]
    columns = min(max(len(effects), 2), 3) if len(effects) != 4 else 2
    figure, axes = drawing.panels(math.ceil(len(effects) / columns), columns, 1.7)
    for ax, (name, curves) in zip(axes.flat, effects.items(), strict=False):
        is_of_months = findings["shapes"][name]["kind"] == SEASON and name.endswith("(season)")
        _draw_effect(ax, curves, f"{name[:28]}: {verdicts[name]}", is_of_months=is_of_months)
    for ax in axes.flat[len(effects) :]:
        ax.set_axis_off()
    figure.supylabel(f"mean {findings['response'][:30]}")
    return figure


def _draw_rootogram(ax: Axes, fitted: pd.DataFrame, expected: Distribution) -> None:
    y, weights = fitted["count"].to_numpy(), fitted["weight"].to_numpy()
    low, high = np.quantile(y, [0.005, 0.99], method="inverted_cdf", weights=weights)
    low = 0 if low < high / 3 else low - (high - low) / 10
    width = math.ceil((high - low + 2) / _MOST_BARS)
    edges = np.arange(math.floor(low), high + 1 + 2 * width, width) - 1  # a bar holds (left, right]
    seen = np.sqrt(np.diff([weights @ (y <= edge) for edge in edges]))
    model = np.sqrt(np.maximum(np.diff([weights @ expected.up_to(edge) for edge in edges]), 0))
    middles = edges[:-1] + (width + 1) / 2
    ax.bar(middles, seen, 0.85 * width, bottom=model - seen, color="0.75", label="seen")
    ax.plot(middles, model, ".-", color=_COLOURS[1], label="expected")
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.use_sticky_edges = False
    ax.set(title="Rootogram", xlabel="count", ylabel="root of the number of rows")
    ax.set_ylim(top=1.3 * model.max())
    ax.legend(fontsize=7, ncols=2, columnspacing=0.8, handlelength=1.2, loc="upper center")


def draw_checks(fitted: pd.DataFrame) -> Canvas:
    """Draw a hanging rootogram, and randomized quantile residuals (Dunn and Smyth, 1996)."""
    figure, axes = drawing.panels(1, 3, 1.6)
    expected = Distribution(*(fitted[name].to_numpy() for name in Distribution._fields))
    y, counts, rng = (
        fitted["count"].to_numpy(),
        fitted["cases"].to_numpy(),
        np.random.default_rng(0),
    )
    _draw_rootogram(axes[0, 0], fitted, expected)
    rows = (
        np.repeat(np.arange(len(y)), counts.astype(int)) if counts.sum() <= _MOST_POINTS else None
    )
    if rows is None:
        rows = rng.choice(len(y), _MOST_POINTS, replace=counts.max() > 1, p=counts / counts.sum())
    residuals = rng.uniform(expected.up_to(y - 1)[rows], expected.up_to(y)[rows])
    uniform, ranks = (np.arange(len(rows)) + 0.5) / len(rows), np.arange(1, len(rows) + 1)
    ax = axes[0, 1]
    band = (special.betaincinv(ranks, ranks[::-1], end) for end in (0.005, 0.995))
    ax.fill_between(uniform, *band, color="0.8", lw=0)
    ax.plot(uniform, np.sort(residuals), color=_COLOURS[0])
    ax.set(title="Quantile residuals", xlabel="expected", ylabel="seen")

    means = (expected.mean * (1 - expected.extra_zero))[rows]
    ax, order = axes[0, 2], np.lexsort([rng.random(len(rows)), means.round(6)])
    ax.plot(uniform, residuals[order], ".", color="0.6", markersize=2 + 2 * (len(rows) < 300))
    bins = np.array_split(np.arange(len(rows)), min(max(len(rows) // 40, 2), _BINS))
    for share in (0.25, 0.5, 0.75):
        ax.axhline(share, color="0.2", linestyle=":", linewidth=0.8)
        quantiles = [np.quantile(residuals[order][members], share) for members in bins]
        ax.plot([uniform[members].mean() for members in bins], quantiles, color=_COLOURS[1])
    ax.set(title="Their quartiles", xlabel="rank of the expected count", ylabel="residual")
    return figure
