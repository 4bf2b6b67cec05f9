import numpy as np
import pandas as pd
import pytest
from commands import call, run

import pmt
from benchmarks.common import draw
from experiments import long_path

GRIDS = "grids=[{settings:[AMR],p:10,n:[50,100],epsilon:0}]"


def readings(out, *arguments):
    arguments = (GRIDS, "n_jobs=1", f"out={out}", *arguments)
    return call("readings", *arguments, "--config-dir", str(out), "--config-name", "few")


def test_readings_stand_beside_the_verdicts_and_apart_from_the_study(tmp_path):
    (tmp_path / "few.yaml").write_text(
        "defaults: [readings, _self_]\nreadings:\n"
        "  - {label: by folds, estimator: {ml_ridge: {criterion: cv1se}}}\n"
        "  - {label: centred, setting: {AMR: {bounds: [-1.0, 1.0]}}}\n"
    )
    rows = run(tmp_path, "setting=AMR", "p=10", "n=[50,100]", "epsilon=0", "reps=3")
    assert readings(tmp_path, "reps=3") == 0
    assert len(pd.read_parquet(tmp_path / "results/raw")) == len(rows)

    cells = pd.read_csv(tmp_path / "results/readings/summary.csv").query("n == 50")
    mse = cells.pivot(index="estimator", columns="reading", values="mse")
    own = rows.query("n == 50").groupby("estimator")["squared_error"].mean()
    np.testing.assert_allclose(mse["ours"], own[mse.index], rtol=1e-5)
    assert list(mse.index[mse["by folds"] != mse["ours"]]) == ["ml_ridge"]
    assert (mse["centred"] != mse["ours"]).all()

    verdicts = pd.read_csv(path := tmp_path / "results/readings/verdicts.csv")
    assert [c[:14] for c in verdicts.query("reading == 'by folds'")["claim"]] == ["MT ridge beats"]
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    page = (tmp_path / "results/report.html").read_text()
    assert "by folds: too few replications" in page and "knowing the main results" in page

    published = path.read_bytes()
    assert readings(tmp_path, "reps=2") == 0
    assert path.read_bytes() == published
    assert (tmp_path / "unpublished/results/readings/verdicts.csv").exists()

    (tmp_path / "results" / "provenance.json").unlink()  # so that only the readings are verified
    assert call("verify", "n_jobs=1", f"out={tmp_path}") == 0
    recorded = pd.read_csv(path := tmp_path / "results/readings/verify.csv")
    recorded.loc[recorded["reading"] == "centred", "squared_error"] *= 1.01
    recorded.to_csv(path, index=False)
    assert call("verify", "n_jobs=1", f"out={tmp_path}") == 1


@pytest.mark.filterwarnings("ignore::pmt.DataWarning", "ignore::pmt.PathEndWarning")
def test_a_long_path_finds_the_minimum_beyond_the_early_end():
    denser = 0
    for rep in range(6):
        X, y, _ = draw("AMR", 50, 400, 0.1, 100, rep)
        early = pmt.RQLRegressor().fit(X, y)
        _, slopes = long_path.fit(X, y, "RQLRegressor")
        is_same = np.array_equal(slopes, early.coef_)
        assert is_same or np.abs(slopes).sum() > np.abs(early.coef_).sum()
        denser += not is_same
    assert denser > 0
