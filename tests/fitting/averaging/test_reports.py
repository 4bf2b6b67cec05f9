"""What the averaged model finds where the evidence is strong or shared, and how it says so."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

import pmt

pytestmark = pytest.mark.filterwarnings("ignore::pmt.DataWarning")


@pytest.mark.parametrize("seed", range(3))
def test_near_separation_and_a_level_with_only_events_are_certain(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 200))
    assert pmt.RobustClassifier().fit(X, 8 * X[:, 0] > rng.logistic(size=60)).inclusion_[0] > 0.99
    X, y = rng.normal(size=(400, 5)), rng.random(400) < 0.3
    X[:, 1], y[:30] = np.arange(400) < 30, True
    assert pmt.RobustClassifier().fit(X, y).inclusion_[1] > 0.99
    counts = rng.poisson(2, 400) * (1 - X[:, 1])
    assert "x1" in pmt.RobustCountRegressor().fit(X, counts).discoveries()


@pytest.mark.parametrize("family", [pmt.Gaussian(), pmt.Poisson(), pmt.Binomial()])
@pytest.mark.parametrize("seed", range(3))
def test_two_columns_that_matter_only_together(family, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 50))
    X[:, 1] = 0.98 * X[:, 0] + 0.2 * X[:, 1]
    y = family.sample((X[:, 0] - X[:, 1]) * (3 if family == pmt.Poisson() else 6), rng)
    assert pmt.RobustRegressor(family=family).fit(X, y).inclusion_[:2].min() > 0.95


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_copies_of_a_column_form_a_credible_set(noise, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 40))
    X[:, 1:3] = X[:, [0]] + noise * X[:, 1:3]
    model = pmt.RobustRegressor().fit(X, X[:, 0] - X[:, 9] + rng.normal(size=300))
    sure, shared = model.credible_sets(0.99)
    assert sure == ["x9"] and sorted(shared) == ["x0", "x1", "x2"]
    assert model.summary()[["ci_lower", "ci_upper"]].notna().all(axis=None)
    assert (model.predict_interval(X).diff(axis=1)["mean_upper"] < 1.5).all()


def test_noise_has_no_credible_set():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 30)) + 2 * rng.normal(size=(100, 1))
    assert pmt.RobustRegressor().fit(X, rng.normal(size=100)).credible_sets() == []


@pytest.mark.parametrize("slope", [1e5, 1e8])
def test_tiny_noise_beside_one_slope(slope):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 10))
    model = pmt.RobustRegressor().fit(X, slope * X[:, 0] + X[:, 1] + rng.normal(size=200))
    assert list(model.discoveries()) == ["x0", "x1"]
    assert model.coef_[1] == pytest.approx(1, abs=0.2)
    assert model.family_.scale == pytest.approx(1, abs=0.15)


def test_a_column_of_the_extra_zeros_is_discovered_and_plotted():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 6))
    y = rng.poisson(np.exp(2 + 0.4 * X[:, 0])) * (rng.logistic(size=600) > 1.5 * X[:, 1] - 0.5)
    model = pmt.RobustCountRegressor(penalty_factor=[1, 1, 0, 1, 1, 1]).fit(X, y)
    assert model.zero_coef_[1] > 1 and sorted(model.discoveries(0.01)) == ["x0", "x1"]
    ax = pmt.plot_inclusion(model)
    assert "x1" in [label.get_text() for label in ax.get_yticklabels()]


def test_a_shrunk_summary_has_the_posteriors_limits_and_every_discovery():
    covered, claimed = [], 0
    for rng in map(np.random.default_rng, range(12)):
        X, beta = rng.normal(size=(120, 20)), rng.normal(0, 0.2, 20)
        model = pmt.RobustRegressor().fit(X, X @ beta + rng.normal(size=120))
        table, claimed = model.summary(0.8), claimed + len(model.discoveries(0.4))
        assert set(model.discoveries(0.4)) <= set(table.index)
        assert table["p_value"].isna().equals(table["shrunk"])
        table = table.loc[model.discoveries(0.4)]
        truth = pd.Series(beta, model.term_names_)[table.index]
        covered += list(truth.between(table["ci_lower"], table["ci_upper"]))
    assert claimed > 30 and 0.65 < np.mean(covered) < 0.9


@pytest.mark.parametrize("kind", [pmt.MTRegressor, pmt.MLRegressor])
def test_a_lasso_has_no_limits_or_p_values(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 5))
    table = kind().fit(X, rng.poisson(np.exp(1 + X[:, 0]))).summary(rate_ratios=True)
    assert table[["ci_lower", "ci_upper", "z", "p_value", "ratio_lower"]].isna().all(axis=None)
    assert table[["coef", "std_error", "rate_ratio"]].notna().all(axis=None)


def test_odds_ratios_are_those_of_the_two_by_two_table():
    table = np.array([[300, 100], [120, 200]])
    x, y = (np.repeat(values, table.ravel()) for values in ([0, 0, 1, 1], ["a", "b", "a", "b"]))
    row = pmt.RobustClassifier().fit(x[:, None], y).summary(odds_ratios=True).loc["x0"]
    expected = stats.contingency.odds_ratio(table, kind="sample")
    assert row["odds_ratio"] == pytest.approx(expected.statistic, rel=1e-3)
    limits = row[["ratio_lower", "ratio_upper"]].tolist()
    assert limits == pytest.approx(list(expected.confidence_interval()), rel=0.01)
    with pytest.raises(ValueError, match="binomial"):
        pmt.RobustRegressor().fit(x[:, None], np.arange(720.0) % 7).summary(odds_ratios=True)


@pytest.mark.parametrize("scoring", [None, pmt.robust_scorer])
def test_a_search_over_a_classifier_gets_its_offset(scoring):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(300, 3)), rng.normal(0, 2, 300)
    y = np.where(2 * X[:, 0] + offset > rng.logistic(size=300), "yes", "no")
    with sklearn.config_context(enable_metadata_routing=True):
        grid = {"penalty_factor": [[np.inf, 1, 1], None]}
        search = GridSearchCV(pmt.RobustClassifier(), grid, scoring=scoring, cv=3)
        search.fit(X, y, offset=offset)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all() and search.best_index_ == 1
    model = search.best_estimator_
    log_odds = model.decision_function(X, offset)
    np.testing.assert_allclose(model.predict_proba(X, offset)[:, 1], special.expit(log_odds))
    assert model.score(X, y, offset=offset) == np.mean((log_odds > 0) == (y == "yes"))


def test_the_robust_score_of_any_classifier_is_that_of_its_probabilities():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = (X[:, 0] > rng.logistic(size=200)).astype(int)
    expected = pmt.robust_scorer(pmt.MLRegressor(None, family="binomial").fit(X, y), X, y)
    found = pmt.robust_scorer(LogisticRegression(C=1e9).fit(X, y + 1), X, y + 1)
    assert found == pytest.approx(expected, rel=1e-3)
