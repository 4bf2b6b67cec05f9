"""The three tables of an answer: its variables, its ratios, and the rows that do not belong."""

import numpy as np
import pandas as pd

from pmt.analysis.fitting import Fit
from pmt.analysis.procedure import Analysis
from pmt.analysis.terms import INTERACTION
from pmt.arrays import Names
from pmt.inference.hypotheses import Estimate
from pmt.robust_count import LEVERAGE_CLUSTER, OUTLYING_RESPONSE

MATTERS, PERHAPS, UNCLEAR, UNKNOWN = "matters", "perhaps", "no clear effect", "not estimable"
LEVEL = 0.05
# In standard errors, and as their ratio: less is no doing of the rows.
_NOTABLE_SHIFT, _WIDER = 0.5, 1.3


def holm(p_values: pd.Series) -> pd.Series:
    """Adjust for the number of tests (Holm, 1979)."""
    ordered = p_values.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1).reindex(p_values.index)


def variables(analysis: Analysis) -> pd.DataFrame:
    """Return a row for each, the clearest first. One that a check found pays for the search."""
    rows = [(own.name, own.kind, own.columns, own.df, own.p_value) for own in analysis.effects]
    table = pd.DataFrame(rows, columns=["variable", "kind", "columns", "df", "p_value"])
    tried = table["variable"].map(analysis.searched).fillna(1)
    table["p_adjusted"] = holm((table["p_value"] * tried).clip(upper=1))
    for own, adjusted in zip(analysis.effects, table["p_adjusted"].tolist(), strict=True):
        if own.kind == INTERACTION:  # if it matters, so do its variables
            is_lower = table["variable"].isin(own.names) & (table["p_adjusted"] > adjusted)
            table.loc[is_lower, ["p_value", "p_adjusted"]] = own.p_value, adjusted
    cases = [table["p_value"].isna(), table["p_adjusted"] < LEVEL, table["p_value"] < LEVEL]
    table["verdict"] = np.select(cases, [UNKNOWN, MATTERS, PERHAPS], UNCLEAR)
    return table.sort_values(["p_value", "variable"], ignore_index=True)


def _changes(ours: pd.DataFrame, plain: pd.DataFrame) -> Names:
    """Say how the conclusion on each ratio differs when no row is set aside."""
    ours_clear, plain_clear = (table["p_value"] < LEVEL for table in (ours, plain))
    shift = (plain["value"] - ours["value"]).abs() / ours["std_error"]
    widening = plain["std_error"] / ours["std_error"]
    differs = (shift > _NOTABLE_SHIFT) | (widening > _WIDER) | (widening < 1 / _WIDER)
    differs |= np.isinf(ours["value"]) != np.isinf(plain["value"])
    cases = {
        "reversed": ours_clear & plain_clear & (ours["value"] * plain["value"] < 0),
        "hidden": differs & ours_clear & ~plain_clear,
        "spurious": differs & plain_clear & ~ours_clear,
        "resized": ours_clear & (shift > 2),
    }
    return np.select(list(cases.values()), list(cases), "")


def ratios(analysis: Analysis, verdicts: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each term, with its variable's verdict. `ml_` marks the fit to every row."""
    effects, rows, found = {own.name: own for own in analysis.effects}, [], []
    for verdict in verdicts.itertuples():
        effect = effects[verdict.variable]
        for own in effect.contrasts():
            rows.append(
                (own.term, own.words, own.unit, effect.name, verdict.p_adjusted, verdict.verdict)
            )
            ours = effect.ratio(own, effect.tests)
            is_same = analysis.fit.kept.all()
            found.append(
                (ours, ours if is_same else effect.ratio(own, effect.tests_with_every_row))
            )
    table = pd.DataFrame(
        rows, columns=["term", "contrast", "unit", "variable", "p_holm", "verdict"]
    )
    ours, plain = (pd.DataFrame([f[k] for f in found], columns=Estimate._fields) for k in (0, 1))
    numbers = {}
    with np.errstate(over="ignore"):
        for prefix, fit in (("", ours), ("ml_", plain)):
            for name, key in (("rate_ratio", "value"), ("lower", "lower"), ("upper", "upper")):
                numbers[prefix + name] = np.exp(fit[key].astype(float))
    table = table.assign(**numbers, p_value=ours["p_value"], change=_changes(ours, plain))
    first = ["term", "contrast", "unit", *numbers, "p_value", "p_holm", "change", "verdict"]
    return table[[*first, "variable"]]


def set_aside(fit: Fit) -> pd.DataFrame:
    """Return a row for each line that does not belong."""
    rows, design = np.flatnonzero(~fit.kept), fit.design
    along = np.where(fit.suspects.is_in_clump[rows], fit.robust.clump_columns[rows], -1)
    names = np.array([*(" and ".join(term.variables) for term in design.terms), ""])
    columns = {
        "line": fit.data.table.index[rows],
        "reason": np.where(along < 0, OUTLYING_RESPONSE, LEVERAGE_CLUSTER),
        "column": names[design.owners[along + 1]],
        "count": fit.data.y[rows],
        "expected": np.where(fit.mu[rows] < 1e-6, 0, fit.mu[rows]),
    }
    return pd.DataFrame(columns)
