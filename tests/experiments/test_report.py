import re
import shutil

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, call, run, stored

from experiments.paper.claims import Evidence, judge, read_rules
from pmt.reporting.numbers import with_error
from pmt.simulation.regression.statistics import CELL
from pmt.simulation.summaries.summary import Summary

AMR = ["setting=AMR", "p=10", "y0=[5,100]"]


def report(out, *arguments):
    assert call("report", f"out={out}", "n_jobs=1", *arguments) == 0
    return pd.read_csv(out / "results" / "summary.csv")


def test_a_subset_from_run_to_page(tmp_path, capsys):
    rows = run(tmp_path, *AMR).query("y0 == 100")
    cell = report(tmp_path).query("y0 == 100").set_index("estimator")
    mt, ml = (rows[rows["estimator"] == name].to_dict("list") for name in ("mt_lasso", "ml_lasso"))
    errors, sizes = np.array(mt["squared_error"]), np.array(ml["size"])
    assert cell.loc["mt_lasso", "mse"] == pytest.approx(errors.mean())
    assert cell.loc["mt_lasso", "mse_mcse"] == pytest.approx(errors.std(ddof=1) / 6**0.5)
    assert cell.loc["ml_lasso", "size_mad"] == np.median(np.abs(sizes - np.median(sizes)))
    pair = pd.read_csv(tmp_path / "results" / "paired.csv").set_index(
        ["y0", "estimator", "against"]
    )
    pair, gaps = pair.loc[100, "mt_lasso", "ml_lasso"], errors - ml["squared_error"]
    assert pair["difference_mcse"] == pytest.approx(gaps.std(ddof=1) / 6**0.5, rel=1e-5)
    assert pair["ratio"] == pytest.approx(errors.sum() / sum(ml["squared_error"]), rel=1e-5)

    tables = tmp_path / "results" / "tables"
    for name in ("clean_mse", "selection_lasso_AMR_p10", "tuning_lasso_AMR_p10", "verdicts"):
        assert {path.suffix for path in tables.glob(f"{name}.*")} == {".csv", ".md", ".tex"}
    verdicts = pd.read_csv(tables / "verdicts.csv")["verdict"]
    assert set(verdicts) == {"too few replications", "no data"}
    assert "oracle" not in (tables / "clean_mse.md").read_text()
    page = (tmp_path / "results" / "report.html").read_text()
    assert page.count("<img") == len(list(tmp_path.glob("figures/*.pdf"))) == 5
    assert page.index("In AMR the covariates") < page.index("MT resists outlying responses")
    ratios = pd.read_csv(tables / "over_oracle.csv").set_index("estimator")
    mse = pd.read_csv(tmp_path / "results" / "summary.csv").pivot(
        index=CELL, columns="estimator", values="mse"
    )
    worst = (mse["ml_lasso"] / mse["oracle"]).max()
    assert ratios.loc["ml_lasso", "worst"] == pytest.approx(worst, rel=1e-4)
    assert "6 replications" in page and not re.search(
        r'(src|href)="(?!data:|#)|\bnan\b(?![+/])', re.sub(r"base64,[^\"]*", "", page)
    )

    assert call("verify", *AMR, "n=50", "n_jobs=1", f"out={tmp_path}") == 0
    recorded = pd.read_csv(path := tmp_path / "results" / "verify.csv")
    recorded.assign(squared_error=recorded["squared_error"] * 1.01).to_csv(path, index=False)
    assert call("verify", *AMR, "n=50", "n_jobs=1", f"out={tmp_path}") == 1
    assert "FAILED" in capsys.readouterr().out

    shutil.rmtree(tmp_path / "results" / "raw")
    shutil.rmtree(tmp_path / "figures")
    report(tmp_path, "summarise=false")
    assert (tmp_path / "results" / "report.html").read_text() == page


@pytest.mark.usefixtures("unrendered")
def test_stale_figures_go_and_other_files_stay(tmp_path):
    run(tmp_path, *AMR, "estimator=ml_ridge", "reps=1")
    report(tmp_path)
    assert (tmp_path / "figures" / "mse_ridge_AMR_p10.pdf").exists()
    (tmp_path / "figures" / "mine.png").touch()
    run(tmp_path, *AMR, "estimator=oracle", "epsilon=0", "seed=1")
    assert list(report(tmp_path)["estimator"]) == ["oracle"]
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["mine.png"]


def test_the_theory_studies(tmp_path):
    small = ["reps=2", "n=[60,120]", "p=90", "epsilon=0.1", "y0=100", "n_jobs=1"]
    settings = "setting=[growing_n,breakdown_low,penalties,unseen_weak,AVY_far]"
    assert call("run", "--config-name", "theory", settings, *small, f"out={tmp_path}") == 0
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    names = {path.stem.removeprefix("theory_") for path in tmp_path.glob("figures/*.png")}
    assert names == {"rate", "selection", "coverage", "breakdown", "far"} | {
        name + ending for name in ("penalties", "unseen") for ending in ("", "_selection")
    }
    assert stored(tmp_path).query("setting == 'growing_n'")["coverage"].between(0, 1).all()
    assert not (tmp_path / "results" / "summary.csv").exists()


def test_the_study_of_families(tmp_path):
    settings = "setting=[family_gaussian,family_gamma,family_events_20,family_typos]"
    small = ["reps=3", "p=8", "n_jobs=1", f"out={tmp_path}"]
    assert call("run", "--config-name", "families", settings, *small) == 0
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    table = pd.read_csv(tmp_path / "results/tables/families.csv").query("estimator == 'mt_gamma'")
    errors = stored(tmp_path).groupby(["estimator", "epsilon"])["squared_error"].mean()
    assert list(table["ratio"]) == pytest.approx(
        list(errors["mt_gamma"] / errors["ml_gamma"]), rel=1e-4
    )
    assert (tmp_path / "figures/families.png").exists()
    assert not (tmp_path / "results" / "summary.csv").exists()


@pytest.mark.parametrize("change", ["reps=1", "seed=1", "p=12", "estimator.ml_ridge.tol=0.001"])
@pytest.mark.usefixtures("unrendered")
def test_results_that_the_store_cannot_rebuild_are_kept(tmp_path, capsys, change):
    def contents():
        paths = [*tmp_path.glob("figures/*"), *tmp_path.glob("results/*.*")]
        return {path: path.read_bytes() for path in [*paths, *tmp_path.glob("results/tables/*")]}

    run(tmp_path, *AMR, "estimator=ml_ridge", "reps=2")
    report(tmp_path)
    published = contents()
    shutil.rmtree(tmp_path / "results" / "raw")
    run(tmp_path, *AMR, "estimator=ml_ridge", "reps=2", change)
    report(tmp_path)
    assert contents() == published and (tmp_path / "unpublished/results/report.html").exists()
    assert str(tmp_path / "unpublished") in capsys.readouterr().out
    report(tmp_path, "overwrite=true")
    assert contents() != published


def test_nothing_to_report(tmp_path, capsys):
    assert call("report", f"out={tmp_path}") == 2
    assert "experiments.run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("growth", "bounded", "unbounded"),
    [
        ([1, 1], "reproduced", "not reproduced"),
        ([1, 9], "partly", "partly"),
        ([2, 9], "not reproduced", "reproduced"),
    ],
)
def test_verdicts_follow_the_evidence(growth, bounded, unbounded):
    rows = [
        ("far", n, 10, 0.1, y0, estimator, mse, 0.01)
        for estimator in ("mt_lasso", "ml_lasso")
        for n, factor in zip((100, 400), growth, strict=True)
        for y0, mse in ((1e4, 1), (1e6, factor))
    ]
    cells = pd.DataFrame(rows, columns=[*CELL, "estimator", "mse", "mse_mcse"])
    cells = cells.assign(reps=100, failures=0, unconverged=0)
    theory = Summary(cells, {}, {"settings": {"far": {"study": {"figure": "far"}}}})
    verdicts = judge(read_rules(), Evidence(None, theory, None, None))[0]["verdict"]
    assert list(verdicts[:3]) == [bounded, unbounded, "no data"]


def test_the_rules_follow_the_papers_words():
    cells = [("AMR", 50, 1600, 0.1, y0, "mt_lasso", mse) for y0, mse in ((0, 2), (5, 4), (100, 3))]
    cells += [("AMR", n, 1600, 0, 0, "mt_lasso", mse) for n, mse in ((50, 2), (200, 1))]
    cells = pd.DataFrame(cells, columns=[*CELL, "estimator", "mse"])
    pairs = pd.DataFrame(
        [("AVY", 100, 50, 0.1, y0, gap, 1 + gap) for y0, gap in ((0, 1), (20, 0.5), (400, -0.5))],
        columns=[*CELL, "difference", "ratio"],
    )
    pairs = pairs.assign(estimator="mt_ridge", against="ml_ridge", reps=100)
    study = Summary(
        cells.assign(mse_mcse=0.01, reps=100, failures=0, unconverged=0),
        {"mse": pairs.assign(difference_mcse=0.01, ratio_mcse=0.01)},
        {},
    )
    rules = read_rules()
    verdicts = judge(rules, Evidence(study, None, None, None))[0]
    passed = verdicts["passed"].groupby([claim["rule"] for claim in rules["claims"]]).first()
    assert list(passed[["increasing", "improves", "no_worse"]]) == ["1 of 1", "1 of 1", "1 of 2"]


def test_our_estimators_have_a_part_and_a_page_of_their_own(tmp_path, unrendered):
    cells = ["setting=AMR", "p=10", "n=50", "epsilon=0", "reps=2", "n_jobs=1", f"out={tmp_path}"]
    assert call("run", *cells) == call("run", "--config-name", "beyond", *cells) == 0
    assert report(tmp_path)["estimator"].nunique() == 6
    paper, ours = (
        (tmp_path / "results" / page).read_text() for page in ("report.html", "beyond/report.html")
    )
    assert "robust count" in ours and "robust count" not in paper and "ML ridge" not in ours
    assert stored(tmp_path).groupby("estimator").size().eq(2).all()  # nothing was fitted twice


def test_very_robust_is_judged_against_the_clean_cell():
    rows = [
        (setting, 100, 10, epsilon, y0, "mt_lasso", mse, 0.01)
        for setting, worst in (("AVY", 6.2), ("AMR", 5.8))
        for epsilon, y0, mse in ((0, 0, 2), (0.1, 5, 2.5), (0.1, 100, worst))
    ]
    cells = pd.DataFrame(rows, columns=[*CELL, "estimator", "mse", "mse_mcse"])
    study = Summary(cells.assign(reps=100, failures=0, unconverged=0), {}, {})
    rules = read_rules()
    rules["claims"] = [claim for claim in rules["claims"] if claim["rule"] == "robust"]
    verdicts = judge(rules, Evidence(study, None, None, None))[0]
    assert list(verdicts["verdict"]) == ["partly", "no data"] and verdicts["passed"][0] == "3 of 4"
    assert "n = 100, ε = 0.1, y₀ = 100, the MSE is 3.1" in verdicts.iloc[0, -1]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.44321, 0.0123, "0.443 (0.012)"),
        (1234.5, 67, "1234 (67)"),
        (2.0, np.nan, "2"),
        (-0.3, 400, "0 (400)"),
        (-0.00004, 0.012, "0.000 (0.012)"),
        (-1e-17, 1e-18, "-1e-17 (1e-18)"),
    ],
)
def test_numbers_are_shown_to_their_precision(value, error, text):
    assert with_error(value, error) == text


def test_the_published_estimators_stand_beside_ones_own(tmp_path, capsys):
    (tmp_path / "estimator").mkdir()
    (tmp_path / "estimator" / "mine.yaml").write_text("_target_: pmt.LSTRegressor")
    cells = ["setting=AMR", "p=100", "epsilon=[0,0.1]", "y0=[5,100]", "reps=2", "estimator=mine"]
    run(tmp_path, "--config-dir", tmp_path, *cells)
    assert set(report(tmp_path, "files=true")["estimator"]) == {"mine"}
    assert "not paired with yours" in capsys.readouterr().err
    shown = pd.read_csv(tmp_path / "results/tables/outputs_AMR.csv").query(
        "estimator == 'mt_lasso'"
    )
    published = pd.read_csv(ROOT / "results/summary.csv").merge(shown, on=[*CELL, "estimator"])
    assert len(published) == 3 and shown["reps"].eq(1000).all()
    np.testing.assert_allclose(published["mse_x"], published["mse_y"], rtol=1e-5)
    assert "MT lasso (published)" in (tmp_path / "results/report.html").read_text()
    run(tmp_path, "--config-dir", tmp_path, *cells, "setting.AMR.correlation=0.1")
    report(tmp_path)
    assert "(published)" not in (tmp_path / "results/report.html").read_text()


@pytest.mark.usefixtures("unrendered")
def test_the_published_rivals_stay_beside_other_runs_and_further_measures(tmp_path):
    (tmp_path / "estimator").mkdir()
    (tmp_path / "estimator" / "mine.yaml").write_text("_target_: pmt.LSTRegressor")
    clean = ["--config-dir", tmp_path, "epsilon=0", "reps=2"]
    run(tmp_path, *clean, "setting=AMR", "p=100", "estimator=mine", "measures=[prediction_error]")
    run(tmp_path, *clean, "setting=AVY", "p=10", "n=100", "estimator=mt_lasso")
    report(tmp_path, "files=true")
    shown = pd.read_csv(tmp_path / "results/tables/outputs_AMR.csv")
    assert shown["estimator"].str.startswith("mt_lasso").any() and (shown["reps"] == 1000).any()
    assert "prediction_error" in shown and shown["prediction_error"].notna().sum() == 1


def test_a_run_resumes_into_a_folder_within_its_config_dir(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    options = ["--config-dir", ".", *AMR, "n=50", "estimator=ml_lasso", "reps=1", "n_jobs=1"]
    assert [call("run", *options, "out=out") for _ in range(2)] == [0, 0]
    assert "to compute: 0," in capsys.readouterr().out
