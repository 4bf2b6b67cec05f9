"""An answer in plain words."""

import math

import numpy as np
import pandas as pd

from pmt.analysis import diagnostics
from pmt.analysis.effects import Effect
from pmt.analysis.fitting import Fit
from pmt.analysis.procedure import Analysis
from pmt.analysis.terms import INTERACTION, QUANTITY, TREND
from pmt.analysis.verdicts import MATTERS, PERHAPS, UNKNOWN
from pmt.averaged_model import OUTLYING_RESPONSE
from pmt.publishing.numbers import significant
from pmt.tabular.dataset import listing

_MOST_NAMED, _MOST_LINES, _MOST_RATIOS = 12, 15, 3
_LARGEST = 1e6  # a ratio beyond this, or its inverse, is as good as infinite
_CHANGES = {
    "reversed": "reverses the effect of",
    "hidden": "misses the effect of",
    "spurious": "finds an effect that rests on them, for",
    "resized": "gives a clearly different ratio for",
}
_OPTIONS = {
    "mt": "MT",
    "ml": "ML",
    "rql": "RQL",
    "nb": "NB",
    "slopes": "number of slopes",
    "lower": "lower bound",
    "upper": "upper bound",
    "converged": "converged splits",
}


def in_words(key: str) -> str:
    """Spell out the key of an estimator or of its quantity, such as `mt_lasso_lower`."""
    return " ".join(_OPTIONS.get(part, part) for part in key.split("_"))


def _ratio(value: float, digits: int) -> str:
    if not 1 / _LARGEST < value < _LARGEST:
        return "infinity" if value > 1 else "0"
    places = max(digits - 1 - math.floor(math.log10(value)), 0)
    return f"{float(f'{value:.{digits}g}'):,.{places}f}"


def interval(ratio: float, lower: float, upper: float) -> str:
    """Show a ratio and its interval, with enough digits to tell them apart, and from 1."""
    if pd.isna(ratio):
        return "n/a"
    if pd.isna(lower):
        return f"{_ratio(ratio, 3)} (no interval)"
    if ratio in (0, math.inf):
        return f"at least {_ratio(lower, 3)}" if ratio else f"at most {_ratio(upper, 3)}"

    def suffices(digits: int) -> bool:
        low, middle, high, one = (_ratio(v, digits) for v in (lower, ratio, upper, 1))
        return low != middle != high and (one not in (low, high) or lower <= 1 <= upper)

    digits = next(filter(suffices, (3, 4, 5)), 6)
    return "{} ({} to {})".format(*(_ratio(v, digits) for v in (ratio, lower, upper)))


def count(mean: float) -> str:
    """Show an expected count."""
    return "under 0.01" if 0 < mean < 0.01 else significant(mean)


def _range(effect: Effect) -> str:
    means = effect.expected({}, with_band=False)
    at = "at " * (effect.name not in effect.variables.levels and not effect.is_of_months)
    ends = (
        f"{count(row.mean)} ({at}{effect.label(effect.name, row.value)})"
        for row in means.sort_values("mean", kind="stable").iloc[[0, -1]].itertuples()
    )
    what = "a curve" if effect.steps(effect.name) is None else f"{len(means)} levels"
    return "{}, whose mean count runs from {} to {}".format(what, *ends)


def _description(effect: Effect, ratios: list[tuple[str, str, str]], clear: set[str]) -> str:
    """Each of the `ratios` is a term, its contrast and its interval."""
    if effect.kind == INTERACTION or not effect.columns:
        return ""
    plain = [own for own in ratios if ", where " not in own[0].removeprefix(effect.name)]
    is_listed = len(plain) <= _MOST_RATIOS and (
        effect.kind in (QUANTITY, TREND) or effect.steps(effect.name) is not None
    )
    is_split = (
        is_listed and bool(effect.partners) and len(plain) == 1 and len(ratios) <= 1 + _MOST_RATIOS
    )

    def text(term: str, contrast: str, shown: str) -> str:
        level = term.removeprefix(effect.name).removeprefix("=").removesuffix(f", {contrast}")
        level, _, where = level.partition(", where ")
        contrast = contrast.replace("1 against 0", "for 1 against 0") if not level else contrast
        return (
            f"{shown} {f'for {level} ' * bool(level)}{contrast}{f', where {where}' * bool(where)}"
        )

    if is_split:
        return "; ".join(text(*own) for own in ratios[1:])
    found = "; ".join(text(*own) for own in plain) if is_listed else _range(effect)
    is_sure = all(":".join(sorted([effect.name, name])) in clear for name in effect.partners)
    tail = f"; it {'depends' if is_sure else 'may depend'} on {listing(effect.partners)}"
    return found + tail * bool(effect.partners)


def descriptions(analysis: Analysis, ratios: pd.DataFrame, clear: set[str]) -> pd.Series:
    """Return each variable's effect, in one line."""
    own: dict[str, list[tuple[str, str, str]]] = {effect.name: [] for effect in analysis.effects}
    for row in ratios.itertuples():
        own[row.variable].append(
            (row.term, row.contrast, interval(row.rate_ratio, row.lower, row.upper))
        )
    return pd.Series(
        {k.name: _description(k, own[k.name], clear) for k in analysis.effects}, dtype=object
    )


def what_matters(analysis: Analysis, variables: pd.DataFrame, effects: pd.Series) -> list[str]:
    """Return a line for each variable that does, or perhaps does."""
    data, single = analysis.fit.data, variables[variables["kind"] != INTERACTION]
    what = data.response + "".join(f" per {v}" for k, v in data.roles.items() if k == "exposure")
    clear, perhaps, unknown = (
        single["variable"][single["verdict"] == v] for v in (MATTERS, PERHAPS, UNKNOWN)
    )

    def listed(names: pd.Series) -> list[str]:
        more = [f"- and {len(names) - _MOST_NAMED} more."] * (len(names) > _MOST_NAMED)
        return [f"- {name}: {effects[name]}." for name in names[:_MOST_NAMED]] + more

    lines = [f"No variable clearly matters for {what}."] * (len(unknown) < len(single))
    if len(clear):
        lines = [f"What matters for {what}, as rate ratios with 95% intervals:", *listed(clear)]
    if len(perhaps):
        tests = variables["p_value"].count()
        lines += [
            f"These perhaps do, though among {tests} tests it could be chance:",
            *listed(perhaps),
        ]
    if len(unknown):
        lines += [f"The table cannot tell the effect of {listing(unknown, _MOST_NAMED)}."]
    if len(clear) or len(perhaps):
        lines += [
            "A ratio of 1.2 means counts that are 20% higher, when the other variables are equal."
        ]
    if analysis.is_selected:
        lines += [
            f"With {len(single):,} variables for {len(data.y):,} rows, some were selected first. "
            "Each was then tested beside those and the ones that go with it, and the correction "
            "counts them all."
        ]
    return lines


def dispersion(fit: Fit) -> str:
    """Say how the counts vary."""
    weights = fit.quasi.units.weights
    if zeros := np.average(fit.extra_zeros[fit.kept], weights=weights):
        return (
            f"There are more zeros than counts usually have: about {zeros:.0%} of the rows are "
            "extra zeros. The ratios are of the overall mean, with those zeros in it."
        )
    if fit.tests.dispersion < 1:
        return (
            "The counts are underdispersed: their variance is "
            f"{significant(fit.tests.dispersion, 2)} times Poisson's. The intervals allow for that."
        )
    if not diagnostics.is_overdispersed(fit):
        if diagnostics.missed_zeros(fit):
            return "The counts are not overdispersed, but Poisson counts would have zeros."
        return "The counts are not overdispersed: they vary about as Poisson counts do."
    mean, excess = np.average(fit.quasi.mu, weights=weights), fit.quasi.excess
    return (
        f"The counts are overdispersed: at their mean of {significant(mean)}, the variance is "
        f"{significant(1 + mean * excess, 2)} times Poisson's. The fit allows for that, as a "
        f"negative binomial of size {significant(1 / excess, 2)}."
    )


def _consequences(ratios: pd.DataFrame) -> str:
    names = ratios.groupby("change")["variable"].unique().drop("", errors="ignore")
    changes = [f"{_CHANGES[kind]} {listing(own, _MOST_NAMED)}" for kind, own in names.items()]
    if changes:
        return f"Those rows change the conclusions: a fit that keeps them {'; and '.join(changes)}."
    ours, plain = ((ratios[f"{k}lower"] > 1) | (ratios[f"{k}upper"] < 1) for k in ("", "ml_"))
    border = ratios["variable"][ours != plain].unique()
    text = "Those rows change no conclusion: a fit that keeps them finds the same effects"
    return (
        text
        + f", but for the borderline case of {listing(border, _MOST_NAMED)}" * bool(len(border))
        + "."
    )


def rows(fit: Fit, aside: pd.DataFrame, ratios: pd.DataFrame) -> list[str]:
    """Say which rows do not belong, and what that changes."""
    if aside.empty:
        return ["Every row belongs: none was set aside, so none changes a conclusion."]
    verbs = "does not belong, and was" if len(aside) == 1 else "do not belong, and were"
    text = f"{len(aside):,} of the {len(fit.data.y):,} rows {verbs} set aside."
    responses = aside[aside["reason"] == OUTLYING_RESPONSE]
    is_high = responses["count"] > responses["expected"]
    groups = {
        "A count far above what the other rows predict": responses[is_high],
        "A count far below what the other rows predict": responses[~is_high],
    }
    for column, clump in aside.drop(responses.index).groupby("column"):
        groups[f"Far out along {column}, and at odds with the trend of the other rows"] = clump
    for why, own in groups.items():
        if len(own):
            text += f" {why}: line{'s' * (len(own) > 1)} {listing(own['line'], _MOST_LINES)}."
    return [text, _consequences(ratios)]
