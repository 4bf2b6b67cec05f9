"""Which of the stored results belong together, and their rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pmt.runtime.targets import Record
from pmt.simulation.define.entries import file_name
from pmt.simulation.define.grid import distinct_levels
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.define.streams import FORMAT_1_PROBE, same_stream
from pmt.simulation.storage.store import Store, metadata

Place = tuple[object, ...]  # the setting, the group's folder, the cell within it, and the estimator


@dataclass(frozen=True)
class Choice:
    """A seed and one variant of each name, with the runs that asked for them, the latest first."""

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

    def _groups(self) -> Iterator[tuple[Plan, Group]]:
        for plan in self.plans[::-1]:
            for group in plan.groups:
                if group.setting.id == self.settings.get(group.setting.name, {}).get("id"):
                    yield plan, group

    @cached_property
    def groups(self) -> dict[tuple[str, str], Group]:
        """The planned groups, by setting and folder."""
        return {(group.setting.name, group.folder): group for _, group in self._groups()}

    def planned(self, most: int | None) -> dict[Place, range]:
        """Return the replications that were last asked for, of each cell and estimator."""
        return {
            (group.setting.name, group.folder, *cell, entry.name): range(
                plan.reps.start, min(plan.reps.stop, most or plan.reps.stop)
            )
            for plan, group in self._groups()
            for entry in group.estimators
            if entry.id == self.estimators[entry.name]["id"]
            for cell in group.cells
        }


def choose(
    runs: list[Record], is_wanted: Callable[[Record], bool], seed: int | None
) -> Choice | None:
    """Take the seed, and each name's variant, from the latest run that has wanted settings."""
    choice = None
    for run in runs:
        record = run["plan"]
        settings = {name: entry for name, entry in record["settings"].items() if is_wanted(entry)}
        if settings and seed in (None, record["seed"]):
            seed, plan = record["seed"], Plan.from_record(record)
            later = choice or Choice(plan.seed, {}, {})
            used = {e.name for g in plan.groups if g.setting.name in settings for e in g.estimators}
            estimators = {k: entry for k, entry in record["estimators"].items() if k in used}
            config = {k: v for k, v in run["config"].items() if k not in ("out", "dask")}
            choice = Choice(
                later.seed,
                settings | later.settings,
                estimators | later.estimators,
                [*later.runs, {"config": config, "software": run["software"]}],
                [*later.plans, plan],
            )
    return choice


@dataclass(frozen=True)
class Stored:
    """The chosen rows of one group, each once."""

    group: Group
    truth: dict[str, float]  # as the files state it
    software: list[Record]
    rows: pd.DataFrame
    levels: Record  # the factors, as a table shows them
    faults: set[str]  # how the design ignored its generator, as the runs found

    @property
    def fits(self) -> pd.DataFrame:
        """One row of each fit, which may have several terms."""
        return self.rows.drop_duplicates([*self.group.WITHIN, "estimator", "rep"])


def _one_stream(tables: list[pa.Table], folder: Path, left_out: set[str]) -> list[pa.Table]:
    """Stores that were copied together may hold different samples. Keep the latest file's."""
    probes = [metadata(table, "probe", FORMAT_1_PROBE) for table in tables]
    if all(same_stream(probe, other) for other in {*map(tuple, probes)} for probe in probes):
        return tables
    left_out.add(f"samples of another random stream in {folder.parent.name}/{folder.name}")
    times = [metadata(table, "provenance", Record())["time"] for table in tables]
    latest = probes[np.argmax(times)]
    return [t for t, probe in zip(tables, probes, strict=True) if same_stream(probe, latest)]


def _own_columns(table: pa.Table, group: Group) -> pa.Table:
    """Drop the factors, whose type can differ between runs, and the columns of other settings."""
    further = (name for name in table.column_names if name not in group.COLUMNS)
    return table.drop_columns(
        [c for c in further if c in group.levels or table[c].null_count == len(table)]
    )


def _rows(tables: list[pa.Table], group: Group, choice: Choice, left_out: set[str]) -> pd.DataFrame:
    """Return each fit's rows from one file: from one in which it passed, if there is any."""
    own = (_own_columns(table, group) for table in tables)
    rows = pa.concat_tables(own, promote_options="default").to_pandas()
    rows = rows.reindex(columns=list(dict.fromkeys([*rows, *group.COLUMNS])))
    rows["_file"] = np.arange(len(tables)).repeat(list(map(len, tables)))
    ids = {name: entry["id"] for name, entry in choice.estimators.items()}
    current = rows["estimator_id"] == rows["estimator"].map(ids)
    left_out |= {f"another variant of {name}" for name in rows["estimator"][~current].unique()}
    order = rows["estimator"].map({name: i for i, name in enumerate(ids)})
    rows = rows.assign(_order=order, _failed=rows["status"] == "failed")[current]
    keys = [*group.WITHIN, "_order", "rep"]
    rows = rows.sort_values([*keys, "_failed"], kind="stable")
    is_first = rows["_file"] == rows.groupby(keys, sort=False)["_file"].transform("first")
    return rows[is_first].drop(columns=["_order", "_failed", "_file"])


def _only_planned(rows: pd.DataFrame, group: Group, planned: dict[Place, range]) -> pd.DataFrame:
    wanted, reps = np.zeros(len(rows), bool), rows["rep"].to_numpy()
    for key, at in rows.groupby([*group.WITHIN, "estimator"], sort=False).indices.items():
        span = planned.get(
            (group.setting.name, group.folder, *(key if group.WITHIN else [key])), range(0)
        )
        wanted[at] = (span.start <= reps[at]) & (reps[at] < span.stop)
    return rows[wanted]


def _groups(store: Store, choice: Choice, name: str, parent: Path) -> list[Group]:
    """Return a setting's stored groups. The files know those whose run's record is lost."""
    groups = {folder: g for (setting, folder), g in choice.groups.items() if setting == name}
    for folder in sorted(parent.glob("[!._]*")) if not choice.is_exact else ():
        if folder.name not in groups and (table := next(store.read(folder), None)):
            plan = Plan.from_record(metadata(table, "provenance", Record())["plan"])
            own = (g for g in plan.groups if store.folder(g) == folder)
            groups |= {g.folder: g for g in own}
    return sorted(groups.values(), key=lambda group: group.order)


def stored_groups(
    store: Store, choice: Choice, reps: int | None, left_out: set[str]
) -> Iterator[Stored]:
    """Yield the groups that have chosen rows. What else is stored is named in `left_out`."""
    planned = choice.planned(reps) if choice.is_exact else {}
    for name, setting in choice.settings.items():
        parent = store.setting_folder(name, setting["id"], choice.seed)
        others = store.root.glob(f"{file_name(name)}-{'?' * len(setting['id'])}-seed*")
        left_out |= {other.name for other in others if other != parent}
        groups = _groups(store, choice, name, parent)
        for group, levels in zip(groups, distinct_levels([g.levels for g in groups]), strict=True):
            folder = store.folder(group)
            if not (tables := _one_stream(list(store.read(folder)), folder, left_out)):
                continue
            rows = _rows(tables, group, choice, left_out)
            rows = rows[rows["rep"] < (reps or np.inf)]
            if len(rows := _only_planned(rows, group, planned) if choice.is_exact else rows):
                truth = max((metadata(table, "truth", Record()) for table in tables), key=len)
                records = {table.schema.metadata[b"pmt.provenance"]: table for table in tables}
                runs = [metadata(table, "provenance", Record()) for table in records.values()]
                used = [run["software"] for run in runs]
                software = [each for i, each in enumerate(used) if each not in used[:i]]
                faults = {run["faults"][name] for run in runs if name in run.get("faults", ())}
                yield Stored(group, truth, software, rows, levels, faults)
