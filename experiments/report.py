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
from experiments.results import from_elsewhere
from pmt._runtime.errors import unknown
from pmt._runtime.parallel import Workers
from pmt._runtime.targets import Record
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.reporting.items import Section
from pmt.reporting.numbers import replications
from pmt.simulation.define.entries import GENERAL, make_importable
from pmt.simulation.report import overview, publication, published
from pmt.simulation.report.views import names_in
from pmt.simulation.results import check_paired
from pmt.simulation.summaries.summary import Summary

_PAPER_SETTINGS = ("AVY", "AVY2", "AMR", "AMR_centred")


def _in_the_papers_layout(
    study: Summary, settings: list[str], config: Record, *, is_alone: bool
) -> Section:
    """A user's setting with outliers, and no further factor, also gets the paper's figures."""
    dirty = set(study.cells["setting"][study.cells["epsilon"] > 0])
    names = [name for name in settings if name in dirty and not study.factors(name)]
    items = []
    if names:
        report = StudyReport(study.of(names), config)
        sections = [*report.supplement(), *report.additions()]
        items = report.main_figures() + [item for section in sections for item in section.items]
    items = [item for item in items if is_alone or any(f"_{name}_p" in item.name for name in names)]
    return Section("In the layout of the MT paper", "", items, folded=True)


def _with_published(study: Summary, out: Path, config: Record) -> Summary:
    """By default, they are those of the checkout that holds this code."""
    if (given := config.get("published", True)) is False:
        return study
    folder = (cli.CONF.parent if given is True else Path(str(given)).expanduser()) / "results"
    if (summary := Summary.read(folder)) is None and given is not True:
        raise UserError(f"published={given} has no results/summary.csv.")
    if summary is None or folder.resolve() == (out / "results").resolve():
        return study
    if text := (both := published.beside(study, summary)).provenance.get("published"):
        print(text)
    return both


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


def _sections(
    out: Path, parts: dict[str, Summary], case: CaseResults | None, config: Record
) -> tuple[list[Section], bool]:
    """Return the sections, and whether they open with the paper."""
    sections, anova = [], names_in(config.get("anova"))
    for summary in (summary for summary in parts.values() if summary.kind == GENERAL):
        sections += overview.sections(summary, list(summary.cells["setting"].unique()), anova)
    study = parts.get("study")
    study = _with_published(study, out, config) if study and study.kind != GENERAL else None
    names = list(study.cells["setting"].unique()) if study else []
    papers = [k for k in names if study and k in _PAPER_SETTINGS and not study.factors(k)]
    papers = [] if study and "published" in study.provenance else papers
    users = [name for name in names if name not in papers]
    settings = study.provenance["settings"] if study else {}
    # The paper's layout has no place for a further measure or comparison.
    is_more_asked = any(config.get(key) for key in ("extra", "paired", "anova"))
    measured = [k for k in papers if is_more_asked or settings[k]["study"].get("measures")]
    if study and (users or measured):
        sections += overview.sections(study, users + measured, anova)
    if study and users:
        sections.append(_in_the_papers_layout(study, users, config, is_alone=not papers))
    is_paper, rhc = not sections, case if case and case.beside_paper is not None else None
    paper = study.of(papers) if study and papers else None
    shown = {item.name for section in sections for item in section.items}
    for section in _of_the_paper(out, paper, parts, rhc, config):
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
        page = from_elsewhere(config).report(extra=request.extra, reference=reference, **options)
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
    written = publication.publish(folder, title, lead, sections, workers)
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
