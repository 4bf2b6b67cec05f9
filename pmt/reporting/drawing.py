"""The look of the figures, and the pieces that they share."""

import contextlib
import io
import re
import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from numpy.typing import ArrayLike

from pmt.arrays import FloatArray, Mask
from pmt.exceptions import UserError
from pmt.reporting.looks import Look

COLUMN, PAGE = 3.35, 7.0  # a journal's widths, in inches
_LETTERS_AN_INCH = 16  # at 8 points
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "lines.linewidth": 1.1,
    "lines.markersize": 3.6,
    "legend.frameon": False,
    "text.parse_math": False,
    "pdf.fonttype": 42,
    "savefig.facecolor": "white",
}


class Styled(Figure):
    """A figure that keeps the report's style when a user shows or saves it."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save the figure, with its fonts embedded as journals want them."""
        with matplotlib.rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Show the figure in a notebook, also before Matplotlib's own display is set up."""
        self.savefig(content := io.BytesIO(), format="png", dpi=130)
        return content.getvalue()

    def draw(self, renderer: Any) -> None:
        """Draw the figure."""
        with matplotlib.rc_context(STYLE):
            super().draw(renderer)


def styled() -> contextlib.AbstractContextManager[None]:
    """Return a context in which figures get the report's style."""
    return matplotlib.rc_context(STYLE)


def panels(
    rows: int, columns: int, height: float = 1.75, width: float | None = None, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure, by default as wide as a journal's page, and its matrix of axes."""
    figure = Styled((width or max(PAGE, 1.7 * columns), 0.9 + height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _wrapped(text: str, inches: float, size: float) -> str:
    """Break lines, but no formula. Matplotlib's own wrapping would take any `$` for one."""
    parts = text.split("$")
    parts[1::2] = [part.replace(" ", "\0") for part in parts[1::2]]
    hidden = sum(max(len(part) - 2, 0) for part in parts[1::2])  # a formula prints shorter
    letters = int(_LETTERS_AN_INCH * inches * 8 / size) + hidden
    lines = "$".join(parts).replace(" = ", "\0=\0").splitlines()
    lines = [
        textwrap.fill(k, letters, break_long_words=False, break_on_hyphens=False) for k in lines
    ]
    return "\n".join(lines).replace("\0", " ")


def panel_title(ax: Axes, text: str, inches: float, size: float = 8) -> None:
    """Give a panel of this width a title."""
    ax.set_title(_wrapped(text, 0.85 * inches, size), fontsize=size, y=1)


def label_outer(axes: Sequence[Axes], *, share_x: bool) -> None:
    """Keep the names of the axes only on the panels at the left, and at the foot of a column."""
    specs: dict[Axes, Any] = {ax: ax.get_subplotspec() for ax in axes}
    places = {(spec.rowspan.start, spec.colspan.start): ax for ax, spec in specs.items()}
    for (row, column), ax in places.items():
        if (row + 1, column) in places:
            ax.set_xlabel("")
        elif share_x:
            ax.tick_params(axis="x", labelbottom=True)
        if column > 0:
            ax.set_ylabel("")


def _plain(value: float, position: Any = None) -> str:
    return f"{value:g}" if value < 1e5 else f"{value:.0e}".replace("e+0", "e").replace("e+", "e")


def log_axis(ax: Axes, which: str, values: pd.Series) -> None:
    """Use a log scale that spans `values`, with plain numbers at enough ticks to read it."""
    values = values[(values > 0) & np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    decades = np.log10(high / low)
    margin = 10 ** max(0.07 * decades, 0.1)
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low / margin, high * margin)})
    axis = getattr(ax, f"{which}axis")
    steps: list[float] = [1] if decades > 3 else [1, 3] if decades > 1.8 else [1, 2, 5]
    steps = steps if decades > 0.6 else [1, 1.5, 2, 3, 5, 7]
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=8 if decades > 3 else 20))
    axis.set_major_formatter(_plain)
    axis.set_minor_locator(ticker.NullLocator())


def root_axis(ax: Axes, levels: ArrayLike) -> None:
    """Spread levels that begin at zero on a square-root scale, with ticks at as many as fit."""
    grid = np.unique(levels)
    ax.set_xscale(
        "function", functions=(lambda v: np.sign(v) * np.abs(v) ** 0.5, lambda v: v * np.abs(v))
    )
    roots, ticks = np.sqrt(grid), [grid[-1]]
    width = max(roots[-1] - roots[0], 1.0)
    letters = _LETTERS_AN_INCH * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    for value in grid[::-1]:
        needed = len(f"{ticks[-1]:g}{value:g}") / 2 + 1.5  # letters between the two middles
        if np.sqrt(ticks[-1]) - np.sqrt(value) > 1.25 * width * needed / letters:
            ticks.append(value)
    ends = np.array([roots[0] - 0.04 * width, roots[-1] + 0.04 * width])
    ax.set(xticks=ticks, xlim=ends * np.abs(ends))
    ax.xaxis.set_major_formatter(_plain)


def curve(
    ax: Axes,
    x: ArrayLike,
    y: ArrayLike,
    margin: ArrayLike,
    look: Look,
    *,
    joined: bool,
    bands: bool,
) -> None:
    """Draw one estimator's points, `joined` or not, with `bands` or bars of half-width `margin`."""
    x, y, margin = np.array([x, y, np.nan_to_num(margin)], float)[:, np.argsort(x)]
    low, high = y - margin, y + margin
    if ax.get_yscale() == "log":  # there the error is that of the log, so that a bar has an end
        low, high = y * np.exp([-margin / y, margin / y])
    if joined and bands and len(x) > 1:
        ax.fill_between(x, low, high, color=look.colour, alpha=0.2, linewidth=0)
    else:
        ax.vlines(x, low, high, look.colour, linewidth=0.7)
    ax.plot(x, y, **(look.line if joined else look.point))


def on_the_axis(ax: Axes, values: ArrayLike, look: Look) -> None:
    """Mark values on the vertical axis itself."""
    if len(values := np.ravel(values)):
        edge = ax.get_yaxis_transform()
        ax.plot(0 * values, values, **look.point, transform=edge, clip_on=False, zorder=4)


def flag(
    ax: Axes, which: str, places: FloatArray, values: FloatArray, circled: Mask, look: Look
) -> None:
    """Circle some of the `values` on the axis `which`; put infinite ones at its ends, as arrows."""
    order = 1 if which == "y" else -1
    style: dict[str, Any] = {"linestyle": "", "color": look.colour, "markeredgewidth": 0.7}
    if circled.any():
        points = (places[circled], values[circled])[::order]
        ax.plot(*points, marker="o", markersize=8, markerfacecolor="none", **style)
    edges = ax.get_xaxis_transform() if which == "y" else ax.get_yaxis_transform()
    for end, infinity, arrow in zip(
        (0, 1), (-np.inf, np.inf), "v^" if order > 0 else "<>", strict=True
    ):
        if len(at := places[values == infinity]):
            points = (at, np.full(len(at), end))[::order]
            ax.plot(*points, marker=arrow, markersize=6, transform=edges, clip_on=False, **style)


def _legend(figure: Figure, looks: list[Look]) -> float:
    """Add the legend at the foot, and return its height in inches."""
    # An entry has its label, and as much again as seven letters for its line and the gap.
    lengths = sorted((len(re.sub(r"\\[a-zA-Z]+", "x", k.label)) + 7 for k in looks), reverse=True)
    fitting = np.sum(np.cumsum(lengths) <= _LETTERS_AN_INCH * figure.get_figwidth())
    rows = -(-len(looks) // int(np.clip(fitting, 1, 5)))
    handles, labels = [Line2D([], [], **k.line) for k in looks], [k.label for k in looks]
    options = {"handlelength": 2.6, "columnspacing": 1.2, "borderaxespad": 0.1}
    figure.legend(handles, labels, loc="lower center", ncols=-(-len(looks) // rows), **options)
    return 0.06 + 0.17 * rows


def finish(figure: Figure, looks: list[Look], title: str, formulas: Collection[str] = ()) -> Figure:
    """Add the legend and the title, and lay the figure out.

    Any text that holds one of the `formulas` is set as mathematics.
    """
    for formula in formulas:
        try:
            MathTextParser("path").parse(formula)
        except ValueError as error:
            reason = str(error).strip().splitlines()[-1].partition(": ")[2]
            raise UserError(f"Matplotlib cannot set {formula} in a label: {reason}") from error
    figure.set_layout_engine(None)  # one pass, below, takes half the time
    size = 9 if figure.get_figwidth() > COLUMN else 7
    title = _wrapped(title, figure.get_figwidth() - 0.3, size)
    foot = _legend(figure, looks) if looks else 0
    figure.set_figheight(
        height := figure.get_figheight() - 0.45 + foot + 0.16 * len(title.splitlines())
    )
    figure.suptitle(title, fontsize=size, y=1 - 0.04 / height)
    for ax in figure.axes if formulas else ():
        ax.get_xticklabels(), ax.get_yticklabels()  # which fills in their texts
    for text in figure.findobj(Text) if formulas else ():
        text.set_parse_math(any(formula in text.get_text() for formula in formulas))
    TightLayoutEngine(pad=0.5, h_pad=0.7, w_pad=0.7, rect=(0, foot / height, 1, 1)).execute(figure)
    return figure


def check_look(name: str, look: Look) -> None:
    """Refuse a colour or a marker that Matplotlib does not know."""
    if not is_color_like(look.colour) or look.marker not in Line2D.markers:
        raise UserError(
            f"Matplotlib does not know the colour {look.colour!r} or the marker "
            f"{look.marker!r} of {name}. Mend its file, and run again: nothing is refitted."
        )
