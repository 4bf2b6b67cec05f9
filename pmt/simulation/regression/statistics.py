"""Summaries of one group of a regression study. No mean goes without its Monte Carlo error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmt.simulation.regression.group import RegressionGroup
from pmt.simulation.report import performance
from pmt.simulation.report.counts import summarise_messages, summarise_pairs
from pmt.simulation.storage.query import Stored

CELL = list(RegressionGroup.KEYS)
_MEANS = {"squared_error": "mse", "exact": "exact", "coverage": "coverage", "seconds": "seconds"}
_MEDIANS = ("squared_error", "size", "fn", "fp", "alpha", "criterion", "df")
_COUNTS = ("size", "fn", "fp")
_OF_ESTIMATES = ("bias", "empirical_se", "model_se", "coverage")
_OF_INTERVALS = ("bias_eliminated_coverage", "rejection", "width")


def summarise_cells(rows: pd.DataFrame, measures: Sequence[str] = ()) -> pd.DataFrame:
    """Failed fits are counted and have no error; unconverged ones are counted and averaged."""
    failed = rows["status"] == "failed"
    rows = rows.assign(
        failures=rows["status"] != "ok",
        unconverged=rows["status"] == "unconverged",
        exact=(rows["fn"] + rows["fp"] == 0).astype(float).mask(failed),
    )
    groups = rows.groupby([*CELL, "estimator"], sort=False)
    columns = {"reps": groups.size()} | {k: groups[k].sum() for k in ("failures", "unconverged")}
    for source, name in _MEANS.items():
        columns |= {name: groups[source].mean(), f"{name}_mcse": groups[source].sem()}
    for name in _MEDIANS:
        deviation = (rows[name] - groups[name].transform("median")).abs()
        columns[f"{name}_median"] = groups[name].median()
        columns[f"{name}_mad"] = deviation.groupby(groups.ngroup()).median().to_numpy()
    for name in (*_COUNTS, *measures):
        columns |= {name: groups[name].mean(), f"{name}_mcse": groups[name].sem()}
    columns |= {f"{name}_reps": groups[name].count() for name in measures}
    columns.setdefault("warnings", groups["first_warning"].count())
    return pd.DataFrame(columns).reset_index()


def _outputs(rows: pd.DataFrame, term: str) -> dict[str, np.ndarray]:
    """Return one coefficient's estimates and errors. A dropped variable has the interval [0, 0]."""
    nothing = pd.Series(np.nan, rows.index)
    estimate, error = (rows.get(f"{sort}_{term}", nothing) for sort in ("estimate", "se"))
    has_intervals = rows["coverage"].notna() | rows.get("se_intercept", nothing).notna()
    point = estimate.where(has_intervals & error.isna())
    columns = {"estimate": estimate, "std_error": error, "lower": point, "upper": point}
    return {name: column.to_numpy(float) for name, column in columns.items()}


def _coverage(rows: pd.DataFrame, truth: dict[str, float], level: float) -> np.ndarray:
    """Return each fit's share of covered slopes: of the non-zero ones, or else of those stored."""
    slopes = {term: value for term, value in truth.items() if term != "intercept"}
    slopes = {term: value for term, value in slopes.items() if value} or slopes
    if not slopes:  # format 1 has no estimates
        return rows["coverage"].to_numpy(float) * (1 if level == performance.LEVEL else np.nan)
    limits = {term: performance.limits(_outputs(rows, term), level) for term in slopes}
    return np.mean([performance.covers(*limits[term], slopes[term]) for term in slopes], axis=0)


def summarise_estimates(rows: pd.DataFrame, truth: dict[str, float], level: float) -> pd.DataFrame:
    """Return a row for each cell, estimator and stored coefficient."""
    found, places = [], rows.groupby([*CELL, "estimator"], sort=False).indices
    for term, value in truth.items():
        outputs = _outputs(rows, term)
        for key, at in places.items():
            own = {name: column[at] for name, column in outputs.items()}
            if len(estimates := own["estimate"][~np.isnan(own["estimate"])]):
                measures = performance.measures(own, value, 0.0, level)
                measures |= performance.rate("selected", estimates != 0)
                names = (*_OF_ESTIMATES, "selected", *_OF_INTERVALS)
                row = dict(zip([*CELL, "estimator"], key, strict=True))
                row |= {"term": term, "truth": value, "reps": len(estimates)}
                row |= {c: measures[c] for name in names for c in (name, f"{name}_mcse")}
                found.append(row | {k: measures[k] for k in ("model_se_reps", "coverage_reps")})
    return pd.DataFrame(found)


def rows_of(stored: Stored) -> pd.DataFrame:
    """Return a group's rows, with a column for each measure, even for one that always failed."""
    measures = stored.group.setting.study.get("measures", ())
    return stored.rows.reindex(columns=list(dict.fromkeys([*stored.rows, *measures])))


def tables(stored: Stored, level: float) -> dict[str, pd.DataFrame]:
    """Return each table of a summary, for one group."""
    measures = list(stored.group.setting.study.get("measures", ()))
    rows = rows_of(stored)
    rows["coverage"], reps = _coverage(rows, stored.truth, level), np.unique(rows["rep"])
    sample = rows[rows["rep"].isin(reps[[0, len(reps) // 2, -1]])]
    return {
        "cells": summarise_cells(rows, measures),
        "paired": summarise_pairs(rows, CELL),
        "estimates": summarise_estimates(rows, stored.truth, level),
        "messages": summarise_messages(rows, CELL),
        "verify": sample[[*CELL, "estimator", "rep", "squared_error"]],
    }
