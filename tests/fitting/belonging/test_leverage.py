"""The guard against leverage points, in every family."""

import numpy as np
import pandas as pd
import pytest
from samples import needs_tables
from scipy import sparse

import pmt
from benchmarks.real_tables import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::pmt.DataWarning")
FAMILIES = {
    "gaussian": (pmt.Gaussian(), 1.0),
    "gamma": (pmt.Gamma(3), 0.6),
    "negative_binomial": (pmt.NegativeBinomial(8), 0.6),
    "binomial": (pmt.Binomial(), 1.5),
}
every = pytest.mark.parametrize("name", FAMILIES)


def draw(name, seed, n=500, columns="normal"):
    rng, (family, slope) = np.random.default_rng(seed), FAMILIES[name]
    X = rng.normal(size=(n, 6)) if columns == "normal" else rng.lognormal(0, 0.5, (n, 6)) - 1
    return X, family.sample(0.5 + slope * (X[:, 0] - X[:, 1] / 2), rng).astype(float), rng


def in_clusters(model):
    return set(model.set_aside_.query("reason == 'leverage cluster'").index)


@every
@pytest.mark.parametrize("penalty", ["lasso", None])
@pytest.mark.parametrize("place", [[5, 0, 0], [3, -3, 3]])
def test_a_planted_cluster_leaves_the_slope(name, penalty, place):
    (family, slope), slopes = FAMILIES[name], []
    for seed in range(3):
        X, y, rng = draw(name, seed)
        X[:50, :3] = np.where(place, rng.normal(place, 0.3, (50, 3)), X[:50, :3])
        y[:50] = family.sample(np.full(50, -2 * slope), rng)
        model = pmt.RobustRegressor(penalty, family=name).fit(X, y)
        assert len(in_clusters(model) & set(range(50))) > 40
        slopes.append(model.coef_[0])
    assert np.median(slopes) == pytest.approx(slope, rel=0.25)


@every
@pytest.mark.parametrize("columns", ["normal", "skewed"])
def test_clean_samples_have_no_cluster(name, columns):
    for seed in range(8):
        X, y, _ = draw(name, seed, 150, columns)
        assert not in_clusters(pmt.RobustRegressor(family=name).fit(X, y))


@every
def test_far_rows_that_agree_stay_in(name):
    (family, slope), (X, y, rng) = FAMILIES[name], draw(name, 1)
    X[:50, 0] = rng.normal(5, 0.3, 50)
    y[:50] = family.sample(0.5 + slope * (X[:50, 0] - X[:50, 1] / 2), rng)
    assert not in_clusters(pmt.RobustRegressor(family=name).fit(X, y))


@every
@pytest.mark.parametrize("typo", [99999, -999])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_typo_in_a_true_column_costs_its_row(name, typo, form):
    X, y, _ = draw(name, 2)
    row = int(y.argmin() if typo > 0 else y.argmax())
    clean = pmt.RobustRegressor(family=name).fit(np.delete(X, row, 0), np.delete(y, row))
    X[row, 0] = typo
    model = pmt.RobustRegressor(family=name).fit(form(X), y)
    assert row in model.set_aside_.index
    np.testing.assert_allclose(model.coef_, clean.coef_, atol=0.1)


def test_the_ends_of_a_coarse_scale_are_no_cluster():
    rng = np.random.default_rng(0)
    age = rng.choice(np.arange(22.0, 60, 5), 600, p=np.array([20, 26, 19, 15, 9, 4, 3, 4]) / 100)
    y = rng.negative_binomial(0.3, 0.3 / (0.3 + 1.5 * (age < 50) + 0.3))
    assert not in_clusters(pmt.RobustCountRegressor().fit(age[:, None], y))


@needs_tables
@pytest.mark.parametrize(
    ("name", "rows", "slopes", "errors"),
    [  # by robustbase's lmrob
        ("starsCYG", [10, 19, 29, 33], [2.25], [0.77]),
        (
            "wood",
            [3, 5, 7, 18],
            [0.217, -0.081, -0.564, -0.398, 0.605],
            [0.03, 0.14, 0.02, 0.05, 0.07],
        ),
        ("hbk", range(10), [0.085, 0.041, -0.054], [0.073, 0.03, 0.032]),
        ("phones", range(14, 21), [1.1], [0.043]),
        ("Animals2", [5, 15, 25], [0.746], [0.021]),
    ],
)
def test_the_textbooks_tables(name, rows, slopes, errors):
    table = pd.read_csv(FOLDER.parent / "classics" / f"{name}.csv")
    model = pmt.RobustRegressor(None).fit(table.drop(columns="y"), table["y"])
    assert set(rows) <= set(model.set_aside_.index) and len(model.set_aside_) <= len(rows) + 1
    assert (np.abs(model.coef_ - slopes) < errors).all()
