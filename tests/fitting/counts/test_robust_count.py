"""RobustCountRegressor, against independent answers and the truth of simulated data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from samples import coefficients, complaints, needs_tables
from scipy import optimize, stats
from sklearn.utils.estimator_checks import parametrize_with_checks

import pmt
from benchmarks import real_tables
from benchmarks.layouts import CLEAN_LAYOUTS, clean_sample, factor_sample, loses_a_level
from pmt import RobustCountRegressor
from pmt.simulation.regression.designs import PoissonDesign

SLOPES = {"x1": 0.6, "x2": 0.4, "x5": -0.5}


def draw(seed, n=400, p=10, epsilon=0.0, y0=0, size=None, **design):
    design, rng = PoissonDesign(SLOPES, 1.5, nb_size=size, **design), np.random.default_rng(seed)
    X, clean = design.sample(n, p, rng)
    spoiled, y = design.contaminate(X, clean, epsilon, y0, rng)
    return spoiled, y, design.coefficients(p), (y != clean) | (spoiled != X).any(axis=1)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([RobustCountRegressor()])
def test_scikit_learns_conventions(estimator, check):
    check(estimator)


def test_on_clean_poisson_data_it_is_maximum_likelihood():
    X, y, _, _ = draw(0)
    model = RobustCountRegressor(None).fit(X, y)
    reference = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    assert model.family_ == pmt.Poisson() and model.set_aside_.empty
    np.testing.assert_allclose(coefficients(model), reference.params, atol=1e-6)
    np.testing.assert_allclose(model.summary()["std_error"], reference.bse, rtol=0.2)


def test_on_clean_overdispersed_data_it_is_negative_binomial_maximum_likelihood():
    X, y, _, _ = draw(0, size=1.5)
    reference = sm.NegativeBinomial(y, sm.add_constant(X)).fit(disp=0, method="newton")
    model = RobustCountRegressor(None).fit(X, y)
    np.testing.assert_allclose(coefficients(model), reference.params[:-1], atol=1e-3)
    assert model.family_.size == pytest.approx(1 / reference.params[-1], rel=0.01)
    plain = pmt.MLRegressor(None, family="negative_binomial").fit(X, y)
    assert plain.family_.size == pytest.approx(1 / reference.params[-1], rel=0.04)


def test_with_outliers_it_maximises_the_mixtures_likelihood():
    X, y, _, _ = draw(1, p=5)
    y[:30] = np.geomspace(60, 1e5, 30).round()
    model = RobustCountRegressor(None, family="poisson").fit(X, y)
    flat = np.log((y + 2) / (y + 1)) / np.log(2 * y.max())

    def minus_log_likelihood(theta):
        regular = stats.poisson.pmf(y, np.exp(theta[1] + X @ theta[2:]))
        return -np.log((1 - theta[0]) * regular + theta[0] * flat).sum()

    start = np.append(0.1, coefficients(model) + 0.02)
    best = optimize.minimize(minus_log_likelihood, start, bounds=[(0.01, 0.4)] + [(-3, 3)] * 6)
    np.testing.assert_allclose(coefficients(model), best.x[1:], atol=1e-3)


@pytest.mark.parametrize("size", [None, 10, 2])
@pytest.mark.parametrize("y0", [1, 15, 100])
def test_it_finds_the_model_the_size_and_the_outliers(size, y0):
    X, y, truth, hit = draw(2, n=800, p=20, epsilon=0.1 * (y0 > 1), y0=y0, size=size)
    for model in (RobustCountRegressor(), pmt.MTRegressor(relax=True, family="negative_binomial")):
        model.fit(X, y)
        np.testing.assert_allclose(coefficients(model), truth, atol=0.12)
        found = getattr(model.family_, "size", np.inf)
        assert 1 / found == pytest.approx(1 / (size or np.inf), rel=0.3, abs=0.035)
    model = RobustCountRegressor().fit(X, y)
    assert sorted(model.discoveries(0.05)) == ["x0", "x1", "x4"]
    assert len(set(model.set_aside_.index) ^ set(np.flatnonzero(hit))) < 15


@pytest.mark.parametrize("size", [None, 10])
@pytest.mark.parametrize(
    ("along", "spread", "y0"),
    [
        ({"x1": 1.3}, 0.0, 120),
        ({"x1": -1.3}, 0.2, 2),
        ({"x1": 1.4}, 0.5, 150),
        ({"x1": 0.8, "x5": -0.8}, 0.2, 200),
        ({"x9": 1.5}, 0.2, 12),
    ],
)
def test_a_cluster_is_set_aside_and_named(along, spread, y0, size):
    options = {"contamination": "point", "along": along, "spread": spread, "size": size}
    X, y, truth, hit = draw(3, n=1000, epsilon=0.1, y0=y0, **options)
    model = RobustCountRegressor().fit(pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(10)]), y)
    np.testing.assert_allclose(coefficients(model), truth, atol=0.07)
    cluster = model.set_aside_.query("reason == 'leverage cluster'")
    assert set(cluster["column"]) <= set(along) and hit[cluster.index].sum() > 60
    assert not model.robust_weights_[cluster.index].any() and len(model.set_aside_) < 125


def test_without_the_guard_a_cluster_captures_the_fit():
    X, y, truth, _ = draw(3, epsilon=0.1, y0=60, contamination="point")
    errors = [
        np.sum((coefficients(RobustCountRegressor(guard=guard).fit(X, y)) - truth) ** 2)
        for guard in (True, False)
    ]
    assert errors[1] > 10 * errors[0]


@pytest.mark.filterwarnings("ignore::pmt.DataWarning")
@pytest.mark.parametrize("layout", CLEAN_LAYOUTS)
def test_clean_rows_stay_in(layout):
    shares = []
    for seed, mean in enumerate([0.3, 5, 400, 1e5] * 2):
        X, y, offset = clean_sample(layout, 400, mean, np.random.default_rng(seed))
        model = RobustCountRegressor().fit(X, y, offset=offset)
        shares.append(len(model.set_aside_) / 400)
        assert model.predict(X, offset).mean() == pytest.approx(y.mean(), rel=0.05)
    assert np.mean(shares) < 0.01


def test_a_cluster_of_good_leverage_points_stays_in():
    rng = np.random.default_rng(0)
    for _ in range(10):
        X = rng.normal(size=(400, 5))
        X[:40, 0] += 6
        assert len(RobustCountRegressor().fit(X, rng.poisson(np.exp(0.5 * X[:, 0]))).set_aside_) < 3


def test_a_curved_effect_is_named_and_kept():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"income": rng.lognormal(0, 0.8, 2000), "age": rng.normal(size=2000)})
    y, model = rng.negative_binomial(5, 5 / (5 + 5 * X["income"] ** 0.7)), RobustCountRegressor()
    assert "the rows with income from" in complaints(model, X, y)
    assert len(model.set_aside_) < 20
    assert complaints(model, X.assign(income=np.log(X["income"])), y) == ""


@pytest.mark.parametrize("layout", ["one-way", "two-way", "with numbers", "wide"])
def test_no_level_is_lost(layout):
    for seed in range(4):
        X, y, mean, factors = factor_sample(layout, 10, 15, 0.1, np.random.default_rng(seed))
        model = RobustCountRegressor().fit(X, y)
        assert not loses_a_level(model.predict(X), mean, model.robust_weights_, factors)


def test_weak_effects_are_kept_shrunk_and_noise_selects_nothing():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 100))
    truth = np.append(np.full(20, 0.05), np.zeros(80))
    model = RobustCountRegressor().fit(X, rng.poisson(np.exp(2 + X @ truth)))
    assert model.lasso_share_ > 0 and model.summary()["shrunk"].all()
    assert np.sum((model.coef_ - truth) ** 2) < 0.6 * np.sum(truth**2)
    assert sum(model.fit(X, rng.poisson(5, 400)).coef_.any() for _ in range(20)) <= 1


@pytest.mark.parametrize("size", [None, 2])
def test_intervals_cover(size):
    covered = []
    for seed in range(80):
        X, y, truth, _ = draw(seed, p=5, epsilon=0.05, y0=50, size=size)
        table = RobustCountRegressor(None).fit(X, y).summary()
        covered.append((table["ci_lower"] < truth) & (truth < table["ci_upper"]))
    assert 0.92 < np.mean(covered) < 0.975


def test_weights_are_repeats_and_the_order_of_rows_does_not_matter():
    X, y, _, _ = draw(4, epsilon=0.1, y0=90, contamination="point", spread=0.2, size=5)
    rng = np.random.default_rng(0)
    weights = rng.integers(0, 3, len(y))
    rows = rng.permutation(np.repeat(np.arange(len(y)), weights))
    weighted = RobustCountRegressor().fit(X, y, sample_weight=weights)
    repeated = RobustCountRegressor().fit(X[rows], y[rows])
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-3)
    assert set(weighted.set_aside_.index) == set(rows[repeated.set_aside_.index])


def test_offsets_forced_columns_rate_ratios_plots_and_pickles():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"ward": rng.choice(list("ABC"), 500), "dose": rng.normal(size=500)})
    offset = rng.uniform(0, 3, 500)
    y = rng.poisson(np.exp(offset) * np.where(X["ward"] == "C", 3, 1))
    y[7] = 5000
    model = RobustCountRegressor(penalty_factor=[1, 0]).fit(X, y, offset=offset)
    table = pickle.loads(pickle.dumps(model)).summary(rate_ratios=True)
    assert table.index.tolist() == ["intercept", "ward=B", "ward=C", "dose"]
    assert table["ratio_lower"]["ward=C"] < 3 < table["ratio_upper"]["ward=C"]
    assert np.flatnonzero(model.outliers(X, y, offset)).tolist() == [7]
    assert model.set_aside_["reason"].to_dict() == {7: "outlying response"}
    assert -1 < pmt.robust_scorer(model, X, y, offset=offset) < 0
    axes = Figure().subplots(3)
    pmt.plot_path(model, axes[0]), pmt.plot_criterion(model, axes[1])
    pmt.plot_residuals(model, X, y, offset, axes[2])
    assert all(ax.has_data() for ax in axes)


def test_doubts_are_voiced():
    X, y, _, _ = draw(5)
    model, lost = RobustCountRegressor(zeros="errors"), 10 * y * (np.arange(400) > 119)
    assert "sets aside 3" in complaints(model, X, lost)
    y[:20] = np.arange(20) + 20
    assert "did not converge" in complaints(RobustCountRegressor(max_iter=1, tol=1e-14), X, y)
    X[:, 3] = y == 0
    assert "separation" in complaints(RobustCountRegressor(None), X, y)


@pytest.mark.parametrize(
    "argument", [{"penalty": "ridge"}, {"family": "binomial"}, {"guard": 2}, {"zeros": True}]
)
def test_bad_arguments_are_named(argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        RobustCountRegressor(**argument).fit(*draw(0)[:2])


@needs_tables
@pytest.mark.filterwarnings("ignore::pmt.DataWarning")
@pytest.mark.parametrize("name", real_tables.TABLES)
def test_real_tables_keep_their_rows_and_their_mean(name):
    X, y, offset = real_tables.load(name)
    model = RobustCountRegressor().fit(X, y, offset=offset)
    assert len(model.set_aside_) <= 0.05 * len(y)
    assert model.predict(X, offset).mean() == pytest.approx(y.mean(), rel=0.1)
    assert pmt.MTRegressor(family="negative_binomial").fit(X, y, offset=offset).converged_
