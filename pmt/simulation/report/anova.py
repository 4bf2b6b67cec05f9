"""Which factors explain a measure: an analysis of variance of the cells."""

import itertools

import numpy as np
import pandas as pd

from pmt.exceptions import UserError
from pmt.publishing.table import Table
from pmt.simulation.report.views import View
from pmt.simulation.summaries.summary import UNCONVERGED

_RANK_TOLERANCE = 1e-8


def anova(view: View, measure: str, *, log: bool = False) -> pd.DataFrame:
    """Return the sequential sums of squares of the factors, the estimator, and their pairs.

    In a fully crossed grid their order does not matter. `attrs["noise_share"]` is the sum of the
    squared Monte Carlo errors over the total. Noise is expected to add no more than that.
    """
    values, errors = (view.rows.get(k, np.nan) for k in (measure, f"{measure}_mcse"))
    if not np.isfinite(values).all() or (log and values.min() <= 0):
        raise UserError(f"The {measure} is not finite{' and positive' * log} in every cell.")
    values, errors = (np.log(values), errors / values) if log else (values, errors)
    keys = [*view.varying, *["estimator"] * (len(view.of("estimator")) > 1)]
    left = values.to_numpy(float) - values.mean()
    if not keys or not (total := left @ left):
        raise UserError(f"The {measure} does not vary among the cells and the estimators.")
    basis, rows = np.full((len(left), 1), len(left) ** -0.5), []
    for term in (*itertools.combinations(keys, 1), *itertools.combinations(keys, 2)):
        cells = view.levels.groupby(list(term), dropna=False, observed=True).ngroup().to_numpy()
        dummies = np.eye(cells.max() + 1)[cells]
        vectors, lengths, _ = np.linalg.svd(dummies - basis @ (basis.T @ dummies), False)
        if (new := vectors[:, lengths > _RANK_TOLERANCE]).size:
            basis, effects = np.hstack([basis, new]), new.T @ left
            rows.append((":".join(term), len(effects), effects @ effects))
            left = left - new @ effects
    if df := len(left) - basis.shape[1]:
        rows.append(("residual", df, left @ left))
    table = pd.DataFrame(rows, columns=["source", "df", "sum_of_squares"])
    table["share"], table["unconverged_rule"] = (
        table["sum_of_squares"] / total,
        view.summary.unconverged,
    )
    table.attrs["noise_share"] = float(np.sum(errors**2) / total)
    return table


def anova_table(view: View, measure: str, name: str) -> Table:
    """Return the analysis for a report, with the largest shares first."""
    log = view.shown(measure).best == "lowest" and bool(view.rows[measure].min() > 0)
    data = anova(view, measure, log=log)
    rows = data.sort_values("share", ascending=False, kind="stable")
    sources = (" by ".join(map(view.name, source.split(":"))) for source in rows["source"])
    shown = pd.DataFrame({"source": list(sources), "df": rows["df"].astype(str).tolist()})
    shown["share %"] = [f"{100 * share:.1f}" for share in rows["share"]]
    caption = (
        f"Which factors explain the {'log of the ' * log}{view.shown(measure).noun}: {view.title}. "
        "Shares of its sum of squares over the cells and the estimators. Monte Carlo error is "
        f"expected to make up at most {data.attrs['noise_share']:.1%} of the total. "
        f"{UNCONVERGED[view.summary.unconverged]}"
    )
    return Table(name, caption, shown, data)
