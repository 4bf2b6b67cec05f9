"""Gaussian, gamma and binomial responses: the start is MT's lasso."""

import math
from dataclasses import replace

import numpy as np

from pmt._kernels.loops.row_model import DISPERSION, SCATTERED, Rows
from pmt._kernels.solver.structures import Limits
from pmt.arrays import FloatArray
from pmt.fitting.averaging.sampler import Posterior
from pmt.fitting.averaging.stages import Estimate, Stages
from pmt.fitting.belonging import responses
from pmt.fitting.belonging.leverage import Findings
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.dispersion import median_scale
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.objective.families import Binomial, Family, Gamma, Gaussian, provisional_family
from pmt.fitting.objective.losses import Likelihood, default_mt_loss
from pmt.fitting.preparation import Prepared, prepare
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.data.scaling import standardize
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.starts.monotone import discrete_columns

_REJECTED = 0.1  # a row with a lower weight in MT begins as an outlier
_FEWEST_ROWS = 10  # of many trials, beyond two for each level, that can outvote a wrong one
_BINOMIAL_UNIT = 2.0  # a slope on the scale of log odds is larger than one on that of log means


class OtherStages(Stages):
    """`name` is the estimator's argument `family`."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        name: str | Family,
        memo: Memo,
        *,
        guard: Findings | None,
    ) -> None:
        self.settings, family = settings, provisional_family(name)
        given = Prepared(sample, default_mt_loss(family), settings.as_pilot(), memo, family)
        prepared = prepare(given, name, default_mt_loss, screens_labels=True)
        mt, self.family, is_used = prepared.run(), prepared.family, sample.weights > 0
        beta, self.aliased = prepared.unit * mt.data.to_original(mt.beta), mt.aliased
        data = standardize(
            sample.take(is_used), factors=settings.factors, robust=settings.robust_scale
        )
        self.wild_cells, self.findings = data.wild_cells, guard or Findings()
        self.data = self.sampled = data = data.without(1 + mt.aliased) if len(mt.aliased) else data
        self._estimates_dispersion = name in ("gaussian", "gamma")
        rows, unit = self._rows()
        is_rejected = prepared.robust_weights(beta[0] + sample.X @ beta[1:]) <= _REJECTED
        share = float(np.average(is_rejected, weights=sample.weights))
        beta, dispersion = data.to_standard(beta), responses.dispersion_of(self.family)
        # With so many columns, MT may pass through every row that it keeps.
        is_crowded = settings.relax and 3 * np.count_nonzero(beta) > data.distinct_rows
        if is_crowded or not responses.is_free(rows, SCATTERED):
            beta, share = Problem(data, Likelihood(family)).intercepts()[0], 0.0
            dispersion = unit**2 if self._estimates_dispersion else dispersion
        model, self.settled = RowModel.of(rows, dispersion, share, unit), np.ones(len(data.y))
        guarded = guard is not None and responses.is_free(rows, SCATTERED)
        while guarded and (cluster := self.findings.next_cluster(data, model, beta)):
            self.settled[cluster.rows], beta = 0.0, cluster.beta
            share = max(share - float(data.weights @ cluster.rows), 0.0)
            model = RowModel.of(rows, dispersion, share, unit).reweighted(
                rows.frequencies * self.settled
            )
        self._begin(model, beta)

    def _rows(self) -> tuple[Rows, float]:
        """Return the responses with the priors of their parameters, and the unit of the slopes."""
        data, unit = self.data, _BINOMIAL_UNIT if isinstance(self.family, Binomial) else 1.0
        if isinstance(self.family, Gaussian):
            unit = max(median_scale(data.y - data.offset, data.weights)[1], self.family.scale)
        rows = responses.rows_of(self.family, data.y, data.n * data.weights, unit)
        if not self._estimates_dispersion:
            rows = responses.without(rows, DISPERSION)
        if (
            responses.has_many_trials(rows)
            and rows.n < _FEWEST_ROWS + 2 * discrete_columns(data).sum()
        ):
            rows = responses.without(rows, SCATTERED)
        self._limits = rows.limits.copy()
        if self._estimates_dispersion and responses.tied(rows).any():
            # A scale of 0 would fit the tied rows perfectly, and make outliers of all the others.
            rows.limits[DISPERSION, 0] = (median_scale(rows.y, rows.frequencies)[1] / 3) ** 2
        return rows, unit

    def _family(self, posterior: Posterior) -> Family:
        if not self._estimates_dispersion:
            return self.family
        if isinstance(self.family, Gamma):
            return Gamma(1 / posterior.dispersion)
        return Gaussian(math.sqrt(posterior.dispersion))

    def plain(self, posterior: Posterior, beta: FloatArray) -> Estimate:
        data, family, settings = self.data, self._family(posterior), self.settings
        weights = self.weights(posterior)
        data = data.reweighted(weights / weights.sum(), float(weights.sum()))
        limits = Limits(settings.tol, settings.max_iter)
        fits = Problem(data, Likelihood(family)).refit(beta[None].copy(), limits)
        converged, n_iter = bool(fits.converged[0]), max(int(fits.n_iter[0]), 1)
        return Estimate(fits.betas[0], family, posterior.regular * self.settled, converged, n_iter)

    def averaged(self, posterior: Posterior, beta: FloatArray, plain: Estimate) -> Estimate:
        return replace(plain, beta=beta, converged=True, n_iter=posterior.sweeps)
