"""The two promises: a release's programs keep working, and what it stored still opens."""

import inspect
import json
import pickle
import runpy
import shutil
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, call, stored
from matplotlib.figure import Figure
from samples import counts
from sklearn.base import clone

import pmt
import pmt.analysis
import pmt.simulation
from experiments import catalogue, cli
from pmt import versions
from pmt._runtime import targets

HERE = Path(__file__).parent
SECOND, THIRD, FOURTH = HERE / "8407858", HERE / "5f6da1c", HERE / "6683541"
RECORD = runpy.run_path(str(HERE / "record.py"))
pytestmark = [
    pytest.mark.usefixtures("unrendered"),
    pytest.mark.filterwarnings(
        "ignore::UserWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]


@pytest.fixture(scope="module", params=["04139e0", "8407858", "5f6da1c", "6683541"])
def release(request):
    return HERE / request.param


@pytest.fixture(scope="module")
def pickled(release):
    return pickle.loads((release / "models.pickle").read_bytes())


@pytest.mark.parametrize("number", range(26))
def test_a_pickled_model_gives_its_old_answers(pickled, number):
    case = pickled["cases"][number]
    model, X, y, offset = (case[key] for key in ("model", "X", "y", "offset"))
    if hasattr(model, "feature_names_in_"):
        X = pd.DataFrame(X, columns=model.feature_names_in_)
    for twin in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(twin.predict(X, offset), case["predict"], rtol=1e-10)
        expected = pd.DataFrame(**case["summary"]).rename_axis("term")
        pd.testing.assert_frame_equal(twin.summary(), expected, rtol=1e-4)
    assert model.score(X, y, offset=offset) == pytest.approx(case["score"])
    assert model.outlier_bounds(X, offset, n_bootstrap=500) == pytest.approx(case["bounds"])
    assert model.outliers(X, y, offset).mean() < 0.1
    assert model.path_.coefs.shape[1] == 3 and type(model).__name__ in repr(model)
    for again in (clone(model), pickle.loads(pickle.dumps(model))):
        assert again.fit(X, y, offset=offset).coef_[0] == pytest.approx(0.6, abs=0.3)


def test_a_pickled_pipeline(pickled):
    pipeline, X, expected = pickled["pipeline"]
    np.testing.assert_allclose(pipeline.predict(X), expected)


@pytest.mark.parametrize("folder", [THIRD, FOURTH])
@pytest.mark.parametrize("number", range(11))
def test_a_pickled_model_with_zeros_groups_or_time_gives_its_old_answers(number, folder):
    case = pickle.loads((folder / "structured.pickle").read_bytes())[number]
    model, X, y = case["model"], case["X"], case["y"]
    for twin in (model, pickle.loads(pickle.dumps(model))):
        answers = RECORD["answers_of"](twin, X, y)
        for name, expected in case["answers"].items():
            found = answers[name]
            if name == "summary" and "groups" in case["units"] and folder == THIRD:
                # Their degrees of freedom have been corrected.
                np.testing.assert_allclose(found[:, -1], expected[:, -1], rtol=0.05)
                found, expected = found[:, :2], expected[:, :2]
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9, err_msg=name)
    again = clone(model).fit(X, y, **case["units"])
    assert all(hasattr(twin, name) for twin in (model, again) for name in case["attributes"])


def assert_same_tables(found, released):
    for name, table in released.items():
        expected = pd.DataFrame(**table)
        now = pd.DataFrame(**found[name])[list(expected)]
        pd.testing.assert_frame_equal(now, expected, rtol=1e-4, obj=name)


@pytest.mark.parametrize("number", range(5))
def test_a_pickled_averaged_model_gives_its_old_answers(number):
    case = pickle.loads((FOURTH / "averaged.pickle").read_bytes())[number]
    model, X = case["model"], pd.DataFrame(case["columns"])
    for twin in (model, pickle.loads(pickle.dumps(model))):
        assert_same_tables(RECORD["averaged_answers"](twin, X), case["answers"])
    again = clone(model).fit(X, case["y"])
    assert all(hasattr(twin, name) for twin in (model, again) for name in case["attributes"])


@pytest.mark.parametrize("number", range(3))
def test_a_pickled_answer_gives_its_old_tables_and_a_page(number, tmp_path):
    case = pickle.loads((FOURTH / "answers.pickle").read_bytes())[number]
    answer = case["answer"]
    assert_same_tables(RECORD["tables_of"](answer, pd.DataFrame(case["new"])), case["tables"])
    assert "x0" in str(answer) and "x0" in answer.report(tmp_path).read_text()


@pytest.mark.parametrize("folder", [THIRD, FOURTH])
def test_an_answer_keeps_its_fields(folder):
    now = RECORD["answer_fields"]()
    for name, released in json.loads((folder / "answer.json").read_text()).items():
        assert set(released) <= set(now[name]), name


@pytest.mark.parametrize("folder", [SECOND, THIRD, FOURTH])
@pytest.mark.parametrize("number", range(6))
def test_a_pickled_robust_count_model_gives_its_old_answers(number, folder):
    case = pickle.loads((folder / "robust_count.pickle").read_bytes())[number]
    model, y, offset = case["model"], case["y"], case["offset"]
    X = RECORD["in_form"](case["columns"], case["form"])
    for twin in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(twin.predict(X, offset), case["predict"], rtol=1e-10)
        expected = pd.DataFrame(**case["summary"]).rename_axis("term")
        pd.testing.assert_frame_equal(
            twin.summary(rate_ratios=True)[list(expected)], expected, rtol=1e-4
        )
        assert twin.set_aside_.to_dict("split") == case["set_aside"]
        assert repr(twin.family_) == case["family"] and "RobustCount" in repr(twin)
        assert twin.score(X, y, offset=offset) == pytest.approx(case["score"])
    again = clone(model).fit(X, y, offset=offset)
    assert all(hasattr(twin, name) for twin in (model, again) for name in case["attributes"])
    assert again.coef_[0] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("file", "package"),
    [
        ("04139e0/signatures.json", pmt),
        ("8407858/signatures.json", pmt),
        ("8407858/simulation_signatures.json", pmt.simulation),
        ("5f6da1c/signatures.json", pmt),
        ("5f6da1c/simulation_signatures.json", pmt.simulation),
        ("5f6da1c/analysis_signatures.json", pmt.analysis),
        ("6683541/signatures.json", pmt),
        ("6683541/simulation_signatures.json", pmt.simulation),
        ("6683541/analysis_signatures.json", pmt.analysis),
    ],
)
def test_arguments_keep_their_names_places_and_defaults(file, package):
    for name, released in json.loads((HERE / file).read_text()).items():
        parameters = inspect.signature(
            reduce(getattr, name.split("."), package)
        ).parameters.values()
        now = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(p in now for p in released), name
        assert all("empty" not in p[2] for p in now if p not in released), name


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


def without_corrected(table):
    """Up to release 0.3, this error assumed normal estimates."""
    return table.drop(columns="empirical_se_mcse", errors="ignore")


@pytest.fixture
def old_store(release, tmp_path):
    shutil.copytree(release / "results" / "raw", tmp_path / "results" / "raw")
    return tmp_path


def test_a_released_store_reports_the_same_summary(release, old_store):
    assert (
        call("report", f"out={old_store}", "n_jobs=1", "summarise=true", "seed=231204661", "reps=3")
        == 0
    )
    for name in ("summary.csv", "paired.csv", "verify.csv", "theory/summary.csv"):
        expected, found = (pd.read_csv(out / "results" / name) for out in (release, old_store))
        pd.testing.assert_frame_equal(found[list(expected)], expected)


def test_released_summaries_can_be_drawn_without_their_store(release, tmp_path):
    shutil.copytree(release / "results", tmp_path / "results", ignore=shutil.ignore_patterns("raw"))
    assert call("report", f"out={tmp_path}", "summarise=false", "n_jobs=1") == 0
    assert "scikit-learn ridge" in (tmp_path / "results" / "report.html").read_text()


def test_a_users_settings_keep_their_ids_and_their_samples(tmp_path, old_store):
    fresh = tmp_path / "fresh"
    options = ["--config-dir", HERE / "mine", "setting=[sparse,doubled]", "n_jobs=1"]
    assert call("run", *options, "reps=3", f"out={fresh}") == 0
    before, now = (
        stored(out).query("estimator == 'ridge'").reset_index() for out in (old_store, fresh)
    )
    without_module = now["setting"] == "sparse"
    assert now["setting_id"][without_module].equals(before["setting_id"][without_module])
    np.testing.assert_allclose(now["squared_error"], before["squared_error"], rtol=0.02)
    assert call("run", *options, "reps=4", f"out={old_store}") == 0
    assert stored(old_store).query("setting == 'sparse'")["rep"].max() == 3
    assert call("report", f"out={old_store}", "n_jobs=1") == 0
    assert (old_store / "figures" / "mse_other_sparse_p8.png").exists()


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
    ("target", "expected"),
    [
        ("reproduce", "reps=7 setting=AMR"),
        ("quick", "reps=2"),
        ("theory", "--config-name theory"),
        ("figures", "summarise=false"),
        ("verify", "n_jobs=3"),
        ("slurm", "TASKS=9"),
        ("test", "pytest"),
        ("test-lowest", "lowest_versions"),
        ("lint", "mypy"),
        ("bench", "benchmarks."),
        ("calibration", "reps=7"),
        ("run-study", 'out="there"'),
        ("run-theory", "reps=7"),
        ("run-case-study", 'data.path="rhc.csv"'),
    ],
)
def test_make_targets(target, expected):
    variables = ["REPS=7", "JOBS=3", "OUT=there", "RHC=rhc.csv", "ARGS=setting=AMR", "TASKS=9"]
    command = ["make", "--dry-run", target, *variables]
    assert expected in subprocess.check_output(command, cwd=ROOT, text=True)


@pytest.mark.parametrize(("folder", "version_then"), [(SECOND, 2), (THIRD, 5), (FOURTH, 7)])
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


@pytest.mark.parametrize(
    "target",
    [
        "pmt.simulation.long_path.fit",
        "pmt.simulation.designs.PoissonDesign",
        "pmt.simulation.table_design.TableDesign",
        "pmt.simulation.measures.prediction_error",
        "pmt.simulation.competitors.Function",
        "pmt.simulation.r_function.RFunction",
        "experiments.replicate.warm_up",
    ],
)
def test_released_paths_resolve(target):
    assert targets.locate(target).__name__ == target.rpartition(".")[2]


def test_the_long_paths_id_did_not_move_with_its_file(monkeypatch):
    monkeypatch.setitem(versions.LAST_CHANGED, "MTRegressor", 2)  # as it was then
    changes = [
        {"_target_": f"{home}.long_path.fit", "regressor": "MTRegressor"}
        for home in ("pmt.simulation", "experiments")
    ]
    ids = {catalogue.load("estimator", "mt_lasso", [cli.CONF], change).id for change in changes}
    assert ids == {"05a57dfad082"}


def test_analyse_takes_its_flags_and_writes_its_files(tmp_path):
    now = RECORD["analyse"](tmp_path)
    for folder in (SECOND, THIRD, FOURTH):
        for name, columns in json.loads((folder / "analyse.json").read_text()).items():
            assert set(columns) <= set(now[name]), name


@pytest.mark.parametrize(
    "study", [SECOND / "study", THIRD / "study", THIRD / "trial", FOURTH / "trial"]
)
def test_a_users_study_opens_by_the_command(tmp_path, study):
    shutil.copytree(study / "results", tmp_path / "results")
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    expected = without_corrected(pd.read_csv(study / "summary.csv"))
    found = pd.read_csv(tmp_path / "results" / "summary.csv").query("setting == 'study'")
    pd.testing.assert_frame_equal(
        found[list(expected)].reset_index(drop=True), expected, check_dtype=False
    )


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its ids hold Python 3.11's bytecode")
def test_a_users_script_resumes_from_its_released_store(tmp_path):
    shutil.copytree(FOURTH / "trial" / "results", tmp_path / "results")
    command = [sys.executable, HERE / "mine" / "own_trial.py", tmp_path]
    assert "to compute: 0," in subprocess.check_output(command, text=True)


def test_a_released_general_study_gives_the_same_numbers_again(tmp_path):
    shutil.copytree(THIRD / "results" / "raw", tmp_path / "results" / "raw")
    options = ["--config-dir", HERE / "mine", "setting=trial", "n_jobs=1", f"out={tmp_path}"]
    assert call("run", *options, "reps=3") == 0
    assert call("report", f"out={tmp_path}", "n_jobs=1") == 0
    expected, found = (pd.read_csv(o / "results/general/summary.csv") for o in (THIRD, tmp_path))
    expected = without_corrected(expected).drop(columns=["seconds", "seconds_mcse"])
    pd.testing.assert_frame_equal(found[list(expected)], expected)
