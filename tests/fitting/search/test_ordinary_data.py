"""Everyday data that the paper never tries: factors, rare events, overdispersion."""

import numpy as np
import pytest
from samples import coefficients, complaints, counts, needs_tables
from scipy import special

import pmt
from benchmarks import real_tables
from benchmarks.common import draw
from benchmarks.criterion_scale import found_and_seen, null_gain, warns
from benchmarks.layouts import CLEAN_LAYOUTS, clean_sample, factor_sample, loses_a_level

pytestmark = pytest.mark.filterwarnings("ignore::pmt.PathEndWarning", "ignore::pmt.DataWarning")
VARIANTS = [{}, {"relax": True}, {"penalty": None}, {"penalty": "ridge"}, {"penalty": "mcp"}]
GROUP = np.repeat(np.arange(5), 20)
MEANS = np.array([487, 239, 267, 35, 2440])


@pytest.mark.parametrize("options", [*VARIANTS, {"criterion": "cv"}])
@pytest.mark.parametrize(
    "coding",
    [np.eye(5)[:, 1:], np.eye(5)[:, :-1], np.eye(5), np.vstack([np.eye(4), -np.ones(4)])],
    ids=["first is reference", "last is reference", "all dummies", "sum to zero"],
)
def test_no_group_is_thrown_away(options, coding):
    y = np.random.default_rng(0).poisson(MEANS[GROUP])
    model = pmt.MTRegressor(**options).fit(coding[GROUP], y)
    np.testing.assert_allclose(model.predict(coding), MEANS, rtol=0.15)


@pytest.mark.parametrize("family", [pmt.NegativeBinomial(200), pmt.Gamma(200), pmt.Gaussian(10)])
def test_nor_in_other_families(family):
    y = family.sample(family.link(MEANS[GROUP].astype(float)), np.random.default_rng(0))
    model = pmt.MTRegressor(family=family).fit(np.eye(5)[GROUP, 1:], y)
    np.testing.assert_allclose(model.predict(np.eye(5)[:, 1:]), MEANS, rtol=0.2)


@pytest.mark.parametrize("options", VARIANTS[:3])
@pytest.mark.parametrize("layout", ["one-way", "two-way", "with numbers"])
def test_nor_among_many_groups_with_outliers(options, layout):
    for seed in range(10):
        X, y, mean, factors = factor_sample(layout, 20, 10, 0.1, np.random.default_rng(seed))
        model = pmt.MTRegressor(**options).fit(X, y)
        assert not loses_a_level(model.predict(X), mean, model.robust_weights_, factors)


def test_on_wide_data_a_level_is_kept_or_its_loss_is_named():
    for seed in range(15, 25):
        X, y, mean, factors = factor_sample("wide", 5, 20, 0, np.random.default_rng(seed))
        for model in (pmt.MTRegressor(), pmt.MTRegressor(relax=True)):
            warned = "Use relax=True" in complaints(model, X, y)
            assert warned or not loses_a_level(
                model.predict(X), mean, model.robust_weights_, factors
            )


@pytest.mark.parametrize("layout", CLEAN_LAYOUTS)
@pytest.mark.parametrize("mean", [0.05, 0.5, 5, 400, 1e4, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_on_clean_data_mt_finds_what_ml_finds(layout, mean, seed):
    """Fixed draws, since a rare sample has a second minimum that differs by one rejected row."""
    X, y, offset = clean_sample(
        layout, int(max(300, 400 / mean)), mean, np.random.default_rng(seed)
    )
    ml = pmt.MLRegressor(None).fit(X, y, offset=offset)
    expected = ml.predict(X, offset)
    for penalty in (None, "lasso"):
        mt = pmt.MTRegressor(penalty).fit(X, y, offset=offset)
        twin = pmt.MTRegressor(penalty, alpha=mt.alpha_, init=coefficients(ml))
        assert mt.objective_ <= twin.fit(X, y, offset=offset).objective_ + 1e-6
        # In Pearson's distance, ML itself is about one unit for each column from the truth.
        # A level with no event has a mean of 0 under ML, hence the floor.
        distance = np.sum((mt.predict(X, offset) - expected) ** 2 / np.maximum(expected, mean / 10))
        if mean >= 0.5:
            assert distance / (1 + X.shape[1]) < (3 if penalty is None else 12)
        elif penalty is None:  # among rare events MT is inefficient, and its lasso drops more
            assert distance / (1 + X.shape[1]) < 40


@pytest.mark.parametrize("kind", [pmt.MTRegressor, pmt.RQLRegressor, pmt.LSTRegressor])
@pytest.mark.parametrize("mean", [0.03, 0.5, 1000])
def test_a_useless_column_gains_one(kind, mean):
    rng = np.random.default_rng(0)
    assert 0.7 < np.mean([null_gain(kind, mean, rng) for _ in range(40)]) < 1.4


@pytest.mark.parametrize("mean", [0.01, 0.2, 30])
def test_the_lasso_finds_what_is_clear(mean):
    rng = np.random.default_rng(0)
    found, seen = sum(found_and_seen(mean, rng) for _ in range(4))
    assert found == seen > 5


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize(
    "options", [{}, {"relax": True}, {"penalty": "ridge"}, {"criterion": "cv"}]
)
def test_rare_events(options, family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 6))
    eta = np.log(0.03) + 0.25 * X[:, 0] - 0.2 * X[:, 1]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    model = pmt.MTRegressor(family=family, cv=3, **options).fit(X, y)
    np.testing.assert_allclose(model.coef_, [0.25, -0.2, 0, 0, 0, 0], atol=0.09)


@pytest.mark.parametrize("mean", [1.5, 100])
def test_overdispersion_is_told_from_contamination(mean):
    rng = np.random.default_rng(0)
    assert not any(warns(mean, case, rng) for case in ("clean", "times 5", "times 20") * 10)
    assert sum(warns(mean, "size 0.8", rng) for _ in range(10)) >= 9


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (pmt.MTRegressor(family="poisson"), "RobustCountRegressor"),
        (pmt.RQLRegressor(), "RobustCountRegressor"),
        (pmt.LSTRegressor(), "RobustCountRegressor"),
        (pmt.MTRegressor(family=pmt.NegativeBinomial(10)), "smaller size"),
    ],
)
def test_the_warning_says_what_was_found_and_what_to_use(model, remedy):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4))
    text = complaints(model, X, rng.poisson(rng.gamma(0.8, np.exp(1.5 + 0.4 * X[:, 0]) / 0.8)))
    assert "times the variance" in text and remedy in text


def test_wild_extrapolation_is_named():
    X, y, _ = counts()
    assert complaints(pmt.MTRegressor(), X, y) == ""
    X[50, 0] = 25
    assert "extrapolates wildly to 1 of" in complaints(pmt.MTRegressor(), X, y)


@needs_tables
@pytest.mark.parametrize("name", real_tables.TABLES)
def test_on_real_tables_a_low_mean_is_warned_of_and_the_default_mends_it(name):
    X, y, offset = real_tables.load(name)
    model, remedy = pmt.MTRegressor(family="poisson"), pmt.MTRegressor()
    warned = "overdispersed" in complaints(model, X, y, offset=offset)
    remedy.fit(X, y, offset=offset)
    share, mended = (fit.predict(X, offset).mean() / y.mean() for fit in (model, remedy))
    assert model.coef_.any() and warned == (name != "SingaporeAuto")
    assert 0.3 < share < 0.9 if warned else share == pytest.approx(1, abs=0.05)
    assert mended == pytest.approx(1, abs=0.2 if name == "grouseticks" else 0.11)


@pytest.mark.filterwarnings("ignore::pmt.DataWarning", "ignore::pmt.PathEndWarning")
@pytest.mark.parametrize("rep", [5, 14, 33])
def test_rql_converges_among_enormous_counts(rep):
    X, y, _ = draw("AMR", 100, 100, 0.1, 1e6, rep)
    assert pmt.RQLRegressor(tol=1e-5).fit(X, y).converged_


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
@pytest.mark.parametrize(("n", "p", "epsilon"), [(100, 50, 0.1), (400, 10, 0.3)])
def test_the_rescue_of_levels_does_not_take_in_a_leverage_cluster(penalty, n, p, epsilon):
    for rep in range(10):
        X, y, _ = draw("AVY" if p == 50 else "breakdown_low", n, p, epsilon, 1e6, rep)
        assert not pmt.MTRegressor(penalty).fit(X, y).robust_weights_[y == 1e6].any()


@pytest.mark.parametrize(("size", "n"), [(0.15, 1300), (0.25, 500)])
def test_a_long_tail_among_mostly_zeros_is_not_lost_silently(size, n):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.random(n) < 0.22, rng.normal(size=(n, 3))])
        y = rng.poisson(np.exp(-2 + 2.3 * X[:, 0] + 0.4 * X[:, 1]) * rng.gamma(size, 1 / size, n))
        assert "overdispersed" in complaints(pmt.MTRegressor(family="poisson"), X, y)
        assert pmt.MTRegressor().fit(X, y).predict(X).mean() == pytest.approx(y.mean(), rel=0.3)


@pytest.mark.parametrize("setting", ["dispersion_half", "dispersion_rare"])
@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("rep", range(3))
def test_a_mean_that_includes_hidden_outliers_gets_a_warning(setting, epsilon, rep):
    X, y, truth = draw(setting, 1500, 10, epsilon, 20, rep)
    text = complaints(model := pmt.RobustCountRegressor(), X, y)
    assert ("cannot be told from their tail" in text) == (model.intercept_ > truth[0] + 0.5)
