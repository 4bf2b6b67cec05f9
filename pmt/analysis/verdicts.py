"""The three tables of an answer: its variables, its ratios, and the rows that do not belong."""

import math

import numpy as np
import pandas as pd

from pmt.analysis.fitting import Fit
from pmt.analysis.procedure import Analysis
from pmt.averaged_model import LEVERAGE_CLUSTER, OUTLYING_RESPONSE
from pmt.inference.hypotheses import Estimate

MATTERS, PERHAPS, UNCLEAR, UNKNOWN = "matters", "perhaps", "no clear effect", "not estimable"
LEVEL = 0.05
_LARGEST_LOG = 700
_RATIO_COLUMNS = [
    *("term", "contrast", "unit", "rate_ratio", "lower", "upper"),
    *(
        "ml_rate_ratio",
        "ml_lower",
        "ml_upper",
        "p_value",
        "p_holm",
        "change",
        "verdict",
        "variable",
    ),
]
# In standard errors, and as their ratio: less is no doing of the rows.
_NOTABLE_SHIFT, _WIDER = 0.5, 1.3


def holm(p_values: pd.Series) -> pd.Series:
    """Adjust for the number of tests (Holm, 1979). NaN is no test."""
    order = np.argsort(values := p_values.to_numpy())
    adjusted = np.maximum.accumulate(values[order] * (p_values.count() - np.arange(len(order))))
    return pd.Series(np.minimum(adjusted, 1)[order.argsort()], p_values.index)


def variables(analysis: Analysis) -> pd.DataFrame:
    """Return a row for each, the clearest first. One that a check found pays for the search."""
    effects = analysis.effects
    names, p_values = [own.name for own in effects], np.array([own.p_value for own in effects])
    tried = [analysis.searched.get(name, 1) for name in names]
    adjusted = holm(pd.Series(p_values * tried)).to_numpy(copy=True)
    for place, own in enumerate(effects):
        if len(own.names) > 1:  # if an interaction matters, so do its variables
            is_lower = np.isin(names, own.names) & (adjusted > adjusted[place])
            p_values[is_lower], adjusted[is_lower] = own.p_value, adjusted[place]
    cases = [np.isnan(p_values), adjusted < LEVEL, p_values < LEVEL]
    columns = {
        "variable": names,
        "kind": [own.kind for own in effects],
        "columns": [own.columns for own in effects],
        "df": [own.df for own in effects],
        "p_value": p_values,
        "p_adjusted": adjusted,
        "verdict": np.select(cases, [UNKNOWN, MATTERS, PERHAPS], UNCLEAR),
    }
    order = np.lexsort((np.array(names), p_values))
    return pd.DataFrame({key: np.asarray(own)[order] for key, own in columns.items()})


def _change(ours: Estimate, plain: Estimate) -> str:
    """Say how the conclusion on a ratio differs when no row is set aside."""
    ours_clear, plain_clear = ours.p_value < LEVEL, plain.p_value < LEVEL
    shift = abs(plain.value - ours.value) / ours.std_error
    differs = shift > _NOTABLE_SHIFT or abs(
        math.log(plain.std_error) - math.log(ours.std_error)
    ) > math.log(_WIDER)
    if ours_clear and plain_clear and ours.value * plain.value < 0:
        return "reversed"
    if differs and ours_clear != plain_clear:
        return "hidden" if ours_clear else "spurious"
    return "resized" if ours_clear and shift > 2 else ""


def _ratios_of(estimate: Estimate) -> list[float]:
    return [math.inf if own > _LARGEST_LOG else math.exp(own) for own in estimate[:3]]


def ratios(analysis: Analysis, verdicts: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each term, with its variable's verdict. `ml_` marks the fit to every row."""
    effects, rows, is_same = (
        {own.name: own for own in analysis.effects},
        [],
        analysis.fit.kept.all(),
    )
    for name, adjusted, verdict in zip(
        *(verdicts[k].tolist() for k in ("variable", "p_adjusted", "verdict")), strict=True
    ):
        for own in (effect := effects[name]).contrasts():
            ours = effect.ratio(own, effect.tests)
            plain = ours if is_same else effect.ratio(own, effect.tests_with_every_row)
            numbers = *_ratios_of(ours), *_ratios_of(plain), ours.p_value, adjusted
            rows.append(
                (own.term, own.words, own.unit, *numbers, _change(ours, plain), verdict, name)
            )
    return pd.DataFrame(rows, columns=_RATIO_COLUMNS)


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
