"""The estimator that released configs and pickles name as `NegativeBinomialMT`."""

from typing import Self

from numpy.typing import ArrayLike

import pmt


class NegativeBinomialMT(pmt.MTRegressor):
    """`MTRegressor(family="negative_binomial")`, which leaves the estimate in `family` too."""

    def fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit."""
        self.family = "negative_binomial"
        self.family = super().fit(X, y, sample_weight, offset).family_
        return self
