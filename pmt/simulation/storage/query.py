"""Which of the stored results belong together, and their rows."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pmt._runtime.targets import Record
from pmt.arrays import IntArray
from pmt.simulation.define.contracts import Batch
from pmt.simulation.define.entries import Entry, file_name
from pmt.simulation.define.grid import distinct_levels
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.define.streams import same_stream
from pmt.simulation.kinds import kind_named
from pmt.simulation.planning import plan_of
from pmt.simulation.storage.store import Store, metadata

Slot = tuple[object, ...]  # a group's path, the cell within it, and the estimator
_BATCH_VALUES = 10_000_000  # rows times columns, to bound the memory


def numbered(rows: pd.DataFrame, keys: list[str]) -> tuple[IntArray, IntArray]:
    """Number the distinct values of `keys` as they appear. Also return where each first does."""
    numbers = rows.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def _stored_as(record: Record) -> tuple[str, str]:
    return Entry(**record).stored_name, record["id"]


@dataclass(frozen=True)
class Choice:
    """A seed and one version of each name, with the runs that asked for them, the latest first."""

    seed: int
    settings: Record
    estimators: Record
    runs: list[Record] = field(default_factory=list)
    plans: list[Plan] = field(default_factory=list)
    is_exact: bool = False  # then cells and replications that the plans lack are left out

    @classmethod
    def of(cls, plan: Plan) -> "Choice":
        """Choose exactly what one plan asks for."""
        record = plan.record
        return cls(plan.seed, record["settings"], record["estimators"], plans=[plan], is_exact=True)

    @cached_property
    def groups(self) -> list[tuple[Plan, Group]]:
        """The planned groups of the chosen settings, those of the latest run last."""
        ids = {name: setting["id"] for name, setting in self.settings.items()}
        every = ((plan, group) for plan in self.plans[::-1] for group in plan.groups)
        return [(plan, g) for plan, g in every if g.setting.id == ids.get(g.setting.name)]

    @cached_property
    def planned(self) -> dict[Slot, range]:
        """The replications that were last asked for, of each cell and estimator."""
        return {
            (group.path, *cell, entry.name): plan.reps_of(group)
            for plan, group in self.groups
            for entry in group.estimators
            if entry.id == self.estimators.get(entry.name, {}).get("id")
            for cell in group.cells
        }

    @cached_property
    def stops(self) -> dict[str, float]:
        """Where the latest run of each group stopped for being precise enough, or infinity."""
        return {group.path: plan.stops.get(group.path, np.inf) for plan, group in self.groups}


def choose(
    runs: list[Record], is_wanted: Callable[[Record], bool], seed: int | None
) -> Choice | None:
    """Take the seed, and each name's version, from the latest run that has wanted settings."""
    choice = None
    for run in runs:
        record = run["plan"]
        settings = {name: entry for name, entry in record["settings"].items() if is_wanted(entry)}
        if settings and seed in (None, record["seed"]):
            seed, plan = record["seed"], plan_of(run)
            later = choice or Choice(plan.seed, {}, {})
            used = {e.name for g in plan.groups if g.setting.name in settings for e in g.estimators}
            renamed = {_stored_as(entry): name for name, entry in later.estimators.items()}
            estimators = {
                name: entry
                for name, entry in record["estimators"].items()
                if name in used and renamed.get(_stored_as(entry), name) == name
            }
            config = {k: v for k, v in run["config"].items() if k not in ("out", "dask")}
            choice = Choice(
                later.seed,
                settings | later.settings,
                estimators | later.estimators,
                [*later.runs, {"config": config, "software": run["software"]}],
                [*later.plans, plan],
            )
    return choice


def level_table(cells: list[Record]) -> pd.DataFrame:
    """Return the levels of some cells, in which distinct ones stay distinct and None stays None."""
    cells = distinct_levels(cells)
    columns = {k: [cell.get(k, np.nan) for cell in cells] for cell in cells for k in cell}
    series = {k: pd.Series(v, dtype=object if None in v else None) for k, v in columns.items()}
    return pd.DataFrame(series, index=range(len(cells)))


class Query:
    """Reads the chosen rows, each once, and notes meanwhile where they come from.

    A row gets its factors and its estimator's full name. It also gets the numbers `_group` and
    `_cell` within its batch, and `_first`, which marks one row of each fit.
    """

    def __init__(self, store: Store, choice: Choice, reps: int | None = None) -> None:
        self.store, self.choice, self.reps = store, choice, reps or np.inf
        self.left_out: set[str] = set()  # what else is stored
        self.software: list[Record] = []
        # How designs and estimators ignored their generators, as the runs found.
        self.faults = set(store.unrepeatable(choice.settings, choice.estimators))
        self.planned_fits_found = 0

    @property
    def planned_fits(self) -> int:
        """The number of fits that the runs asked for, among the first `reps` replications."""
        spans = self.choice.planned.values()
        return sum(max(int(min(span.stop, self.reps)) - span.start, 0) for span in spans)

    def _groups(self, name: str, parent: Path) -> list[Group]:
        """Return a setting's groups. The files know those whose run's record is lost."""
        groups = {g.folder: g for _, g in self.choice.groups if g.setting.name == name}
        for folder in sorted(parent.glob("[!._]*")) if not self.choice.is_exact else ():
            if folder.name not in groups and (table := next(self.store.read(folder), None)):
                plan = plan_of(metadata(table, "provenance", Record()))
                groups |= {g.folder: g for g in plan.groups if self.store.folder(g) == folder}
        return sorted(groups.values(), key=lambda group: group.order)

    def _files(self, group: Group) -> list[pa.Table]:
        """Return a group's files. If they hold different samples, keep the latest file's."""
        tables = list(self.store.read(folder := self.store.folder(group)))
        probes = [metadata(table, "probe", list[float]()) for table in tables]
        if all(same_stream(probe, other) for other in {*map(tuple, probes)} for probe in probes):
            return tables
        self.left_out.add(f"samples of another random stream in {folder.parent.name}/{folder.name}")
        times = [metadata(table, "provenance", Record())["time"] for table in tables]
        latest = probes[np.argmax(times)]
        return [t for t, probe in zip(tables, probes, strict=True) if same_stream(probe, latest)]

    def _note_origin(self, tables: list[pa.Table], setting: str) -> None:
        texts = dict.fromkeys(table.schema.metadata[b"pmt.provenance"] for table in tables)
        for run in map(json.loads, texts):
            if run["software"] not in self.software:
                self.software.append(run["software"])
            self.faults |= {text for k, text in run.get("faults", {}).items() if k == setting}

    def _chosen(self, rows: pd.DataFrame, within: list[str]) -> pd.DataFrame:
        """Return the rows of the chosen estimators; of each fit, from a file in which it passed."""
        places = {_stored_as(e): i for i, e in enumerate(self.choice.estimators.values())}
        numbers, first = numbered(rows, ["estimator", "estimator_id"])
        stored = list(rows[["estimator", "estimator_id"]].take(first).itertuples(False, None))
        others = {key[0] for key in stored if key not in places} & {key[0] for key in places}
        self.left_out |= {f"another version of {name}" for name in others}
        rows["_order"] = np.array([places.get(key, -1) for key in stored])[numbers]
        rows["_failed"], keys = rows["status"] == "failed", ["_group", *within, "_order", "rep"]
        rows = rows[rows["_order"] >= 0].sort_values([*keys, "_failed"], kind="stable")
        numbers, first = numbered(rows, keys)
        rows["_first"] = np.isin(np.arange(len(rows)), first)
        rows["estimator"] = pd.Series(list(self.choice.estimators)).take(rows["_order"]).array
        files = rows["_file"].to_numpy()
        return rows[files == files[first][numbers]].drop(columns=["_order", "_failed", "_file"])

    def _wanted(self, rows: pd.DataFrame, groups: list[Group]) -> pd.DataFrame:
        """Return the rows of the wanted replications, and count those that were planned."""
        numbers, first = numbered(rows, keys := ["_group", *groups[0].WITHIN, "estimator"])
        paths, ends = [group.path for group in groups], []
        for group, *slot in rows[keys].take(first).itertuples(False, None):
            span = self.choice.planned.get((paths[group], *slot), range(0))
            ends.append((span.start, span.stop, self.choice.stops.get(paths[group], np.inf)))
        (start, stop, cut), reps = np.reshape(ends, (-1, 3))[numbers].T, rows["rep"].to_numpy()
        is_planned = (start <= reps) & (reps < np.minimum(stop, self.reps))
        self.planned_fits_found += int((is_planned & rows["_first"]).sum())
        return rows[is_planned if self.choice.is_exact else reps < np.minimum(cut, self.reps)]

    def _batch(
        self, groups: list[Group], files: list[list[pa.Table]], levels: pd.DataFrame
    ) -> Batch:
        example, tables = groups[0], [table for of_group in files for table in of_group]
        self._note_origin(tables, example.setting.name)
        # The type of a factor can differ between runs, and a file has other settings' columns.
        trimmed = (
            table.select(
                [
                    name
                    for name in table.column_names
                    if name in example.COLUMNS
                    or (name not in levels and table[name].null_count < len(table))
                ]
            )
            for table in tables
        )
        rows = pa.concat_tables(trimmed, promote_options="default").to_pandas()
        expected = [*example.COLUMNS, *example.setting.study.get("measures", ())]
        rows = rows.reindex(columns=list(dict.fromkeys([*rows, *expected])))
        rows["_file"] = np.arange(len(tables)).repeat(list(map(len, tables)))
        rows["_group"] = np.arange(len(groups)).repeat(list(map(len, files)))[rows["_file"]]
        rows = self._wanted(self._chosen(rows, list(example.WITHIN)), groups)
        of_others = [name for name in rows if name not in expected and rows[name].isna().all()]
        rows = rows.drop(columns=of_others if len(rows) else [])
        rows = rows.reset_index(drop=True).join(levels.take(rows["_group"]).reset_index(drop=True))
        rows["_cell"] = numbered(rows, ["_group", *example.WITHIN])[0]
        truths = [max((metadata(t, "truth", Record()) for t in each), key=len) for each in files]
        batch = Batch(rows, [*example.KEYS, *levels], groups, truths)
        return replace(batch, rows=kind_named(example.setting.kind).annotated(batch))

    def __iter__(self) -> Iterator[Batch]:
        """Yield the rows of one setting after another, in as few batches as memory allows."""
        for name, setting in self.choice.settings.items():
            parent = self.store.setting_folder(name, setting["id"], self.choice.seed)
            others = self.store.root.glob(f"{file_name(name)}-{'?' * len(setting['id'])}-seed*")
            self.left_out |= {other.name for other in others if other != parent}
            groups = self._groups(name, parent)
            levels, held, size = level_table([group.levels for group in groups]), {}, 0
            for number, group in enumerate(groups):
                if tables := self._files(group):
                    held[number] = tables
                    size += sum(len(table) * table.num_columns for table in tables)
                if held and (size > _BATCH_VALUES or group is groups[-1]):
                    stored = [groups[at] for at in held]
                    batch = self._batch(stored, list(held.values()), levels.take(list(held)))
                    if len(batch.rows):
                        yield batch
                    held, size = {}, 0
