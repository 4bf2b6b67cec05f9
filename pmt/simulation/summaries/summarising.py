"""From stored rows to the tables of a `Summary`.

Rows come in batches, to bound the memory. `Lines` groups a batch by cell, estimator and term,
`performance` has the formulas, and the tables of all batches are then joined.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.define.contracts import TEXT, Batch, Kind, WholeFits
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.estimands import DEFAULTS
from pmt.simulation.kinds import kind_named
from pmt.simulation.storage.query import Choice, Query
from pmt.simulation.storage.store import FORMAT_VERSION, Store
from pmt.simulation.summaries import performance
from pmt.simulation.summaries.lines import Lines, messages
from pmt.simulation.summaries.performance import LEVEL, MeasureRule
from pmt.simulation.summaries.summary import TABLES, UNCONVERGED, Summary

Statistic = Callable[[pd.DataFrame], float]
BOOKKEEPING = ["_group", "_cell", "_first", "_used", "_selected", "_order"]  # columns of a batch
_COUNTED = {"mean": "estimate"} | {k: k for k in ("model_se", "coverage", "rejection")}
_PAIRED = ["estimator", "against", "reps", "difference", "difference_mcse", "ratio", "ratio_mcse"]


@dataclass(frozen=True)
class Request:
    """How rows are summarised, and which `tables` of a `Summary` are wanted."""

    level: float = LEVEL
    unconverged: str = "keep"
    extra: Mapping[str, Statistic] = field(default_factory=dict)
    reference: str | None = None  # of the relative precision; by default the first estimator
    paired: Collection[str] = ("mse",)  # the measures in which estimators are compared
    by_term: bool = False  # then `extra` and `paired` apply to terms, even if whole fits have them
    tables: Collection[str] = tuple(TABLES)
    boxed: str | None = None  # a stored output, whose replications the table `boxes` describes
    with_paths: bool = False  # then `_path` names the group of each row

    def __post_init__(self) -> None:
        if not (isinstance(self.level, float) and 0.5 <= self.level < 1):
            raise UserError(
                f"level={self.level} is impossible: give that of the intervals, such as 0.95."
            )
        if not (isinstance(self.extra, Mapping) and all(map(callable, self.extra.values()))):
            raise UserError("extra must give each function a name, as in extra={'q90': function}.")
        if self.unconverged not in UNCONVERGED:
            raise unknown("rule for unconverged fits", self.unconverged, UNCONVERGED)


def _is_used(rows: pd.DataFrame, unconverged: str) -> pd.Series:
    """Tell for each row whether its fit enters the measures."""
    if unconverged == "keep":
        return rows["status"] != "failed"
    converged = rows["status"] == "ok"
    if unconverged == "drop":
        return converged
    agreeing = (converged & rows["_first"]).groupby([rows["_cell"], rows["rep"]]).transform("sum")
    return agreeing == rows.groupby("_cell")["estimator"].transform("nunique")


def _guarded(name: str, statistic: Statistic) -> MeasureRule:
    """Return a user's statistic as a measure with a bootstrap error, whose faults get a message."""

    def guarded(rows: pd.DataFrame) -> float:
        try:
            return float(statistic(with_plain_texts(rows)))
        except Exception as error:  # the user's code can raise anything
            raise UserError(f"The summary {name} fails. {type(error).__name__}: {error}") from error

    return performance.bootstrapped(guarded)


def with_plain_texts(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with `text:NAME` renamed to NAME, unless a numeric output has that name."""
    names = {name: name.removeprefix(TEXT) for name in rows if name.startswith(TEXT)}
    names = {stored: plain for stored, plain in names.items() if plain not in rows}
    return rows.rename(columns=names) if names else rows


class _BatchSummary:
    """Iterating yields the name of a table, and one batch's part of it.

    If a user's output has the name of a built-in measure, it takes that measure's place.
    """

    def __init__(self, batch: Batch, kind: Kind[Any], request: Request, reference: str) -> None:
        rows = batch.rows.assign(_used=_is_used(batch.rows, request.unconverged))
        self.batch, self.kind, self.request = replace(batch, rows=rows), kind, request
        self.reference = reference
        self.fit_measures, self.term_measures = set[str](), set[str]()  # as far as they were met
        self.extra = {name: _guarded(name, statistic) for name, statistic in request.extra.items()}

    def _with_extra(self, formulas: dict[str, MeasureRule]) -> dict[str, MeasureRule]:
        for name in self.extra:
            if name in (*self.batch.keys, "estimator", "term", "reps") or not name.isidentifier():
                raise UserError(f"A summary cannot be named {name!r}. Give it another name.")
        return formulas | self.extra

    def _paired(
        self, lines: Lines, formulas: Mapping[str, MeasureRule]
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield the comparisons of each two estimators in the requested measures."""
        for name in self.request.paired if "paired" in self.request.tables else ():
            if name in formulas and name not in self.fit_measures:
                yield from (
                    ("paired", t.assign(_measure=name)) for t in lines.paired(formulas[name])
                )

    def _whole_fits(self, whole: WholeFits) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield the tables of a regression's measures of whole fits, such as the MSE."""
        lines = Lines(whole.rows, self.batch.keys, self.request.level)
        formulas = {name: performance.mean_of(column) for name, column in whole.means.items()}
        further = {k: k for k in formulas if not self.batch.groups[0].is_taken(k)}
        if "rmse" not in whole.rows:
            formulas["rmse"] = lambda fits: performance.root(formulas["mse"](fits))
        formulas = formulas if self.request.by_term else self._with_extra(formulas)
        columns = lines.counts() | lines.measured(formulas, further) | lines.seconds()
        for column in whole.medians:
            columns |= lines.medians(column)
        yield "cells", lines.heads.join(pd.DataFrame(columns))
        if "texts" in self.request.tables:
            yield from (("texts", counts) for counts in lines.texts())
        if self.request.boxed in whole.rows and not self.request.by_term:
            yield "boxes", lines.boxes(str(self.request.boxed))
        if not self.request.by_term:
            yield from self._paired(lines, formulas)
            self.fit_measures |= formulas.keys()

    def _terms(self, rows: pd.DataFrame, table: str) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield the tables of the measures of single terms; the main one is named `table`."""
        request, lines = self.request, Lines(rows, self.batch.keys, self.request.level)
        known = (*self.kind.group.COLUMNS, *self.batch.keys, *DEFAULTS, "term")
        further = [k for k in rows if k not in (*known, *BOOKKEEPING) and not k.startswith(TEXT)]
        formulas = {k: v for k, v in performance.OF_A_TERM.items() if k not in self.batch.keys}
        formulas |= {name: performance.mean_of(name) for name in further}
        if "_selected" in rows:
            formulas["selected"] = lambda fits: performance.rate(fits, fits["_selected"])
        if table == "cells" or request.by_term:
            formulas = self._with_extra(formulas)
        if table in ("cells", *request.tables):
            columns = {name: lines.every.typical(name) for name in DEFAULTS} | lines.counts()
            columns |= lines.measured(formulas, _COUNTED | {name: name for name in further})
            if "relative_precision" not in rows:
                for name, values in lines.relative_precision(self.reference).items():
                    columns.setdefault(name, values)
            columns |= lines.counts_with_a_truth()
            columns |= lines.sources() | (lines.seconds() if "seconds" in rows else {})
            yield table, lines.heads.join(pd.DataFrame(columns))
        formulas |= {"seconds": performance.mean_of("seconds")} if "seconds" in rows else {}
        yield from self._paired(lines, formulas)
        self.term_measures = set(formulas)
        if "texts" in request.tables:
            yield from (("texts", counts) for counts in lines.texts())
        if request.boxed in rows and (table == "cells" or request.by_term):
            yield "boxes", lines.boxes(str(request.boxed))
        if "intervals" in request.tables:
            yield "intervals", lines.intervals()

    def __iter__(self) -> Iterator[tuple[str, pd.DataFrame]]:
        rows, keys, wanted = self.batch.rows, self.batch.keys, set(self.request.tables)
        if whole := self.kind.whole_fits(self.batch, self.request.level):
            yield from self._whole_fits(whole)
        if "paired" in wanted and set(self.request.paired) - self.fit_measures:
            wanted.add("estimates")
        if not whole or wanted & {"estimates", "intervals"}:
            for part in (part for part in self.kind.terms(self.batch) if len(part)):
                yield from self._terms(part, "estimates" if whole else "cells")
        if "messages" in wanted:
            yield "messages", messages(rows[rows["_first"]], keys)
        if "verify" in wanted and (loss := self.kind.group.TRACKED):
            rank = rows.groupby("_group")["rep"].rank("dense") - 1
            last = rank.groupby(rows["_group"]).transform("max")
            sample = rows[(rank == 0) | (rank == (last + 1) // 2) | (rank == last)]
            yield "verify", sample[["_group", *keys, "estimator", "rep", loss]]


def _joined(frames: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """Join a table's parts in the order of their groups, with the `keys` first."""
    if not frames:
        return pd.DataFrame()
    table = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    table = table.sort_values(["_batch", "_group"], kind="stable", ignore_index=True)
    others = (name for name in table if name not in (*keys, "_batch", "_group", "_cell"))
    return table.reindex(columns=[*keys, *others])


def summary_of_batches(
    batches: Iterable[Batch], provenance: Record, request: Request
) -> Summary | None:
    """Return the summary of some batches, or None if they have no rows.

    The `provenance` must have their "kind", "settings" and "estimators".
    """
    kind, estimators = kind_named(provenance["kind"]), list(provenance["estimators"])
    if (reference := request.reference or estimators[0]) not in estimators:
        raise unknown("reference", reference, estimators)
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
    factors, measures, cpu_seconds = dict[str, list[str]](), set[str](), 0.0
    for number, batch in enumerate(batches):
        with np.errstate(all="ignore"):  # an empty line, or an infinite value, gives NaN
            for name, table in (summary := _BatchSummary(batch, kind, request, reference)):
                if request.with_paths:
                    table["_path"] = np.array([group.path for group in batch.groups])[
                        table["_group"]
                    ]
                parts[name].append(table.assign(_batch=number))
        measures |= summary.fit_measures | summary.term_measures
        if further := [key for key in batch.keys if key not in kind.group.KEYS]:
            factors[batch.rows["setting"].iloc[0]] = further
        cpu_seconds += float(batch.rows["cpu_seconds"][batch.rows["_first"]].sum())
    if not parts["cells"]:
        return None
    keys = [*kind.group.KEYS, *dict.fromkeys(name for names in factors.values() for name in names)]
    tables = {name: _joined(frames, keys) for name, frames in parts.items()}
    every, pairs = tables.pop("paired"), {}
    for name in (k for k in request.paired if k in measures and "paired" in request.tables):
        rows = every[every["_measure"] == name].reset_index(drop=True) if len(every) else every
        has_terms = "term" in rows and rows["term"].notna().any()
        pairs[name] = rows.reindex(columns=[*keys, *(["term"] if has_terms else []), *_PAIRED])
    provenance = provenance | {"level": request.level, "unconverged": request.unconverged}
    provenance |= {"reference": reference, "factors": factors, "cpu_seconds": cpu_seconds}
    return Summary(paired=pairs, provenance=provenance, **tables)


def _tuning(choice: Choice) -> dict[str, Record]:
    """Return the tuning constants of each estimator that has any, by their columns."""
    groups = {group.setting.name: group for _, group in choice.groups}.values()
    entries = (Entry(**record) for record in choice.estimators.values())
    return {
        entry.name: max((group.tuning_levels(entry) for group in groups), key=lambda k: len(str(k)))
        for entry in entries
        if entry.constants
    }


def described(choice: Choice) -> Record:
    """Return the part of a summary's provenance that is known before any row is read."""
    return {
        "seed": choice.seed,
        "kind": Entry(**next(iter(choice.settings.values()))).kind,
        "settings": choice.settings,
        "estimators": choice.estimators,
        "runs": choice.runs,
        "format_version": FORMAT_VERSION,
    } | ({"tuning": tuning} if (tuning := _tuning(choice)) else {})


def summary_of(
    store: Store, choice: Choice, request: Request, reps: int | None = None
) -> Summary | None:
    """Return the summary of the chosen results, or of their first `reps`, if any exist."""
    query = Query(store, choice, reps)
    summary = summary_of_batches(query, described(choice), request)
    if query.left_out and not choice.is_exact:
        listed = ", ".join(sorted(query.left_out))
        print(f"Stored, but not of the latest run's design or seed: {listed}.")
    if summary:
        summary.provenance.update(
            software=query.software,
            planned_fits=query.planned_fits,
            missing_fits=query.planned_fits - query.planned_fits_found,
            **({"faults": sorted(query.faults)} if query.faults else {}),
            **(
                {"mcse": dict(choice.plans[0].mcse)}
                if choice.plans and choice.plans[0].mcse
                else {}
            ),
        )
    return summary


def can_rebuild(store: Store, old: Summary) -> bool:
    """Tell whether the store holds every replication behind a summary."""
    choice = Choice(*(old.provenance[key] for key in ("seed", "settings", "estimators")))
    keys = [*kind_named(old.kind).group.KEYS, "estimator"]
    held = [batch.rows.groupby(keys)["_first"].sum() for batch in Query(store, choice)]
    needed = old.cells.drop_duplicates([*old.keys, "estimator"]).groupby(keys)["reps"].sum()
    return bool(held) and bool(
        (pd.concat(held).groupby(keys).sum().reindex(needed.index, fill_value=0) >= needed).all()
    )
