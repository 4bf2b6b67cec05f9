"""The answer to a table, from the command to the page."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, call

from pmt import analysis
from pmt.reporting.plain_text import latex


def table(n=600, size=None, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)).round(3), columns=["dose", "noise", "other"])
    frame["ward"], frame["income"] = rng.choice(list("AB"), n), rng.normal(5e4, 1e4, n).round(2)
    mean = np.exp(1 + 0.5 * frame["dose"] + 0.4 * (frame["ward"] == "B") + 2e-5 * frame["income"])
    return frame.assign(y=rng.poisson(rng.gamma(size, mean / size) if size else mean))


@pytest.fixture
def analyse(tmp_path, capsys):
    def run(frame, *options):
        frame.to_csv(tmp_path / "table.csv", index=False)
        data = ["data=csv", f"data.path={tmp_path / 'table.csv'}", "data.response=y"]
        assert call("case_study", *data, "compare=false", *options, f"out={tmp_path}") == 0
        return capsys.readouterr().out, tmp_path / "results" / "case_study"

    return run


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.usefixtures("unrendered")
def test_a_clean_table(analyse, size):
    text, folder = analyse(table(size=size))
    assert text.startswith("What matters for y") and "Every row belongs" in text
    assert ("not overdispersed" in text) == (size is None)
    ratios = pd.read_csv(folder / "rate_ratios.csv").set_index("term").query("verdict == 'matters'")
    truth = np.exp(pd.Series({"dose": 0.5, "income": 0.2, "ward=B": 0.4}))
    assert set(ratios.index) == set(truth.index) and ratios["contrast"]["income"] == "per 10,000"
    np.testing.assert_allclose(ratios["rate_ratio"][truth.index], truth, rtol=0.12)
    page = (folder / "report.html").read_text()
    assert page.count("<img") == 3 and page.index("What matters") < page.index("Format: utf-8")


def test_the_command_and_a_notebook_give_one_answer(analyse, tmp_path):
    frame = table(200).assign(home=np.arange(200) % 20, w=np.arange(200) % 3 + 1)
    frame.loc[5, "y"], formula = 900, "ward * dose + bs(income, df=4)"
    text, folder = analyse(frame, "data.groups=home", "data.weights=w", f"data.formula={formula}")
    answer = analysis.analyse(frame, "y", groups="home", weights="w", formula=formula)
    assert text.startswith(str(answer).replace("line 5.", "line 7."))
    written = pd.read_csv(folder / "variables.csv")[list(answer.variables)]
    pd.testing.assert_frame_equal(written, answer.variables, check_dtype=False)
    shown, page = answer._repr_html_(), (folder / "report.html").read_text()
    assert shown.count("&lt;img") == page.count("<img") == 3 and "<style" not in shown


@pytest.mark.usefixtures("unrendered")
def test_rows_are_named_by_line_and_their_effect_is_stated(analyse):
    frame = table()
    frame.loc[100:129, "dose"], frame.loc[100:129, "y"] = 4.0, 12
    frame.loc[(wild := frame["noise"].nlargest(4).index), "y"] = 900
    text, folder = analyse(frame)
    rows = pd.read_csv(folder / "set_aside_rows.csv").groupby("reason")["line"].agg(set)
    assert rows["outlying response"] >= set(wild + 2) and rows["leverage cluster"] >= set(
        range(102, 132)
    )
    assert "Far out along dose" in text and "change the conclusions" in text
    assert "rests on them, for noise" in text


@pytest.mark.usefixtures("unrendered")
def test_warnings_and_hints_reach_the_page(analyse):
    frame = table().assign(copy=lambda f: 2 * f["dose"], clinic=np.arange(600) % 7)
    text, folder = analyse(frame)
    for place in (text, (folder / "report.html").read_text()):
        assert "Collinear" in place and "data.categorical=clinic" in place


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.usefixtures("unrendered")
def test_more_columns_than_rows(analyse, slope):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50, 80)).round(2)).add_prefix("v")
    text, _ = analyse(frame.assign(y=rng.poisson(np.exp(2 + slope * frame["v3"]))))
    assert "selected first" in text and ("intervals:\n- v3" if slope else "No variable") in text


def test_the_comparison_rewards_a_right_mean_and_is_not_left_stale(analyse, tmp_path):
    text, folder = analyse(table(size=0.6), "compare=true", "splits=2", "bootstrap_seeds=1")
    errors = pd.read_csv(folder / "held_out.csv").groupby("estimator").mean(numeric_only=True)
    assert errors["residual"]["mt"] < errors["residual"]["robust_count"]
    assert errors["deviance"]["mt"] > 1.3 * errors["deviance"]["robust_count"]
    assert "ML is maximum likelihood" in text and (tmp_path / "figures/case_held_out.png").exists()
    analyse(table())
    assert (
        not list(tmp_path.glob("*/case_held_out*")) and pd.read_csv(folder / "held_out.csv").empty
    )
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0


@pytest.mark.usefixtures("unrendered")
def test_the_papers_example_is_not_replaced(analyse, tmp_path):
    shutil.copytree(ROOT / "results" / "case_study", tmp_path / "results" / "case_study")
    text, folder = analyse(table())
    assert (folder / "beside_paper.csv").exists() and str(tmp_path / "unpublished") in text
    assert (
        analysis.analyse(table(40), "y").report(tmp_path).is_relative_to(tmp_path / "unpublished")
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.usefixtures("unrendered")
def test_any_name_compiles_in_latex(analyse, tmp_path):
    names = {"dose": "IL-1β ≥2 (µg/m³)", "noise": "a&b_#{c}\\d^~ 年齢 ð", "other": "Ωą «x» ½ 😀"}
    analyse(table().rename(columns=names))
    everything = latex(" ".join(map(chr, [*range(33, 0x530), *range(0x2010, 0x2300)])))
    body = rf"\input{{results/tables/case_rate_ratios}} {everything}"
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx,longtable}"
    (tmp_path / "a.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    result = subprocess.run(["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0, result.stdout[-600:]
    assert r"IL-1$\beta$ $\geq$2" in (tmp_path / "results/tables/case_rate_ratios.tex").read_text()
