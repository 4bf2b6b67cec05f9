"""The command line, and what the store keeps."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from commands import KEYS, ROOT, SMALL, assert_same, call, files, run, stored
from hypothesis import given, settings, strategies as st

from experiments.parts import summaries
from pmt import versions
from pmt.simulation.define.entries import Entry
from pmt.simulation.define.plan import Plan
from pmt.simulation.regression.group import RegressionGroup
from pmt.simulation.run.shards import Shard, deal

TINY = ["setting=AMR", "p=10", "estimators=[mt_lasso,ml_lasso]"]


def summary(out):
    return summaries(out, None, None)["study"].cells


def test_the_default_study_has_561_cells(tmp_path, capsys):
    assert call("status", f"out={tmp_path}") == 0
    assert f"0 done, {561 * 1000 * 6:,} missing" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("setting=AMX", "Did you mean 'AMR'? Valid choices: AMR, "),
        ("estimators=[mt_laso]", "Did you mean 'mt_lasso'"),
        ("rep=3", "Did you mean 'reps'"),
        ("+repz=3", "Did you mean 'reps'"),
        ("++dask.adress=x", "Did you mean 'dask.address'"),
        ("timeout=0", "more than 0"),
        ("grid.corelation=[0,0.5]", "corelation"),
        ("measures=[absent.measure]", "absent"),
        ("reps=0", "at least 1"),
        ("p=3", "at least 5"),
        ("n=ten", "whole number"),
        ("epsilon=1.5", "below 1"),
        ("y0=-1", "at least 0"),
        ("shard=4/4", "i from 0"),
        ("backend=mpi", "loky, dask"),
        ("p=10,20", "--multirun"),
        ("estimator.mt_lasso.penalty=laso", "'lasso', 'ridge'"),
        ("setting.AMR.correlation=2", "between -1 and 1"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(tmp_path, capsys, argument, message):
    assert call("run", *SMALL, f"out={tmp_path}", argument) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_extending_computes_only_what_is_missing(tmp_path, baseline, capsys):
    run(tmp_path, "reps=2", "p=10", "epsilon=0.1", "estimators=[mt_lasso,ml_ridge]")
    first = {path: path.stat().st_mtime_ns for path in files(tmp_path)}
    run(tmp_path, "reps=3", "shard=1/3")
    assert_same(run(tmp_path), baseline)
    assert all(path.stat().st_mtime_ns == time for path, time in first.items())
    capsys.readouterr()
    run(tmp_path)
    output = capsys.readouterr().out
    assert "to compute: 0," in output and str(tmp_path / "results" / "raw") in output


def test_four_shards(tmp_path, baseline, capsys):
    for i in (2, 0, 3):
        assert len(run(tmp_path, f"shard={i}/4")) == len(baseline) * (1 + (2, 0, 3).index(i)) / 4
    call("status", f"out={tmp_path}")
    assert "216 done, 72 missing, 0 failed" in capsys.readouterr().out
    assert_same(run(tmp_path, "shard=1/4"), baseline)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 300), st.integers(1, 40))
def test_shards_cost_alike(reps, count):
    entry = Entry("a", "a", {}, {}, {})
    groups = [
        RegressionGroup(entry, {}, (entry,), 0, ((0, 0),), p=p, n=n)
        for p in (10, 1600)
        for n in (50, 200)
    ]
    shares = [deal(Plan(tuple(groups), range(reps), 0), Shard(i, count)) for i in range(count)]
    loads = [sum(g.cost * len(s.reps) for g, s in zip(groups, own, strict=True)) for own in shares]
    assert max(loads) - min(loads) <= 1.001 * groups[-1].cost


@pytest.mark.parametrize(
    ("variable", "index"), [("PBS_ARRAY_INDEX", 2), ("SGE_TASK_ID", 3), ("LSB_JOBINDEX", 3)]
)
def test_one_liners_of_other_schedulers(tmp_path, variable, index):
    lines = (ROOT / "docs" / "running.md").read_text().splitlines()
    line = next(line for line in lines if line.startswith("echo") and variable in line)
    for name in ("qsub", "bsub"):  # stand-ins that run one task's script
        (tmp_path / name).write_text(f"#!/bin/sh\n{variable}={index} PBS_O_WORKDIR=. sh\n")
    (tmp_path / "python").write_text('#!/bin/sh\necho "$@"\n')
    for script in tmp_path.iterdir():
        script.chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    line = line.replace(".venv/bin/", "")
    typed = subprocess.check_output(line, shell=True, env=env, text=True).split()
    assert typed == ["-m", "experiments.run", "shard=2/200"]


def test_overlapping_runs_count_nothing_twice(tmp_path):
    run(tmp_path / "a", *TINY)
    expected = summary(tmp_path / "a")
    run(tmp_path / "b", *TINY, "shard=0/2")
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    assert stored(tmp_path / "a").duplicated(KEYS).any()
    pd.testing.assert_frame_equal(*(t.iloc[:, :11] for t in (summary(tmp_path / "a"), expected)))


@pytest.mark.parametrize(
    "change", ["seed=5", "setting.AMR.correlation=0.1", "estimator.mt_lasso.c=3", None]
)
def test_variants_are_kept_and_never_mixed(tmp_path, monkeypatch, change):
    before = run(tmp_path, *TINY)
    first = summary(tmp_path)
    with monkeypatch.context() as patch:
        if change is None:
            patch.setitem(versions.LAST_CHANGED, "MTRegressor", 999)
        assert len(run(tmp_path, *TINY, "reps=4", change or "n_jobs=1")) > len(before)
    assert summary(tmp_path).query("estimator == 'mt_lasso'")["reps"].eq(4).all()
    count = len(files(tmp_path))
    run(tmp_path, *TINY)
    assert len(files(tmp_path)) == count
    pd.testing.assert_frame_equal(summary(tmp_path), first)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:40] + bytes(30) + b[70:]],
    ids=["cut", "empty", "overwritten"],
)
def test_a_damaged_file_is_named_set_aside_and_recomputed(tmp_path, capsys, damage):
    expected = run(tmp_path, *TINY)
    victim = files(tmp_path)[1]
    victim.write_bytes(damage(victim.read_bytes()))
    assert_same(run(tmp_path, *TINY), expected)
    assert f"{victim} is damaged" in capsys.readouterr().err
    assert len(list(tmp_path.glob("results/raw/_damaged/*"))) == 1


def test_provenance_and_a_later_format(tmp_path, capsys):
    run(tmp_path, *TINY, "seed=3")
    table = pq.read_table(path := files(tmp_path)[0])
    record = json.loads(table.schema.metadata[b"pmt.provenance"])
    assert record["config"]["seed"] == 3 and "numba" in record["software"]["versions"]
    pq.write_table(table.replace_schema_metadata({"pmt.format_version": "99"}), path)
    assert call("run", *SMALL, *TINY, "seed=3", f"out={tmp_path}") == 2
    assert "Upgrade pmt" in capsys.readouterr().err and path.exists()


@pytest.mark.parametrize("notes", [True, False])
def test_a_store_of_format_1_opens_whole(tmp_path, notes):
    shutil.copytree(ROOT / "tests/simulation/storage/store_format_1", tmp_path / "results" / "raw")
    if not notes:
        shutil.rmtree(tmp_path / "results" / "raw" / "_runs")
    expected = stored(tmp_path).groupby("estimator")["squared_error"].mean()
    found = summary(tmp_path).set_index("estimator")
    assert found["mse"].to_dict() == pytest.approx(expected.to_dict())
    assert list(found["reps"]) == [2, 2]


def test_failures_are_stored_and_counted(tmp_path):
    changes = ["estimator.mt_lasso.max_iter=1", "estimator.ml_lasso.penalty=null"]
    rows = run(tmp_path, *TINY, "p=60", "epsilon=0", *changes)
    assert rows.query("estimator == 'ml_lasso'")["message"].str.contains("p >= n").all()
    table = summary(tmp_path).set_index("estimator")
    assert table.loc["ml_lasso", ["reps", "failures", "unconverged"]].tolist() == [6, 6, 0]
    assert table.loc["mt_lasso", "unconverged"] > 0 < table.loc["mt_lasso", "mse"]


def test_multirun(tmp_path, baseline):
    assert call("run", "-m", *SMALL[1:], "setting=AVY,AMR", "n_jobs=1", f"out={tmp_path}") == 0
    assert_same(stored(tmp_path), baseline)


def test_a_new_version_recomputes_only_the_estimators_that_it_moves(tmp_path, monkeypatch, capsys):
    study = [*TINY, "epsilon=0", "reps=2", "estimators=[mt_lasso,ml_lasso,robust_count]"]
    study += ["estimator.ml_lasso.family=negative_binomial"]
    run(tmp_path, *study)
    monkeypatch.setitem(versions.LAST_CHANGED, "RobustCountRegressor", 999)
    assert len(run(tmp_path, *study)) == 8
    monkeypatch.setattr(versions, "SIZE_LAST_CHANGED", 999)
    counts = run(tmp_path, *study).groupby("estimator").size().to_dict()
    assert counts == {"ml_lasso": 4, "mt_lasso": 2, "robust_count": 4}
    assert "robust_count is computed anew" in capsys.readouterr().out


def test_the_studys_numbers_do_not_move_without_a_new_id(tmp_path):
    """After raising a version in pmt/versions.py, copy the file that the message names."""
    optional = {"glmnet", "glmstar"}
    names = ",".join({path.stem for path in (ROOT / "conf/estimator").glob("*.yaml")} - optional)
    keys, path = [*KEYS, "setting_id", "estimator_id"], Path(__file__).with_name("numbers.csv")
    found = run(tmp_path, f"estimators=[{names}]", "reps=1")[[*keys, "squared_error"]]
    found.to_csv(tmp_path / path.name, index=False, float_format="%.8g")
    both = pd.read_csv(path).merge(found, "inner", keys)
    errors = both["squared_error_x"], both["squared_error_y"]  # NaN if the family refuses counts
    moved = both[~np.isclose(*errors, rtol=1e-3, atol=0, equal_nan=True)]
    assert moved.empty, f"Raise a version in pmt/versions.py:\n{moved}"
    assert len(both) == len(found), f"Record {tmp_path / path.name}"


def test_ranges_of_replications_merge_into_the_whole(tmp_path, baseline, capsys):
    assert set(run(tmp_path / "late", "reps=4-5")["rep"]) == {4, 5}
    run(tmp_path / "early", "reps=4")
    merge = [tmp_path / "early", tmp_path / "late", f"out={tmp_path}/both"]
    assert call("merge", *merge) == call("merge", *merge) == 0
    assert "0 files were added" in capsys.readouterr().out
    assert_same(stored(tmp_path / "both"), baseline)
    assert summary(tmp_path / "both")["reps"].eq(6).all()
    assert call("merge", tmp_path / "absent", f"out={tmp_path}/both") == 2
    assert call("run", *SMALL, "reps=5-4", f"out={tmp_path}") == 2
