"""The summaries, figures and tables of a study, or of results that were computed elsewhere."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pmt._runtime.errors import unknown
from pmt._runtime.parallel import Workers
from pmt.exceptions import UserError
from pmt.simulation.define.entries import file_name
from pmt.simulation.report import derived, published as publications, tables
from pmt.simulation.report.anova import anova
from pmt.simulation.report.views import View, measures_of, names_in, select
from pmt.simulation.summaries.summarising import Request, Statistic
from pmt.simulation.summaries.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pmt.reporting.table import Table

Names = str | Sequence[str]
Extra = Mapping[str, Statistic] | None
Folder = str | PathLike[str] | None


def check_paired(summary: Summary, measures: Sequence[str]) -> None:
    """Refuse a measure in which the estimators could not be compared."""
    known = dict.fromkeys([*measures_of(summary.cells), *measures_of(summary.terms)])
    for measure in (name for name in measures if name not in summary.paired):
        raise unknown("measure to compare", measure, (k for k in known if k != measure))


def _without_empty(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Drop the measures that no row has, with their errors and their counts."""
    empty = {name for name in table if name not in keys and table[name].isna().all()}
    empty -= {f"{name}_mcse" for name in table if name not in empty}
    uncounted = {name for name in table if name.endswith("_reps") and not table[name].any()}
    return table.drop(columns=list(empty | uncounted - {"used_reps"}))


def _of_boxes(summary: Summary, output: str) -> Summary:
    """Return a summary whose cells are the boxes of a stored output."""
    if not len(summary.boxes):
        raise UserError(
            f"A box plot needs the stored fits, and one of their outputs, which {output!r} is not. "
            f"Try {'squared_error' if summary.is_regression else 'estimate'!r}."
        )
    return replace(summary, cells=summary.boxes, estimates=summary.boxes)


def _refuse_axis(worst: str | None, named: list[str]) -> None:
    if worst in named:
        raise UserError(f"The worst value is over all levels of {worst}, so they cannot be shown.")


def _derived(view: View, measures: list[str], worst: str | None, relative_to: str | None) -> View:
    view = derived.relative(view, measures, relative_to) if relative_to else view
    return derived.worst(view, measures, worst) if worst else view


class Reporting(ABC):
    """What a `Study` and `Results` have in common. None of it fits anything.

    These arguments mean the same in every method:

    level : float
        That of the intervals. Tests are at one minus it.
    unconverged : {"keep", "drop", "common"}
        Whether fits that did not converge enter the measures. "common" uses only the samples on
        which every estimator converged. Failed fits never enter.
    extra : mapping
        Further summaries: names, and functions from the rows of one cell, estimator and term to a
        number. Their Monte Carlo errors come from a bootstrap.
    reference : str
        The estimator against which `relative_precision` is measured; by default the first.
    estimators : names
        The estimators to show, in their order.
    where : mapping
        For some factors, the level to show, or several in their order.
    labels : mapping
        Other names for factors, levels, estimators and measures, with mathematics between dollar
        signs. A level that is a number is written as "n=20".
    worst : str
        A factor. Show the worst value over its levels, with an error that allows for that.
    relative_to : str
        An estimator. Show ratios to its values, with paired errors. `worst` is then of the ratios.
    published : path
        A folder with published `results/`, such as a clone of pmt. Its estimators are shown beside
        yours, in the cells that have the same design.
    """

    out: Path

    @abstractmethod
    def _summarise(self, request: Request) -> Summary:
        """Return the tables that are requested."""

    def _summary(self, level: float, unconverged: str, extra: Extra, **options: object) -> Summary:
        summary = self._summarise(Request(level, unconverged, extra or {}, **options))  # type: ignore[arg-type]
        for text in summary.notices:
            warnings.warn(text, stacklevel=3)
        return summary

    def _beside(self, summary: Summary, published: Folder) -> Summary:
        if published is None:
            return summary
        return publications.beside(summary, Path(published), is_required=True)

    def summary(
        self,
        level: float = 0.95,
        *,
        unconverged: str = "keep",
        extra: Extra = None,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """Return a row for each cell, estimator and term, with Monte Carlo errors.

        In a regression study there is a row for the whole vector of coefficients instead.
        """
        summary = self._summary(level, unconverged, extra, reference=reference, tables=())
        return _without_empty(summary.published(summary.cells), summary.keys)

    def estimates(
        self,
        level: float = 0.95,
        *,
        unconverged: str = "keep",
        extra: Extra = None,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """Return each coefficient's bias, standard errors, coverage and rate of selection.

        Outside regression studies, this is `summary`.
        """
        options = {"reference": reference, "by_term": True, "tables": ["estimates"]}
        summary = self._summary(level, unconverged, extra, **options)
        table = summary.estimates if summary.is_regression else summary.cells
        return _without_empty(summary.published(table), summary.keys)

    def paired(
        self,
        measure: str = "mse",
        *,
        level: float = 0.95,
        unconverged: str = "keep",
        extra: Extra = None,
    ) -> pd.DataFrame:
        """Return the difference and the ratio of a measure for each two estimators.

        Both rest on the samples that the two have in common, which their errors allow for.
        """
        summary = self._summary(level, unconverged, extra, paired=[measure], tables=["paired"])
        check_paired(summary, [measure])
        return summary.paired[measure].assign(unconverged_rule=unconverged)

    def counts(self, *, unconverged: str = "keep") -> pd.DataFrame:
        """Return how often each text output had each value, by cell and estimator."""
        summary = self._summary(0.95, unconverged, None, tables=["texts"])
        return summary.published(summary.texts)

    def anova(
        self,
        measure: str = "mse",
        *,
        log: bool = False,
        estimators: Names | None = None,
        where: Mapping[str, object] | None = None,
        level: float = 0.95,
        unconverged: str = "keep",
        extra: Extra = None,
    ) -> pd.DataFrame:
        """Return the share of a measure's variation, or its log's, that each factor explains.

        There is a row for each factor, for the estimator, and for each pair of those. The sums of
        squares are sequential. `attrs["noise_share"]` bounds the part that is Monte Carlo error.
        """
        summary = self._summary(level, unconverged, extra, tables=["estimates"])
        return anova(
            select(summary, [measure], estimators=estimators, where=where), measure, log=log
        )

    def figure(
        self,
        measure: str = "mse",
        *,
        plot: str = "curves",
        level: float = 0.95,
        x: str | None = None,
        panels: Names | None = None,
        estimators: Names | None = None,
        where: Mapping[str, object] | None = None,
        labels: Mapping[str, str] | None = None,
        style: str = "screen",
        width: float | None = None,
        log: bool | None = None,
        unconverged: str = "keep",
        extra: Extra = None,
        reference: str | None = None,
        worst: str | None = None,
        relative_to: str | None = None,
        published: Folder = None,
    ) -> "Figure":
        """Draw a measure. The title states the factors that are held fixed.

        Parameters
        ----------
        plot : {"curves", "lollipop", "nested_loop", "zip", "box"}
            "box" shows the replications of a stored output, such as "squared_error".
        x : str, optional
            The factor on the axis; by default that with most levels.
        panels : names, optional
            Factors with a panel for each level. The last goes across. Any others that vary are
            added.
        style : {"screen", "print"}
            In print, lines differ without colour, and the figure is as wide as a journal's column;
            or as its page, with more than two panels across.
        width : float, optional
            In inches.
        log : bool, optional
            Whether the measure has a log scale; by default if its values differ widely.
        """
        from pmt.reporting import drawing  # slow, and a run needs no Matplotlib
        from pmt.simulation.report import boxes, figures
        from pmt.simulation.report.plot import Plot

        if plot not in (plots := figures.PLOTS | {"box": boxes.box_plot}):
            raise unknown("plot", plot, plots)
        if plot in ("box", "zip") and (worst or relative_to):
            raise UserError(
                f"A {plot} plot shows replications, so it takes no worst or relative_to."
            )
        measure, named = "coverage" if plot == "zip" else measure, names_in(x) + names_in(panels)
        by_term = plot == "zip" or "term" in (*named, *(where or ()), worst)
        wanted = ["estimates", *{"zip": ["intervals"]}.get(plot, ["paired"] if relative_to else [])]
        options = {
            "reference": reference,
            "paired": [measure],
            "by_term": by_term,
            "tables": wanted,
        }
        if plot == "box":
            summary = _of_boxes(
                self._summary(level, unconverged, extra, boxed=measure, **options), measure
            )
        else:
            summary = self._beside(self._summary(level, unconverged, extra, **options), published)
        choice = {"named": named, "estimators": estimators, "where": where, "labels": labels}
        view = select(summary, [measure], by_term=by_term, **choice)  # type: ignore[arg-type]
        view = _derived(view, [measure], worst, relative_to)
        _refuse_axis(worst, named)
        with drawing.styled():
            return plots[plot](Plot(view, measure, x, names_in(panels), style, width, log))

    def table(
        self,
        measure: Names = "mse",
        *,
        rows: Names | None = None,
        columns: Names = "estimator",
        estimators: Names | None = None,
        where: Mapping[str, object] | None = None,
        labels: Mapping[str, str] | None = None,
        bold: str | None = "best",
        name: str | None = None,
        level: float = 0.95,
        unconverged: str = "keep",
        extra: Extra = None,
        reference: str | None = None,
        worst: str | None = None,
        relative_to: str | None = None,
        published: Folder = None,
    ) -> "Table":
        """Return a table of one measure or several, with the Monte Carlo errors in brackets.

        Parameters
        ----------
        rows, columns : names
            Factors, or "estimator". Any others that vary are added to the rows.
        bold : {"best", "lowest", "highest", None}
            Which estimator of each cell is bold. So are those tied with it: within two Monte
            Carlo standard errors of their paired difference.
        name : str, optional
            Its LaTeX label is `tab:NAME`; by default the measure.
        """
        measures, named = names_in(measure), names_in(rows) + names_in(columns)
        by_term = "term" in (*named, *(where or ()), worst)
        wanted = ["estimates", *(["paired"] if bold or relative_to else [])]
        options = {"reference": reference, "paired": measures, "by_term": by_term, "tables": wanted}
        summary = self._beside(self._summary(level, unconverged, extra, **options), published)
        choice = {"named": named, "estimators": estimators, "where": where, "labels": labels}
        view = select(summary, measures, by_term=by_term, **choice)  # type: ignore[arg-type]
        _refuse_axis(worst, named)
        return tables.table(
            _derived(view, measures, worst, relative_to),
            measures,
            name=name or file_name("_".join(measures)),
            rows=names_in(rows),
            columns=names_in(columns),
            bold=bold,
        )

    def report(
        self,
        *,
        overwrite: bool = False,
        level: float = 0.95,
        unconverged: str = "keep",
        extra: Extra = None,
        reference: str | None = None,
        paired: Names | None = None,
        anova: Names | None = None,
        published: Folder = None,
        files: bool = False,
    ) -> Path:
        """Write the summaries, and one page with the figures and tables; return the page.

        `paired` and `anova` name measures that get a table of paired differences from the
        reference, or an analysis of variance. With `files`, each figure and table gets files too.
        """
        from pmt.simulation.report import (  # slow, and a run needs no Matplotlib
            overview,
            publication,
        )

        compared = list(dict.fromkeys(["mse", *names_in(paired)]))
        summary = self._summary(level, unconverged, extra, reference=reference, paired=compared)
        check_paired(summary, compared)
        shown = self._beside(summary, published)
        sections = overview.sections(shown, list(summary.provenance["settings"]), names_in(anova))
        folder = publication.write_summaries(self.out, {"results": summary}, overwrite=overwrite)
        sections += publication.closing_sections({"study": summary})
        lead = "\n".join([publication.OWN_LEAD, *summary.notices])
        publication.publish(folder, publication.OWN_TITLE, lead, sections, Workers(), files=files)
        return folder / publication.PAGE
