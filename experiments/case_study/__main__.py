"""`python -m experiments.case_study data=rhc`, or `data=csv data.path=F data.response=COLUMN`."""

import textwrap
from pathlib import Path

from experiments import cli
from experiments.paper.rhc import Unavailable, beside_paper, load_rhc
from pmt.analysis import comparison
from pmt.analysis.answer import find_answer
from pmt.analysis.files import Files
from pmt.analysis.report import FOLDER, GLOSSARY, CaseResults
from pmt.exceptions import UserError
from pmt.publishing.items import Table
from pmt.publishing.plain_text import one_line
from pmt.runtime.targets import Record
from pmt.simulation.report.files import BESIDE
from pmt.tabular.cells import read_cells
from pmt.tabular.dataset import Dataset, listing, make_dataset


def _load(options: Record) -> Dataset:
    if options["name"] == "rhc":
        return load_rhc(options)
    if not options["path"] or not options["response"]:
        raise UserError("data=csv needs data.path=FILE and data.response=COLUMN.")
    source = read_cells(Path(options["path"]).expanduser(), options["response"], options)
    return make_dataset(source, options)


def _folder(config: Record) -> Path:
    """Return `out`, unless that would replace the paper's example by something else."""
    out, is_example = cli.output_folder(config), config["data"].get("paper") and config["compare"]
    if is_example or config.get("overwrite") or not (out / FOLDER / "beside_paper.csv").exists():
        return out
    print(f"{out / FOLDER} holds the paper's example, which is kept; overwrite=true replaces it.\n")
    return out / BESIDE


def _print(*paragraphs: str) -> None:
    print(*map(one_line, paragraphs), sep="\n", end="\n\n", flush=True)


def _print_comparison(results: CaseResults, files: Files) -> None:
    _print(GLOSSARY)
    for table in results.comparison_section().items:
        if isinstance(table, Table) and table.name != "case_coefficients":
            print(
                textwrap.fill(table.caption, 100), table.shown.to_string(index=False), "", sep="\n"
            )
    slopes, rows, lines = results.coefficients.set_index("term").iloc[1:], files.judged, []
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
    comparison.check(config)
    try:
        data = _load(config["data"])
    except Unavailable as error:
        if not config["data"]["optional"]:
            raise
        print(f"The RHC example is skipped. {error}")
        return
    answer = find_answer(data)
    files = Files(_folder(config), data, answer, config)
    _print(*files.paragraphs, *(f"Caution: {line}" for line in files.cautions))
    _print("How the table was read:", *(line for line in data.account if line not in data.hints))
    paper, page = config["data"].get("paper"), files.out / FOLDER / "report.html"
    if not (paper and config["compare"]):  # the example's files are replaced whole, or not at all
        files.write()
    if config["compare"]:
        if not paper:
            _print(f"The answer is in {page}. Comparing estimators; compare=false skips this.")
        outcomes = comparison.fit_all(data, answer, config)
        files.add_comparison(outcomes)
        if paper:
            files.tables["beside_paper"] = beside_paper(
                paper, data, outcomes, files.tables["outlier_bounds"]
            )
        _print_comparison(files.write(), files)
    print(f"Results are in {page.parent}; open report.html there.")


if __name__ == "__main__":
    cli.launch("analyse", case_study)
