"""The steps of `RobustCountRegressor`: start, EM and selection, leverage guard, weak effects."""

import math
from dataclasses import dataclass

import numpy as np

from pmt.arrays import FloatArray, IntArray
from pmt.counts import leverage_guard, weak_effects
from pmt.counts.em import MANY_OUTLIERS, POISSON, MixtureFit, MixtureModel
from pmt.inputs.sample import Sample
from pmt.inputs.settings import Settings, count_settings
from pmt.objective.families import NegativeBinomial, Poisson
from pmt.objective.losses import mt_loss
from pmt.search.core import progress
from pmt.search.core.memo import Memo
from pmt.search.core.problem import SEED, Problem
from pmt.search.fitting import Fitter
from pmt.search.starts.monotone import discrete_columns
from pmt.search.subsets.relax import Supports
from pmt.solver import structures as s

_SELECTION_ROUNDS = 6  # of selection; each is at the weights and the size that the last one left
_FEW_EFFECTS = 3  # the price of a column only begins to fall in larger models
_LEAST_PRICE = 2.0  # AIC's
_WIDE_ROWS_PER_COLUMN = 4  # with fewer, the support is hard to find, and relaxed MT's search helps
_MOST_CLUMPS, _SHARPENINGS = 5, 3


@dataclass(frozen=True)
class CountFit:
    """The final fit, and how it came about."""

    mixture: MixtureModel
    fit: MixtureFit
    clumps: list[leverage_guard.Finding]
    curvature: leverage_guard.Finding | None
    path: weak_effects.LassoPath | None
    lasso_share: float
    criterion: float
    converged: bool
    n_iter: int
    aliased: IntArray


class CountFitter:
    """Fits one sample. `settings` are those of relaxed MT, or of unpenalized MT."""

    def __init__(
        self, sample: Sample, settings: Settings, size: float | str | None, memo: Memo
    ) -> None:
        self.settings, self.mt = settings, Fitter(sample, mt_loss(Poisson()), settings, memo)
        self.data = data = self.mt.data
        self.mixture = MixtureModel(data, size)
        is_wide = settings.relax and data.n < _WIDE_ROWS_PER_COLUMN * data.p
        self.relaxed = self.mt.run() if is_wide else None
        self.optional = (data.factors > 0) & settings.relax
        self.forced = SEED * (np.append(True, data.scale > 0) & ~self.optional)
        # The extended BIC of Chen and Chen (2008), with the exact number of supports of each size.
        p = int(np.count_nonzero(self.optional[1:] & (data.scale > 0)))
        k = np.arange(1, len(data.X))
        prices = math.log(max(data.n, 2)) + 2 * np.log(
            np.maximum(p - k + 1, 1) / np.maximum(k - _FEW_EFFECTS, 1)
        )
        self.costs = np.append(0, np.maximum(prices, _LEAST_PRICE).cumsum())

    def _criterion(self, fit: MixtureFit) -> float:
        cost = self.costs[np.count_nonzero(fit.beta[self.optional])]
        return float(cost - 2 * self.mixture.evidence(fit.posterior))

    def _select(self, fit: MixtureFit, seeds: FloatArray | None = None) -> MixtureFit:
        """Alternate between the mixture and the support. `seeds` suggest supports."""
        for _ in range(_SELECTION_ROUNDS if self.settings.relax else 0):
            progress.say(f"selection: {np.count_nonzero(fit.beta[1:])} columns")
            problem = self.mixture.problem(fit.posterior)
            search = Supports(problem, self.costs / (2 * problem.data.n))
            search.score(fit.beta[None])
            if seeds is not None or not len(search.best):
                search.nested(fit.beta[None] if seeds is None else seeds)
            search.climb()
            if np.array_equal(search.best != 0, fit.beta != 0):
                break
            fit, seeds = self.mixture.settle(self.mixture.at(search.best, fit.posterior.size)), None
        return fit

    def _from(self, beta: FloatArray) -> MixtureFit:
        beta = np.where(beta == 0, self.forced, beta)
        fit = self.mixture.settle(self.mixture.at(beta))
        return self._select(fit, fit.beta[None])

    def _start(self) -> MixtureFit:
        """Go on from the best of MT's starts; if the data are not Poisson, from others too."""
        data, mt = self.data, Problem(self.data, self.mt.loss)
        starts = self.mt.starts
        if self.relaxed is not None:
            starts = np.vstack([self.relaxed.beta, starts])
        sizes = np.count_nonzero(starts[:, self.optional], axis=1)
        scores = self.mt.kappa * data.n * mt.inspect(starts).loss + self.costs[sizes]
        fits = [self._from(starts[scores.argmin()])]
        posterior, densest = fits[0].posterior, sizes.argmax()
        is_doubtful = posterior.size < POISSON or posterior.share > MANY_OUTLIERS
        may_lack_a_level = (
            posterior.share > 0 and (discrete_columns(data)[1:] & (data.scale > 0)).any()
        )
        if is_doubtful:
            fits.append(self._from(mt.intercepts()[0]))
        if (is_doubtful or may_lack_a_level) and densest != scores.argmin():
            fits.append(self._from(starts[densest]))
        return min(fits, key=lambda fit: round(self._criterion(fit), 1))

    def _guard(
        self, fit: MixtureFit
    ) -> tuple[MixtureFit, list[leverage_guard.Finding], leverage_guard.Finding | None]:
        clumps: list[leverage_guard.Finding] = []
        while len(clumps) < _MOST_CLUMPS:
            progress.say("leverage guard")
            finding = leverage_guard.find(self.mixture, fit)
            if finding is None or not finding.is_clump:
                return fit, clumps, finding
            clumps.append(finding)
            self.mixture = self.mixture.without(finding.rows)
            fit = self._from(finding.fit.beta)
        return fit, clumps, None

    def _sharpen(self, fit: MixtureFit) -> MixtureFit:
        """Adapt the outliers' distribution, and again if that changes the support."""
        flat = self.mixture
        for _ in range(
            _SHARPENINGS if fit.posterior.share > 0 or fit.posterior.size < POISSON else 0
        ):
            plain = fit if self.mixture is flat else flat.at(fit.beta, fit.posterior.size)
            if (sharper := flat.concentrated(plain)) is None:
                break
            support, (self.mixture, fit) = fit.beta != 0, sharper
            fit = self._select(fit, fit.beta[None])
            if np.array_equal(fit.beta != 0, support):
                break
        return fit

    def size(self, *, robust: bool) -> float:
        """Return the negative binomial's size alone; unless `robust`, by maximum likelihood."""
        if robust:
            return self._sharpen(self._guard(self._start())[0]).posterior.size
        self.mixture = MixtureModel(self.data, "finite", robust=False)
        return self._from(Problem(self.data, self.mt.loss).intercepts()[0]).posterior.size

    def run(self, *, guarded: bool) -> CountFit:
        """Fit."""
        fit = self._start()
        fit, clumps, curvature = self._guard(fit) if guarded else (fit, [], None)
        fit = self._sharpen(fit)
        path, share = None, 0.0
        if self.settings.relax:
            progress.say("lasso path")
            pilot = fit
            if self.relaxed is not None and not clumps:  # it takes fewer effects for outliers
                tuned = self.relaxed.tuned
                pilot = self.mixture.at(tuned.trace.fits.betas[tuned.best])
            path = weak_effects.lasso_path(self.mixture, pilot)
            lasso = path.trace.fits.betas[path.best]
            fit = min(fit, self._select(fit, lasso[None]), key=self._criterion)
            share = weak_effects.lasso_share(self.mixture, fit, path, self.costs)
        limits = s.Limits(tol=self.settings.tol, max_iter=self.settings.max_iter)
        fit, converged, n_iter = self.mixture.polish(fit, limits)
        criterion = self._criterion(fit)
        if share > 0:
            fit = self.mixture.at(fit.beta + share * (lasso - fit.beta), fit.posterior.size)
        return CountFit(
            mixture=self.mixture,
            fit=fit,
            clumps=clumps,
            curvature=curvature,
            path=path,
            lasso_share=share,
            criterion=criterion,
            converged=converged,
            n_iter=n_iter,
            aliased=self.mt.aliased,
        )


def estimated_family(
    sample: Sample, settings: Settings, memo: Memo, *, robust: bool
) -> NegativeBinomial:
    """Estimate the size for another estimator, with these `settings`.

    It is rounded to two digits, well within its error, so that MT's tables can be reused.
    """
    own = count_settings(
        sample,
        selects=settings.always_penalized,
        penalty_factor=settings.factors,
        robust_scale=settings.robust_scale,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )
    size = CountFitter(sample, own, "finite", memo).size(robust=robust)
    return NegativeBinomial(float(f"{size:.2g}"))
