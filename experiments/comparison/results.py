"""The figures and tables of a case study."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from experiments.comparison import figures
from pmt._runtime.targets import Record
from pmt.analysis.page import sections, wording
from pmt.analysis.page.answer_files import FOLDER
from pmt.exceptions import UserError
from pmt.reporting.items import Figure, Section
from pmt.reporting.looks import Look, looks_of
from pmt.reporting.numbers import significant, with_error
from pmt.reporting.table import Table

_NAMES = ["term", "variable"]
GLOSSARY = (
    "ML is maximum likelihood, which every row can pull. MT is the robust estimator of Valdora and "
    "Agostinelli, which ignores rows that fit badly. Both are Poisson, unless marked NB for "
    "negative binomial. The lasso drops variables, and ridge shrinks them. Robust count is the "
    "one that finds the answer's outliers, here selecting its variables."
)
_OPTIONS = {
    "mt": "MT",
    "ml": "ML",
    "rql": "RQL",
    "nb": "NB",
    "slopes": "number of slopes",
    "lower": "lower bound",
    "upper": "upper bound",
    "converged": "converged splits",
}


def in_words(key: str) -> str:
    """Spell out the key of an estimator or of its quantity, such as `mt_lasso_lower`."""
    return " ".join(_OPTIONS.get(part, part) for part in key.split("_"))


def _median_and_range(values: pd.Series) -> str:
    low, middle, high = (significant(v) for v in values.quantile([0, 0.5, 1]))
    return f"{middle} ({low} to {high})"


@dataclass(frozen=True)
class CaseResults:
    """The files of results/case_study that hold no row of the data."""

    coefficients: pd.DataFrame
    held_out: pd.DataFrame
    bounds: pd.DataFrame
    beside_paper: pd.DataFrame | None
    provenance: Record
    ratios: pd.DataFrame | None = None
    variables: pd.DataFrame | None = None

    @classmethod
    def read(cls, out: Path) -> "CaseResults | None":
        """Return the results under `out`, if there are any."""

        def table(name: str) -> pd.DataFrame:
            options = {
                "keep_default_na": False,
                "na_values": [""],
                "dtype": dict.fromkeys(_NAMES, str),
            }
            found = pd.read_csv(folder / f"{name}.csv", **options)
            for key in found.columns.intersection(_NAMES):
                found[key] = found[key].str.replace(r"^'(?=[=+@-])", "", regex=True)
            return found

        def optional(name: str) -> pd.DataFrame | None:
            return table(name) if (folder / f"{name}.csv").exists() else None

        if not ((folder := out / FOLDER) / "provenance.json").exists():
            return None
        try:
            required = map(table, ("coefficients", "held_out", "outlier_bounds"))
            coefficients, held_out, bounds = required
            paper, ratios, variables = map(optional, ("beside_paper", "rate_ratios", "variables"))
            provenance = json.loads((folder / "provenance.json").read_text())
            return cls(coefficients, held_out, bounds, paper, provenance, ratios, variables)
        except (OSError, ValueError) as error:
            raise UserError(f"Cannot read the case study in {folder}: {error}") from error

    @property
    def looks(self) -> dict[str, Look]:
        """How the estimators appear."""
        return looks_of(self.provenance["config"]["estimators"])

    def answer_section(self, title: str) -> Section:
        """Return the answer, which results from before it existed lack."""
        items: list[Figure | Table] = []
        name = wording.ratio_name(is_binary=self.provenance.get("is_binary", False))
        if self.variables is not None:
            items.append(sections.variable_table(self.variables, name))
        if self.ratios is not None and len(self.ratios):
            with_ml = self.provenance["set_aside"] > 0
            items += sections.forest_figure(self.ratios, name, with_ml=with_ml)
            items.append(sections.ratio_table(self.ratios, name, with_ml=with_ml))
        text = "\n".join(self.provenance.get("answer", ()))
        notices = [f"Caution: {line}" for line in self.provenance.get("cautions", ())]
        return Section(title, text, items, notices=notices, stands_alone=bool(text))

    def _held_out_table(self) -> Table:
        groups = self.held_out.groupby("estimator", sort=False)
        data = groups.agg(
            splits=("split", "size"),
            converged=("status", lambda status: sum(status == "ok")),
            median=("residual", "median"),
            mean=("residual", "mean"),
            mean_se=("residual", "sem"),
        )
        headings = {"mean_ratio": "predicted over observed mean"} | figures.HELD_OUT
        later = [
            k
            for k in headings
            if k != "residual" and k in self.held_out and self.held_out[k].notna().any()
        ]
        for name in later:
            data[name], data[f"{name}_se"] = groups[name].mean(), groups[name].sem()
        data = data.sort_values("deviance") if "deviance" in data else data
        shown = pd.DataFrame({"estimator": [self.looks[name].label for name in data.index]})
        for name in sorted(later, key=lambda name: name == "mean_ratio"):
            shown[headings[name]] = list(map(with_error, data[name], data[f"{name}_se"]))
        shown[headings["residual"]] = list(map(with_error, data["mean"], data["mean_se"]))
        shown["converged"] = [f"{row.converged} of {row.splits}" for row in data.itertuples()]
        caption = (
            "Errors on held-out rows, as means over the splits (standard errors); lower is better."
        )
        if later:
            caption += (
                " The deviance, in the answer's family, rewards a right mean. The median Poisson "
                "residual is the MT paper's measure, and can favour a fit whose means are too low."
            )
        return Table("case_held_out", caption, shown, data.reset_index())

    def _outlier_table(self) -> Table:
        shown = self.bounds.groupby("estimator", sort=False)[["lower", "upper", "outliers"]]
        shown = (
            shown.agg(_median_and_range).rename(lambda name: self.looks[name].label).reset_index()
        )
        draws, seeds = self.provenance["config"]["bootstrap"], self.bounds["seed"].nunique()
        caption = (
            f"Bootstrap bounds on the deviance residual ({draws:,} draws), and the rows beyond "
            f"them: median (range) over {seeds} seeds."
        )
        return Table("case_outliers", caption, shown, self.bounds)

    def coefficient_table(self) -> Table:
        """Return the coefficients of the lasso estimators."""
        data = self.coefficients.set_index("term").filter(like="lasso").dropna(axis=1)
        data = data[(data != 0).any(axis=1)]
        shown = data.map(lambda value: significant(value, 5))
        shown = shown.rename(columns=lambda name: self.looks[name].label).reset_index()
        caption = "Coefficients of the lasso estimators. Terms that all of them drop are omitted."
        return Table("case_coefficients", caption, shown, data.reset_index())

    def _paper_table(self, data: pd.DataFrame) -> Table:
        shown = (
            data[["quantity"]]
            .map(in_words)
            .assign(
                paper=data["paper"].map(lambda value: significant(value, 5)),
                ours=[
                    significant(row.ours, 5)
                    if row.highest - row.lowest < 1e-9
                    else _median_and_range(pd.Series([row.lowest, row.ours, row.highest]))
                    for row in data.itertuples()
                ],
            )
        )
        caption = "The paper's numbers beside ours (with their range over the bootstrap's seeds)."
        return Table("case_beside_paper", caption, shown, data)

    def reading_section(self, title: str) -> Section:
        """Return the account of the file, without what the cautions have said."""
        lines = [
            k for k in self.provenance["account"] if k not in self.provenance.get("cautions", ())
        ]
        return Section(title, "\n".join(lines), stands_alone=True)

    def comparison_section(self, title: str = "Comparison of estimators") -> Section:
        """Return the comparison, which is empty if it was not made."""
        if self.held_out.empty:
            return Section(title, "")
        caption = (
            "Held-out error of each estimator. A point is one split, and the bar their median."
        )
        draw = partial(figures.draw_held_out, self.held_out, self.looks)
        items: list[Figure | Table] = [Figure("case_held_out", caption, draw)]
        items += [self._held_out_table(), self.coefficient_table()]
        items += [self._outlier_table()] if len(self.bounds) else []
        items += [] if self.beside_paper is None else [self._paper_table(self.beside_paper)]
        return Section(title, "\n".join([GLOSSARY, *self.provenance["notes"]]), items)

    def sections(self) -> list[Section]:
        """Return the case study's part of a larger report."""
        answer = self.answer_section("Case study: the answer")
        comparison = self.comparison_section("Case study: estimators")
        return [self.reading_section("Case study"), answer, comparison]
