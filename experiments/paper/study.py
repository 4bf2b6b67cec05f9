"""The figures and tables of the main study."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure as Canvas

from pmt.publishing import drawing
from pmt.publishing.drawing import Look
from pmt.publishing.items import Figure, Section, Table
from pmt.publishing.numbers import percent, replications, significant, with_error
from pmt.runtime.targets import Record
from pmt.simulation.regression.comparisons import (
    SYMBOLS,
    cell_table,
    draw_grid,
    pairs_of,
    with_differences,
)
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.report.layout import BANDS
from pmt.simulation.report.summary import Summary

_CHARGING = (
    "Processor time of one tuned fit. Estimators fitted to one sample share their standardization, "
    "robust start and path; each is charged in full for the shared work that it uses, as if it "
    "had run alone."
)


def _draw_headline(parts: list[pd.DataFrame], looks: dict[str, Look]) -> Canvas:
    figure, axes = drawing.panels(1, len(parts), height=2.1)
    for ax, cells in zip(axes[0], parts, strict=True):
        drawing.curves(ax, cells, "y0", "mse", looks)
        drawing.log_axis(ax, "y", cells["mse"])
        drawing.y0_axis(ax, cells["y0"])
        title = "{setting}: p = {p}, n = {n}, ε = {epsilon:g}".format(**cells.iloc[0])
        ax.set(title=title, xlabel="size of the outliers, y₀", ylabel="MSE")
    return drawing.finish(figure, pd.concat(parts), looks, "Error of the coefficients")


class StudyReport:
    """Builds the sections for whatever part of the grid the summary holds."""

    def __init__(self, summary: Summary, config: Record) -> None:
        self.summary, self.config = summary, config
        self.looks = drawing.looks_of(summary.provenance["estimators"])
        self.paper = [name for names in config["paper"].values() for name in names]
        ours = {"relaxed": config["relaxed"], "robust_count": config.get("robust_count", [])}
        named = self.paper + ours["relaxed"] + ours["robust_count"]
        self.others = [name for name in self.looks if name not in named]
        self.groups = config["paper"] | ours | {"other": self.others}

    def _cells(self, group: str) -> pd.DataFrame:
        cells, names = self.summary.cells, self.groups[group]
        own = cells["estimator"].isin(names)
        if group == "robust_count":  # the others appear only beside it
            first = cells["estimator"].isin(names[:1])
            own &= first.groupby([cells[key] for key in CELL]).transform("any")
        elif group not in self.config["paper"]:
            beside = own.groupby([cells[key] for key in CELL]).transform("any")
            own |= beside & (cells["estimator"] == self.config["reference"])
        return cells[own]

    def _designs(self, group: str) -> Iterator[tuple[str, str, pd.DataFrame]]:
        for (setting, p), cells in self._cells(group).groupby(["setting", "p"], sort=False):
            yield f"{group}_{setting}_p{p}", f"{setting}, p = {p}", cells

    def _grids(self, group: str, y: str) -> Iterator[Figure]:
        for name, design, cells in self._designs(group):
            if len(cells := cells[cells["epsilon"] > 0]):
                noun = "MSE" if y == "mse" else "Computing time"
                caption = f"{noun}, {group} estimators: {design}. {replications(cells)}."
                draw = partial(draw_grid, cells, y, self.looks, design)
                yield Figure(f"{'mse' if y == 'mse' else 'time'}_{name}", caption, draw)

    def _headlines(self, group: str) -> Iterator[Figure]:
        cells = self._cells(group)
        wanted = (
            (cells[list(at)] == list(at.values())).all(axis=1) for at in self.config["headline"]
        )
        if parts := [cells[rows] for rows in wanted if rows.any()]:
            caption = f"MSE of the {group} estimators as the outliers grow. {BANDS}"
            yield Figure(f"headline_{group}", caption, partial(_draw_headline, parts, self.looks))

    def _medians(self, kind: str, what: str, measures: dict[str, str]) -> Iterator[Table]:
        for name, design, cells in (*self._designs("lasso"), *self._designs("other")):
            if cells["setting"].iloc[0] not in self.config["without_selection_tables"]:
                caption = f"{what}: {design}. Median (median absolute deviation, unscaled)."
                keys = ["n", "epsilon", "y0"]
                yield cell_table(f"{kind}_{name}", caption, cells, keys, measures, self.looks)

    def _comparisons(self, group: str) -> Iterator[Table]:
        reference = self.config["reference"]
        reference = self.config["relaxed"][0] if group == "robust_count" else reference
        label = self.looks[reference].label if reference in self.looks else reference
        measures = {"mse": "MSE", "difference": "difference", "exact": "exact %"}
        for name, design, cells in self._designs(group):
            caption = (
                f"Paired comparison: {design}. MSE, its paired difference from {label}, "
                "and the share of exactly right supports; MCSE in parentheses."
            )
            cells = with_differences(self.summary, cells, reference)
            keys = ["n", "epsilon", "y0"]
            yield cell_table(f"comparison_{name}", caption, cells, keys, measures, self.looks)

    def _relaxed_ratios(self) -> Iterator[Table]:
        (name, *others), wanted = self.config["relaxed"], self.config["relaxed_ratios"]
        data = self.summary.cells.set_index(CELL, drop=False)
        data = data[data[list(wanted)].isin(wanted).all(axis=1) & (data["estimator"] == name)]
        data = data[[*CELL, "reps", "exact", "exact_mcse"]].copy()
        shown = data[["setting", "n", "p", "epsilon", "y0", "reps"]].rename(columns=SYMBOLS)
        for other in (*others, self.config["reference"]):
            if len(pairs := pairs_of(self.summary, name, other).set_index(CELL)):
                columns = [f"over_{other}", f"over_{other}_mcse"]
                data[columns] = pairs[["ratio", "ratio_mcse"]].reindex(data.index)
                ratios = map(with_error, *(data[column] for column in columns))
                shown[f"MSE over {self.looks[other].label}'s"] = list(ratios)
        shown["exact support %"] = list(map(percent, data["exact"], data["exact_mcse"]))
        if len(data):
            shown = shown.map(lambda value: value if isinstance(value, str) else f"{value:g}")
            yield Table("relaxed_ratios", "Relaxed MT in paired ratios (MCSE).", shown, data)

    def _clean(self) -> Iterator[Table]:
        cells, names = self.summary.cells, self.paper + self.others
        if len(cells := cells[(cells["epsilon"] == 0) & cells["estimator"].isin(names)]):
            caption, keys = "MSE (MCSE) on samples without outliers.", ["setting", "p", "n"]
            yield cell_table("clean_mse", caption, cells, keys, {"mse": ""}, self.looks)

    def _failures(self) -> Table:
        by_estimator = self.summary.cells.groupby("estimator", sort=False)
        data = by_estimator[["reps", "failures", "unconverged"]].sum().reset_index()
        shown = pd.DataFrame(
            {
                "estimator": [self.looks[name].label for name in data["estimator"]],
                "fits": data["reps"],
                "failed": data["failures"] - data["unconverged"],
                "unconverged": data["unconverged"],
                "share %": (100 * data["failures"] / data["reps"]).map(significant),
            }
        )
        caption = "Fits that failed (they have no error) or did not converge (their error counts)."
        return Table("failures", caption, shown, data)

    def sections(self) -> list[Section]:
        """Return the sections, some of which may be empty."""
        paper = list(self.config["paper"])
        selection = {"size": "size", "fn": "FN", "fp": "FP"}
        tuning = {"alpha": "λ", "criterion": "BIC", "df": "df"}
        beyond: dict[str, list[Figure | Table]] = {
            group: [*self._headlines(group), *self._grids(group, "mse"), *self._comparisons(group)]
            for group in ("relaxed", "robust_count", "other")
        }
        beyond["relaxed"][1:1] = self._relaxed_ratios()
        beyond["other"] += self._grids("other", "seconds")
        return [
            Section(
                "Headline figures",
                "The squared error includes the intercept.",
                [f for group in paper for f in self._headlines(group)],
            ),
            Section(
                "MSE curves", BANDS, [f for group in paper for f in self._grids(group, "mse")], True
            ),
            Section("Clean data", "", [*self._clean()]),
            Section(
                "Selection and tuning",
                "Size, FN and FP count slopes only.",
                [
                    *self._medians("selection", "Variables selected", selection),
                    *self._medians("tuning", "Chosen strength, BIC and df", tuning),
                ],
                True,
            ),
            Section(
                "Computing time",
                _CHARGING,
                [f for group in paper for f in self._grids(group, "seconds")],
                True,
            ),
            Section(
                "Relaxed MT",
                "The oracle is given the true variables and the clean sample.",
                beyond["relaxed"],
                True,
            ),
            Section(
                "RobustCountRegressor",
                "This estimator is ours, not the paper's.",
                beyond["robust_count"],
                True,
            ),
            Section("Other estimators", BANDS, beyond["other"], True),
            Section("Failures", "", [self._failures()]),
        ]
