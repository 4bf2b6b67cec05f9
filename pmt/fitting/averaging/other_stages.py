"""Gaussian, gamma and binomial responses: the start is MT's lasso."""

import math
from dataclasses import replace

import numpy as np

from pmt._kernels.solver.structures import Limits
from pmt.arrays import FloatArray
from pmt.fitting.averaging.responses import (
    BinomialResponse,
    GammaResponse,
    GaussianResponse,
    Response,
)
from pmt.fitting.averaging.row_sampler import Classes, RowModel
from pmt.fitting.averaging.sampler import Posterior
from pmt.fitting.averaging.stages import Estimate, Stages, dispersion_of
from pmt.fitting.dispersion import median_scale
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.objective.families import Binomial, Family, Gamma, Gaussian, provisional_family
from pmt.fitting.objective.losses import Likelihood, default_mt_loss
from pmt.fitting.preparation import Prepared, prepare
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.data.scaling import standardize
from pmt.fitting.search.data.standardized import Standardized
from pmt.fitting.search.problem import Problem

_REJECTED = 0.1  # a row with a lower weight in MT begins as an outlier
_SURE = 5.0  # log odds


def _response(y: FloatArray, weights: FloatArray, family: Family, unit: float) -> Response:
    """`unit` bears only on a Gaussian response."""
    if isinstance(family, Gamma):
        return GammaResponse(y, weights)
    if isinstance(family, Binomial):
        if family.trials == 1 and (weights * (y % 1)).any():  # shares, weighted by their trials
            return BinomialResponse(y * weights, (weights > 0).astype(float), weights)
        return BinomialResponse(y, weights, np.full(len(y), float(family.trials)))
    return GaussianResponse(y, weights, unit)


class OtherStages(Stages):
    """`name` is the estimator's argument `family`."""

    def __init__(self, sample: Sample, settings: Settings, name: str | Family, memo: Memo) -> None:
        self.settings, family = settings, provisional_family(name)
        given = Prepared(sample, default_mt_loss(family), settings.as_pilot(), memo, family)
        prepared = prepare(given, name, default_mt_loss, screens_labels=True)
        mt, self.family, is_used = prepared.run(), prepared.family, sample.weights > 0
        beta, self.aliased = prepared.unit * mt.data.to_original(mt.beta), mt.aliased
        self.data = self.sampled = data = self._standardized(sample.take(is_used), beta)
        spread = median_scale(data.y - data.offset, data.weights)[1]
        unit = max(spread, getattr(self.family, "scale", 0.0))
        response = _response(data.y, data.n * data.weights, self.family, unit)
        self.rows = RowModel(response, True, estimates_dispersion=name in ("gaussian", "gamma"))
        regular = np.ones(len(data.y))
        weights = prepared.robust_weights(beta[0] + sample.X @ beta[1:])
        regular[: data.n_rows] = weights[is_used] > _REJECTED
        beta, dispersion = data.to_standard(beta), dispersion_of(self.family)
        if settings.relax and 3 * np.count_nonzero(beta) > data.distinct_rows:
            # With so many columns, MT may pass through every row that it keeps.
            beta, regular = Problem(data, Likelihood(family)).intercepts()[0], np.ones(len(data.y))
            dispersion = response.unit**2 if self.rows.estimates_dispersion else dispersion
        self._begin(beta, dispersion, Classes(regular, np.zeros(len(regular)), regular))

    def _standardized(self, sample: Sample, beta: FloatArray) -> Standardized:
        """As for MT, only the columns that matter are scaled without their wild cells."""
        factors = self.settings.factors
        data = standardize(sample, factors=factors, robust=self.settings.robust_scale)
        self.wild_cells = data.wild_cells
        if self.wild_cells.size and self.settings.always_penalized:
            data = standardize(sample, factors=factors, robust=(beta[1:] != 0) | (factors == 0))
        return data.without(1 + self.aliased) if len(self.aliased) else data

    def gives_up_outliers(self, posterior: Posterior) -> bool:
        """A fit that is sure of most labels has put its own mistakes down to errors.

        Nothing then limits its slopes, and it is badly overconfident on new rows.
        """
        data = self.data
        if not (
            self.rows.has_outliers and self.family == Binomial() and posterior.regular.min() < 1
        ):
            return False
        if (data.y % 1).any() or data.weights @ (np.abs(data.eta(posterior.mean)) > _SURE) < 0.5:
            return False
        self.rows, ones = replace(self.rows, has_outliers=False), np.ones(len(data.y))
        self._begin(self.start.beta, 1.0, Classes(ones, 0 * ones, ones))
        return True

    def _response_of(self, y: FloatArray) -> Response:
        return _response(y, np.ones(len(y)), self.family, self.rows.response.unit)

    def _family(self, posterior: Posterior) -> Family:
        if not self.rows.estimates_dispersion:
            return self.family
        if isinstance(self.family, Gamma):
            return Gamma(1 / posterior.dispersion)
        return Gaussian(math.sqrt(posterior.dispersion))

    def plain(self, posterior: Posterior, beta: FloatArray) -> Estimate:
        data, family, settings = self.data, self._family(posterior), self.settings
        share = float(data.weights @ posterior.regular)
        data = data.reweighted(data.weights * posterior.regular / share, data.n * share)
        limits = Limits(settings.tol, settings.max_iter)
        fits = Problem(data, Likelihood(family)).refit(beta[None].copy(), limits)
        converged, n_iter = bool(fits.converged[0]), max(int(fits.n_iter[0]), 1)
        return Estimate(fits.betas[0], family, posterior.regular, converged, n_iter)

    def averaged(self, posterior: Posterior, beta: FloatArray, plain: Estimate) -> Estimate:
        return replace(plain, beta=beta, converged=True, n_iter=posterior.rounds)
