"""What every figure of one measure shares: its size, its measure's axis, its title and legend.

A share is drawn in percent on a linear axis. A dashed line marks a measure's nominal value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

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
from pmt.simulation.report.views import View
from pmt.simulation.summaries.summary import UNCONVERGED

BANDS = "Bands are two Monte Carlo standard errors (MCSE) either side."
GUIDE: Record = {"color": "0.3", "linestyle": "--", "linewidth": 0.7, "zorder": 1}
WIDE_RANGE = 8  # positive values that span this factor get a log scale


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
        is_wide = values.min() > 0 and values.max() >= WIDE_RANGE * values.min()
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
