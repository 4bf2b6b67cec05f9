"""The page, the figures and the table of the calibration study."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import PercentFormatter

from experiments.beyond.calibration import tables
from experiments.beyond.calibration.study import first_fits
from experiments.beyond.calibration.summary import COVERAGE, LEVEL, OURS, ROBUST, WALD, summarise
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

FOLDER, STORE = "results/calibration", "results/raw/_calibration"
_PUBLISHED_REPS = 500
_LOOKS = {WALD: ("#D55E00", "s"), ROBUST: ("#E69F00", "^"), OURS: ("#332288", "o")}
# Each figure's column, caption, axis, and the band that the targets allow.
_FIGURES = {
    "false_claims": (
        "The share of tables in which a useless variable matters.",
        "false claims",
        (0, 0.075),
    ),
    "coverage": ("The share of 95% intervals that hold the truth.", "coverage", COVERAGE),
    "power_at_true_level": (
        "The share of tables in which the moderate effect is found, if each method's bar is moved "
        "until 5% of the tables have a false claim. No user could do that, so it flatters ML.",
        "power at a true level of 5%",
        None,
    ),
}


def _label(kind: str) -> str:
    return tables.KINDS[kind][0] + (" *" if kind in tables.HELD_OUT else "")


def _draw(summary: pd.DataFrame, column: str) -> Canvas:
    kinds, (_, name, band) = pd.Index(summary["kind"].unique()), _FIGURES[column]
    figure, axes = drawing.panels(1, 2, 0.17 * len(kinds) + 0.2, sharey=True, sharex=True)
    for ax, (share, cells) in zip(axes[0], summary.groupby("outliers"), strict=True):
        for method, (colour, marker) in _LOOKS.items():
            of_method = cells[cells["method"] == method]
            ax.plot(
                of_method[column],
                kinds.get_indexer(of_method["kind"]),
                marker,
                color=colour,
                label=method,
            )
        if band:
            ax.axvspan(*band, color="#d3eee4", zorder=0)
        if column == "false_claims":
            ax.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
            ax.set(xlim=(0, 1), xticks=[0, 0.01, LEVEL, 0.15, 0.3, 0.6, 1])
        ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
        ax.set(title=f"{share:.0%} outliers" if share else "no outliers", xlabel=name)
    axes[0, 0].set(yticks=range(len(kinds)), yticklabels=kinds.map(_label), ylim=(len(kinds), -1))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _table(summary: pd.DataFrame, name: str, caption: str, rows: pd.Series) -> Table:
    ours = summary[rows & (summary["method"] == OURS)]
    ratios = ours.reindex(columns=["power_over_ml", "power_over_ml_mcse"]).to_numpy()
    shown = {
        "table": ours["kind"].map(_label),
        "outliers": ours["outliers"].map("{:.0%}".format),
        "false claims, %": map(percent, ours["false_claims"], ours["false_claims_mcse"]),
        "coverage, %": map(percent, ours["coverage"], ours["coverage_mcse"]),
        "power over ML's": (with_error(*ratio) for ratio in ratios),
        "new means covered": ours["means_covered"].map("{:.1%}".format),
        "new counts covered": ours["counts_covered"].map("{:.1%}".format),
        "with a remark": ours["remarked"].map("{:.0%}".format),
        "not assured": (1 - ours["assured"]).map("{:.0%}".format),
        "misses": ours["misses"],
    }
    return Table(name, caption, pd.DataFrame({k: list(v) for k, v in shown.items()}), ours, True)


def _sections(summary: pd.DataFrame) -> list[Section]:
    ours, is_missed = summary[summary["method"] == OURS], summary["misses"] != ""
    text = (
        f"In {len(ours)} cells of {ours['tables'].min():,} tables, false claims run from "
        f"{ours['false_claims'].min():.1%} to {ours['false_claims'].max():.1%}, and coverage from "
        f"{ours['coverage'].min():.1%} to {ours['coverage'].max():.1%}. {is_missed.sum()} cells "
        f"miss a target. The analysis failed on {ours['failures'].sum():,} tables, and ML on "
        f"{summary['failures'][summary['method'] == WALD].sum():,}.\n"
        "The targets are false claims in at most 7.5% of the tables (10% with more columns than "
        "rows); coverage from 93% to 98%; at the same true level, 0.8 of ML's power on clean "
        "tables (0.95 at 400 x 8) and more than ML's with outliers; and a remark on the model in "
        "at most 10% of the tables that the plain model fits.\n"
        "ML is negative binomial maximum likelihood, with Holm's correction. It is given the terms "
        "that the mean needs. Its errors are the model's (Wald), or ordinary robust ones: by "
        "group, by ten blocks of a series, or by row. A star marks a kind of table that took no "
        "part in developing the method."
    )
    missed = _table(
        summary, "misses", "The cells that miss a target (Monte Carlo errors).", is_missed
    )
    every = _table(summary, "cells", "Every cell (Monte Carlo errors).", summary["tables"] > 0)
    figures = [Figure(k, texts[0], partial(_draw, summary, k)) for k, texts in _FIGURES.items()]
    return [
        Section("Findings", text, ([missed] if is_missed.any() else []), stands_alone=True),
        Section("Figures", "The green band is the target.", list(figures)),
        Section("Every cell", "", [every]),
    ]


def write(studies: list[Study], out: Path, config: Record, *, is_whole: bool) -> Path:
    """Write the results, and return the page. Only a whole study replaces an earlier one."""
    rows = pd.concat([study.rows() for study in studies], ignore_index=True)
    summary = summarise(rows)
    is_whole &= summary["tables"].min() >= _PUBLISHED_REPS
    records = [study._summarise(Request(1 - LEVEL, tables=())).provenance for study in studies]
    provenance = {
        "seed": config["seed"],
        "is_whole": bool(is_whole),
        "cpu_seconds": round(sum(record["cpu_seconds"] for record in records)),
        "software": list({str(s): s for record in records for s in record["software"]}.values()),
    }
    earlier = out / FOLDER / "provenance.json"
    if not is_whole and earlier.exists() and json.loads(earlier.read_text())["is_whole"]:
        out /= BESIDE
    write_atomically(out / FOLDER / "summary.csv", csv_text(summary, 4))
    write_atomically(out / FOLDER / "verify.csv", csv_text(first_fits(rows), 7))
    write_atomically(out / FOLDER / "provenance.json", json.dumps(provenance, indent=1) + "\n")
    sections = _sections(summary)
    for figure in (
        item for section in sections for item in section.items if isinstance(item, Figure)
    ):
        write_atomically(out / FOLDER / f"{figure.name}.png", figure.render()[0])
    title, lead = 'Do "95%" and "matters" hold?', "A Monte Carlo study of pmt analyse."
    write_page(out, f"{FOLDER}/report.html", title, lead, sections, FOLDER)
    return out / FOLDER / "report.html"
