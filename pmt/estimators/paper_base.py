"""What the paper's four estimators have in common."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from pmt.arguments import verbosity
from pmt.estimators import fit_warnings
from pmt.estimators.model import GeneralizedLinearModel
from pmt.estimators.sharing import SharedWork
from pmt.fitting import progress
from pmt.fitting.inputs import validation
from pmt.fitting.inputs.settings import Splitter, read_settings
from pmt.fitting.objective.families import Family, provisional_family
from pmt.fitting.objective.losses import Likelihood, Loss
from pmt.fitting.preparation import Prepared, prepare
from pmt.fitting.search.penalized.tuning import Path
from pmt.fitting.search.penalized_fit import TunedFit
from pmt.inference.sandwich import Sandwich
from pmt.inference.units import Units


class PenalizedRegressor(GeneralizedLinearModel, ABC):
    """Minimises `mean(loss(eta)) + penalty(beta)`. Subclasses supply the loss.

    The defaults are those of the estimators that need no robust start.
    """

    # Only MTRegressor takes these two as arguments.
    relax: bool = False
    n_components: int | None = 2
    n_jobs: int | None = None  # older pickles lack it

    def __init__(
        self,
        penalty: str | None = "lasso",
        *,
        alpha: ArrayLike | None = None,
        l1_ratio: ArrayLike = 0.5,
        criterion: str = "bic",
        calibrate: bool = True,
        family: str | Family = "poisson",
        init: str | ArrayLike = "intercept",
        penalty_shape: float | None = None,
        penalty_factor: ArrayLike | None = None,
        cv: Splitter = 10,
        ebic_gamma: float | None = None,
        standardize: str = "classical",
        tol: float = 1e-7,
        max_iter: int = 1000,
        verbose: bool | int = False,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.criterion = criterion
        self.calibrate = calibrate
        self.family = family
        self.init = init
        self.penalty_shape = penalty_shape
        self.penalty_factor = penalty_factor
        self.cv = cv
        self.ebic_gamma = ebic_gamma
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.n_jobs = n_jobs

    @abstractmethod
    def _loss(self, family: Family) -> Loss: ...

    @property
    def _adapts_loss(self) -> bool:
        """Whether the estimator leaves the paper's loss in the families where that is poor."""
        return False

    @property
    def _chooses_family(self) -> bool:
        """Whether overdispersed counts turn the Poisson family into the negative binomial."""
        return False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = "gaussian" not in str(self.family).lower()
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
        shared: SharedWork | None = None,
    ) -> Self:
        """Fit the model, tuning the penalty unless `alpha` is a number.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            A data frame may have category, text and boolean columns.
        y : array-like of shape (n_samples,)
            The responses.
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 is a row seen twice, and their sum is the sample size. If
            some are no whole numbers, they are taken as `survey_weight`.
            For `family="binomial"` with shares of successes in `y`, they are the trials.
        offset : array-like of shape (n_samples,), optional
            Added to the linear predictor; `np.log(exposure)` for rates.
        groups : array-like of shape (n_samples,), optional
            Rows of one group, such as a clinic, may depend on each other. The errors allow for
            that, and cross-validation keeps each group in one fold.
        time : array-like of shape (n_samples,), optional
            Numbers or dates. The errors allow for dependence between rows that are near in time.
        survey_weight : array-like of shape (n_samples,), optional
            Sampling weights: one over each row's probability of being sampled, on any scale.
        shared : SharedWork, optional
            Lets several fits to the same arrays reuse their start and path.
        """
        name = "poisson" if self._chooses_family else self.family
        memo, loss = shared or SharedWork(), self._loss(provisional_family(name))
        sample = self._read(
            X, y, weights=sample_weight, offset=offset, family=loss.family, memo=memo
        )
        has_shares = validation.holds_shares(sample, loss.family)
        needs_trials = sample_weight is None and not isinstance(loss, Likelihood)
        counts, survey_weight = validation.frequencies(
            sample, loss.family, survey_weight, needs_trials=needs_trials
        )
        units = Units.read(counts, survey_weight, groups, time)
        if survey_weight is not None:
            sample, memo = replace(sample, weights=units.effective_weights), SharedWork()
            validation.check_sample(sample, loss.family)
        settings = read_settings(self, sample)
        if groups is not None:
            sample = replace(sample, groups=groups)
        with progress.shown(verbosity(self.verbose)):
            given = Prepared(sample, loss, settings, memo, loss.family)
            prepared = prepare(given, name, self._loss, screens_labels=self._adapts_loss)
            fit = prepared.run()
            if self._chooses_family and any(fit_warnings.about_dispersion(fit, loss.family)):
                prepared = prepare(given, "negative_binomial", self._loss, screens_labels=False)
                fit = prepared.run()
            self._keep(fit, prepared)
            self._flagged = prepared.flagged(fit)
            if memo.describes_fits:
                self._describe(fit, prepared, units, has_shares)
            progress.say(f"done: alpha={self.alpha_:.3g}, df={self.df_:.1f}")
        found = list(fit_warnings.about_tuning(fit, settings))
        if memo.examines_fits:
            found += fit_warnings.about_rows(fit, prepared.loss)
            found += fit_warnings.about_columns(
                fit.aliased, self._sandwich, self.term_names_, settings.tol
            )
        for doubt in found:
            warnings.warn(doubt, stacklevel=2)
        return self

    def _keep(self, fit: TunedFit, prepared: Prepared) -> None:
        tuned, final = fit.tuned, fit.final.fits
        beta = prepared.unit * fit.data.to_original(fit.beta)
        if not np.isfinite(beta).all():
            raise FloatingPointError("The coefficients overflowed. Rescale X, y or the offset.")
        self.intercept_, self.coef_, self._family = float(beta[0]), beta[1:], prepared.family
        factor, penalty = tuned.penalty.rescaled(prepared.unit_of_objective)
        self.alpha_, self.l1_ratio_ = (
            factor * float(tuned.trace.alphas[tuned.best]),
            penalty.l1_ratio,
        )
        self.df_, self.criterion_ = float(final.df[0]), float(fit.criterion)
        self.converged_, self.n_iter_ = bool(final.converged[0]), max(int(final.n_iter[0]), 1)

    def _describe(self, fit: TunedFit, prepared: Prepared, units: Units, has_shares: bool) -> None:
        data, tuned, fits = fit.data, fit.tuned, fit.tuned.trace.fits
        sample, loss, unit = prepared.sample, prepared.loss, prepared.unit_of_objective
        baseline = float(data.weights @ loss.baseline(data.y))
        betas = prepared.unit * data.to_original(fits.betas)
        if not self.relax:  # to the last digit
            betas[tuned.best, 0] = self.intercept_
        self.path_ = Path(
            alphas=tuned.penalty.rescaled(unit)[0] * tuned.trace.alphas,
            intercepts=betas[:, 0],
            coefs=betas[:, 1:],
            df=fits.df.copy(),
            objective=unit**2 * fits.objective + baseline,
            converged=fits.converged.copy(),
            criterion=tuned.criterion.copy(),
            criterion_se=tuned.criterion_se,
            best_index=tuned.best,
        )
        self.objective_ = unit**2 * float(fit.final.fits.objective[0]) + baseline
        self.robust_weights_ = prepared.robust_weights(sample.X @ self.coef_ + self.intercept_)
        self._sandwich = Sandwich.of(
            data, loss=loss, penalty=tuned.penalty, alpha=fit.final.alphas[0], beta=fit.beta
        )
        self._sandwich = replace(
            self._sandwich,
            weights_are_trials=has_shares,
            units=units.take(sample.weights > 0),
            unit=prepared.unit,
        )
        self._usual_range = self._range_of_fit(self.robust_weights_[sample.weights > 0])
