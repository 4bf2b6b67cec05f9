"""The studies in examples/, against exact values."""

import re

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, call
from scipy import stats

from examples import binomial_intervals, cluster_trial, welch

GRID = (np.arange(300) + 0.5) / 300


def assert_agrees(summary, measure, exact):
    error = np.sqrt(exact * (1 - exact) / summary["reps"])
    assert (np.abs(summary[measure] - exact) < 4 * error + 2 / summary["reps"]).all()


def chi_squares(first, second):
    """Evenly spaced quantiles of two independent ones, for integrating over them."""
    return np.meshgrid(stats.chi2.ppf(GRID, first), stats.chi2.ppf(GRID, second))


def rejection(effect, spread, margin):
    return np.mean(stats.norm.sf(margin, effect, spread) + stats.norm.cdf(-margin, effect, spread))


def exact_t_test(row):
    m, n = 3 * row["n"], row["n"]
    u, v = chi_squares(m - 1, n - 1)
    a, b = u / (m - 1) / m, row["sd"] ** 2 * v / (n - 1) / n
    variance, df = a + b, (a + b) ** 2 / (a**2 / (m - 1) + b**2 / (n - 1))
    if row["estimator"].lower().startswith("student"):
        variance, df = (u + row["sd"] ** 2 * v) / (m + n - 2) * (1 / m + 1 / n), m + n - 2
    knots = np.geomspace(2, 100, 200)
    margin = np.interp(df, knots, stats.t.ppf(0.975, knots)) * np.sqrt(variance)
    return rejection(row["effect"], np.sqrt(1 / m + row["sd"] ** 2 / n), margin)


def test_student_against_welch(tmp_path):
    study = welch.study(1500, tmp_path).run()
    summary = study.summary()
    assert_agrees(summary, "rejection", summary.apply(exact_t_test, axis=1))
    variance = (1 / 3 + summary["sd"] ** 2) / summary["n"]
    for name, exact in {"bias": 0, "mse": variance, "empirical_se": np.sqrt(variance)}.items():
        assert (np.abs(summary[name] - exact) < 4 * summary[f"{name}_mcse"]).all(), name
    page = study.report(files=True).read_text()
    assert "Student t rejects a true null hypothesis too often in 3 of 6 cells" in page
    assert "Welch t rejects" not in page and page.index(">Size: ") < page.index(">Error: ")
    for name in ("zip", "lollipop_size", "nested_loop_size", "power"):
        assert (tmp_path / "figures" / f"{name}_welch.png").exists()
    for path in tmp_path.glob("results/tables/*.md"):
        assert not re.search(r"-0(\.0*)? \(|\bnan\b|n/a|\|  \|", path.read_text()), path


def test_the_same_from_yaml_in_shards(tmp_path):
    study = [
        "--config-dir",
        ROOT / "examples",
        "setting=welch",
        "n=5",
        "reps=120",
        "seed=0",
        f"out={tmp_path}",
    ]
    assert (
        call("run", *study, "shard=0/2", "n_jobs=2")
        == call("run", *study, "shard=1/2", "n_jobs=1")
        == 0
    )
    assert call("report", f"out={tmp_path}", "level=0.9", "n_jobs=1") == 0
    found = pd.read_csv(tmp_path / "results" / "summary.csv")
    expected = welch.study(120, tmp_path / "python").run().summary(0.9).query("n == 5")
    np.testing.assert_allclose(found[["bias", "coverage"]], expected[["bias", "coverage"]])
    assert "Student t" in (tmp_path / "results" / "report.html").read_text()
    which = ["grid.sd=3", "grid.effect=1", "estimator=welch", "rep=7", f"out={tmp_path}"]
    assert call("replay", *which) == 0 and (tmp_path / "results/replay/data.pickle").exists()


def test_binomial_intervals(tmp_path):
    def exact(row):
        n, chance = row["n"], row["chance"]
        method = getattr(binomial_intervals, row["estimator"].lower().replace("-", "_"))
        covers = [(i := method((k, n)))["lower"] <= chance <= i["upper"] for k in range(n + 1)]
        return stats.binom.pmf(range(n + 1), n, chance) @ covers

    study = binomial_intervals.study(2000, tmp_path).run()
    summary = study.summary()
    assert_agrees(summary, "coverage", coverage := summary.apply(exact, axis=1))
    assert summary.loc[0, ["n", "chance", "estimator"]].tolist() == [20, 0.05, "Wald"]
    assert round(coverage[0], 3) == 0.639
    for name, method in (("wilson", "wilson"), ("clopper_pearson", "exact")):
        own = getattr(binomial_intervals, name)((3, 20))
        np.testing.assert_allclose(
            [own["lower"], own["upper"]], stats.binomtest(3, 20).proportion_ci(method=method)
        )
    page = study.report(files=True).read_text()
    assert re.search(r"Wald covers the truth too rarely.*n = 20, chance = 0.05", page)
    assert "Power" not in page and "Size" not in page


@pytest.mark.slow
def test_cluster_trial(tmp_path):
    def exact(row):
        k, m, icc = row["clinics"], row["patients"], row["icc"]
        between, within = chi_squares(k - 2, k * (m - 1))
        variance = 1 + (m - 1) * icc  # of a clinic's mean, times m
        squares, df = variance * between, k - 2
        if row["estimator"] == "by patient":
            squares, df = squares + (1 - icc) * within, k * m - 2
        margin = stats.t.ppf(0.975, df) * np.sqrt(squares / df * 4 / (k * m))
        return rejection(row["effect"], np.sqrt(variance * 4 / (k * m)), margin)

    study = cluster_trial.study(400, tmp_path).run()
    summary = study.summary()
    assert_agrees(summary, "rejection", summary.apply(exact, axis=1))
    data = study.replay(0, estimator="by clinic", clinics=8, effect=0).data
    assert data["treated"].dtype == bool and data["clinic"].nunique() == 8
