"""The lines of a summary: rows of fits, grouped by cell, estimator and term, and then measured."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pmt.arrays import FloatArray, IntArray
from pmt.simulation.define.contracts import TEXT
from pmt.simulation.run.ledger import ANY_NUMBER
from pmt.simulation.storage.query import numbered
from pmt.simulation.summaries import performance
from pmt.simulation.summaries.performance import MeasureRule, Performance, Replicates

GIVEN = "own"  # in the columns `interval` and `test`: the estimator gave limits, or a p-value
_ZIP_INTERVALS = 100  # about so many of each line are kept for a zip plot


class Lines:
    """Rows of fits, sorted by cell, estimator and replication; `_used` marks those that count.

    A term has a line if any fit gave it. An estimator whose fits all failed has one without a term.
    """

    def __init__(self, rows: pd.DataFrame, keys: list[str], level: float) -> None:
        slots, first = numbered(rows, ["_cell", "estimator"])
        passed = (rows["status"] != "failed").to_numpy()
        shown = passed | (np.bincount(slots, passed, len(first)) == 0)[slots]
        self.has_terms = "term" in rows and bool(rows["term"].notna().any())
        terms = rows["term"].fillna("") if self.has_terms else ""
        places = pd.DataFrame({"slot": slots, "term": terms}, rows.index)[shown]
        lines, heads = numbered(places, ["slot", "term"])
        self.rows, self._slots, self._line_slots = rows, slots, slots[shown][heads]
        self.heads = rows[["_group", "_cell", *keys, "estimator"]][shown].take(heads)
        if self.has_terms:
            self.heads["term"] = places["term"].take(heads).array
        self.heads = self.heads.reset_index(drop=True)
        self.every = Replicates(rows, np.flatnonzero(shown), lines, len(heads), level)
        used = rows["_used"].to_numpy()[shown]
        self.used = Replicates(rows, np.flatnonzero(shown)[used], lines[used], len(heads), level)

    @cached_property
    def fits(self) -> Replicates:
        """One row of every fit, failed or not, by cell and estimator."""
        first = np.flatnonzero(self.rows["_first"])
        return Replicates(self.rows, first, self._slots[first], self._slots.max() + 1)

    def counts(self) -> dict[str, IntArray]:
        """Count the fits of each line's cell and estimator. `failures` has the unconverged too."""
        status = self.rows["status"]
        marks = {
            "reps": status.notna(),
            "failures": status != "ok",
            "unconverged": status == "unconverged",
            "warnings": self.rows["first_warning"].notna(),
            "used_reps": self.rows["_used"],
        }
        fits = self.fits
        return {
            name: np.bincount(fits.lines, marked.to_numpy()[fits.positions]).astype(int)[
                self._line_slots
            ]
            for name, marked in marks.items()
        }

    def counts_with_a_truth(self) -> dict[str, IntArray]:
        """Count the estimates that can be compared with a truth, if only some of a line's can."""
        fits, estimates = self.used, self.used["estimate"]
        counts = fits.count(estimates - fits.drift)
        return {"truth_reps": counts} if (counts < fits.count(estimates)).any() else {}

    def seconds(self) -> dict[str, FloatArray]:
        """Return the mean time of all fits, since a failed one costs time too."""
        time = performance.mean(self.fits, self.fits["seconds"])
        return {
            "seconds": time.value[self._line_slots],
            "seconds_mcse": time.mcse[self._line_slots],
        }

    def measured(
        self, formulas: Mapping[str, MeasureRule], counted: Mapping[str, str]
    ) -> dict[str, np.ndarray]:
        """Return measures and their MCSEs. `counted` names the columns for the fits behind some."""
        columns: dict[str, np.ndarray] = {}
        for name, formula in formulas.items():
            found = formula(self.used)
            columns |= {name: found.value, f"{name}_mcse": found.mcse}
            if name in counted:
                uses = self.used.lines[found.uses]
                columns[f"{counted[name]}_reps"] = np.bincount(uses, minlength=self.used.size)
        return columns

    def medians(self, column: str) -> dict[str, FloatArray]:
        """Return the median of a column, and its median absolute deviation, unscaled."""
        fits, values = self.used, self.used[column]
        (centre,) = fits.quantiles(values, 0.5)
        (deviation,) = fits.quantiles(np.abs(values - centre[fits.lines]), 0.5)
        return {f"{column}_median": centre, f"{column}_mad": deviation}

    def boxes(self, column: str) -> pd.DataFrame:
        """Return Tukey's box of a column in each line: the median, the quartiles and the whiskers.

        `fliers` has the finite values beyond those. The median has the column's own name.
        """
        fits, values = self.used, self.used[column]
        q1, q3 = fits.quantiles(values, 0.25, 0.75)
        reach, median = 1.5 * (q3 - q1), performance.median(fits, values)
        is_out = (values < (q1 - reach)[fits.lines]) | (values > (q3 + reach)[fits.lines])
        low, high = fits.quantiles(np.where(is_out, np.nan, values), 0.0, 1.0)
        is_shown = is_out & np.isfinite(values)
        fliers = [values[is_shown & (fits.lines == line)] for line in range(fits.size)]
        found = {column: median.value, f"{column}_mcse": median.mcse, "q1": q1, "q3": q3}
        return self.heads.assign(**self.counts(), **found, low=low, high=high, fliers=fliers)

    def sources(self) -> dict[str, np.ndarray]:
        """Say where each line's intervals and tests come from."""
        names = ("estimate", "std_error", "df", "lower", "p_value")
        has = {name: self.used.count(self.used[name]) > 0 for name in names}
        wald = np.where(has["std_error"] & has["estimate"], np.where(has["df"], "t", "normal"), "")
        interval = np.where(has["lower"], GIVEN, wald)
        test = np.where(has["p_value"], GIVEN, np.where(interval != "", "interval", ""))
        found = {"interval": interval, "test": test}
        return {name: np.where(texts == "", None, texts) for name, texts in found.items()}  # type: ignore[call-overload]

    def _pairs(
        self, formula: MeasureRule, reference: str | None
    ) -> Iterator[tuple[str, IntArray, Performance, Performance]]:
        """Yield a rival, the common replications of each line, and the line's and rival's measure.

        Each estimator meets all later ones; or, if there is a `reference`, that one.
        """
        fits, names = self.used, list(self.heads["estimator"].unique())
        places = numbered(self.heads, ["_cell", "term"] if self.has_terms else ["_cell"])[0]
        reps, distinct = pd.factorize(self.rows["rep"].to_numpy()[fits.positions])
        samples, distinct = pd.factorize(places[fits.lines] * len(distinct) + reps)
        index = np.full((len(names), len(distinct)), -1)  # of each estimator's row for each sample
        estimators = self.heads["estimator"].map(names.index).to_numpy(int)[fits.lines]
        uses = np.flatnonzero(formula(fits).uses)
        index[estimators[uses], samples[uses]] = uses
        pairs = list(itertools.combinations(range(len(names)), 2))
        if reference is not None:
            pairs = [(i, names.index(reference)) for i in range(len(names)) if reference in names]
        for pair in pairs:
            first, second = index[list(pair)][:, (index[list(pair)] >= 0).all(axis=0)]
            lines = fits.lines[first]
            both = (
                replace(fits, positions=fits.positions[at], lines=lines) for at in (first, second)
            )
            ours, theirs = map(formula, both)
            yield names[pair[1]], np.bincount(lines, minlength=fits.size), ours, theirs

    def paired(self, formula: MeasureRule) -> Iterator[pd.DataFrame]:
        """Compare each two estimators' measure, on the replications that both have."""
        for rival, reps, ours, theirs in self._pairs(formula, None):
            columns = {"against": rival, "reps": reps}
            for name, found in {"difference": ours - theirs, "ratio": ours / theirs}.items():
                columns |= {name: found.value, f"{name}_mcse": found.mcse}
            table = self.heads.assign(**columns)[reps > 0]
            yield table.sort_values(["_cell", "term"]) if self.has_terms else table

    def relative_precision(self, reference: str) -> dict[str, FloatArray]:
        """Return the gain in precision: the reference's variance over each line's, less 1."""
        value, mcse = np.full((2, self.used.size), np.nan)
        for _, reps, ours, theirs in self._pairs(performance.empirical_se, reference):
            ratio = theirs / ours
            value[reps > 0] = (ratio.value**2 - 1)[reps > 0]
            mcse[reps > 0] = (2 * ratio.value * ratio.mcse)[reps > 0]
        return {"relative_precision": value, "relative_precision_mcse": mcse}

    def texts(self) -> Iterator[pd.DataFrame]:
        """Count the values of each text output, and their shares among the fits that gave it."""
        for column in (name for name in self.rows if name.startswith(TEXT)):
            texts = self.rows[column].take(self.used.positions).array
            counts = pd.DataFrame({"line": self.used.lines, "text": texts}).value_counts(sort=False)
            lines, totals = (
                counts.index.get_level_values("line"),
                counts.groupby("line").transform("sum"),
            )
            share = (counts / totals).to_numpy()
            yield self.heads.take(lines).assign(
                output=column.removeprefix(TEXT),
                text=counts.index.get_level_values("text"),
                count=counts.to_numpy(),
                share=share,
                share_mcse=np.sqrt(share * (1 - share) / totals.to_numpy()),
            )

    def intervals(self) -> pd.DataFrame:
        """Return a sample of each line's intervals, ranked by how far the truth lies out in each.

        It is stratified by whether an interval covers and by the side on which it lies, so that
        each sort keeps its share. `interval_reps` is the number of intervals that a row stands for.
        An interval moves with its sample's truth, so that all refer to the line's mean truth.
        """
        fits, truth = self.used, self.used["truth"]
        (lower, upper), covered = fits.limits, fits.covers(truth)
        offset = lower + upper - 2 * truth
        is_above = np.where(covered == 1, offset > 0, lower > truth)
        order = np.lexsort((np.nan_to_num(np.abs(offset) / (upper - lower)), -covered, fits.lines))
        order = order[~np.isnan(covered[order])]
        ranked = pd.DataFrame({"line": fits.lines[order], "sort": (2 * covered + is_above)[order]})
        by_line, by_sort = ranked.groupby("line")["line"], ranked.groupby(["line", "sort"])["line"]
        total, alike, rank = (
            by_line.transform("size"),
            by_sort.transform("size"),
            by_sort.cumcount(),
        )
        wanted = (_ZIP_INTERVALS * alike / total).round().clip(1, alike)
        # The ranks (k + 1/2) alike / wanted are kept, rounded down.
        kept = np.ceil((rank + 1) * wanted / alike - 0.5) > np.ceil(rank * wanted / alike - 0.5)
        at = order[kept]
        return self.heads.take(fits.lines[at]).assign(
            centile=(100 * (by_line.cumcount() + 0.5) / total)[kept].to_numpy(),
            lower=(lower - fits.drift)[at],
            upper=(upper - fits.drift)[at],
            covered=covered[at] == 1,
            interval_reps=(alike / wanted)[kept].to_numpy(),
        )


def messages(fits: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Count the distinct messages in each cell, and give the first replication that has each."""
    fits = fits[
        ["_group", "_cell", *keys, "estimator", "rep", "status", "message", "first_warning"]
    ]
    warned = fits.assign(status="warned", message=fits["first_warning"])
    rows = pd.concat([part[part["message"].notna()] for part in (fits, warned)], ignore_index=True)
    rows["cause"] = rows["message"].astype(str).str.replace(ANY_NUMBER, "#", regex=True)
    numbers, first = numbered(rows, ["_cell", "estimator", "status", "cause"])
    table = rows.take(first).assign(count=np.bincount(numbers))
    return table[["_group", *keys, "estimator", "status", "message", "count", "rep"]]
