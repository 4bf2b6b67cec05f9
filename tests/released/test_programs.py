"""Programs that follow the user docs keep working."""

import doctest
import json
import re
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, call, stored
from matplotlib.figure import Figure
from samples import counts

import pmt
import pmt.analysis
import pmt.simulation
from experiments import catalogue, cli
from pmt import versions

HERE = Path(__file__).parent
SECOND, THIRD, FOURTH = HERE / "8407858", HERE / "5f6da1c", HERE / "6683541"
FIFTH = HERE / "5d26e9b"
RECORD = runpy.run_path(str(HERE / "record.py"))
pytestmark = [
    pytest.mark.usefixtures("unrendered"),
    pytest.mark.filterwarnings(
        "ignore::UserWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]


@pytest.mark.parametrize("folder", [THIRD, FOURTH, FIFTH])
def test_an_answer_keeps_its_fields(folder):
    now = RECORD["answer_fields"]()
    for name, released in json.loads((folder / "answer.json").read_text()).items():
        assert set(released) <= set(now[name]), name


@pytest.mark.parametrize(
    ("kind", "own"),
    [
        (pmt.MTRegressor, {"c": 2.5, "rho": "smooth", "relax": True, "n_components": None}),
        (pmt.MLRegressor, {}),
        (pmt.LSTRegressor, {}),
        (pmt.RQLRegressor, {"c": 1.5}),
    ],
)
def test_a_program_that_uses_every_documented_name(kind, own):
    X, y, beta = counts(outliers=0)
    weights, offset = np.ones(120), np.zeros(120)
    model = kind(
        "elasticnet",
        alpha=None,
        l1_ratio=[0.9, 1.0],
        penalty_shape=None,
        penalty_factor=np.ones(8),
        criterion="ebic",
        cv=5,
        ebic_gamma=0.5,
        calibrate=True,
        family=pmt.Poisson(),
        init="sensitivity",
        standardize="robust",
        tol=1e-6,
        max_iter=500,
        **own,
    ).fit(X, y, weights, offset, shared=(shared := pmt.SharedWork()))
    np.testing.assert_allclose([model.intercept_, *model.coef_], beta, atol=0.2)
    assert shared.seconds_reused >= 0 and model.converged_ and model.n_iter_ >= 1
    assert np.isfinite([model.alpha_, model.df_, model.criterion_, model.objective_]).all()
    assert model.l1_ratio_ in (0.9, 1.0) and model.robust_weights_.shape == (120,)
    path = model.path_
    for field in ("intercepts", "coefs", "df", "objective", "converged", "criterion"):
        assert len(getattr(path, field)) == len(path.alphas)
    assert path.criterion_se is None and path.alphas[path.best_index] == model.alpha_
    columns = ["coef", "std_error", "ci_lower", "ci_upper", "z", "p_value", "shrunk"]
    assert list(model.summary(level=0.9)) == columns
    assert list(model.covariance().index) == list(model.summary().index)
    assert model.predict(X, offset).shape == model.deviance_residuals(X, y, offset).shape
    assert model.score(X, y, weights, offset) > 0.5 > 0 > pmt.robust_scorer(model, X, y)
    low, high = model.outlier_bounds(X, offset, n_bootstrap=1000, random_state=[1, 2])
    assert low < 0 < high
    assert model.outliers(X, y, offset, n_bootstrap=1000, random_state=1).sum() < 3
    assert 0 < pmt.breakdown_bound(model.predict(X), "poisson", 2.3, "bisquare") < 0.5
    axes = Figure().subplots(3)
    assert pmt.plot_path(model, axes[0]) is axes[0]
    assert pmt.plot_criterion(model, axes[1]) is axes[1]
    assert pmt.plot_residuals(model, X, y, offset, axes[2]) is axes[2]
    assert issubclass(pmt.DataWarning, UserWarning) and issubclass(pmt.PathEndWarning, UserWarning)
    assert pmt.ALGORITHM_VERSION >= 1


def test_every_key_of_the_study(tmp_path):
    keys = ["settings=[AMR_centred]", "n=40", "p=[6]", "epsilon=[0,0.1]", "y0=5", "reps=1"]
    keys += ["estimators=null", "default_estimators=[mt_lasso]", "seed=2", "n_jobs=1", "shard=0/1"]
    keys += ["backend=loky", "dask.address=null", "estimator.mt_lasso.c=3"]
    keys += ["setting.AMR_centred.correlation=0.2", f"out={tmp_path}"]
    assert call("run", *keys) == call("status", *keys) == 0
    assert len(stored(tmp_path)) == 2
    drawing = ["reference=mt_lasso", "paper.lasso=[mt_lasso]", "relaxed=[mt_relaxed,oracle]"]
    drawing += ["headline=[]", "relaxed_ratios.y0=[5]", "without_selection_tables=[]"]
    assert call("report", *drawing, f"out={tmp_path}", "n_jobs=1") == 0
    assert call("verify", *keys) == 0


def test_every_key_of_the_case_study(tmp_path):
    X, y, _ = counts(60, 3, outliers=0)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=y, time=2, ward=np.arange(60) % 2)
    table.to_csv(tmp_path / "table.csv", index=False)
    keys = ["path=" + str(tmp_path / "table.csv"), "response=y", "exposure=time", "drop=[c]"]
    keys += ["categorical=[ward]", "numeric=[a]", "na=[-99]", "encoding=utf-8", "delimiter=comma"]
    keys += ["decimal=point", "sheet=null", "calibrate=true", "standardize=robust"]
    options = ["splits=2", "test_share=0.3", "bootstrap=1000", "bootstrap_seeds=2", "seed=1"]
    options += ["n_jobs=1", "+estimators.mt_lasso_nb.max_iter=500", f"out={tmp_path}"]
    assert call("case_study", "data=csv", *(f"data.{key}" for key in keys), *options) == 0
    folder = tmp_path / "results" / "case_study"
    columns = {
        "coefficients": "term ml ml_lasso ml_ridge mt mt_lasso mt_ridge mt_lasso_nb",
        "held_out": "estimator split residual status message",
        "outlier_bounds": "estimator seed lower upper outliers",
        "flagged_rows": "line observed mt_lasso_expected mt_lasso_residual mt_lasso_nb_flagged",
        "left_out_rows": "line reason",
    }
    for name, released in columns.items():
        assert set(released.split()) <= set(pd.read_csv(folder / f"{name}.csv"))
    assert (folder / "report.html").exists()


@pytest.mark.parametrize(
    ("folder", "version_then"), [(SECOND, 2), (THIRD, 5), (FOURTH, 7), (FIFTH, 8)]
)
def test_names_keys_and_ids_stay(folder, version_then):
    then, now = json.loads((folder / "interface.json").read_text()), RECORD["interface"]()
    for part in ("names", "commands", "configs"):
        for owner, names in then[part].items():
            assert set(names) <= set(now[part][owner]), owner
    moved = {name for name, released in then["ids"].items() if now["ids"][name] != released}
    risen = {name for name, version in versions.LAST_CHANGED.items() if version > version_then}
    for name in moved:  # only a new version of its estimator may move an id
        entry = catalogue.load(*name.split("/"), [cli.CONF])
        assert entry.arguments["_target_"].removeprefix("pmt.") in risen


def test_analyse_takes_its_flags_and_writes_its_files(tmp_path):
    now = RECORD["analyse"](tmp_path)
    for folder in (SECOND, THIRD, FOURTH, FIFTH):
        for name, columns in json.loads((folder / "analyse.json").read_text()).items():
            assert set(columns) <= set(now[name]), name


def test_make_knows_every_target_that_the_manual_shows():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    shown = {name for page in pages for name in re.findall(r"`make ([\w-]+)", page.read_text())}
    assert {"reproduce", "quick", "verify"} <= shown
    subprocess.run(["make", "--dry-run", *shown], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize("name", [k for k in pmt.__all__ if "Regr" in k or "Class" in k])
def test_the_example_in_a_public_class(name):
    """Doctest does not find these in their files, since their module is `pmt`."""
    example = doctest.DocTestParser().get_doctest(getattr(pmt, name).__doc__, {}, name, name, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
