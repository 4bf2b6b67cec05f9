"""Extra zeros, a dispersion that varies, small samples, and the patterns that a fit warns of."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from samples import coefficients, complaints, needs_tables
from scipy import sparse, stats

from benchmarks import real_tables
from pmt import RobustCountRegressor
from pmt.fitting.objective.extended_counts import Rows

HAS_PSCL = shutil.which("Rscript") and not subprocess.call(
    ["Rscript", "-e", "suppressMessages(library(pscl))"]
)


def two_arms(seed, chances=(0.05, 0.55), size=None, n=400, mean=20):
    rng = np.random.default_rng(seed)
    arm, x = rng.integers(2, size=n), rng.normal(size=n)
    sizes = np.broadcast_to(size or 1e9, 2)[arm]
    y = rng.poisson(mean * np.exp(0.3 * x) * rng.gamma(sizes, 1 / sizes))
    return np.column_stack([arm, x]), y * (rng.random(n) > np.array(chances)[arm]) * 1.0


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.booleans())
def test_the_likelihood_and_its_derivatives(seed, is_poisson):
    rng = np.random.default_rng(seed)
    y, at, g = np.array([0, 0, 1, 4, 30.0]), rng.normal(size=(4, 5)), -rng.uniform(2, 5, 5)
    at[2] = np.inf if is_poisson else at[2]
    rows = Rows.of(y, at, g)
    (nu, odds, size, outlying), psi = np.exp(at), stats.logistic.cdf(at[1])
    mu = nu * (1 + odds)
    count = stats.poisson(mu) if is_poisson else stats.nbinom(size, size / (size + mu))
    mass = (psi * (y == 0) + (1 - psi) * count.pmf(y) + outlying * np.exp(g)) / (1 + outlying)
    np.testing.assert_allclose(rows.log_likelihood, np.log(mass))
    for part, step in enumerate(1e-5 * np.eye(4)[:, :, None]):
        up, down = Rows.of(y, at + step, g), Rows.of(y, at - step, g)
        slope = (up.log_likelihood - down.log_likelihood) / 2e-5
        np.testing.assert_allclose(rows.scores[part], slope, atol=1e-5)
        np.testing.assert_allclose(
            rows.information[part], (down.scores - up.scores) / 2e-5, atol=1e-4
        )


@pytest.mark.skipif(not HAS_PSCL, reason="needs R with pscl")
@pytest.mark.parametrize("size", [None, 3])
def test_on_clean_data_it_agrees_with_pscl(tmp_path, size):
    X, y = two_arms(0, (0.2, 0.55), size, n=1000)
    pd.DataFrame({"arm": X[:, 0], "x": X[:, 1], "y": y}).to_csv(tmp_path / "d.csv")
    family = "negbin" if size else "poisson"
    code = f"""m <- pscl::zeroinfl(y ~ arm + x | arm, read.csv("d.csv"), dist = "{family}")
        cat(fitted(m), predict(m, type = "zero"), m$theta)"""
    theirs = np.array(subprocess.check_output(["Rscript", "-e", code], cwd=tmp_path).split(), float)
    model = RobustCountRegressor(None).fit(X, y)
    np.testing.assert_allclose(model.predict(X), theirs[:1000], rtol=2e-3)
    np.testing.assert_allclose(model.extra_zero_chance(X), theirs[1000:2000], atol=1e-3)
    assert getattr(model.family_, "size", None) == (size and pytest.approx(theirs[-1], rel=0.01))


@pytest.mark.parametrize("size", [None, 5])
@pytest.mark.parametrize("chances", [(0.1, 0.1), (0.05, 0.55), (0.7, 0.7), (0, 0.8)])
def test_the_overall_mean_survives_zeros_and_outliers(chances, size):
    X, y = two_arms(1, chances, size, n=800)
    y[:40] = np.geomspace(300, 3000, 40).round()
    model = RobustCountRegressor().fit(X, y)
    truth = np.log([20 * (1 - chances[0]), (1 - chances[1]) / (1 - chances[0]), np.exp(0.3)])
    np.testing.assert_allclose(coefficients(model), truth, atol=0.2)
    np.testing.assert_allclose(model.extra_zero_chance([[0, 0], [1, 0]]), chances, atol=0.06)
    assert 38 <= len(model.set_aside_) <= 46 and model.outliers(X, y)[40:].sum() < 3


def test_zeros_may_be_declared_errors():
    X, y = two_arms(2, (0.15, 0.15))
    data, errors = (RobustCountRegressor(zeros=zeros).fit(X, y) for zeros in ("data", "errors"))
    assert (
        data.set_aside_.empty
        and errors.set_aside_.index.tolist() == np.flatnonzero(y == 0).tolist()
    )
    assert errors.intercept_ - data.intercept_ == pytest.approx(-np.log(np.mean(y > 0)), abs=0.005)
    assert errors.zero_intercept_ == -np.inf and not errors.extra_zero_chance(X).any()


@pytest.mark.filterwarnings("error:The fit misses a pattern")
def test_intervals_allow_for_the_zero_part():
    truth, covered = np.log([19, 0.45 / 0.95, np.exp(0.3)]), []
    for seed in range(60):
        table = RobustCountRegressor(None).fit(*two_arms(seed)).summary()
        covered.append((table["ci_lower"] < truth) & (truth < table["ci_upper"]))
    assert 0.9 < np.mean(covered) < 0.99


def test_with_zeros_sparse_is_dense_and_weights_are_repeats():
    X, y = two_arms(3, size=4)
    y[:8], weights = 900, np.random.default_rng(0).integers(0, 3, 400)
    weighted = RobustCountRegressor().fit(sparse.csr_array(X), y, sample_weight=weights)
    repeated = RobustCountRegressor().fit(X.repeat(weights, axis=0), y.repeat(weights))
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-3)
    assert weighted.zero_coef_[0] > 0 and (weighted.robust_weights_[:8] < 0.01).all()


def test_a_more_dispersed_arm_keeps_its_rows():
    for seed in range(10):
        X, y = two_arms(seed, (0, 0), [0.7, 20], mean=10)
        model = RobustCountRegressor(None).fit(X, y)
        assert len(model.set_aside_) <= 2
        assert model.predict(X)[X[:, 0] == 0].mean() == pytest.approx(
            y[X[:, 0] == 0].mean(), rel=0.06
        )


@pytest.mark.filterwarnings("ignore::pmt.DataWarning")
@pytest.mark.parametrize(("n", "p"), [(30, 5), (60, 15), (100, 5)])
def test_small_clean_samples_keep_their_rows(n, p):
    rng, aside = np.random.default_rng(0), []
    for _ in range(80):
        X = rng.normal(size=(n, p))
        y = rng.poisson(np.exp(2 + 0.5 * X[:, 0]) * rng.gamma(3, 1 / 3, n))
        aside.append(len(RobustCountRegressor(None).fit(X, y).set_aside_) / n)
    assert np.mean(aside) < 0.01


@pytest.mark.parametrize("factor", [6, 200])
def test_a_missing_interaction_is_named(factor):
    rng = np.random.default_rng(5)
    X = pd.DataFrame(
        {"drug": rng.choice(["no", "yes"], 400, p=[0.7, 0.3]), "smoker": rng.random(400) < 0.3}
    )
    y = rng.poisson(np.where((X["drug"] == "yes") & X["smoker"], 5 * factor, 5))
    assert "drug = yes and smoker = 1" in complaints(RobustCountRegressor(), X, y)


def test_a_range_is_named_and_outliers_at_random_are_not():
    rng, texts = np.random.default_rng(0), []
    for _ in range(30):
        X = pd.DataFrame({"age": rng.uniform(0, 100, 400), "ward": rng.choice(list("ABCD"), 400)})
        y = rng.poisson(np.where(rng.random(400) < 0.05, 100, 5))
        texts.append(complaints(RobustCountRegressor(), X, y))
    assert sum(map(bool, texts)) <= 1
    y = rng.poisson(np.where(X["age"].between(40, 50), 100, 5))
    assert "100% of those with age from 41." in complaints(RobustCountRegressor(), X, y)


@needs_tables
@pytest.mark.filterwarnings("ignore::pmt.DataWarning")
def test_real_groups_keep_their_means():
    plants = pd.read_csv(real_tables.FOLDER / "Arabidopsis.csv")
    X, y = plants[["popu", "nutrient"]], plants["total.fruits"]
    predicted = RobustCountRegressor().fit(X, y).predict(X)[plants["popu"] == "7.SW"]
    assert predicted.mean() == pytest.approx(8.8, rel=0.25)
    ships = pd.read_csv(real_tables.FOLDER / "ShipAccidents.csv").query("service > 0")
    X, offset = ships[["type", "construction", "operation"]], np.log(ships["service"])
    model = RobustCountRegressor().fit(X, ships["incidents"], offset=offset)
    assert model.predict(X, offset).sum() == pytest.approx(356, rel=0.15)
    model = RobustCountRegressor(None).fit(X, ships["incidents"], offset=offset)
    assert model.predict(X, offset).sum() == pytest.approx(356, rel=0.01)
