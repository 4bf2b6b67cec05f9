"""Summarise the store and draw everything: `python -m experiments.report out=DIR`."""

from pathlib import Path

from experiments import cli
from experiments.paper import findings
from experiments.paper.claims import Evidence
from experiments.paper.families import families_section
from experiments.paper.study import StudyReport
from experiments.paper.theory import theory_sections
from experiments.parts import FOLDERS, summaries
from pmt.analysis.comparison.results import CaseResults
from pmt.arguments import whole_number
from pmt.exceptions import UserError
from pmt.publishing.items import Section
from pmt.publishing.numbers import replications
from pmt.runtime.parallel import Workers
from pmt.runtime.targets import Record
from pmt.simulation.define.kinds import GENERAL, kind_named
from pmt.simulation.report import files, published, setup
from pmt.simulation.report.summary import Summary, checked_level

_PAPER_SETTINGS = ("AVY", "AVY2", "AMR", "AMR_centred")


def _in_the_papers_layout(
    study: Summary, settings: list[str], config: Record, *, is_alone: bool
) -> Section:
    """A user's setting with outliers, and no further factor, also gets the paper's figures."""
    dirty = set(study.cells["setting"][study.cells["epsilon"] > 0])
    names = [name for name in settings if name in dirty and not study.factors(name)]
    sections = StudyReport(study.of(names), config).sections() if names else []
    items = [item for section in sections for item in section.items]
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


def _sections(
    out: Path, parts: dict[str, Summary], case: CaseResults | None, config: Record
) -> tuple[list[Section], bool]:
    """Return the sections, and whether they open with the paper."""
    sections = []
    for summary in (summary for summary in parts.values() if summary.kind == GENERAL):
        sections += kind_named(GENERAL).sections(
            summary, list(summary.cells["setting"].unique()), ""
        )
    study, theory = parts.get("study"), parts.get("theory")
    study = _with_published(study, out, config) if study and study.kind != GENERAL else None
    names = list(study.cells["setting"].unique()) if study else []
    papers = [
        name for name in names if study and name in _PAPER_SETTINGS and not study.factors(name)
    ]
    papers = [] if study and "published" in study.provenance else papers
    own = [name for name in names if name not in papers]
    settings = study.provenance["settings"] if study else {}
    measured = [name for name in papers if settings[name]["study"].get("measures")]
    if study and (own or measured):  # the paper's layout has no place for a further measure
        sections += kind_named(study.kind).sections(study, own + measured, config["reference"])
    if study and own:
        sections.append(_in_the_papers_layout(study, own, config, is_alone=not papers))
    is_paper = not sections
    paper = study.of(papers) if study and papers else None
    rhc = case if case and case.beside_paper is not None else None
    if paper or theory or rhc:
        held_out, beside = (rhc.held_out, rhc.beside_paper) if rhc else (None, None)
        sections += [findings.findings(paper)] if paper else []
        sections += findings.verdicts(out, Evidence(paper, theory, held_out, beside))
    sections += StudyReport(paper, config).sections() if paper else []
    sections += theory_sections(theory, config["reference"]) if theory else []
    sections += [families_section(parts["families"])] if "families" in parts else []
    sections += case.sections() if case else []
    return sections + files.closing_sections(parts), is_paper


def report(config: Record) -> None:
    """Write DIR/results and DIR/figures."""
    out, workers = cli.output_folder(config), Workers.from_config(config)
    seed, reps = (
        None
        if config[key] is None
        else whole_number(key, config[key], least=lowest, error=UserError)
        for key, lowest in (("seed", 0), ("reps", 1))
    )
    new = (
        summaries(out, seed, reps, checked_level(config.get("level", 0.95)))
        if config["summarise"]
        else {}
    )
    folder = files.write_summaries(
        out,
        {FOLDERS[part]: s for part, s in new.items()},
        overwrite=config.get("overwrite") is True,
    )
    parts = {part: s for part, inner in FOLDERS.items() if (s := Summary.read(folder / inner))}
    case = CaseResults.read(folder)
    if not parts and case is None:
        raise UserError(f"{out / 'results'} has no results. Run python -m experiments.run first.")
    sections, is_paper = _sections(folder, parts, case, config)
    title, lead = (findings.TITLE, findings.LEAD) if is_paper else (files.OWN_TITLE, files.OWN_LEAD)
    lead += "".join(f"\n{text}" for summary in parts.values() for text in summary.notices)
    written = files.publish(folder, title, lead, sections, workers)
    for part, summary in parts.items():
        cells = len(summary.cells.drop_duplicates(summary.keys))
        kept = " The store has none of it, so its summary is kept." * (
            config["summarise"] and part not in new
        )
        print(f"The {part}: {cells} cells, {replications(summary.cells)}.{kept}")
        for line in summary.notices:
            print(line)
        for table in setup.messages(summary):
            for row in table.data.head(5).itertuples():
                print(f"  {row.estimator}, {row.fits:,} {row.status}: {row.message}")
    if case is None and is_paper:
        print("The RHC example is absent. To add it: make reproduce RHC=FILE")
    print(written)


if __name__ == "__main__":
    cli.launch("report", report)
