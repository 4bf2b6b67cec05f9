"""A release's pickles open and give their old answers. New ones name only public classes."""

import io
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import pmt
import pmt.analysis
import pmt.simulation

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


@pytest.fixture(scope="module", params=["04139e0", "8407858", "5f6da1c", "6683541", "5d26e9b"])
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
        expected.loc[expected["shrunk"], ["ci_lower", "ci_upper", "z", "p_value"]] = np.nan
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


@pytest.mark.parametrize("folder", [THIRD, FOURTH, FIFTH])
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
            if name == "summary" and model.summary()["shrunk"].all():  # it has no limits now
                found, expected = found[:, :2], expected[:, :2]
            if name == "summary" and model.summary().attrs["variance"] == "posterior":
                found, expected = found[:, 0], expected[:, 0]  # its errors were the sandwich's
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9, err_msg=name)
    again = clone(model).fit(X, y, **case["units"])
    assert all(hasattr(twin, name) for twin in (model, again) for name in case["attributes"])


def assert_same_tables(found, released):
    for name, table in released.items():
        expected = pd.DataFrame(**table)
        now = pd.DataFrame(**found[name])
        if "shrunk" in expected and expected["shrunk"].all():  # the errors are now the posterior's
            expected = expected[["coef"]]
        now = now[list(expected)]
        pd.testing.assert_frame_equal(now, expected, rtol=1e-4, obj=name)


@pytest.mark.parametrize("number", range(5))
@pytest.mark.parametrize("folder", [FOURTH, FIFTH])
def test_a_pickled_averaged_model_gives_its_old_answers(number, folder):
    case = pickle.loads((folder / "averaged.pickle").read_bytes())[number]
    model, X = case["model"], pd.DataFrame(case["columns"])
    for twin in (model, pickle.loads(pickle.dumps(model))):
        assert_same_tables(RECORD["averaged_answers"](twin, X), case["answers"])
    again = clone(model).fit(X, case["y"])
    assert all(hasattr(twin, name) for twin in (model, again) for name in case["attributes"])


@pytest.mark.parametrize("number", range(3))
@pytest.mark.parametrize("folder", [FOURTH, FIFTH])
def test_a_pickled_answer_gives_its_old_tables_and_a_page(number, folder, tmp_path):
    case = pickle.loads((folder / "answers.pickle").read_bytes())[number]
    answer = case["answer"]
    assert_same_tables(RECORD["tables_of"](answer, pd.DataFrame(case["new"])), case["tables"])
    assert "x0" in str(answer) and "x0" in answer.report(tmp_path).read_text()


@pytest.mark.parametrize("folder", [SECOND, THIRD, FOURTH, FIFTH])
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


def our_names_in(thing):
    """Return the classes and functions of pmt that a pickle of this object names."""
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            if module.partition(".")[0] in ("pmt", "experiments"):
                named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(thing))).load()
    return named


@pytest.mark.parametrize(
    "cases", ["fitted_cases", "robust_count_cases", "structured_cases", "averaged_cases"]
)
def test_a_new_pickle_names_one_public_class(cases):
    for case in RECORD[cases]():
        model = case["model"]
        if (name := type(model).__name__) in pmt.__all__:
            assert our_names_in(model) == {f"pmt.{name}"}
            twin = pickle.loads(pickle.dumps(model))
            pd.testing.assert_frame_equal(twin.summary(), model.summary())


def test_a_new_answer_opens_in_a_fresh_process_and_names_one_class():
    *_, wide = RECORD["answer_cases"]()
    assert our_names_in(wide["answer"]) == {"pmt.analysis.Answer"}
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer), end='')"
    text = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(wide["answer"]))
    assert text.decode() == str(wide["answer"])


def test_a_pickle_of_a_later_version_is_refused():
    model = pmt.MTRegressor()
    with pytest.raises(ValueError, match="later pmt"):
        model.__setstate__(model.__getstate__() | {"pmt_version": 99})
