"""Unequal penalty factors, typos in X, and new rows that lie far out."""

import numpy as np
import pandas as pd
import pytest
from samples import coefficients, counts
from scipy import sparse

import pmt


def wide(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 500))
    return X, rng.poisson(np.exp(1 + X[:, :3] @ [0.4, -0.3, 0.3]))


@pytest.mark.parametrize("factor", [0.02, 1e-4])
@pytest.mark.parametrize("seed", range(3))
def test_favoured_noise_does_not_end_the_path(factor, seed):
    model = pmt.MLRegressor(penalty_factor=np.where(np.arange(500) < 488, 1, factor))
    assert model.fit(*wide(seed)).coef_[:3].all()


@pytest.mark.parametrize("kind", [pmt.MLRegressor, pmt.MTRegressor])
@pytest.mark.parametrize("seed", range(2))
def test_the_choice_is_the_minimum_of_a_long_path(kind, seed):
    X, y = wide(seed)
    model = kind(penalty_factor=np.where(np.arange(500) < 488, 1, 0.02)).fit(X, y)
    chosen, longer = model.criterion_, model.path_.alphas[0] * 0.88 ** np.arange(55)
    assert chosen == pytest.approx(model.set_params(alpha=longer).fit(X, y).criterion_, abs=0.01)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "model",
    [
        pmt.MLRegressor(),
        pmt.MLRegressor("ridge", alpha=0.1),
        pmt.MTRegressor(relax=True),
        pmt.RobustCountRegressor(),
    ],
    ids=str,
)
def test_an_infinite_factor_excludes_its_column(model, form):
    X, y, _ = counts(outliers=0)
    without = coefficients(model.set_params(penalty_factor=None).fit(form(X[:, 1:]), y))
    model.set_params(penalty_factor=[np.inf, *[1] * 7]).fit(form(X), y)
    np.testing.assert_allclose(coefficients(model), np.insert(without, 1, 0), atol=1e-4)


@pytest.mark.parametrize("model", [pmt.MTRegressor(), pmt.RobustCountRegressor()], ids=str)
@pytest.mark.parametrize("columns", [range(3, 300, 5), range(3)], ids=["useless", "true"])
def test_typos_do_little_harm(model, columns):
    errors = np.zeros(2)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, beta = rng.normal(8, 1, (140, 300)), np.append([0.5, -0.4, 0.3], np.zeros(297))
        y = rng.poisson(np.exp(2 + (X - 8) @ beta))
        errors[0] += np.sum((model.fit(X, y).coef_ - beta) ** 2)
        X[rng.integers(0, 140, len(columns)), columns] *= 10
        errors[1] += np.sum((model.fit(X, y).coef_ - beta) ** 2)
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.parametrize(
    "model",
    [
        pmt.MTRegressor(),
        pmt.MLRegressor(),
        pmt.RobustCountRegressor(),
        pmt.MTRegressor(family="gaussian"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error:.*so far from the training rows")
def test_predict_names_a_slipped_decimal_and_accepts_ordinary_rows(model):
    X, y, _ = counts(outliers=0)
    model.fit(pd.DataFrame(X + 13).add_prefix("x"), y)
    new = pd.DataFrame(counts(n=2000, seed=1)[0] + 13).add_prefix("x")
    model.predict(new)
    new.loc[7, "x0"] = 130
    with pytest.warns(pmt.DataWarning, match="1 of the 2000 rows .* Row 7 .* x0 is 130"):
        model.predict(new)
