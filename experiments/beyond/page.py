"""The page of `make beyond`: our estimators on the paper's cells, the theorems, other families."""

from collections.abc import Iterator
from dataclasses import replace

from experiments.beyond.families import families_section
from experiments.beyond.theory import theory_sections
from experiments.paper import findings
from experiments.paper.study import Items, StudyReport, view_of
from pmt._runtime.targets import Record
from pmt.reporting.items import Section
from pmt.reporting.numbers import significant
from pmt.reporting.table import Table
from pmt.simulation.report import derived, publication, tables
from pmt.simulation.summaries.summary import Summary

PARTS = ("beyond", "theory", "families")
PAGE = "results/beyond/report.html"
TITLE = "Beyond the paper"
LEAD = (
    "What pmt adds to Valdora and Agostinelli, arXiv:2312.04661: our own estimators on their "
    f"designs, their theorems by simulation, and other families. {findings.DESIGNS}"
)
_RELAXED = (
    "Relaxed MT selects variables with the MT lasso, and then fits those again without shrinkage."
)
_ROBUST_COUNT = (
    "Robust count (RobustCountRegressor) averages over which variables matter and which rows are "
    "outliers, and guards against leverage."
)
_ON_BOTH_PAGES = ("over_oracle", "failures", "provenance")


def _on_robust_count(summary: Summary) -> Iterator[str]:
    ratios = findings.over_oracle(summary)
    ratios = ratios[ratios["estimator"] == "robust_count"]
    for setting, rows in ratios.groupby("setting", sort=False):
        worst = rows.loc[rows["ratio"].idxmax()]
        yield (
            f"On {setting}, robust count's MSE is {significant(rows['ratio'].median(), 2)} times "
            f"the oracle's in the median cell, and {significant(worst['ratio'], 2)} times in the "
            f"worst, with n = {worst['n']:.0f}."
        )


def _comparisons(study: StudyReport, group: str, reference: str) -> Iterator[Table]:
    whole = view_of(study.summary, reference)
    label = whole.looks[reference].label if reference in whole.looks else reference
    for name, view in study.designs(group, whole):
        if len(view.having("mse").rows):
            yield tables.table(
                view,
                ["mse", "difference", "exact"],
                name=f"comparison_{name}",
                title="Paired comparison",
                note=f"The difference in MSE is paired, from {label}.",
            )


def _relaxed_ratios(study: StudyReport) -> Iterator[Table]:
    cells, wanted = study.view.rows, study.config["relaxed_ratios"]
    is_wanted = cells[list(wanted)].isin(wanted).all(axis=1)
    view = study.view.only(is_wanted & cells["estimator"].isin(study.groups["relaxed"]))
    if {"mt_relaxed", "oracle"} <= set(view.having("mse").of("estimator")):
        ratios = derived.relative(view, ["mse"], "oracle")
        yield tables.table(ratios.only(~ratios.is_oracle), ["mse"], name="relaxed_ratios")


def _on_the_papers_cells(summary: Summary, config: Record) -> list[Section]:
    groups = {name: config[name] for name in ("relaxed", "robust_count")}
    study = StudyReport(summary, config, groups)

    def items(group: str, reference: str) -> Items:
        curves = [*study.headlines(group), *study.grids(group, "mse")]
        return [*curves, *_comparisons(study, group, reference)]

    relaxed = [*_relaxed_ratios(study), *items("relaxed", "mt_lasso")]
    return [
        findings.at_a_glance(summary, " ".join(_on_robust_count(summary))),
        Section("Robust count", _ROBUST_COUNT, items("robust_count", "mt_relaxed"), folded=True),
        Section("Relaxed MT", _RELAXED, relaxed, folded=True),
        Section("Failed fits", "", [study.failures()]),
    ]


def sections(parts: dict[str, Summary], config: Record) -> list[Section]:
    """Return the sections for those of the `PARTS` that there are."""
    found = _on_the_papers_cells(parts["beyond"], config) if "beyond" in parts else []
    if "theory" in parts:
        found += theory_sections(parts["theory"], config["reference"] or "mt_lasso")
    if "families" in parts:
        found.append(families_section(parts["families"]))
    found += publication.closing_sections(parts)
    for section in found:
        section.items[:] = [
            replace(item, name=f"beyond_{item.name}") if item.name in _ON_BOTH_PAGES else item
            for item in section.items
        ]
    return found
