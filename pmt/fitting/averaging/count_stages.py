"""Counts: the start is the fit of `counts`, with its leverage guard and any extra zeros."""

import math
from dataclasses import replace

import numpy as np

from pmt._kernels.loops.em import POISSON
from pmt._kernels.loops.extended_rows import MEAN, SIZE, ZERO
from pmt._kernels.loops.row_model import INFLATED, SCATTERED
from pmt._kernels.solver.structures import Limits
from pmt.arrays import FloatArray
from pmt.fitting.averaging.sampler import Posterior
from pmt.fitting.averaging.stages import Estimate, Stages
from pmt.fitting.belonging import responses
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.counts.count_fit import CountFitter
from pmt.fitting.counts.extended_fit import maximise
from pmt.fitting.objective.mixture import family_of


class CountStages(Stages):
    """The leverage clusters and the zero part are held as the start found them."""

    def __init__(self, fitter: CountFitter, *, guarded: bool, zeros: bool) -> None:
        self.fitter, self.first = fitter, fitter.run(guarded=guarded, zeros=zeros)
        first, mixture, extended = self.first, fitter.mixture, self.first.extended
        self.data, self.findings = fitter.data, first.findings
        self.aliased, self.wild_cells = fitter.mt.aliased, fitter.mt.wild_cells
        self.zero_part = extended if extended and len(extended.form[ZERO]) else None
        self.sampled = first.mixture.data if self.zero_part else self.data
        # Rows that were judged by a size for each group, or as wrong zeros, are not judged again.
        self.settled = first.regular if first.is_reweighted else mixture.kept.astype(float)
        self.is_uneven = first.is_reweighted and first.fit.posterior.size < POISSON
        rows = mixture.rows()
        rows = replace(rows, frequencies=rows.frequencies * self.settled)
        if self.zero_part:
            rows = replace(rows, zeros=np.array(self.zero_part.rows.psi))
        if first.is_reweighted or not mixture.robust:
            rows = responses.without(rows, SCATTERED, INFLATED)
        share, self._limits = np.average(1 - first.regular, weights=rows.frequencies), rows.limits
        self._begin(RowModel.of(rows, 1 / first.fit.posterior.size, share, 1.0), first.fit.beta)

    def _size(self, posterior: Posterior) -> float:
        if isinstance(fixed := self.fitter.mixture.size, float):
            return fixed
        return 1 / posterior.dispersion if posterior.is_dispersed else POISSON

    def plain(self, posterior: Posterior, beta: FloatArray) -> Estimate:
        mixture, settings, size = self.fitter.mixture, self.fitter.settings, self._size(posterior)
        weights, tol, most = self.weights(posterior), settings.tol, settings.max_iter
        estimates_size, extended = not isinstance(mixture.size, float) and size < POISSON, None
        if self.zero_part:
            start = self.zero_part.coefficients(len(beta))
            start[MEAN], start[SIZE, 0] = beta, math.log(size)
            none = np.zeros(0, int)
            form = (
                np.flatnonzero(beta),
                self.zero_part.form[ZERO],
                np.zeros(int(estimates_size), int),
                none,
            )
            extended = maximise(
                self.data,
                mixture.counts.reweighted(weights),
                form,
                start,
                g=self.zero_part.g,
                size=size,
                gain=self.data.n * tol**2,
                max_iter=most,
            )
            count_model, fit = self.fitter.search(zeros=True).count_part(extended)
            converged, n_iter = extended.converged, extended.n_iter
        else:
            count_model = mixture.plain(self.data, "finite" if estimates_size else size, weights)
            fit, converged, n_iter = count_model.polish(
                count_model.settle(beta, size), Limits(tol, most)
            )
        regular = posterior.regular * self.settled
        counts = replace(
            self.first, mixture=count_model, fit=fit, extended=extended, regular=regular
        )
        family = family_of(fit.posterior.size)
        return Estimate(fit.beta, family, regular, converged, n_iter, counts)

    def averaged(self, posterior: Posterior, beta: FloatArray, plain: Estimate) -> Estimate:
        assert plain.counts is not None
        fit = plain.counts.fit._replace(beta=beta, eta=self.sampled.eta(beta))
        family, counts = family_of(self._size(posterior)), replace(plain.counts, fit=fit)
        return Estimate(beta, family, plain.regular, n_iter=posterior.sweeps, counts=counts)
