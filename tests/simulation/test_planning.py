"""Running to a wanted precision, solving for a factor, and finding one's shard."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rivals
from commands import ROOT, call
from scipy import stats

from pmt.exceptions import UserError
from pmt.simulation import Results, Study, precision

WELCH = ["--config-dir", ROOT / "examples", "setting=welch", "grid.sd=1", "n_jobs=1"]


def normal(rng, n=10, shift=0.0, sd=1.0):
    return rng.normal(shift, sd, n)


def t_test(y):
    return {"estimate": y.mean(), "std_error": y.std(ddof=1) / len(y) ** 0.5, "df": len(y) - 1}


def study_of(out, grid, reps, **options):
    return Study(normal, grid, {"t": t_test}, truth="shift", reps=reps, out=out, **options)


@pytest.mark.slow
def test_each_cell_stops_at_its_precision_however_the_work_was_done(tmp_path):
    grid, targets = {"sd": [0.5, 2, 3]}, {"bias": 0.025}
    with warnings.catch_warnings(action="error"):
        first = study_of(tmp_path / "a", grid, 5000).run(mcse=targets).summary()
        other = study_of(tmp_path / "b", grid, 5000)
        study_of(tmp_path / "b", grid, range(700, 900)).run()
        other.run(mcse=targets, shard="1/2").run(2, mcse=targets, shard="0/2")
        again = study_of(tmp_path / "b", grid, 5000).summary()  # in which no run was called
    pd.testing.assert_frame_equal(
        *(t.drop(columns=t.filter(like="seconds")) for t in (first, again))
    )
    assert (first["bias_mcse"] <= 0.025).all() and first["reps"][0] == 200
    np.testing.assert_allclose(first["reps"][1:], np.array([4, 9]) / 10 / 0.025**2, rtol=0.3)
    with pytest.warns(UserWarning, match="not assured in 1 cell, such as setting=study sd=3"):
        short = study_of(tmp_path / "a", grid, 1000).run(mcse=targets)
    assert short.summary()["reps"].max() == 1000
    assert short.run().summary()["reps"].eq(1000).all()


def test_a_rare_event_is_not_taken_for_a_precise_zero(tmp_path):
    study = Study(
        lambda rng: rng.random(), {}, {"rare": lambda u: {"hit": u < 1e-9}}, reps=9999, out=tmp_path
    )
    assert study.run(mcse={"hit": 0.002}).summary()["reps"].item() >= np.sqrt(2) / 0.002 - 50
    with pytest.raises(UserError, match="'coverage', which no cell has"):
        study.run(mcse={"coverage": 0.01})
    with pytest.raises(UserError, match="errors above 0"):
        study.run(mcse={"hit": 0})


@pytest.mark.parametrize(
    ("measure", "target", "exact"), [("coverage", 0.008, 0.95), ("mse", 0.05, 1)]
)
def test_stopping_biases_a_measure_by_little_of_its_error(measure, target, exact):
    draws, stops = np.random.default_rng(0).normal(size=(400, 3000)), np.full(400, 200)
    while True:
        kept = np.arange(3000) < stops[:, None]
        frame = pd.DataFrame(
            {"estimate": draws[kept], "std_error": 1, "study": np.nonzero(kept)[0]}
        )
        found = Results(frame, "study", truth=0).summary()
        shortfalls = precision.shortfall(found, measure, target)
        if (shortfalls <= 1).all():
            break
        stops = np.where(shortfalls > 1, list(map(precision.next_count, stops, shortfalls)), stops)
    assert abs(found[measure].mean() - exact) < 0.25 * target
    assert np.mean(abs(found[measure] - exact) < 2 * found[f"{measure}_mcse"]) > 0.9


def test_the_t_tests_sample_size_and_effect(tmp_path):
    study = study_of(tmp_path, {"n": [10], "shift": [0.5]}, 2000)
    (found,) = study.solve("n", measure="rejection", target=0.8, between=(5, 100)).itertuples()
    assert (found.shift, found.estimator) == (0.5, "t")
    assert found.lower <= 34 <= found.upper < found.lower + 6 and abs(found.n - 34) <= 1
    (found,) = (
        study_of(tmp_path, {"shift": [0]}, 600)
        .solve("shift", target=0.8, between=(0, 2), step=0.02)
        .itertuples()
    )
    power = stats.nct.sf(
        stats.t.isf(0.025, 9), 9, np.array([found.lower - 0.02, found.upper]) * 10**0.5
    )
    assert power[0] < 0.8 < power[1] < 0.9
    assert not list(tmp_path.glob("results/raw/[!_]*"))


def test_a_falling_measure_and_a_target_out_of_reach(tmp_path):
    study = study_of(tmp_path, {"n": [10], "sd": [1, 9]}, 200)
    with pytest.warns(
        UserWarning, match=r"width of t does not cross 1 between n=4 and 40, at sd=9"
    ):
        found = study.solve("n", measure="width", target=1, between=(4, 40))
    assert abs(found["n"][0] - 18) <= 1 and np.isnan(found["n"][1]) and found["lower"][1] == np.inf
    for arguments, message in {
        ("m", (1, 9)): "Unknown factor",
        ("n", (9, 1)): "two rising",
    }.items():
        with pytest.raises(UserError, match=message):
            study.solve(arguments[0], target=1, between=arguments[1])


def test_a_regression_is_planned_in_the_same_way(tmp_path):
    grid, estimators = {"n": 20, "p": 1, "noise": [1, 2]}, {"ls": rivals.least_squares}
    study = Study(rivals.Linear, grid, estimators, reps=3000, out=tmp_path)
    assert (study.run(mcse={"bias": 0.02}).estimates()["bias_mcse"] <= 0.02).all()
    study = Study(rivals.Linear, grid, estimators, reps=150, out=tmp_path)
    found = study.solve("n", measure="mse", target=0.1, between=(8, 136), step=4)
    np.testing.assert_allclose(found["n"], 2 * found["noise"] ** 2 / 0.1 + 3, rtol=0.3)


def test_both_from_the_command_line(tmp_path, capsys):
    study = [*WELCH, "n=5", "grid.effect=1", f"out={tmp_path}"]
    assert (
        call("run", *study, "reps=9000", "mcse.rejection=0.025")
        == call("status", f"out={tmp_path}")
        == 0
    )
    assert capsys.readouterr().out.count(" 0 missing") == 2
    assert call("table", "measure=rejection", f"file={tmp_path}/t.csv", f"out={tmp_path}") == 0
    assert pd.read_csv(tmp_path / "t.csv")["reps"].between(350, 500).all()
    assert call("solve", *study, "reps=200", "between=[4,20]", "estimator=student") == 0
    assert abs(pd.read_csv(tmp_path / "results/solved.csv")["n"].item() - 11) <= 2


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_ARRAY_TASK_ID": 2, "SLURM_ARRAY_TASK_MIN": 1, "SLURM_ARRAY_TASK_MAX": 4},
        {"SGE_TASK_ID": 3, "SGE_TASK_FIRST": 1, "SGE_TASK_LAST": 7, "SGE_TASK_STEPSIZE": 2},
    ],
)
def test_a_task_of_an_array_finds_its_shard_or_is_warned(tmp_path, monkeypatch, variables):
    study = study_of(tmp_path, {}, 8)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    with warnings.catch_warnings(action="error"):
        assert study.run(shard="auto").rows()["rep"].tolist() == [1, 5]
        study.run(shard="none")
    with pytest.warns(UserWarning, match="computes the whole study"):
        study.run()


def test_an_array_of_unknown_size_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PBS_ARRAY_INDEX", "3")
    with pytest.raises(UserError, match="shard=i/K"):
        study_of(tmp_path, {}, 8).run(shard="auto")
