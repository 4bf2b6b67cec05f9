"""Summarise the store and draw everything: `python -m experiments.report out=DIR`."""

from dataclasses import replace
from pathlib import Path

from experiments import cli
from experiments.beyond.families import families_section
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
from pmt.simulation.define.entries import REGRESSION, Entry, make_importable
from pmt.simulation.report import overview, publication
from pmt.simulation.report.views import names_in
from pmt.simulation.results import check_paired
from pmt.simulation.summaries.summary import Summary

_PAPER_SETTINGS = ("AVY", "AVY2", "AMR", "AMR_centred")


def _of_the_paper(
    out: Path,
    paper: Summary | None,
    parts: dict[str, Summary],
    rhc: CaseResults | None,
    config: Record,
) -> list[Section]:
    """Return what reproduced, the paper's figures and tables in its order, and our additions."""
    theory, study = parts.get("theory"), paper and StudyReport(paper, config)
    counterparts, ours = list[Section](), list[Section]()
    if paper or theory or rhc:
        evidence = Evidence(paper, theory, rhc and rhc.held_out, rhc and rhc.beside_paper)
        opening, ours = findings.verdicts(out, evidence)
        counterparts.append(replace(opening, items=study.main_figures() if study else []))
    counterparts += [hospital_stays.as_in_the_paper(rhc)] if rhc else []
    if paper and study:
        counterparts += study.supplement()
        ours += [findings.at_a_glance(paper), *study.additions()]
    ours += theory_sections(theory, config["reference"] or "mt_lasso") if theory else []
    ours += [families_section(parts["families"])] if "families" in parts else []
    ours += hospital_stays.additions(rhc) if rhc else []
    if paper:
        plans = [
            overview.SettingReport(paper, k, ()).plan() for k in paper.cells["setting"].unique()
        ]
        ours.append(Section("The designs in full", "", list(plans), folded=True))
    counterparts = numbering.numbered(counterparts)
    counterparts[1:1] = [numbering.index(counterparts)] if paper or rhc else []
    return counterparts + marked_as_ours(ours)


def _is_ours(summary: Summary, setting: str) -> bool:
    """Tell whether only the estimators of our own configs ran on a setting."""
    known, entries = (
        {file.stem for file in cli.CONF.glob("estimator/*.yaml")},
        summary.provenance["estimators"],
    )
    return all(
        Entry(**entries[k]).stored_name in known
        for k in summary.of([setting]).cells["estimator"].unique()
    )


def _sections(
    out: Path, parts: dict[str, Summary], case: CaseResults | None, config: Record
) -> tuple[list[Section], bool]:
    """Return the sections, and whether they open with the paper.

    A setting of the paper or of our further studies gets their layout if only our estimators ran.
    """
    sections, anova, ours = [], names_in(config.get("anova")), dict[str, Summary]()
    is_more_asked = any(config.get(key) for key in ("extra", "paired", "anova"))
    for part, summary in parts.items():
        names, settings = list(summary.cells["setting"].unique()), summary.provenance["settings"]
        known = [k for k in names if summary.kind == REGRESSION and _is_ours(summary, k)]
        if part == "study":
            known = [k for k in known if k in _PAPER_SETTINGS and not summary.factors(k)]
        if known:
            ours[part] = summary.of(known)
        # The paper's layout has no place for a further measure or comparison.
        users = [
            k
            for k in names
            if k not in known or is_more_asked or settings[k]["study"].get("measures")
        ]
        if users:
            sections += overview.sections(with_published(summary, out, config), users, anova)
    is_paper, rhc = not sections, case if case and case.beside_paper is not None else None
    shown = {item.name for section in sections for item in section.items}
    for section in _of_the_paper(out, ours.get("study"), ours, rhc, config):
        sections.append(replace(section, items=[k for k in section.items if k.name not in shown]))
    sections += case.sections() if case and not rhc else []
    return sections + publication.closing_sections(parts), is_paper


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
    found = summaries(
        out, seed, reps, replace(request_of(config), reference=reference, paired=paired)
    )
    known = [name for summary in found.values() for name in summary.provenance["estimators"]]
    if known and "reference" in cli.typed_keys() and reference not in (*known, None, "mt_lasso"):
        raise unknown("reference", reference, known)
    if "study" in found:
        check_paired(found["study"], paired)
    return found


def report(config: Record) -> None:
    """Write DIR/results and DIR/figures."""
    out, workers = cli.output_folder(config), Workers.from_config(config)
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
    sections, is_paper = _sections(folder, parts, case, config)
    title, lead = (
        (findings.TITLE, findings.LEAD)
        if is_paper
        else (publication.OWN_TITLE, publication.OWN_LEAD)
    )
    lead += "".join(f"\n{text}" for summary in parts.values() for text in summary.notices)
    files = is_paper if config.get("files") is None else bool(config["files"])
    written = publication.publish(folder, title, lead, sections, workers, files=files)
    for part, summary in parts.items():
        cells = len(summary.cells.drop_duplicates(summary.keys))
        kept = (
            " The store has none of it, so its summary is kept."
            if config["summarise"] and part not in new
            else ""
        )
        print(f"The {part}: {cells} cells, {replications(summary.cells)}.{kept}")
        for line in summary.notices:
            print(line)
        for table in publication.messages(summary):
            for row in table.data.head(5).itertuples():
                print(f"  {row.estimator}, {row.fits:,} {row.status}: {row.message}")
    if case is None and is_paper:
        print("The RHC example is absent. To add it: make reproduce RHC=FILE")
    print(written)


if __name__ == "__main__":
    cli.launch("report", report)
