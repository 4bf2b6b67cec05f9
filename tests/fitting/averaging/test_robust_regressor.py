"""RobustRegressor and RobustClassifier, in every family."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from samples import coefficients, complaints
from scipy import sparse, special
from sklearn.utils.estimator_checks import parametrize_with_checks

import pmt
from pmt import RobustClassifier, RobustCountRegressor, RobustRegressor

FAMILIES = {
    "gaussian": pmt.Gaussian(0.7),
    "gamma": pmt.Gamma(3),
    "binomial": pmt.Binomial(),
    "poisson": pmt.Poisson(),
    "negative_binomial": pmt.NegativeBinomial(3),
}
every = pytest.mark.parametrize("family", FAMILIES)
pytestmark = pytest.mark.filterwarnings("ignore::pmt.DataWarning")


def draw(family, n=400, p=12, seed=0, strength=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    eta = 1 + strength * X[:, :3] @ [0.7, -0.5, 0.4] * (2.5 if family == "binomial" else 1)
    return X, FAMILIES[family].sample(eta, rng).astype(float), eta


def with_a_factor(family, first="a"):
    rng = np.random.default_rng(4)
    arm = rng.integers(0, 4, 120)
    X = pd.DataFrame(rng.normal(size=(120, 3))).add_prefix("x")
    X["arm"], X["ward"] = np.array([first, "b", "c", "d"])[arm], rng.choice(["e", "f", "g"], 120)
    return X, FAMILIES[family].sample(0.5 + 0.6 * (arm > 0) + 0.2 * X["x0"].to_numpy(), rng)


@parametrize_with_checks([RobustRegressor(), RobustRegressor(family="gamma"), RobustClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@every
def test_a_clear_case_is_the_plain_fit_on_the_true_columns(family):
    X, y, _ = draw(family, p=60)
    model = RobustRegressor(family=family)
    assert not complaints(model, X, y)
    theirs = {
        "gaussian": sm.families.Gaussian(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
        "binomial": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "negative_binomial": sm.families.NegativeBinomial(
            alpha=1 / getattr(model.family_, "size", 1)
        ),
    }
    expected = sm.GLM(y, sm.add_constant(X[:, :3]), theirs[family]).fit(cov_type="HC0")
    table = pickle.loads(pickle.dumps(model)).summary()
    np.testing.assert_allclose(table["coef"], expected.params, atol=1e-4)
    np.testing.assert_allclose(table["std_error"], expected.bse, rtol=0.15)
    assert not table["shrunk"].any() and set(model.discoveries(0.01)) == {"x0", "x1", "x2"}


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "binomial"])
def test_outliers_are_set_aside(family):
    X, y, eta = draw(family, n=800)
    y[:60] = 60 * np.exp(eta[:60]).round() + 60
    model = RobustRegressor(family=family).fit(X, y)
    assert set(range(60)) <= set(model.set_aside_.index) and len(model.set_aside_) < 70
    np.testing.assert_allclose(coefficients(model), [1, 0.7, -0.5, 0.4, *[0] * 9], atol=0.1)


def test_flipped_labels_do_not_flatten_the_slopes():
    X, y, _ = draw("binomial", n=5000)
    y[:400], truth = 1 - y[:400], [1, 1.75, -1.25, 1, *[0] * 9]
    np.testing.assert_allclose(coefficients(RobustClassifier().fit(X, y)), truth, atol=0.3)
    assert pmt.MLRegressor(None, family="binomial").fit(X, y).coef_[0] < 1.25


def test_outliers_are_told_from_very_dispersed_counts():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(1500, 20))
    mean = np.exp(1.5 + X[:, :3] @ [0.6, -0.4, 0.5])
    y = rng.poisson(mean * np.where(rng.random(1500) < 0.1, 20, rng.gamma(0.5, 2, 1500)))
    for penalty in ("lasso", None):
        model = RobustCountRegressor(penalty).fit(X, y)
        assert model.intercept_ == pytest.approx(1.5, abs=0.12)
        assert model.family_.size == pytest.approx(0.5, rel=0.15)


@every
@pytest.mark.parametrize("penalty", ["lasso", None])
def test_the_name_of_a_level_changes_nothing(family, penalty):
    samples = [with_a_factor(family, first) for first in "az"]
    models = [RobustRegressor(penalty, family=family).fit(*sample) for sample in samples]
    first, second = (own.predict_interval(X) for own, (X, _) in zip(models, samples, strict=True))
    np.testing.assert_allclose(first["mean"], second["mean"], rtol=1e-5)
    np.testing.assert_allclose(first["mean_upper"], second["mean_upper"], rtol=0.05)
    for model in models:
        assert np.count_nonzero(model.coef_[3:6]) in (0, 3) and np.ptp(model.inclusion_[3:6]) == 0


def test_a_recoded_factor_is_reported_in_the_users_coding():
    X, y = with_a_factor("poisson")
    X, y = X[(is_kept := (X["arm"] != "a") | (X.index % 2 == 0))], y[is_kept]
    table = RobustRegressor(None, family="poisson").fit(X, y).summary()
    expected = pmt.MLRegressor(None).fit(X, y).summary()
    np.testing.assert_allclose(table["coef"], expected["coef"], atol=1e-5)
    np.testing.assert_allclose(table["std_error"], expected["std_error"], rtol=0.35)


@every
def test_order_storage_and_repeats_change_nothing(family):
    X, y, _ = draw(family, n=100, p=30, strength=0.4)
    rng, model = np.random.default_rng(0), RobustRegressor(family=family)
    rows, order, weights = rng.permutation(100), rng.permutation(30), rng.integers(0, 3, 100)
    inclusion = model.fit(X, y).inclusion_
    assert ((inclusion > 0.02) & (inclusion < 0.9)).any()
    np.testing.assert_array_equal(model.fit(X, y).inclusion_, inclusion)
    np.testing.assert_allclose(model.fit(sparse.csr_array(X), y).inclusion_, inclusion, atol=1e-3)
    np.testing.assert_allclose(
        model.fit(X[rows][:, order], y[rows]).inclusion_, inclusion[order], atol=1e-3
    )
    repeated = model.fit(X.repeat(weights, axis=0), y.repeat(weights)).coef_
    np.testing.assert_allclose(model.fit(X, y, weights).coef_, repeated, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_unit_of_a_measurement_changes_nothing(unit):
    X, y, _ = draw("gaussian", n=60, p=100, strength=0.5)
    first, second = RobustRegressor().fit(X, y), RobustRegressor().fit(X, unit * (y + 1000))
    np.testing.assert_allclose(second.coef_ / unit, first.coef_, atol=1e-4)
    np.testing.assert_allclose(
        second.predict_interval(X) / unit - 1000, first.predict_interval(X), atol=1e-3
    )


@every
def test_intervals_cover_new_rows(family):
    shares = []
    for seed in range(12):
        X, y, eta = draw(family, n=1150, seed=seed)
        model = RobustRegressor(family=family).fit(X[:150], y[:150])
        found, mean = model.predict_interval(X[150:]), model.family_.mean(eta[150:])
        pairs = ((mean, "mean"), (y[150:], "response"))
        shares.append(
            [((found[f"{k}_lower"] <= v) & (v <= found[f"{k}_upper"])).mean() for v, k in pairs]
        )
    means, responses = np.mean(shares, axis=0)
    assert means > 0.88 and 0.935 < responses <= (0.965 if family in ("gaussian", "gamma") else 1)


def test_binomial_trials_may_be_fixed_or_vary():
    X, _, eta = draw("poisson")
    rng = np.random.default_rng(0)
    trials = rng.integers(5, 40, 400)
    shares = np.where(
        (np.arange(400) < 60) & (eta > 1), 0, rng.binomial(trials, special.expit(eta)) / trials
    )
    varying = RobustRegressor(family="binomial").fit(X, shares, trials)
    fixed = RobustRegressor(family=pmt.Binomial(20)).fit(X, rng.binomial(20, special.expit(eta)))
    for model in (varying, fixed):
        table = model.summary()
        assert (abs(table["coef"] - [1, 0.7, -0.5, 0.4]) < 3 * table["std_error"]).all()
        assert table["std_error"].between(0.02, 0.04).all()
    assert fixed.predict_interval(X)["response_upper"].max() == 20


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_groups_widen_the_errors(family):
    rng, groups = np.random.default_rng(0), np.arange(400) // 20
    X = np.column_stack([groups % 2, rng.normal(size=400)])
    y = FAMILIES[family].sample(rng.normal(0, 0.5, 20)[groups] + X[:, 1], rng)
    model = RobustRegressor(penalty_factor=[0, 1], family=family)
    alone, grouped = (
        model.fit(X, y, groups=own).summary()["std_error"]["x0"] for own in (None, groups)
    )
    assert grouped > 2 * alone
    assert model.discoveries().tolist() == ["x1"]


def test_the_classifier_is_the_binary_fit_with_labels():
    X, y, _ = draw("binomial")
    labels = np.where(y, "yes", "no")
    model, plain = RobustClassifier().fit(X, labels), RobustRegressor(family="binomial").fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], plain.predict(X), atol=0.05)
    assert model.score(X, labels) == pytest.approx(np.mean((plain.predict(X) > 0.5) == y), abs=0.01)
    np.testing.assert_allclose(model.deviance_residuals(X, labels), plain.deviance_residuals(X, y))


def test_wild_cells_are_listed_and_the_plot_marks_the_discoveries():
    X, y, _ = draw("gaussian")
    X[[5, 9], [0, 7]] = 40, -60
    weights = 1.0 * (np.arange(400) > 2)
    model = RobustRegressor().fit(pd.DataFrame(X).add_prefix("$v"), y, weights)
    assert model.wild_cells_.to_numpy().tolist() == [[5, "$v0", 40.0], [9, "$v7", -60.0]]
    assert 5 in model.set_aside_.index and 9 not in model.set_aside_.index
    ax = pmt.plot_inclusion(model, Figure().subplots(), fdr=0.01, most=5)
    ax.figure.draw_without_rendering()
    assert [len(bars) for bars in ax.containers] == [3, 2]
    for call in (lambda: model.discoveries(1.5), lambda: model.predict_interval(X, level=95)):
        with pytest.raises(ValueError, match="between 0 and 1"):
            call()
    with pytest.raises(ValueError, match="keep every column"):
        RobustRegressor(None).fit(X, y).discoveries()


def test_a_mean_that_is_far_off_along_a_range_warns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(20, 80, 2000)})
    y = rng.poisson(10, 2000) * (rng.logistic(size=2000) > (X["age"] - 55) / 5)
    assert "rows with age from" in complaints(RobustCountRegressor(), X, y)
    y = (X["age"] - 50) ** 2 / 200 + rng.normal(size=2000)
    assert "rows with age from" in complaints(RobustRegressor(), X, y)


def test_the_guard_takes_no_entries_of_sparse_columns_for_a_cluster():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.gamma(1, 0.1, (600, 1)), (600, 40)).astype(float)
    y = rng.poisson(1 + 4 * (X[:, :8].sum(axis=1) > 0))
    assert "leverage cluster" not in RobustCountRegressor().fit(X, y).set_aside_["reason"].tolist()
