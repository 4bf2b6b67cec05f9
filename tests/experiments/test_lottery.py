"""The study of designs drawn by lot."""

import numpy as np
import pandas as pd
import pytest
from commands import call

from experiments.beyond.lottery import designs, summary


@pytest.mark.parametrize("family", designs.FAMILIES)
def test_new_rows_follow_their_linear_predictor(family):
    errors = []
    for seed in range(40):
        draw = designs.draw(np.random.default_rng(seed), family)
        mean = {"gaussian": draw.eta, "binomial": 1 / (1 + np.exp(-draw.eta))}.get(
            family, np.exp(draw.eta)
        )
        residuals = draw.new.y - mean
        errors.append(residuals.mean() / residuals.std() * len(mean) ** 0.5)
        if draw.new.X.shape[1] < 400:
            Z = np.column_stack([np.ones(len(mean)), draw.new.X])
            np.testing.assert_allclose(Z @ np.linalg.lstsq(Z, draw.eta)[0], draw.eta, atol=1e-8)
    assert abs(np.mean(errors)) < 0.6


def test_a_failed_fit_is_never_dropped():
    draws = pd.DataFrame({"ours": [1, np.inf], "mt": [np.inf, 2.0], "constant": 4.0})
    draws = draws.assign(
        family="gamma", n=9, p=1, effects=1, zeros=0, columns="chain", contamination="none"
    )
    draws = draws.assign(pattern="sparse", breach="none")
    assert summary.ratios(draws)["ratio"][0] == pytest.approx((1 / 4 * 40 / 2) ** 0.5)
    assert summary.failings(draws)[["failures", "poor"]].to_numpy().tolist() == [[1, 0.5]] * 2


@pytest.mark.slow
def test_the_command_writes_a_page_and_resumes(tmp_path, capsys):
    arguments = ["families=[gaussian,binomial]", "rivals=[mt]", "n_jobs=1", f"out={tmp_path}"]
    assert call("lottery", *arguments, "reps=2") == 0
    first = set(tmp_path.glob("results/raw/**/*.parquet"))
    assert call("lottery", *arguments, "reps=3") == 0
    folder = tmp_path / "results" / "lottery"
    draws, ratios = (pd.read_csv(folder / f"{name}.csv") for name in ("draws", "summary"))
    assert len(draws) == 6 and first < set(tmp_path.glob("results/raw/**/*.parquet"))
    logs = np.log(draws["ours"] / draws["mt"])[draws["family"] == "gaussian"]
    assert ratios["ratio"][0] == pytest.approx(np.exp(logs.mean()), rel=2e-3)
    assert "The worst designs" in (folder / "report.html").read_text()
    assert call("lottery", "rivals=[glmnett]", f"out={tmp_path}") != 0
    assert "glmnett" in capsys.readouterr().err
