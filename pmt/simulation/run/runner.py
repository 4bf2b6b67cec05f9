"""Compute and store what a plan asks for and the store lacks."""

import functools
import math
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Protocol

from pmt._runtime.parallel import Workers, map_unordered
from pmt._runtime.processes import handling
from pmt._runtime.provenance import describe_run
from pmt._runtime.targets import Record
from pmt.exceptions import ArgumentError, UserError
from pmt.simulation.define.contracts import SelfChecking
from pmt.simulation.define.plan import Plan
from pmt.simulation.define.streams import same_stream
from pmt.simulation.kinds import kind_named
from pmt.simulation.r_function import RFunction
from pmt.simulation.run import ledger, progress, worker
from pmt.simulation.run.bar import Around, progress_bar
from pmt.simulation.run.ledger import Account
from pmt.simulation.run.repeats import Pair, Repeats, examples
from pmt.simulation.run.shards import Shard
from pmt.simulation.run.worker import Done, Task
from pmt.simulation.storage.earlier import earlier_tables
from pmt.simulation.storage.revisions import Revisions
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
    session: object = None  # runs that share one also share a sandbox, which their caller closes
    checked: set[Pair] = field(default_factory=set)  # whose stored fits need not be repeated again
    configs: dict[str, str] = field(default_factory=dict)  # the text of the user's YAML files

    def __post_init__(self) -> None:
        is_number = isinstance(self.timeout, int | float) and not isinstance(self.timeout, bool)
        if self.timeout is not None and not (is_number and 0 < self.timeout < math.inf):
            raise UserError(f"timeout={self.timeout} is impossible: give seconds, more than 0.")
        if not isinstance(self.retry, bool):
            raise UserError(f"retry={self.retry} is impossible: give true or false.")


class StoppingRule(Protocol):
    """Decides how many replications each group gets, from those that it has."""

    record: Record  # what the run's record says of the rule

    @property
    def notice(self) -> str:
        """A sentence on the cells that did not get enough, if there are any."""

    def first_stage(self) -> Plan:
        """Return the plan, with `stops` for the replications that come first."""

    def next_stage(self) -> Plan | None:
        """Return the plan with later stops, or None if every group is finished."""


class Outcome(NamedTuple):
    """What a run did."""

    plan: Plan  # with the ids under which its results are stored
    accounts: list[Account]
    notice: str  # of the stopping rule


def prepare(plan: Plan) -> None:
    """Refuse estimators that could fit nothing, and compile what they need before workers start."""
    for entry in plan.estimators.values():
        kind = kind_named(entry.kind)
        estimator = kind.build("estimator", entry)
        if entry.uses_solver:
            kind.load_solver()
        try:
            if isinstance(estimator, SelfChecking):
                estimator.check()
            kind.try_arguments(estimator)
        except ArgumentError as error:
            raise UserError(f"In the estimator {entry.name}: {error}") from error


def r_versions(plan: Plan) -> dict[str, str]:
    """Return the versions of R and of its packages, as far as the estimators use them."""
    built = (kind_named(e.kind).build("estimator", e) for e in plan.estimators.values())
    by_source = {each.source: each for each in built if isinstance(each, RFunction)}
    return {k: v for function in by_source.values() for k, v in function._versions().items()}


def _compute(
    plan: Plan, accounts: list[Account], record: Record, options: Options, repeats: Repeats
) -> None:
    """Do the missing fits. However that ends, store each one that was finished."""
    total = sum(account.missing * account.group.cost for account in accounts)
    running: dict[Path | None, Task] = {}  # by their journals

    def tasks(folder: Path) -> Iterator[Task]:
        for task in ledger.missing_tasks(plan, accounts, options.workers.count):
            journal = folder / f"{task.number}-{task.reps[0]}-{task.slots[0]}"
            running[journal] = replace(task, journal=journal)
            yield running[journal]

    def keep(done: Done) -> None:
        account = accounts[done.number]
        before = account.missing
        repeats.revisions.note_reads(plan, done.reads)
        repeats.store.write(account.group, done.table, record, done.probe)
        is_recalling = bool(running.pop(done.journal).earlier)
        account.add(done.table, done.seconds)
        computed = done.table.filter(done.table["cpu_seconds"].to_numpy() > 0)
        repeats.fresh |= examples(account.group, computed if is_recalling else done.table)
        (options.advance or bar.update)((before - account.missing) * account.group.cost)

    with (
        handling(signal.SIGTERM, lambda number, frame: sys.exit(128 + number)),
        tempfile.TemporaryDirectory(prefix="pmt-", ignore_cleanup_errors=True) as folder,
        progress_bar(total, options.around, shown=options.verbose) as bar,
    ):
        try:
            while any(account.missing for account in accounts):  # a task may hand in only a part
                with map_unordered(
                    repeats.compute, tasks(Path(folder)), options.workers
                ) as results:
                    for done in results:
                        if not same_stream(done.probe, accounts[done.number].probe()):
                            running.clear()
                            raise UserError(
                                "A worker draws another random stream than the runner. Give them "
                                "the same NumPy and design. None of its results were stored."
                            )
                        keep(done)
                        Path(done.journal or folder).unlink(missing_ok=True)
        finally:
            for task in list(running.values()):
                if rest := worker.salvage(task, accounts[task.number].probe()):
                    keep(rest)
        bar.n = bar.total - options.around.after


def _randomness_faults(accounts: list[Account]) -> dict[str, str]:
    """Try the designs that are about to be used. Return a sentence for each faulty setting."""
    faults: dict[str, str] = {}
    for group in (account.group for account in accounts if account.missing):
        if group.setting.name not in faults and (fault := worker.randomness_fault(group)):
            faults[group.setting.name] = fault
    return faults


def _announce(plan: Plan, runs: list[Record], causes: dict[str, str]) -> list[str]:
    """Return the lines on what has changed since earlier `runs`, and on the truths."""
    lines = progress.changes(plan, runs, causes)
    for kind in dict.fromkeys(setting.kind for setting in plan.settings.values()):
        lines.append(kind_named(kind).announce([g for g in plan.groups if g.setting.kind == kind]))
    return lines


def run(
    plan: Plan,
    store: Store,
    config: Record,
    options: Options,
    rule_for: Callable[[Plan], StoppingRule] | None = None,
) -> Outcome:
    """Do the missing fits, and say how they went. `config` is kept as their provenance.

    `rule_for` makes a plan's stopping rule, which also decides which groups fall to this shard.
    """

    def say(*lines: str) -> None:
        if any(lines) and options.verbose:
            print(*filter(None, lines), sep="\n", flush=True)

    record, runs = describe_run(config, plan.record, options.folders), store.runs()
    record["software"]["versions"] |= r_versions(plan)
    token, revisions = options.session or record["time"], Revisions(store)
    compute = functools.partial(
        worker.run_task, folders=options.folders, timeout=options.timeout, token=token
    )
    repeats = Repeats(revisions, compute, options.shard, options.checked)
    worker.begin(token)
    try:
        plan = repeats.before_reuse(plan, runs, record["software"])
        rule = rule_for(plan) if rule_for else None
        record |= {"plan": plan.record} | (rule.record if rule else {})
        shard = Shard() if rule else options.shard
        stage: Plan | None = rule.first_stage() if rule else plan
        while stage:
            accounts = ledger.open_accounts(stage, store, shard, retry=options.retry, to_add=True)
            for account in (account for account in accounts if account.missing):
                account.probe()  # it refuses a design that cannot draw, before anything is stored
                for table in earlier_tables(store, runs, account.group):
                    account.offer(table)
            if "faults" not in record:
                record["faults"] = _randomness_faults(accounts)  # every file keeps them
                say(*_announce(plan, runs, revisions.causes))
                store.write_note(f"run-{plan.id}", record | {"configs": options.configs})
            missing = sum(account.missing for account in accounts)
            longest = max(map(stage.reps_of, stage.groups), key=len)
            say(
                f"Cells: {sum(len(group.cells) for group in plan.groups)}. "
                + f"Replications: {'up to ' if rule else ''}{progress.spelled_range(longest)}. "
                + (f"Shard: {options.shard}. " if options.shard.count > 1 else "")
                + f"Fits stored: {ledger.count(accounts, 'done'):,}; "
                f"to compute: {missing:,}, on {options.workers}."
            )
            if missing:
                _compute(stage, accounts, record, options, repeats)
            stage = rule.next_stage() if rule else None
        repeats.after_computing(plan, record["faults"])
    finally:
        if not options.session:
            worker.close()
    for group in plan.groups if options.retry else ():
        store.drop_superseded(group)
    is_part = options.shard.count > 1
    say(
        progress.loss_table(accounts),
        progress.tally(accounts, is_part) + progress.messages(accounts),
    )
    if shard.count > 1:
        say(progress.left_to_others(plan, shard, accounts))
    unrepeatable = store.unrepeatable(plan.record["settings"], plan.record["estimators"])
    for fault in (*record["faults"].values(), *unrepeatable):
        if options.verbose:
            say(f"warning: {fault}")
        else:
            warnings.warn(fault, stacklevel=3)
    return Outcome(plan, accounts, rule.notice if rule else "")
