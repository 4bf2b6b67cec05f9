"""The calibration study: its tables, its rates, and its command."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from commands import ROOT, call

from experiments.beyond.calibration import methods, summary, tables


@pytest.mark.parametrize("kind", tables.KINDS)
def test_the_counts_have_the_stated_mean_and_outliers(kind):
    clean, spoilt = (tables.draw(np.random.default_rng(0), kind, share) for share in (0, 0.05))
    assert set(np.flatnonzero(clean.frame["y"] != spoilt.frame["y"])) <= set(spoilt.outliers)
    assert spoilt.frame["y"][spoilt.outliers].mean() > 3 * clean.mean[spoilt.outliers].mean()
    drawn = [tables.draw(np.random.default_rng(seed), kind, 0) for seed in range(12)]
    ratio = np.mean(
        [np.average(own.frame["y"] / own.mean, weights=own.frame.get("w")) for own in drawn]
    )
    expected = {"excess_zeros": 0.65, "without_zeros": 1.6}.get(kind, 1)
    assert ratio == pytest.approx(expected, rel=0.15)


def test_the_competitor_is_that_of_statsmodels():
    table = tables.draw(np.random.default_rng(0), "400x8", 0)
    X, y = sm.add_constant(table.frame.drop(columns="y")), table.frame["y"]
    found = methods.maximum_likelihood(table).set_index("term")["moderate_p"]
    family = sm.families.NegativeBinomial(
        alpha=sm.NegativeBinomial(y, X).fit(disp=0).params["alpha"]
    )
    p_values = sm.GLM(y, X, family).fit().pvalues.drop("const")
    expected = sm.stats.multipletests(p_values, method="holm")[1][2]
    assert np.log(found["Wald"]) == pytest.approx(np.log(expected), rel=0.03)


def test_power_at_the_true_level_ignores_how_a_method_scales_its_p_values():
    rng = np.random.default_rng(0)
    p_values = np.column_stack([rng.random(20_000), rng.random(20_000) ** 4])
    found = [summary._power_at_true_level(own) for own in (p_values, p_values**3)]
    assert found == pytest.approx([0.05**0.25] * 2, abs=0.01)


def test_a_part_of_the_study_does_not_replace_the_published_one(tmp_path):
    shutil.copytree(
        ROOT / "results" / "calibration", folder := tmp_path / "results" / "calibration"
    )
    assert call("calibration", "kinds=[30x5]", "reps=3", "n_jobs=1", f"out={tmp_path}") == 0
    found = pd.read_csv(tmp_path / "unpublished" / "results" / "calibration" / "summary.csv")
    assert len(found) == 6 and (found["tables"] == 3).all() and not found["failures"].any()
    assert pd.read_csv(folder / "summary.csv")["tables"].min() >= 500


@pytest.mark.slow
def test_the_calibration_is_verified(tmp_path, capsys):
    assert call("calibration", "kinds=[30x5]", "reps=3", "n_jobs=1", f"out={tmp_path}") == 0
    assert call("verify", "n_jobs=1", f"out={tmp_path}") == 0
    recorded = pd.read_csv(path := tmp_path / "results" / "calibration" / "verify.csv")
    recorded.assign(moderate_p=recorded["moderate_p"] * 0.9).to_csv(path, index=False)
    assert call("verify", "n_jobs=1", f"out={tmp_path}") == 1
    assert "FAILED" in capsys.readouterr().out
