"""The report on anyone's study. It opens with the plan, and then shows what the study can show."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from pmt.reporting.items import Figure, Section
from pmt.reporting.numbers import percent, span
from pmt.reporting.table import Table
from pmt.simulation.define.entries import REGRESSION, file_name
from pmt.simulation.report import ademp, derived, figures, findings, measures, tables
from pmt.simulation.report.anova import anova_table
from pmt.simulation.report.plot import BANDS, Plot
from pmt.simulation.report.views import View, measures_of, select
from pmt.simulation.summaries.lines import GIVEN
from pmt.simulation.summaries.summary import UNCONVERGED, Summary

Items = list[Figure | Table]
_MOST_LOLLIPOPS, _MOST_TERMS, _MOST_TEXTS = 60, 12, 200  # in one figure or table
_OF_TERMS = ["truth", "null_value", "interval", "test", "bias", "coverage", "rejection"]
_OF_ESTIMATES = ["bias", "relative_bias", "empirical_se", "model_se", "mse", "selected"]
_PLOTS = {
    "curves": BANDS,
    "lollipop": "A lollipop plot; bars are two MCSE either side.",
    "nested_loop": "A nested-loop plot: all cells in a row, with their levels below.",
    "zip": "A zip plot: about 100 intervals of each kind in proportion, ranked by how nearly they "
    "miss. The titles count all the intervals.",
}


def _term_view(summary: Summary) -> View:
    """Return the view of single terms; of a regression with very many, only of the true ones."""
    view = select(summary, by_term=True)
    view = replace(
        view, rows=view.rows.reindex(columns=list(dict.fromkeys([*view.rows, *_OF_TERMS])))
    )
    if summary.is_regression and len(view.rows):
        rows = view.rows.fillna({"null_value": 0})
        is_few = rows["term"].nunique() <= _MOST_TERMS
        return replace(view, rows=rows).only(
            is_few | (rows["truth"] != 0) | (rows["term"] == "intercept")
        )
    return view


class SettingReport:
    """The findings, figures and tables of one setting.

    A measure of the `cells` gets figures and tables. If the `terms` are further rows, as in a
    regression study, their measures get only tables.
    """

    def __init__(self, summary: Summary, name: str, anova: Sequence[str]) -> None:
        self.summary, self.name, self.anova = summary.of([name]), name, anova
        names, reference = (
            list(self.summary.cells["estimator"].unique()),
            summary.provenance.get("reference"),
        )
        self.reference: str = str(reference) if reference in names else names[0]
        self.cells = select(self.summary.with_differences(self.reference))
        self.terms, self.has_whole_fits = _term_view(self.summary), summary.is_regression
        self.title = self.cells.level("setting", name)
        self._plots: list[Plot] = []  # of the leading measures; the first is shown in more ways
        self._reported: set[str] = set()

    def _file(self, name: str) -> str:
        return re.sub(r"[^\w.-]+", "_", f"{name}_{file_name(self.name)}")

    def _figure(self, name: str, plot: Plot, sort: str) -> Figure:
        noun, view = plot.noun, plot.view
        dashed = (
            " The dashed line is the nominal level."
            if view.shown(plot.measure).is_share and plot.nominal is not None
            else ""
        )
        caption = f"{noun[0].upper()}{noun[1:]}: {view.title}. {_PLOTS[sort]}{dashed}"
        return Figure(
            self._file(name), caption + view.basis(plot.measure), partial(figures.PLOTS[sort], plot)
        )

    def _curves(self, view: View, measure: str, *, is_leading: bool = False) -> Iterator[Figure]:
        """Yield a measure's figure; or, if its panels would be too many, one for each level."""
        if not view.has(measure):
            return
        view = view.having(measure)
        if is_leading:
            self._plots.append(Plot(view, measure))
        self._reported.add(measure)
        stem = measure if self.has_whole_fits else view.shown(measure).noun.lower()
        for fixed, page in view.pages():
            name = stem + "".join(f"_{key}{level}" for key, level in fixed.items())
            yield self._figure(name, Plot(page, measure), "curves")

    def _table(
        self, name: str, title: str, view: View, names: list[str], note: str = ""
    ) -> Iterator[Table]:
        """Yield a table of those measures that the view has. A single one has methods across."""
        if names := [measure for measure in names if view.has(measure)]:
            self._reported.update(names)
            is_single = len(names) == 1 and bool(view.having(*names).varying)
            if is_single and view.shown(names[0]).is_share:
                title += " in percent"
            if is_single and view.shown(names[0]).noun not in title.lower():
                title += f" ({view.shown(names[0]).noun})"
            columns = ["estimator"] if is_single else []
            yield tables.table(
                view, names, name=self._file(name), title=title, columns=columns, note=note
            )

    def _section(self, title: str, items: Items, *, folded: bool = False) -> Section:
        return Section(f"{title}: {self.title}", "", items, folded)

    def _whole_fits(self) -> Section:
        """Return the measures of whole fits, and the means of the user's outputs and measures."""
        built_in = measures.built_in(is_regression=self.has_whole_fits).keys() - {"rmse"} | {
            "difference"
        }
        further = [
            k
            for k in measures_of(self.cells.rows)
            if k not in built_in and f"{k}_mcse" in self.cells.rows
        ]
        further = [k for k in further if k != "rmse" or f"{k}_reps" in self.cells.rows]
        if not self.has_whole_fits:
            items: Items = [f for name in further for f in self._curves(self.cells, name)]
            items += self._table("outputs", "Further outputs and summaries", self.cells, further)
            return self._section("Further outputs", [*items, *self._texts()])
        items = [*self._curves(self.cells, "mse", is_leading=True)]
        items += (figure for name in further for figure in self._curves(self.cells, name))
        if "y0" in self.cells.varying and self.summary.kind == REGRESSION and self.cells.has("mse"):
            worst = derived.worst(self.cells.having("mse"), ["mse"], "y0")
            items.append(tables.table(worst, ["mse"], name=self._file("worst_mse"), bold="best"))
        names = ["mse", "fn", "fp", "exact", "outliers_found", "false_alarms", *further, "seconds"]
        note = ""
        if self.cells.has("difference"):
            names.insert(1, "difference")
            note = (
                f"The difference in MSE is paired, from {self.cells.looks[self.reference].label}."
            )
        items += self._table("outputs", "All measures", self.cells, names, note)
        return self._section("Results", [*items, *self._texts()])

    def _texts(self) -> Iterator[Table]:
        if len(data := self.summary.texts):
            rows = data.head(_MOST_TEXTS)
            view = select(replace(self.summary, cells=rows))
            shown = pd.DataFrame(
                {
                    view.name(k): [view.level(k, t) for t in view.levels[k]]
                    for k in (*view.varying, "estimator")
                }
            )
            shown = shown.assign(
                output=rows["output"].array,
                text=rows["text"].array,
                fits=rows["count"].astype(str).array,
            )
            shown["share %"] = list(map(percent, rows["share"], rows["share_mcse"]))
            caption = (
                f"Text outputs: {self.title}. Shares are of the fits that gave the output, with "
                f"Monte Carlo standard errors. {UNCONVERGED[self.summary.unconverged]}"
            ) + (f" These are the first {_MOST_TEXTS} rows." if len(data) > _MOST_TEXTS else "")
            yield Table(
                self._file("texts"), caption, shown, self.summary.published(data), prose=True
            )

    def _term_curves(
        self, view: View, measure: str, *, is_leading: bool = True
    ) -> Iterator[Figure]:
        return (
            iter(()) if self.has_whole_fits else self._curves(view, measure, is_leading=is_leading)
        )

    def _tests(self) -> Iterator[Section]:
        """An interval is also a test, but one of interest only if some cell's truth is the null."""
        rows, level = self.terms.rows, 100 * (1 - self.summary.level)
        is_null, is_known = rows["truth"] == rows["null_value"], rows["truth"].notna()
        tested = (rows["test"] == GIVEN) | is_null.any() | ~is_known
        for noun, kept in {
            "size": is_null,
            "power": is_known & ~is_null,
            "rejection rate": ~is_known,
        }.items():
            view = replace(self.terms.only(kept & tested), labels={"rejection": noun})
            note = f"Tests are at the {level:.4g}% level."
            if noun == "power":
                note += " Compare power only among tests that keep their size."
            table = self._table(noun, noun.capitalize(), view, ["rejection"], note)
            yield self._section(
                noun.capitalize(),
                [*self._term_curves(view, "rejection"), *table],
                folded=self.has_whole_fits,
            )

    def _intervals(self) -> Section:
        items: Items = [*self._curves(self.cells, "coverage", is_leading=not self.has_whole_fits)]
        if len((view := self.terms.having("coverage")).rows) and len(self.summary.intervals):
            items.append(self._figure("zip", Plot(view, "coverage"), "zip"))
        names = ["coverage", "bias_eliminated_coverage", "width"]
        items += self._table(
            "coverage", "Intervals", self.terms, names, ademp.how_intervals(self.terms)
        )
        return self._section("Coverage", items, folded=self.has_whole_fits)

    def _errors(self) -> Section:
        truth = self.terms.rows["truth"]
        first, *others = ("bias", "mse") if self.terms.rows["bias"].notna().any() else ("mean",)
        items: Items = [*self._term_curves(self.terms, first)]
        items += (
            f for name in others for f in self._term_curves(self.terms, name, is_leading=False)
        )
        names = [name for name in _OF_ESTIMATES if name != "relative_bias" or (truth != 0).all()]
        note = (
            "The model SE averages only the fits that kept the term." if self.has_whole_fits else ""
        )
        items += self._table(
            "error", "Estimates", self.terms, (["mean"] if truth.isna().any() else []) + names, note
        )
        return self._section("Error", items, folded=self.has_whole_fits)

    def _comparisons(self) -> Iterator[Table]:
        """Yield the paired differences that were asked for, and the analyses of variance."""
        for measure, pairs in self.summary.paired.items():
            names = [name for name in self.cells.looks if name != self.reference]
            if measure != "mse" and len(pairs):
                rows = pd.concat(self.summary.pairs_of(k, self.reference, measure) for k in names)
                view = select(replace(self.summary, cells=rows.assign(failures=0)))
                label, noun = self.cells.looks[self.reference].label, view.shown(measure).noun
                title = f"Paired differences from {label} in {noun}"
                yield tables.table(
                    view, ["difference"], name=self._file(f"paired_{measure}"), title=title
                )
        for plot in [Plot(select(self.summary, [k]), k) for k in self.anova] or self._plots:
            values = plot.view.rows[plot.measure]
            if self.anova or (
                len(plot.view.varying) > 1
                and values.nunique() > 1
                and values.abs().max() < float("inf")
            ):
                yield anova_table(plot.view, plot.measure, self._file(f"anova_{plot.noun.lower()}"))

    def _details(self) -> Section:
        items: Items = []
        for plot in self._plots[:1]:
            if len(plot.view.rows) <= _MOST_LOLLIPOPS:
                items.append(self._figure(f"lollipop_{plot.noun.lower()}", plot, "lollipop"))
            if len(plot.view.independent()) > 1:
                items.append(self._figure(f"nested_loop_{plot.noun.lower()}", plot, "nested_loop"))
        items += self._comparisons()
        if self.has_whole_fits:
            items += [*self._curves(self.cells, "exact"), *self._curves(self.cells, "seconds")]
        else:
            items += self._table("time", "Processor seconds of one fit", self.cells, ["seconds"])
        return self._section("Details", items, folded=True)

    def _findings(self) -> Section:
        lines = findings.on_terms(self.terms) if len(self.terms.rows) else []
        if self.has_whole_fits or self.terms.rows[["coverage", "rejection"]].isna().all(axis=None):
            lines = findings.on_error(self.cells) + lines
        notices = list(findings.on_troubles(self.cells))
        return Section(
            f"Findings: {self.title}",
            "\n".join(lines),
            notices=notices,
            stands_alone=bool(lines or notices),
        )

    def plan(self) -> Table:
        """Return the ADEMP description. It names the measures that the sections so far show."""
        return ademp.description(
            self.cells, self.terms, self._reported or {"mse"}, self._file("ademp")
        )

    def sections(self) -> list[Section]:
        """Return the plan and the findings; then size, power, coverage and error, where known."""
        results = [self._whole_fits()] if self.has_whole_fits else []
        results += [*self._tests(), self._intervals(), self._errors()]
        results += [] if self.has_whole_fits else [self._whole_fits()]
        results.append(self._details())
        return [self._section("What was simulated", [self.plan()]), self._findings(), *results]


def _code_tables(reports: list[SettingReport]) -> Items:
    """Return the tables of the settings and of the estimators, with their code and arguments."""
    summary, settings, estimators = reports[0].summary, [], {}
    for report in reports:
        code, arguments = ademp.code_and_arguments(
            summary.provenance["settings"][report.name], report.summary.factors()
        )
        factors = "; ".join(
            f"{key} = {levels}" for key, levels in ademp.factors(report.cells).items()
        )
        settings.append(
            (
                report.title,
                code.rpartition(".")[2],
                arguments,
                factors,
                span(report.cells.rows["reps"]),
            )
        )
        for name in report.cells.of("estimator"):
            entry = summary.provenance["estimators"][name]
            estimators[name] = report.cells.looks[name].label, *ademp.code_and_arguments(entry)
    frames = {
        "settings": pd.DataFrame(
            settings, columns=["setting", "design", "arguments", "factors", "reps"]
        ),
        "estimators": pd.DataFrame(estimators.values(), columns=["estimator", "code", "arguments"]),
    }
    frames = {name: rows.loc[:, (rows != "").any()] for name, rows in frames.items()}
    return [
        Table(f"{summary.kind}_{name}", f"The {name}.", rows, rows, prose=True)
        for name, rows in frames.items()
    ]


def sections(summary: Summary, settings: list[str], anova: Sequence[str] = ()) -> list[Section]:
    """Return the sections on these settings, with analyses of variance of some measures."""
    reports = [SettingReport(summary, name, anova) for name in settings]
    found = [section for report in reports for section in report.sections()]
    title = "Code and arguments" + (" of the regressions" if summary.is_regression else "")
    return [*found, Section(title, "", _code_tables(reports), folded=True)]
