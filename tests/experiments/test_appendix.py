"""The algorithm of the paper's appendix, and the end of a ridge path."""

import warnings

import numpy as np
import pytest

import pmt
from experiments.paper import appendix
from pmt.simulation import PoissonDesign
from pmt.simulation.regression.sampling import OfAnObject

AVY = PoissonDesign({"x1": 1.0}, contamination="point")
AS_IN_THE_STUDY = {"family": "poisson", "standardize": "classical"}


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_it_rejects_far_outliers_and_agrees_with_our_search(penalty):
    X, y = OfAnObject(AVY, 0, "AVY", 100, 4, 0).sample(0.1, 100_000)
    intercept, slopes = appendix.fit(X, y, "MTRegressor", penalty=penalty, **AS_IN_THE_STUDY)
    ours = pmt.MTRegressor(penalty, **AS_IN_THE_STUDY).fit(X, y)
    assert slopes[0] == pytest.approx(1, abs=0.3)
    np.testing.assert_allclose([intercept, *slopes], [ours.intercept_, *ours.coef_], atol=0.05)


@pytest.mark.parametrize(("epsilon", "y0"), [(0.15, 300), (0.1, 75), (0.1, 400)])
def test_a_ridge_does_not_separate_the_zeros(epsilon, y0):
    """Without a limit to the path, this sample's squared errors are 300 to 1900."""
    data = OfAnObject(AVY, 231204661, "AVY", 100, 50, 360).sample(epsilon, y0)
    with warnings.catch_warnings(action="ignore"):
        model = pmt.MTRegressor("ridge", **AS_IN_THE_STUDY).fit(*data)
    assert ((np.append(model.intercept_, model.coef_) - data.truth) ** 2).sum() < 20


@pytest.mark.parametrize("estimator", [pmt.MLRegressor, pmt.MTRegressor, pmt.RQLRegressor])
def test_a_ridge_still_goes_as_far_as_strong_effects_need(estimator):
    rng = np.random.default_rng(0)
    X, slopes = rng.normal(size=(80, 30)), rng.normal(0, 0.15, 30)
    y = rng.poisson(np.exp(6 + X @ slopes))
    assert np.abs(estimator("ridge", family="poisson").fit(X, y).coef_ - slopes).max() < 0.05
