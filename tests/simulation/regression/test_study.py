"""A study of one's own: factors, estimates, measures, replay, and the store's identity."""

import pickle
import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import rivals
from commands import SMALL, call, run, stored
from scipy import stats

import pmt
from experiments.parts import summaries
from pmt.exceptions import UserError
from pmt.simulation import PoissonDesign, Study, TableDesign, prediction_error, replay

OURS = {"ml": pmt.MLRegressor(None, family="gaussian")}
TINY = ["setting=AMR", "p=10", "epsilon=0", "estimator=ml_lasso", "reps=2"]


def test_estimates_agree_with_the_theory_of_least_squares(tmp_path):
    estimators = {"shifted": lambda X, y: rivals.least_squares(X, y, shift=0.1)}
    grid = {"n": 100, "p": 2, "noise": np.array([1, 3])}
    study = Study(rivals.Linear, grid, estimators, coefficients="all", reps=600, out=tmp_path)
    table = study.run().estimates()
    spread, shift = table["noise"] / np.sqrt(100 - 4), 0.1 * (table["term"] == "intercept")
    coverage = stats.norm.cdf(1.96 - shift / spread) - stats.norm.cdf(-1.96 - shift / spread)
    for name, expected in {"bias": shift, "empirical_se": spread, "coverage": coverage}.items():
        assert ((table[name] - expected).abs() < 3.5 * table[f"{name}_mcse"]).all(), name
    np.testing.assert_allclose(table["bias_mcse"], spread / np.sqrt(600), rtol=0.1)
    np.testing.assert_allclose(table["model_se"], spread, rtol=0.02)
    assert len(table) == 6 and (table["selected"] == 1).all()


def test_any_argument_is_a_factor_with_its_own_column(tmp_path):
    grid = {"n": 40, "p": 2, "noise": [1, 2.5], "df": [None, 3]}
    study = Study(
        rivals.Linear(), grid, OURS, measures={"gap": rivals.slope_error}, reps=3, out=tmp_path
    )
    rows, raw = study.run().rows(), stored(tmp_path)
    assert set(raw["noise"]) == {1, 2.5} and raw["design_df"].isna().sum() == 6
    np.testing.assert_allclose(rows["gap"], rows["estimate_x1"] - 2)
    wide = (
        study.summary()
        .fillna({"design_df": 0})
        .pivot(index="design_df", columns="noise", values="mse")
    )
    np.testing.assert_allclose(wide[2.5], 2.5**2 * wide[1], rtol=1e-4)  # common random numbers
    assert len(study.figure("gap").axes) == 2
    found = study.replay(1, noise=2.5, df=3)
    assert found.model.coef_[0] == pytest.approx(found.stored["estimate_x1"])
    with pytest.raises(UserError, match=r"noise \(1, 2.5\)"):
        study.replay(1, df=3)
    assert (
        len(
            Study(
                rivals.Linear(),
                grid | {"noise": 1.0},
                OURS,
                measures={"gap": rivals.slope_error},
                reps=2,
                out=tmp_path,
            ).rows()
        )
        == 4
    )


def test_factors_from_the_command_line(tmp_path):
    options = [*TINY, "grid.correlation=[0,0.5]", "grid.covariates=[normal,uniform]"]
    rows = run(tmp_path, *options, "measures=prediction_error")
    plain = run(tmp_path / "plain", *TINY)
    same = rows.query("correlation == 0.5 and covariates == 'uniform'")
    assert sorted(same["squared_error"]) == sorted(plain["squared_error"])
    assert call("report", f"out={tmp_path}", "n_jobs=1", "files=true") == 0
    summary = pd.read_csv(tmp_path / "results" / "summary.csv")
    assert len(summary.drop_duplicates(["correlation", "covariates"])) == 4
    assert (tmp_path / "figures" / "prediction_error_AMR.png").exists()
    page = (tmp_path / "results" / "report.html").read_text()
    assert "What was simulated" in page and "reproduced" not in page
    again = [*SMALL, *options, "measures=prediction_error", "n_jobs=1", f"out={tmp_path}"]
    assert call("verify", *again) == 0


def test_an_edit_is_never_taken_for_the_stored_code(tmp_path, capsys):
    def computed(shift, noise=1.0):
        estimators = {"own": lambda X, y: rivals.least_squares(X, y, shift)}
        study = Study(rivals.Linear(noise), {"n": 20, "p": 1}, estimators, reps=2, out=tmp_path)
        return study.run().summary()["mse"].item(), "to compute: 2" in capsys.readouterr().out

    first, edited, again = computed(0), computed(9), computed(0)
    assert first[1] and edited[1] and edited[0] > 50 and again == (first[0], False)
    assert computed(0, noise=2)[1]


def test_a_failing_measure_is_reported_and_the_fit_stands(tmp_path, capsys):
    measures = {"odd": lambda fit: 1 / int(fit.X[0, 0] > 0)}
    study = Study(rivals.Linear, {"n": 20, "p": 1}, OURS, measures=measures, reps=8, out=tmp_path)
    row = study.run().summary().iloc[0]
    assert 0 < row["odd_reps"] < row["reps"] == 8 and row["failures"] == 0
    assert "The measure odd failed. ZeroDivisionError" in capsys.readouterr().out
    with pytest.raises(UserError, match="cannot be named 'size'"):
        Study(rivals.Linear, {"n": 20, "p": 1}, OURS, measures={"size": rivals.slope_error})


def test_negative_binomial_responses_an_oracle_and_the_prediction_error(tmp_path):
    design = PoissonDesign({"x1": 0.5}, 2.0, nb_size=2)
    estimators = {"oracle": pmt.MLRegressor(None), "empty": pmt.MLRegressor(alpha=1e9)}
    measures = {"error": prediction_error}
    study = Study(
        design,
        {"n": 4000, "p": 3},
        estimators,
        measures=measures,
        oracles=["oracle"],
        reps=2,
        out=tmp_path,
    )
    errors = study.run().summary().set_index("estimator")["error"]
    assert 1 < errors["oracle"] < 1.2 < errors["empty"]
    found = replay(tmp_path, 0, estimator="oracle")
    mean = np.exp(2 + 0.5 * found.X[:, 0])
    assert np.mean((found.y - mean) ** 2 / (mean + mean**2 / 2)) == pytest.approx(1, abs=0.1)
    assert found.model.family_ == pmt.NegativeBinomial(2) and len(found.model.coef_) == 1


def test_covariates_from_a_table(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"dose": rng.lognormal(size=50).round(2), "ward": rng.choice(list("AB"), 50)}
    )
    table.to_csv(path := tmp_path / "table.csv", sep=";", decimal=",", index=False)

    def study(source):
        design = TableDesign(source, {"ward=B": 0.7}, intercept=1, standardize=False)
        return Study(design, {"n": 500}, {"ml": pmt.MLRegressor(None)}, reps=2, out=tmp_path).run()

    found = study(str(path)).replay(1)
    assert set(found.X[:, 0]) <= set(table["dose"]) and found.truth.tolist() == [1, 0, 0.7]
    np.testing.assert_allclose(found.estimate, found.truth, atol=0.15)
    np.testing.assert_array_equal(study(table).replay(1).y, found.y)
    table.assign(dose=table["dose"][::-1].to_numpy()).to_csv(path, index=False)
    assert study(str(path)).rows()["setting_id"][0] != found.stored["setting_id"]


def test_replay_from_the_command_line(tmp_path, baseline, capsys):
    run(tmp_path, "estimators=[mt_lasso,oracle]", "reps=2")
    assert call("replay", "setting=AMR", "rep=1", f"out={tmp_path}") == 2
    assert "p (10, 60); epsilon (0, 0.1)" in capsys.readouterr().err
    cell = ["setting=AMR", "p=60", "epsilon=0.1", "estimator=mt_lasso", f"out={tmp_path}"]
    assert call("replay", *cell, "rep=5") == 2 and call("replay", *cell, "rep=1") == 0
    folder = tmp_path / "results" / "replay"
    sample, table = (pd.read_csv(folder / f"{name}.csv") for name in ("sample", "coefficients"))
    row = baseline.query(
        "setting == 'AMR' and p == 60 and y0 > 0 and estimator == 'mt_lasso' and rep == 1"
    )
    error = np.sum((table["estimate"] - table["truth"]) ** 2)
    assert error == pytest.approx(row["squared_error"].item(), rel=1e-9)
    model = pickle.loads((folder / "model.pickle").read_bytes())
    model.fit(sample.drop(columns="y").to_numpy(), sample["y"])
    np.testing.assert_allclose(model.coef_, table["estimate"][1:], atol=1e-6)


def test_a_changed_stream_is_never_mixed_in(tmp_path, monkeypatch, capsys):
    def study(out, reps):
        return Study(rivals.Linear, {"n": 20, "p": 1}, OURS, reps=reps, out=out)

    study(tmp_path / "a", 4).run()
    monkeypatch.setenv("SKIPPED_DRAWS", "1")
    with pytest.raises(UserError, match="random stream has changed"):
        study(tmp_path / "a", 6).run()
    with pytest.raises(UserError, match="stream or the design has changed"):
        study(tmp_path / "a", 4).replay(0)
    study(tmp_path / "b", 6).run(shard="1/2")
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    assert summaries(tmp_path / "a", None, None)["study"].cells["reps"].item() == 3
    assert "another random stream" in capsys.readouterr().out


def test_so_is_one_of_numpy_itself(tmp_path, monkeypatch, capsys):
    run(tmp_path, *TINY)
    monkeypatch.setattr(np.random, "default_rng", lambda s: np.random.Generator(np.random.SFC64(s)))
    assert call("run", *SMALL, *TINY, "reps=3", "n_jobs=1", f"out={tmp_path}") == 2
    assert "random stream has changed" in capsys.readouterr().err and len(stored(tmp_path)) == 2


@pytest.mark.parametrize(
    ("more", "truth"),
    [([], "x1 = 1.8, x2 = 1, x3 = 2, x5 = 1.5."), (["setting.AMR._replace_=slopes"], "x3 = 2.")],
)
def test_slopes_are_merged_or_replaced_and_the_truth_is_printed(tmp_path, capsys, more, truth):
    run(tmp_path, *TINY, "setting.AMR.slopes={x3:2.0}", *more)
    assert f"Truth in AMR: intercept = 0, {truth}" in capsys.readouterr().out


def test_a_true_effect_of_zero_has_a_coverage_at_any_level(tmp_path):
    @dataclass
    class Effect:
        effect: float

        def coefficients(self, p):
            return [1.0, self.effect]

        def sample(self, n, p, rng):
            assert n == 60, "no other size is asked for"
            X = rng.normal(size=(n, 1))
            return X, 1 + self.effect * X[:, 0] + rng.normal(size=n)

    cells = [{"n": 60, "p": 1, "effect": effect} for effect in (0, 1)]
    study = Study(Effect, cells, {"ls": rivals.least_squares}, reps=400, out=tmp_path).run()
    for level in (0.95, 0.6):
        slopes = study.estimates(level).query("term == 'x1'")
        assert sorted(slopes["truth"]) == [0, 1] and slopes["model_se_reps"].eq(400).all()
        np.testing.assert_allclose(study.summary(level)["coverage"], slopes["coverage"])
        assert (np.abs(slopes["coverage"] - level) < 4 * slopes["coverage_mcse"]).all()
    assert "1.96 standard errors" in study.report().read_text()


def test_the_prediction_error_needs_to_know_the_family(tmp_path):
    class Known(rivals.Linear):
        family = pmt.Gaussian()

    def study(design):
        measures = {"error": prediction_error}
        return Study(
            design, {"n": 500, "p": 1}, OURS, measures=measures, reps=2, out=tmp_path
        ).run()

    assert study(Known).summary()["error"].item() == pytest.approx(1, abs=0.1)
    rows = study(rivals.Linear).rows()
    assert rows["error"].isna().all() and rows["message"].str.contains("`family`").all()


def test_stores_of_different_samples_are_not_merged(tmp_path, monkeypatch, capsys):
    for skipped in "01":
        monkeypatch.setenv("SKIPPED_DRAWS", skipped)
        Study(rivals.Linear, {"n": 20, "p": 1}, OURS, reps=1, out=tmp_path / skipped).run()
    assert call("merge", tmp_path / "0", tmp_path / "1", f"out={tmp_path}/both") == 2
    assert "different samples" in capsys.readouterr().err and not (tmp_path / "both").exists()
