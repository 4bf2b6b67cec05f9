"""The tables of a summary, and their files."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from pmt._migrations import stores
from pmt._runtime.files import write_atomically
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.reporting.plain_text import csv_text
from pmt.simulation.define.entries import GENERAL, REGRESSION, Entry
from pmt.simulation.kinds import kind_named
from pmt.simulation.storage.query import level_table
from pmt.simulation.summaries.lines import GIVEN
from pmt.simulation.summaries.performance import LEVEL

TABLES = ("cells", "paired", "estimates", "messages", "verify", "intervals", "texts", "boxes")
UNCONVERGED = {  # each rule, as a caption states it
    "keep": "Unconverged fits are kept.",
    "drop": "Unconverged fits are left out.",
    "common": "Only samples on which every estimator converged are used.",
}
_FILES = {name: name for name in TABLES if name != "paired"} | {"cells": "summary"}
_TEXT_COLUMNS = ("setting", "estimator", "variant", "against", "message", "term", "text")


def _paired_file(measure: str) -> str:
    return "paired.csv" if measure == "mse" else f"paired_{measure}.csv"


def tuning_table(provenance: Record) -> pd.DataFrame:
    """Return the tuning constants of the estimators that have any, with a row for each."""
    tuning = provenance.get("tuning", {})
    return level_table(list(tuning.values())).set_axis(list(tuning))


def with_tuning(table: pd.DataFrame, provenance: Record) -> pd.DataFrame:
    """Split a tuned estimator's full name, which becomes its `variant`, into its parts."""
    if "tuning" not in provenance or "estimator" not in table:
        return table
    names = {name: Entry(**entry).stored_name for name, entry in provenance["estimators"].items()}
    split = tuning_table(provenance).reindex(table["estimator"]).set_axis(table.index)
    split = split.rename(columns={name: f"tuning_{name}" for name in table})
    split.insert(0, "estimator", table["estimator"].map(names))
    split[_variant_column(provenance)] = table["estimator"]
    at = table.columns.get_loc("estimator")
    return pd.concat([table.iloc[:, :at], split, table.iloc[:, at + 1 :]], axis=1)


def _variant_column(provenance: Record) -> str:
    names = {name for factors in provenance.get("factors", {}).values() for name in factors}
    return "estimator_variant" if "variant" in names else "variant"


def _without_tuning(table: pd.DataFrame, provenance: Record) -> pd.DataFrame:
    if "tuning" not in provenance:
        return table
    first, last = map(table.columns.get_loc, ("estimator", _variant_column(provenance)))
    table = table.assign(estimator=table.iloc[:, last])
    return table.drop(columns=table.columns[first + 1 : last + 1])


@dataclass(frozen=True)
class Summary:
    """The CSV files and provenance.json of some settings of one kind.

    `cells` has the main measures. In a regression study those are of whole fits, and `estimates`
    has the measures of single terms. `paired` has a table for each measure that was compared.
    """

    cells: pd.DataFrame
    paired: dict[str, pd.DataFrame]
    provenance: Record
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)
    messages: pd.DataFrame = field(default_factory=pd.DataFrame)
    verify: pd.DataFrame = field(default_factory=pd.DataFrame)
    intervals: pd.DataFrame = field(default_factory=pd.DataFrame)
    texts: pd.DataFrame = field(default_factory=pd.DataFrame)
    boxes: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def kind(self) -> str:
        """The kind of study to which the settings belong."""
        return str(self.provenance.get("kind", REGRESSION))

    @property
    def is_regression(self) -> bool:
        """Whether the main measures are of whole fits, and not of single terms."""
        return self.kind != GENERAL

    @property
    def level(self) -> float:
        """The level of the intervals. Tests are at one minus this."""
        return float(self.provenance.get("level", LEVEL))

    @property
    def unconverged(self) -> str:
        """The rule by which unconverged fits were kept or dropped: a key of `UNCONVERGED`."""
        return str(self.provenance.get("unconverged", "keep"))

    @property
    def terms(self) -> pd.DataFrame:
        """The measures of single terms, with the counts of all the fits of their cells."""
        if not self.is_regression:
            return self.cells
        keys, counts = [*self.keys, "estimator"], ["reps", "failures", "unconverged", "warnings"]
        if not len(self.estimates):
            return self.cells.reindex(columns=[*keys, *counts]).iloc[:0]
        terms = self.estimates.drop(columns=counts, errors="ignore")
        cells = self.cells.reindex(columns=[*keys, *counts]).astype(terms.dtypes[keys].to_dict())
        return terms.merge(cells, "left", keys)

    @property
    def notices(self) -> list[str]:
        """What a reader must not miss: faulty designs, missing fits, and fixed limits."""
        found = list(self.provenance.get("faults", ()))
        missing, planned = (self.provenance.get(f"{k}_fits", 0) for k in ("missing", "planned"))
        if missing:
            found.append(
                f"Incomplete: {missing:,} of the {planned:,} planned fits are missing. "
                "Run the study again to add them."
            )
        fixed = self.cells.get("interval", pd.Series()) == GIVEN
        if self.level != LEVEL and fixed.any():
            found.append(
                f"The limits of {', '.join(self.cells['estimator'][fixed].unique())} are their "
                f"own, so level={self.level:g} does not change them. Make sure that they have it."
            )
        return found

    def factors(self, setting: str | None = None) -> list[str]:
        """Return the columns of the further factors: of one setting, or of all."""
        listed = self.provenance.get("factors", {})
        return list(dict.fromkeys(f for k in listed if setting in (None, k) for f in listed[k]))

    @property
    def keys(self) -> list[str]:
        """The columns that identify a cell."""
        return [*kind_named(self.kind).group.KEYS, *self.factors()]

    def keys_of(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that identify a cell in a table, and `term` if it has that."""
        return [*self.keys, "term"] if "term" in table else self.keys

    def pairs_of(self, first: str, second: str, measure: str = "mse") -> pd.DataFrame:
        """Return the paired comparisons of `first` against `second`, however they are stored."""
        rows = self.paired[measure]
        straight = rows[(rows["estimator"] == first) & (rows["against"] == second)]
        turned = rows[(rows["estimator"] == second) & (rows["against"] == first)]
        turned = turned.assign(
            estimator=first,
            against=second,
            difference=-turned["difference"],
            ratio=1 / turned["ratio"],
            ratio_mcse=turned["ratio_mcse"] / turned["ratio"] ** 2,
        )
        return pd.concat([straight, turned]) if len(turned) else straight

    def with_differences(self, reference: str) -> "Summary":
        """Add each estimator's paired `difference` in MSE from the `reference` to the cells."""
        keys = [*self.keys_of(self.cells), "estimator"]
        pairs = pd.concat([self.pairs_of(k, reference) for k in self.cells["estimator"].unique()])
        types = self.cells.dtypes[keys].to_dict() | {"difference": float, "difference_mcse": float}
        cells = self.cells.merge(pairs.reindex(columns=list(types)).astype(types), "left", keys)
        return replace(self, cells=cells)

    def of(self, settings: list[str]) -> "Summary":
        """Return the part that belongs to some settings."""
        factors = {k: v for k, v in self.provenance.get("factors", {}).items() if k in settings}
        unused = set(self.factors()) - {name for names in factors.values() for name in names}

        def part(table: pd.DataFrame) -> pd.DataFrame:
            table = table.drop(columns=list(unused), errors="ignore")
            return table[table["setting"].isin(settings)] if len(table) else table

        return Summary(
            paired={measure: part(table) for measure, table in self.paired.items()},
            provenance=self.provenance | {"factors": factors},
            **{name: part(getattr(self, name)) for name in _FILES},
        )

    def published(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return one of the tables as users get it: with tuning constants, and the rule it used."""
        is_measured = len(table.columns) and not {"rep", "centile"} & set(table)
        table = with_tuning(table, self.provenance)
        return table.assign(unconverged_rule=self.unconverged) if is_measured else table

    @classmethod
    def read(cls, folder: Path) -> "Summary | None":
        """Return the summary in `folder`, if there is one."""
        if not (folder / "summary.csv").exists():
            return None

        def table(file: str) -> pd.DataFrame:
            types = dict.fromkeys(_TEXT_COLUMNS, str)
            rows = pd.read_csv(folder / file, dtype=types, keep_default_na=False, na_values=[""])
            return _without_tuning(rows, provenance)

        try:
            provenance = json.loads((folder / "provenance.json").read_text())
            files = {k: f"{v}.csv" for k, v in _FILES.items() if (folder / f"{v}.csv").exists()}
            tables = {name: table(file) for name, file in files.items()}
            paired = {k: table(_paired_file(k)) for k in provenance.get("paired", ["mse"])}
        except (OSError, ValueError) as error:
            raise UserError(f"Cannot read the summary in {folder}: {error}") from error
        tables["cells"] = stores.with_rmse(tables["cells"])
        return cls(paired=paired, provenance=provenance, **tables)

    def write(self, folder: Path) -> None:
        """Write the files. An empty table of estimates, messages and so on leaves none."""
        provenance = self.provenance | {"paired": list(self.paired)}
        write_atomically(folder / "provenance.json", json.dumps(provenance, indent=1) + "\n")
        for measure, table in self.paired.items():
            write_atomically(folder / _paired_file(measure), csv_text(self.published(table), 7))
        for name, file in _FILES.items():
            table, path = getattr(self, name), folder / f"{file}.csv"
            if len(table):
                write_atomically(
                    path, csv_text(self.published(table), 10 if name == "cells" else 7)
                )
            else:
                path.unlink(missing_ok=True)
