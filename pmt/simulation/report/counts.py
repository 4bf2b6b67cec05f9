"""Summaries that every kind of study has: paired comparisons, and the causes of trouble."""

import itertools

import numpy as np
import pandas as pd

from pmt.simulation.report.performance import mean
from pmt.simulation.run.ledger import ANY_NUMBER

_PAIRED = ["estimator", "against", "reps", "difference", "difference_mcse", "ratio", "ratio_mcse"]


def summarise_pairs(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Compare the squared errors of each two estimators, on the replications that both have."""
    names, found = rows["estimator"].unique(), []
    wide = rows.pivot(index=[*keys, "rep"], columns="estimator", values="squared_error")[names]
    by_cell = wide.set_axis(range(len(names)), axis=1).groupby(keys)  # a name may be a key's too
    cells = [(key, errors.to_numpy(float).T) for key, errors in by_cell]
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        for key, errors in cells:
            a, b = errors[[i, j]][:, ~np.isnan(errors[i] + errors[j])]
            if len(a):
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratio = a.mean() / b.mean()
                    influence = (a - ratio * b) / b.mean()  # the delta method
                values = *mean("difference", a - b).values(), ratio, mean("r", influence)["r_mcse"]
                found.append((*key, first, second, len(a), *values))
    return pd.DataFrame(found, columns=[*keys, *_PAIRED])


def summarise_messages(fits: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Count the distinct messages in each cell, and give the first replication that has each."""
    warned = fits.assign(status="warned", message=fits["first_warning"])
    rows = pd.concat([own[own["message"].notna()] for own in (fits, warned)])
    rows["cause"] = rows["message"].astype(str).str.replace(ANY_NUMBER, "#", regex=True)
    groups = rows.groupby([*keys, "estimator", "status", "cause"], sort=False)
    table = groups.agg(message=("message", "first"), count=("rep", "size"), rep=("rep", "min"))
    return table.reset_index().drop(columns="cause")
