"""Verdicts on the paper's claims. conf/claims.yaml holds the claims and the rules' constants.

"Clearly" means by more than two Monte Carlo standard errors.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pandas as pd
import yaml

from experiments.cli import CONF
from experiments.comparison.results import in_words
from pmt._runtime.targets import Record
from pmt.reporting.numbers import significant, with_error
from pmt.simulation.regression.group import RegressionGroup
from pmt.simulation.summaries.summary import Summary

Claim = Record
NO_DATA, TOO_FEW = "no data", "too few replications"
_GROWTH = "curve", "the MSE at y0 = {to_y0:,} is {value} times that at {from_y0:,}"
_RIVALS = "comparison", "the first estimator's MSE is {value} times the other's"
_HINDSIGHT = "This rule was chosen or changed knowing the results."
_CURVE = ["estimator", "setting", "p", "n", "epsilon"]


class Check(NamedTuple):
    """One case that a claim covers."""

    case: str
    value: float
    mcse: float
    passed: bool
    setting: str = ""  # if the evidence is to be told for each


@dataclass(frozen=True)
class Evidence:
    """What the rules may look at. Any of it may be absent."""

    study: Summary | None
    far: Summary | None  # with y0 far beyond the paper's grid
    held_out: pd.DataFrame | None
    beside_paper: pd.DataFrame | None


Rule = Callable[[Evidence, Claim], Iterator[Check]]
_RULES: dict[str, tuple[Rule, str, tuple[str, str]]] = {}


def read_rules() -> Record:
    """Return the claims, and the constants of their rules."""
    return yaml.safe_load((CONF / "claims.yaml").read_text(encoding="utf-8"))


def subjects(claim: Claim) -> list[str]:
    """Return the estimators that a claim is about, or their quantities."""
    paired = [name for pair in claim.get("pairs", ()) for name in pair]
    return list(claim.get("estimators") or claim.get("quantities") or claim.get("within") or paired)


def _rule(wording: str, measure: tuple[str, str] = ("number", "")) -> Callable[[Rule], Rule]:
    """Register a rule. `wording` says when a check passes.

    `measure` names what one check looks at, and has a clause on its `{value}`. Without a clause,
    the check's case is itself a sentence.
    """

    def register(rule: Rule) -> Rule:
        _RULES[rule.__name__] = rule, wording, measure
        return rule

    return register


def _name(row: pd.Series, keys: tuple[str, ...] = ("p", "n", "epsilon")) -> str:
    levels = ", ".join(f"{RegressionGroup.SYMBOLS.get(key, key)} = {row[key]:g}" for key in keys)
    return f"{in_words(row['estimator'])} on {row['setting'].removesuffix('_far')}, {levels}"


def _in_its_cells(rows: pd.DataFrame, claim: Claim) -> pd.DataFrame:
    at = claim.get("cells", {})
    return rows[(rows[list(at)] == list(at.values())).all(axis=1)]


def _curves(summary: Summary | None, claim: Claim) -> Iterator[tuple[str, pd.DataFrame]]:
    if summary is not None:
        cells = summary.cells.dropna(subset="mse_mcse")
        cells = cells[cells["estimator"].isin(claim["estimators"]) & (cells["epsilon"] > 0)]
        for _, curve in _in_its_cells(cells, claim).groupby(_CURVE, sort=False):
            yield _name(curve.iloc[0]), curve.set_index("y0")


def _of_the_study(evidence: Evidence, claim: Claim) -> pd.DataFrame:
    """Return the cells of the claim's estimators, in the paper's settings."""
    if evidence.study is None:
        return pd.DataFrame(columns=_CURVE)
    cells = evidence.study.cells.dropna(subset="mse_mcse")
    is_meant = cells["estimator"].isin(claim["estimators"])
    return cells[is_meant & cells["setting"].isin(claim["settings"])]


def _ratio(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """Return the ratio of two MSEs, and its MCSE. Taking them as independent overstates that."""
    ratio = top["mse"] / bottom["mse"]
    return ratio, ratio * math.hypot(*(row["mse_mcse"] / row["mse"] for row in (top, bottom)))


def _growth(summary: Summary | None, claim: Claim) -> Iterator[Check]:
    factor, ends = claim.get("factor", 1.0), [claim["to_y0"], claim["from_y0"]]
    for name, curve in _curves(summary, claim):
        if set(ends) <= set(curve.index):
            ratio, error = _ratio(*(curve.loc[y0] for y0 in ends))
            yield Check(name, ratio, error, ratio - 2 * error > factor)


def _far(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    if evidence.far is not None:
        settings = evidence.far.provenance["settings"]
        for name in (k for k, entry in settings.items() if entry["study"]["figure"] == "far"):
            yield from _growth(evidence.far, claim | {"cells": {"setting": name}})


@_rule("MSE at y0 = {to_y0:,} over MSE at {from_y0:,} is clearly above {factor}.", _GROWTH)
def unbounded(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    return _far(evidence, claim)


@_rule("MSE at y0 = {to_y0:,} over MSE at {from_y0:,} is not clearly above {factor}.", _GROWTH)
def bounded(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    return (check._replace(passed=not check.passed) for check in _far(evidence, claim))


@_rule("MSE at y0 = {to_y0} over MSE at {from_y0} is clearly above 1.", _GROWTH)
def increasing(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    return _growth(evidence.study, claim)


@_rule(
    "The least MSE for y0 in {between}, over the least elsewhere, is below 1.",
    ("curve", "the MSE in the dip is {value} times the least elsewhere"),
)
def dip(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    low, high = claim["between"]
    for name, curve in _curves(evidence.study, claim):
        inside = (curve.index >= low) & (curve.index <= high)
        if inside.any() and curve.index.min() < low and curve.index.max() > high:
            least = (curve.loc[curve["mse"][rows].idxmin()] for rows in (inside, ~inside))
            ratio, error = _ratio(*least)
            yield Check(name, ratio, error, ratio < 1)


@_rule(
    "In a contaminated cell, the MSE is at most {factor} times that on clean samples.",
    ("contaminated cell", "the MSE is {value} times that on clean data"),
)
def robust(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    for _, group in _of_the_study(evidence, claim).groupby(_CURVE[:4], sort=False):
        for _, clean in group[group["epsilon"] == 0].iterrows():
            for _, row in group[group["epsilon"] > 0].iterrows():
                ratio, error = _ratio(row, clean)
                name = _name(row, ("p", "n", "epsilon", "y0"))
                yield Check(name, ratio, error, ratio <= claim["factor"], row["setting"])


def _pairs(evidence: Evidence, claim: Claim, clean: bool) -> Iterator[pd.DataFrame]:
    if evidence.study is not None:
        for first, second in claim["pairs"]:
            rows = evidence.study.pairs_of(first, second).dropna(subset="ratio_mcse")
            rows = _in_its_cells(rows[rows["setting"].isin(claim["settings"])], claim)
            yield rows[(rows["epsilon"] == 0) == clean]


@_rule("At the grid's largest y0, the paired ratio of MSEs is clearly below 1.", _RIVALS)
def wins_contaminated(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    for rows in _pairs(evidence, claim, clean=False):
        is_largest = rows["y0"] == rows.groupby("setting")["y0"].transform("max")
        for _, row in rows[is_largest].iterrows():
            is_clear = row["difference"] + 2 * row["difference_mcse"] < 0
            yield Check(_name(row), row["ratio"], row["ratio_mcse"], is_clear)


@_rule("At each y0 from {from_y0}, the paired ratio of MSEs is not clearly above 1.", _RIVALS)
def no_worse(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    for rows in _pairs(evidence, claim, clean=False):
        for _, row in rows[rows["y0"] >= claim["from_y0"]].iterrows():
            is_worse = row["difference"] - 2 * row["difference_mcse"] > 0
            yield Check(_name(row, ("y0",)), row["ratio"], row["ratio_mcse"], not is_worse)


@_rule("In a clean cell, the paired ratio of MSEs is below 1.", _RIVALS)
def wins_clean(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    for rows in _pairs(evidence, claim, clean=True):
        for _, row in rows.iterrows():
            yield Check(_name(row), row["ratio"], row["ratio_mcse"], row["difference"] < 0)


@_rule(
    "On clean samples, MSE at the largest n over MSE at the smallest is clearly below 1.",
    ("design", "the MSE at the largest n is {value} times that at the smallest"),
)
def improves(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    cells = _of_the_study(evidence, claim)
    for _, curve in cells[cells["epsilon"] == 0].sort_values("n").groupby(_CURVE[:3]):
        if len(curve) > 1:
            ratio, error = _ratio(curve.iloc[-1], curve.iloc[0])
            yield Check(_name(curve.iloc[0], ("p",)), ratio, error, ratio + 2 * error < 1)


@_rule(
    "The mean paired difference in held-out median absolute residual is clearly below 0.",
    ("comparison", "the difference in the median residual is {value}"),
)
def predicts_better(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    if evidence.held_out is not None:
        wide = evidence.held_out.pivot(index="split", columns="estimator", values="residual")
        for first, second in claim["pairs"]:
            if {first, second} <= set(wide) and (gap := wide[first] - wide[second]).count() > 1:
                passed = gap.mean() + 2 * gap.sem() < 0
                yield Check(
                    f"{in_words(first)} less {in_words(second)}", gap.mean(), gap.sem(), passed
                )


def _quantities(evidence: Evidence, names: Iterable[str]) -> list[pd.Series]:
    table = evidence.beside_paper
    return (
        [] if table is None else [row for _, row in table[table["quantity"].isin(names)].iterrows()]
    )


@_rule("Ours differs from the paper's number by at most: {limits}.")
def matches(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    for row in _quantities(evidence, list(claim["within"])):
        passed = abs(row.ours - row.paper) <= claim["within"][row.quantity]
        case = f"{in_words(row.quantity)}: we find {row.ours:.5g}, and the paper {row.paper:g}."
        yield Check(case, row.ours, math.nan, passed)


@_rule("The paper's number lies within the range of ours over the bootstrap's seeds.")
def within_spread(evidence: Evidence, claim: Claim) -> Iterator[Check]:
    for row in _quantities(evidence, claim["quantities"]):
        ends = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (row.lowest, row.highest)))
        case = f"{in_words(row.quantity)}: we find {ends}, and the paper {row.paper:g}."
        yield Check(case, row.ours, math.nan, row.lowest <= row.paper <= row.highest)


def _describe(checks: list[Check], unit: str, clause: Callable[..., str]) -> str:
    """Return the evidence in sentences."""
    if not checks or not clause(value=""):
        return " ".join(check.case for check in checks)
    passed = sum(check.passed for check in checks)
    text = f"It holds in {passed} of {len(checks)} {unit}{'s' if len(checks) > 1 else ''}"
    by_setting = [
        f"{sum(results)} of {len(results)} in {setting}"
        for setting in dict.fromkeys(check.setting for check in checks if check.setting)
        for results in [[check.passed for check in checks if check.setting == setting]]
    ]
    sentences = [f"{text}{': ' if by_setting else ''}{', '.join(by_setting)}."]
    if len(checks) <= 4:
        for check in checks:
            value = with_error(check.value, check.mcse).replace("(", "(MCSE ")
            sentences.append(f"For {check.case}, {clause(value=value)}.")
    else:
        values = sorted(check.value for check in checks)
        low, middle, high = (significant(values[i], 2) for i in (0, len(values) // 2, -1))
        sentences.append(f"Typically {clause(value=middle)}; the extremes are {low} and {high}.")
    return " ".join(sentences)


def _fewest_reps(evidence: Evidence, claim: Claim) -> float:
    """Return the fewest replications with an error, among the cells that a claim is about."""
    is_far = claim["rule"] in ("bounded", "unbounded")
    summary = evidence.far if is_far else evidence.study
    if summary is None or claim["rule"] in ("predicts_better", "matches", "within_spread"):
        return math.inf
    cells, names = summary.cells, subjects(claim)
    if is_far:
        entries = summary.provenance["settings"]
        settings = [name for name in entries if entries[name]["study"]["figure"] == "far"]
    else:
        settings = [claim["cells"]["setting"]] if "cells" in claim else claim["settings"]
    cells = cells[cells["estimator"].isin(names) & cells["setting"].isin(settings)]
    return (
        (cells["reps"] - cells["failures"] + cells["unconverged"]).min() if len(cells) else math.inf
    )


def _remark(evidence: Evidence, claim: Claim) -> str:
    """Return the claim's remark with our numbers, if the example has them."""
    if (table := evidence.beside_paper) is not None:
        with contextlib.suppress(KeyError):
            return str(claim["remark"].format_map(table.set_index("quantity")["ours"]))
    return ""


def judge(rules: Record, evidence: Evidence) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each claim, and a row for each of its checks."""
    verdicts, details = [], []
    for claim in (rules | stated for stated in rules["claims"]):
        rule, wording, (unit, clause) = _RULES[claim["rule"]]
        checks = list(rule(evidence, claim))
        passed, verdict = sum(check.passed for check in checks), NO_DATA
        if checks:
            reached = [
                name for name in ("reproduced", "partly") if passed / len(checks) >= claim[name]
            ]
            verdict = [*reached, "not reproduced"][0]
            if _fewest_reps(evidence, claim) < claim["least_reps"]:
                verdict = TOO_FEW
        elif _fewest_reps(evidence, claim) < 2:  # one replication has no Monte Carlo error
            verdict = TOO_FEW
        within = claim.get("within", {})
        limits = ", ".join(f"{limit:g} in {in_words(name)}" for name, limit in within.items())
        check = wording.format(limits=limits, **claim)
        found = _describe(checks, unit, partial(clause.format, **claim))
        verdicts.append(
            {
                "claim": claim["text"],
                "verdict": verdict,
                "passed": f"{passed} of {len(checks)}",
                "check": f"{check} {_HINDSIGHT}" if claim.get("hindsight") else check,
                "evidence (MCSE)": f"{found} {_remark(evidence, claim)}".strip(),
            }
        )
        details += [(claim["text"], *check[:-1]) for check in checks]
    return pd.DataFrame(verdicts), pd.DataFrame(details, columns=["claim", *Check._fields[:-1]])
