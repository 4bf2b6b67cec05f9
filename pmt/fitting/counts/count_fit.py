"""One robust fit to counts, in four stages. The averaged model starts from it."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pmt._kernels.loops.em import POISSON, MixtureFit
from pmt._kernels.loops.extended_rows import MEAN, OUTLIER, PARTS
from pmt._kernels.solver import structures as s
from pmt.arrays import FloatArray, IntArray
from pmt.fitting import progress
from pmt.fitting.counts import leverage_guard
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
    clusters: list[leverage_guard.Finding]
    curvature: leverage_guard.Finding | None
    is_reweighted: bool  # by `regular`, which came from a model that the fit does not keep
    criterion: float
    converged: bool
    n_iter: int

    @property
    def cluster_columns(self) -> IntArray:
        """For each row, the column along which its cluster lies, or -1."""
        along = np.full(len(self.regular), -1)
        for cluster in self.clusters:
            along[cluster.rows] = cluster.direction.column - 1
        return along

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
        self.clusters: list[leverage_guard.Finding] = []
        self.curvature: leverage_guard.Finding | None = None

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

    def _without(self, cluster: leverage_guard.Finding) -> MixtureFit:
        self.clusters.append(cluster)
        self.mixture = self.mixture.without(cluster.rows)
        return self.selection.fit_from(self.mixture, cluster.fit.beta)

    def guard(self, fit: MixtureFit) -> MixtureFit:
        """Stage 3: set aside clusters of leverage points, and note any sign of a curved effect."""
        while True:
            progress.say("leverage guard")
            self.curvature = finding = leverage_guard.find(self.mixture, self.selection, fit)
            if finding is None or not finding.is_cluster:
                return fit
            fit = self._without(finding)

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
            finding = leverage_guard.find(mixture, self.selection, count_part)
            if finding is None or not finding.is_cluster:
                break
            fit = self._without(finding)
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
            clusters=self.clusters,
            curvature=self.curvature,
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
    if robust:
        fit = fitter.guard(fitter.start())
    else:
        empty = Problem(fitter.data, fitter.mt.loss).intercepts()[0]
        fit = fitter.selection.fit_from(MixtureModel(fitter.data, "finite", robust=False), empty)
    return NegativeBinomial(float(f"{fit.posterior.size:.2g}"))
