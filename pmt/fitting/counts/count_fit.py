"""One robust fit to counts, in four stages. The averaged model starts from it."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pmt._kernels.loops.em import POISSON, MixtureFit
from pmt._kernels.loops.extended_rows import MEAN, OUTLIER, PARTS
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray
from pmt.fitting import progress
from pmt.fitting.belonging import leverage
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.counts.distribution import DistributionSearch
from pmt.fitting.counts.em import MixtureModel
from pmt.fitting.counts.extended_fit import ExtendedFit
from pmt.fitting.counts.selection import Selection
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings, count_settings
from pmt.fitting.objective.families import NegativeBinomial, Poisson
from pmt.fitting.objective.losses import mt_loss
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.penalized_fit import Fitter
from pmt.fitting.search.problem import Problem
from pmt.fitting.search.starts.monotone import discrete_columns

_LEAST_SHIFT = 0.1  # of the log of MT's total, that matters
_LARGER = 1.1 ** np.arange(1, 12)  # factors of the size that may mend that
_WIDE_ROWS_PER_COLUMN = 4  # with fewer, the support is hard to find, and relaxed MT's search helps


@dataclass(frozen=True)
class CountFit:
    """The final fit, and how it came about.

    If there is an `extended` fit, `mixture` and `fit` are its count part alone.
    """

    mixture: MixtureModel
    fit: MixtureFit
    extended: ExtendedFit | None
    regular: FloatArray  # each row's probability of belonging
    first: MixtureFit  # before stage 4
    log_likelihood: float
    findings: leverage.Findings
    is_reweighted: bool  # by `regular`, which came from a model that the fit does not keep
    criterion: float
    converged: bool
    n_iter: int

    @property
    def coefficients(self) -> FloatArray:
        """A row for each part of the model. One that is absent has an infinite intercept."""
        parts, posterior = np.zeros((len(PARTS), len(self.fit.beta))), self.fit.posterior
        parts[1:, 0] = -np.inf, np.log(posterior.size), special.logit(posterior.share)
        if self.extended:
            present = [part for part in PARTS if len(self.extended.form[part])]
            parts[present] = self.extended.coefficients(parts.shape[1])[present]
        parts[MEAN] = self.fit.beta
        return parts


class CountFitter:
    """Fits one sample. `settings` are those of relaxed MT, or of unpenalized MT."""

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        size: float | str | None,
        memo: Memo,
        *,
        robust: bool = True,
    ) -> None:
        """Unless `robust`, no row is an outlier."""
        self.sample, self.settings = sample, settings
        self.mt = Fitter(sample, mt_loss(Poisson()), settings, memo)
        self.data = self.mt.data
        self.mixture = MixtureModel(self.data, size, robust)
        self.selection = Selection(self.data, selects=settings.relax)
        self.findings = leverage.Findings()

    def start(self) -> MixtureFit:
        """Stages 1 and 2: EM and selection, from the best of MT's starts.

        A sparse start can pass a missing column off as dispersion, or a missing level as outliers.
        Such a fit competes with one from the densest start.
        """
        data, starts = self.data, self.mt.starts
        if self.settings.relax and data.n < _WIDE_ROWS_PER_COLUMN * data.p:
            starts = np.vstack([self.mt.run().beta, starts])
        losses = Problem(data, self.mt.loss).mean_losses(starts)
        best = (self.mt.kappa * data.n * losses + [*map(self.selection.cost, starts)]).argmin()
        fits = [self.selection.fit_from(self.mixture, starts[best])]
        densest = np.count_nonzero(starts, axis=1).argmax()
        posterior, has_levels = (
            fits[0].posterior,
            (discrete_columns(data)[1:] & (data.scale > 0)).any(),
        )
        if densest != best and (posterior.size < POISSON or (posterior.share > 0 and has_levels)):
            fits.append(self.selection.fit_from(self.mixture, starts[densest]))
        return min(fits, key=lambda fit: round(self.selection.criterion(self.mixture, fit), 1))

    def _next_cluster(self, mixture: MixtureModel, fit: MixtureFit) -> leverage.Finding | None:
        progress.say("leverage guard")
        rows, posterior = mixture.rows(), fit.posterior
        model = RowModel.of(rows, 1 / posterior.size, posterior.share, unit=1.0)
        return self.findings.next_cluster(mixture.data, model, fit.beta)

    def _without(self, cluster: leverage.Finding) -> MixtureFit:
        self.mixture = self.mixture.without(cluster.rows)
        return self.selection.fit_from(self.mixture, cluster.beta)

    def guard(self, fit: MixtureFit) -> MixtureFit:
        """Stage 3: set aside clusters of leverage points."""
        while cluster := self._next_cluster(self.mixture, fit):
            fit = self._without(cluster)
        return fit

    def _positive_counts(self) -> MixtureFit:
        """Return stages 1 and 2 for the positive counts alone, on the scale of all the rows."""
        sample = replace(self.sample, weights=self.sample.weights * (self.sample.y > 0))
        other = CountFitter(
            sample, self.settings, self.mixture.size, Memo(), robust=self.mixture.robust
        )
        fit = other.start()
        return fit._replace(beta=self.data.to_standard(other.data.to_original(fit.beta)))

    def search(self, *, zeros: bool) -> DistributionSearch:
        """Return the search for the counts' distribution, on the rows that the guard has kept."""
        return DistributionSearch(self.mixture, self.selection, zeros=zeros)

    def distribution(self, fit: MixtureFit, search: DistributionSearch) -> ExtendedFit | None:
        """Stage 4: return a fit with other parts than the simple mixture's, if one is better."""
        progress.say("extra zeros and dispersion")
        if not search.is_worthwhile(fit):
            return None
        starts = []
        if search.may_be_ruled_by_zeros(fit):
            with contextlib.suppress(ValueError):  # too few positive counts for the columns
                starts.append(self._positive_counts())
        return search.run(fit, starts)

    def run(self, *, guarded: bool, zeros: bool) -> CountFit:
        """Fit: 1. start; 2. EM and selection; 3. guard; 4. distribution."""
        fit = self.start()
        while True:
            fit = self.guard(fit) if guarded else fit
            search = self.search(zeros=zeros)
            extended = self.distribution(fit, search)
            if not (
                guarded and extended and fit.posterior.share and not len(extended.form[OUTLIER])
            ):
                break
            # A fit that has taken the outliers back may bend toward a cluster of them.
            mixture, count_part = search.count_part(extended)
            if (cluster := self._next_cluster(mixture, count_part)) is None:
                break
            fit = self._without(cluster)
        return self._finish(fit, search, extended)

    def _finish(
        self, fit: MixtureFit, search: DistributionSearch, extended: ExtendedFit | None
    ) -> CountFit:
        """Solve to the user's tolerance."""
        mixture, tol, most = self.mixture, self.settings.tol, self.settings.max_iter
        first = fit
        if extended is None:
            fit, converged, n_iter = mixture.polish(fit, s.Limits(tol=tol, max_iter=most))
            regular, total = fit.posterior.regular, fit.posterior.total
            criterion = self.selection.criterion(mixture, fit)
        else:
            extended = search.polish(extended, gain=self.data.n * tol**2, steps=most)
            converged, n_iter, total = extended.converged, extended.n_iter, extended.value
            regular, criterion = search.regular(extended), search.criterion(extended)
            mixture, fit = search.count_part(extended)
        return CountFit(
            mixture=mixture,
            fit=fit,
            extended=extended,
            regular=regular * self.mixture.kept,
            first=first,
            log_likelihood=total,
            findings=self.findings,
            is_reweighted=search.counts is not self.mixture.counts,
            criterion=criterion,
            converged=converged,
            n_iter=n_iter,
        )


def estimated_family(
    sample: Sample, settings: Settings, memo: Memo, *, robust: bool
) -> NegativeBinomial:
    """Estimate the size for another estimator, with these `settings`.

    Unless `robust`, that is by maximum likelihood. It is rounded to two digits, well within its
    error, so that MT's tables can be reused.
    """
    for_counts = count_settings(
        sample,
        selects=settings.always_penalized,
        penalty_factor=settings.factors,
        robust_scale=settings.robust_scale,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )
    fitter = CountFitter(sample, for_counts, "finite", memo)
    empty = Problem(fitter.data, fitter.mt.loss).intercepts()[0]
    fit = fitter.selection.fit_from(MixtureModel(fitter.data, "finite", robust=False), empty)
    if not robust:
        return _rounded(fit.posterior.size)
    # From MT's Poisson start, EM may take a whole long tail for outliers.
    fits = [fitter.guard(fitter.start()), fitter.selection.fit_from(fitter.mixture, fit.beta)]
    fit = min(fits, key=lambda each: round(fitter.selection.criterion(fitter.mixture, each), 1))
    return _centred(fitter.mixture, fit, sample, settings, memo)


def _rounded(size: float) -> NegativeBinomial:
    return NegativeBinomial(float(f"{size:.2g}"))


def _centred(
    mixture: MixtureModel, fit: MixtureFit, sample: Sample, settings: Settings, memo: Memo
) -> NegativeBinomial:
    """Return the fit's family; or, if MT's means would be clearly too high under it, a larger size.

    MT infers a mean from the typical counts, through its family's tail. If the counts have many
    zeros and a short tail, the size that fits them best implies too long a one.
    """
    size, weights = fit.posterior.size, mixture.counts.weights * fit.posterior.regular
    error = (weights @ (1 / (np.exp(-fit.eta.clip(-100, 100)) + 1 / size))) ** -0.5

    def excess(size: float) -> float:
        """Return the log of MT's total over the fit's, on the rows that belong."""
        mt = Fitter(sample, mt_loss(_rounded(size)), settings, memo).run()
        totals = special.logsumexp([mt.data.eta(mt.beta), fit.eta], axis=1, b=weights)
        return float(totals[0] - totals[1])

    if excess(size) <= max(2 * error, _LEAST_SHIFT):
        return _rounded(size)
    return _rounded(next((each for each in size * _LARGER if excess(each) < _LEAST_SHIFT), size))
