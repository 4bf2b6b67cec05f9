"""What each family supplies to the averaged model: a robust start, and a plain fit at the end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pmt._kernels.loops import row_model
from pmt._kernels.loops.row_model import SCATTERED
from pmt._kernels.loops.vectors import quantile
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.averaging.chain import Start
from pmt.fitting.averaging.review import Review
from pmt.fitting.averaging.sampler import Posterior
from pmt.fitting.belonging import responses
from pmt.fitting.belonging.leverage import Findings
from pmt.fitting.belonging.responses import RowModel, dispersion_of
from pmt.fitting.counts.count_fit import CountFit
from pmt.fitting.objective.families import Family
from pmt.fitting.search.data.standardized import Standardized


@dataclass(frozen=True)
class Estimate:
    """Coefficients on the standardized scale, with the family and the rows that go with them."""

    beta: FloatArray
    family: Family
    regular: FloatArray  # each row's probability of belonging
    converged: bool = True
    n_iter: int = 1
    counts: CountFit | None = None


class Stages(ABC):
    """A subclass finds the start when it is made."""

    data: Standardized
    sampled: Standardized  # the same, with any offset and forced columns that extra zeros bring
    start: Start
    aliased: IntArray  # columns of the user's X
    wild_cells: IntArray
    findings: Findings
    settled: FloatArray  # each row's probability of belonging, as far as the sampler does not judge
    precision: FloatArray | float = 1.0  # see `Review`
    is_uneven = False  # whether the rows are known to vary otherwise than the family says
    _limits: FloatArray  # of the rows' parameters, without any floor that ties needed

    def _begin(self, model: RowModel, beta: FloatArray) -> None:
        rows = model.rows
        high_eta = quantile(self.sampled.eta(beta), rows.frequencies, 0.75)
        self.start = Start(model._replace(rows=replace(rows, high_eta=high_eta)), beta)

    def settle(self, found: Review, model: RowModel) -> None:
        """Begin again, from a fit of this `model`, with only the rows `found` to belong."""
        assert found.belongs is not None
        self.settled, self.precision = self.settled * found.belongs, found.precision
        self.is_uneven = True
        model = model.reweighted(model.rows.frequencies * found.belongs * found.precision)
        rows = replace(model.rows, limits=self._limits)
        self.start = Start(model._replace(rows=rows).without_outliers(), found.beta)

    def weights(self, posterior: Posterior) -> FloatArray:
        """Return each row's weight in a plain fit: its frequency, as far as it belongs."""
        return self.data.n * self.data.weights * self.settled * self.precision * posterior.regular

    def log_likelihood(self, estimate: Estimate) -> tuple[float, float]:
        """Return the number of rows that belong, and their log-likelihood."""
        rows, eta = self.start.model.rows, self.sampled.eta(estimate.beta)
        densities = row_model.regular_densities(rows, eta, dispersion_of(estimate.family))
        has_outliers = responses.is_free(rows, SCATTERED)
        weights = rows.frequencies * estimate.regular if has_outliers else rows.frequencies
        return float(weights.sum()), float(weights @ np.log(densities))

    def judge(
        self, estimate: Estimate, y: FloatArray, eta: FloatArray, zero: FloatArray
    ) -> FloatArray:
        """Return the probability that new rows belong. `zero` is the logit of an extra zero."""
        zeros, dispersion = special.expit(zero), dispersion_of(estimate.family)
        rows = responses.rows_of(estimate.family, y, np.ones(len(y)), self.start.model.unit)
        rows = replace(rows, zeros=zeros)
        share = max(np.average(1 - estimate.regular, weights=self.data.weights), 0.0)
        density = row_model.regular_densities(rows, eta - np.log1p(-zeros), dispersion)
        wrong = share * row_model.scattered_densities(rows, eta, dispersion)
        return 1 - wrong / ((1 - share) * density + wrong)

    @abstractmethod
    def plain(self, posterior: Posterior, beta: FloatArray) -> Estimate:
        """Fit the columns of `beta` by maximum likelihood, weighting each row by the posterior."""

    @abstractmethod
    def averaged(self, posterior: Posterior, beta: FloatArray, plain: Estimate) -> Estimate:
        """Complete these coefficients, taking from the `plain` fit what the posterior lacks."""
