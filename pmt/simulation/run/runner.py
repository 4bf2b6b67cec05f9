"""Compute and store what a plan asks for and the store lacks."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from pmt.exceptions import UserError
from pmt.runtime.parallel import Workers, map_unordered
from pmt.runtime.provenance import describe_run
from pmt.runtime.targets import Record
from pmt.simulation.define.kinds import kind_named
from pmt.simulation.define.plan import Plan
from pmt.simulation.define.streams import same_stream
from pmt.simulation.run import ledger, progress, worker
from pmt.simulation.run.bar import Around, progress_bar
from pmt.simulation.run.ledger import Account
from pmt.simulation.run.shards import Shard
from pmt.simulation.storage.store import Store


@dataclass(frozen=True)
class Options:
    """How a plan is run."""

    workers: Workers
    shard: Shard = field(default_factory=Shard)
    timeout: float | None = None
    retry: bool = False
    folders: list[Path] = field(default_factory=list)  # which hold the user's modules
    verbose: bool = True
    around: Around = field(default_factory=Around)
    advance: Callable[[float], object] | None = None  # is told of finished work, in place of a bar

    def __post_init__(self) -> None:
        is_number = isinstance(self.timeout, int | float) and not isinstance(self.timeout, bool)
        if self.timeout is not None and not (is_number and 0 < self.timeout < math.inf):
            raise UserError(f"timeout={self.timeout} is impossible: give seconds, more than 0.")
        if not isinstance(self.retry, bool):
            raise UserError(f"retry={self.retry} is impossible: give true or false.")


def prepare(plan: Plan) -> None:
    """Refuse estimators that could fit nothing, and compile what they need before workers start."""
    for entry in plan.estimators.values():
        kind_named(entry.kind).prepare(entry)


def _compute(
    plan: Plan, accounts: list[Account], store: Store, record: Record, options: Options
) -> None:
    total = sum(account.missing * account.group.cost for account in accounts)
    work = functools.partial(
        worker.run_task, folders=options.folders, timeout=options.timeout, token=record["time"]
    )
    tasks = ledger.missing_tasks(plan, accounts, options.workers.count)
    with (
        progress_bar(total, options.around, shown=options.verbose) as bar,
        map_unordered(work, tasks, options.workers) as results,
    ):
        for done in results:
            account = accounts[done.number]
            if not same_stream(done.probe, account.probe()):
                raise UserError(
                    "A worker draws another random stream than the runner. Give them the same "
                    "NumPy and the same design. None of its results were stored."
                )
            before = account.missing
            store.write(account.group, done.table, record, done.probe)
            account.add(done.table, done.seconds)
            (options.advance or bar.update)((before - account.missing) * account.group.cost)
        bar.n = bar.total - options.around.after


def _randomness_faults(accounts: list[Account]) -> dict[str, str]:
    """Try the designs that are about to be used. Return a sentence for each faulty setting."""
    faults: dict[str, str] = {}
    for group in (account.group for account in accounts if account.missing):
        if group.setting.name not in faults and (fault := worker.randomness_fault(group)):
            faults[group.setting.name] = fault
    return faults


def run(plan: Plan, store: Store, config: Record, options: Options) -> list[Account]:
    """Do the missing fits, and say how they went. `config` is kept as their provenance."""

    def say(text: str) -> None:
        if text and options.verbose:
            print(text, flush=True)

    shard, record = options.shard, describe_run(config, plan.record, options.folders)
    worker.begin(record["time"])
    try:
        accounts = ledger.open_accounts(plan, store, shard, retry=options.retry, to_add=True)
        by_kind: dict[str, list[Account]] = {}
        for account in accounts:
            by_kind.setdefault(account.group.setting.kind, []).append(account)
            if account.missing:
                account.probe()  # it refuses a design that cannot draw, before anything is stored
        record["faults"] = _randomness_faults(accounts)  # every file keeps them, for the report
        say("\n".join(progress.changes(plan, store.notes("run"))))
        store.write_note(f"run-{plan.id}", record)
        for kind, own in by_kind.items():
            say(kind_named(kind).announce([account.group for account in own]))
        missing = sum(account.missing for account in accounts)
        say(
            f"Cells: {sum(len(group.cells) for group in plan.groups)}. "
            + f"Replications: {progress.spelled_range(plan.reps)}. "
            + f"Shard: {shard}. " * (shard.count > 1)
            + f"Fits stored: {ledger.count(accounts, 'done'):,}; "
            f"to compute: {missing:,}, on {options.workers}."
        )
        if missing:
            _compute(plan, accounts, store, record, options)
    finally:
        worker.close()
    for group in plan.groups if options.retry else ():
        store.drop_superseded(group)
    for kind, own in by_kind.items():
        say(kind_named(kind).glance(own))
    say(progress.tally(accounts, of_shard=shard.count > 1) + progress.messages(accounts))
    if shard.count > 1:
        say(progress.left_to_others(plan, shard, accounts))
    for fault in record["faults"].values():
        if options.verbose:
            say(f"warning: {fault}")
        else:
            warnings.warn(fault, stacklevel=3)
    return accounts
