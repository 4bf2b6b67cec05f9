"""What reproduced, in words; the verdicts behind that; and every cell at a glance."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas

from experiments.paper import claims
from experiments.paper.claims import NO_DATA, Evidence
from pmt._runtime.files import write_atomically
from pmt.reporting import drawing
from pmt.reporting.items import Figure, Section
from pmt.reporting.looks import Look, looks_of
from pmt.reporting.numbers import replications, significant
from pmt.reporting.plain_text import csv_text
from pmt.reporting.table import Table
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.summaries.summary import Summary

READINGS = "results/readings"
TITLE = "Robust penalized Poisson regression"
DESIGNS = (
    "MT is their estimator, ML is maximum likelihood, and RQL is robust quasi-likelihood. "
    "There are three designs of "
    "Poisson counts, with n rows and p covariates. In AVY (small counts) and AVY2 (larger ones), "
    "the covariates are normal, one matters, and a share ε of the rows moves to one far point, "
    "with the response y₀. In AMR the covariates are uniform, three matter, p is often above n, "
    "and a share ε of the responses has y₀ times its mean. MSE is the mean squared error of the "
    "coefficients, the intercept included. A cell is one choice of design, n, p, ε and y₀."
)
LEAD = f"A reproduction of Valdora and Agostinelli, arXiv:2312.04661. {DESIGNS}"
_ORACLE = "The oracle is ML on the true variables and the sample without outliers."
_GRADES = ("reproduced", "partly", "not reproduced")
_NO_BETTER = 0.8  # a ratio of MSEs above this is about as bad
_HARM = 3  # outliers harm an estimator if they multiply its MSE by this
_LARGE_OUTLIERS = 10  # times the mean, in AMR
_LEVERAGE = ["AVY", "AVY2"]


def over_oracle(study: Summary) -> pd.DataFrame:
    """Return the cells with the `ratio` of each estimator's MSE to the oracle's."""
    cells = study.cells.dropna(subset="mse")
    is_oracle = cells["estimator"] == "oracle"
    cells = cells[~is_oracle].merge(cells.loc[is_oracle, [*CELL, "mse"]], on=CELL)
    return cells.assign(ratio=cells["mse_x"] / cells["mse_y"])


def _on_the_papers_estimators(study: Summary) -> Iterator[str]:
    pairs = study.pairs_of("mt_lasso", "ml_lasso").dropna(subset="ratio")
    dirty = pairs[pairs["epsilon"] > 0]
    if len(amr := dirty[(dirty["setting"] == "AMR") & (dirty["y0"] >= _LARGE_OUTLIERS)]):
        yield (
            f"MT resists outlying responses. On AMR with y₀ of {_LARGE_OUTLIERS} or more, ML "
            f"lasso's MSE is {significant(1 / amr['ratio'].median(), 2)} times MT lasso's in the "
            "median cell."
        )
    ml = study.cells[
        (study.cells["estimator"] == "ml_lasso") & study.cells["setting"].isin(_LEVERAGE)
    ]
    ml = ml.merge(ml.loc[ml["epsilon"] == 0, [*CELL[:3], "mse"]], on=CELL[:3])
    harmed = ml.loc[ml["mse_x"] >= _HARM * ml["mse_y"], CELL]
    if len(dirty) and len(avy := dirty.merge(harmed)):
        yield (
            f"Leverage points are another matter. In {len(avy)} cells of AVY and AVY2, they at "
            f"least triple ML lasso's MSE. In {(avy['ratio'] > _NO_BETTER).sum()} of those, MT "
            f"lasso is not even {1 - _NO_BETTER:.0%} better than ML lasso."
        )
    if len(clean := pairs[pairs["epsilon"] == 0]):
        ratio = clean["ratio"].median()
        yield f"On clean data, MT lasso's MSE is {ratio:.2f} times ML lasso's in the median cell."


def _draw_ratios(cells: pd.DataFrame, looks: dict[str, Look]) -> Canvas:
    names = list(cells.groupby("estimator")["ratio"].median().sort_values().index)
    settings = cells.groupby("setting", sort=False)
    figure, axes = drawing.panels(1, len(settings), 0.36 * len(names) + 0.3, sharey=True)
    jitter = np.random.default_rng(0)
    for ax, (setting, panel) in zip(axes[0], settings, strict=True):
        for name, rows in panel.groupby("estimator"):
            place, is_clean = names.index(name), rows["epsilon"] == 0
            heights = place + jitter.uniform(-0.3, 0.3, len(rows))
            dots = {"color": looks[name].colour, "alpha": 0.45, "linewidths": 0}
            ax.scatter(rows["ratio"][~is_clean], heights[~is_clean], 7, **dots)
            ax.scatter(
                rows["ratio"][is_clean], heights[is_clean], 9, "k", marker="x", linewidths=0.6
            )
            ax.vlines(rows["ratio"].median(), place - 0.42, place + 0.42, "black", linewidth=1.3)
        ax.axvline(1, color="0.35", linestyle="--", linewidth=0.8)
        drawing.log_axis(ax, "x", pd.concat([panel["ratio"], pd.Series([1.0])]))
        ax.set(title=setting, xlabel="MSE over the oracle's")
    labels = [looks[name].label for name in names]
    axes[0, 0].set(yticks=range(len(names)), yticklabels=labels, ylim=(len(names) - 0.5, -0.5))
    figure.suptitle(f"Every estimator in every cell ({replications(cells)})")
    return figure


def _ratio_table(cells: pd.DataFrame, looks: dict[str, Look]) -> Table:
    by = ["estimator", "setting"]
    data = cells.groupby(by, sort=False)["ratio"].agg(["median", "max"])
    clean = cells[cells["epsilon"] == 0].groupby(by)["ratio"].max()
    data = data.assign(worst_clean=clean).rename(columns={"max": "worst"}).reset_index()
    rows: dict[str, dict[str | tuple[str, str], str]] = {}
    for row in data.to_dict("records"):
        line = rows.setdefault(row["estimator"], {"estimator": looks[row["estimator"]].label})
        for key in ("median", "worst", "worst_clean"):
            line[row["setting"], key.replace("_", " ")] = significant(row[key])
    caption = "MSE over the oracle's: in the median cell, the worst, and the worst clean one."
    return Table("over_oracle", caption, pd.DataFrame(rows.values()).fillna(""), data)


def at_a_glance(study: Summary, text: str = "") -> Section:
    """Return every estimator's error over the oracle's, in every cell."""
    items: list[Figure | Table] = []
    if len(cells := over_oracle(study)):
        looks = looks_of(study.provenance["estimators"])
        caption = "Each dot is a contaminated cell, and each cross a clean one. Bars are medians."
        figure = Figure("over_oracle", caption, partial(_draw_ratios, cells, looks))
        items = [figure, _ratio_table(cells, looks)]
    return Section("Every estimator at a glance", f"{_ORACLE} {text}".strip(), items)


def _resting_on_our_reading(table: pd.DataFrame, readings: pd.DataFrame) -> list[str]:
    """Return a line for each claim that falls short here, and is reproduced under a reading."""
    falls_short = readings["claim"].isin(table["claim"][table["verdict"].isin(_GRADES[1:])])
    is_mended = ~readings["our reading, on these cells"].str.startswith(_GRADES[0])
    rows = readings[falls_short & is_mended & (readings["verdict"] == _GRADES[0])]
    labels = rows.groupby("claim", sort=False)["reading"].agg("; ".join)
    lines = [f"- {claim} (Reproduced with: {label}.)" for claim, label in labels.items()]
    lead = f"Of these verdicts, {len(lines)} rest on how we read the paper where it is silent:"
    return [lead, *lines] if lines else []


def _opening(table: pd.DataFrame, study: Summary | None, caveats: list[str]) -> Section:
    """Say in a few sentences what reproduced, and what did not."""
    claims_of = {grade: list(table["claim"][table["verdict"] == grade]) for grade in _GRADES}
    whole, partly, failed = map(len, claims_of.values())
    lines = ["These results are too few for a verdict on any of the paper's claims."]
    if judged := whole + partly + failed:
        lines = [
            f"We checked {judged} of the paper's claims: {whole} reproduced, {partly} did in part, "
            f"and {failed} did not. The evidence for each is in Table A1."
        ]
    lines += [" ".join(_on_the_papers_estimators(study))] if study else []
    for grade, lead in {
        "not reproduced": "did not reproduce",
        "partly": "hold only in part",
    }.items():
        if claims_of[grade]:
            lines += [f"These claims {lead}:", *(f"- {k}" for k in claims_of[grade])]
    return Section("What reproduced", "\n".join(filter(None, lines + caveats)), stands_alone=True)


def _readings_table(readings: pd.DataFrame, order: list[str]) -> Table:
    readings = readings.sort_values("claim", key=lambda c: c.map(order.index), kind="stable")
    caption = (
        "The claims under other readings of the paper. These were chosen knowing the main "
        f"results. They rest on {readings['reps'].max()} replications of the clean cells and of "
        "a few contaminated curves, so our own reading is judged again on the same cells."
    )
    shown = readings.drop(columns="reps")
    shown["claim"] = shown["claim"].mask(shown["claim"].duplicated(), "")
    return Table("readings", caption, shown, readings, prose=True, graded=_GRADES, folded=True)


def verdicts(out: Path, evidence: Evidence) -> tuple[Section, list[Section]]:
    """Judge the claims, and write their checks. Return the opening, and the detailed sections.

    Those have the verdicts under the other readings in `out` too.
    """
    rules = claims.read_rules()
    table, checks = claims.judge(rules, evidence)
    write_atomically(out / "results" / "claim_checks.csv", csv_text(checks, 6))
    caption = (
        f"The paper's claims. One is reproduced if {rules['reproduced']:.0%} of its checks pass, "
        f"and partly if {rules['partly']:.0%} do; a claim about 'most' needs a majority, or a "
        "quarter. 'Clearly' means by more than two Monte Carlo standard errors (MCSE). A verdict "
        f"needs {rules['least_reps']} replications."
    )
    others: list[Figure | Table] = []
    caveats: list[str] = []
    if (path := out / READINGS / "verdicts.csv").exists():
        readings = pd.read_csv(path, keep_default_na=False)
        readings = readings[readings["claim"].isin(table["claim"])]
        words = (readings["reading"] + ": " + readings["verdict"]).groupby(readings["claim"])
        table.insert(3, "under other readings", table["claim"].map(words.agg("; ".join)).fillna(""))
        others = [_readings_table(readings, list(table["claim"]))]
        caveats = _resting_on_our_reading(table, readings)
    shown = table["verdict"] != NO_DATA
    text = f"These results do not bear on {(~shown).sum()} more claims." if not shown.all() else ""
    brief = table[["claim", "verdict", "evidence (MCSE)"]].rename(
        columns={"evidence (MCSE)": "evidence"}
    )
    rest = table.drop(columns=["verdict", "passed", "evidence (MCSE)"])
    how = (
        "How each claim is checked"
        + (", and its verdicts under other readings" if others else "")
        + "."
    )
    tables: list[Figure | Table] = [
        Table("verdicts", caption, brief[shown], table, prose=True, graded=_GRADES),
        Table("verdict_checks", how, rest[shown], rest, prose=True, folded=True),
    ]
    return _opening(table, evidence.study, caveats), [
        Section("The verdicts, claim by claim", text, tables if shown.any() else []),
        Section("Other readings", "Where the paper is silent, we had to choose.", others),
    ]
