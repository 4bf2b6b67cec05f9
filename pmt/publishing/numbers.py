"""Numbers as a reader wants them."""

import math

import pandas as pd

_ROUNDING = 1e-13  # a smaller value, with no larger error, is an exact zero but for rounding


def significant(value: float, digits: int = 3) -> str:
    """Round to significant digits, with an exponent only for extreme values."""
    if math.isnan(value):
        return "n/a"
    rounded = float(f"{value:.{digits}g}") + 0.0  # no negative zero
    return f"{rounded:.0f}" if 1000 <= abs(rounded) < 1e7 else f"{rounded:g}"


def with_error(value: float, error: float) -> str:
    """Show a value and its standard error to the same decimal place."""
    if abs(value) < _ROUNDING and not error > _ROUNDING:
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


def replications(cells: pd.DataFrame) -> str:
    """Say what stands behind some rows of the summary."""
    text = f"{span(cells['reps'])} replication{'s' * int(cells['reps'].max() > 1)}"
    failures = int(cells["failures"].sum())
    return text + f"; {failures:,} of {cells['reps'].sum():,} fits failed or did not converge" * (
        failures > 0
    )
