"""What a plan has in the store, and the tasks that would complete it."""

import heapq
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pmt.arrays import FloatArray, IntArray
from pmt.exceptions import UserError
from pmt.runtime.targets import Record
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.define.streams import Probe, same_stream
from pmt.simulation.run import worker
from pmt.simulation.run.shards import Shard, Share, deal
from pmt.simulation.run.worker import Task
from pmt.simulation.storage.store import FORMAT_VERSION, Store, metadata

# A task becomes one file, and is lost if the run is stopped. So tasks grow with the time spent.
_SHORTEST_TASK, _LONGEST_TASK = 0.2, 10.0  # seconds
_MOST_FITS = 10_000  # in one task, to bound the memory
_MANY_GROUPS = 20  # for each worker: so many keep all busy without being cut into pieces
_MOST_MESSAGES = 200  # distinct ones of a group
_TOTALS = ("done", "failed", "unconverged", "warned", "sum", "square", "seconds")
ANY_NUMBER = r"-?\d[\d.,]*(e[-+]?\d+)?"  # messages that differ only in numbers are one cause


class Account:
    """Running totals for one group, so that no rows need to stay in memory."""

    def __init__(self, number: int, group: Group, share: Share, timed: FloatArray) -> None:
        self.number, self.group, self.share = number, group, share
        self._done = np.zeros((len(share), group.slots), bool)
        self._next = 0  # the first of the share's replications that no task has had
        self._timed = np.zeros(2)  # the fits of this run, and their seconds
        self._timed_in_setting = timed  # the same for all its groups, with `cost` for the fits
        self._probes: dict[int, Probe] = {}
        self.totals = np.zeros((group.slots, len(_TOTALS)))
        # For each estimator, status and cause: the count, and the first replication, slot and text.
        self.messages: dict[tuple[str, str, str], tuple[int, tuple[int, int, str]]] = {}

    def probe(self, store_format: int = FORMAT_VERSION) -> Probe:
        """Return the checksums of the samples that this machine draws."""
        if store_format not in self._probes:
            self._probes[store_format] = worker.probe(self.group, store_format)
        return self._probes[store_format]

    def _slots(self, table: pa.Table) -> IntArray:
        """Return each row's slot, or -1 if the plan has none for it."""
        group = self.group
        names = pc.binary_join_element_wise(table["estimator"], table["estimator_id"], " ")
        known = pa.array([f"{entry.stored_name} {entry.id}" for entry in group.estimators])
        estimators = pc.index_in(names, known).fill_null(-1).to_numpy()
        within, slots = [table[name].to_numpy() for name in group.WITHIN], np.full(len(table), -1)
        for number, cell in enumerate(group.cells):
            rows = estimators >= 0
            for column, value in zip(within, cell, strict=True):
                rows &= column == value
            slots[rows] = number * len(group.estimators) + estimators[rows]
        return slots

    def add(self, table: pa.Table, seconds: float | None = None) -> None:
        """Count those fits that belong to the plan and were not counted before.

        A task of this run also gives the `seconds` that it took.
        """
        places, slots = self.share.places(table["rep"].to_numpy()), self._slots(table)
        rows = np.flatnonzero((places >= 0) & (slots >= 0))
        rows = rows[~self._done[places[rows], slots[rows]]]
        rows = rows[np.unique(places[rows] * self.group.slots + slots[rows], return_index=True)[1]]
        self._done[places[rows], slots[rows]] = True
        fits, slots = table.take(rows), slots[rows]
        status, spent = fits["status"].to_numpy(), np.nan_to_num(fits["cpu_seconds"].to_numpy())
        tracked = self.group.TRACKED
        value = np.nan_to_num(fits[tracked].to_numpy()) if tracked else np.zeros(len(rows))
        flags = (
            status == "failed",
            status == "unconverged",
            fits["first_warning"].is_valid().to_numpy(),
        )
        with np.errstate(over="ignore"):
            np.add.at(
                self.totals, slots, np.array([np.ones(len(rows)), *flags, value, value**2, spent]).T
            )
        if seconds is not None:
            self._timed += len(rows), seconds
            self._timed_in_setting += len(rows) * self.group.cost, seconds
        for column in ("message", "first_warning"):
            said = fits[column].is_valid().to_numpy()
            texts = fits.select(["status", column, "rep"]).filter(said).to_pydict()
            for how, text, rep, slot in zip(*texts.values(), slots[said].tolist(), strict=True):
                name = self.group.estimators[slot % len(self.group.estimators)].name
                key = name, how if column == "message" else "warned", re.sub(ANY_NUMBER, "#", text)
                if key in self.messages or len(self.messages) < _MOST_MESSAGES:
                    count, first = self.messages.get(key, (0, (rep, slot, text)))
                    self.messages[key] = count + 1, min(first, (rep, slot, text))

    def total(self, name: str) -> FloatArray:
        """Return one of the totals, with a row for each cell and a column for each estimator."""
        return self.totals[:, _TOTALS.index(name)].reshape(len(self.group.cells), -1)

    @property
    def missing(self) -> int:
        """The number of fits still to do."""
        return self._done.size - int(self.total("done").sum())

    def _length(self, slots: int, pieces: int) -> int:
        """Return the replications of the next task, of which the share gets at least `pieces`."""
        (fits, seconds), (cost, setting_seconds) = self._timed, self._timed_in_setting
        wanted: float = self._next  # while the pace is unknown
        if seconds:
            wanted = min(max(seconds, _SHORTEST_TASK), _LONGEST_TASK) * fits / seconds / slots
        elif setting_seconds:
            wanted = _SHORTEST_TASK * cost / setting_seconds / self.group.cost / slots
        return max(round(min(wanted, len(self.share) / pieces, _MOST_FITS / slots)), 1)

    def skip_done(self) -> int | None:
        """Move on to the next replication that lacks a fit, and return its number."""
        while len(rows := self._done[self._next : self._next + _MOST_FITS]):
            self._next += len(rows) if rows.all() else int(rows.all(axis=1).argmin())
            if not rows.all():
                return int(self.share.reps_at(np.array(self._next)))
        return None

    def next_task(self, plan: Plan, pieces: int) -> Task:
        """Return a task that begins here, of replications that lack the same slots."""
        first, done = self._next, self._done[self._next].copy()
        slots = tuple(np.flatnonzero(~done).tolist())
        alike = (self._done[first : first + self._length(len(slots), pieces)] == done).all(axis=1)
        self._next += len(alike) if alike.all() else int(alike.argmin())
        reps = self.share.reps_at(np.arange(first, self._next)).tolist()
        return Task(self.number, self.group, reps, slots, plan.columns(self.group))


def _check_stream(table: pa.Table, account: Account, folder: Path) -> None:
    """Refuse to add to samples that this software would not have drawn."""
    now = account.probe(metadata(table, "format_version", 0))
    if not same_stream(metadata(table, "probe", []), now):
        then = metadata(table, "provenance", Record())["software"]["versions"].get("numpy")
        raise UserError(
            f"The random stream has changed: {folder} (NumPy {then}) holds other samples than this "
            f"software draws (NumPy {np.__version__}). Nothing was added. Restore the former "
            "versions, or start afresh with another out= or seed=."
        )


def open_accounts(
    plan: Plan, store: Store, shard: Shard, *, retry: bool = False, to_add: bool = False
) -> list[Account]:
    """Count what the store holds of one shard of the plan; to `retry`, without the failures."""
    accounts, timed = [], {name: np.zeros(2) for name in plan.settings}
    for number, (group, share) in enumerate(zip(plan.groups, deal(plan, shard), strict=True)):
        accounts.append(account := Account(number, group, share, timed[group.setting.name]))
        folder = store.folder(group)
        for table in itertools.islice(store.read(folder), int(to_add)):  # of any shard
            _check_stream(table, account, folder)
        failures = []  # they count last, since a later attempt may have succeeded
        for table in store.read(folder, share):
            if to_add:
                _check_stream(table, account, folder)
            failed = table["status"].to_numpy() == "failed"
            account.add(table.filter(~failed) if failed.any() else table)
            failures += [table.filter(failed)] if failed.any() and not retry else []
        for table in failures:
            account.add(table)
    return accounts


def missing_tasks(plan: Plan, accounts: list[Account], workers: int) -> Iterator[Task]:
    """Yield the tasks of all groups, early replications first. Each is cut when it is asked for."""
    waiting = [(rep, a.number) for a in accounts if (rep := a.skip_done()) is not None]
    heapq.heapify(waiting)
    pieces = 1 if len(waiting) >= _MANY_GROUPS * workers else 2 * workers - 1
    while waiting:
        account = accounts[heapq.heappop(waiting)[1]]
        yield account.next_task(plan, pieces)
        if (rep := account.skip_done()) is not None:
            heapq.heappush(waiting, (rep, account.number))


def count(accounts: list[Account], name: str) -> int:
    """Return the number of fits that are done, failed, unconverged or warned."""
    return int(sum(account.total(name).sum() for account in accounts))
