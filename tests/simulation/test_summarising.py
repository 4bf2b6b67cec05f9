"""Measures against rsimsum's formulas, unconverged fits, and results from elsewhere."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from commands import call
from hypothesis import given, settings, strategies as st
from statsmodels.stats.anova import anova_lm

from pmt.exceptions import UserError
from pmt.simulation import Results, Study, summarise
from pmt.simulation.report import findings
from pmt.simulation.report.views import select
from pmt.simulation.summaries.summarising import Request


def two_methods(n, seed=0, bias=0.0):
    rng = np.random.default_rng(seed)
    a = rng.normal(0.5, 0.2, n)
    b = 0.5 + bias + 0.9 * (a - 0.5) + rng.normal(0, 0.15, n)
    errors = 0.2 * np.sqrt(rng.chisquare(20, 2 * n) / 20)
    columns = {"method": np.repeat(["a", "b"], n), "dataset": np.tile(np.arange(n), 2)}
    return pd.DataFrame(columns | {"estimate": np.append(a, b), "se": errors})


def test_the_measures_are_rsimsums():
    """The formulas are those of table 6 in Morris, White and Crowther (2019)."""
    frame = two_methods(n := 20_000, bias=0.03)
    a, b = (frame["estimate"][frame["method"] == name].to_numpy() for name in "ab")
    variances, found = frame["se"][n:] ** 2, summarise(frame, estimator="method", truth=0.5).iloc[1]
    empirical, model, gain = b.std(ddof=1), np.sqrt(variances.mean()), a.var() / b.var()
    mse, covered = np.mean((b - 0.5) ** 2), np.mean(abs(b - 0.5) <= 1.959964 * frame["se"][n:])
    mse_mcse = np.sqrt(np.sum(((b - 0.5) ** 2 - mse) ** 2) / (n * (n - 1)))
    of_ratio = np.sqrt(variances.var() / (4 * n * model**4) + 1 / (2 * (n - 1)))
    expected = {  # the value, its error, and how closely ours must agree with that
        "bias": (b.mean() - 0.5, empirical / n**0.5, 1e-9),
        "mse": (mse, mse_mcse, 1e-9),
        "rmse": (mse**0.5, mse_mcse / 2 / mse**0.5, 1e-9),
        "model_se": (model, np.sqrt(variances.var() / (4 * n * model**2)), 1e-9),
        "coverage": (covered, np.sqrt(covered * (1 - covered) / n), 1e-9),
        # rsimsum's errors of these assume normal estimates, and ours do not.
        "empirical_se": (empirical, empirical / np.sqrt(2 * (n - 1)), 0.03),
        "relative_precision": (
            gain - 1,
            2 * gain * np.sqrt((1 - np.corrcoef(a, b)[0, 1] ** 2) / (n - 1)),
            0.03,
        ),
        "model_se_error": (model / empirical - 1, model / empirical * of_ratio, 0.03),
        "median_bias": (np.median(b) - 0.5, np.sqrt(np.pi / 2 / n) * empirical, 0.15),
    }
    for name, (value, mcse, tolerance) in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-9), name
        assert found[f"{name}_mcse"] == pytest.approx(mcse, rel=tolerance), name


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 99))
def test_the_order_and_the_names_of_a_frame_do_not_matter(seed):
    frame = two_methods(30, seed).drop(index=[3, 41])
    mixed = frame.sample(frac=1, random_state=seed).rename(columns={"estimate": "theta"})
    first = Results(frame, [], "method", 0.5, columns={"rep": "dataset"})
    second = Results(
        mixed.assign(true=0.5),
        [],
        "method",
        "true",
        columns={"rep": "dataset", "estimate": "theta"},
    )
    one, other = (
        each.summary(reference="a").sort_values("estimator", ignore_index=True)
        for each in (first, second)
    )
    pd.testing.assert_frame_equal(one, other)
    wide = frame.pivot(index="dataset", columns="method", values="estimate").dropna()
    pair = first.paired("bias").iloc[0]
    assert pair["reps"] == 28 and pair["difference_mcse"] == pytest.approx(
        (wide["a"] - wide["b"]).sem()
    )


def test_ones_own_summary_has_a_bootstrap_error_that_can_be_paired():
    results = Results(two_methods(400), [], "method", 0.5)
    extra = {
        "again": lambda rows: rows.estimate.mean(),
        "q90": lambda rows: rows.estimate.quantile(0.9),
    }
    found = results.summary(extra=extra)
    np.testing.assert_allclose(found["again_mcse"], found["mean_mcse"], rtol=0.15)
    assert found["q90"][0] == pytest.approx(0.5 + 1.2816 * 0.2, abs=3 * found["q90_mcse"][0])
    errors = [
        results.paired(name, extra=extra)["difference_mcse"].item() for name in ("again", "mean")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)
    with pytest.raises(UserError, match=r"The summary odd fails\. AttributeError"):
        results.summary(extra={"odd": lambda rows: rows.absent})


def test_unconverged_fits_are_kept_dropped_or_dropped_for_all(tmp_path):
    def shaky(y):
        return {"estimate": y.mean(), "std_error": 9e3 if y[0] > 1 else 0.5, "converged": y[0] <= 1}

    estimators = {"shaky": shaky, "first": lambda y: y[0]}
    study = Study(
        lambda rng: rng.normal(size=4), {}, estimators, truth=0, reps=100, out=tmp_path
    ).run()
    first = study.rows().query("estimator == 'first'")["estimate"]
    good = int((first <= 1).sum())
    for rule, (used, words) in {
        "keep": ([100, 100], "are kept"),
        "drop": ([good, 100], "are left out"),
        "common": ([good, good], "every estimator converged"),
    }.items():
        found = study.summary(unconverged=rule)
        assert found["used_reps"].tolist() == used and found["reps"].eq(100).all()
        assert (found["model_se"][0] > 1000) == (rule == "keep") and set(
            found["unconverged_rule"]
        ) == {rule}
        assert found["mean"][1] == pytest.approx(first[(first <= 1) | (rule != "common")].mean())
        assert study.paired(unconverged=rule)["reps"].item() == used[0]
        assert words in study.table("mse", unconverged=rule).caption
        assert words in study.figure("mse", unconverged=rule).get_suptitle().replace("\n", " ")


def test_the_analysis_of_variance_is_statsmodels():
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product(
        [[1, 2, 3], ["x", "y"], ["a", "b"], range(5)], names=["n", "law", "estimator", "rep"]
    )
    frame = cells.to_frame(index=False).query("n + (law == 'x') < 4")
    frame["estimate"] = frame["n"] * (frame["estimator"] == "a") + rng.normal(size=len(frame))
    results = Results(frame, ["n", "law"], truth=0)
    found = results.anova("bias").set_index("source")
    fit = smf.ols("bias ~ C(n) + law + estimator", results.summary()).fit()
    np.testing.assert_allclose(found["sum_of_squares"][:3], anova_lm(fit)["sum_sq"][:3])
    assert found["share"].sum() == pytest.approx(1) and found["df"].sum() == 9
    assert found["sum_of_squares"][3:].sum() == pytest.approx(fit.ssr)


def test_a_clear_bias_is_found_and_sound_methods_are_seldom_accused():
    def said(frame):
        summary = Results(frame, [], "method", 0.5)._summarise(Request(tables=()))
        return " ".join(findings.on_terms(select(summary)))

    text = said(two_methods(1600, bias=0.05))
    assert text.startswith("b is biased, by 0.0") and "No cell shows a clear bias for a." in text
    assert sum("is biased" in said(two_methods(40, seed)) for seed in range(60)) <= 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"by": ["size"]}, "Unknown column 'size'"),
        ({"estimator": None}, "repeats a replication"),
        ({"columns": {"std_error": "method"}}, "must hold numbers"),
        ({"columns": {"p_value": "dataset"}}, "Row 2 of the frame.*p_value outside"),
        ({"columns": {"theta": "estimate"}}, "Unknown key of columns"),
    ],
)
def test_a_frame_that_makes_no_sense_is_refused(change, message):
    with pytest.raises(UserError, match=message):
        summarise(two_methods(5), **{"estimator": "method", "columns": {"rep": "dataset"}} | change)


def test_a_file_from_elsewhere_gets_a_report(tmp_path, unrendered):
    frame = two_methods(50).assign(n=lambda rows: rows["dataset"] % 2, note="fine")
    frame.loc[0, ["estimate", "se"]] = np.nan
    frame.to_csv(path := tmp_path / "theirs.csv", index=False)
    options = [
        f"frame.path={path}",
        "frame.by=[n]",
        "frame.estimator=method",
        "frame.truth=0.5",
        f"out={tmp_path}",
    ]
    for _ in range(2):
        assert (
            call(
                "report",
                *options,
                "frame.outputs=[note]",
                "paired=[coverage]",
                "anova=[rmse]",
                "files=true",
            )
            == 0
        )
    assert pd.read_csv(tmp_path / "results/summary.csv")["failures"].tolist() == [1, 0, 0, 0]
    names = {path.stem for path in tmp_path.glob("results/tables/*.tex")}
    assert {"texts_theirs", "paired_coverage_theirs", "anova_rmse_theirs"} <= names
    assert not (tmp_path / "unpublished").exists()
    assert call("figure", *options, "plot=zip", f"file={tmp_path}/zip.svg") == 0
