"""The figures and tables of the main study."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure as Canvas

from experiments.report import drawing
from experiments.report.drawing import Look
from experiments.report.items import Figure, Section, Table
from experiments.report.numbers import percent, replications, significant, span, with_error
from experiments.summary import CELL, Summary

_AXES = {"mse": "MSE", "seconds": "seconds"}
_KEYS = {"epsilon": "ε", "y0": "y₀"}
BANDS = "Bands are two Monte Carlo standard errors (MCSE) either side."
_CHARGING = (
    "Processor time of one tuned fit. Estimators fitted to one sample share their standardization, "
    "robust start and path; each is charged in full for the shared work that it uses, as if it "
    "had run alone."
)


def pairs_of(summary: Summary, first: str, second: str) -> pd.DataFrame:
    """Return the paired comparisons of `first` against `second`, whichever way they are stored."""
    rows = summary.paired
    straight = rows[(rows["estimator"] == first) & (rows["against"] == second)]
    turned = rows[(rows["estimator"] == second) & (rows["against"] == first)]
    turned = turned.assign(
        estimator=first, against=second, difference=-turned["difference"],
        ratio=1 / turned["ratio"], ratio_mcse=turned["ratio_mcse"] / turned["ratio"] ** 2,
    )  # fmt: skip
    return pd.concat([straight, turned]) if len(turned) else straight


def _formatter(measure: str) -> Callable[[Any], str]:
    if measure in ("exact", "coverage"):
        return lambda row: percent(row[measure], row[f"{measure}_mcse"])
    if measure in ("mse", "difference", "ratio"):
        return lambda row: with_error(row[measure], row[f"{measure}_mcse"])
    return lambda row: (
        f"{significant(row[f'{measure}_median'])} ({significant(row[f'{measure}_mad'], 2)})"
    )


def cell_table(
    name: str, caption: str, cells: pd.DataFrame, keys: list[str], measures: dict[str, str],
    looks: dict[str, Look],
) -> Table:  # fmt: skip
    """Make a table with a row for each value of `keys`, and `measures` for each estimator."""
    rows = []
    wanted = [
        c for c in cells for m in measures if c in (m, f"{m}_mcse", f"{m}_median", f"{m}_mad")
    ]
    for values, group in cells.groupby(keys, sort=False):
        row: dict[Any, str] = {
            _KEYS.get(key, key): value if isinstance(value, str) else significant(value, 7)
            for key, value in zip(keys, values, strict=True)
        }
        if "y0" in keys and group["epsilon"].iloc[0] == 0:
            row[_KEYS["y0"]] = "clean"
        if by_row := "estimator" in keys:
            row["estimator"] = looks[row["estimator"]].label
        row["reps"] = span(group["reps"])
        if cells["failures"].any():
            row["failures"] = str(group["failures"].sum())
        for record in group.to_dict("records"):
            for measure, heading in measures.items():
                if not (measure == "difference" and pd.isna(record[measure])):
                    label = looks[record["estimator"]].label
                    column = heading if by_row else (label, heading) if heading else label
                    row[column] = _formatter(measure)(record)
        rows.append(row)
    data = cells[[*CELL, "estimator", "reps", "failures", *wanted]]
    return Table(name, caption, pd.DataFrame(rows).fillna(""), data)


def with_differences(summary: Summary, cells: pd.DataFrame, reference: str) -> pd.DataFrame:
    """Add each estimator's paired difference in squared error from `reference`."""
    pairs = pd.concat([pairs_of(summary, name, reference) for name in cells["estimator"].unique()])
    pairs = pairs[[*CELL, "estimator", "difference", "difference_mcse"]]
    kinds = cells.dtypes[CELL].to_dict() | dict.fromkeys(pairs.columns[-2:], float)
    return cells.merge(pairs.astype(kinds), "left", [*CELL, "estimator"])


def draw_grid(cells: pd.DataFrame, y: str, looks: dict[str, Look], title: str) -> Canvas:
    """Draw `y` against y0, with a row for each n and a column for each epsilon."""
    ns, epsilons = sorted(set(cells["n"])), sorted(set(cells["epsilon"]))
    figure, axes = drawing.panels(len(ns), len(epsilons), sharex=True, sharey=True)
    for (n, epsilon), panel in cells.groupby(["n", "epsilon"]):
        ax = axes[ns.index(n), epsilons.index(epsilon)]
        drawing.curves(ax, panel, "y0", y, looks)
        ax.set_title(f"n = {n}, ε = {epsilon:g}")
    drawing.log_axis(axes[0, 0], "y", cells[y])
    drawing.y0_axis(axes[0, 0], cells["y0"])
    for ax in axes[:, 0]:
        ax.set_ylabel(_AXES[y])
    for ax in axes[-1]:
        ax.set_xlabel("y₀")
    return drawing.finish(figure, cells, looks, title)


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

    def __init__(self, summary: Summary, config: dict[str, Any]) -> None:
        self.summary, self.config = summary, config
        self.looks = drawing.looks_of(summary.provenance["estimators"])
        self.paper = [name for names in config["paper"].values() for name in names]
        others = [name for name in self.looks if name not in self.paper + config["relaxed"]]
        self.groups = config["paper"] | {"relaxed": config["relaxed"], "other": others}

    def _cells(self, group: str) -> pd.DataFrame:
        cells, names = self.summary.cells, self.groups[group]
        own = cells["estimator"].isin(names)
        if group not in self.config["paper"]:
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
        for name, design, cells in self._designs("lasso"):
            if cells["setting"].iloc[0] not in self.config["without_selection_tables"]:
                caption = f"{what}: {design}. Median (median absolute deviation, unscaled)."
                keys = ["n", "epsilon", "y0"]
                yield cell_table(f"{kind}_{name}", caption, cells, keys, measures, self.looks)

    def _comparisons(self, group: str) -> Iterator[Table]:
        reference = self.config["reference"]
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
        shown = data[["setting", "n", "p", "epsilon", "y0", "reps"]].rename(columns=_KEYS)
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
        cells = self.summary.cells
        if len(cells := cells[(cells["epsilon"] == 0) & cells["estimator"].isin(self.paper)]):
            caption, keys = "MSE (MCSE) on samples without outliers.", ["setting", "p", "n"]
            yield cell_table("clean_mse", caption, cells, keys, {"mse": ""}, self.looks)

    def _failures(self) -> Table:
        by_estimator = self.summary.cells.groupby("estimator", sort=False)
        data = by_estimator[["reps", "failures", "unconverged"]].sum().reset_index()
        shown = pd.DataFrame({
            "estimator": [self.looks[name].label for name in data["estimator"]],
            "fits": data["reps"], "failed": data["failures"] - data["unconverged"],
            "unconverged": data["unconverged"],
            "share %": (100 * data["failures"] / data["reps"]).map(significant),
        })  # fmt: skip
        caption = "Fits that failed (they have no error) or did not converge (their error counts)."
        return Table("failures", caption, shown, data)

    def sections(self) -> list[Section]:
        """Return the sections, some of which may be empty."""
        paper = list(self.config["paper"])
        selection = {"size": "size", "fn": "FN", "fp": "FP"}
        tuning = {"alpha": "λ", "criterion": "BIC", "df": "df"}
        beyond: dict[str, list[Figure | Table]] = {
            group: [*self._headlines(group), *self._grids(group, "mse"), *self._comparisons(group)]
            for group in ("relaxed", "other")
        }
        beyond["relaxed"][1:1] = self._relaxed_ratios()
        beyond["other"] += self._grids("other", "seconds")
        return [
            Section("Headline figures", "The squared error includes the intercept.",
                    [f for group in paper for f in self._headlines(group)]),
            Section("MSE curves", BANDS,
                    [f for group in paper for f in self._grids(group, "mse")], True),
            Section("Clean data", "", [*self._clean()]),
            Section("Selection and tuning", "Size, FN and FP count slopes only.",
                    [*self._medians("selection", "Variables selected", selection),
                     *self._medians("tuning", "Chosen strength, BIC and df", tuning)], True),
            Section("Computing time", _CHARGING,
                    [f for group in paper for f in self._grids(group, "seconds")], True),
            Section("Relaxed MT", "The oracle is given the true variables and the clean sample.",
                    beyond["relaxed"], True),
            Section("Other estimators", BANDS, beyond["other"], True),
            Section("Failures", "", [self._failures()]),
        ]  # fmt: skip
