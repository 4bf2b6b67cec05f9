"""Summaries of one cell of a general study."""

import numpy as np
import pandas as pd

from pmt.runtime.targets import Record
from pmt.simulation.general.group import GeneralGroup
from pmt.simulation.general.outputs import STANDARD
from pmt.simulation.report import performance
from pmt.simulation.report.counts import summarise_messages, summarise_pairs
from pmt.simulation.report.performance import OWN, Outputs
from pmt.simulation.storage.query import Stored

_ZIP_INTERVALS = 100  # about so many are kept of each estimator, for the zip plot


def _sources(outputs: Outputs) -> Record:
    """Say where the intervals and the tests come from."""
    has = {name: not np.isnan(values).all() for name, values in outputs.items()}
    wald = ("t" if has["df"] else "normal") if has["std_error"] and has["estimate"] else None
    interval = OWN if has["lower"] else wald
    return {"interval": interval, "test": OWN if has["p_value"] else interval and "interval"}


def _zipped(outputs: Outputs, truth: float, level: float) -> pd.DataFrame:
    """Return a sample of the intervals, ranked by how far the truth lies out in each.

    It is stratified by whether an interval covers and by the side on which it lies, so that each
    kind keeps its share. `interval_reps` is the number of intervals that a row stands for.
    """
    lower, upper = performance.limits(outputs, level)
    covered = performance.covers(lower, upper, truth)
    lower, upper, covered = (values[~np.isnan(covered)] for values in (lower, upper, covered))
    with np.errstate(divide="ignore", invalid="ignore"):
        offset = lower + upper - 2 * truth
        distance = np.nan_to_num(np.abs(offset) / (upper - lower))
    order = np.lexsort((distance, 1 - covered))
    is_above = np.where(covered == 1, offset > 0, lower > truth)
    strata, stands_for = (2 * covered + is_above)[order], np.zeros(len(order))
    for stratum in np.unique(strata):
        ranks = np.flatnonzero(strata == stratum)
        count = int(np.clip(round(_ZIP_INTERVALS * len(ranks) / len(order)), 1, len(ranks)))
        stands_for[ranks[((np.arange(count) + 0.5) / count * len(ranks)).astype(int)]] = (
            len(ranks) / count
        )
    ranks = np.flatnonzero(stands_for)
    at = order[ranks]
    columns = {
        "centile": 100 * (ranks + 0.5) / max(len(order), 1),
        "lower": lower[at],
        "upper": upper[at],
    }
    return pd.DataFrame(columns | {"covered": covered[at] == 1, "interval_reps": stands_for[ranks]})


def with_truth(stored: Stored) -> pd.DataFrame:
    """Return the rows, with each one's truth."""
    group, terms = stored.group, stored.rows["term"]
    assert isinstance(group, GeneralGroup)
    truths = {term: group.value("truth", term) for term in terms.dropna().unique()}
    truth = terms.map(truths).astype(float).where(terms.notna(), group.value("truth", None))
    return stored.rows.assign(truth=truth)


def tables(stored: Stored, level: float) -> dict[str, pd.DataFrame]:
    """Return each table of a summary, for one cell."""
    group, rows = stored.group, with_truth(stored)
    assert isinstance(group, GeneralGroup)
    further = [name for name in stored.rows if name not in group.COLUMNS]
    rows["term"], has_terms = rows["term"].fillna(""), rows["term"].notna().any()
    cells, intervals = [], []
    for estimator, own in rows.groupby("estimator", sort=False):
        fits, passed = own.drop_duplicates("rep"), own[own["status"] != "failed"]
        counts = {
            "reps": len(fits),
            "failures": int((fits["status"] != "ok").sum()),
            "unconverged": int((fits["status"] == "unconverged").sum()),
            "warnings": int(fits["first_warning"].count()),
        }
        for term, part in list(passed.groupby("term", sort=False)) or [("", passed)]:
            outputs = {name: part[name].to_numpy(float) for name in STANDARD}
            truth, null_value = (group.value(name, term) for name in ("truth", "null_value"))
            keys = {"setting": group.setting.name, "estimator": estimator}
            keys |= {"term": term} if has_terms else {}
            row = keys | {"truth": truth, "null_value": null_value} | counts
            row |= performance.measures(outputs, truth, null_value, level) | _sources(outputs)
            for name in further:
                row |= performance.mean(name, part[name].to_numpy(float))
                row.setdefault(f"{name}_reps", part[name].count())
            cells.append(row | performance.mean("seconds", fits["seconds"].to_numpy(float)))
            intervals.append(_zipped(outputs, truth, level).assign(**keys))
    errors = rows.assign(squared_error=(rows["estimate"] - rows["truth"]) ** 2)
    return {
        "cells": pd.DataFrame(cells),
        "paired": summarise_pairs(errors, ["setting", "term"] if has_terms else ["setting"]),
        "messages": summarise_messages(stored.fits, ["setting"]),
        "intervals": pd.concat(intervals),
    }
