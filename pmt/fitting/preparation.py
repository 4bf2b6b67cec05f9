"""What a loss must know of the sample before a fit: its dispersion, trials or wrong labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmt.arrays import FloatArray, Mask
from pmt.fitting import dispersion
from pmt.fitting.counts.count_fit import estimated_family
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.inputs.settings import Settings
from pmt.fitting.inputs.validation import holds_shares
from pmt.fitting.objective.families import Binomial, Family, Gamma, Gaussian
from pmt.fitting.objective.losses import Likelihood, Loss, QuasiLikelihood, Transformed
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.data.standardized import quantiles
from pmt.fitting.search.labels import LabelScreen, is_nearly_binary
from pmt.fitting.search.penalized_fit import Fitter, TunedFit

_MOST_SCREENED_TRIALS = 6  # with more, a whole row can be wrong where no single label is


@dataclass(frozen=True)
class Prepared:
    """A fit that is ready to run. Its `sample` has the user's response, divided by `unit`."""

    sample: Sample
    loss: Loss
    settings: Settings
    memo: Memo
    family: Family  # as the user sees it
    unit: float = 1.0
    rejected: Mask | None = None  # rows whose weight was taken away

    @property
    def unit_of_objective(self) -> float:
        """The unit in which strengths are reported: y's for least squares, and none for MT."""
        return 1.0 if self.loss.bounded else self.unit

    def robust_weights(self, linear: FloatArray) -> FloatArray:
        """Return each row's weight in a fit with this linear predictor, less the offset."""
        if self.rejected is not None:
            return (~self.rejected).astype(float)
        sample, loss = self.sample, self.loss.with_trials(self.sample.trials)
        return loss.robust_weights(sample.y, linear / self.unit + sample.offset)

    def flagged(self, fit: TunedFit) -> Mask | None:
        """Mark the rows with weight that a fit rejects; None if its loss rejects none."""
        loss, data = self.loss.with_trials(fit.data.trials), fit.data
        if self.rejected is not None or not (loss.bounded or isinstance(loss, QuasiLikelihood)):
            return self.rejected
        weights = loss.robust_weights(data.y, data.eta(fit.beta))
        return weights[: data.n_rows] < loss.rejection_weight

    def run(self) -> TunedFit:
        """Fit."""
        return Fitter(self.sample, self.loss, self.settings, self.memo).run()


def _estimate(given: Prepared, estimator: Callable[..., float]) -> float:
    settings, robust = given.settings, given.loss.bounded
    key = estimator, robust, settings.always_penalized, settings.robust_scale
    compute = partial(estimator, given.sample, settings, robust=robust)
    return given.memo.recall((key, settings.factors.tobytes()), compute)


def _gaussian(given: Prepared) -> Prepared:
    """Fit in units of the scale. But a given `alpha` of least squares is on glmnet's scale."""
    sample, settings = given.sample, given.settings
    family = Gaussian(scale := _estimate(given, dispersion.gaussian_scale))
    if not given.loss.bounded and settings.alphas is not None and settings.alphas[0] > 0:
        return replace(given, family=family, settings=replace(settings, dispersion=scale**2))
    if not isinstance(settings.init, str):
        settings = replace(settings, init=settings.init / scale)
    sample = replace(sample, y=sample.y / scale, offset=sample.offset / scale)
    memo = given.memo.recall(("unit", scale), Memo)
    return Prepared(sample, given.loss, settings, memo, family, unit=scale)


def _gamma(given: Prepared, loss_of: Callable[[Family], Loss]) -> Prepared:
    """Settle the gamma's shape: 1 in ML's loss, as in glmnet; else rounded, to reuse tables."""
    shape = _estimate(given, dispersion.gamma_shape)
    if isinstance(given.loss, Likelihood):
        settings = replace(given.settings, dispersion=1 / shape)
        return replace(given, family=Gamma(shape), settings=settings)
    family = Gamma(float(f"{shape:.2g}"))
    return replace(given, family=family, loss=loss_of(family))


def _binary(given: Prepared, family: Binomial) -> Prepared:
    """Return maximum likelihood on the rows whose labels are not rejected."""
    sample, settings, loss = given.sample, given.settings, Likelihood(family)
    if isinstance(settings.init, str):
        settings = replace(settings, init="intercept")
    data = Fitter(sample, loss, settings, given.memo).data
    rejected = np.zeros(len(sample.y), bool)
    screen = LabelScreen(data, family, selects=settings.always_penalized)
    rejected[sample.weights > 0] = screen.rejected()
    sample = replace(sample, weights=sample.weights * ~rejected)
    memo = Memo() if rejected.any() else given.memo
    return Prepared(sample, loss, settings, memo, family, rejected=rejected)


def _binomial(given: Prepared, loss_of: Callable[[Family], Loss], screens: bool) -> Prepared:
    """MT screens labels that are nearly binary. Otherwise a row of shares is one observation."""
    sample, family = given.sample, given.family
    assert isinstance(family, Binomial)
    has_shares, is_used = holds_shares(sample, family), (sample.weights > 0).astype(float)
    trials = round(quantiles(sample.weights, is_used)[0]) if has_shares else family.trials
    shares, counts = sample.y / family.trials, is_used if has_shares else sample.weights
    if screens and trials <= _MOST_SCREENED_TRIALS and is_nearly_binary(trials, shares, counts):
        return _binary(given, family)
    if not has_shares:
        return given
    trials = max(trials, 1)
    sample = replace(sample, y=sample.y * trials, weights=is_used, trials=sample.weights)
    memo = given.memo.recall("shares", Memo)
    return replace(given, sample=sample, loss=loss_of(Binomial(trials)), memo=memo)


def prepare(
    given: Prepared, name: str | Family, loss_of: Callable[[Family], Loss], *, screens_labels: bool
) -> Prepared:
    """Return `given` with the size, scale or shape estimated that the family `name` leaves open.

    `loss_of` gives the estimator's loss for a family.
    """
    if name == "negative_binomial":
        robust = given.loss.bounded
        family = estimated_family(given.sample, given.settings, given.memo, robust=robust)
        return replace(given, family=family, loss=loss_of(family))
    if name == "gaussian":
        return _gaussian(given)
    if name == "gamma":
        return _gamma(given, loss_of)
    if isinstance(given.family, Binomial) and isinstance(given.loss, Transformed):
        return _binomial(given, loss_of, screens_labels)
    return given
