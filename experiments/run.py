"""Run the study: `python -m experiments.run setting=AMR p=1600`."""

import contextlib
import dataclasses
import functools
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from experiments import cli, job
from experiments.catalogue import config_texts, read_plan
from experiments.parts import request_of
from pmt._runtime.parallel import Workers
from pmt._runtime.processes import handling
from pmt._runtime.targets import Record
from pmt.simulation.define.plan import Plan
from pmt.simulation.precision import UntilPrecise
from pmt.simulation.run import runner
from pmt.simulation.run.shards import choose_shard, parse_shard
from pmt.simulation.storage.store import Store

_COMMAND = cli.command_line("run", *sys.argv[1:])


@contextlib.contextmanager
def _stoppable(at_once: bool) -> Iterator[None]:
    """Stop on Ctrl-C and SIGTERM: `at_once`, or by unwinding, which also stops the workers."""
    stopping: list[int] = []

    def stop(number: int, frame: object) -> None:
        if not stopping:
            message = f"\nStopped. Finished work is stored. To resume, run: {_COMMAND}\n"
            os.write(2, os.fsencode(message))
        stopping.append(number)
        if at_once or len(stopping) > 2:
            os._exit(128 + number)
        if len(stopping) == 1:
            raise SystemExit(128 + number)

    with handling(signal.SIGINT, stop), handling(signal.SIGTERM, stop):
        yield


def _check(config: Record) -> tuple[Plan, runner.Options]:
    options = runner.Options(
        Workers.from_config(config),
        shard=parse_shard(config["shard"] if config["shard"] not in (None, "auto") else "none"),
        timeout=config.get("timeout"),
        retry=config.get("retry", False),
        folders=cli.config_folders()[:-1],
        around=job.around(cli.config_name() if cli.config_name() in job.COSTS else "study"),
    )
    # The first fit may compile the solver. In a thread, that cannot delay a signal.
    with _stoppable(at_once=True), ThreadPoolExecutor(1) as pool:
        plan = read_plan(config, cli.config_folders())
        pool.submit(runner.prepare, plan).result()
    configs = config_texts(plan, cli.config_name(), options.folders)
    return plan, dataclasses.replace(options, configs=configs)


def run(config: Record) -> None:
    """Compute and store what the config asks for and the store lacks."""
    plan, options = _check(config)
    out = cli.output_folder(config)
    store, rule_for = Store(out), None
    # A launcher's array has a whole study in each task.
    if config["shard"] == "auto" or (config["shard"] is None and not cli.is_launched()):
        options = dataclasses.replace(options, shard=choose_shard("auto", plan, store))
    if config.get("mcse") not in (None, {}):
        rule_for = functools.partial(
            UntilPrecise,
            targets=config["mcse"],
            store=store,
            shard=options.shard,
            request=request_of(config),
        )
    with _stoppable(at_once=False):
        outcome = runner.run(plan, store, config, options, rule_for)
    if outcome.notice:
        print(f"warning: {outcome.notice}")
    report = cli.command_line("report", f"out={out}")
    print(f"Results are in {store.root}. For figures and tables: {report}")


if __name__ == "__main__":
    cli.launch("run", run, _check)
