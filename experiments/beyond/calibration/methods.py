"""The methods that are compared, each as a function of a table.

A method returns the least adjusted p-value of the useless variables, that of the moderate effect,
and the share of the known effects that its intervals cover.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import pmt
from experiments.beyond.calibration.tables import SimulatedTable
from pmt.analysis import Answer, analyse
from pmt.analysis.conclusions.verdicts import holm
from pmt.arrays import FloatArray


def _outputs(table: SimulatedTable, adjusted: pd.Series, limits: pd.DataFrame) -> dict[str, float]:
    """A variable that cannot be tested is not claimed, and an interval that is lacking misses."""
    useless = [
        name
        for name in adjusted.index
        if ":" not in name and (name.startswith("null") or name == table.options.get("time"))
    ]
    ends, truth = limits.reindex(table.truth).to_numpy(), np.array(list(table.truth.values()))
    covers = (ends[:, 0] <= truth) & (truth <= ends[:, 1])
    return {
        "least_useless_p": adjusted[useless].fillna(1).min(),
        "moderate_p": adjusted.fillna(1)["moderate"],
        "coverage_share": covers.mean(),
    }


def _uses(answer: Answer, table: SimulatedTable) -> dict[str, float]:
    """Judge the predictions for a second table, the pairs of levels, and the discoveries."""
    assert table.later is not None
    frame, mean = table.later.frame, table.later.mean / table.later.shared
    with warnings.catch_warnings(action="ignore", category=pmt.DataWarning):
        predicted = answer.predict(frame)
    found = {
        "means_covered": np.mean(
            (predicted["mean_lower"] <= mean) & (mean <= predicted["mean_upper"])
        ),
        "counts_covered": frame["y"]
        .between(predicted["count_lower"], predicted["count_upper"])
        .mean(),
    }
    if "null_factor" in frame:
        found["false_pairs"] = float((answer.contrasts("null_factor")["p_adjusted"] < 0.05).any())
    if not np.isnan(answer.explained_deviance):
        names = answer.discoveries["variable"]
        found["false_discoveries"] = sum(name.startswith("null") for name in names) / max(
            len(names), 1
        )
    return found


def ours(table: SimulatedTable) -> dict[str, float]:
    """`analyse`, with its checks."""
    answer = analyse(table.frame, "y", **table.options)  # type: ignore[arg-type]
    ratios = answer.ratios.set_index("term")
    with np.errstate(divide="ignore"):
        limits = np.log(ratios[["lower", "upper"]]).div(ratios["unit"], axis=0)
    is_outlier = answer.set_aside["line"].isin(table.outliers)
    return (
        _outputs(table, answer.variables.set_index("variable")["p_adjusted"], limits)
        | {
            "remarked": float(bool(answer.additions or answer._findings["faults"])),
            "assured": float(answer.is_assured),
            "outliers_named": is_outlier.sum() / max(len(table.outliers), 1),
            "others_named": (~is_outlier).sum() / (len(table.frame) - len(table.outliers)),
        }
        | _uses(answer, table)
    )


def _wald(
    table: SimulatedTable, columns: pd.Index, beta: FloatArray, covariance: FloatArray
) -> dict[str, float]:
    owners = np.array([name.partition("=")[0] for name in columns])
    p_values = {}
    for name in dict.fromkeys(owners):
        places = 1 + np.flatnonzero(owners == name)
        statistic = beta[places] @ np.linalg.pinv(covariance[np.ix_(places, places)]) @ beta[places]
        p_values[str(name)] = special.chdtrc(len(places), statistic)
    margin = special.ndtri(0.975) * np.sqrt(covariance.diagonal())
    limits = np.column_stack([beta - margin, beta + margin])[1 : 1 + len(columns)]
    return _outputs(table, holm(pd.Series(p_values)), pd.DataFrame(limits, columns))


def maximum_likelihood(table: SimulatedTable) -> pd.DataFrame:
    """Negative binomial ML, with the terms that the mean needs, which `analyse` has to find.

    One row has the model's errors, as in R's glm.nb. The other has ordinary robust ones (CR1, with
    the normal distribution): by group, by ten blocks of a series, or else by row.
    """
    frame = table.frame.drop(columns=["y", "site", "day", "date", "w"], errors="ignore")
    columns = pd.get_dummies(frame, prefix_sep="=", drop_first=True, dtype=float)
    X = columns.to_numpy() if table.needs is None else np.column_stack([columns, table.needs])
    y, weights = table.frame["y"].to_numpy(), np.asarray(table.frame.get("w", np.ones(len(X))))
    weights = weights / weights.mean()
    with warnings.catch_warnings(action="ignore", category=pmt.DataWarning):
        model = pmt.MLRegressor(None, family="negative_binomial").fit(X, y, weights)
    mu, beta, X = model.predict(X), np.append(0, model.coef_), np.column_stack([np.ones(len(X)), X])
    shrink = weights / (1 + mu / getattr(model.family_, "size", np.inf))
    bread = np.linalg.pinv((X.T * shrink * mu) @ X)
    units = np.arange(len(y)) if table.groups is None else table.groups
    scores = pd.DataFrame(X * (shrink * (y - mu))[:, None]).groupby(units).sum().to_numpy() @ bread
    covariances = {"Wald": bread, "robust": scores.T @ scores * len(scores) / (len(scores) - 1)}
    rows = [{"term": k} | _wald(table, columns.columns, beta, v) for k, v in covariances.items()]
    return pd.DataFrame(rows)
