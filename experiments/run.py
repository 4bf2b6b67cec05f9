"""Run the study: `python -m experiments.run setting=AMR p=1600`."""

import contextlib
import os
import shlex
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tqdm import tqdm

from experiments import cli, ledger, replicate
from experiments.ledger import Account
from experiments.parallel import Workers, map_unordered
from experiments.plan import Plan, make_plan
from experiments.provenance import describe_run
from experiments.shards import Shard, detect_shard, parse_shard
from experiments.status import error_table, tally
from experiments.store import Store

_COMMAND = shlex.join(["python", "-m", "experiments.run", *sys.argv[1:]])
_BAR = "{percentage:3.0f}% |{bar:30}| {elapsed} elapsed, {remaining} remaining"


@contextlib.contextmanager
def _stoppable(at_once: bool) -> Iterator[None]:
    """Stop on Ctrl-C and SIGTERM: `at_once`, or by unwinding, which also stops the workers."""
    stopping: list[int] = []

    def stop(number: int, frame: Any) -> None:
        if not stopping:
            message = f"\nStopped. Finished work is stored. To resume, run: {_COMMAND}\n"
            os.write(2, os.fsencode(message))
        stopping.append(number)
        if at_once or len(stopping) > 2:
            os._exit(128 + number)
        if len(stopping) == 1:
            raise SystemExit(128 + number)

    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _check(config: cli.Config) -> tuple[Plan, Workers, Shard | None]:
    shard = None if config["shard"] is None else parse_shard(config["shard"])
    workers, plan = Workers.from_config(config), make_plan(config, cli.config_folders())
    estimators = {entry.name: entry for group in plan.groups for entry in group.estimators}
    # The first fit may compile the solver. In a thread, that cannot delay a signal.
    with _stoppable(at_once=True), ThreadPoolExecutor(1) as pool:
        for entry in estimators.values():
            pool.submit(replicate.check_arguments, entry).result()
        pool.submit(replicate.warm_up).result()
    return plan, workers, shard


def _compute(accounts: list[Account], store: Store, workers: Workers, record: Any) -> None:
    total = sum(account.missing * account.group.cost for account in accounts)
    pause = 0.5 if sys.stderr.isatty() else 30  # a log file needs few lines
    tasks, folders = ledger.missing_tasks(accounts), cli.config_folders()[:-1]
    with (
        tqdm(total=total * (1 + 1e-9), bar_format=_BAR, smoothing=0, mininterval=pause,
             maxinterval=60) as bar,
        map_unordered(replicate.run_task, tasks, workers, folders) as results,
    ):  # fmt: skip
        for number, table in results:
            account = accounts[number]
            store.write(account.group, table, record)
            account.add(table)
            bar.update(len(table) * account.group.cost)
        bar.n = bar.total


def run(config: cli.Config) -> None:
    """Compute and store what the config asks for and the store lacks."""
    with _stoppable(at_once=False):
        plan, workers, shard = _check(config)
        out = cli.output_folder(config)
        store, record = Store(out), describe_run(config, plan.record)
        shard = detect_shard(plan, store) if shard is None else shard
        store.write_note(f"run-{plan.id}", record)
        accounts = ledger.open_accounts(plan, store, shard)
        missing = sum(account.missing for account in accounts)
        cells = sum(len(group.cells) for group in plan.groups)
        print(
            f"Cells: {cells}. Replications: {plan.reps}. "
            + f"Shard: {shard}. " * (shard.count > 1)
            + f"Fits stored: {ledger.count(accounts, 'done'):,}; "
            f"to compute: {missing:,}, on {workers}.",
            flush=True,
        )
        if missing:
            _compute(accounts, store, workers, record)
    print(error_table(accounts), tally(accounts), sep="\n")
    report = shlex.join(["python", "-m", "experiments.report", f"out={out}"])
    print(f"Results are in {store.root}. For figures and tables: {report}")


if __name__ == "__main__":
    cli.launch("config", run, _check)
