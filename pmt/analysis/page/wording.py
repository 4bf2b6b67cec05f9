"""An answer in plain words."""

import math

import pandas as pd

from pmt.analysis.findings import (
    FALSE_DISCOVERY_RATE,
    INTERACTION,
    MATTERS,
    PERHAPS,
    QUANTITY,
    TREND,
    UNKNOWN,
    Findings,
    Shape,
)
from pmt.estimators.averaged_model import OUTLYING_RESPONSE
from pmt.reporting.numbers import significant
from pmt.reporting.plain_text import one_line
from pmt.tables.dataset import listing

_MOST_NAMED, _MOST_LINES, _MOST_RATIOS = 12, 15, 3
_LARGEST = 1e6  # a ratio beyond this, or its inverse, is as good as infinite
_LARGEST_COUNT = 1e9
_CHANGES = {
    "reversed": "reverses the effect of",
    "hidden": "misses the effect of",
    "spurious": "finds an effect that rests on them, for",
    "resized": "gives a clearly different ratio for",
}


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
    if lower <= 1 / _LARGEST and upper >= _LARGEST:
        return "an unknown ratio"
    if ratio in (0, math.inf):
        return f"at least {_ratio(lower, 3)}" if ratio else f"at most {_ratio(upper, 3)}"

    def suffices(digits: int) -> bool:
        low, middle, high, one = (_ratio(v, digits) for v in (lower, ratio, upper, 1))
        return low != middle != high and (one not in (low, high) or lower <= 1 <= upper)

    digits = next(filter(suffices, (3, 4, 5)), 6)
    return "{} ({} to {})".format(*(_ratio(v, digits) for v in (ratio, lower, upper)))


def count(mean: float) -> str:
    """Show an expected count."""
    if mean > _LARGEST_COUNT:
        return "over a billion"
    return "under 0.01" if 0 < mean < 0.01 else significant(mean)


def ratio_name(*, is_binary: bool) -> str:
    """Return what the ratios are called."""
    return "risk ratio" if is_binary else "rate ratio"


def _range(shape: Shape) -> str:
    what = f"{shape['levels']} levels" if shape["levels"] else "a curve"
    ends = (f"{count(mean)} ({where})" for where, mean in shape["extremes"])
    return "{}, whose mean count runs from {} to {}".format(what, *ends)


def _description(
    name: str, shape: Shape, ratios: list[tuple[str, str, str]], clear: set[str]
) -> str:
    """Each of the `ratios` is a term, its contrast and its interval."""
    plain = [ratio for ratio in ratios if ", where " not in ratio[0].removeprefix(name)]
    partners, is_line = shape["partners"], shape["kind"] in (QUANTITY, TREND)
    is_listed = len(plain) <= _MOST_RATIOS and (is_line or shape["levels"] > 0)
    is_split = is_listed and bool(partners) and len(plain) == 1 and len(ratios) <= 1 + _MOST_RATIOS

    def phrase(term: str, contrast: str, shown: str) -> str:
        level = term.removeprefix(name).removeprefix("=").removesuffix(f", {contrast}")
        level, _, where = level.partition(", where ")
        contrast = contrast.replace("1 against 0", "for 1 against 0") if not level else contrast
        text = f"{shown} for {level} {contrast}" if level else f"{shown} {contrast}"
        return f"{text}, where {where}" if where else text

    if is_split:
        return "; ".join(phrase(*ratio) for ratio in ratios[1:])
    found = "; ".join(phrase(*ratio) for ratio in plain) if is_listed else _range(shape)
    is_sure = all(":".join(sorted([name, partner])) in clear for partner in partners)
    tail = f"; it {'depends' if is_sure else 'may depend'} on {listing(partners)}"
    return found + (tail if partners else "")


def descriptions(findings: Findings) -> dict[str, str]:
    """Return each variable's effect, in one line."""
    variables, shapes = findings["variables"], findings["shapes"]
    clear = set(variables["variable"][variables["verdict"] == MATTERS])
    ratios: dict[str, list[tuple[str, str, str]]] = {name: [] for name in shapes}
    for row in findings["ratios"].itertuples():
        shown = interval(row.rate_ratio, row.lower, row.upper)
        ratios[row.variable].append((row.term, row.contrast, shown))
    described = variables["variable"][
        (variables["kind"] != INTERACTION) & (variables["columns"] > 0)
    ]
    return dict.fromkeys(shapes, "") | {
        name: _description(name, shapes[name], ratios[name], clear) for name in described
    }


def _what_matters(findings: Findings) -> list[str]:
    """Return a line for each variable that does, or perhaps does."""
    variables, effects = findings["variables"], descriptions(findings)
    single, kind = (
        variables[variables["kind"] != INTERACTION],
        ratio_name(is_binary=findings["is_binary"]),
    )
    what = findings["response"] + (f" per {findings['exposure']}" if findings["exposure"] else "")
    clear, perhaps, unknown = (
        single["variable"][single["verdict"] == v] for v in (MATTERS, PERHAPS, UNKNOWN)
    )

    def listed(names: pd.Series) -> list[str]:
        more = [f"- and {len(names) - _MOST_NAMED} more."] if len(names) > _MOST_NAMED else []
        return [f"- {name}: {effects[name]}." for name in names[:_MOST_NAMED]] + more

    lines = [f"No variable clearly matters for {what}."] if len(unknown) < len(single) else []
    if len(clear):
        lines = [f"What matters for {what}, as {kind}s with 95% intervals:", *listed(clear)]
    if len(perhaps):
        tests = variables["p_value"].count()
        lines += [
            f"These perhaps do, though among {tests} tests it could be chance:",
            *listed(perhaps),
        ]
    if len(unknown):
        lines += [f"The table cannot tell the effect of {listing(unknown, _MOST_NAMED)}."]
    if len(clear) or len(perhaps):
        higher = "a risk that is" if findings["is_binary"] else "counts that are"
        lines += [f"A ratio of 1.2 means {higher} 20% higher, when the other variables are equal."]
    return lines


def _on_a_wide_table(findings: Findings) -> list[str]:
    if not findings["is_selected"]:
        return []
    lines = [
        "The table has too few rows for all its columns, so some were selected first. Each was "
        "then tested beside those and the ones that go with it, and the correction counts them all."
    ]
    if found := findings["discoveries"]:
        names, explained = found["variables"]["variable"], found["explained"]
        claims = f"finds {listing(names, _MOST_NAMED)}" if len(names) else "finds no variable"
        share = f"{explained:.0%}" if explained >= 0.005 else "none"
        lines += [
            f"A robust model that weighs all the columns together {claims}, at a false discovery "
            f"rate of {FALSE_DISCOVERY_RATE:.0%}. On rows that it was not fitted to, it explains "
            f"{share} of the deviance."
        ]
    return lines


def _consequences(ratios: pd.DataFrame) -> str:
    names = ratios.groupby("change")["variable"].unique().drop("", errors="ignore")
    changes = [f"{_CHANGES[kind]} {listing(found, _MOST_NAMED)}" for kind, found in names.items()]
    if changes:
        return f"Those rows change the conclusions: a fit that keeps them {'; and '.join(changes)}."
    ours, plain = ((ratios[f"{k}lower"] > 1) | (ratios[f"{k}upper"] < 1) for k in ("", "ml_"))
    border = ratios["variable"][(ours != plain) & (ratios["verdict"] == MATTERS)].unique()
    text = "Those rows change no conclusion: a fit that keeps them finds the same effects"
    return (
        text
        + (
            f", but for the borderline case of {listing(border, _MOST_NAMED)}"
            if len(border)
            else ""
        )
        + "."
    )


def _rows(findings: Findings) -> list[str]:
    """Say which rows do not belong, and what that changes."""
    aside = findings["set_aside"]
    if aside.empty:
        return ["Every row belongs: none was set aside, so none changes a conclusion."]
    verbs = "does not belong, and was" if len(aside) == 1 else "do not belong, and were"
    text = f"{len(aside):,} of the {findings['lines']:,} rows {verbs} set aside."
    responses = aside[aside["reason"] == OUTLYING_RESPONSE]
    is_high = responses["count"] > responses["expected"]
    groups = {
        "A count far above what the other rows predict": responses[is_high],
        "A count far below what the other rows predict": responses[~is_high],
    }
    for column, cluster in aside.drop(responses.index).groupby("column"):
        groups[f"Far out along {column}, and at odds with the trend of the other rows"] = cluster
    for why, rows in groups.items():
        if len(rows):
            text += (
                f" {why}: line{'s' if len(rows) > 1 else ''} {listing(rows['line'], _MOST_LINES)}."
            )
    return [text, _consequences(findings["ratios"])]


def headline(findings: Findings) -> list[str]:
    """Return the cautions that come before all else."""
    return [f"Caution: {line}" for line in findings["faults"] + findings["doubts"]]


def paragraphs(findings: Findings) -> list[str]:
    """Return the answer without its cautions."""
    return [
        *_what_matters(findings),
        *_on_a_wide_table(findings),
        *findings["remarks"],
        *_rows(findings),
    ]


def text(findings: Findings) -> str:
    """Return the whole answer."""
    hints = (f"Caution: {line}" for line in findings["hints"])
    return "\n".join(map(one_line, (*headline(findings), *paragraphs(findings), *hints)))
