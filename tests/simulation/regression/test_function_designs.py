"""Regression studies whose design is a function, and measures that are added later."""

import functools
import shutil

import numpy as np
import pandas as pd
import pytest
from commands import call

import pmt
from pmt.exceptions import UserError
from pmt.simulation import PoissonDesign, RegressionData, RFunction, Study, prediction_error
from pmt.simulation.report.derived import _error_of_the_largest


def draw(rng, n, shift, noise="normal"):
    truth = np.array([1.0, rng.uniform(2, 3), 0.0, 0.0])
    X, held = rng.normal(size=(2, n, 3))
    y, held_y = (truth[0] + Z @ truth[1:] + rng.normal(size=n) for Z in (X, held))
    is_bad = (np.arange(n) < n // 10) & (shift != 0)
    family = pmt.Gaussian(1.0)
    return RegressionData(X, y + shift * is_bad, truth, is_bad, (held, held_y), family)


def least_squares(X, y):
    beta = np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y)[0]
    return beta[0], beta[1:]


def first_rows_flagged(X, y, validation):
    intercept, slopes = least_squares(*validation)
    flagged = np.isin(np.arange(len(y)), [0, 1, 10, 11, 12])
    further = {"strength": 0.25, "converged": bool(y[-1] > 1), "solver": "qr"}
    return {"intercept": intercept, "slopes": slopes, "outliers": flagged} | further


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    estimators = {
        "ls": least_squares,
        "flags": first_rows_flagged,
        "mt": pmt.MTRegressor(family="gaussian"),
    }
    grid = {"n": [40], "shift": [0, -20, 30], "noise": ["normal"]}
    out = tmp_path_factory.mktemp("functions")
    return Study(draw, grid, estimators, reps=30, out=out).run(n_jobs=1)


def test_the_error_is_from_each_samples_own_truth(study):
    again = study.replay(3, n=40, shift=-20, estimator="ls")
    error = ((np.hstack(least_squares(again.X, again.y)) - again.truth) ** 2).sum()
    rows = study.rows().query("estimator == 'ls' and shift == -20")
    assert rows.query("rep == 3")["squared_error"].item() == pytest.approx(error)
    assert study.replay(4, n=40, shift=-20, estimator="ls").truth[1] != again.truth[1]
    slope = study.estimates().query("estimator == 'ls' and shift == 0 and term == 'x1'")
    assert abs(slope["bias"].item()) < 0.1 and slope["empirical_se"].item() < 0.25


def test_flags_and_further_outputs_are_measured(study):
    cells = study.summary().set_index(["estimator", "shift"])
    flags, ours = cells.loc["flags", 30], cells.loc["mt", 30]
    assert flags["outliers_found"] == 0.5 and flags["false_alarms"] == pytest.approx(3 / 36)
    assert flags["strength"] == 0.25 and 0 < flags["unconverged"] < 30
    assert flags["mse"] < 0.3 < 5 < cells.loc[("ls", 30), "mse"]  # the validation sample is clean
    assert ours["outliers_found"] == 1 and ours["false_alarms"] < 0.01
    assert np.isnan(cells.loc[("ls", 30), "outliers_found"])
    assert study.counts().query("text == 'qr'")["count"].eq(30).all()


def test_the_worst_value_and_the_ratios(study):
    cells = study.summary().set_index(["estimator", "shift"])
    worst = study.table("mse", worst="shift").data.set_index("estimator")
    assert worst["mse"].to_dict() == pytest.approx(
        cells["mse"].groupby("estimator").max().to_dict()
    )
    assert worst.loc["ls", "mse_mcse"] >= cells.loc[("ls", 30), "mse_mcse"]
    ratios = study.table("mse", relative_to="ls").data.set_index(["estimator", "shift"])
    errors = study.rows().query("shift == 0").pivot(index="rep", columns="estimator")
    top, bottom = (errors["squared_error"][name] for name in ("mt", "ls"))
    ratio = top.mean() / bottom.mean()
    expected = ratio, (top - ratio * bottom).sem() / bottom.mean()
    assert tuple(ratios.loc[("mt", 0), ["mse", "mse_mcse"]]) == pytest.approx(expected, rel=0.02)


def test_the_error_of_a_maximum_among_equals_exceeds_that_of_one():

    values = 1e-9 * np.arange(10)
    assert _error_of_the_largest(values, np.ones(10)) == pytest.approx(1.647, rel=0.03)
    assert _error_of_the_largest(1e10 * values, np.ones(10)) == pytest.approx(1, rel=0.03)


def test_several_measures_boxes_and_a_page_alone(study):
    assert {"size", "fn", "fp"} <= set(study.table(["size", "fn", "fp"]).data)
    figure = study.figure("squared_error", plot="box", estimators=["ls"], where={"shift": 0})
    median = study.rows().query("estimator == 'ls' and shift == 0")["squared_error"].median()
    assert any(np.allclose(line.get_ydata(), median) for line in figure.axes[0].lines)
    assert figure._repr_png_().startswith(b"\x89PNG")
    page = study.report()
    assert "RHC" not in page.read_text() and len(list(page.parent.glob("*.*"))) < 10
    assert not (page.parent / "tables").exists() and not (study.out / "figures").exists()


def test_an_archive_verifies(study, tmp_path):
    assert call("verify", study.archive(tmp_path / "study.zip"), "n_jobs=1") == 0


def test_no_estimator_gets_the_truth(tmp_path):
    def peeks(X, y, truth):
        return truth[0], truth[1:]

    with pytest.raises(UserError, match="no estimator is given the truth"):
        Study(draw, {"n": [20], "shift": [0]}, {"peeks": peeks}, reps=2, out=tmp_path).run(1)


def counted(X, y, log):
    with open(log, "a") as file:
        file.write(".")
    return least_squares(X, np.log1p(np.abs(y)))


@pytest.mark.parametrize(
    ("design", "grid"),
    [
        (draw, {"n": [20], "shift": [5]}),
        (PoissonDesign({"x1": 1.0}), {"n": [20], "p": [4], "epsilon": [0.1], "y0": [5]}),
    ],
)
def test_a_new_measure_fits_nothing_again(design, grid, tmp_path):

    log = tmp_path / "calls"
    estimators = {"slow": functools.partial(counted, log=str(log))}
    measures = {"prediction_error": prediction_error}
    Study(design, grid, estimators, reps=20, out=tmp_path).run(1)
    calls = len(log.read_text())
    later = Study(design, grid, estimators, measures=measures, reps=20, out=tmp_path).run(1)
    assert len(log.read_text()) <= calls + 2  # one fit is repeated, to check the others
    fresh = Study(design, grid, estimators, measures=measures, reps=20, out=tmp_path / "b").run(1)
    columns = ["mse", "prediction_error"]
    pd.testing.assert_frame_equal(later.summary()[columns], fresh.summary()[columns])


def test_the_built_in_designs_name_their_outliers(tmp_path):
    def huge(X, y):
        return {"intercept": 0, "slopes": np.zeros(X.shape[1]), "outliers": y > 1000}

    for kind in ("scale", "point"):
        design = PoissonDesign({"x1": 0.5}, contamination=kind)
        grid = {"n": [60], "p": [2], "epsilon": [0.2], "y0": [100_000]}
        cell = Study(design, grid, {"huge": huge}, reps=5, out=tmp_path / kind).run(1).summary()
        assert cell[["outliers_found", "false_alarms"]].iloc[0].tolist() == [1, 0]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_further_outputs_of_r_are_stored(tmp_path):
    (source := tmp_path / "fit.R").write_text(
        "fit <- function(X, y, validation) list(coefficients = coef(lm(validation$y ~ "
        "validation$X)), outliers = c(1, 2), strength = 0.5, converged = FALSE)"
    )
    estimators = {"r": RFunction("fit", str(source)), "flags": first_rows_flagged}
    study = Study(draw, {"n": [40], "shift": [9]}, estimators, reps=3, out=tmp_path).run(1)
    r, python = (study.summary().set_index("estimator").loc[name] for name in estimators)
    assert r["mse"] == pytest.approx(python["mse"]) and r["unconverged"] == 3
    assert (r["strength"], r["outliers_found"], r["false_alarms"]) == (0.5, 0.5, 0)


def test_from_yaml_and_the_command_line(tmp_path):
    for folder in ("setting", "estimator"):
        (tmp_path / folder).mkdir()
    (tmp_path / "shifted.py").write_text(
        "import numpy as np\nfrom pmt.simulation import RegressionData\n"
        "def draw(rng, n, shift):\n"
        "    X, bad = rng.normal(size=(n, 2)), np.arange(n) < 3\n"
        "    y = np.where(bad, shift, rng.poisson(np.exp(2 + X[:, 0] / 2)))\n"
        "    return RegressionData(X, y, [2, 0.5, 0], outliers=bad)\n"
    )
    (tmp_path / "setting/shifted.yaml").write_text(
        "_target_: shifted.draw\ngrid: {n: [30, 60], shift: [200, 900]}"
    )
    out, pair = f"out={tmp_path}", "estimators=[mt_lasso,ml_lasso]"
    assert call("run", "--config-dir", tmp_path, "setting=shifted", pair, "reps=4", out) == 0
    asked = ["measure=[mse,fp]", "worst=shift", f"file={tmp_path / 'worst.csv'}"]
    assert call("table", out, *asked) == 0
    worst = pd.read_csv(tmp_path / "worst.csv").query("n == 60").set_index("estimator")["mse"]
    assert worst["mt_lasso"] < 0.1 < 1 < worst["ml_lasso"]
    for more in (["relative_to=ml_lasso"], ["measure=squared_error", "plot=box"]):
        assert call("figure", out, *more, f"file={tmp_path / 'figure.png'}") == 0


def test_a_cell_that_two_published_parts_hold_is_shown_once(tmp_path):
    design, grid = PoissonDesign({"x1": 0.5}), {"n": [30], "p": [2]}

    def study(out, **estimators):
        return Study(design, grid, estimators, reps=3, out=tmp_path / out).run(1)

    first, second = (study(k, ml=pmt.MLRegressor(alpha=float(k))) for k in ("0.1", "5"))
    shutil.copytree(second.report().parent, first.report().parent / "other")
    shown = study("mine", ls=least_squares).table(published=first.out).data
    assert shown["estimator"].tolist() == ["ls", "ml"]
    assert shown["mse"].iloc[1] == pytest.approx(first.summary()["mse"].item(), rel=1e-4)
