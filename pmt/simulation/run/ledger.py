"""What a plan has in the store, and the tasks that would complete it."""

import heapq
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pmt._runtime.targets import Record
from pmt.arrays import FloatArray, IntArray
from pmt.exceptions import UserError
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.define.streams import Probe, same_stream
from pmt.simulation.run import worker
from pmt.simulation.run.shards import Shard, Share, deal
from pmt.simulation.run.worker import Task
from pmt.simulation.storage.store import FORMAT_VERSION, Store, metadata

# A task becomes one file, and is lost if the run is killed. So tasks grow with the time spent.
_SHORTEST_TASK, _LONGEST_TASK = 0.2, 6.0  # seconds, as far as they can be foreseen
_DEADLINE = 9.0  # seconds after which a task hands in what it has
_MOST_FITS = 10_000  # in one task, to bound the memory
_MANY_GROUPS = 20  # for each worker: so many keep all busy without being cut into pieces
_MOST_MESSAGES = 200  # distinct ones of a group
_TOTALS = ("done", "failed", "unconverged", "warned", "sum", "square", "seconds")
ANY_NUMBER = r"-?\d[\d.,]*(e[-+]?\d+)?"  # messages that differ only in numbers are one cause


def slots_of(group: Group, table: pa.Table) -> IntArray:
    """Return the slot of each stored row of a group, or -1 if the plan has none for it."""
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


class Account:
    """Running totals for one group, so that no rows need to stay in memory."""

    def __init__(self, number: int, group: Group, share: Share, timed: FloatArray) -> None:
        self.number, self.group, self.share = number, group, share
        self._open = share.owned(group.slots)  # the fits that are still to do
        self.size = int(self._open.sum())
        self.rewind()
        self._timed = np.zeros(2)  # the fits of this run, and their seconds
        self._timed_in_setting = timed  # the same for all its groups, with `cost` for the fits
        self._probes: dict[int, Probe] = {}
        self._earlier: dict[tuple[int, int], Record] = {}  # see `Task`
        self.totals = np.zeros((group.slots, len(_TOTALS)))
        # For each estimator, status and cause: the count, and the first replication, slot and text.
        self.messages: dict[tuple[str, str, str], tuple[int, tuple[int, int, str]]] = {}

    def probe(self, store_format: int = FORMAT_VERSION) -> Probe:
        """Return the checksums of the samples that this machine draws."""
        if store_format not in self._probes:
            self._probes[store_format] = worker.probe(self.group, store_format)
        return self._probes[store_format]

    def add(self, table: pa.Table, seconds: float | None = None) -> None:
        """Count those fits that belong to the plan and were not counted before.

        A task of this run also gives the `seconds` that it took.
        """
        places, slots = self.share.places(table["rep"].to_numpy()), slots_of(self.group, table)
        rows = np.flatnonzero((places >= 0) & (slots >= 0))
        rows = rows[self._open[places[rows], slots[rows]]]
        rows = rows[np.unique(places[rows] * self.group.slots + slots[rows], return_index=True)[1]]
        self._open[places[rows], slots[rows]] = False
        fits, slots = table.take(rows), slots[rows]
        status, spent = fits["status"].to_numpy(), np.nan_to_num(fits["cpu_seconds"].to_numpy())
        tracked = self.group.TRACKED
        value = fits[tracked].fill_null(0).to_numpy() if tracked else np.zeros(len(rows))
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

    def offer(self, table: pa.Table) -> None:
        """Note `earlier_tables`, whose fits may spare those that are missing."""
        for row, slot in zip(table.to_pylist(), slots_of(self.group, table).tolist(), strict=True):
            given = {name: value for name, value in row.items() if value is not None}
            if row["status"] == "ok":  # so any message is of a measure
                given.pop("message", None)
            if slot >= 0 and row["rep"] in self.share:
                self._earlier.setdefault((row["rep"], slot), given)

    def total(self, name: str) -> FloatArray:
        """Return one of the totals, with a row for each cell and a column for each estimator."""
        return self.totals[:, _TOTALS.index(name)].reshape(len(self.group.cells), -1)

    @property
    def missing(self) -> int:
        """The number of fits still to do."""
        return self.size - int(self.total("done").sum())

    def _task_size(self, slots: int, pieces: int) -> tuple[int, int]:
        """Return how many replications the next task takes, and how many of their open `slots`.

        The share is cut into at least so many `pieces`. A replication is cut only if it is slow,
        or if it has foreign estimators and their pace is not yet known.
        """
        (fits, seconds), (cost, setting_seconds) = self._timed, self._timed_in_setting
        group, per_sample = self.group, len(self.group.estimators)
        if seconds:
            pace, duration = seconds / fits, min(max(seconds, _SHORTEST_TASK), _LONGEST_TASK)
        elif setting_seconds:
            pace, duration = group.cost * setting_seconds / cost, _SHORTEST_TASK
        else:
            return 1, slots if all(map(group.is_trusted, group.estimators)) else per_sample
        if (most := int(_LONGEST_TASK / pace)) < slots:
            return 1, most - most % per_sample or max(most, 1)
        reps = min(duration / pace / slots, len(self.share.reps) / pieces, _MOST_FITS / slots)
        return max(round(reps), 1), slots

    def rewind(self) -> None:
        """Let the next task begin with the first open fit."""
        self._next, self._next_slot = 0, 0  # no task has had this fit of the share, or a later one

    def skip_done(self) -> int | None:
        """Move on to the next replication that lacks a fit, and return its number."""
        if self._next_slot and not self._open[self._next, self._next_slot :].any():
            self._next, self._next_slot = self._next + 1, 0
        while len(rows := self._open[self._next : self._next + _MOST_FITS]):
            self._next += int(rows.any(axis=1).argmax()) if rows.any() else len(rows)
            if rows.any():
                return int(self.share.reps[self._next])
        return None

    def next_task(self, plan: Plan, pieces: int) -> Task:
        """Return a task that begins here, of replications that lack the same slots."""
        first, lacking = self._next, self._open[self._next].copy()
        slots = [slot for slot in np.flatnonzero(lacking).tolist() if slot >= self._next_slot]
        length, width = self._task_size(len(slots), pieces)
        if self._next_slot or width < len(slots):
            length, slots = 1, slots[:width]
            self._next_slot = slots[-1] + 1
        else:
            alike = (self._open[first : first + length] == lacking).all(axis=1)
            length = len(alike) if alike.all() else int(alike.argmin())
            self._next += length
        reps = self.share.reps[first : first + length].tolist()
        columns = plan.columns(self.group)
        fits = itertools.product(reps, slots) if self._earlier else ()
        earlier = {fit: self._earlier[fit] for fit in fits if fit in self._earlier}
        return Task(self.number, self.group, reps, tuple(slots), columns, _DEADLINE, None, earlier)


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
    for account in accounts:
        account.rewind()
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
