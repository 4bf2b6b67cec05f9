"""No estimate moves without a new version of its estimator."""

import json

import numpy as np
import pinned
import pytest

RECORDED = json.loads(pinned.FILE.read_text())


@pytest.mark.parametrize("name", pinned.NAMES)
def test_the_numbers_are_those_of_their_version(name):
    assert RECORDED[name]["version"] == pinned.version(name), pinned.__doc__
    for key, values in pinned.numbers(name).items():
        np.testing.assert_allclose(
            values,
            RECORDED[name][key],
            atol=pinned.TOLERANCE,
            err_msg=f"It moved on {key}. If so meant, raise its version in pmt/versions.py.",
        )


def test_the_samples_reach_every_stage_of_the_robust_count_fit(monkeypatch):
    assert np.any(pinned.fitted("robust_count", "extra_zeros").zero_coef_)
    assert pinned.fitted("robust_count", "doubtful_effects").lasso_share_ > 0
    assert "leverage cluster" in set(pinned.fitted("robust_count", "leverage").set_aside_["reason"])
    with_stage_4 = pinned.fitted("robust_count", "two_dispersions").coef_
    monkeypatch.setattr(
        "pmt.fitting.counts.count_fit.CountFitter.distribution", lambda *arguments: None
    )
    without = pinned.fitted("robust_count", "two_dispersions").coef_
    assert np.abs(with_stage_4 - without).max() > 10 * pinned.TOLERANCE


@pytest.mark.parametrize("sample", ["factors", "leverage"])
def test_rounding_error_does_not_choose_the_controls_of_an_analysis(sample):
    X, y, *_ = pinned.draw(**pinned.SAMPLES[sample])
    tables = (X.assign(y=y, x1=X["x1"] * (1 + error)) for error in (0, 1e-13, 1e-10))
    first, *others = (pinned.analyse(table, "y").ratios["rate_ratio"] for table in tables)
    np.testing.assert_allclose(others, [first, first], rtol=1e-6)
