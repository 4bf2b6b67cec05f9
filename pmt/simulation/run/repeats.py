"""Compute a stored fit again, to learn what no id can show.

One fit of each estimator and setting is repeated before stored results are reused: an R package
or a variable of the environment may have changed. A foreign estimator's fit is also repeated after
its first run: it may draw from a generator that we cannot seed.
"""

import contextlib
import itertools
import math
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
import pyarrow as pa

from pmt._runtime.targets import Record
from pmt.simulation.define.contracts import KEPT
from pmt.simulation.define.dependencies import digest
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.define.streams import same_stream
from pmt.simulation.run.ledger import slots_of
from pmt.simulation.run.shards import Shard
from pmt.simulation.run.worker import Done, Task
from pmt.simulation.storage.earlier import earlier_tables
from pmt.simulation.storage.revisions import Revisions
from pmt.simulation.storage.store import metadata

# Relative. Our solvers stop within a tolerance, so another processor's rounding moves them more.
_TOLERANCE, _TOLERANCE_OF_OURS = 1e-7, 1e-3
_NO_OUTPUTS = {"seconds", "cpu_seconds", "message", "first_warning"}
_MAIN_OUTPUTS = {"status", "term", "estimate", "squared_error"}
_PATIENCE = 120.0  # seconds that a task of an array waits for another, beyond what the fits need
_FILES = 20  # of a group's earlier ones, in which examples are sought
_JOB_NUMBERS = ("SLURM_ARRAY_JOB_ID", "JOB_ID", "PBS_ARRAY_ID", "LSB_JOBID")

Pair = tuple[str, str]  # the ids of a setting and an estimator


class Example(NamedTuple):
    """A stored fit that did not fail."""

    group: Group
    rep: int
    slot: int
    table: pa.Table  # its rows

    @property
    def estimator(self) -> Entry:
        """The estimator that it belongs to."""
        return self.group.estimators[self.slot % len(self.group.estimators)]


def examples(group: Group, table: pa.Table) -> dict[Pair, Example]:
    """Return the last sound fit of each estimator in some rows of a group."""
    slots, reps = slots_of(group, table), table["rep"].to_numpy()
    is_sound = (slots >= 0) & (table["status"].to_numpy() != "failed")
    found = {}
    for number, entry in enumerate(group.estimators):
        for row in np.flatnonzero(is_sound & (slots % len(group.estimators) == number))[-1:]:
            rows = table.filter((slots == slots[row]) & (reps == reps[row]))
            found[group.setting.id, entry.id] = Example(
                group, int(reps[row]), int(slots[row]), rows
            )
    return found


def _differing(first: pa.Table, second: pa.Table, example: Example) -> set[str]:
    """Return the outputs in which two results of one fit differ."""
    tolerance = _TOLERANCE_OF_OURS if example.group.is_trusted(example.estimator) else _TOLERANCE

    def is_same(one: object, other: object) -> bool:
        if isinstance(one, float) and isinstance(other, float):
            both_missing = math.isnan(one) and math.isnan(other)
            return both_missing or math.isclose(one, other, rel_tol=tolerance)
        return one == other

    if len(first) != len(second):
        return {"term"}
    names = set(first.column_names) & set(second.column_names)
    return {
        name
        for name in names - _NO_OUTPUTS - example.group.levels.keys()
        if not name.startswith(KEPT)
        and not all(map(is_same, first[name].to_pylist(), second[name].to_pylist()))
    }


class Repeats:
    """The repeated fits of one run. `compute` does a task, and `checked` spares known pairs."""

    def __init__(
        self,
        revisions: Revisions,
        compute: Callable[[Task], Done],
        shard: Shard,
        checked: set[Pair],
    ) -> None:
        self.revisions, self.store, self.compute = revisions, revisions.store, compute
        self.shard, self.checked = shard, checked
        self.fresh: dict[Pair, Example] = {}  # the latest fits of this run

    def _again(self, plan: Plan, example: Example) -> pa.Table | None:
        """Return the rows of a fit as it comes out now; None if that says nothing about it."""
        group = example.group
        done = self.compute(Task(0, group, [example.rep], (example.slot,), plan.columns(group)))
        self.revisions.note_reads(plan, done.reads)
        is_lost = str(done.table["message"][0]).startswith(("Timeout: ", "Crash: "))
        probe = metadata(example.table, "probe", done.probe)  # other samples are refused later
        if example.table.schema.get_field_index("setting_id") < 0:  # the design may have changed
            samples = (
                table.to_pylist()[0].get(f"{KEPT}sample") for table in (example.table, done.table)
            )
            is_lost |= len(set(samples)) > 1
        return None if is_lost or not same_stream(probe, done.probe) else done.table

    def _note(self, pair: Pair, outputs: set[str]) -> None:
        """Note which outputs of an estimator cannot be repeated; often none."""
        note = {"time": time.time(), "pair": pair, "outputs": sorted(outputs)}
        self.store.write_note(f"repeat-{'-'.join(pair)}", note)

    def _stored(self, plan: Plan, runs: list[Record]) -> dict[Pair, Example]:
        """Return an early stored fit of each setting and estimator that earlier `runs` had."""
        earlier = {
            (setting["id"], estimator["id"])
            for run in runs
            for setting in run["plan"]["settings"].values()
            for estimator in run["plan"]["estimators"].values()
        }
        found: dict[Pair, Example] = {}
        for group in plan.groups:
            wanted = {(group.setting.id, entry.id) for entry in group.estimators} & earlier
            tables = self.store.read(self.store.folder(group))
            while wanted - self.checked - found.keys() and (table := next(tables, None)):
                found = examples(group, table) | found
            if not wanted:  # the setting is new, but may take over fits
                for table in itertools.islice(earlier_tables(self.store, runs, group), _FILES):
                    found = examples(group, table) | found
        return {pair: example for pair, example in found.items() if pair not in self.checked}

    @contextlib.contextmanager
    def _one_task_at_a_time(self, fits: dict[Pair, Example]) -> Iterator[None]:
        """Keep the other tasks of an array waiting. One that was killed holds them only a while."""
        if self.shard.count == 1 or not fits:
            yield
            return
        seconds = sum(example.table["seconds"][0].as_py() or 0 for example in fits.values())
        lock = filelock.SoftFileLock(self.store.root / "_checks" / "lock")
        try:
            lock.acquire(timeout=_PATIENCE + 5 * seconds, poll_interval=0.5)
        except filelock.Timeout:
            Path(lock.lock_file).unlink(missing_ok=True)
        try:
            yield
        finally:
            lock.release()

    def _is_my_turn(self, plan: Plan, software: Record) -> bool:
        """Tell whether this task must check. One check serves each task of an array once."""
        if self.shard.count == 1:
            return True
        job = [os.environ.get(name) for name in _JOB_NUMBERS]
        served = self.store.root / "_checks" / digest([plan.id, self.shard.count, job, software])
        is_served = served.exists() and not (served / str(self.shard.index)).exists()
        if not is_served:
            shutil.rmtree(served, ignore_errors=True)
        (served / str(self.shard.index)).mkdir(parents=True, exist_ok=True)
        return not is_served

    def _check(self, plan: Plan, pair: Pair, example: Example, unsteady: set[str]) -> bool:
        """Repeat a stored fit, and note what that shows. Tell whether its estimator has changed."""
        if unsteady & _MAIN_OUTPUTS or (now := self._again(plan, example)) is None:
            return False
        if not (moved := _differing(example.table, now, example) - unsteady):
            return False
        if (once_more := self._again(plan, example)) and (
            varying := _differing(now, once_more, example)
        ):
            self._note(pair, unsteady | varying)
            moved = set() if varying & _MAIN_OUTPUTS else moved - varying
        if moved:
            cause = f"its {', '.join(sorted(moved)[:3])} in a stored fit that was repeated"
            self.revisions.supersede(
                example.estimator, now.select(sorted(moved)).to_pylist(), cause
            )
        return bool(moved)

    def before_reuse(self, plan: Plan, runs: list[Record], software: Record) -> Plan:
        """Return the plan with ids whose stored results are what the code gives now."""
        plan = self.revisions.current(plan)
        stored, changed = self._stored(plan, runs), set()
        with self._one_task_at_a_time(stored):
            if stored and self._is_my_turn(plan, software):
                unsteady = self.store.unsteady_outputs()
                for pair, example in stored.items():
                    known = set(unsteady.get(pair, ()))
                    if pair[1] not in changed and self._check(plan, pair, example, known):
                        changed.add(pair[1])
        plan = self.revisions.current(plan)
        self.checked |= {(g.setting.id, entry.id) for g in plan.groups for entry in g.estimators}
        return plan

    def after_computing(self, plan: Plan, faulty_settings: Record) -> None:
        """Find out whether this run's foreign estimators can be repeated, unless that is known."""
        foreign = {
            pair: example
            for pair, example in self.fresh.items()
            if example.group.setting.name not in faulty_settings
            and not example.group.is_trusted(example.estimator)
        }
        with self._one_task_at_a_time(foreign):
            for pair in sorted(foreign.keys() - self.store.unsteady_outputs().keys()):
                if now := self._again(plan, foreign[pair]):
                    self._note(pair, _differing(foreign[pair].table, now, foreign[pair]))
