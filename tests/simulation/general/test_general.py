"""Any design, any output: what is stored and measured, and what happens when things go wrong."""

import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, call, files
from hypothesis import given, settings, strategies as st
from scipy import stats
from scipy.stats import qmc

from pmt.exceptions import UserError
from pmt.simulation import Study, summarise
from pmt.simulation.define.outputs import rows_of


def normal(rng, n=8, mu=0.0):
    return rng.normal(mu, 1, n)


def t_interval(data):
    return {"estimate": data.mean(), "std_error": stats.sem(data), "df": len(data) - 1}


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.sampled_from([0.8, 0.95]), st.floats(0.1, 3))
def test_the_measures_follow_their_definitions(seed, level, truth):
    samples = np.random.default_rng(seed).normal(truth + 0.2, 1, (50, 6))
    test, (b, se) = stats.ttest_1samp(samples, 0, axis=1), (samples.mean(1), stats.sem(samples, 1))
    low, high = test.confidence_interval(level)
    frame = pd.DataFrame({"estimate": b, "std_error": se, "df": test.df})
    found = summarise(frame, truth=truth, level=level).iloc[0]
    covered = np.mean((low < truth) & (truth < high))
    expected = {
        "bias": b.mean() - truth,
        "bias_mcse": stats.sem(b),
        "relative_bias": b.mean() / truth - 1,
        "empirical_se_mcse": b.std(ddof=1) * np.sqrt((stats.kurtosis(b) / 50 + 2 / 49) / 4),
        "model_se": np.sqrt(np.mean(se**2)),
        "model_se_mcse": np.sqrt(np.var(se**2, ddof=1) / (4 * 50 * np.mean(se**2))),
        "mse_mcse": stats.sem((b - truth) ** 2),
        "coverage": covered,
        "coverage_mcse": np.sqrt(covered * (1 - covered) / 50),
        "bias_eliminated_coverage": np.mean((low < b.mean()) & (b.mean() < high)),
        "rejection": np.mean(test.pvalue < 1 - level),
        "width": np.mean(high - low),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("result", "rows"),
    [
        (np.float32(2), [{"estimate": 2}]),
        (pd.Series({"p.value": 0.5, "steps": 3}), [{"p_value": 0.5, "steps": 3}]),
        (
            pd.DataFrame({"coef": [1, 2]}, ["a", "b"]),
            [{"estimate": 1, "term": "a"}, {"estimate": 2, "term": "b"}],
        ),
        (
            {"term": ["a", "b"], "estimate": np.array([1, 2]), "df": 9},
            [{"term": "a", "estimate": 1, "df": 9}, {"term": "b", "estimate": 2, "df": 9}],
        ),
        ({"estimate": 1, "how": "exact"}, [{"estimate": 1, "text:how": "exact"}]),
        ({"lower": 0, "upper": np.inf, "hit": True}, [{"lower": 0, "upper": np.inf, "hit": 1}]),
    ],
)
def test_forms_of_output(result, rows):
    assert rows_of(result, str) == rows


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "not a NoneType"),
        ((1.0, 0.2), "not a tuple"),
        (np.nan, "no estimate"),
        ({"estimate": [1, 2]}, "must be one number"),
        ({"p_value": 5}, "from 0 to 1"),
        ({"estimate": 1, "std_error": -1}, "at least 0"),
        ({"lower": 2, "upper": 1}, "above the upper"),
        ({"estimate": 1, "lower": 0}, "only one limit"),
        (pd.DataFrame({"estimate": [1, 2]}), "term"),
    ],
)
def test_output_that_makes_no_sense_is_a_failure(result, message):
    with pytest.raises((TypeError, ValueError, FloatingPointError), match=message):
        rows_of(result, str)


def test_terms_truths_levels_and_names_that_the_store_uses(tmp_path, capsys):
    def draw(rng, df, shift):
        return pd.DataFrame({"a": rng.standard_t(df, 30) + shift, "b": rng.normal(size=30)})

    def means(data):
        return pd.DataFrame({"estimate": data.mean(), "std_error": data.sem(), "shift": 7})

    def study(truth):
        grid = {"df": [5, 50], "shift": 2}
        return Study(
            draw,
            grid,
            {"two means / z": means},
            truth=truth,
            reps=200,
            name="my study",
            out=tmp_path,
        )

    table = study({"a": "shift", "b": 0}).run().summary()
    assert table["term"].tolist() == list("abab") and table["truth"].tolist() == [2, 0, 2, 0]
    assert table["design_df"].tolist() == [5, 5, 50, 50] and table["output_shift"].eq(7).all()
    assert table["reps"].eq(200).all() and table["coverage"].between(0.88, 0.99).all()
    other = study(lambda shift: {"a": shift + 1}).run()
    assert "to compute: 0," in capsys.readouterr().out
    np.testing.assert_allclose(other.summary()["bias"], table["bias"] - [1, np.nan, 1, np.nan])
    ratio = other.summary(level=0.5)["width"] / table["width"]
    np.testing.assert_allclose(ratio, stats.norm.ppf(0.75) / stats.norm.ppf(0.975))
    assert other.report().exists() and len(other.rows()) == 800
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    for plot in ("curves", "lollipop", "nested_loop", "zip"):
        assert other.figure("coverage", plot=plot).axes


def test_own_limits_do_not_silently_take_another_level(tmp_path):
    own = {"own": lambda data: {"lower": data.min(), "upper": data.max()}}
    study = Study(normal, {}, own, truth="mu", reps=50, out=tmp_path).run()
    with pytest.warns(UserWarning, match="their own"):
        assert study.summary(0.5)["coverage"].item() > 0.9
    with pytest.raises(UserError, match="level=95"):
        study.summary(95)


def test_estimators_cannot_disturb_each_other_and_the_split_does_not_matter(tmp_path):
    def vandal(data):
        data[:] = 0
        warnings.simplefilter("ignore")
        return np.random.normal()  # noqa: NPY002

    def resampled(data, rng):
        warnings.warn(f"about {data[0]}", stacklevel=1)
        return rng.choice(data) + np.random.normal()  # noqa: NPY002

    alone = Study(normal, [{"n": 5}], {"r": resampled}, reps=30, out=tmp_path / "a").run()
    both = Study(normal, {"n": [3, 5]}, {"v": vandal, "r": resampled}, reps=30, out=tmp_path / "b")
    rows = both.run(2, shard="1/3").run().rows().query("estimator == 'r' and n == 5")
    assert rows["estimate"].tolist() == alone.rows()["estimate"].tolist()
    assert both.summary()["warnings"].tolist() == [0, 30, 0, 30] and rows["estimate"].is_unique
    assert both.replay(4, n=5, estimator="r").output == rows["estimate"].iloc[4]
    both.report(files=True)
    assert pd.read_csv(tmp_path / "b/results/tables/messages.csv")["fits"].tolist() == [60]


@pytest.mark.slow
def test_among_many_quick_fits_only_the_guilty_fail(tmp_path):
    def troubled(data, how):
        if data[0] > 2.9:
            {"crash": lambda: os.kill(os.getpid(), signal.SIGKILL), "hang": lambda: time.sleep(99)}[
                how
            ]()
        return data[0]

    def fragile(rng):
        return normal(rng) if (data := rng.normal(size=2))[1] < -3 and 1 / 0 else data

    estimators = {how: partial(troubled, how=how) for how in ("crash", "hang")}
    study = Study(
        fragile, {}, estimators | {"plain": lambda data: data[0]}, reps=2000, out=tmp_path
    )
    rows = study.run(timeout=1).rows().set_index(["estimator", "rep"])
    plain = rows.loc["plain"]
    guilty, undrawn = plain["estimate"] > 2.9, plain["status"] == "failed"
    assert guilty.any() and plain["message"][undrawn].str.contains("In the design").any()
    for how, word in (("crash", "SIGKILL"), ("hang", "Timeout")):
        own = rows.loc[how]
        pd.testing.assert_series_equal(own["estimate"], plain["estimate"].mask(guilty))
        assert own["message"][guilty].str.contains(word).all()
    assert "left out of every measure" in study.report().read_text()


def test_many_replications_take_few_files_and_no_solver(tmp_path):
    code = (
        "import sys; from pmt.simulation import Study\n"
        "study = Study(lambda rng: rng.random(), {}, {'x': float}, truth=0.5, reps=20_000)\n"
        "row = study.run(shard='0/2').run(shard='1/2').summary().iloc[0]\n"
        "assert row['reps'] == 20_000 and abs(row['mse'] - 1 / 12) < 4 * row['mse_mcse']\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert len(files(tmp_path)) < 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"size": [1]}}, "unexpected keyword argument 'size'"),
        ({"truth": "m"}, "Did you mean 'mu'"),
        ({"estimators": {"two": lambda X, y: 0}}, "missing a required argument: 'y'"),
        ({"grid": {"n": [np.mean]}}, "make its name the level"),
        ({"grid": {"n": -1}}, "The design fails .*n=-1.*negative dimensions"),
        ({"coefficients": "all"}, "only for a regression study"),
    ],
)
def test_a_mistake_is_named_before_anything_is_stored(tmp_path, arguments, message):
    with pytest.raises(UserError, match=message):
        Study(
            **{"design": normal, "grid": {}, "estimators": {"t": t_interval}, "out": tmp_path}
            | arguments
        ).run()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_dask_and_a_store_that_holds_both_kinds(tmp_path):
    common = ["reps=4", f"out={tmp_path}"]
    general = [
        "--config-dir",
        ROOT / "examples",
        "setting=welch",
        "n=5",
        "backend=dask",
        "n_jobs=1",
    ]
    assert (
        call("run", *general, *common) == 0
        and len(stored_rows := pd.read_parquet(tmp_path / "results/raw")) == 32
    )
    assert stored_rows["status"].eq("ok").all()
    regression = ["setting=AMR", "p=10", "n=50", "epsilon=0", "estimator=ml_lasso", "n_jobs=1"]
    assert call("run", *regression, *common) == call("report", f"out={tmp_path}", "n_jobs=1") == 0
    assert len(pd.read_csv(tmp_path / "results/general/summary.csv")) == 8
    assert len(pd.read_csv(tmp_path / "results/summary.csv")) == 1


def test_the_generator_serves_libraries_that_spawn_or_copy_it(tmp_path):
    def draw(rng):
        parts = rng.spawn(2)[1].random(), qmc.Sobol(1, seed=rng).random(1).item()
        return *parts, pickle.loads(pickle.dumps(rng)).random(), stats.uniform.rvs(random_state=rng)

    outputs = {"all": lambda data: dict(zip("abcd", data, strict=True))}
    rows = Study(draw, {}, outputs, reps=300, out=tmp_path).run().rows()
    assert all(stats.kstest(rows[name], "uniform").pvalue > 1e-3 for name in "abcd")
