"""The report on anyone's regression study: every estimator over whatever varies."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Canvas
from scipy import special

from pmt.exceptions import UserError
from pmt.publishing import drawing
from pmt.publishing.drawing import Look
from pmt.publishing.items import Figure, Section, Table
from pmt.publishing.numbers import (
    is_partial,
    partial_basis,
    percent,
    replications,
    span,
    with_error,
)
from pmt.runtime.errors import unknown
from pmt.runtime.targets import Record
from pmt.simulation.define.entries import file_name
from pmt.simulation.regression.comparisons import SYMBOLS, pairs_of
from pmt.simulation.report import layout, setup
from pmt.simulation.report.layout import BANDS, level_text, levels
from pmt.simulation.report.summary import Summary

_TITLES = {"mse": "MSE", "seconds": "seconds", "exact": "share with the exact support"}
_MOST_SHOWN_TERMS = 12
_MEANINGS = {
    "n": "rows n",
    "p": "covariates p",
    "epsilon": "share of outliers ε",
    "y0": "their size y₀",
}


def varying(summary: Summary) -> list[str]:
    """Return the factors with several levels in one setting's cells, the one with most first."""
    cells = summary.cells
    counts = {key: cells[key].nunique(dropna=False) for key in [*summary.factors(), "n", "p"]}
    counts |= {
        "epsilon": cells["epsilon"].nunique(),
        "y0": cells["y0"][cells["epsilon"] > 0].nunique(),
    }
    return sorted((key for key in counts if counts[key] > 1), key=lambda key: -counts[key])


def _with_clean_curves(cells: pd.DataFrame) -> pd.DataFrame:
    """The clean cell has no y0, so it belongs to every level of it."""
    clean, sizes = cells[cells["epsilon"] == 0], cells["y0"][cells["epsilon"] > 0].unique()
    copies = [clean.assign(y0=y0) for y0 in sizes] or [clean]
    return pd.concat([*copies, cells[cells["epsilon"] > 0]], ignore_index=True)


def draw(
    cells: pd.DataFrame, measure: str, keys: list[str], looks: dict[str, Look], title: str
) -> Canvas:
    """Draw `measure` over the factors that vary."""
    shown = _with_clean_curves(cells)
    canvas = layout.curves(shown, measure, keys, looks, titles=_TITLES | SYMBOLS)
    return drawing.finish(canvas, cells, looks, title, replications(cells, measure))


class SettingReport:
    """The figures and tables of one setting."""

    def __init__(self, summary: Summary, name: str, reference: str) -> None:
        self.summary, self.name = summary.of([name]), name
        self.entry, self.cells = summary.provenance["settings"][name], self.summary.cells
        present = list(self.cells["estimator"].unique())
        looks = drawing.looks_of(summary.provenance["estimators"])
        self.looks = {name: look for name, look in looks.items() if name in present}
        self.reference = reference if reference in present else present[0]
        self.keys, self.own = varying(self.summary), list(self.entry["study"].get("measures", ()))
        self.title = str(self.entry["study"].get("label", name))

    def figures(self, measure: str) -> Iterator[Figure]:
        """Yield one figure; or, if its panels would be too many, one for each level of a factor."""
        noun = _TITLES.get(measure, measure)
        for fixed, inner, part in layout.pages(_with_clean_curves(self.cells), self.keys):
            part = part.assign(y0=part["y0"] * (part["epsilon"] > 0))
            part = part.drop_duplicates([*self.summary.keys, "estimator"])
            if part[measure].notna().any():
                title = ", ".join(
                    filter(
                        None,
                        [
                            self.title,
                            layout.place([SYMBOLS.get(k, k) for k in fixed], tuple(fixed.values())),
                        ],
                    )
                )
                suffix = "".join(f"_{key}{level}" for key, level in fixed.items())
                name = re.sub(r"[^\w.-]+", "_", f"{measure}_{file_name(self.name)}{suffix}")
                basis = replications(part, measure).capitalize()
                caption = f"{noun[0].upper()}{noun[1:]}: {title}. {basis}."
                yield Figure(name, caption, partial(draw, part, measure, inner, self.looks, title))

    def _leading(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Sort the rows by cell; return them, and their cells and estimators as text."""
        keys = [key for key in self.summary.keys if key in self.keys]
        rows = layout.in_order(rows, keys, self.looks)
        shown = rows[keys].map(level_text)
        if "y0" in keys:
            shown["y0"] = shown["y0"].where(rows["epsilon"] > 0, "clean")
        shown["estimator"] = [self.looks[name].label for name in rows["estimator"]]
        return rows, shown.rename(columns=SYMBOLS)

    def comparison(self) -> Table:
        """Return the table of every measure."""
        keys = [*self.summary.keys, "estimator"]
        pairs = pd.concat([pairs_of(self.summary, name, self.reference) for name in self.looks])
        pairs = pairs[[*keys, "difference", "difference_mcse"]]
        rows = self.cells.merge(pairs.astype(self.cells.dtypes[keys].to_dict()), "left", keys)
        rows, shown = self._leading(rows)
        shown["reps"] = rows["reps"].astype(str)
        if rows["failures"].any():
            shown["failures"] = rows["failures"].astype(str)
        headings = {"mse": "MSE", "difference": "difference", "fn": "missed", "fp": "false"}
        for name, heading in (headings | {k: k for k in (*self.own, "seconds")}).items():
            if name in rows and rows[name].notna().any():
                pair = zip(
                    rows[name].astype(float), rows[f"{name}_mcse"].astype(float), strict=True
                )
                shown[heading] = ["" if np.isnan(v) else with_error(v, e) for v, e in pair]
        shown["exact %"] = list(map(percent, rows["exact"], rows["exact_mcse"]))
        caption = (
            f"All measures: {self.title}. Means, with Monte Carlo errors. The difference in MSE is "
            f"paired, from {self.looks[self.reference].label}. Missed and false count slopes."
        )
        labels = {name: look.label for name, look in self.looks.items()}
        for name in self.own:
            if basis := partial_basis(rows, name, labels):
                caption += f" {name} rests on only some of the replications: {basis}."
        return Table(
            f"comparison_{file_name(self.name)}", caption, shown, rows.dropna(axis=1, how="all")
        )

    def estimates(self) -> Iterator[Table]:
        """Yield the table of each coefficient's bias, spread, coverage and selection."""
        if not len(data := self.summary.estimates):
            return
        level = self.summary.level
        few = data["term"].nunique() <= _MOST_SHOWN_TERMS
        rows, shown = self._leading(
            data[few | (data["truth"] != 0) | (data["term"] == "intercept")]
        )
        shown["term"], shown["truth"] = rows["term"], rows["truth"].map(level_text)
        for name, heading in {
            "bias": "bias",
            "empirical_se": "empirical SE",
            "model_se": "model SE",
        }.items():
            if rows[name].notna().any():
                shown[heading] = list(map(with_error, rows[name], rows[f"{name}_mcse"]))
        for name in ("coverage", "selected"):
            if rows[name].notna().any():
                shown[f"{name} %"] = list(map(percent, rows[name], rows[f"{name}_mcse"]))
        caption = (
            f"Estimates: {self.title}. With Monte Carlo errors. Coverage is of {100 * level:g}% "
            f"intervals of {special.ndtri(0.5 + level / 2):.2f} standard errors either side; a "
            "dropped variable has the interval [0, 0]. The model SE averages only the replications "
            "that kept the term. n/a: the estimator gives no errors."
        )
        if "coverage_reps" in rows and is_partial(rows, "coverage").any():
            shown["intervals"] = (
                rows["coverage_reps"].astype(str) + " of " + rows["reps"].astype(str)
            )
            caption += " Coverage rests only on the replications that gave intervals."
        yield Table(f"estimates_{file_name(self.name)}", caption, shown, data)

    def description(self) -> Record:
        """Say what was simulated."""
        code, arguments = layout.code_and_arguments(self.entry, varied=self.summary.factors())
        dirty = self.cells[self.cells["epsilon"] > 0]
        used = {key: levels(self.cells[key]) for key in ["n", "p", *self.summary.factors()]}
        if len(dirty):
            used |= {"epsilon": levels(self.cells["epsilon"]), "y0": levels(dirty["y0"])}
        grid = (f"{_MEANINGS.get(key, key)} = {', '.join(values)}" for key, values in used.items())
        return {
            "setting": self.title,
            "design": code.rpartition(".")[2],
            "arguments": arguments,
            "factors": "; ".join(grid),
            "reps": span(self.cells["reps"]),
        }

    def sections(self) -> list[Section]:
        """Return the figures, and then the tables."""
        figures = [f for measure in ("mse", *self.own) for f in self.figures(measure)]
        text = f"MSE is the mean summed squared error of the intercept and the slopes. {BANDS}"
        details: list[Figure | Table] = [
            *self.estimates(),
            *self.figures("exact"),
            *self.figures("seconds"),
        ]
        return [
            Section(f"Results: {self.title}", text, [*figures, self.comparison()]),
            Section(f"Details: {self.title}", "", details, folded=True),
        ]


def sections(summary: Summary, settings: list[str], reference: str) -> list[Section]:
    """Return the sections on these settings."""
    reports = [SettingReport(summary, name, reference) for name in settings]
    looks = {name: look for report in reports for name, look in report.looks.items()}
    entries = summary.provenance["estimators"]
    oracles = [look.label for name, look in looks.items() if entries[name]["study"].get("oracle")]
    text = f"Given the true variables and the sample without outliers: {', '.join(oracles)}."
    described = setup.section(
        summary, [r.description() for r in reports], looks, text * bool(oracles)
    )
    return [described, *(section for report in reports for section in report.sections())]


def figure(summary: Summary, setting: str, measure: str, plot: str) -> Canvas:
    """Draw a column of the summary's cells."""
    report = SettingReport(summary, setting, "")
    if measure not in (known := [c for c in report.cells if f"{c}_mcse" in report.cells]):
        raise unknown("measure", measure, known)
    if plot != "curves":
        raise UserError(f"plot={plot!r} is only for studies whose design is a function of rng.")
    return draw(report.cells, measure, report.keys, report.looks, setting)
