"""The part of a summary that one figure or table shows, with its names and its order."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pmt._runtime.errors import unknown
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.reporting.looks import Look, looks_of
from pmt.reporting.numbers import partial_basis
from pmt.simulation.define import grid
from pmt.simulation.define.entries import TUNED, Entry
from pmt.simulation.kinds import kind_named
from pmt.simulation.report import measures
from pmt.simulation.report.measures import Shown
from pmt.simulation.summaries.summary import Summary, tuning_table

_MOST_PANEL_ROWS = 3


def level_text(value: object) -> str:
    """Return a level of a factor as text."""
    value = value.item() if isinstance(value, np.generic) else value
    return "none" if value is None or value != value else grid.label(value)


def as_levels(column: pd.Series) -> pd.Series:
    """Return a factor as categories of text: numbers in their order, and others as they come."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    distinct = pd.Series(values, dtype=object).infer_objects()
    is_numeric = pd.api.types.is_numeric_dtype(distinct)
    order = dict.fromkeys(map(level_text, distinct.sort_values() if is_numeric else distinct))
    texts = np.array(list(map(level_text, distinct)), object)[codes]
    return pd.Series(pd.Categorical(texts, list(order)), column.index)


def names_in(given: object) -> list[str]:
    """Return one name, or several, or None, as a list."""
    return [given] if isinstance(given, str) else list(map(str, given or ()))  # type: ignore[call-overload]


def measures_of(table: pd.DataFrame) -> list[str]:
    """Return the measures that a table of a summary has in some row."""
    has_error = (k for k in table if f"{k}_mcse" in table or f"{k[:-7]}_mad" in table)
    return [name for name in has_error if not pd.isna(table[name].to_numpy()).all()]


@dataclass(frozen=True)
class View:
    """Some rows of a summary. `levels` has their factors and estimators as ordered categories.

    A level is missing where the factor does not apply: the size of the outliers in a clean cell,
    or another estimator's tuning constant.
    """

    summary: Summary
    rows: pd.DataFrame  # `_variant` keeps each estimator's full name
    levels: pd.DataFrame
    looks: dict[str, Look]
    labels: Mapping[str, str]  # the user's, for factors, levels, estimators and measures
    derived: Mapping[str, Shown] = field(default_factory=dict)  # what some measures now hold
    notes: tuple[str, ...] = ()  # on those, for a caption

    @cached_property
    def _present(self) -> dict[str, list[str]]:
        arrays = ((key, column.array) for key, column in self.levels.items())
        return {k: [a.categories[i] for i in np.unique(a.codes) if i >= 0] for k, a in arrays}

    def of(self, key: str) -> list[str]:
        """Return the levels that a factor has here."""
        return self._present[key]

    @property
    def varying(self) -> list[str]:
        """The factors that have several levels here."""
        return [key for key in self.levels if key != "estimator" and len(self.of(key)) > 1]

    @property
    def title(self) -> str:
        """The setting, and the factors that are held fixed."""
        fixed = [key for key in self.levels if key != "estimator" and len(self.of(key)) == 1]
        return self.place({key: self.of(key)[0] for key in fixed})

    @property
    def formulas(self) -> tuple[str, ...]:
        """The mathematics in the user's labels."""
        return tuple(f for text in self.labels.values() for f in re.findall(r"\$[^$]+\$", text))

    def shown(self, measure: str) -> Shown:
        """Return how a measure is shown."""
        if measure in self.derived:
            return self.derived[measure]
        known = measures.built_in(is_regression=self.summary.is_regression)
        found = known.get(measure, Shown(measure))
        return found._replace(noun=self.labels.get(measure, found.noun))

    def nominal(self, measure: str) -> float | None:
        """Return the value that a measure should have, or that a ratio has for its reference."""
        return self.shown(measure).nominal or measures.nominal(measure, self.summary.level)

    def losses(self, measure: str, rule: str) -> tuple[pd.Series, pd.Series]:
        """Return how far each value is from the ideal, and the sign with which it enters that.

        The `rule` is a `Shown.best`.
        """
        values, nominal = self.rows[measure], self.nominal(measure) or 0
        signs = pd.Series(-1 if rule == "highest" else 1, values.index)
        if rule == "nearest":
            signs = signs.where(values >= nominal, -1)
            if measure == "rejection":  # where the null hypothesis is false, it is the power
                signs = signs.where(self.rows["truth"] == self.rows["null_value"], -1)
        return signs * (values - nominal), signs

    @property
    def is_oracle(self) -> pd.Series:
        """Mark the rows of an oracle, which knows the truth and so is no rival."""
        entries = self.summary.provenance["estimators"]
        return self.rows["_variant"].isin([k for k in entries if entries[k]["study"].get("oracle")])

    def name(self, key: str) -> str:
        """Return the name under which a factor is shown."""
        return self.labels.get(key, kind_named(self.summary.kind).group.SYMBOLS.get(key, key))

    def level(self, key: str, text: str) -> str:
        """Return the name under which a level is shown."""
        if key == "estimator":
            return self.looks[text].label
        if pd.isna(text):
            return "clean" if key in kind_named(self.summary.kind).group.WITHIN else "any"
        setting = self.summary.provenance["settings"][text]["study"] if key == "setting" else {}
        return self.labels.get(
            f"{key}={text}", self.labels.get(text, str(setting.get("label", text)))
        )

    def place(self, at: Mapping[str, str]) -> str:
        """Name a cell, or a set of cells, by some of its levels."""
        return ", ".join(
            self.level(key, text)
            if key in ("setting", "estimator") or f"{key}={text}" in self.labels
            else f"{self.name(key)} = {self.level(key, text)}"
            for key, text in at.items()
            if pd.notna(text) and text != ""
        )

    def basis(self, measure: str, noun: str = "") -> str:
        """Return a sentence if a measure rests on only some of the replications."""
        basis = partial_basis(self.rows, measure, {k: v.label for k, v in self.looks.items()})
        noun = noun or self.shown(measure).noun
        return f" The {noun} rests on only some of the replications: {basis}." if basis else ""

    def only(self, kept: pd.Series) -> Self:
        """Return the view of those rows that are marked."""
        return replace(self, rows=self.rows[kept], levels=self.levels[kept])

    def has(self, measure: str) -> bool:
        """Tell whether some row has a measure."""
        return measure in self.rows and bool(self.rows[measure].notna().any())

    def having(self, *names: str) -> Self:
        """Return the view of the rows that have one of these measures."""
        return self.only(self.rows[list(names)].notna().any(axis=1))

    def sorted_by(self, keys: Sequence[str]) -> Self:
        """Return the view with its rows in the order of these factors' levels."""
        order = self.levels.sort_values(list(keys), kind="stable", na_position="first").index
        return replace(self, rows=self.rows.loc[order], levels=self.levels.loc[order])

    def spread(self, keys: Collection[str]) -> Self:
        """Repeat each row to which one of these factors does not apply, at every level of it."""
        rows, levels = self.rows, self.levels
        for key in (key for key in keys if self.levels[key].isna().any()):
            absent, texts = levels[key].isna(), self.of(key)
            copies = (levels[absent].fillna({key: text}) for text in texts)
            levels = pd.concat([levels[~absent], *copies], ignore_index=True)
            rows = pd.concat([rows[~absent], *[rows[absent]] * len(texts)], ignore_index=True)
        return replace(self, rows=rows, levels=levels)

    def independent(self, first: Sequence[str] = ()) -> list[str]:
        """Return `first`, then the other factors that vary, those with most levels first.

        A factor that follows from the earlier ones, as it may in a list of cells, is left out.
        """
        keys, levels = list(first), self.spread(self.varying).levels

        def combinations(keys: list[str]) -> int:
            return len(set(zip(*(levels[key].array.codes for key in keys), strict=True))) or 1

        order = sorted(self.varying, key=lambda k: (k in ("term", "setting"), -len(self.of(k))))
        for key in order:
            if key not in keys and combinations([*keys, key]) > combinations(keys):
                keys.append(key)
        return keys

    def pages(self) -> Iterator[tuple[dict[str, str], Self]]:
        """Split the rows among figures with few enough panels. Yield the levels fixed in each."""
        inner, outer = self.independent(), list[str]()
        while np.prod([len(self.of(key)) for key in inner[2:]]) > _MOST_PANEL_ROWS:
            outer.append(inner.pop())
        view = self.spread(outer)
        for at in itertools.product(*map(self.of, outer)):
            if (kept := (view.levels[outer] == list(at)).all(axis=1)).any():
                yield dict(zip(outer, at, strict=True)), view.only(kept)


def _with_constants(
    summary: Summary, rows: pd.DataFrame, named: Collection[str]
) -> tuple[pd.DataFrame, dict[str, Look]]:
    """Take the tuning constants that are `named` out of the estimators' names, and return looks."""
    entries, names = Record(), dict[str, str]()
    for name, record in summary.provenance["estimators"].items():
        constants, study = summary.provenance.get("tuning", {}).get(name, {}), record["study"]
        names[name] = name
        if constants.keys() & set(named):
            rest = ", ".join(f"{k}={grid.label(v)}" for k, v in constants.items() if k not in named)
            names[name] = Entry(**record).stored_name + (f" ({rest})" if rest else "")
            study = {"label": study[TUNED]["label"] + (f" ({rest})" if rest else "")}
        entries.setdefault(names[name], {"study": study})
    return rows.assign(
        _variant=rows["estimator"], estimator=rows["estimator"].map(names)
    ), looks_of(entries)


def _levels(summary: Summary, rows: pd.DataFrame, constants: list[str]) -> pd.DataFrame:
    keys = summary.keys_of(rows)
    levels = pd.DataFrame({key: as_levels(rows[key]) for key in keys})
    first, *others = kind_named(summary.kind).group.WITHIN or [""]
    for key in others:
        levels[key] = levels[key].where(rows[first] != 0)
    for key in summary.factors():  # another setting's factor does not apply
        settings = [name for name in rows["setting"].unique() if key in summary.factors(name)]
        levels[key] = levels[key].where(rows["setting"].isin(settings))
    for key in constants:
        applies = [name for name, given in summary.provenance["tuning"].items() if key in given]
        levels[key] = (
            as_levels(tuning_table(summary.provenance)[key][applies])
            .reindex(rows["_variant"])
            .array
        )
    return levels


def _chosen_estimators(summary: Summary, rows: pd.DataFrame, wanted: list[str]) -> list[str]:
    """Return the names of the `wanted` estimators, of which a tuned one stands for its variants."""
    stored = {
        k: Entry(**entry).stored_name for k, entry in summary.provenance["estimators"].items()
    }
    pairs, chosen = rows[["_variant", "estimator"]].drop_duplicates().to_numpy(), []
    for name in wanted:
        if name not in (*stored, *stored.values()):
            raise unknown("estimator", name, dict.fromkeys([*stored.values(), *stored]))
        chosen += [shown for variant, shown in pairs if name in (variant, stored[variant])]
    return list(dict.fromkeys(chosen))


def select(
    summary: Summary,
    wanted: Sequence[str] = (),
    *,
    named: Collection[str] = (),
    estimators: Sequence[str] | str | None = None,
    where: Mapping[str, object] | None = None,
    labels: Mapping[str, str] | None = None,
    by_term: bool = False,
) -> View:
    """Return the view of the `wanted` measures, in the cells `where` factors have some levels.

    `named` holds the factors that are to be on an axis, in panels, in rows or in columns.
    """
    where, labels = (
        grid.plain(dict(where or {})),
        {str(k): str(v) for k, v in (labels or {}).items()},
    )
    by_term = by_term or "term" in (*named, *where) or not set(wanted) <= set(summary.cells)
    rows = summary.terms if by_term else summary.cells
    if strays := [name for name in wanted if name not in measures_of(rows)]:
        known = dict.fromkeys([*measures_of(summary.cells), *measures_of(summary.terms)])
        raise UserError(f"This study has no measure {strays[0]!r}. It has: {', '.join(known)}.")
    constants = list(tuning_table(summary.provenance))
    rows, looks = _with_constants(summary, rows.reset_index(drop=True), named)
    levels = _levels(summary, rows, constants)
    for key in (*named, *where):
        if key not in (*levels, "estimator"):
            raise unknown("factor", key, levels)
    estimators = where.pop("estimator", estimators)
    order = _chosen_estimators(summary, rows, names_in(estimators)) if estimators else list(looks)
    levels["estimator"] = rows["estimator"].astype("category").cat.set_categories(order)
    kept = levels["estimator"].notna()
    for key, given in where.items():
        texts, present = (
            list(map(level_text, given if isinstance(given, list) else [given])),
            levels[key].cat.categories,
        )
        if strays := [text for text in texts if text not in present]:
            raise unknown(f"level of {key}", strays[0], present)
        kept &= levels[key].isin(texts) | levels[key].isna()
        levels[key] = levels[key].cat.set_categories(list(dict.fromkeys(texts)))
    if not (kept & (rows[list(wanted)].notna().any(axis=1) | (not wanted))).any() and len(rows):
        raise UserError(f"No cell has {' or '.join(wanted)} for these levels and estimators.")
    looks = {k: looks[k]._replace(label=labels.get(k, looks[k].label)) for k in order}
    levels = levels.drop(columns=[key for key in constants if key not in named])
    view = View(summary, rows, levels, looks, labels).only(kept)
    return view.having(*wanted) if wanted else view
