"""No estimate moves without a new version of its estimator."""

import json

import numpy as np
import pinned
import pytest

RECORDED = json.loads(pinned.FILE.read_text())


@pytest.mark.parametrize("estimator", pinned.ESTIMATORS)
def test_coefficients_are_those_of_their_version(estimator):
    assert RECORDED[estimator]["version"] == pinned.version(estimator), pinned.__doc__
    for sample in pinned.SAMPLES:
        np.testing.assert_allclose(
            pinned.coefficients(estimator, sample),
            RECORDED[estimator][sample],
            atol=pinned.TOLERANCE,
            err_msg=f"It moved on {sample}. If so meant, raise its version in pmt/versions.py.",
        )
