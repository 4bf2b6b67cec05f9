"""Answers from glmnet, glm, robustbase and poissonMT."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmt
from pmt.fitting.objective import centring, splines
from pmt.fitting.objective.rho import SQUARE, Rho

FOLDER = Path(__file__).parents[1] / "reference"
EXPECTED = pd.read_csv(FOLDER / "expected.csv").fillna({"l1_ratio": 0})
FITS = dict(list(EXPECTED.groupby(["dataset", "estimator", "source", "alpha", "l1_ratio"])))
TOLERANCE = {"glmnet": 1e-5, "glm": 1e-6, "robustbase": 1e-5, "poissonMT": 2e-3}


@pytest.mark.parametrize("key", FITS, ids=lambda key: "-".join(map(str, key)))
def test_fit_matches(key):
    dataset, estimator, source, alpha, l1_ratio = key
    data = pd.read_csv(FOLDER / f"{dataset}.csv")
    model = getattr(pmt, f"{estimator}Regressor")(
        "elasticnet" if alpha else None, alpha=alpha, l1_ratio=l1_ratio, tol=1e-10
    ).fit(data.drop(columns="y"), data["y"])
    rows = dict(list(FITS[key].groupby("quantity")))
    expected = np.zeros(data.shape[1])
    expected[rows["coef"]["index"].astype(int)] = rows["coef"]["value"]
    found = np.append(model.intercept_, model.coef_)
    assert model.converged_
    np.testing.assert_allclose(found, expected, rtol=0, atol=TOLERANCE[source])
    np.testing.assert_array_equal(found == 0, expected == 0)
    if estimator == "MT":
        assert model.objective_ == pytest.approx(rows["mean_loss"]["value"].item(), abs=1e-4)
        np.testing.assert_allclose(model.summary()["std_error"], rows["std_error"]["value"], 0.03)


@pytest.mark.parametrize(
    ("column", "rho"), [("m_bisquare_2.3", Rho(2.3)), ("m_least_squares", SQUARE)]
)
def test_m_function_matches(column, rho):
    expected = pd.read_csv(FOLDER / "m_function.csv")
    table = centring.centring(pmt.Poisson(), rho).spline
    found = splines.interpolate(table, np.log(expected["mu"].to_numpy()))[0]
    np.testing.assert_allclose(found, expected[column], rtol=0, atol=1e-6)


def test_m_function_rises_and_has_exact_tails():
    table, eta = centring.centring(pmt.Poisson(), Rho(2.3)).spline, np.linspace(-30, 30, 20001)
    value, slope = splines.interpolate(table, eta)
    assert (np.diff(value) > 0).all()
    assert value[-1] == pytest.approx(np.exp(15), rel=1e-9)
    assert value[0] / np.exp(eta[0]) == pytest.approx(value[2000] / np.exp(eta[2000]), rel=1e-4)
    up, down = (splines.interpolate(table, eta + step)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-4)
