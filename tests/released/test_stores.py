"""A release's stores and summaries open, and its users' configs give the same numbers."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call, stored

from experiments import catalogue, cli
from pmt._runtime import targets

HERE = Path(__file__).parent
SECOND, THIRD, FOURTH = HERE / "8407858", HERE / "5f6da1c", HERE / "6683541"
FIFTH = HERE / "5d26e9b"
RECORD = runpy.run_path(str(HERE / "record.py"))
pytestmark = [
    pytest.mark.usefixtures("unrendered"),
    pytest.mark.filterwarnings(
        "ignore::UserWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]


@pytest.fixture(scope="module", params=["04139e0", "8407858", "5f6da1c", "6683541", "5d26e9b"])
def release(request):
    return HERE / request.param


def without_corrected(table):
    """Up to release 0.3, this error assumed normal estimates."""
    return table.drop(columns="empirical_se_mcse", errors="ignore")


@pytest.fixture
def old_store(release, tmp_path):
    shutil.copytree(release / "results" / "raw", tmp_path / "results" / "raw")
    return tmp_path


def test_a_released_store_reports_the_same_summary(release, old_store):
    assert (
        call("report", f"out={old_store}", "n_jobs=1", "summarise=true", "seed=231204661", "reps=3")
        == 0
    )
    for name in ("summary.csv", "paired.csv", "verify.csv", "theory/summary.csv"):
        expected, found = (pd.read_csv(out / "results" / name) for out in (release, old_store))
        pd.testing.assert_frame_equal(found[list(expected)], expected)


def test_released_summaries_can_be_drawn_without_their_store(release, tmp_path):
    shutil.copytree(release / "results", tmp_path / "results", ignore=shutil.ignore_patterns("raw"))
    assert call("report", f"out={tmp_path}", "summarise=false", "n_jobs=1") == 0
    assert "scikit-learn ridge" in (tmp_path / "results" / "report.html").read_text()


@pytest.mark.slow
def test_a_users_settings_keep_their_ids_and_their_samples(tmp_path, old_store):
    fresh = tmp_path / "fresh"
    options = ["--config-dir", HERE / "mine", "setting=[sparse,doubled]", "n_jobs=1"]
    assert call("run", *options, "reps=3", f"out={fresh}") == 0
    before, now = (
        stored(out).query("estimator == 'ridge'").reset_index() for out in (old_store, fresh)
    )
    without_module = now["setting"] == "sparse"
    assert now["setting_id"][without_module].equals(before["setting_id"][without_module])
    np.testing.assert_allclose(now["squared_error"], before["squared_error"], rtol=0.02)
    assert call("run", *options, "reps=4", f"out={old_store}") == 0
    assert stored(old_store).query("setting == 'sparse'")["rep"].max() == 3
    assert call("report", f"out={old_store}", "n_jobs=1", "files=true") == 0
    assert (old_store / "figures" / "mse_sparse.png").exists()


def test_the_long_paths_id_did_not_move_with_its_file():
    changes = [
        {"_target_": f"{home}.long_path.fit", "regressor": "MTRegressor"}
        for home in ("pmt.simulation", "experiments")
    ]
    ids = {catalogue.load("estimator", "mt_lasso", [cli.CONF], change).id for change in changes}
    assert len(ids) == 1


@pytest.mark.parametrize(
    "study", [SECOND / "study", THIRD / "study", THIRD / "trial", FOURTH / "trial", FIFTH / "trial"]
)
def test_a_users_study_opens_by_the_command(tmp_path, study):
    shutil.copytree(study / "results", tmp_path / "results")
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    expected = without_corrected(pd.read_csv(study / "summary.csv"))
    found = pd.read_csv(tmp_path / "results" / "summary.csv").query("setting == 'study'")
    pd.testing.assert_frame_equal(
        found[list(expected)].reset_index(drop=True), expected, check_dtype=False
    )


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its ids hold Python 3.11's bytecode")
def test_a_users_script_resumes_from_its_released_store(tmp_path):
    shutil.copytree(FOURTH / "trial" / "results", tmp_path / "results")
    command = [sys.executable, HERE / "mine" / "own_trial.py", tmp_path]
    assert "to compute: 0," in subprocess.check_output(command, text=True)


def test_a_released_general_study_gives_the_same_numbers_again(tmp_path):
    shutil.copytree(THIRD / "results" / "raw", tmp_path / "results" / "raw")
    options = ["--config-dir", HERE / "mine", "setting=trial", "n_jobs=1", f"out={tmp_path}"]
    assert call("run", *options, "reps=3") == 0
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    expected, found = (pd.read_csv(o / "results/general/summary.csv") for o in (THIRD, tmp_path))
    expected = without_corrected(expected).drop(columns=["seconds", "seconds_mcse"])
    pd.testing.assert_frame_equal(found[list(expected)], expected)


def test_every_target_that_a_released_store_names_can_be_found():
    texts = (path.read_text() for path in HERE.glob("*/**/_runs/run-*.json"))
    names = {name for text in texts for name in re.findall(r'"_target_": "([\w.]+)"', text)}
    ours = {name for name in names if name.startswith(("pmt.", "experiments."))}
    assert "pmt.families.NegativeBinomial" in ours
    assert all(targets.locate(name).__name__ == name.rpartition(".")[2] for name in ours)
