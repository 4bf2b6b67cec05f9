"""The figures and tables of the paper's cells."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from pmt._runtime.targets import Record
from pmt.reporting.items import Figure, Section
from pmt.reporting.numbers import replications, significant
from pmt.reporting.table import Table
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.report import tables
from pmt.simulation.report.figures import curves
from pmt.simulation.report.plot import BANDS, Plot
from pmt.simulation.report.views import View, select
from pmt.simulation.summaries.summary import UNCONVERGED, Summary

Items = list[Figure | Table]
_CHARGING = (
    "Processor time of one tuned fit. Estimators fitted to one sample share their standardization, "
    "robust start and path; each is charged in full for the shared work that it uses, as if it "
    "had run alone."
)
_PRINTED = "criterion not calibrated"  # the label of a reading
_ON_THE_CRITERION = (
    " The criterion decides MT's curve. As printed, it shrinks the slopes far more, which "
    "flattens the curve; we put it on the scale of a deviance."
)
_SELECTION = {"size_median": "size", "fn_median": "FN", "fp_median": "FP"}
_TUNING = {"alpha_median": "λ", "criterion_median": "BIC", "df_median": "df"}


def view_of(summary: Summary, reference: str) -> View:
    """Return the view of all cells, with paired differences from the `reference`."""
    cells = summary.with_differences(reference).cells
    return select(Summary(cells, summary.paired, summary.provenance), labels=_SELECTION | _TUNING)


def _with_printed_criterion(summary: Summary, readings: pd.DataFrame | None) -> Summary:
    """Add MT under the criterion as it is printed, from the cells of the other readings."""
    if readings is None:
        return summary
    entries = dict(summary.provenance["estimators"])
    names = [name for name in ("mt_ridge", "mt_lasso") if name in entries]
    rows = readings[(readings["reading"] == _PRINTED) & readings["estimator"].isin(names)]
    rows = rows.merge(summary.cells[[*CELL, "estimator"]]).drop(columns="reading")
    for name in names:
        label = f"{entries[name]['study'].get('label', name)}, criterion as printed"
        study = {"label": label, "colour": "#AA3377", "marker": "P"}
        entries[f"{name}_printed"] = entries[name] | {"name": f"{name}_printed", "study": study}
    cells = pd.concat([summary.cells, rows.assign(estimator=rows["estimator"] + "_printed")])
    return Summary(cells.reset_index(drop=True), {}, summary.provenance | {"estimators": entries})


class StudyReport:
    """Builds the sections for whatever part of the grid the summary holds.

    The estimators of each of the `groups` share a figure.
    """

    def __init__(self, summary: Summary, config: Record, groups: dict[str, list[str]]) -> None:
        self.summary, self.config, self.groups = summary, config, groups
        self.view = view_of(summary, config["reference"] or "mt_lasso")

    def _of_group(self, view: View, group: str) -> View:
        names = self.groups[group]
        return view.only(view.rows["estimator"].str.removesuffix("_printed").isin(names))

    def designs(self, group: str, view: View | None = None) -> Iterator[tuple[str, View]]:
        """Yield a name and a group's view for each setting and p."""
        view = self._of_group(view or self.view, group)
        for setting, p in view.rows[["setting", "p"]].drop_duplicates().itertuples(index=False):
            yield (
                f"{group}_{setting}_p{p}",
                view.only((view.rows["setting"] == setting) & (view.rows["p"] == p)),
            )

    def grids(self, group: str, measure: str) -> Iterator[Figure]:
        """Yield the curves of each design, in panels by n and epsilon."""
        for name, view in self.designs(group):
            if len((view := view.only(view.rows["epsilon"] > 0).having(measure)).rows):
                prefix, noun = ("mse", "MSE") if measure == "mse" else ("time", "Computing time")
                subject = f"{noun}, {group.replace('_', ' ')} estimators: {view.title}"
                caption = f"{subject}. {replications(view.rows)}."
                plot = Plot(view, measure, "y0", ["n", "epsilon"], log=True, share_y="row")
                yield Figure(f"{prefix}_{name}", caption, partial(curves, plot))

    def headlines(self, group: str, readings: pd.DataFrame | None = None) -> Iterator[Figure]:
        """Yield the MSE in the cells of the paper's Figures 1 and 2."""
        view = self._of_group(select(_with_printed_criterion(self.summary, readings)), group)
        view = view.having("mse")
        wanted = [
            (view.rows[list(at)] == list(at.values())).all(axis=1) for at in self.config["headline"]
        ]
        if wanted and (shown := pd.concat(wanted, axis=1).any(axis=1)).any():
            caption = (
                f"MSE of the {group.replace('_', ' ')} estimators as the outliers grow. {BANDS}"
            )
            if view.rows["estimator"][shown].str.endswith("_printed").any():
                caption += _ON_THE_CRITERION
            plot = Plot(view.only(shown), "mse", "y0", ["setting"], log=True)
            yield Figure(f"headline_{group}", caption, partial(curves, plot))

    def _medians(self, prefix: str, title: str, measures: dict[str, str]) -> Iterator[Table]:
        for name, view in self.designs("lasso"):
            is_wanted = view.of("setting")[0] not in self.config["without_selection_tables"]
            if is_wanted and len(view.having(*measures).rows):
                yield tables.table(view, list(measures), name=f"{prefix}_{name}", title=title)

    def _clean(self) -> Iterator[Table]:
        cells = self.view.rows
        view = self.view.only((cells["epsilon"] == 0) & ~self.view.is_oracle)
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

    def supplement(self) -> list[Section]:
        """Return the counterparts of the supplement's tables and figures, in its order."""
        medians: Items = [*self._medians("selection", "Variables selected", _SELECTION)]
        medians += self._medians("tuning", "Chosen strength, BIC and df", _TUNING)
        counted = "Size counts the selected slopes, FN the missed ones and FP the false ones."
        errors: Items = [f for group in self.groups for f in self.grids(group, "mse")]
        times: Items = [f for group in self.groups for f in self.grids(group, "seconds")]
        return [
            Section("Supplement: selection and tuning", counted, medians, folded=True),
            Section("Supplement: clean data", "", [*self._clean()]),
            Section("Supplement: MSE curves", BANDS, errors, folded=True),
            Section("Supplement: computing time", _CHARGING, times, folded=True),
        ]


def marked_as_ours(sections: list[Section]) -> list[Section]:
    """Say in each title that the section has no counterpart in the paper."""

    def marked(title: str) -> str:
        return f"Ours: {title if title[:2].isupper() else title[0].lower() + title[1:]}"

    return [replace(section, title=marked(section.title)) for section in sections]
