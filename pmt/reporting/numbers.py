"""Numbers as a reader wants them."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

PARTIAL = "\N{DAGGER}"  # marks a value that rests on only some of the replications


def significant(value: float, digits: int = 3) -> str:
    """Round to significant digits, with an exponent only for extreme values."""
    if math.isnan(value):
        return "n/a"
    rounded = float(f"{value:.{digits}g}") + 0.0  # no negative zero
    return f"{rounded:.0f}" if 1000 <= abs(rounded) < 1e7 else f"{rounded:g}"


def with_error(value: float, error: float) -> str:
    """Show a value and its standard error to the same decimal place."""
    if value == 0 and not error > 0:
        return "0"
    if not (1e-7 < error < 1e6 and abs(value) < 1e7):
        return significant(value) + (f" ({significant(error, 2)})" if error >= 0 else "")
    for_error, for_value = (math.floor(math.log10(abs(x))) for x in (error, value or error))
    places = max(min(1 - for_error, max(2 - for_value, -for_error)), 0)
    if round(value, places) == 0 or abs(value) < error:  # the error sets the scale
        places = max(1 - for_error, 0)
    return f"{round(value, places) + 0.0:.{places}f} ({error:.{places}f})"


def percent(share: float, error: float) -> str:
    """Show a share and its standard error in percent."""
    if math.isnan(share):
        return "n/a"
    return f"{100 * share:.1f}" + (f" ({100 * error:.1f})" if error >= 0 else "")


def span(counts: pd.Series) -> str:
    """Show one count, or the range of several."""
    return f"{counts.min()}" + (f" to {counts.max()}" if counts.max() > counts.min() else "")


# Measures that rest on the same outputs as another one, whose count the summary has.
_COUNTED_AS = dict.fromkeys(("mean", "bias", "relative_bias", "empirical_se", "mse"), "estimate")
_COUNTED_AS |= dict.fromkeys(("rmse", "median_bias", "relative_precision"), "estimate")
_COUNTED_AS |= {"model_se_error": "model_se"}
_COUNTED_AS |= dict.fromkeys(("bias_eliminated_coverage", "width"), "coverage")


def fits_behind(cells: pd.DataFrame, measure: str) -> pd.Series:
    """Return the number of fits that gave what a measure needs, in each row of a summary."""
    column = f"{measure if f'{measure}_reps' in cells else _COUNTED_AS.get(measure)}_reps"
    passed = cells["reps"] - cells.get("failures", 0) + cells.get("unconverged", 0)
    passed = cells["used_reps"].fillna(passed) if "used_reps" in cells else passed
    count = cells[column].fillna(passed) if column in cells else passed
    if column == "estimate_reps" and measure != "mean" and "truth_reps" in cells:
        count = cells["truth_reps"].fillna(count)
    return count.astype(int)


def share_scale(cells: pd.DataFrame, measure: str) -> pd.Series:
    """Return 1 where a measure and its error are those of a share, 100 if in percent, or NaN."""
    value, n = cells[measure], fits_behind(cells, measure)
    scales = pd.Series(np.nan, cells.index)
    for scale in (100, 1):
        binomial = value * (scale - value) / n
        scales[np.isclose(cells[f"{measure}_mcse"] ** 2, binomial, rtol=0.02, atol=0)] = scale
    return scales


def is_partial(cells: pd.DataFrame, measure: str) -> pd.Series:
    """Tell for each row whether it has a measure, but from only some of the replications."""
    return cells[measure].notna() & (fits_behind(cells, measure) < cells["reps"])


def can_be_best(cells: pd.DataFrame, measure: str, unconverged: str) -> pd.Series:
    """Tell for each row whether its measure rests on all the samples that its rivals share.

    An estimator that fails on the hard samples would otherwise look good on the others.
    """
    shared = cells["used_reps"] if unconverged == "common" else cells["reps"]
    return cells[measure].notna() & (fits_behind(cells, measure) >= shared)


def partial_basis(cells: pd.DataFrame, measure: str, labels: Mapping[str, str]) -> str:
    """Name the estimators whose measure rests on only some replications, and say on how many."""
    rows = cells[is_partial(cells, measure)]
    return "; ".join(
        f"{labels[name]}, {span(fits_behind(part, measure))} of {span(part['reps'])}"
        for name, part in rows.groupby("estimator", sort=False)
    )


def replications(cells: pd.DataFrame, measure: str | None = None) -> str:
    """Say what stands behind some rows of the summary, or behind one of their measures."""
    text = f"{span(cells['reps'])} replication{'s' if cells['reps'].max() > 1 else ''}"
    if measure and is_partial(cells, measure).any():
        text = f"from {span(fits_behind(cells, measure)[cells[measure].notna()])} of {text}"
    failures = int(cells["failures"].sum())
    return text + (
        f"; {failures:,} of {cells['reps'].sum():,} fits failed or did not converge"
        if failures > 0
        else ""
    )
