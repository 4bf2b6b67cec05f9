"""The files of one table's analysis: first the answer, and then with the comparison too."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pmt.analysis import comparison, figures, page
from pmt.analysis.answer import Answer
from pmt.analysis.comparison import Outcome
from pmt.analysis.report import FOLDER, CaseResults
from pmt.publishing.items import Figure
from pmt.publishing.numbers import significant
from pmt.publishing.page import write_page
from pmt.publishing.plain_text import csv_text
from pmt.runtime.files import write_atomically
from pmt.runtime.provenance import software
from pmt.runtime.targets import Record
from pmt.simulation.report.files import BESIDE

_HELD_OUT = [
    "estimator",
    "split",
    "residual",
    "status",
    "message",
    "deviance",
    "deviance_kept",
    "mean_ratio",
]
_ITEMS = (
    "variables",
    "effects",
    "checks",
    "forest",
    "rate_ratios",
    "held_out",
    "coefficients",
    "outliers",
    "beside_paper",
    "residuals",
)
_FORMAT_VERSION = 2


def folder_for(out: Path) -> Path:
    """Return `out`, unless that would replace the paper's example by something else."""
    return out / BESIDE if (out / FOLDER / "beside_paper.csv").exists() else out


def _notes(whole: list[Outcome], labels: dict[str, str]) -> list[str]:
    """Return each fit's warnings; one that several share is given once."""
    said: dict[str, list[str]] = {}
    for outcome in whole:
        for text in outcome.messages:
            said.setdefault(text, []).append(
                labels[outcome.estimator] + " failed" * (not outcome.model)
            )
    notes = [f"{', '.join(names)}: {text}" for text, names in said.items()]
    for outcome in whole:
        if outcome.model and (size := getattr(outcome.model.family_, "size", None)):
            name = labels[outcome.estimator]
            notes.append(f"{name} is negative binomial, with a size of {significant(size, 2)}.")
    return notes


class Files:
    """What goes to results/case_study. The comparison's tables are empty until it is added."""

    def __init__(self, out: Path, answer: Answer, config: Record | None = None) -> None:
        self.out, self.answer, self.page = out, answer, out / FOLDER / "report.html"
        self.data = data = answer._analysis.fit.data
        self.config, self.notes = config or {"data": {}, "estimators": {}}, list[str]()
        self.sections, self.written = page.sections(answer), list[str]()
        self.judged = pd.DataFrame({"line": data.X.index, "observed": data.y})
        self.tables = {
            "variables": page.described(answer),
            "rate_ratios": answer.ratios,
            "set_aside_rows": answer.set_aside,
            "left_out_rows": data.left_out,
            "coefficients": pd.DataFrame({"term": ["intercept", *data.X]}),
            "held_out": pd.DataFrame(columns=_HELD_OUT),
            "outlier_bounds": comparison.bootstrap(data, {}, self.config),
            "flagged_rows": self.judged[:0],
        }

    def add_comparison(self, outcomes: list[Outcome]) -> None:
        """Fill in the comparison's tables."""
        entries, whole = self.config["estimators"], [o for o in outcomes if o.split == 0]
        studies = {name: entry.get("study", {}) for name, entry in entries.items()}
        models = {o.estimator: o.model for o in whole if o.model is not None}
        flagging = {name: model for name, model in models.items() if studies[name].get("flags")}
        bounds = comparison.bootstrap(self.data, flagging, self.config)
        self.judged = comparison.judge_rows(self.data, flagging, bounds)
        self.notes = _notes(whole, {k: study.get("label", k) for k, study in studies.items()})
        betas = {name: np.append(model.intercept_, model.coef_) for name, model in models.items()}
        held_out = [
            {"estimator": o.estimator, "split": o.split, "status": o.status, **o.errors}
            | {"message": " ".join(o.messages)}
            for o in outcomes
            if o.split
        ]
        self.tables |= {
            "coefficients": self.tables["coefficients"].assign(
                **{k: betas.get(k, np.nan) for k in entries}
            ),
            "held_out": pd.DataFrame(held_out, columns=_HELD_OUT),
            "outlier_bounds": bounds,
            "flagged_rows": self.judged[self.judged.filter(like="_flagged").any(axis=1)],
        }

    def _provenance(self) -> Record:
        config = {key: value for key, value in self.config.items() if key != "out"}
        config["data"] = {key: value for key, value in config["data"].items() if key != "path"}
        config["estimators"] = {k: {"study": {}} | e for k, e in config["estimators"].items()}
        return {
            "format_version": _FORMAT_VERSION,
            "answer": self.answer._paragraphs,
            "cautions": self.answer.cautions,
            "set_aside": len(self.answer.set_aside),
            "account": self.data.account,
            "notes": self.notes,
            "config": config,
            "software": software(),
        }

    def write(self) -> CaseResults:
        """Write the tables, the figures and the page, in place of any earlier ones."""
        folder = self.out / FOLDER
        for name, table in self.tables.items():
            write_atomically(folder / f"{name}.csv", csv_text(table))
        if "beside_paper" not in self.tables:
            (folder / "beside_paper.csv").unlink(missing_ok=True)
        write_atomically(
            folder / "provenance.json", json.dumps(self._provenance(), indent=1) + "\n"
        )
        results = CaseResults.read(self.out)
        assert results is not None
        compared = results.comparison_section()
        if len(results.bounds):
            caption = "Deviance residuals by line of the file, under the MT paper's outlier rule."
            draw = partial(figures.draw_residuals, self.judged, results.bounds, results.looks)
            compared.items.append(Figure("case_residuals", caption, draw))
        if not self.written:  # the table of rows stays out of results/tables, which may be shared
            items = (item for section in self.sections for item in section.items)
            self.written = [
                n for k in items if k.name != "case_set_aside" for n in k.write(self.out)
            ]
        written = self.written + [name for item in compared.items for name in item.write(self.out)]
        for pattern in (
            f"{where}/case_{k}.*" for where in ("figures", "results/tables") for k in _ITEMS
        ):
            for path in self.out.glob(pattern):  # of another table
                if path.relative_to(self.out).as_posix() not in written:
                    path.unlink()
        sections = [*self.sections, compared]
        write_page(self.out, f"{FOLDER}/report.html", *page.heading(self.answer), sections)
        return results
