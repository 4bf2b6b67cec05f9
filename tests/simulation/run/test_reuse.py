"""A study shows what the user's code gives now."""

import importlib
import os
import sys
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call
from scipy import stats
from sklearn.linear_model import LinearRegression

import pmt
from pmt.exceptions import UserError
from pmt.simulation import Study

MODULE = """
import functools, threading
import numpy as np

SETTINGS, SHIFTS, LOCK, UNSET = {"mu": 0}, np.zeros(2), threading.Lock(), object()

class Scale:
    factor = 1
    @classmethod
    def of(cls, x): return cls.factor * x

def helper(): return 0

@functools.cache
def cached(): return SHIFTS[1]

def estimate(data, extra=0, unset=UNSET):
    with LOCK:
        assert unset is UNSET
        return Scale.of(SETTINGS["mu"] + SHIFTS[0] + helper() + extra) + cached()

class Design:
    def coefficients(self, p): return np.r_[SETTINGS["mu"], np.zeros(p)]
    def sample(self, n, p, rng):
        return rng.normal(size=(n, p)), rng.poisson(np.exp(SETTINGS["mu"]), n)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@pytest.fixture
def module():
    Path(f"{(name := f'm{uuid.uuid4().hex}')}.py").write_text(MODULE)
    importlib.invalidate_caches()
    return importlib.import_module(name)


def study_of(estimator, reps=4, **others):
    return Study(lambda rng: rng.normal(), {}, {"it": estimator} | others, reps=reps)


def mean_of(estimator, **options):
    return study_of(estimator).run(verbose=False, **options).summary()["mean"].item()


def counted(log):
    def estimator(data):
        with open(log, "a") as file:
            file.write("x")
        return data + float(os.environ.get("HIDDEN", 0))

    return estimator


def test_whatever_a_script_changes_in_its_module_reaches_the_worker(module):
    study = study_of(module.estimate)
    for change in (
        lambda: module.SETTINGS.update(mu=5),
        lambda: module.SHIFTS.put(0, 2),
        lambda: setattr(module.Scale, "factor", 3),
        lambda: setattr(module, "helper", lambda: 10),
        lambda: setattr(module.estimate, "__defaults__", (100, module.UNSET)),
        lambda: module.SHIFTS.put(1, 1000) or module.cached.cache_clear(),
    ):
        before = module.estimate(0)
        change()
        assert study.run(verbose=False).summary()["mean"].item() == module.estimate(0) != before


@pytest.mark.slow
def test_a_designs_setting_reaches_workers_that_fit_only_our_estimators(module):
    study = Study(module.Design, {"n": 400, "p": 1}, {"ml": pmt.MLRegressor(None)}, reps=4)
    module.SETTINGS["mu"] = 2
    estimates = study.run(2, verbose=False).rows()["estimate_intercept"]
    np.testing.assert_allclose(estimates, 2, atol=0.1)


def test_a_comment_costs_no_fit_and_an_edit_that_is_not_loaded_is_said(module, capsys):
    study = study_of(module.estimate).run(verbose=False)
    Path(module.__file__).write_text(f'"""About it."""\n# a remark\n{MODULE}')
    importlib.reload(module)
    study_of(module.estimate).run()
    assert "to compute: 0," in capsys.readouterr().out
    study = study_of(module.estimate)
    Path(module.__file__).write_text(MODULE.replace("return 0", "return 7"))
    with pytest.warns(UserWarning, match="reload"):
        assert study.run(verbose=False).summary()["mean"].item() == module.estimate(0) == 0
    assert mean_of(importlib.reload(module).estimate) == 7


def test_a_refitted_model_and_a_redefined_helper():
    pilot, cell = LinearRegression(), {}
    exec("def helper(): return 0\ndef estimator(data): return helper()", cell)
    estimator = cell["estimator"]
    study = study_of(lambda data: pilot.predict([[1]])[0] + estimator(data))
    for slope, shift in ((1, 0), (2, 0), (2, 10)):
        pilot.fit([[0], [1]], [0, slope])
        exec(f"def helper(): return {shift}", cell)
        assert study.run(verbose=False).summary()["mean"].item() == pytest.approx(slope + shift)


def test_an_edited_file_is_noticed_where_a_repeated_fit_would_not_show_it(capsys):
    def reads(data, cell):
        return float(Path(f"prior{cell['k']}.txt").read_text())

    def means():
        estimators = {"reads": reads, "other": lambda data: data}
        study = Study(lambda rng, k: 7.0, {"k": [1, 2]}, estimators, reps=3).run()
        return study.summary()["mean"].tolist(), capsys.readouterr().out

    Path("prior1.txt").write_text("1")
    for text, said in (
        ("2", "to compute: 12,"),
        ("3", "the file prior2.txt"),
        ("2", "compute: 0,"),
    ):
        Path("prior2.txt").write_text(text)
        values, output = means()
        assert values == [1, 7, float(text), 7] and said in output
        assert "other is computed anew" not in output


def test_a_designs_file_and_a_file_that_the_code_writes_itself(capsys):
    def scratch(data):
        Path("scratch.txt").write_text(repr(data))
        return float(Path("scratch.txt").read_text())

    study = Study(
        lambda rng: float(np.loadtxt("mu.txt")) + rng.random(), {}, {"s": scratch}, reps=3
    )
    for mu in (10, 20):
        np.savetxt("mu.txt", [mu])
        assert mu < study.run().summary()["mean"].item() < mu + 1
    Path("scratch.txt").write_text("0")
    study.run()
    assert "to compute: 0," in capsys.readouterr().out.rpartition("Cells")[2]


def test_stores_that_read_different_files_are_not_merged():
    for name in "12":
        Path("prior.txt").write_text(name)
        estimators = {"it": lambda data: float(Path("prior.txt").read_text())}
        Study(lambda rng: rng.random(), {}, estimators, reps=2, out=name).run(verbose=False)
    assert call("merge", "stores=[1,2]", "out=both") == 2
    assert call("merge", "stores=[1]", "out=both") == 0


def test_a_change_that_no_id_shows_is_found_by_one_fit(monkeypatch, capsys):
    study = study_of(counted("log"), reps=6).run()
    first = study.summary()["mean"].item()
    assert len(Path("log").read_text()) == 6 + 1
    study.run()
    assert len(Path("log").read_text()) == 6 + 2
    monkeypatch.setenv("HIDDEN", "1")
    assert study.run().summary()["mean"].item() == pytest.approx(first + 1)
    assert "Changed: its estimate in a stored fit" in capsys.readouterr().out
    assert study_of(counted("log"), reps=6).summary()["mean"].item() == pytest.approx(first + 1)
    assert len(pd.read_parquet("results/raw")) == 12


def test_an_array_repeats_one_fit_and_not_one_in_each_task(monkeypatch):
    def array(reps):
        Path("log").write_text("")
        study = study_of(counted("log"), reps=reps)
        for index in range(4):
            study.run(shard=f"{index}/4", verbose=False)
        return len(Path("log").read_text()), study.summary()["mean"].item()

    assert array(8)[0] == 8 + 2
    fits, mean = array(16)
    assert fits == 8 + 1
    monkeypatch.setenv("HIDDEN", "1")
    assert array(16)[1] == pytest.approx(mean + 1)


def test_a_frozen_distribution_is_seeded_like_the_global_generator():
    class Holder:
        def __init__(self):
            self.frozen = stats.norm()

        def __call__(self, data):
            return self.frozen.rvs()

    frozen = stats.norm()
    study = study_of(lambda data: frozen.rvs(), reps=20, held=Holder())
    rows = study.run(shard="0/2", verbose=False).run(shard="1/2", verbose=False).rows()
    expected = study_of(lambda data: np.random.standard_normal(), reps=20)  # noqa: NPY002
    assert rows["estimate"].tolist() == 2 * expected.run(verbose=False).rows()["estimate"].tolist()
    assert rows["estimate"].nunique() == 20


@pytest.mark.filterwarnings("ignore:.*cannot be repeated")
def test_an_estimator_that_cannot_be_repeated_stays_usable_and_says_so(capsys):
    own = np.random.default_rng(1)
    others = {"seeded": lambda data: own.normal(), "sound": lambda data: data}
    study = study_of(lambda data: np.random.default_rng().normal(), **others).run()
    rows = study.rows()
    study.run()
    assert "to compute: 0," in capsys.readouterr().out and study.rows().equals(rows)
    with pytest.warns(UserWarning) as heard:
        study.summary()
    assert [str(each.message).split()[0] for each in heard] == ["it", "seeded"]


@pytest.mark.filterwarnings("ignore:.*gave another clock")
def test_an_output_that_always_varies_hides_no_change_in_the_others(monkeypatch):
    def timed(data):
        return {"estimate": float(os.environ.get("HIDDEN", 0)), "clock": time.perf_counter() % 1}

    assert mean_of(timed) == 0
    monkeypatch.setenv("HIDDEN", "1")
    assert mean_of(timed) == 1


def test_a_changed_value_that_cannot_travel_is_refused(module):
    module.SETTINGS["lock"] = module.LOCK
    with pytest.raises(UserError, match="SETTINGS"):
        mean_of(module.estimate)
