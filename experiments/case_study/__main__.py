"""`python -m experiments.case_study data=rhc`, or `data=csv data.path=F data.response=COLUMN`."""

import inspect
import textwrap
from pathlib import Path

import pandas as pd

from experiments import cli
from experiments.comparison import comparison_files, fits
from experiments.comparison.results import GLOSSARY, CaseResults
from experiments.paper.rhc import Unavailable, beside_paper, load_rhc
from pmt._runtime.targets import Record
from pmt.analysis.api import analyse, findings_for, read_and_analyse
from pmt.analysis.findings import Findings
from pmt.analysis.page import wording
from pmt.analysis.page.answer_files import FOLDER, Files, folder_for
from pmt.exceptions import UserError
from pmt.reporting.plain_text import one_line
from pmt.reporting.table import Table
from pmt.simulation.report.publication import BESIDE, holds_published
from pmt.tables.dataset import Dataset, listing


def _analysed(options: Record) -> tuple[Dataset, Findings]:
    if options["name"] == "rhc":
        data = load_rhc(options)
        return data, findings_for(data)
    if not options["path"] or not options["response"]:
        raise UserError("data=csv needs data.path=FILE and data.response=COLUMN.")
    keys = options.keys() & inspect.signature(analyse).parameters
    return read_and_analyse(options["path"], {key: options[key] for key in keys})


def _folder(config: Record) -> Path:
    """The paper's example replaces an earlier one, unless that is published. Nothing else does."""
    out, is_example = cli.output_folder(config), config["data"].get("paper") and config["compare"]
    is_kept = holds_published(out) if is_example else folder_for(out) != out
    if config.get("overwrite") or not is_kept:
        return out
    print(f"What {out / FOLDER} holds is kept; overwrite=true replaces it.\n")
    return out / BESIDE


def _print(*paragraphs: str) -> None:
    print(*map(one_line, paragraphs), sep="\n", end="\n\n", flush=True)


def _print_comparison(results: CaseResults, rows: pd.DataFrame) -> None:
    _print(GLOSSARY)
    for table in results.comparison_section().items:
        if isinstance(table, Table) and table.name != "case_coefficients":
            print(
                textwrap.fill(table.caption, 100), table.shown.to_string(index=False), "", sep="\n"
            )
    slopes, lines = results.coefficients.set_index("term").iloc[1:], []
    for name, look in results.looks.items():
        if "lasso" in name and slopes[name].notna().all():
            lines += [f"{look.label} keeps: {listing(slopes.index[slopes[name] != 0], 15)}."]
    for name, look in results.looks.items():
        if f"{name}_flagged" in rows:
            flagged = rows["line"][rows[f"{name}_flagged"]]
            lines += [f"{look.label} flags {len(flagged):,} rows. Lines: {listing(flagged, 10)}."]
    _print(*lines, *results.provenance["notes"])


def case_study(config: Record) -> None:
    """Analyse one table, and write DIR/results/case_study and its figures."""
    fits.check(config)
    try:
        data, findings = _analysed(config["data"])
    except Unavailable as error:
        if not config["data"]["optional"]:
            raise
        print(f"The RHC example is skipped. {error}")
        return
    paper = config["data"].get("paper")
    print(wording.text(findings), end="\n\n", flush=True)
    _print("How the table was read:", *findings["account"])
    files = Files(_folder(config), findings, config)
    if not (paper and config["compare"]):  # the example's files are replaced whole, or not at all
        files.write_tables()
        files.write_page()
    if config["compare"] and (why := fits.obstacle(data)):
        _print(f"The estimators are not compared, since {why}.")
    elif config["compare"]:
        if not paper:
            _print(
                f"The answer is complete, in {files.page}. A comparison of estimators follows, "
                "which you need not wait for: Ctrl-C stops it, and compare=false skips it."
            )
        outcomes = fits.fit_all(data, findings, config)
        judged = comparison_files.add_tables(files, data, outcomes)
        if paper:
            bounds = files.tables["outlier_bounds"]
            files.tables["beside_paper"] = beside_paper(paper, data, outcomes, bounds)
        _print_comparison(comparison_files.write(files, judged), judged)
    print(f"Results are in {files.page.parent}; open report.html there.")


if __name__ == "__main__":
    cli.launch("analyse", case_study)
