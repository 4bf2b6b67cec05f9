"""From the store to tables with one row for each cell and estimator."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from pmt.exceptions import UserError
from pmt.publishing.plain_text import csv_text
from pmt.runtime.files import write_atomically
from pmt.runtime.targets import Record
from pmt.simulation.define.kinds import REGRESSION, kind_named
from pmt.simulation.report.performance import LEVEL, OWN
from pmt.simulation.storage.query import Choice, stored_groups
from pmt.simulation.storage.store import FORMAT_VERSION, Store

_FILES = {"cells": "summary", "paired": "paired"}
_LATER_FILES = {name: name for name in ("estimates", "messages", "verify", "intervals")}


@dataclass(frozen=True)
class Summary:
    """The CSV files and provenance.json of some settings of one kind."""

    cells: pd.DataFrame
    paired: pd.DataFrame
    provenance: Record
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)
    messages: pd.DataFrame = field(default_factory=pd.DataFrame)
    verify: pd.DataFrame = field(default_factory=pd.DataFrame)
    intervals: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def kind(self) -> str:
        """The kind of its settings."""
        return str(self.provenance.get("kind", REGRESSION))

    @property
    def level(self) -> float:
        """That of the intervals behind its coverage. Tests are at one minus this."""
        return float(self.provenance.get("level", LEVEL))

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
        if self.level != LEVEL and (own := self.cells.get("interval", pd.Series()) == OWN).any():
            found.append(
                f"The limits of {', '.join(self.cells['estimator'][own].unique())} are their own, "
                f"so level={self.level:g} does not change them. Make sure that they have it."
            )
        return found

    def factors(self, setting: str | None = None) -> list[str]:
        """Return the columns of the further factors: of one setting, or of all."""
        own = self.provenance.get("factors", {})
        return list(dict.fromkeys(f for name in own if setting in (None, name) for f in own[name]))

    @property
    def keys(self) -> list[str]:
        """The columns that identify a cell."""
        return [*kind_named(self.kind).Group.KEYS, *self.factors()]

    def of(self, settings: list[str]) -> "Summary":
        """Return the part that belongs to some settings."""
        factors = {k: v for k, v in self.provenance.get("factors", {}).items() if k in settings}
        unused = set(self.factors()) - {name for names in factors.values() for name in names}
        tables = {}
        for name in _FILES | _LATER_FILES:
            table = getattr(self, name).drop(columns=list(unused), errors="ignore")
            tables[name] = table[table["setting"].isin(settings)] if len(table) else table
        return Summary(provenance=self.provenance | {"factors": factors}, **tables)

    @classmethod
    def read(cls, folder: Path) -> "Summary | None":
        """Return the summary in `folder`, if there is one."""
        if not (folder / "summary.csv").exists():
            return None
        texts = dict.fromkeys(("setting", "estimator", "against", "message", "term"), str)
        files = _FILES | {k: v for k, v in _LATER_FILES.items() if (folder / f"{v}.csv").exists()}
        try:
            tables = {
                name: pd.read_csv(
                    folder / f"{file}.csv", dtype=texts, keep_default_na=False, na_values=[""]
                )
                for name, file in files.items()
            }
            return cls(provenance=json.loads((folder / "provenance.json").read_text()), **tables)
        except (OSError, ValueError) as error:
            raise UserError(f"Cannot read the summary in {folder}: {error}") from error

    def write(self, folder: Path) -> None:
        """Write the files. An empty table of estimates or messages leaves none."""
        write_atomically(folder / "provenance.json", json.dumps(self.provenance, indent=1) + "\n")
        for name, file in (_FILES | _LATER_FILES).items():
            table, path = getattr(self, name), folder / f"{file}.csv"
            if len(table) or name in _FILES:
                write_atomically(path, csv_text(table, 10 if name == "cells" else 7))
            else:
                path.unlink(missing_ok=True)


def _joined(frames: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    if not frames:
        return pd.DataFrame()
    table = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    return table.reindex(columns=[*keys, *(name for name in table if name not in keys)])


def checked_level(level: object) -> float:
    """Return `level`, which must be a share."""
    if not (isinstance(level, float) and 0.5 <= level < 1):
        raise UserError(f"level={level} is impossible: give that of the intervals, such as 0.95.")
    return level


def summary_of(
    store: Store, choice: Choice, reps: int | None = None, level: float = LEVEL
) -> Summary | None:
    """Summarise the chosen results, or only their first `reps` replications."""
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in _FILES | _LATER_FILES}
    factors: dict[str, list[str]] = {}
    software: list[Record] = []
    faults: set[str] = set()
    planned, left_out, cpu_seconds, done = choice.planned(reps), set[str](), 0.0, 0
    for stored in stored_groups(store, choice, reps, left_out):
        group, name, fits = stored.group, stored.group.setting.name, stored.fits
        for part, table in (
            kind_named(group.setting.kind).tables(stored, checked_level(level)).items()
        ):
            parts[part].append(table.assign(**stored.levels))
        if names := [*factors.get(name, ()), *group.levels]:
            factors[name] = list(dict.fromkeys(names))
        software += [used for used in stored.software if used not in software]
        faults |= stored.faults
        cpu_seconds += float(fits["cpu_seconds"].sum())
        for key, own in fits.groupby([*group.WITHIN, "estimator"])["rep"]:
            span = planned.get((name, group.folder, *key), range(0))
            done += int(own.between(span.start, span.stop - 1).sum())
    if left_out and not choice.is_exact:
        print(f"Stored, but not of the latest run's design or seed: {', '.join(sorted(left_out))}.")
    if not parts["cells"]:
        return None
    provenance = {
        "seed": choice.seed,
        "kind": group.setting.kind,
        "level": level,
        "settings": choice.settings,
        "estimators": choice.estimators,
        "runs": choice.runs,
        "software": software,
        "cpu_seconds": cpu_seconds,
        "format_version": FORMAT_VERSION,
        "factors": factors,
        "planned_fits": sum(map(len, planned.values())),
        "missing_fits": sum(map(len, planned.values())) - done,
    } | ({"faults": sorted(faults)} if faults else {})
    keys = [*group.KEYS, *dict.fromkeys(name for names in factors.values() for name in names)]
    return Summary(provenance=provenance, **{k: _joined(v, keys) for k, v in parts.items()})


def can_rebuild(store: Store, old: Summary) -> bool:
    """Tell whether the store holds every replication behind a summary."""
    choice = Choice(*(old.provenance[key] for key in ("seed", "settings", "estimators")))
    keys = [*kind_named(old.kind).Group.KEYS, "estimator"]
    held = [g.fits.groupby(keys).size() for g in stored_groups(store, choice, None, set())]
    needed = old.cells.drop_duplicates([*old.keys, "estimator"]).groupby(keys)["reps"].sum()
    return bool(held) and bool(
        (pd.concat(held).groupby(keys).sum().reindex(needed.index, fill_value=0) >= needed).all()
    )
