"""What each family supplies to the averaged model: a robust start, and a plain fit at the end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmt._kernels.loops.densities import TINY
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.averaging.responses import Response
from pmt.fitting.averaging.row_sampler import MOST_SHARE, Classes, Mixture, Parameter, RowModel
from pmt.fitting.averaging.sampler import Posterior, Start
from pmt.fitting.counts.count_fit import CountFit
from pmt.fitting.objective.families import Family
from pmt.fitting.search.data.standardized import Standardized

_FIRST_SHARE = 0.01  # of scattered outliers, if the start has fewer


@dataclass(frozen=True)
class Estimate:
    """Coefficients on the standardized scale, with the family and the rows that go with them."""

    beta: FloatArray
    family: Family
    regular: FloatArray  # each row's probability of belonging
    converged: bool = True
    n_iter: int = 1
    counts: CountFit | None = None


def dispersion_of(family: Family) -> float:
    """Return the variance, or one over the shape or the size; 1 for a binomial family."""
    if family.counts and family.has_log_link:
        return 1 / getattr(family, "size", np.inf)
    return getattr(family, "scale", 1.0) ** 2 / getattr(family, "shape", 1.0)


class Stages(ABC):
    """A subclass finds the start when it is made."""

    data: Standardized
    sampled: Standardized  # the same, with any offset and forced columns that extra zeros bring
    rows: RowModel
    start: Start
    aliased: IntArray  # columns of the user's X
    wild_cells: IntArray

    def _begin(self, beta: FloatArray, dispersion: float, classes: Classes) -> None:
        """Set the `start`. Rows that it rejects begin as scattered outliers."""
        response = self.rows.response
        share = 1 - float(response.frequencies @ classes.regular) / response.n
        least = 2 * response.dispersions[0] * self.rows.estimates_dispersion
        mixture = Mixture(
            Parameter(max(dispersion, least), dispersion > 0),
            Parameter(
                float(np.clip(share, _FIRST_SHARE, MOST_SHARE)),
                self.rows.has_outliers and share > 1e-9,
            ),
        )
        self.start = Start(beta, mixture, classes)

    def gives_up_outliers(self, posterior: Posterior) -> bool:
        """Take the outliers out of the model if this posterior cannot tell them, and say so."""
        return False

    def log_likelihood(self, estimate: Estimate) -> tuple[float, float]:
        """Return the number of rows that belong, and their log-likelihood, as `Response` has it."""
        response, dispersion = self.rows.response, np.array([dispersion_of(estimate.family)])
        densities = self.rows.regular_densities(self.sampled.eta(estimate.beta), dispersion)[0]
        weights = response.frequencies * np.where(self.rows.has_outliers, estimate.regular, 1)
        return float(weights.sum()), float(weights @ np.log(densities + TINY))

    @abstractmethod
    def _response_of(self, y: FloatArray) -> Response:
        """Return the response model for rows which took no part in the fit."""

    def judge(
        self, estimate: Estimate, y: FloatArray, eta: FloatArray, zero: FloatArray
    ) -> FloatArray:
        """Return the probability that new rows belong. `zero` is the logit of an extra zero."""
        response, dispersion, zeros = (
            self._response_of(y),
            dispersion_of(estimate.family),
            special.expit(zero),
        )
        frequencies = self.rows.response.frequencies
        share = max(1 - frequencies @ estimate.regular / frequencies.sum(), 0.0)
        density = (1 - zeros) * response.density(eta - np.log1p(-zeros), dispersion) + zeros * (
            y == 0
        )
        wrong = share * response.scattered(eta, dispersion)
        return 1 - wrong / ((1 - share) * density + wrong + TINY)

    @abstractmethod
    def plain(self, posterior: Posterior, beta: FloatArray) -> Estimate:
        """Fit the columns of `beta` by maximum likelihood, weighting each row by the posterior."""

    @abstractmethod
    def averaged(self, posterior: Posterior, beta: FloatArray, plain: Estimate) -> Estimate:
        """Complete these coefficients, taking from the `plain` fit what the posterior lacks."""
