"""Slow fits: none that is finished is lost, and shards are even."""

import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from commands import call, files, finish, start, wait_for
from hypothesis import given, settings, strategies as st

from pmt.simulation import Study
from pmt.simulation.define.plan import Plan
from pmt.simulation.run import ledger
from pmt.simulation.run.shards import Shard, deal

SLOW = """
import time
import numpy as np

def fit(X, y, log):
    time.sleep(0.25)
    with open(log, "a") as file:
        file.write("x")
    return 0.0, np.zeros(X.shape[1])
"""
SCRIPT = """
import functools, slow
from pmt.simulation import PoissonDesign, Study
grid = {"n": 20, "p": 2, "epsilon": 0.1, "y0": list(range(40))}
Study(PoissonDesign({"x1": 1}), grid, {"slow": functools.partial(slow.fit, log="log")}).run()
"""


def finished(folder):
    return (folder / "log").stat().st_size if (folder / "log").exists() else 0


@pytest.fixture
def slow(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW)
    (tmp_path / "estimator").mkdir()
    (tmp_path / "estimator/slow.yaml").write_text(f"_target_: slow.fit\nlog: {tmp_path}/log")
    return ["--config-dir", tmp_path, "setting=AVY", "n=50", "p=10", "estimator=slow"]


@pytest.mark.parametrize(("workers", "number"), [(1, signal.SIGINT), (2, signal.SIGTERM)])
def test_a_signal_loses_no_finished_fit(tmp_path, slow, workers, number):
    process = start("run", *slow, f"n_jobs={workers}", f"out={tmp_path}")
    wait_for(lambda: finished(tmp_path) >= 14)
    time.sleep(0.1)
    os.killpg(process.pid, number)
    assert "Finished work is stored" in finish(process, 128 + number)
    rows = pd.read_parquet(tmp_path / "results/raw")
    assert len(rows) >= max(14, finished(tmp_path) - workers) and (rows["status"] == "ok").all()


def test_a_script_keeps_its_fits_too(tmp_path, slow):
    process = subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=tmp_path)
    wait_for(lambda: finished(tmp_path) >= 8)
    time.sleep(0.1)
    process.terminate()
    assert process.wait(60) == 128 + signal.SIGTERM
    assert len(pd.read_parquet(tmp_path / "results/raw")) >= 8


def test_a_task_that_outlasts_its_deadline_hands_in_a_part(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "_DEADLINE", 0.0)
    estimators = {name: lambda data: data for name in "abc"}
    study = Study(lambda rng: rng.random(), {}, estimators, reps=3, out=tmp_path)
    assert len(study.run(verbose=False).rows()) == len(files(tmp_path)) == 9


def test_another_programs_handler_is_left_alone(tmp_path, monkeypatch):
    heard, tasks = [], ledger.missing_tasks

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGTERM)
        return tasks(*arguments)

    monkeypatch.setattr(ledger, "missing_tasks", interrupted)
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))  # as submitit does
    try:
        cell = ["setting=AMR", "n=50", "p=10", "epsilon=0", "estimator=ml_lasso", "reps=2"]
        assert call("run", *cell, "n_jobs=1", f"out={tmp_path}") == 0
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [1] and len(pd.read_parquet(tmp_path / "results/raw")) == 2


def test_a_task_of_grid_engine_computes_its_share(tmp_path, monkeypatch):
    for key, value in {"ID": "2", "FIRST": "1", "LAST": "3"}.items():
        monkeypatch.setenv(f"SGE_TASK_{key}", value)
    cell = ["setting=AMR", "n=50", "p=10", "epsilon=0", "estimator=ml_lasso", "reps=6"]
    assert call("run", *cell, "n_jobs=1", f"out={tmp_path}") == 0
    assert sorted(pd.read_parquet(tmp_path / "results/raw")["rep"]) == [1, 4]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(*(st.integers(1, most) for most in (130, 40, 37, 3, 3)))
def test_each_fit_has_one_shard_and_the_shards_are_even(reps, count, cells, estimators, groups):
    slots = cells * estimators
    group = SimpleNamespace(cells=[0] * cells, estimators=[0] * estimators, slots=slots, cost=1.0)
    group.path = ""
    plan, owners, sizes = (
        Plan((group,) * groups, range(reps), 0),
        np.zeros((groups, reps, slots)),
        [],
    )
    for index in range(count):
        shares = deal(plan, Shard(index, count))
        for number, share in enumerate(shares):
            owners[number, share.reps] += share.owned(slots)
        sizes.append(sum(share.owned(slots).sum() for share in shares))
    assert (owners == 1).all() and max(sizes) - min(sizes) <= estimators
    assert min(sizes) > 0 or owners.size < count
