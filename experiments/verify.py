"""Recompute a few replications of every cell, and compare them with results/verify.csv."""

import sys
from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

from experiments import cli
from experiments.catalogue import read_plan
from pmt.exceptions import UserError
from pmt.runtime.parallel import Workers, map_unordered
from pmt.runtime.targets import Record
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.grid import label
from pmt.simulation.define.plan import Plan
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.report.summary import Summary
from pmt.simulation.run import runner, worker
from pmt.simulation.run.worker import Task

TOLERANCE = 1e-3
# On another processor, rounding can tip a near tie between two strengths or two local minima.
ALLOWED_SHARE = 0.005


def _is_current(role: str, entry: Entry, summary: Summary) -> bool:
    return bool(summary.provenance[f"{role}s"].get(entry.name, {"id": entry.id})["id"] == entry.id)


def _outdated(plan: Plan, summary: Summary) -> list[str]:
    """Return the estimators that have changed since the results. Refuse if none is left."""
    settings = [
        k for k, entry in plan.settings.items() if not _is_current("setting", entry, summary)
    ]
    names = [
        k for k, entry in plan.estimators.items() if not _is_current("estimator", entry, summary)
    ]
    if settings or len(names) == len(plan.estimators):
        raise UserError(
            f"{(settings or names)[0]} has another configuration or algorithm version than the one "
            "behind results/verify.csv. Verify at the commit in results/provenance.json."
        )
    return names


def verify(config: Record) -> None:
    """Exit with status 1 if the numbers have moved."""
    folder = cli.output_folder(config) / "results"
    summary = Summary.read(folder)
    if summary is None or not (folder / "verify.csv").exists():
        raise UserError(f"{folder} lacks summary.csv or verify.csv. Run experiments.report first.")
    expected = pd.read_csv(folder / "verify.csv", dtype={"setting": str, "estimator": str})
    plan = read_plan(config | {"seed": summary.provenance["seed"]}, cli.config_folders())
    if outdated := _outdated(plan, summary):
        print(f"Not verified, since the results are of another version: {', '.join(outdated)}.")
    expected, tasks = expected[~expected["estimator"].isin(outdated)], []
    for number, group in enumerate(plan.groups):
        pairs = [(*cell, entry.name) for cell in group.cells for entry in group.estimators]
        own = expected[
            (
                expected[CELL[:3]] == [group.cell(0).get(k, group.setting.name) for k in CELL[:3]]
            ).all(axis=1)
        ]
        for rep, rows in own.groupby("rep"):
            wanted = set(zip(rows["epsilon"], rows["y0"], rows["estimator"], strict=True))
            if slots := tuple(slot for slot, pair in enumerate(pairs) if pair in wanted):
                tasks.append(Task(number, group, [int(rep)], slots, plan.columns(group)))
    if not tasks:
        raise UserError(f"{folder / 'verify.csv'} has no cell of this study.")
    runner.prepare(plan)
    workers, folders = Workers.from_config(config), cli.config_folders()[:-1]
    with map_unordered(partial(worker.run_task, folders=folders), tasks, workers) as results:
        done = tqdm(results, total=len(tasks), disable=None)
        found = pd.concat(each.table.to_pandas() for each in done)
    keys = [*summary.keys, "estimator", "rep"]
    found = found.reindex(columns=[*keys, "squared_error"])
    for table in (found, expected):
        table[summary.factors()] = table[summary.factors()].map(label)
    both = expected.merge(found, on=keys, suffixes=("", "_now"))
    columns = ["squared_error_now", "squared_error"]
    same = np.isclose(both[columns[0]], both[columns[1]], rtol=TOLERANCE, atol=0, equal_nan=True)
    if not same.all():
        print(
            both.loc[~same, [*CELL, "estimator", "rep", *columns]].head(10).to_string(index=False)
        )
    passed = np.mean(~same) <= ALLOWED_SHARE
    print(
        f"{'Verified' if passed else 'FAILED'}: {same.sum():,} of {len(both):,} recomputed squared "
        f"errors are within {TOLERANCE:.1%} of the recorded ones (the file has {len(expected):,})."
    )
    if not passed:
        sys.exit(1)


if __name__ == "__main__":
    cli.launch("verify", verify)
