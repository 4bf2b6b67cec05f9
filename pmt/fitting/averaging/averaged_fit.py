"""One fit of the averaged model, from validated data to coefficients in the user's coding."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pmt._kernels.loops.em import POISSON
from pmt._kernels.loops.extended_rows import ZERO
from pmt.arrays import FloatArray, IntArray
from pmt.fitting.averaging import projection
from pmt.fitting.averaging.count_stages import CountStages
from pmt.fitting.averaging.design_effects import Dependence
from pmt.fitting.averaging.other_stages import OtherStages
from pmt.fitting.averaging.recoding import Recoding, dummies_of
from pmt.fitting.averaging.review import review
from pmt.fitting.averaging.sampler import Posterior, Sampler
from pmt.fitting.averaging.stages import Estimate, Stages
from pmt.fitting.averaging.variables import SampledVariables
from pmt.fitting.belonging.leverage import Findings
from pmt.fitting.belonging.responses import RowModel
from pmt.fitting.counts.count_fit import CountFitter
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.objective.families import Family, NegativeBinomial, Poisson
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.penalized.tuning import Path

NO_COUNTS = "no counts"
# The Monte Carlo variance at which the sampler stops, as a share of the posterior variance.
_PRECISE_IF_CLEAR, _PRECISE = 0.05, 0.02
_INCLUSION_ERRORS = (0.015, 0.1)  # and that of any probability: 0.005 root p, within this range


def count_size(family: object) -> float | str | None:
    """Return the size that an argument `family` fixes or how it is found; or else `NO_COUNTS`."""
    if isinstance(family, NegativeBinomial):
        return float(family.size)
    sizes = {"auto": None, "poisson": POISSON, "negative_binomial": "finite", Poisson(): POISSON}
    return sizes.get(family, NO_COUNTS) if isinstance(family, str | Family) else NO_COUNTS


@dataclass(frozen=True)
class FitOptions:
    """What to fit. The last two bear only on counts."""

    sample: Sample
    settings: Settings
    family: str | Family
    dependence: Dependence  # of the rows that have weight
    guarded: bool
    zeros: bool  # whether extra ones are data
    has_outliers: bool = True

    @property
    def has_counts(self) -> bool:
        """Whether the family is Poisson or negative binomial."""
        return count_size(self.family) != NO_COUNTS

    def stages(self, coded: Sample, memo: Memo) -> Stages:
        """Find the start, for the sample in some coding."""
        if not self.has_counts:
            guard = Findings(self.dependence.blocks) if self.guarded else None
            return OtherStages(coded, self.settings, self.family, memo, guard=guard)
        size = count_size(self.family)
        fitter = CountFitter(coded, self.settings, size, memo, robust=self.has_outliers)
        return CountStages(fitter, guarded=self.guarded, zeros=self.zeros)


@dataclass(frozen=True)
class RobustFit:
    """The `estimate` has the variables whose probability reaches the `threshold`."""

    stages: Stages
    recoding: sparse.csr_array | None
    variables: SampledVariables
    posterior: Posterior
    estimate: Estimate
    threshold: float
    is_plain: bool
    factors: list[IntArray]  # each one's rows of X
    selects: bool
    doubt: tuple[float, float]  # see `Review`

    def to_user(self, betas: FloatArray) -> FloatArray:
        """Convert rows of coefficients to the user's columns."""
        betas = self.stages.data.to_original(betas)
        return betas if self.recoding is None else betas @ self.recoding.T

    def zero_coefficients(self) -> FloatArray:
        """Return the coefficients of the logit of an extra zero, for the user's columns."""
        counts, q = self.estimate.counts, len(self.estimate.beta)
        if counts is None or counts.extended is None:
            return np.append(-np.inf, np.zeros(q - 1))
        return self.to_user(counts.extended.coefficients(q)[ZERO])

    def forced_by_the_user(self) -> IntArray:
        """Return the rows of X that were not weighed. The start weighed the extra zeros'."""
        forced, stages = self.variables.forced[1:], self.stages
        of_zeros = (stages.sampled.factors == 0) & (stages.data.factors > 0)
        for dummies in self.factors:
            of_zeros[dummies] = of_zeros[dummies].any()
        return forced[~of_zeros[forced]] if self.selects else forced

    def deviations(self) -> sparse.csr_array | None:
        """If variables were selected, return R such that RR' is the estimate's squared error."""
        if not self.variables.count:
            return None
        posterior, beta = self.posterior, self.estimate.beta
        draws = posterior.draws[:: max(len(posterior.draws) // 256, 1)]
        deviations, blocks = (draws - beta[posterior.visited]) / np.sqrt(len(draws)), []
        for some in np.array_split(
            deviations, min(1 + len(beta) // 500, 10)
        ):  # few are dense at a time
            whole = np.zeros((len(some), len(beta)))
            whole[:, posterior.visited] = some
            blocks.append(sparse.csr_array(self.to_user(whole).T))
        return sparse.hstack(blocks, format="csr")

    def path(self) -> Path:
        """Return the projections at falling thresholds, the estimate among them."""
        thresholds = [
            cutoff for cutoff in projection.THRESHOLDS if cutoff >= min(self.threshold, 0.1)
        ]
        thresholds = thresholds if self.variables.count else [self.threshold]
        best, estimate = thresholds.index(self.threshold), self.estimate
        betas = np.array([projection.project(self.posterior, cutoff) for cutoff in thresholds])
        betas[best] = estimate.beta
        distances, betas = np.array([*map(self.posterior.distance, betas)]), self.to_user(betas)
        betas[best] = self.to_user(estimate.beta)  # to the last digit
        return Path(
            alphas=np.array(thresholds),
            intercepts=betas[:, 0],
            coefs=betas[:, 1:],
            df=1.0 + np.count_nonzero(betas[:, 1:], axis=1),
            objective=distances.copy(),
            converged=np.full(len(betas), estimate.converged),
            criterion=distances,
            criterion_se=None,
            best_index=best,
        )


def _average(
    stages: Stages, sampler: Sampler, dependence: Dependence
) -> tuple[Posterior, Estimate, bool]:
    """Return the posterior, the plain fit on its probable variables, and whether that will do."""
    allowed = np.clip(0.005 * np.sqrt(sampler.variables.count), *_INCLUSION_ERRORS)
    for posterior in sampler.posteriors(dependence):
        plain = stages.plain(posterior, projection.project(posterior, projection.PROBABLE))
        is_clear = not sampler.variables.count or projection.is_clear(posterior, plain.beta)
        is_precise = posterior.error < (_PRECISE_IF_CLEAR if is_clear else _PRECISE)
        if is_precise and posterior.inclusion_error < allowed:
            break
    return posterior, plain, is_clear


def fit_robustly(request: FitOptions, memo: Memo) -> RobustFit:
    """Return the averaged model's fit: find a start, review its rows, sample, and project."""
    factors, selects = dummies_of(request.sample, request.settings.factors), request.settings.relax
    recoding = Recoding.of(request.sample, factors) if factors else None
    stages = request.stages(recoding.sample, Memo()) if recoding else None
    if not (recoding and stages and stages.data.scale[recoding.columns].all()):
        # Where a dummy is dropped as redundant, it must be the one that the user expects.
        recoding, stages = None, request.stages(request.sample, memo)
    levels = [1 + dummies for dummies in factors if len(dummies) > 1]
    variables = SampledVariables.of(stages.sampled, levels, selects=selects)
    sampler, dependence = Sampler(stages.sampled, variables, stages.start), request.dependence
    model = sampler.chain.row_model
    found = review(stages.sampled, variables.factors, model, sampler.beta, sampler.regular)
    if found.belongs is not None:
        stages.settle(found, model)
        sampler = Sampler(stages.sampled, variables, stages.start)
    if stages.is_uneven:
        dependence = replace(dependence, is_plain=False)
    posterior, plain, is_clear = _average(stages, sampler, dependence)
    estimate, threshold = plain, projection.PROBABLE if selects else 0.0
    if not is_clear:
        threshold, beta = projection.sparsest(posterior)
        # The mean of the log means does not give the total, least of all under a long tail.
        model = RowModel.of(
            stages.start.model.rows, posterior.dispersion * posterior.is_dispersed, 0.0, 1.0
        )
        beta[0] += model.level(stages.sampled.eta(beta), posterior.regular)
        estimate = stages.averaged(posterior, beta, plain)
    matrix = recoding.matrix if recoding else None
    return RobustFit(
        stages,
        matrix,
        variables,
        posterior,
        estimate,
        threshold,
        is_clear,
        levels,
        selects,
        found.doubt,
    )
