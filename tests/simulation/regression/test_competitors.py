"""Other people's estimators: what is accepted, and what happens when they go wrong."""

import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
import rivals
from commands import call, stored
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler

import pmt
from pmt._runtime.processes import Stopwatch
from pmt.simulation import PoissonDesign, RFunction, Study, replay

GRID = {"n": 30, "p": 3}
RSCRIPT = shutil.which(os.environ.get("PMT_RSCRIPT", "Rscript"))
HAS_GLMNET = RSCRIPT and not subprocess.call([RSCRIPT, "-e", "suppressMessages(library(glmnet))"])
needs_r = pytest.mark.skipif(not HAS_GLMNET, reason="needs R with glmnet")


def study(out, reps=4, design=rivals.Linear, grid=GRID, **estimators):
    return Study(design, grid, estimators, reps=reps, out=out)


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_crashes_and_hangs_are_stored_while_all_else_completes(tmp_path, capsys, n_jobs):
    kinds = {kind: partial(rivals.troubled, trouble=kind) for kind in ("crash", "exit", "hang")}
    own = study(tmp_path, 3, ours=pmt.MLRegressor(family="gaussian"), **kinds)
    rows = own.run(n_jobs, timeout=2).rows()
    bad = [rep for rep in range(3) if own.replay(rep, estimator="ours").X[0, 0] > 0]
    assert 0 < len(bad) < 3 and len(rows) == 12
    failed = rows[rows["status"] == "failed"]
    assert failed.groupby("estimator")["rep"].agg(list).to_dict() == dict.fromkeys(kinds, bad)
    output = capsys.readouterr().out
    assert f"crash, {len(bad)} failed: Crash: the process died (SIGSEGV)" in output
    assert "timeout=2" in output and f"n=30 p=3 epsilon=0 y0=0 rep={bad[0]}" in output
    own.run(n_jobs, timeout=2)
    assert "to compute: 0," in capsys.readouterr().out


def test_our_own_estimators_start_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr("pmt._runtime.sandbox.Sandbox._start", None)
    own = study(tmp_path, design=PoissonDesign({"x1": 1}), mt=pmt.MTRegressor())
    assert (own.run(timeout=9).rows()["status"] == "ok").all()


def test_a_retry_computes_only_the_failures_and_replaces_them(tmp_path, capsys):
    flaky = partial(rivals.troubled, trouble="raise", unless=str(tmp_path / "mended"))
    own = study(tmp_path, 8, flaky=flaky).run()
    failures = int(own.summary()["failures"].item())
    assert "ZeroDivisionError" in own.report().read_text() and failures > 0
    assert len(stored(own.run(retry=True).out)) == 8
    (tmp_path / "mended").touch()
    assert own.run().summary()["failures"].item() == failures
    capsys.readouterr()
    assert own.run(retry=True).summary()[["reps", "failures"]].to_numpy().tolist() == [[8, 0]]
    assert f"to compute: {failures}," in capsys.readouterr().out
    assert stored(tmp_path)["status"].tolist() == ["ok"] * 8


def test_global_generators_are_seeded_for_each_fit_and_restored(tmp_path):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = study(tmp_path / "a", draws=rivals.draws).run().rows()
    own = study(tmp_path / "b", other=rivals.draws, draws=rivals.draws)
    second = own.run(shard="1/2").run().rows().query("estimator == 'draws'")
    assert first["squared_error"].tolist() == second["squared_error"].tolist()
    assert first["squared_error"].is_unique and (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert own.replay(2, estimator="draws").estimate[0] == first["estimate_intercept"][2]


def test_time_in_threads_and_child_processes_counts(tmp_path):
    burners = {where: partial(rivals.burns, where=where) for where in ("thread", "child")}
    assert (study(tmp_path, 1, **burners).run().rows()["seconds"] > 0.2).all()


def test_searches_and_pipelines_give_slopes_on_the_original_scale(tmp_path):
    scaled = make_pipeline(MinMaxScaler(), StandardScaler(), PCA(), LinearRegression())
    search = GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1e-9, 1e6]})
    curved = make_pipeline(PolynomialFeatures(), LinearRegression())
    own = study(tmp_path, plain=rivals.least_squares, scaled=scaled, search=search, curved=curved)
    rows = own.run().rows()
    errors = rows.pivot(index="rep", columns="estimator", values="squared_error")
    np.testing.assert_allclose(errors[["scaled", "search"]], errors[["plain", "plain"]], rtol=1e-6)
    assert rows.query("estimator == 'curved'")["message"].str.contains("not linear").all()


def test_targets_in_files(tmp_path, capsys):
    files = {
        "setting/linear": "_target_: rivals.Linear\ngrid: {n: 30, p: 3}",
        "estimator/function": "_target_: rivals.least_squares\nshift: 5",
        "estimator/mistyped": "_target_: rivals.least_squares\nshfit: 5",
        "estimator/factory": "_target_: sklearn.pipeline.make_pipeline\n"
        "_args_: [{_target_: sklearn.linear_model.LinearRegression}]",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.yaml").write_text(text)
    common = ["--config-dir", tmp_path, "setting=linear", "reps=2", "n_jobs=1", f"out={tmp_path}"]
    assert call("run", *common, "estimator=mistyped") == 2 and "shfit" in capsys.readouterr().err
    assert call("run", *common, "estimators=[function,factory]") == 0
    means = stored(tmp_path).groupby("estimator")["estimate_intercept"].mean()
    assert means["function"] - means["factory"] == pytest.approx(5)
    assert call("status", "--config-dir", tmp_path, f"out={tmp_path}") == 0
    assert "latest run" in (output := capsys.readouterr().out) and "4 done, 0 missing" in output


@needs_r
def test_an_r_function_runs_in_one_process_and_agrees_with_ours(tmp_path):
    earlier = set(psutil.Process().children(recursive=True))  # of other tests
    (tmp_path / "mine.R").write_text("""
        fit <- function(X, y, trouble = "none", log = NULL) {
          cat("noise", Sys.getpid(), "\\n", file = if (is.null(log)) "" else log, append = TRUE)
          if (trouble == "quit" && X[1, 1] > 0) quit(status = 4)
          if (trouble == "warn") warning("it did not converge")
          model <- glm(y ~ X, family = poisson, control = list(epsilon = 1e-12))
          list(coefficients = coef(model), std_errors = sqrt(diag(vcov(model))))
        }""")
    make = partial(RFunction, "fit", str(tmp_path / "mine.R"))
    estimators = {"r": make(log=str(tmp_path / "log")), "ml": pmt.MLRegressor(None)}
    rows = study(tmp_path, 5, PoissonDesign({"x1": 0.5}, 1), **estimators).run().rows()
    np.testing.assert_allclose(*(r["estimate_x1"] for _, r in rows.groupby("estimator")), atol=1e-6)
    assert len(set((tmp_path / "log").read_text().splitlines())) == 1 and rows["se_x1"].min() > 0
    others = {"quits": make(trouble="quit"), "warns": make(trouble="warn")}
    rows = study(tmp_path, 5, PoissonDesign({"x1": 0.5}, 1), **others).run().rows()
    statuses = rows.groupby("estimator")["status"].agg(set).to_dict()
    assert statuses == {"quits": {"ok", "failed"}, "warns": {"unconverged"}}
    left = set(psutil.Process().children(recursive=True)) - earlier
    assert not [p for p in left if p.name() == "R"]


@needs_r
def test_glmnet_is_reproducible_and_timed(tmp_path):
    cell = ["setting=AMR", "n=100", "p=100", "epsilon=0", "reps=3", "n_jobs=1", "estimator=glmnet"]
    assert call("run", *cell, f"out={tmp_path}") == 0
    rows = pd.read_parquet(tmp_path / "results" / "raw")
    assert (rows["fn"] == 0).all() and rows["seconds"].min() > 0.03
    again = replay(tmp_path, 2)
    assert np.sum((again.estimate - again.truth) ** 2) == again.stored["squared_error"]


def test_without_r_the_run_is_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PMT_RSCRIPT", "no-such-program")
    monkeypatch.setattr("pmt.simulation.define.r_session._SESSIONS", {})
    assert call("run", "setting=AMR", "estimator=glmnet", f"out={tmp_path}") == 2
    assert "R is not installed" in capsys.readouterr().err


def test_no_estimator_is_charged_for_the_search_for_its_children(tmp_path, monkeypatch):
    searches = []
    monkeypatch.setattr(
        psutil.Process, "children", lambda self, recursive: searches.append(1) or []
    )
    watch = Stopwatch(with_children=True)
    for _ in range(1000):
        watch.start()
        watch.stop()
    assert len(searches) < 10


def test_the_sandbox_lives_behind_a_launcher(tmp_path, monkeypatch):
    """In a Windows environment, python.exe starts the real Python as its child."""
    (launcher := tmp_path / "python").write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    rows = study(tmp_path, 3, slow=partial(rivals.burns, where="thread")).run().rows()
    assert rows["status"].eq("ok").all()


def test_glmstar_agrees_with_our_lasso(tmp_path):
    pytest.importorskip("glmnet")
    cell = ["setting=AMR", "n=100", "p=10", "epsilon=0", "reps=2", "n_jobs=1", "estimator=glmstar"]
    assert call("run", *cell, f"out={tmp_path}") == 0
    theirs = replay(tmp_path, 1)
    ours = pmt.MLRegressor(alpha=theirs.model.alpha_).fit(theirs.X, theirs.y)
    np.testing.assert_allclose(theirs.estimate, np.append(ours.intercept_, ours.coef_), atol=2e-3)
    assert theirs.stored["fn"] == 0 and theirs.stored["size"] < 10
