"""R functions of any data, each in a world of its own."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

from pmt.simulation import RFunction, Study

pytestmark = pytest.mark.skipif(
    not shutil.which(os.environ.get("PMT_RSCRIPT", "Rscript")), reason="needs R"
)


def function(folder, body, name="f", **arguments):
    folder.mkdir(exist_ok=True)
    (folder / "f.R").write_text(body)
    return RFunction(name, str(folder / "f.R"), **arguments)


def test_a_data_frame_goes_in_and_a_table_or_a_named_list_comes_out(tmp_path):
    def draw(rng):
        arm = pd.Categorical(["é", "a"] * 10, categories=["é", "a"])
        return pd.DataFrame({"arm": arm, "my y": rng.normal(size=20), "old": [True, None] * 10})

    body = """
        table <- function(data) {
          stopifnot(is.logical(data$old), sum(is.na(data$old)) == 10)
          stopifnot(levels(data$arm)[1] == "\\u00e9")
          fit <- coef(summary(lm(`my y` ~ arm, data)))
          data.frame(estimate = fit[, 1], std_error = fit[, 2], df = 18)
        }
        test <- function(data)
          t.test(`my y` ~ arm, data, var.equal = TRUE)[c("p.value", "conf.int")]
    """
    estimators = {name: function(tmp_path, body, name) for name in ("table", "test")}
    study = Study(draw, {}, estimators, truth=0, reps=40, out=tmp_path).run()
    table = study.summary().set_index("term")
    assert table.index.tolist() == ["(Intercept)", "arma", ""] and not table["failures"].any()
    measures = ["width", "coverage", "rejection"]
    np.testing.assert_allclose(*(table.loc[term, measures].astype(float) for term in ("arma", "")))


def test_arguments_keep_their_shape(tmp_path):
    body = """f <- function(data, x, gaps, nested, none) list(
        x = x, gaps = length(gaps) + is.na(gaps[2]), nested = nested[[2]][2], none = is.null(none),
        corner = data$m[1, 3])"""
    arguments = {"x": np.float64(0.1), "gaps": [1, None, 3], "nested": [[1], [2, 7]], "none": None}
    result = function(tmp_path, body, **arguments)({"m": np.arange(6).reshape(2, 3)})
    assert result == {"x": 0.1, "gaps": 4, "nested": 7, "none": 1, "corner": 2}


def test_functions_cannot_disturb_each_other_or_the_run(tmp_path, capsys):
    def study():
        bodies = {
            "one": 'source("helper.R"); f <- function(data) helper()',
            "two": 'source("helper.R"); f <- function(data) helper()',
            "kind": 'f <- function(data) { x <- runif(1); RNGkind("Wichmann-Hill"); x }',
            "draws": "f <- function(data) runif(1)",
            "sink": 'f <- function(data) { sink(tempfile()); stop("in the \\"sink\\"") }',
        }
        estimators = {name: function(tmp_path / name, body) for name, body in bodies.items()}
        return Study(lambda rng: 0, {}, estimators, reps=3, out=tmp_path).run(timeout=60)

    for value, name in enumerate(("one", "two"), 1):
        (tmp_path / name).mkdir()
        (tmp_path / name / "helper.R").write_text(f"helper <- function() {value}")
    rows = study().rows()
    found = rows.groupby("estimator")["estimate"].agg(list)
    assert found["one"] == [1] * 3 and found["two"] == [2] * 3 and found["kind"] == found["draws"]
    assert rows["message"].dropna().tolist() == ['RuntimeError: In R: in the "sink"'] * 3
    (tmp_path / "two" / "helper.R").write_text("helper <- function() 3")
    assert study().summary()["mean"][1] == 3 and "helper.R" in capsys.readouterr().out


@pytest.mark.parametrize("language", ["en", "de"])
def test_non_convergence_is_recognised_in_any_language(tmp_path, monkeypatch, language):
    monkeypatch.setenv("LANGUAGE", language)
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    fits = {
        "glm": "glm(y ~ 1, family = poisson, control = list(maxit = 1))",
        "glm_nb": "MASS::glm.nb(y ~ 1)",  # the counts are underdispersed, so the size runs away
        "sound": "glm(y ~ 1, family = poisson)",
    }
    estimators = {
        name: function(tmp_path / name, f"f <- function(y) unname(coef({fit}))")
        for name, fit in fits.items()
    }
    study = Study(lambda rng: rng.integers(4, 7, 30), {}, estimators, reps=2, out=tmp_path).run()
    unconverged = study.summary().set_index("estimator")["unconverged"]
    assert unconverged.to_dict() == {"glm": 2, "glm_nb": 2, "sound": 0}
