"""The manual does what it shows. `make docs` checks its links."""

import re
import runpy
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import tutorials
from commands import ROOT

import pmt
import pmt.analysis
import pmt.simulation


@pytest.mark.slow
@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda page: page.stem)
def test_a_tutorial_prints_and_draws_what_it_shows(page, tmp_path):
    text = page.read_text().replace("reps=200 ", "reps=3 ")  # those commands show no numbers
    if "pdflatex" in text and not (shutil.which("pdflatex") and shutil.which("pdftoppm")):
        pytest.skip("needs pdflatex and pdftoppm")
    found, pictures = tutorials.follow(text, tmp_path)
    assert found == text
    assert pictures and all((tutorials.FOLDER / name).exists() for name in pictures)


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r":: ([\w.]+)", (ROOT / "docs" / "reference.md").read_text()))
    modules = (pmt, pmt.analysis, pmt.simulation)
    assert {f"{m.__name__}.{name}" for m in modules for name in m.__all__} <= listed


def test_the_page_for_users_of_r(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sections = (ROOT / "docs" / "from-r.md").read_text().split("\n## ")[1:]
    code = {s.split()[0]: dict(re.findall(r"```(\w+)\n(.*?)```", s, re.S)) for s in sections}
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    y = rng.negative_binomial(4, 4 / (4 + np.exp(1 + 0.5 * X[:, 0])))
    found = {}
    for name, blocks in code.items():
        (tmp_path / "page.py").write_text(blocks["python"])
        with pytest.warns() if name == "robustbase" else np.errstate():  # of overdispersion
            found[name] = runpy.run_path("page.py", {"pmt": pmt, "X": X, "y": y}, "__main__")
    assert np.flatnonzero(found["glmnet"]["fit"].coef_).tolist() == [0]
    assert pd.read_parquet("results/raw")["p_value"].between(0, 1).sum() == 2000
    if shutil.which("Rscript"):
        np.savetxt("data.txt", np.column_stack([y, X]))
        script = 'd <- as.matrix(read.table("data.txt")); y <- d[, 1]; X <- d[, -1]\n'
        script += f"invisible({{{code['glm.nb']['r']}}}); cat(fit$theta, coef(fit))"
        theta, *beta = map(float, subprocess.check_output(["Rscript", "-e", script]).split())
        fit = found["glm.nb"]["fit"]
        assert fit.family_.size == pytest.approx(theta, abs=0.06)
        np.testing.assert_allclose([fit.intercept_, *fit.coef_], beta, atol=1e-3)
