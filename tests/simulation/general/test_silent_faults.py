"""Studies that could give a wrong number with no warning."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

from pmt.simulation import Results, Study, summarise
from pmt.simulation.report import overview
from pmt.simulation.summaries.summarising import Request


def normal(rng, n):
    return rng.normal(size=n)


def run(tmp_path, design, estimators, grid=None, **options):
    study = Study(design, grid or {"n": [25]}, estimators, out=tmp_path, **options)
    return study.run(verbose=False)


def sections(study):
    return overview.sections(study._summarise(Request()), [study.name])


@pytest.mark.parametrize("order", [("mean", "sd"), ("sd", "mean"), ("sd",)])
def test_no_estimator_can_edit_what_the_design_keeps(tmp_path, order):
    series = np.random.default_rng(0).normal(10, 1, 300)
    before = series.copy()

    def window(rng, n):
        return {"x": series[(start := rng.integers(len(series) - n)) : start + n]}

    def sd(data):
        mean = data["x"].mean()
        data["x"] -= mean
        return {"estimate": mean}

    estimators = {"mean": lambda data: data["x"].mean(), "sd": sd}
    study = run(tmp_path, window, {name: estimators[name] for name in order}, reps=100)
    np.testing.assert_allclose(study.summary()["mean"], 10, atol=0.2)
    np.testing.assert_array_equal(series, before)


def test_an_infinite_estimate_keeps_its_test(tmp_path):
    def fisher(events):
        test = stats.fisher_exact([[k, 20 - k] for k in events])
        return {"estimate": test.statistic, "p_value": test.pvalue}

    def design(rng, n):
        return rng.binomial(n, [0.3, 0.05])

    study = run(tmp_path, design, {"Fisher": fisher}, {"n": [20]}, null_value=1, reps=600)
    cell = study.summary().iloc[0]
    assert cell["rejection"] == pytest.approx(0.446, abs=3 * cell["rejection_mcse"])
    assert cell["rejection_reps"] == cell["estimate_reps"] == 600 and cell["mean"] == np.inf


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (lambda rng, n: np.random.default_rng(42).normal(size=n), "the same sample from every"),
        (lambda rng, n: np.random.default_rng().normal(size=n), "a source of its own"),
    ],
)
def test_a_design_that_ignores_its_generator_is_named_in_run_and_summary(tmp_path, design, words):
    with pytest.warns(UserWarning, match=words):
        study = run(tmp_path, design, {"mean": np.mean}, truth=0, reps=5)
    with pytest.warns(UserWarning, match=words):
        study.summary()


def test_a_design_with_few_possible_samples_is_not_accused(tmp_path):
    with warnings.catch_warnings(action="error"):
        run(tmp_path, lambda rng, n: rng.binomial(n, 0.002), {"count": float}, reps=5).summary()


def test_a_measure_from_some_fits_says_so_everywhere(tmp_path):
    def fragile(y):
        return {"estimate": y.mean(), "std_error": np.nan if abs(y.mean()) > 0.2 else 0.2}

    study = run(tmp_path, normal, {"fragile": fragile}, truth=0, reps=300)
    basis = f"{study.rows()['std_error'].count()} of 300"
    found = {section.title.partition(":")[0]: section for section in sections(study)}
    assert all(basis in line for line in found["Findings"].text.splitlines() if "bias" not in line)
    assert all(basis in item.caption for k in ("Size", "Coverage") for item in found[k].items)
    assert basis in study.figure("coverage").get_suptitle()
    assert basis not in study.figure("bias").get_suptitle()


def test_a_term_that_is_given_only_when_selected_says_so(tmp_path):
    def selecting(y):
        terms = {"a": y[0]} | ({"b": y[1]} if abs(y[1]) > 1.96 else {})
        return [{"term": k, "estimate": value, "std_error": 1.0} for k, value in terms.items()]

    study = run(tmp_path, normal, {"selecting": selecting}, truth=0, reps=300)
    selected = (study.rows()["term"] == "b").sum()
    assert f"among the {selected} of 300 replications" in sections(study)[1].text


@pytest.mark.parametrize("draw", ["normal", "exponential", "uniform"])
def test_monte_carlo_errors_are_the_spread_of_repeated_studies(draw):
    y = getattr(np.random.default_rng(0), draw)(size=(300 * 400, 3)) + (draw == "normal")
    outputs = {"estimate": y.mean(axis=1), "std_error": y.std(axis=1, ddof=1) / 3**0.5}
    frame = pd.DataFrame(outputs).assign(study=np.arange(300).repeat(400), method="mean")
    frame = pd.concat([frame.assign(estimate=np.median(y, axis=1), method="median"), frame])
    results = Results(frame, "study", "method", 0.8)
    table = results.summary().query("estimator == 'mean'")
    for name in ("empirical_se", "coverage", "median_bias", "rmse", "model_se_error"):
        pairs = results.paired(name)
        table = table.assign(
            **{f"{name} {k}": pairs[k].array for k in ("difference", "difference_mcse")}
        )
    for name in (name for name in table if f"{name}_mcse" in table):
        stated = np.sqrt(np.mean(table[f"{name}_mcse"] ** 2))
        assert table[name].std() / stated == pytest.approx(1, abs=0.16), name


def test_the_error_of_the_empirical_se_allows_for_kurtosis():
    samples = np.random.default_rng(0).lognormal(0, 0.7, (400, 2000))
    frame = pd.DataFrame({"estimate": samples.ravel(), "study": np.arange(400).repeat(2000)})
    table = summarise(frame, "study")
    stated = np.sqrt(np.mean(table["empirical_se_mcse"] ** 2))
    assert table["empirical_se"].std() / stated == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_second_run_has_the_folder_and_the_modules_of_its_own_time(tmp_path, monkeypatch):
    def from_file(y):
        with open("value.txt") as file:
            return float(file.read())

    for value in (1.0, 2.0):
        (folder := tmp_path / str(value)).mkdir()
        (folder / "value.txt").write_text(str(value))
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "path", [str(folder), *sys.path])
        study = Study(normal, {"n": [2, 3]}, {"file": from_file}, reps=40, out=folder)
        assert set(study.run(2, verbose=False).rows()["estimate"]) == {value}


@pytest.mark.parametrize("seed", range(5))
def test_a_zip_plots_sample_has_the_misses_of_each_side_in_proportion(seed):
    estimates = np.random.default_rng(seed).normal(size=1500)
    results = Results(pd.DataFrame({"estimate": estimates, "std_error": 1}), truth=0)
    sample = results._summarise(Request()).intervals
    for rows, count in (
        (sample[sample["upper"] < 0], np.sum(estimates < -1.959964)),
        (sample[sample["lower"] > 0], np.sum(estimates > 1.959964)),
    ):
        assert rows["interval_reps"].sum() == pytest.approx(count)
        assert abs(len(rows) - count / 15) <= 0.5


@pytest.mark.parametrize("levels", [[False, 0], [None, "none"], [2**53, 2**53 + 1], [True, 1, "1"]])
def test_levels_that_look_alike_stay_apart(tmp_path, levels, unrendered):
    def design(rng, level):
        return [repr(k) for k in levels].index(repr(level)) + 1e-6 * rng.random()

    study = run(tmp_path, design, {"place": float}, {"level": levels}, truth=0, reps=3)
    summary = study.summary()
    assert sorted(summary["mean"].round()) == list(range(len(levels)))
    assert summary["level"].nunique() == len(levels)
    assert study.rows().groupby("level", dropna=False).ngroups == len(levels)
    study.report(files=True)
    assert len(pd.read_csv(tmp_path / "results" / "tables" / "error_study.csv")) == len(levels)


@pytest.mark.parametrize("name", ["term", "setting", "n", "estimator", "rep"])
def test_an_estimator_may_be_named_like_a_column(tmp_path, name, unrendered):
    def terms(y):
        return [{"term": term, "estimate": y.mean(), "p_value": 0.5} for term in "ab"]

    study = run(tmp_path, normal, {name: terms, "other": terms}, {"n": [2, 3]}, truth=0, reps=3)
    assert len(study.paired()) == 4 and study.report().exists()


def test_dollar_signs_in_a_name_are_no_mathematics(tmp_path):
    study = run(tmp_path, normal, {"mean": np.mean}, truth=0, reps=3, name="from $5_^ to $10")
    FigureCanvasAgg(figure := study.figure("bias")).draw()
    assert "from $5_^ to $10" in figure.get_suptitle() and study.report().exists()
