"""Turn the stored rows of a regression study into what the summaries average.

The store has one row for each fit, with a column for each stored coefficient. The summaries need a
row for each fit and coefficient, and some measures of the fit as a whole.
"""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pmt.arrays import FloatArray
from pmt.simulation.define import estimands
from pmt.simulation.define.contracts import TEXT, Batch, WholeFits
from pmt.simulation.regression.group import STORED_LEVEL, RegressionGroup

if TYPE_CHECKING:
    import pandas as pd

CELL = list(RegressionGroup.KEYS)
_MEANS = ("exact", "coverage", "seconds", "size", "fn", "fp", "outliers_found", "false_alarms")
_TRUTH = re.compile(r"truth_(intercept|x\d+)")
_MEDIANS = ("squared_error", "size", "fn", "fp", "alpha", "criterion", "df")
_OF_THE_FIT = ("_group", "_cell", "_first", "_used", "estimator", "rep", "status", "first_warning")


def _stored_terms(batch: Batch) -> list[str]:
    terms = {term for truth in batch.truths for term in truth}
    terms |= {name.removeprefix("truth_") for name in batch.rows if _TRUTH.fullmatch(name)}
    return sorted(terms, key=lambda term: 0 if term == "intercept" else int(term[1:]))


def _outputs(batch: Batch, term: str) -> dict[str, FloatArray]:
    """Return the `truth`, `estimate`, `std_error`, `lower` and `upper` of a term in each fit.

    If a fit has errors but has dropped the term, both limits are its estimate, 0. Otherwise they
    are NaN, and a summary derives them from the error.
    """
    rows = batch.rows
    estimate, error, intercepts_error = (
        rows[name].to_numpy(float) if name in rows else np.full(len(rows), np.nan)
        for name in (f"estimate_{term}", f"se_{term}", "se_intercept")
    )
    has_intervals = rows["coverage"].notna().to_numpy() | ~np.isnan(intercepts_error)
    point = np.where(has_intervals & np.isnan(error), estimate, np.nan)
    truth = np.array([truth.get(term, np.nan) for truth in batch.truths])[rows["_group"]]
    truth = np.asarray(rows.get(f"truth_{term}", truth))  # if each sample has its own
    return dict(truth=truth, estimate=estimate, std_error=error, lower=point, upper=point)  # noqa: C408


def by_coefficient(batch: Batch) -> Iterator["pd.DataFrame"]:
    """Yield, for each stored coefficient, a row for each fit that estimated it."""
    fits = batch.rows[[*batch.keys, *_OF_THE_FIT]]
    for term in _stored_terms(batch):
        outputs = _outputs(batch, term)
        nulls = np.array([estimands.of_term(g.values, "null_value", term) for g in batch.groups])
        rows = fits.assign(term=term, null_value=nulls[fits["_group"]], **outputs)
        rows["_selected"] = outputs["estimate"] != 0
        yield rows[~np.isnan(outputs["estimate"]) & ~np.isnan(outputs["truth"])]


def _coverage(batch: Batch, level: float) -> FloatArray:
    """Return the share of true slopes that each fit's intervals at this `level` cover.

    If all slopes are zero, it is the share among those that are stored.
    """
    rows, quantile = batch.rows, special.ndtri(0.5 + level / 2)
    has_signal = (rows["size"] - rows["fp"] + rows["fn"] > 0).to_numpy()
    covered, counted = np.zeros(len(rows)), np.zeros(len(rows))
    for term in (term for term in _stored_terms(batch) if term != "intercept"):
        truth, estimate, error, point, _ = _outputs(batch, term).values()
        counts = ~np.isnan(truth) & ((truth != 0) | ~has_signal)
        margin = np.where(np.isnan(point), quantile * error, 0)
        holds = (estimate - margin <= truth) & (truth <= estimate + margin)
        covered += np.where(counts, np.where(np.isnan(estimate + margin), np.nan, holds), 0)
        counted += counts
    # A file without estimates has only the coverage that its run computed.
    stored = rows["coverage"].to_numpy(float) * (1 if level == STORED_LEVEL else np.nan)
    if "truth_intercept" in rows and level == STORED_LEVEL:  # some true slopes may have no column
        return stored
    return np.where(counted > 0, covered / np.maximum(counted, 1), stored)


def whole_fits(batch: Batch, level: float) -> WholeFits:
    """Return the measures of whole fits, with `exact` (1 for the true support) and `coverage`."""
    mistakes = batch.rows["fn"] + batch.rows["fp"]
    exact = (mistakes == 0).astype(float).mask(mistakes.isna())
    group = batch.groups[0]
    further = (k for k in batch.rows if not (group.is_taken(k) or k.startswith(("_", TEXT))))
    means = [*_MEANS, *(name for name in further if name not in batch.keys)]
    return WholeFits(
        batch.rows.assign(exact=exact, coverage=_coverage(batch, level)),
        {"mse": "squared_error"} | {name: name for name in means},
        _MEDIANS,
    )
