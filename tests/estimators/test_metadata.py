"""Offsets, groups, trials, random states and progress."""

import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from matplotlib.figure import Figure
from samples import coefficients
from scipy import special
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pmt

RNG = np.random.default_rng(0)
X, OFFSET = RNG.normal(size=(300, 5)), np.log(RNG.uniform(50, 400, 300))
Y = RNG.poisson(np.exp(OFFSET - 1 + 0.5 * X[:, 0]))
TRIALS = RNG.integers(5, 60, 300)
SHARES = RNG.binomial(TRIALS, special.expit(X[:, 0] - 1)) / TRIALS


@pytest.mark.filterwarnings("ignore:The (fit|penalty|responses)")
@pytest.mark.parametrize("scoring", [pmt.robust_scorer, None])
@pytest.mark.parametrize("piped", [False, True])
def test_a_search_routes_the_offset(piped, scoring):
    model = make_pipeline(StandardScaler(), pmt.MTRegressor()) if piped else pmt.MTRegressor()
    grid = {"mtregressor__alpha" if piped else "alpha": [100.0, 0.01]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, grid, scoring=scoring).fit(X, Y, offset=OFFSET)
        scores = cross_validate(model, X, Y, scoring=scoring, params={"offset": OFFSET})
    empty, right = search.cv_results_["mean_test_score"]
    assert right > empty + 0.4 and scores["test_score"].mean() == pytest.approx(right, abs=0.02)
    assert pmt.robust_scorer(search, X, Y, offset=OFFSET) > -0.2


@pytest.mark.parametrize(
    "use",
    [
        lambda model, **given: model.predict(X, **given),
        lambda model, **given: model.score(X, Y, **given),
        lambda model, **given: model.outliers(X, Y, **given),
        lambda model, **given: model.outlier_bounds(X, **given),
        lambda model, **given: model.deviance_residuals(X, Y, **given),
        lambda model, **given: pmt.plot_residuals(model, X, Y, ax=Figure().subplots(), **given),
    ],
)
def test_a_forgotten_offset_warns_once(use, recwarn):
    model = pmt.MTRegressor().fit(X, Y, offset=OFFSET)
    use(model, offset=OFFSET), use(model, offset=0)
    assert not recwarn
    use(model)
    assert len(recwarn) == 1 and "offset=np.log(exposure)" in str(recwarn[0].message)


def test_there_is_no_score_without_the_offset():
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        pmt.robust_scorer(pmt.MTRegressor().fit(X, Y, offset=OFFSET), X, Y)


def test_trials_for_each_row_match_statsmodels(recwarn):
    response = np.column_stack([SHARES, 1 - SHARES]) * TRIALS[:, None]
    expected = sm.GLM(response, sm.add_constant(X), sm.families.Binomial()).fit(cov_type="HC0")
    model = pmt.MLRegressor(None, family="binomial").fit(X, SHARES, TRIALS)
    assert not [w for w in recwarn if w.category is pmt.DataWarning]
    np.testing.assert_allclose(coefficients(model), expected.params, atol=1e-6)
    np.testing.assert_allclose(model.summary()["std_error"], expected.bse, rtol=1e-4)
    residuals = model.deviance_residuals(X, SHARES, trials=TRIALS)
    np.testing.assert_allclose(residuals, expected.resid_deviance, atol=1e-5)
    spoiled = np.where(np.arange(300) == TRIALS.argmax(), 1.0, SHARES)
    assert list(np.flatnonzero(model.outliers(X, spoiled, trials=TRIALS))) == [TRIALS.argmax()]
    with pytest.raises(ValueError, match="trials="):
        model.outliers(X, SHARES)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: pmt.LSTRegressor(family="binomial").fit(X, SHARES),
        lambda: pmt.MLRegressor(family="binomial").fit(X, SHARES * TRIALS),
        lambda: pmt.Binomial(TRIALS),
    ],
)
def test_other_routes_to_trials_point_to_the_right_one(attempt):
    with pytest.raises(ValueError, match=r"binomial.*sample_weight=trials"):
        attempt()


@pytest.mark.parametrize("cv", [GroupKFold(3), 3])
def test_groups_reach_the_splitter(cv):
    groups = np.arange(300) // 10
    model = pmt.MLRegressor(criterion="cv", cv=cv).fit(X, Y, offset=OFFSET, groups=groups)
    splits = list(GroupKFold(3).split(X, groups=groups))
    expected = pmt.MLRegressor(criterion="cv", cv=splits).fit(X, Y, offset=OFFSET)
    np.testing.assert_array_equal(model.path_.criterion, expected.path_.criterion)


def test_random_states():
    model = pmt.MTRegressor().fit(X, Y, offset=OFFSET)

    def bounds(state):
        return model.outlier_bounds(X, OFFSET, n_bootstrap=200, random_state=state)

    for make in (np.random.RandomState, np.random.default_rng, np.int32):
        assert bounds(make(1)) == bounds(make(1)) != bounds(make(2))
    assert bounds(None) != bounds(None)
    with pytest.raises(ValueError, match="random_state='a'"):
        bounds("a")


@pytest.mark.parametrize("options", [{"relax": True}, {"criterion": "cv", "cv": 3}])
def test_verbose_shows_progress_and_changes_nothing(capsys, options):
    quiet = pmt.MTRegressor(**options).fit(X, Y, offset=OFFSET)
    assert not capsys.readouterr().out
    loud = pmt.MTRegressor(verbose=1, **options).fit(X, Y, offset=OFFSET)
    assert capsys.readouterr().out.count("alpha=") >= len(loud.path_.alphas) - 1
    np.testing.assert_array_equal(loud.path_.coefs, quiet.path_.coefs)


@pytest.mark.parametrize("kind", [pmt.MTRegressor, pmt.RobustCountRegressor])
def test_a_search_routes_the_groups(kind):
    groups = np.arange(len(Y)) % 12
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(kind(), {"penalty": [None]}, cv=GroupKFold(3))
        routed = search.fit(X, Y, groups=groups).best_estimator_.summary()["std_error"]
    np.testing.assert_allclose(routed, kind(None).fit(X, Y, groups=groups).summary()["std_error"])
    assert not np.allclose(routed, kind(None).fit(X, Y).summary()["std_error"], rtol=0.01)
