"""The page, the figure and the tables of the lottery."""

import json
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure as Canvas

from experiments.beyond.lottery import summary
from experiments.beyond.lottery.designs import FAMILIES
from experiments.beyond.lottery.rivals import FDR, LABELS, MOST_LTS_CELLS
from experiments.beyond.lottery.study import first_fits
from pmt._runtime.files import write_atomically
from pmt._runtime.targets import Record
from pmt.reporting import drawing
from pmt.reporting.items import Figure, Section
from pmt.reporting.numbers import percent, with_error
from pmt.reporting.page import BESIDE, write_page
from pmt.reporting.plain_text import csv_text
from pmt.reporting.table import Table
from pmt.simulation.study import Study
from pmt.simulation.summaries.summarising import Request

FOLDER, STORE = "results/lottery", "results/raw/_lottery"
_PUBLISHED_REPS, _WORST = 200, 8
_LOOKS = {
    "mt": ("#0072B2", "^"),
    "lasso": ("#D55E00", "s"),
    "abess": ("#009E73", "D"),
    "susie": ("#CC79A7", "v"),
    "sparse_lts": ("#E69F00", "P"),
}
_DESIGNS = (
    "Each design has 50 to 1,500 rows, 8 to 1,200 variables and 1 to 40 effects. In 15% of them "
    "every quantity has a small effect too, and in 15% the difference of two correlated columns "
    "has one. The columns are "
    "a chain of correlated normals, tight blocks, driven by three latent variables, binary, "
    "skewed, or partly factors. In two thirds of the designs, 2 to 12% of the rows are spoiled: "
    "by one multiple of the mean, a spread of multiples, a code such as 999, swapped responses, "
    "or a cluster of leverage points; or cells of X have typos. For labels, the first two kinds "
    "flip them. Nearly half of the designs also breach an assumption about the rows: the noise has "
    "a long tail, or is four times as wide in a fifth of the rows; the rows come in 30 groups, or "
    "in time, with half of the variables changing as slowly; or they have sampling weights.\n"
    "The loss is the squared error of the linear predictor on 500 new, clean rows; for labels, "
    "that of the probability. The rivals get a factor's dummies. Sparse LTS runs only on tables "
    f"of up to {MOST_LTS_CELLS:,} cells. A rival's failed fit counts as the best constant, and one "
    "of ours as ten times that."
)


def _draw(ratios: pd.DataFrame) -> Canvas:
    kinds, families = pd.Index(ratios["kind"].unique()), ratios["family"].unique()
    figure, axes = drawing.panels(
        1, len(families), 0.2 * len(kinds) + 0.3, sharey=True, sharex=True
    )
    handles = {}
    for ax, family in zip(axes[0], families, strict=True):
        for rival, against in ratios[ratios["family"] == family].groupby("rival", sort=False):
            colour, marker = _LOOKS[rival]
            (handles[LABELS[rival]],) = ax.plot(
                against["ratio"], kinds.get_indexer(against["kind"]), marker, color=colour, ms=4
            )
        ax.axvline(1, color="0.35", linestyle="--", linewidth=0.8)
        ax.set(title=FAMILIES[family], xlabel="our loss over the rival's")
    axes[0, 0].set(yticks=range(len(kinds)), yticklabels=kinds, ylim=(len(kinds) - 0.5, -0.5))
    drawing.log_axis(axes[0, 0], "x", ratios["ratio"])
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3)
    return figure


def _ratio_table(name: str, caption: str, ratios: pd.DataFrame, *, folded: bool) -> Table:
    cells = ratios.assign(family=ratios["family"].map(FAMILIES), rival=ratios["rival"].map(LABELS))
    cells["text"] = list(map(with_error, ratios["ratio"], ratios["ratio_mcse"]))
    shown = cells.pivot_table("text", ["family", "kind"], "rival", aggfunc="first", sort=False)
    return Table(
        name, caption, shown.fillna("").reset_index().rename_axis(columns=None), ratios, folded
    )


def _failings_table(draws: pd.DataFrame) -> Table:
    data = summary.failings(draws)
    shown = data[["designs", "failures"]].assign(
        **{"poor, %": list(map(percent, data["poor"], data["poor_mcse"]))}
    )
    shown.insert(0, "estimator", data["estimator"].map(LABELS))
    shown.insert(0, "family", data["family"].map(FAMILIES))
    caption = (
        f"A fit is poor if it fails, or has over {summary.POOR} times the best constant's loss."
    )
    return Table("failings", caption, shown, data)


def _claims_table(draws: pd.DataFrame, by: str) -> Table:
    data = summary.claims(draws, by)
    shown = {by: data[by].replace(FAMILIES)}
    titles = [
        "false discoveries",
        "true variables found",
        "new responses covered",
        "means covered",
        "plain fits",
    ]
    for title, name in zip(titles, summary.CLAIMS, strict=True):
        shown[f"{title}, %"] = list(map(percent, data[name], data[f"{name}_mcse"]))
    caption = f"Discoveries at fdr={FDR}, and 95% intervals for new rows: means over the designs."
    return Table(f"claims_by_{by}", caption, pd.DataFrame(shown), data)


def _worst_table(draws: pd.DataFrame) -> Table:
    rivals = draws[[name for name in LABELS if name != "ours" and name in draws]]
    data = draws.assign(best=rivals.idxmin(axis=1), ratio=draws["ours"] / rivals.min(axis=1))
    data = data.loc[
        data.groupby("family", sort=False)["ratio"].nlargest(_WORST).index.get_level_values(-1)
    ]
    shown = data[["family", "rep", "n", "p", "effects", "columns", "contamination"]].assign(
        family=data["family"].map(FAMILIES),
        best=data["best"].map(LABELS),
        **{
            "ours over the best": data["ratio"].map("{:.1f}".format),
            "ours over a constant": (data["ours"] / data["constant"]).map("{:.2g}".format),
        },
    )
    return Table(
        "worst", "The designs on which we lose most to the best other estimator.", shown, data
    )


def _sections(draws: pd.DataFrame, ratios: pd.DataFrame) -> list[Section]:
    caption = "Our loss over each rival's, as a geometric mean. Below 1, we are better."
    errors = f"{caption} Monte Carlo errors are in brackets."
    headline = ratios[ratios["kind"].isin(["all", "clean", "contaminated"])]
    compared: list[Figure | Table] = (
        [
            _ratio_table("ratios", errors, headline, folded=False),
            Figure("kinds", caption, partial(_draw, ratios)),
            _ratio_table("kinds", errors, ratios, folded=True),
        ]
        if len(ratios)
        else []
    )
    return [
        Section("The designs", _DESIGNS, [], stands_alone=True),
        Section("Accuracy", "", [*compared, _failings_table(draws)]),
        Section(
            "Discoveries and intervals",
            "",
            [_claims_table(draws, by) for by in ("family", "breach")],
        ),
        Section("The worst designs", "", [_worst_table(draws)]),
    ]


def write(studies: list[Study], out: Path, config: Record, *, is_whole: bool) -> Path:
    """Write the results, and return the page. Only a whole study replaces an earlier one."""
    rows = pd.concat([study.rows() for study in studies], ignore_index=True)
    draws = summary.by_design(rows)
    ratios, is_whole = summary.ratios(draws), is_whole and config["reps"] >= _PUBLISHED_REPS
    records = [study._summarise(Request(tables=())).provenance for study in studies]
    provenance = {
        "seed": config["seed"],
        "is_whole": is_whole,
        "cpu_seconds": round(sum(record["cpu_seconds"] for record in records)),
        "software": list({str(s): s for record in records for s in record["software"]}.values()),
    }
    earlier = out / FOLDER / "provenance.json"
    if not is_whole and earlier.exists() and json.loads(earlier.read_text())["is_whole"]:
        out /= BESIDE
    sections = _sections(draws, ratios)
    tables = {
        "draws": draws,
        "summary": ratios,
        "claims": summary.claims(draws),
        "failings": summary.failings(draws),
    }
    for name, table in tables.items():
        write_atomically(out / FOLDER / f"{name}.csv", csv_text(table, 4))
    write_atomically(out / FOLDER / "verify.csv", csv_text(first_fits(rows), 7))
    write_atomically(out / FOLDER / "provenance.json", json.dumps(provenance, indent=1) + "\n")
    for item in (item for section in sections for item in section.items):
        if isinstance(item, Figure):
            write_atomically(out / FOLDER / f"{item.name}.png", item.render()[0])
    title, lead = (
        "Designs drawn by lot",
        "RobustRegressor and its rivals, on data that nobody tuned them to.",
    )
    write_page(out, f"{FOLDER}/report.html", title, lead, sections, FOLDER)
    return out / FOLDER / "report.html"
