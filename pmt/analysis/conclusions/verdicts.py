"""The three tables of an answer: its variables, its ratios, and the rows that do not belong."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmt.analysis.conclusions import means
from pmt.analysis.findings import FACTOR, LEVEL, MATTERS, PERHAPS, UNCLEAR, UNKNOWN, Shape
from pmt.analysis.model.effects import Contrast, Effect
from pmt.analysis.model.model_fit import CheckedFit
from pmt.analysis.model.terms import Term
from pmt.estimators.averaged_model import LEVERAGE_CLUSTER, OUTLYING_RESPONSE
from pmt.inference.hypotheses import RatioEstimate

_LARGEST_LOG = 700
_RATIO_COLUMNS = [
    *("term", "contrast", "unit", "rate_ratio", "lower", "upper"),
    *("ml_rate_ratio", "ml_lower", "ml_upper"),
    *("p_value", "p_holm", "change", "verdict", "variable"),
]
# In standard errors, and as their ratio: less is no doing of the rows.
_NOTABLE_SHIFT, _WIDER = 0.5, 1.3


@dataclass(frozen=True)
class Tested:
    """What is kept of an `Effect`, whose own fit is too large to keep."""

    names: tuple[str, ...]
    terms: list[Term]
    controls: list[Term]
    shape: Shape
    p_value: float
    columns: int
    df: float
    ratios: list[
        tuple[Contrast, RatioEstimate, RatioEstimate]
    ]  # on the rows that belong, and on all
    pairs: dict[str, Any] | None

    @property
    def name(self) -> str:
        """The name of the variable or of the interaction."""
        return ":".join(self.names)

    @classmethod
    def of(cls, effect: Effect) -> "Tested":
        """Test an effect, and estimate its ratios."""
        contrasts, shape, test, pairs = effect.contrasts(), means.shape(effect), effect.test(), None
        ours = plain = [effect.ratio(contrast, effect.tests) for contrast in contrasts]
        if shape["levels"] > 2 and (
            effect.kind == FACTOR or effect.name in effect.variables.levels
        ):
            pairs = means.pairs(effect, np.asarray(effect.steps(effect.name)))
        if not effect.fit.kept.all():
            del effect.tests  # so that the two fits need not be in memory together
            tests = effect.fit.tests_on(effect.design, every_row=True)
            plain = [effect.ratio(contrast, tests) for contrast in contrasts]
        ratios = list(zip(contrasts, ours, plain, strict=True))
        return cls(effect.names, effect.terms, effect.controls, shape, *test, ratios, pairs)


def holm(p_values: pd.Series) -> pd.Series:
    """Return p-values adjusted for their number (Holm, 1979). NaN counts as no test."""
    order = np.argsort(values := p_values.to_numpy())
    adjusted = np.maximum.accumulate(values[order] * (p_values.count() - np.arange(len(order))))
    return pd.Series(np.minimum(adjusted, 1)[order.argsort()], p_values.index)


def variables(effects: list[Tested], searched: dict[str, int]) -> pd.DataFrame:
    """Return a row for each effect, the clearest first.

    One that a check found pays for the number of terms that were `searched`.
    """
    names, p_values = [k.name for k in effects], np.array([k.p_value for k in effects])
    tried = [searched.get(name, 1) for name in names]
    adjusted = holm(pd.Series(p_values * tried)).to_numpy(copy=True)
    for place, effect in enumerate(effects):
        if len(effect.names) > 1:  # if an interaction matters, so do its variables
            is_lower = np.isin(names, effect.names) & (adjusted > adjusted[place])
            p_values[is_lower], adjusted[is_lower] = effect.p_value, adjusted[place]
    cases = [np.isnan(p_values), adjusted < LEVEL, p_values < LEVEL]
    columns = {
        "variable": names,
        "kind": [effect.shape["kind"] for effect in effects],
        "columns": [effect.columns for effect in effects],
        "df": [effect.df for effect in effects],
        "p_value": p_values,
        "p_adjusted": adjusted,
        "verdict": np.select(cases, [UNKNOWN, MATTERS, PERHAPS], UNCLEAR),
    }
    order = np.lexsort((np.array(names), p_values))
    return pd.DataFrame({key: np.asarray(column)[order] for key, column in columns.items()})


def _change(ours: RatioEstimate, plain: RatioEstimate, *, matters: bool, terms: int) -> str:
    """Say how the conclusion on a ratio differs when no row is set aside.

    Only an effect that one of the two fits can claim, among so many `terms`, is a conclusion.
    """
    if not (matters or plain.p_value < LEVEL / terms):
        return ""
    ours_clear, plain_clear = ours.p_value < LEVEL, plain.p_value < LEVEL
    shift = abs(plain.value - ours.value) / ours.std_error
    is_wider = max(plain.std_error, ours.std_error) > _WIDER * min(plain.std_error, ours.std_error)
    if ours_clear and plain_clear and ours.value * plain.value < 0:
        return "reversed"
    if (shift > _NOTABLE_SHIFT or is_wider) and ours_clear != plain_clear:
        return "hidden" if ours_clear else "spurious"
    return "resized" if ours_clear and shift > 2 else ""


def _ratios_of(estimate: RatioEstimate) -> list[float]:
    return [math.inf if log > _LARGEST_LOG else math.exp(log) for log in estimate[:3]]


def ratios(effects: list[Tested], verdicts: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each term, with its variable's verdict. `ml_` marks the fit to every row."""
    by_name, rows = {effect.name: effect for effect in effects}, []
    terms = sum(len(effect.ratios) for effect in effects)
    for name, adjusted, verdict in verdicts[["variable", "p_adjusted", "verdict"]].to_numpy():
        for contrast, ours, plain in by_name[name].ratios:
            numbers = *_ratios_of(ours), *_ratios_of(plain), ours.p_value, adjusted
            change = _change(ours, plain, matters=verdict == MATTERS, terms=terms)
            rows.append(
                (contrast.term, contrast.words, contrast.unit, *numbers, change, verdict, name)
            )
    return pd.DataFrame(rows, columns=_RATIO_COLUMNS)


def set_aside(fit: CheckedFit) -> pd.DataFrame:
    """Return a row for each line that does not belong."""
    lines = fit.data.row_of_line[~fit.kept[fit.data.row_of_line]]
    rows = lines.to_numpy()
    along = fit.first.cluster_terms[rows]
    names = np.array([*(" and ".join(term.variables) for term in fit.design.terms), ""])
    columns = {
        "line": lines.index,
        "reason": np.where(along < 0, OUTLYING_RESPONSE, LEVERAGE_CLUSTER),
        "column": names[along],
        "count": fit.data.y[rows],
        "expected": np.where(fit.mu[rows] < 1e-6, 0, fit.mu[rows]),
    }
    return pd.DataFrame(columns)
