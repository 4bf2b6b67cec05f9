"""Summaries that every kind of study has: paired comparisons, and the causes of trouble."""

import itertools

import pandas as pd

from pmt.simulation.run.ledger import ANY_NUMBER

_PAIRED = ["estimator", "against", "reps", "difference", "difference_mcse", "ratio", "ratio_mcse"]


def summarise_pairs(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Compare the squared errors of each two estimators, on the replications that both have."""
    wide = rows.pivot(index=[*keys, "rep"], columns="estimator", values="squared_error")
    tables = [pd.DataFrame(columns=[*keys, *_PAIRED])]
    for first, second in itertools.combinations(rows["estimator"].unique(), 2):
        both = wide[[first, second]].dropna()
        a, b = both[first], both[second]
        mean_a, mean_b = (v.groupby(keys).transform("mean") for v in (a, b))
        difference = (a - b).groupby(keys)
        influence = ((a - mean_a / mean_b * b) / mean_b).groupby(keys)  # the delta method
        values = (
            first,
            second,
            difference.size(),
            difference.mean(),
            difference.sem(),
            (mean_a / mean_b).groupby(keys).first(),
            influence.sem(),
        )
        tables.append(pd.DataFrame(dict(zip(_PAIRED, values, strict=True))).reset_index())
    return pd.concat(tables[1:] or tables)


def summarise_messages(fits: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Count the distinct messages in each cell, and give the first replication that has each."""
    warned = fits.assign(status="warned", message=fits["first_warning"])
    rows = pd.concat([own[own["message"].notna()] for own in (fits, warned)])
    rows["cause"] = rows["message"].astype(str).str.replace(ANY_NUMBER, "#", regex=True)
    groups = rows.groupby([*keys, "estimator", "status", "cause"], sort=False)
    table = groups.agg(message=("message", "first"), count=("rep", "size"), rep=("rep", "min"))
    return table.reset_index().drop(columns="cause")
