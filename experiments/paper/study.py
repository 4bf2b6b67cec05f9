"""The figures and tables of the main study: the paper's, and those of our own estimators."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from pmt._runtime.targets import Record
from pmt.reporting.items import Figure, Section
from pmt.reporting.numbers import replications, significant
from pmt.reporting.table import Table
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.report import derived, tables
from pmt.simulation.report.figures import BANDS, Plot, curves
from pmt.simulation.report.views import View, select
from pmt.simulation.summaries.summary import UNCONVERGED, Summary

Items = list[Figure | Table]
RELAXED = (
    "Relaxed MT is ours. It selects variables with the MT lasso, and then fits those again "
    "without shrinkage."
)
ROBUST_COUNT = (
    "Robust count (RobustCountRegressor) is ours. It averages over which variables matter and "
    "which rows are outliers, and guards against leverage."
)
_CHARGING = (
    "Processor time of one tuned fit. Estimators fitted to one sample share their standardization, "
    "robust start and path; each is charged in full for the shared work that it uses, as if it "
    "had run alone."
)
_SELECTION = {"size_median": "size", "fn_median": "FN", "fp_median": "FP"}
_TUNING = {"alpha_median": "λ", "criterion_median": "BIC", "df_median": "df"}


def view_of(summary: Summary, reference: str) -> View:
    """Return the view of all cells, with paired differences from the `reference`."""
    cells = summary.with_differences(reference).cells
    return select(Summary(cells, summary.paired, summary.provenance), labels=_SELECTION | _TUNING)


class StudyReport:
    """Builds the sections for whatever part of the grid the summary holds."""

    def __init__(self, summary: Summary, config: Record) -> None:
        self.summary, self.config, self.reference = (
            summary,
            config,
            config["reference"] or "mt_lasso",
        )
        self.view = view_of(summary, self.reference)
        self.paper = [name for names in config["paper"].values() for name in names]
        ours = {"relaxed": config["relaxed"], "robust_count": config.get("robust_count", [])}
        named = self.paper + ours["relaxed"] + ours["robust_count"]
        self.others = [name for name in self.view.looks if name not in named]
        self.groups = config["paper"] | ours | {"other": self.others}

    def _of_group(self, view: View, group: str) -> View:
        """Return a group's estimators. Any but the paper's get the reference beside them."""
        cells, names = view.rows, self.groups[group]
        shown, places = cells["estimator"].isin(names), [cells[key] for key in CELL]
        if group == "robust_count":  # the others appear only beside it
            shown &= cells["estimator"].isin(names[:1]).groupby(places).transform("any")
        elif group not in self.config["paper"]:
            shown |= shown.groupby(places).transform("any") & (cells["estimator"] == self.reference)
        return view.only(shown)

    def _designs(self, group: str, view: View | None = None) -> Iterator[tuple[str, View]]:
        view = self._of_group(view or self.view, group)
        for setting, p in view.rows[["setting", "p"]].drop_duplicates().itertuples(index=False):
            yield (
                f"{group}_{setting}_p{p}",
                view.only((view.rows["setting"] == setting) & (view.rows["p"] == p)),
            )

    def _grids(self, group: str, measure: str) -> Iterator[Figure]:
        for name, view in self._designs(group):
            if len((view := view.only(view.rows["epsilon"] > 0).having(measure)).rows):
                prefix, noun = ("mse", "MSE") if measure == "mse" else ("time", "Computing time")
                subject = f"{noun}, {group.replace('_', ' ')} estimators: {view.title}"
                caption = f"{subject}. {replications(view.rows)}."
                plot = Plot(view, measure, "y0", ["n", "epsilon"], log=True, share_y="row")
                yield Figure(f"{prefix}_{name}", caption, partial(curves, plot))

    def _headlines(self, group: str) -> Iterator[Figure]:
        view = self._of_group(self.view, group).having("mse")
        wanted = [
            (view.rows[list(at)] == list(at.values())).all(axis=1) for at in self.config["headline"]
        ]
        if wanted and (shown := pd.concat(wanted, axis=1).any(axis=1)).any():
            caption = (
                f"MSE of the {group.replace('_', ' ')} estimators as the outliers grow. {BANDS}"
            )
            plot = Plot(view.only(shown), "mse", "y0", ["setting"], log=True)
            yield Figure(f"headline_{group}", caption, partial(curves, plot))

    def _medians(self, prefix: str, title: str, measures: dict[str, str]) -> Iterator[Table]:
        for name, view in (*self._designs("lasso"), *self._designs("other")):
            is_wanted = view.of("setting")[0] not in self.config["without_selection_tables"]
            if is_wanted and len(view.having(*measures).rows):
                yield tables.table(view, list(measures), name=f"{prefix}_{name}", title=title)

    def _comparisons(self, group: str) -> Iterator[Table]:
        reference = self.config["relaxed"][0] if group == "robust_count" else self.reference
        whole = self.view if reference == self.reference else view_of(self.summary, reference)
        label = whole.looks[reference].label if reference in whole.looks else reference
        for name, view in self._designs(group, whole):
            if len(view.having("mse").rows):
                yield tables.table(
                    view,
                    ["mse", "difference", "exact"],
                    name=f"comparison_{name}",
                    title="Paired comparison",
                    note=f"The difference in MSE is paired, from {label}.",
                )

    def _relaxed_ratios(self) -> Iterator[Table]:
        cells, wanted = self.view.rows, self.config["relaxed_ratios"]
        is_wanted = cells[list(wanted)].isin(wanted).all(axis=1)
        view = self.view.only(
            is_wanted & cells["estimator"].isin([*self.config["relaxed"], self.reference])
        )
        if set(self.config["relaxed"]) <= set(view.having("mse").of("estimator")):
            ratios = derived.relative(view, ["mse"], self.config["relaxed"][-1])
            yield tables.table(ratios.only(~ratios.is_oracle), ["mse"], name="relaxed_ratios")

    def _clean(self) -> Iterator[Table]:
        cells = self.view.rows
        view = self.view.only(
            (cells["epsilon"] == 0) & cells["estimator"].isin(self.paper + self.others)
        )
        if len(view.having("mse").rows):
            title, rows = "MSE on samples without outliers", ["setting", "p", "n"]
            yield tables.table(view, ["mse"], name="clean_mse", title=title, rows=rows, bold="best")

    def failures(self) -> Table:
        """Return the count of each estimator's fits that failed or did not converge."""
        by_estimator = self.summary.cells.groupby("estimator", sort=False)
        data = by_estimator[["reps", "failures", "unconverged"]].sum().reset_index()
        shown = pd.DataFrame(
            {
                "estimator": [self.view.looks[name].label for name in data["estimator"]],
                "fits": data["reps"],
                "failed": data["failures"] - data["unconverged"],
                "unconverged": data["unconverged"],
                "share %": (100 * data["failures"] / data["reps"]).map(significant),
            }
        )
        caption = f"Fits that failed or did not converge. {UNCONVERGED[self.summary.unconverged]}"
        return Table("failures", caption, shown, data)

    def main_figures(self) -> Items:
        """Return the counterparts of the figures in the paper's main text."""
        return [figure for group in self.config["paper"] for figure in self._headlines(group)]

    def supplement(self) -> list[Section]:
        """Return the counterparts of the supplement's tables and figures, in its order."""
        medians: Items = [*self._medians("selection", "Variables selected", _SELECTION)]
        medians += self._medians("tuning", "Chosen strength, BIC and df", _TUNING)
        counted = "Size counts the selected slopes, FN the missed ones and FP the false ones."
        errors: Items = [f for group in self.config["paper"] for f in self._grids(group, "mse")]
        times: Items = [f for group in self.config["paper"] for f in self._grids(group, "seconds")]
        return [
            Section("Supplement: selection and tuning", counted, medians, folded=True),
            Section("Supplement: clean data", "", [*self._clean()]),
            Section("Supplement: MSE curves", BANDS, errors, folded=True),
            Section("Supplement: computing time", _CHARGING, times, folded=True),
        ]

    def additions(self) -> list[Section]:
        """Return the sections on the estimators that are not the paper's."""
        items: dict[str, Items] = {
            group: [*self._headlines(group), *self._grids(group, "mse"), *self._comparisons(group)]
            for group in ("relaxed", "robust_count", "other")
        }
        items["relaxed"][1:1] = self._relaxed_ratios()
        items["other"] += self._grids("other", "seconds")
        return [
            Section("Relaxed MT", RELAXED, items["relaxed"], folded=True),
            Section("Robust count", ROBUST_COUNT, items["robust_count"], folded=True),
            Section("Other estimators", BANDS, items["other"], folded=True),
            Section("Failed fits", "", [self.failures()]),
        ]


def marked_as_ours(sections: list[Section]) -> list[Section]:
    """Say in each title that the section has no counterpart in the paper."""

    def marked(title: str) -> str:
        return f"Ours: {title if title[:2].isupper() else title[0].lower() + title[1:]}"

    return [replace(section, title=marked(section.title)) for section in sections]
