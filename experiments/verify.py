"""Compute a sample of the results again: `python -m experiments.verify`, or `... FILE.zip`."""

import contextlib
import io
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from experiments import cli, readings
from experiments.beyond.calibration import study as calibration
from experiments.beyond.lottery import rivals, study as lottery
from experiments.case_study.__main__ import case_study
from experiments.catalogue import read_plan
from experiments.comparison.results import CaseResults
from pmt._runtime.parallel import Workers, map_unordered
from pmt._runtime.provenance import software
from pmt._runtime.targets import Record
from pmt.exceptions import UserError
from pmt.simulation.archives.opening import opened
from pmt.simulation.archives.writing import summary_folder
from pmt.simulation.define.grid import label
from pmt.simulation.define.plan import Group, Plan
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.run import runner, worker
from pmt.simulation.run.worker import Task
from pmt.simulation.storage.query import Choice, Query
from pmt.simulation.storage.store import Store
from pmt.simulation.summaries.summarising import Request, summary_of
from pmt.simulation.summaries.summary import Summary

TOLERANCE = 1e-3
# On another processor, rounding can tip a near tie between two strengths or two local minima.
ALLOWED_SHARE = 0.005  # of any one estimator's numbers
# In these parts, one estimator's loss has so many minima of nearly equal depth that the rounding
# of the processor picks one. A difference there says nothing about the code.
_DECIDED_BY_ROUNDING = {"families": "mt_binomial_paper", "case_study": "mt"}
_NEGLIGIBLE = 1e-12  # of the largest value that an estimator has in a quantity
_NO_CHOICE_OF_CELLS = ("out", "n_jobs", "rhc", "backend", "dask.address")
_RHC_SPLITS = 3


class Comparison(NamedTuple):
    """Rows that name a number, with its value `recorded` and `now`; and what the numbers are."""

    rows: pd.DataFrame
    noun: str


def _side_by_side(
    recorded: pd.DataFrame,
    now: pd.DataFrame,
    keys: list[str],
    values: list[str],
    how: str = "inner",
) -> pd.DataFrame:
    """Return a row for each of the `values` in each row that was computed again."""
    recorded, now = (
        table.reindex(columns=[*keys, *values])
        .assign(**{key: table[key].map(label) for key in keys})
        .melt(keys, values, "quantity", name)
        for table, name in ((recorded, "recorded"), (now, "now"))
    )
    return recorded.merge(now, how, on=[*keys, "quantity"])


def _computed(plan: Plan, tasks: list[Task], config: Record) -> pd.DataFrame:
    """Return the rows of these tasks, with the `path` of each one's group."""
    runner.prepare(plan)
    workers, folders = Workers.from_config(config), cli.config_folders()[:-1]
    work, frames = partial(worker.run_task, folders=folders, token=time.time()), []
    try:
        with map_unordered(work, tasks, workers) as results:
            for done in tqdm(results, total=len(tasks), disable=None, leave=False):
                frames.append(_named(done.table.to_pandas(), plan.groups[done.number]))
    finally:
        worker.close()
    return pd.concat(frames)


def _named(rows: pd.DataFrame, group: Group) -> pd.DataFrame:
    """Return the rows of the group's estimators, under their full names."""
    names = {(entry.stored_name, entry.id): entry.name for entry in group.estimators}
    found = list(map(names.get, zip(rows["estimator"], rows["estimator_id"], strict=True)))
    return rows.assign(estimator=found, path=group.path).dropna(subset="estimator")


def _refit(plan: Plan, recorded: pd.DataFrame, factors: list[str], config: Record) -> pd.DataFrame:
    """Repeat those fits of the plan whose squared errors are recorded."""
    tasks = []
    for number, group in enumerate(plan.groups):
        pairs = [(*cell, entry.name) for cell in group.cells for entry in group.estimators]
        place = [group.cell(0).get(key, group.setting.name) for key in CELL[:3]]
        for rep, rows in recorded[(recorded[CELL[:3]] == place).all(axis=1)].groupby("rep"):
            wanted = set(zip(rows["epsilon"], rows["y0"], rows["estimator"], strict=True))
            if slots := tuple(slot for slot, pair in enumerate(pairs) if pair in wanted):
                tasks.append(Task(number, group, [int(rep)], slots, plan.columns(group)))
    if not tasks:
        return pd.DataFrame()
    now = _computed(plan, tasks, config)
    keys = [*CELL, *factors, "estimator", "rep"]
    now = now.reindex(columns=[*keys, "squared_error"])
    return _side_by_side(recorded, now, keys, ["squared_error"])


def _study(folder: Path, config: Record) -> Comparison:
    summary = Summary.read(folder)
    if summary is None or not len(summary.verify):
        raise UserError(f"{folder} lacks summary.csv or verify.csv. Run experiments.report first.")
    plan = read_plan(config | {"seed": summary.provenance["seed"]}, cli.config_folders())
    for name, entry in plan.settings.items():
        if summary.provenance["settings"].get(name, {"id": entry.id})["id"] != entry.id:
            raise UserError(
                f"{name} has another configuration or algorithm version than the one behind "
                f"{folder / 'verify.csv'}. Verify at the commit in provenance.json there."
            )
    earlier = summary.provenance["estimators"]
    if names := [
        k for k, e in plan.estimators.items() if k in earlier and earlier[k]["id"] != e.id
    ]:
        print(f"The results are of another configuration or version of {', '.join(names)}.")
    if not len(rows := _refit(plan, summary.verify, summary.factors(), config)):
        raise UserError(f"{folder / 'verify.csv'} has no cell of this study.")
    return Comparison(rows, "squared errors")


def _theory(folder: Path, config: Record) -> Comparison:
    return _study(folder, config | {"settings": list(_provenance(folder)["settings"])})


def _beyond(folder: Path, config: Record) -> Comparison:
    return _theory(folder, config | {"estimators": list(_provenance(folder)["estimators"])})


def _provenance(folder: Path) -> Record:
    return dict(json.loads((folder / "provenance.json").read_text()))


def _readings(folder: Path, config: Record) -> Comparison | str:
    if not (folder / "verify.csv").exists():
        return "it has no verify.csv"
    recorded, provenance = pd.read_csv(folder / "verify.csv"), _provenance(folder)
    config = config | provenance | {"estimators": list(recorded["estimator"].unique())}
    found = []
    for reading in (readings.OURS, *provenance["readings"]):
        rows = recorded[recorded["reading"] == reading["label"]]
        for study in readings.study_configs(config, reading) if len(rows) else ():
            plan = read_plan(study, cli.config_folders())
            found.append(_refit(plan, rows, [], config).assign(reading=reading["label"]))
    return Comparison(pd.concat(found), "squared errors")


def _calibration(folder: Path, config: Record) -> Comparison | str:
    if not (folder / "verify.csv").exists():
        return "it has no verify.csv"
    recorded, seed = pd.read_csv(folder / "verify.csv"), _provenance(folder)["seed"]
    with tempfile.TemporaryDirectory() as out:
        studies = (
            calibration.study_of(kind, calibration.VERIFIED_REPS, seed, Path(out))
            for kind in recorded["kind"].unique()
        )
        now = pd.concat(study.run(config["n_jobs"], verbose=False).rows() for study in studies)
    rows = _side_by_side(
        recorded, calibration.first_fits(now), calibration.KEYS, calibration.VALUES
    )
    return Comparison(rows, "p-values and coverages")


def _lottery(folder: Path, config: Record) -> Comparison:
    recorded, seed = pd.read_csv(folder / "verify.csv"), _provenance(folder)["seed"]
    with tempfile.TemporaryDirectory() as out:
        studies = (
            lottery.study_of(
                family,
                rivals.for_family(family, lottery.VERIFIED)[0],
                lottery.VERIFIED_REPS,
                seed,
                Path(out),
            )
            for family in recorded["family"].unique()
        )
        now = pd.concat(study.run(config["n_jobs"], verbose=False).rows() for study in studies)
    return Comparison(
        _side_by_side(recorded, lottery.first_fits(now), lottery.KEYS, lottery.VALUES), "losses"
    )


def _hospital_stays(folder: Path, config: Record) -> Comparison | str:
    if not (folder / "beside_paper.csv").exists():
        return "it is the analysis of a table that is not at hand"
    example = _provenance(folder)["config"]
    example["data"] |= {"path": config.get("rhc"), "optional": True}
    example |= {"splits": min(example["splits"], _RHC_SPLITS), "n_jobs": config["n_jobs"]}
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        case_study(example | {"out": out})
        if CaseResults.read(Path(out)) is None:
            return "the RHC data cannot be downloaded. Give them as rhc=FILE, or RHC=FILE to make"
        found = []
        for name, keys in {
            "coefficients": ["term"],
            "rate_ratios": ["term"],
            "held_out": ["estimator", "split"],
            "outlier_bounds": ["estimator", "seed"],
        }.items():
            folders = (folder, Path(out) / "results" / folder.name)
            recorded, now = (pd.read_csv(each / f"{name}.csv") for each in folders)
            values = list(recorded.drop(columns=keys).select_dtypes("number"))
            rows = _side_by_side(recorded, now, keys, values)
            found.append(
                rows.assign(estimator=rows["quantity"]) if name == "coefficients" else rows
            )
    return Comparison(pd.concat(found), "coefficients, ratios, bounds and held-out errors")


def _archived_fits(plan: Plan, store: Store, config: Record) -> Comparison:
    """Repeat the first, the middle and the last stored replication of each cell."""
    tasks, frames = [], []
    for batch in Query(store, Choice.of(plan)):
        for at, rows in batch.rows.groupby("_group"):
            group, reps = batch.groups[at], np.unique(rows["rep"])
            chosen = sorted({*reps[[0, len(reps) // 2, -1]].tolist()})
            tasks.append(
                Task(
                    plan.groups.index(group),
                    group,
                    chosen,
                    tuple(range(group.slots)),
                    plan.columns(group),
                )
            )
            frames.append(rows[rows["rep"].isin(chosen)].assign(path=group.path))
    recorded, now, group = pd.concat(frames), _computed(plan, tasks, config), plan.groups[0]
    keys = ["path", *group.WITHIN, "estimator", "rep", *(["term"] if "term" in now else [])]
    outputs = now.drop(
        columns=[*keys, "seed", "seconds", "cpu_seconds", *group.levels]
    ).select_dtypes("number")
    values = [group.TRACKED] if group.TRACKED else list(dict.fromkeys([*outputs, "estimate"]))
    recorded, now = (
        rows.assign(failed=rows["status"] == "failed").fillna({"term": ""})
        for rows in (recorded, now)
    )
    rows = _side_by_side(recorded, now, keys, [*values, "failed"], how="left")
    return Comparison(rows.dropna(subset=["recorded", "now"], how="all"), "outputs")


def _archived_summary(plan: Plan, store: Store, folder: Path) -> Comparison:
    recorded, now = Summary.read(folder), summary_of(store, Choice.of(plan), Request(tables=()))
    assert recorded and now
    values = [k for k in recorded.cells.select_dtypes("number") if k not in recorded.keys]
    then, today = (each.cells.reset_index(names="line") for each in (recorded, now))
    rows = _side_by_side(then, today, ["line", "estimator"], values, how="left")
    return Comparison(rows.dropna(subset=["recorded", "now"], how="all"), "numbers of the summary")


def _archive(path: Path, config: Record) -> Iterator[bool]:
    """Yield whether each comparison passes. The checksums are tested first."""
    with opened(path) as (folder, manifest, plans):
        print(f"Every file of {path} has its checksum.")
        here = software()["versions"]
        for plan in plans:
            here |= runner.r_versions(plan)
        used = (
            *manifest["software"]["versions"],
            *(k for k in manifest["versions"] if k.split()[0] == "R"),
        )
        for name in (k for k in used if manifest["versions"].get(k) != here.get(k) and k in here):
            print(f"{name} was {manifest['versions'].get(name)}, and is {here[name]} here.")
        for number, plan in enumerate(plans):
            store = Store(folder, repair=False)
            yield _passes(path, _archived_fits(plan, store, config))
            yield _passes(path, _archived_summary(plan, store, folder / summary_folder(number)))


_PARTS: dict[str, Callable[[Path, Record], Comparison | str]] = {
    "": _study,
    "far": _theory,
    "beyond": _beyond,
    "theory": _theory,
    "families": _theory,
    "readings": _readings,
    "case_study": _hospital_stays,
    "calibration": _calibration,
    "lottery": _lottery,
}


def _passes(folder: Path, comparison: Comparison, excused: str | None = None) -> bool:
    """Print how the numbers compare. An `excused` estimator that differs is named and left out."""
    rows = comparison.rows
    now, recorded = (rows[name].to_numpy(float) for name in ("now", "recorded"))
    estimators = rows.reindex(columns=["estimator"])["estimator"].astype(str).fillna("").to_numpy()
    sizes = pd.Series(np.abs(np.where(np.isfinite(recorded), recorded, 0)))
    scales = sizes.groupby([estimators, rows["quantity"].to_numpy()]).transform("max").to_numpy()
    same = np.isclose(now, recorded, TOLERANCE, _NEGLIGIBLE * scales, equal_nan=True)
    is_excused = estimators == excused
    if not same[is_excused].all():
        print(
            f"Not verified {excused} in {folder}: {np.sum(~same[is_excused])} of its "
            f"{is_excused.sum()} numbers differ, as they can on another kind of processor."
        )
        rows, same, estimators = (each[~is_excused] for each in (rows, same, estimators))
    if not same.all():
        print(rows[~same].dropna(axis=1, how="all").head(10).to_string(index=False))
    passed = len(rows) > 0 and pd.Series(~same).groupby(estimators).mean().max() <= ALLOWED_SHARE
    print(
        f"{'Verified' if passed else 'FAILED'} {folder}: {same.sum():,} of {len(rows):,} "
        f"recomputed {comparison.noun} are within {TOLERANCE:.1%} of the recorded ones.",
        flush=True,
    )
    return passed


def verify(config: Record) -> None:
    """Exit with status 1 if numbers have moved. Keys that choose cells limit it to the study."""
    if config.get("archive"):
        if not all(list(_archive(Path(config["archive"]).expanduser().resolve(), config))):
            sys.exit(1)
        return
    results = cli.output_folder(config) / "results"
    is_whole = cli.config_name() == "verify" and set(cli.typed_keys()) <= set(_NO_CHOICE_OF_CELLS)
    parts = [part for part in _PARTS if is_whole and (results / part / "provenance.json").exists()]
    passed = []
    for part in parts or [""]:
        if isinstance(found := _PARTS[part](results / part, config), str):
            print(f"Not verified {results / part}: {found}.")
        else:
            passed.append(_passes(results / part, found, _DECIDED_BY_ROUNDING.get(part)))
    if not (passed and all(passed)):
        sys.exit(1)


if __name__ == "__main__":
    sys.argv[1:] = [
        f"archive={typed}" if typed.endswith(".zip") and not typed.startswith("archive=") else typed
        for typed in sys.argv[1:]
    ]
    cli.launch("verify", verify)
