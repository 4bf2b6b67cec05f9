"""Summarise the store and draw everything: `python -m experiments.report out=DIR`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from experiments import cli
from experiments.beyond import page as beyond
from experiments.beyond.theory import theory_sections
from experiments.comparison.results import CaseResults
from experiments.paper import findings, hospital_stays, numbering
from experiments.paper.claims import Evidence
from experiments.paper.study import StudyReport, marked_as_ours
from experiments.parts import FOLDERS, request_of, summaries
from experiments.results import from_elsewhere, with_published
from pmt._runtime.errors import unknown
from pmt._runtime.parallel import Workers
from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.reporting.items import Section
from pmt.reporting.numbers import replications
from pmt.simulation.define.entries import REGRESSION, make_importable
from pmt.simulation.report import overview, publication
from pmt.simulation.report.views import names_in
from pmt.simulation.results import check_paired
from pmt.simulation.summaries.summary import Summary

_PAPER_SETTINGS = ("AVY", "AVY2", "AMR", "AMR_centred")
_CELLS_OF_READINGS = f"{findings.READINGS}/summary.csv"


def _of_the_paper(
    out: Path, paper: Summary | None, far: Summary | None, rhc: CaseResults | None, config: Record
) -> list[Section]:
    """Return what reproduced, the paper's figures and tables in its order, and our checks."""
    if not (paper or far or rhc):
        return []
    evidence = Evidence(paper, far, rhc and rhc.held_out, rhc and rhc.beside_paper)
    opening, ours = findings.verdicts(out, evidence)
    counterparts = [opening, hospital_stays.as_in_the_paper(rhc)] if rhc else [opening]
    if paper:
        study, file = StudyReport(paper, config, config["paper"]), out / _CELLS_OF_READINGS
        readings = pd.read_csv(file) if file.exists() and file.stat().st_size > 1 else None
        opening.items.extend(f for group in study.groups for f in study.headlines(group, readings))
        counterparts += study.supplement()
        ours += [findings.at_a_glance(paper), Section("Failed fits", "", [study.failures()])]
    if far:
        curves, numbers = theory_sections(far, "mt_lasso")
        ours.append(Section("Far outliers", curves.text, [*curves.items, *numbers.items]))
    ours += hospital_stays.additions(rhc) if rhc else []
    if paper:
        settings = paper.cells["setting"].unique()
        plans = [overview.SettingReport(paper, name, ()).plan() for name in settings]
        ours.append(Section("The designs in full", "", list(plans), folded=True))
    counterparts = numbering.numbered(counterparts)
    counterparts[1:1] = [numbering.index(counterparts)] if paper or rhc else []
    return counterparts + marked_as_ours(ours)


def _sections(
    out: Path, parts: dict[str, Summary], case: CaseResults | None, config: Record
) -> tuple[list[Section], bool]:
    """Return the sections, and whether they open with the paper.

    A setting of the paper gets the paper's layout for the paper's estimators. If others ran there,
    or more is asked for, it gets the layout of any study first.
    """
    sections, paper, anova = [], None, names_in(config.get("anova"))
    is_more_asked = any(config.get(key) for key in ("extra", "paired", "anova"))
    papers = {"oracle", *(name for names in config["paper"].values() for name in names)}
    for part, summary in parts.items():
        ran = summary.cells.groupby("setting", sort=False)["estimator"].agg(set)
        settings, known = summary.provenance["settings"], []
        if part == "far":
            known = list(ran.index)
        elif part == "study" and summary.kind == REGRESSION:
            known = [k for k in ran.index if k in _PAPER_SETTINGS and not summary.factors(k)]
            known = [k for k in known if ran[k] <= papers or ran[k] >= papers - {"oracle"}]
            paper = _only(summary.of(known), papers) if known else None
        users = [
            name
            for name, estimators in ran.items()
            if name not in known
            or estimators - papers
            or is_more_asked
            or settings[name]["study"].get("measures")
        ]
        if users:
            sections += overview.sections(with_published(summary, out, config), users, anova)
    is_paper, rhc = not sections, case if case and case.beside_paper is not None else None
    shown = {item.name for section in sections for item in section.items}
    for section in _of_the_paper(out, paper, parts.get("far"), rhc, config):
        sections.append(replace(section, items=[k for k in section.items if k.name not in shown]))
    sections += case.sections() if case and not rhc else []
    return sections + publication.closing_sections(parts), is_paper


def _only(summary: Summary, estimators: set[str]) -> Summary:
    return replace(summary, cells=summary.cells[summary.cells["estimator"].isin(estimators)])


def _new_summaries(out: Path, config: Record) -> dict[str, Summary]:
    seed, reps = (
        None
        if config[key] is None
        else whole_number(key, config[key], least=lowest, error=UserError)
        for key, lowest in (("seed", 0), ("reps", 1))
    )
    paired, reference = (
        list(dict.fromkeys(["mse", *names_in(config.get("paired"))])),
        config["reference"],
    )
    parts = names_in(config.get("parts")) or list(FOLDERS)
    for part in set(parts) - set(FOLDERS):
        raise unknown("part", part, FOLDERS)
    request = replace(request_of(config), reference=reference, paired=paired)
    found = summaries(out, seed, reps, request, parts)
    known = [name for summary in found.values() for name in summary.provenance["estimators"]]
    if known and "reference" in cli.typed_keys() and reference not in (*known, None, "mt_lasso"):
        raise unknown("reference", reference, known)
    if "study" in found:
        check_paired(found["study"], paired)
    return found


def _write_pages(
    folder: Path, parts: dict[str, Summary], case: CaseResults | None, config: Record
) -> Iterator[str]:
    """Write the main page and that of `make beyond`, as far as there are results. Say where."""
    workers, files = Workers.from_config(config), config.get("files")
    ours = {part: summary for part, summary in parts.items() if part in beyond.PARTS}
    main = {part: summary for part, summary in parts.items() if part not in ours}
    if main or case:
        sections, is_paper = _sections(folder, main, case, config)
        title = findings.TITLE if is_paper else publication.OWN_TITLE
        lead = [findings.LEAD if is_paper else publication.OWN_LEAD]
        lead += [text for summary in main.values() for text in summary.notices]
        if case is None and is_paper:
            yield "The RHC example is absent. To add it: make reproduce RHC=FILE"
        wanted = is_paper if files is None else bool(files)
        yield publication.publish(folder, title, "\n".join(lead), sections, workers, files=wanted)
    if ours:
        lead = [beyond.LEAD, *(text for summary in ours.values() for text in summary.notices)]
        page = beyond.TITLE, "\n".join(lead), beyond.sections(ours, config)
        yield publication.publish(
            folder, *page, workers, files=files is not False, page=beyond.PAGE
        )


def report(config: Record) -> None:
    """Write DIR/results and DIR/figures."""
    out = cli.output_folder(config)
    make_importable(cli.config_folders()[:-1])
    if config.get("frame", {}).get("path"):
        request = request_of(config)
        options = {
            key: config[key] for key in ("overwrite", "level", "unconverged", "paired", "anova")
        }
        reference = config["reference"] if "reference" in cli.typed_keys() else None
        page = from_elsewhere(config).report(
            extra=request.extra, reference=reference, files=bool(config.get("files")), **options
        )
        return print(f"Open {page} to see the figures and tables.")
    new = _new_summaries(out, config) if config["summarise"] else {}
    folder = publication.write_summaries(
        out,
        {FOLDERS[part]: s for part, s in new.items()},
        overwrite=config.get("overwrite") is True,
    )
    parts = {part: s for part, inner in FOLDERS.items() if (s := Summary.read(folder / inner))}
    case = CaseResults.read(folder)
    if not parts and case is None:
        raise UserError(f"{out / 'results'} has no results. Run python -m experiments.run first.")
    written = list(_write_pages(folder, parts, case, config))
    for part, summary in parts.items():
        cells = len(summary.cells.drop_duplicates(summary.keys))
        kept = (
            " The store has none of it, so its summary is kept."
            if config["summarise"] and part not in new and not config.get("parts")
            else ""
        )
        print(f"{part}: {cells} cells, {replications(summary.cells)}.{kept}")
        for line in summary.notices:
            print(line)
        for table in publication.messages(summary):
            for row in table.data.head(5).itertuples():
                print(f"  {row.estimator}, {row.fits:,} {row.status}: {row.message}")
    print(*written, sep="\n")


if __name__ == "__main__":
    cli.launch("report", report)
