"""Truths of single samples, tuning constants, measures and text outputs, in both kinds of study."""

import shutil

import numpy as np
import pandas as pd
import pytest
import rivals
from commands import SMALL, call, run
from scipy import stats

import pmt
from pmt.exceptions import UserError
from pmt.simulation import RFunction, Study


def random_level(rng, n):
    return {"level": (level := rng.normal(0, 3)), "y": rng.normal(level, 1, n)}


def mean(data):
    return {"estimate": data["y"].mean(), "std_error": len(data["y"]) ** -0.5}


def normal(rng, n):
    return rng.normal(size=n)


def trimmed(y, keep=1.0):
    return stats.trim_mean(y, (1 - keep) / 2)


def test_each_sample_has_its_own_truth(tmp_path, capsys):
    def study(truth):
        return Study(
            random_level, {"n": 25}, {"mean": mean}, truth=truth, reps=800, out=tmp_path
        ).run()

    cell = (first := study(lambda data: data["level"])).summary().iloc[0]
    for name, exact in {"bias": 0, "empirical_se": 0.2, "rmse": 0.2, "coverage": 0.95}.items():
        assert abs(cell[name] - exact) < 3.5 * cell[f"{name}_mcse"], name
    assert "relative_bias" not in cell and "has no truth" not in capsys.readouterr().out
    replay = first.replay(3)
    assert replay.truth == replay.data["level"] == first.rows()["truth"][3]
    moved = study(lambda data, n: data["level"] + n).summary().iloc[0]
    assert moved["bias"] == pytest.approx(cell["bias"] - 25) and moved["coverage"] == 0
    assert moved["bias_eliminated_coverage"] == cell["bias_eliminated_coverage"]
    assert "800" in first.figure(plot="zip").axes[0].get_title()


def test_a_factor_named_data_is_still_a_factor(tmp_path):
    study = Study(
        lambda rng, data: data,
        {"data": [2]},
        {"x": float},
        truth=lambda data: data + 1,
        reps=2,
        out=tmp_path,
    )
    with pytest.warns(UserWarning, match="same sample"):
        assert study.run().summary()["bias"].item() == -1


def test_a_measure_sees_the_fit_and_the_untouched_data(tmp_path):
    def vandal(y, cell):
        result = {"estimate": y.mean(), "n": cell["n"], "rmse": 7, "how": "ab"[int(y[0] > 1)]}
        y[:] = 0
        return result

    measures = {
        "away": lambda fit: abs(fit.estimate - fit.truth),
        "first": lambda fit: fit.data[0] + fit.output["rmse"],
        "held_out": lambda fit: np.mean((fit.fresh - fit.estimate) ** 2),
    }
    study = Study(
        normal, {"n": [4, 9]}, {"v": vandal}, truth=1, measures=measures, reps=300, out=tmp_path
    )
    rows, summary = study.run().rows(), study.summary()
    np.testing.assert_allclose(rows["away"], abs(rows["estimate"] - 1))
    assert (rows["output_n"] == rows["n"]).all() and summary["rmse"].eq(7).all()
    assert ((rows["first"] > 8) == (rows["how"] == "b")).all() and (rows["how"] == "b").sum() > 20
    assert (abs(summary["held_out"] - 1 - 1 / summary["n"]) < 4 * summary["held_out_mcse"]).all()
    counts = study.counts().set_index(["n", "text"])
    assert counts["count"].to_dict() == rows.groupby(["n", "how"]).size().to_dict()
    np.testing.assert_allclose(counts["share"], counts["count"] / 300)


def test_tuning_constants_are_factors_on_the_same_samples(tmp_path, unrendered):
    estimators, tuning = {"mean": np.mean, "trimmed": trimmed}, {"trimmed": {"keep": [0.6, 1]}}
    study = Study(
        normal, {"n": [10, 20]}, estimators, tuning=tuning, truth=0, reps=40, out=tmp_path
    )
    summary = study.run().summary().query("n == 10")
    assert summary["estimator"].tolist() == ["mean", "trimmed", "trimmed"]
    np.testing.assert_array_equal(summary["keep"], [np.nan, 0.6, 1])
    assert summary["mse"][0] == pytest.approx(summary["mse"][2]) != summary["mse"][1]
    assert list(study.table().to_frame()) == ["n", "mean", "trimmed (keep=0.6)", "trimmed (keep=1)"]
    flat, curve = study.figure(x="keep", where={"n": 10}).axes[0].lines
    np.testing.assert_allclose(curve.get_xydata(), summary[["keep", "mse"]][1:])
    np.testing.assert_allclose(flat.get_ydata(), summary["mse"][0])
    replay = study.replay(1, n=10, estimator="trimmed", keep=0.6)
    assert (
        replay.output
        == trimmed(replay.data, 0.6)
        == study.rows().query("keep == 0.6")["estimate"].iloc[1]
    )
    assert "trimmed (keep=0.6)" in study.report().read_text()
    assert call("report", f"out={tmp_path}", "summarise=false", "n_jobs=1") == 0
    assert pd.read_csv(tmp_path / "results/summary.csv")["keep"].count() == 4
    with pytest.raises(UserError, match="Cannot tune trimmed by kep=1"):
        Study(normal, {"n": 3}, estimators, tuning={"trimmed": {"kep": [1]}})


def test_a_regression_has_the_same_options_and_plots(tmp_path):
    def told(X, y, cell):
        return cell["noise"], np.zeros(cell["p"])

    estimators = {
        "ml": pmt.MLRegressor("ridge", family="gaussian"),
        "ls": rivals.least_squares,
        "told": told,
    }
    study = Study(
        rivals.Linear,
        {"n": [30, 60], "p": 1, "noise": [1, 3]},
        estimators,
        tuning={"ml": {"alpha": [1e-9, 9]}},
        null_value={"x1": 2},
        measures={"rows": lambda fit: len(fit.data[1]) + 0 * fit.output[0]},
        reps=30,
        out=tmp_path,
    ).run()
    summary, terms = (
        study.summary().set_index("variant"),
        study.estimates().set_index(["variant", "term"]).sort_index(),
    )
    np.testing.assert_allclose(summary["mse"]["ml (alpha=1e-09)"], summary["mse"]["ls"], rtol=1e-3)
    assert (summary["rows"] == summary["n"]).all() and summary["tuning_alpha"].max() == 9
    assert (terms.loc["told", "intercept"]["mean"] == terms.loc["told", "intercept"]["noise"]).all()
    np.testing.assert_allclose(
        terms.loc["ls", "x1"]["rejection"], 1 - terms.loc["ls", "x1"]["coverage"]
    )
    for plot in ("curves", "lollipop", "nested_loop", "zip"):
        assert study.figure("bias", plot=plot).axes and study.figure("rmse", plot=plot).axes
    assert set(study.paired("bias")["term"]) == {"intercept", "x1"}


def test_a_sweep_is_reported_side_by_side_and_shares_its_fits(tmp_path, capsys, unrendered):
    cell = ["setting=AMR", "p=10", "epsilon=0", "estimator=mt_lasso", "reps=2", "n_jobs=1"]
    assert call("run", "-m", "n=50", *cell, "estimator.mt_lasso.c=2,3", f"out={tmp_path}") == 0
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    assert sorted(pd.read_csv(tmp_path / "results/summary.csv")["c"]) == [2, 3]
    capsys.readouterr()
    assert set(run(tmp_path, *cell, "tuning.mt_lasso.c=[2,3]")["estimator"]) == {"mt_lasso"}
    assert "to compute: 0," in capsys.readouterr().out
    assert call("verify", *SMALL, *cell, "tuning.mt_lasso.c=[2,3]", f"out={tmp_path}") == 0


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_an_r_function_is_tuned_and_told_its_cell(tmp_path):
    (source := tmp_path / "f.R").write_text(
        "f <- function(y, cell, k) list(estimate = cell$n * k, how = 'R')"
    )
    estimators = {"f": RFunction("f", str(source))}
    study = Study(
        normal, {"n": [3, 4]}, estimators, tuning={"f": {"k": [1, 2]}}, reps=2, out=tmp_path
    )
    assert study.run().summary()["mean"].tolist() == [3, 6, 4, 8] and set(study.rows()["how"]) == {
        "R"
    }
