"""The report on a general study. It leads with what the study can show."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure as Canvas

from pmt.exceptions import UserError
from pmt.publishing import drawing
from pmt.publishing.items import Figure, Section, Table
from pmt.publishing.numbers import fits_behind, partial_basis, percent, span, with_error
from pmt.runtime.errors import unknown
from pmt.runtime.targets import Record
from pmt.simulation.define.entries import file_name
from pmt.simulation.general import figures, findings
from pmt.simulation.general.figures import RATES, View
from pmt.simulation.general.group import MEASURES
from pmt.simulation.report import layout, setup
from pmt.simulation.report.layout import BANDS, level_text, levels
from pmt.simulation.report.performance import OWN
from pmt.simulation.report.summary import Summary

_NOUNS = {
    "mean": "mean estimate",
    "relative_bias": "relative bias",
    "empirical_se": "empirical SE",
    "model_se": "model SE",
    "mse": "MSE",
    "bias_eliminated_coverage": "bias-eliminated coverage",
    "rejection": "rejection rate",
}
_LOLLIPOPS, _ZIPPED_CELLS = 60, 4  # the most in one figure
_PLOTS = ("curves", "lollipop", "nested_loop", "zip")
_INTERVALS = {OWN: "its own limits", "t": "t quantiles", "normal": "normal quantiles"}


def _combinations(cells: pd.DataFrame, keys: list[str]) -> int:
    return len(cells[keys].map(level_text).drop_duplicates()) if keys else 1


class SettingReport:
    """The findings, figures and tables of one setting."""

    def __init__(self, summary: Summary, name: str) -> None:
        self.summary, self.name = summary.of([name]), name
        self.entry, self.cells = summary.provenance["settings"][name], self.summary.cells
        looks = drawing.looks_of(summary.provenance["estimators"])
        self.looks = {k: look for k, look in looks.items() if k in set(self.cells["estimator"])}
        factors = [*self.summary.factors(), *(["term"] if "term" in self.cells else [])]
        self.columns = [key for key in factors if len(levels(self.cells[key])) > 1]
        self.keys = sorted(
            self.columns, key=lambda key: (key == "term", -len(levels(self.cells[key])))
        )
        self.title = str(self.entry["study"].get("label", name))
        self.own = [
            c for c in self.cells if f"{c}_mcse" in self.cells and c not in (*MEASURES, "seconds")
        ]

    def view(self, measure: str, rows: pd.Series | None = None, noun: str = "") -> View:
        """Return one measure, in these rows or in all that have it."""
        cells = self.cells[self.cells[measure].notna() & (True if rows is None else rows)]
        level, noun = self.summary.level, noun or _NOUNS.get(measure, measure)
        nominal = dict.fromkeys(RATES, level) | {
            "rejection": 1 - level,
            "bias": 0,
            "relative_bias": 0,
        }
        keys: list[str] = []
        for key in self.keys:  # in a list of cells, one factor may follow from the others
            if _combinations(cells, [*keys, key]) > _combinations(cells, keys):
                keys.append(key)
        title = f"{noun[0].upper()}{noun[1:]}: {self.title}"
        return View(cells, measure, noun, nominal.get(measure), keys, self.looks, title)

    def _figure(self, name: str, view: View, draw: partial[Canvas], text: str) -> Figure:
        name = re.sub(r"[^\w.-]+", "_", name)
        dashed = " The dashed line is the nominal level." * (view.measure in RATES)
        caption = f"{view.title}. {text}{dashed}{self._basis(view.cells, view.measure, view.noun)}"
        return Figure(f"{name}_{file_name(self.name)}", caption, draw)

    def _basis(self, cells: pd.DataFrame, measure: str, noun: str) -> str:
        """Return a sentence if the measure rests on only some of the replications."""
        basis = partial_basis(cells, measure, {k: look.label for k, look in self.looks.items()})
        return f" The {noun} rests on only some of the replications: {basis}." if basis else ""

    def _curves(self, view: View) -> Iterator[Figure]:
        for fixed, keys, cells in layout.pages(view.cells, view.keys):
            title = ", ".join(
                filter(None, [view.title, layout.place(list(fixed), tuple(fixed.values()))])
            )
            page = replace(view, cells=cells, keys=keys, title=title)
            name = view.noun.lower() + "".join(f"_{key}{level}" for key, level in fixed.items())
            yield self._figure(name, page, partial(figures.curves, page), BANDS)

    def _overall(self, view: View) -> Iterator[Figure]:
        """Yield the figures that show all cells at once."""
        if 0 < len(view.cells) <= _LOLLIPOPS:
            text = "A lollipop plot; bars are two MCSE either side."
            yield self._figure(
                f"lollipop_{view.noun.lower()}", view, partial(figures.lollipop, view), text
            )
        if len(view.keys) > 1:
            text = "A nested-loop plot: all cells in a row, with their levels below."
            yield self._figure(
                f"nested_loop_{view.noun.lower()}", view, partial(figures.nested_loop, view), text
            )

    def zipped(self) -> View:
        """Return the coverage in those cells in which it is lowest."""
        view = self.view("coverage")
        rows = view.numbered()[0]
        lowest = rows.groupby("_cell")["coverage"].min().nsmallest(_ZIPPED_CELLS).index
        is_all = rows["_cell"].nunique() <= _ZIPPED_CELLS
        title = f"Intervals{'' if is_all else ' in the cells of lowest coverage'}: {self.title}"
        return replace(view, cells=rows[rows["_cell"].isin(lowest)], title=title)

    def _table(
        self, name: str, noun: str, measures: list[str], rows: pd.DataFrame, text: str = ""
    ) -> Iterator[Table]:
        """Yield a table of those measures that these rows have."""
        if not (measures := [m for m in measures if rows[m].notna().any()]):
            return
        rows = layout.in_order(rows[rows[measures].notna().any(axis=1)], self.columns, self.looks)
        keys = [key for key in self.columns if len(levels(rows[key])) > 1]
        shown = rows[keys].map(level_text)
        shown["estimator"] = [self.looks[estimator].label for estimator in rows["estimator"]]
        counts = pd.DataFrame({m: fits_behind(rows, m).where(rows[m].notna()) for m in measures})
        used = counts.max(axis=1).astype(int)
        for m in counts.T.drop_duplicates().index:  # once for those that rest on the same fits
            alike = [_NOUNS.get(k, k) for k in measures if counts[k].equals(counts[m])]
            text += self._basis(
                rows, m, alike[0] + f" (like the {', '.join(alike[1:])})" * (len(alike) > 1)
            )
        if used.nunique() > 1:
            shown["replications"] = used.astype(str)
        for m in measures:
            heading = (noun.lower() if m == "rejection" else _NOUNS.get(m, m)) + " %" * (m in RATES)
            shown[heading] = list(
                map(percent if m in RATES else with_error, rows[m], rows[f"{m}_mcse"])
            )
        if len(measures) == 1 and used.nunique() == 1 and keys:  # an estimator in each column
            wide = shown.pivot(index=keys, columns="estimator", values=heading)
            order = (
                pd.MultiIndex.from_frame(shown[keys].drop_duplicates())
                if len(keys) > 1
                else shown[keys[0]].unique()
            )
            wide = wide.reindex(index=order, columns=shown["estimator"].unique())
            shown = wide.rename_axis(index=keys, columns=None).fillna("n/a")
            shown = shown.rename(columns={key: f"{key} (estimator)" for key in keys}).reset_index()
            noun += " in percent" * (measures[0] in RATES)
        caption = f"{noun}: {self.title}. {span(used)} replications (MCSE). {text.strip()}"
        data = rows[
            [
                *self.summary.keys,
                *(["term"] if "term" in rows else []),
                "estimator",
                "reps",
                "failures",
            ]
        ]
        data = data.join(rows[[column for m in measures for column in (m, f"{m}_mcse")]])
        data = data.join(counts.astype("Int64").add_suffix("_reps"))
        yield Table(
            f"{name}_{file_name(self.name)}", caption.strip(), shown, data.dropna(axis=1, how="all")
        )

    def _how_intervals(self) -> str:
        pairs = self.cells.dropna(subset="interval").groupby("interval", sort=False)["estimator"]
        said = (
            f"{_INTERVALS[how]} for {', '.join(self.looks[n].label for n in own.unique())}"
            for how, own in pairs
        )
        return f"Intervals have the level {100 * self.summary.level:g}%, from {'; '.join(said)}."

    def _tests(self) -> Iterator[Section]:
        """An interval is also a test, but one of interest only if some cell's truth is the null."""
        cells, level = self.cells, 100 * (1 - self.summary.level)
        is_null, is_known = cells["truth"] == cells["null_value"], cells["truth"].notna()
        tested = cells["rejection"].notna() & ((cells["test"] == OWN) | is_null.any() | ~is_known)
        parts = {"size": is_null, "power": is_known & ~is_null, "rejection rate": ~is_known}
        for noun, rows in parts.items():
            if len((view := self.view("rejection", rows & tested, noun)).cells):
                text = f"Tests are at the {level:.4g}% level."
                text += " Compare power only among tests that keep their size." * (noun == "power")
                table = self._table(
                    noun.replace(" ", "_"), noun.capitalize(), ["rejection"], view.cells, text
                )
                yield Section(
                    f"{noun.capitalize()}: {self.title}", "", [*self._curves(view), *table]
                )
                self._views.append(view)

    def _intervals(self) -> Iterator[Section]:
        measures = ["coverage", "bias_eliminated_coverage", "width"]
        items: list[Figure | Table] = []
        if len((view := self.view("coverage")).cells):
            zipped = self.zipped()
            draw = partial(figures.zip_plot, zipped, self.summary.intervals)
            text = (
                "A zip plot: about 100 intervals of each kind in proportion, ranked by how nearly "
                "they miss. The titles count all the intervals."
            )
            items += [*self._curves(view), self._figure("zip", zipped, draw, text)]
            self._views.append(view)
        items += self._table("coverage", "Intervals", measures, self.cells, self._how_intervals())
        yield Section(f"Coverage: {self.title}", "", items)

    def _errors(self) -> Iterator[Section]:
        has_truth = self.cells["bias"].notna().any()
        views = [self.view(m) for m in (("bias", "mse") if has_truth else ("mean",))]
        measures = ["bias", "relative_bias", "empirical_se", "model_se", "mse"]
        if (self.cells["truth"] == 0).any():
            measures.remove("relative_bias")
        measures = ["mean"] * int(self.cells["truth"].isna().any()) + measures
        self._views += views[:1]
        items: list[Figure | Table] = [f for view in views for f in self._curves(view)]
        items += self._table("error", "Estimates", measures, self.cells)
        yield Section(f"Error: {self.title}", "", items)
        items = [f for name in self.own for f in self._curves(self.view(name))]
        items += self._table("outputs", "Means of further outputs", self.own, self.cells)
        yield Section(f"Further outputs: {self.title}", "", items)

    def _troubles(self) -> Iterator[str]:
        fits = self.cells.drop_duplicates([*self.summary.keys, "estimator"])
        totals = fits.groupby("estimator", sort=False)[
            ["reps", "failures", "unconverged", "warnings"]
        ].sum()
        for name, (reps, failures, unconverged, warned) in totals.iterrows():
            counts = {
                "failed, and are left out of every measure": failures - unconverged,
                "did not converge, and are kept": unconverged,
                "warned": warned,
            }
            if said := [f"{count:,} {what}" for what, count in counts.items() if count]:
                yield f"Of the {reps:,} fits of {self.looks[name].label}, {'; '.join(said)}."

    def _findings(self) -> Section:
        def name_cell(row: pd.Series) -> str:
            return layout.place(self.columns, tuple(map(level_text, row[self.columns])))

        checks = findings.checks(self.cells, self.summary.level)
        misses, held = findings.sentences(checks, self.looks, name_cell)
        mse = self.cells.dropna(subset="mse")
        if not checks and mse["estimator"].nunique() > 1:
            best = mse.loc[
                mse.groupby([mse[k].map(level_text) for k in ["setting", *self.columns]])[
                    "mse"
                ].idxmin()
            ]
            name, wins = next(iter(best["estimator"].value_counts().items()))
            held = [f"{self.looks[name].label} has the lowest MSE in {wins} of {len(best)} cells."]
            held[0] += self._basis(mse, "mse", "MSE")
        notices = list(self._troubles())
        text = "\n".join([*misses, *held])
        return Section(
            f"Findings: {self.title}", text, notices=notices, has_own_text=bool(text or notices)
        )

    def sections(self) -> list[Section]:
        """Return the findings, then size, power, coverage and error as far as there are any."""
        self._views: list[View] = []
        results = [*self._tests(), *self._intervals(), *self._errors()]
        details: list[Figure | Table] = [f for view in self._views for f in self._overall(view)]
        details += self._table("time", "Processor seconds of one fit", ["seconds"], self.cells)
        return [
            self._findings(),
            *results,
            Section(f"Details: {self.title}", "", details, folded=True),
        ]

    def description(self) -> Record:
        """Say what was simulated."""
        code, arguments = layout.code_and_arguments(self.entry, varied=self.summary.factors())
        grid = (f"{key} = {', '.join(levels(self.cells[key]))}" for key in self.summary.factors())
        return {
            "setting": self.title,
            "design": code.rpartition(".")[2],
            "arguments": arguments,
            "factors": "; ".join(grid),
            "reps": span(self.cells["reps"]),
        }


def sections(summary: Summary, settings: list[str], reference: str) -> list[Section]:
    """Return the sections on these settings."""
    reports = [SettingReport(summary, name) for name in settings]
    looks = {name: look for report in reports for name, look in report.looks.items()}
    described = setup.section(summary, [report.description() for report in reports], looks)
    return [*(section for report in reports for section in report.sections()), described]


def figure(summary: Summary, setting: str, measure: str, plot: str) -> Canvas:
    """Draw a column of the summary's cells."""
    report = SettingReport(summary, setting)
    known = [
        c for c in report.cells if f"{c}_mcse" in report.cells and report.cells[c].notna().any()
    ]
    measure = "coverage" if plot == "zip" else measure
    if plot not in _PLOTS:
        raise unknown("plot", plot, _PLOTS)
    if measure not in known:
        raise UserError(f"This study has no measure {measure!r}. It has: {', '.join(known)}.")
    if plot == "zip":
        return figures.zip_plot(report.zipped(), report.summary.intervals)
    return getattr(figures, plot)(report.view(measure))  # type: ignore[no-any-return]
