"""Write an analysis to results/case_study: its tables, provenance, figures and page."""

import json
from pathlib import Path

import pandas as pd

from pmt._runtime.files import write_atomically
from pmt._runtime.provenance import software
from pmt._runtime.targets import Record
from pmt.analysis.findings import Findings
from pmt.analysis.page import sections, wording
from pmt.reporting.items import Section
from pmt.reporting.page import BESIDE, write_page
from pmt.reporting.plain_text import csv_text

FOLDER = "results/case_study"
# The tables of the comparison, which are empty until it is made.
COMPARISON_COLUMNS = {
    "held_out": [
        *("estimator", "split", "residual", "status", "message"),
        *("deviance", "deviance_kept", "mean_ratio"),
    ],
    "outlier_bounds": ["estimator", "seed", "lower", "upper", "outliers"],
    "flagged_rows": ["line", "observed"],
}
# Every figure and table that an analysis can write, so that those of an earlier table are removed.
_ITEMS = (
    *("variables", "discoveries", "effects", "checks", "forest", "rate_ratios"),
    *("held_out", "coefficients", "outliers", "beside_paper", "residuals"),
)
_FORMAT_VERSION = 2


def folder_for(out: Path) -> Path:
    """Return the folder to write in: `out`, or one within it if it holds the paper's example."""
    return out / BESIDE if (out / FOLDER / "beside_paper.csv").exists() else out


class Files:
    """The files of one analysis under `out`.

    They are written once with the answer alone. If the command then compares estimators, it adds to
    `tables` and `notes`, and has them written again.
    """

    def __init__(self, out: Path, findings: Findings, config: Record | None = None) -> None:
        self.out, self.findings, self.page = out, findings, out / FOLDER / "report.html"
        self.config, self.notes = config or {"data": {}, "estimators": {}}, list[str]()
        self._sections, self._written = sections.sections(findings), list[str]()
        self.tables = {
            "variables": sections.described(findings),
            "rate_ratios": findings["ratios"],
            "set_aside_rows": findings["set_aside"],
            "left_out_rows": findings["left_out"],
            "coefficients": pd.DataFrame({"term": ["intercept", *findings["terms"]]}),
        } | {name: pd.DataFrame(columns=names) for name, names in COMPARISON_COLUMNS.items()}

    def _provenance(self) -> Record:
        findings, config = self.findings, {k: v for k, v in self.config.items() if k != "out"}
        config["data"] = {key: value for key, value in config["data"].items() if key != "path"}
        config["estimators"] = {k: {"study": {}} | e for k, e in config["estimators"].items()}
        return {
            "format_version": _FORMAT_VERSION,
            "answer": wording.paragraphs(findings),
            "cautions": findings["faults"] + findings["doubts"] + findings["hints"],
            "set_aside": len(findings["set_aside"]),
            "is_binary": findings["is_binary"],
            "account": findings["account"],
            "notes": self.notes,
            "config": config,
            "software": software(),
        }

    def write_tables(self) -> None:
        """Write the tables and the provenance, in place of any earlier ones."""
        folder = self.out / FOLDER
        for name, table in self.tables.items():
            write_atomically(folder / f"{name}.csv", csv_text(table))
        if "beside_paper" not in self.tables:
            (folder / "beside_paper.csv").unlink(missing_ok=True)
        provenance = json.dumps(self._provenance(), indent=1) + "\n"
        write_atomically(folder / "provenance.json", provenance)

    def write_page(self, *more: Section) -> None:
        """Write the figures and the page, with `more` sections at its end."""
        if not self._written:  # the table of rows stays out of results/tables, which may be shared
            items = (item for section in self._sections for item in section.items)
            self._written = [
                n for k in items if k.name != "case_set_aside" for n in k.write(self.out)
            ]
        items = (item for section in more for item in section.items)
        written = self._written + [name for item in items for name in item.write(self.out)]
        patterns = (
            f"{where}/case_{k}.*" for where in ("figures", "results/tables") for k in _ITEMS
        )
        for path in (path for pattern in patterns for path in self.out.glob(pattern)):
            if path.relative_to(self.out).as_posix() not in written:  # it is of another table
                path.unlink()
        title, lead = sections.heading(self.findings)
        write_page(self.out, f"{FOLDER}/report.html", title, lead, [*self._sections, *more])
