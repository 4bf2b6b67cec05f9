"""How far a study is: `python -m experiments.status`, alone or with the arguments of a run."""

import itertools
import sys

from experiments import cli
from experiments.catalogue import read_plan
from pmt._runtime.parallel import Workers
from pmt._runtime.targets import Record
from pmt.simulation.planning import plan_of
from pmt.simulation.run import ledger, progress
from pmt.simulation.run.shards import Shard, parse_shard
from pmt.simulation.storage.revisions import Revisions
from pmt.simulation.storage.store import Store

_FOLDER_OPTIONS = ("--config-dir", "-cd")  # they say where files are, and name no study


def status(config: Record, latest: bool = False) -> None:
    """Print the progress of the config's plan, or of the `latest` run."""
    store, workers = Store(cli.output_folder(config), repair=False), Workers.from_config(config)
    runs = store.runs() if latest else []
    if runs:
        plan = plan_of(runs[0])
    else:
        plan = read_plan(config, cli.config_folders(), outline=latest and not store.root.exists())
        plan = Revisions(store).current(plan)
    shard = Shard() if config["shard"] in (None, "auto") else parse_shard(config["shard"])
    accounts = ledger.open_accounts(plan, store, shard)
    print(f"{'The latest run' if runs else 'This study'} in {store.root}: ", end="")
    print(f"seed {plan.seed}, {len(plan.reps)} replications.")
    print(progress.describe(accounts, workers))
    if shard.count > 1:
        print(progress.left_to_others(plan, shard, accounts))


if __name__ == "__main__":
    typed = [a for before, a in itertools.pairwise(sys.argv) if before not in _FOLDER_OPTIONS]
    bare = all(a.partition("=")[0] in ("out", "n_jobs", "shard", *_FOLDER_OPTIONS) for a in typed)
    cli.launch("status", lambda config: status(config, latest=bare))
