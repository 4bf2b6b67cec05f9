"""Figures, tables and archives for a manuscript."""

import json
import shutil
import subprocess
import sys
import zipfile
from hashlib import sha256

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, call
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.text import Text

from pmt.exceptions import UserError
from pmt.simulation import Results


def results(methods):
    """The errors of each method are the same draws, times its scale."""
    cells = pd.MultiIndex.from_product(
        [[10, 40, 160], ["normal", "t_3"], [0, 1], range(60)], names=["n", "law", "shift", "rep"]
    )
    cells, rng = cells.to_frame(index=False), np.random.default_rng(0)
    errors = rng.normal(size=len(cells)) / np.sqrt(cells["n"])
    frames = (
        cells.assign(
            estimator=name,
            estimate=scale * errors * rng.normal(1, 0.01, len(cells)),
            std_error=cells["n"] ** -0.5,
        )
        for name, scale in methods.items()
    )
    return Results(pd.concat(frames), ["n", "law", "shift"], truth=0)


THREE = results({"worse": 1.1, "best": 1, "tied": 1})


def test_a_figure_shows_what_was_chosen():
    labels = {"n": r"size $n$", "best": r"$\hat\mu$", "law=t_3": "$t_3$"}
    figure = THREE.figure(
        "rmse",
        x="n",
        panels="law",
        estimators=["best", "worse"],
        where={"shift": 1, "law": ["t_3", "normal"]},
        labels=labels,
        style="print",
    )
    FigureCanvasAgg(figure).draw()
    assert [ax.get_title() for ax in figure.axes] == ["$t_3$", "law = normal"]
    assert [text.get_text() for text in figure.legends[0].texts] == [r"$\hat\mu$", "worse"]
    assert "shift = 1" in figure.get_suptitle() and figure.get_figwidth() < 3.5
    expected = THREE.summary().query("shift == 1 and law == 't_3' and estimator == 'best'")
    best, worse = figure.axes[0].lines
    np.testing.assert_allclose(best.get_xydata(), expected[["n", "rmse"]])
    assert best.get_linestyle() != worse.get_linestyle() and best.get_marker() != worse.get_marker()
    assert all(len(set(to_rgb(line.get_color()))) == 1 for line in (best, worse))
    texts = [text for text in figure.findobj(Text) if text.get_text() and text.get_visible()]
    assert all(
        text.get_fontsize() >= 7 and text.get_parse_math() == ("$" in text.get_text())
        for text in texts
    )
    assert figure.get_tightbbox().width <= figure.get_figwidth()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "m"}, "Unknown factor 'm'"),
        ({"where": {"n": 11}}, "Unknown level of n '11'.*10, 40, 160"),
        ({"estimators": ["bets"]}, "Did you mean 'best'"),
        ({"measure": "power"}, "It has: mean, bias"),
        ({"style": "grey"}, "screen, print"),
        ({"measure": "bias", "log": True}, "no log scale"),
    ],
)
def test_a_wrong_choice_is_named(options, message):
    with pytest.raises(UserError, match=message):
        THREE.figure(**options)


def test_the_best_and_its_ties_are_bold_by_paired_errors():
    table = THREE.table(
        "mse", rows=["law", "n"], where={"shift": 0}, labels={"best": r"$\hat\mu_1$"}
    )
    frame, cell = table.to_frame(), THREE.summary().iloc[0]
    assert list(frame) == ["law", "n", "worse", r"$\hat\mu_1$", "tied"] and len(frame) == 6
    value, error = map(float, frame["worse"][0].strip(")").split(" ("))
    assert (value, error) == pytest.approx((cell["mse"], cell["mse_mcse"]), rel=0.05)
    assert {column for _, column in table.bold} == {3, 4} and len(table.bold) >= 11
    assert (
        table.to_latex().count(r"\textbf") == table.to_markdown().count("**") / 2 == len(table.bold)
    )
    assert (
        r"$\hat\mu_1$" in table.to_latex()
        and r"t\_3" in table.to_latex()
        and "shift = 0" in table.caption
    )
    assert {column for _, column in THREE.table("mse", bold="highest").bold} == {3}
    wide = results({"narrow": 2, "right": 1, "wide": 0.2}).table("coverage", where={"n": 10})
    assert all((row, 3) in wide.bold and (row, 2) not in wide.bold for row in range(4))
    with pytest.warns(UserWarning, match="not known which model_se is best"):
        assert not THREE.table("model_se").bold


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", [10, 12])
def test_any_table_fits_a_page_unscaled(tmp_path, size):
    many = results({f"a method with a long name, {k}": 1 + k / 9 for k in range(9)})
    tables = [
        many.table("bias"),
        many.table("mse", columns="n"),
        many.table("mse", columns=["law", "estimator"]),
    ]
    text = "".join(table.to_latex() for table in tables)
    text += "".join(path.read_text() for path in ROOT.glob("results/tables/*[0e].tex"))
    assert "resizebox" not in text and "tiny" not in text
    head = (
        rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs,longtable}}\begin{{document}}"
    )
    (tmp_path / "a.tex").write_text(
        head + text.replace("% \\", "\\clearpage% \\") + r"\end{document}"
    )
    log = subprocess.check_output(
        ["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, text=True, errors="replace"
    )
    assert "Overfull" not in log and "too large" not in log


def test_the_papers_own_results_from_the_command_line(tmp_path, capsys):
    shown = [
        "measure=rmse",
        "setting=AMR",
        "y0=10",
        "estimators=[mt_lasso,ml_lasso]",
        "summarise=false",
        f"out={ROOT}",
    ]
    assert (
        call(
            "figure", *shown, "x=n", "panels=[p,epsilon]", r"labels.p=$p$", f"file={tmp_path}/a.pdf"
        )
        == 0
    )
    assert call("table", *shown, "epsilon=0.1", "rows=[n,p]", f"file={tmp_path}/a.csv") == 0
    both = pd.read_csv(tmp_path / "a.csv").merge(
        pd.read_csv(ROOT / "results/summary.csv").filter(
            ["setting", "n", "p", "epsilon", "y0", "estimator", "mse"]
        )
    )
    np.testing.assert_allclose(both["rmse"] ** 2, both["mse"])
    assert len(both) == 18 and capsys.readouterr().out.count("**") >= 18
    assert call("table", *shown, "unconverged=drop") == 2


def verified(path):
    """Verify in another process and another folder, where the study's code is not to be found."""
    command = [sys.executable, "-m", "pmt", "verify", path.name, "n_jobs=1"]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def rewritten(path, name, change, *, with_checksum):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name], manifest = change(members[name]), json.loads(members["manifest.json"])
    manifest["sha256"] |= {name: sha256(members[name]).hexdigest()} if with_checksum else {}
    with zipfile.ZipFile(copy := path.with_name("changed.zip"), "w") as archive:
        for member, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(member, content)
    return copy


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_an_archive_is_verified_without_its_sources_and_a_change_is_noticed(tmp_path):
    (home := tmp_path / "home").mkdir()
    for name, text in {
        "helper.py": "def shifted(y):\n    return y.mean() + float(open('shift.txt').read()) + 0",
        "shift.txt": "2",
        "outer.R": "source('inner.R')",
        "inner.R": "huber <- function(y) MASS::huber(y)$mu",
        "script.py": (
            "import helper; from pmt.simulation import RFunction, Study\n"
            "methods = {'mine': helper.shifted, 'R': RFunction('huber', 'outer.R')}\n"
            "study = Study(lambda rng, n: rng.normal(size=n), {'n': [5, 9]}, methods, reps=6,\n"
            "              truth=lambda data: data[0])\n"
            "study.run().archive('../study.zip', files=['shift.txt'])"
        ),
    }.items():
        (home / name).write_text(text)
    subprocess.run([sys.executable, "script.py"], cwd=home, check=True)
    shutil.rmtree(home)
    with zipfile.ZipFile(path := tmp_path / "study.zip") as archive:
        assert {"code/scripts/script.py", "results/summary.csv"} <= set(archive.namelist())
        assert {"R", "R package MASS", "numpy"} <= set(
            json.loads(archive.read("manifest.json"))["versions"]
        )
    status, output = verified(path)
    assert status == 0 and output.count("Verified") == 2, output
    edit = "code/helper.py", lambda text: text.replace(b"+ 0", b"+ 1")
    assert verified(rewritten(path, *edit, with_checksum=True))[0] == 1
    assert call("verify", rewritten(path, *edit, with_checksum=False)) == 2


@pytest.mark.slow
def test_a_study_in_yaml_is_archived_by_the_command(tmp_path):
    shutil.copytree(ROOT / "examples", mine := tmp_path / "mine")
    (mine / "welch.py").rename(mine / "archived_welch.py")
    for path in mine.glob("*/*.yaml"):
        path.write_text(path.read_text().replace(": welch.", ": archived_welch."))
    common = ["n_jobs=1", "reps=3", f"out={tmp_path}"]
    assert call("run", "--config-dir", mine, "setting=welch", "n=5", *common) == 0
    assert call("run", "setting=AMR", "p=10", "n=50", "y0=5", "estimator=ml_lasso", *common) == 0
    assert call("archive", f"out={tmp_path}", f"file={tmp_path}/study.zip") == 0
    shutil.rmtree(mine)
    assert "configs/setting/welch.yaml" in zipfile.ZipFile(tmp_path / "study.zip").namelist()
    status, output = verified(tmp_path / "study.zip")
    assert status == 0 and output.count("Verified") == 4, output


def test_an_oracle_is_never_the_best(capsys):
    cell = ["setting=AMR", "n=200", "p=100", "epsilon=0.1", "y0=10"]
    shown = ["measure=mse", "estimators=[ml_lasso,mt_lasso,oracle]"]
    assert call("table", *shown, *cell, "summarise=false", f"out={ROOT}") == 0
    ml, mt, oracle = capsys.readouterr().out.strip().splitlines()[-1].strip("| ").split(" | ")[-3:]
    assert mt.startswith("**") and "*" not in ml + oracle
    assert float(oracle.split()[0]) < float(mt.strip("*").split()[0])
