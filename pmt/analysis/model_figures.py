"""The figures that show a fit: the effects on the scale of the counts, and two checks."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator
from scipy import special

from pmt.analysis.diagnostics import Distribution
from pmt.analysis.effects import Effect
from pmt.analysis.fitting import Fit
from pmt.publishing import drawing

_COLOURS = ("#332288", "#D55E00", "#117733", "#56B4E9")
_MOST_LEVELS, _MOST_BARS, _MOST_POINTS, _BINS = 30, 40, 3000, 10
_TALLEST_BAND = 3  # times the largest mean; a band is cut off there
_MONTHS = {1: "Jan", 4: "Apr", 7: "Jul", 10: "Oct"}


def _draw_effect(ax: Axes, effect: Effect, verdict: str) -> None:
    name, steps = effect.name, effect.steps(effect.name)
    conditions = list(effect.conditions())
    conditions = conditions if 0 < len(conditions) <= len(_COLOURS) else [{}]
    has_bands, top = steps is None or len(steps) <= _MOST_LEVELS, 0.0
    for number, (condition, colour) in enumerate(zip(conditions, _COLOURS, strict=False)):
        own = effect.expected(condition, with_band=has_bands)
        label = ", ".join(f"{k[:15]}={effect.label(k, v)[:12]}" for k, v in condition.items())
        top = max(top, own["mean"].max())
        if steps is None:
            ax.plot(own["value"], own["mean"], color=colour, label=label)
            ax.fill_between(own["value"], own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
        else:
            places = np.arange(len(own)) + 0.15 * (number - (len(conditions) - 1) / 2)
            ax.plot(places, own["mean"], "o", color=colour, label=label)
            if has_bands:
                ax.vlines(places, own["lower"], own["upper"].clip(upper=1e300), color=colour)
    if steps is not None:
        labels = [effect.label(name, value)[:14] for value in steps] if has_bands else []
        turn = 90 * (len("  ".join(labels)) > 32)
        ax.set_xticks(
            range(len(labels)), labels, rotation=turn, fontsize=8 - 3 * (len(labels) > 14)
        )
        ax.set_xlim(-0.6, len(steps) - 0.4)
    elif effect.is_of_months:
        ax.set_xticks(list(_MONTHS), list(_MONTHS.values()))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter("{x:g}")
    highest = min(ax.get_ylim()[1], _TALLEST_BAND * top) * (1.25 if conditions[0] else 1.03)
    ax.set(title=f"{name[:28]}: {verdict}", ylim=(-0.03 * highest, highest))
    if conditions[0]:
        ax.legend(
            fontsize=7,
            ncols=2,
            columnspacing=0.6,
            handletextpad=0.2,
            handlelength=1.2,
            loc="upper center",
        )


def draw_effects(effects: list[tuple[Effect, str]], response: str) -> Canvas:
    """Draw each variable's, with its verdict."""
    columns = min(max(len(effects), 2), 3) if len(effects) != 4 else 2
    figure, axes = drawing.panels(math.ceil(len(effects) / columns), columns, 1.7)
    for ax, (effect, verdict) in zip(axes.flat, effects, strict=False):
        _draw_effect(ax, effect, verdict)
    for ax in axes.flat[len(effects) :]:
        ax.set_axis_off()
    figure.supylabel(f"mean {response[:30]}")
    return figure


def _draw_rootogram(ax: Axes, fit: Fit, expected: Distribution) -> None:
    y, weights = fit.quasi.deviance.y, fit.quasi.units.weights
    low, high = np.quantile(y, [0.005, 0.99])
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


def draw_checks(fit: Fit) -> Canvas:
    """Draw a hanging rootogram, and randomized quantile residuals (Dunn and Smyth, 1996)."""
    figure, axes = drawing.panels(1, 3, 1.6)
    expected, y, rng = Distribution.of(fit), fit.quasi.deviance.y, np.random.default_rng(0)
    _draw_rootogram(axes[0, 0], fit, expected)
    counts = fit.quasi.units.counts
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

    ax, order = axes[0, 2], np.lexsort([rng.random(len(rows)), fit.quasi.mu[rows].round(6)])
    ax.plot(uniform, residuals[order], ".", color="0.6", markersize=2 + 2 * (len(rows) < 300))
    bins = np.array_split(np.arange(len(rows)), min(max(len(rows) // 40, 2), _BINS))
    for share in (0.25, 0.5, 0.75):
        ax.axhline(share, color="0.2", linestyle=":", linewidth=0.8)
        quantiles = [np.quantile(residuals[order][own], share) for own in bins]
        ax.plot([uniform[own].mean() for own in bins], quantiles, color=_COLOURS[1])
    ax.set(title="Their quartiles", xlabel="rank of the expected count", ylabel="residual")
    return figure
