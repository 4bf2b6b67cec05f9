"""What the four estimators have in common."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from pmt import diagnostics, validation
from pmt.design import Sample
from pmt.families import Family, resolve_family
from pmt.fitting import Fit, Fitter
from pmt.inference import Sandwich
from pmt.losses import Likelihood, Loss
from pmt.settings import number, read_settings
from pmt.sharing import SharedWork
from pmt.solver.structures import ELASTIC_NET, Array
from pmt.tuning import Path


class PenalizedRegressor(RegressorMixin, BaseEstimator, ABC):
    """Minimises `mean(loss(eta)) + penalty(beta)`. Subclasses supply the loss."""

    family: Any

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep the arguments of `__init__` untouched, as scikit-learn requires."""
        self.__dict__.update({key: value for key, value in arguments.items() if value is not self})

    @abstractmethod
    def _loss(self, family: Family) -> Loss: ...

    def __sklearn_tags__(self) -> Any:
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
        shared: SharedWork | None = None,
    ) -> Self:
        """Fit the model, tuning the penalty unless `alpha` is a number.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 is a row seen twice, and their sum is the sample size.
        offset : array-like of shape (n_samples,), optional
            Added to the linear predictor; `np.log(exposure)` for rates.
        shared : SharedWork, optional
        """
        self.__dict__.pop("coef_", None)  # a failed refit must not leave the old model in place
        loss = self._loss(resolve_family(self.family))
        shared = shared or SharedWork()
        shared._bind(X, y, sample_weight, offset)
        read = partial(validation.read_sample, self, loss.family, X, y, sample_weight, offset)
        if type(X) is np.ndarray:  # it has no column names to record
            sample = shared._get(loss.family, read)
            self.n_features_in_ = sample.X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
        else:
            sample = read()
        settings = read_settings(self, sample.X.shape[1])
        fit = Fitter(sample, loss, settings, shared).run()
        self._keep(fit, loss, sample)
        rejected = sample.weights @ (self.robust_weights_ < loss.rejection_weight) / fit.design.n
        diagnostics.warn_about(self, fit, settings, rejected)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _keep(self, fit: Fit, loss: Loss, sample: Sample) -> None:
        design, tuned, final, row = fit.design, fit.tuned, fit.final.fits, fit.row
        baseline = float(design.weights @ loss.baseline(design.y))
        alphas, fits = tuned.trace.alphas.copy(), tuned.trace.fits
        betas = design.to_original(fits.betas)
        beta = betas[row] if final is fits else design.to_original(final.betas[row])
        if not np.isfinite(beta).all():
            raise FloatingPointError("The coefficients overflowed. Rescale X, y or the offset.")
        self.path_ = Path(
            alphas, betas[:, 0], betas[:, 1:], fits.df.copy(), fits.objective + baseline,
            fits.converged.copy(), tuned.criterion.copy(), tuned.criterion_se, tuned.best,
        )  # fmt: skip
        self.intercept_, self.coef_ = float(beta[0]), beta[1:].copy()
        self.alpha_ = float(alphas[tuned.best])
        self.l1_ratio_ = tuned.penalty.shape if tuned.penalty.kind == ELASTIC_NET else None
        self.df_, self.criterion_ = float(final.df[row]), float(fit.criterion)
        self.objective_ = float(final.objective[row]) + baseline
        self.converged_, self.n_iter_ = bool(final.converged[row]), max(int(final.n_iter[row]), 1)
        eta = sample.X @ self.coef_ + self.intercept_ + sample.offset
        self.robust_weights_ = loss.robust_weights(sample.y, eta)
        alpha = fit.final.alphas[row]
        self._sandwich = Sandwich.of(design, loss, tuned.penalty, alpha, final.betas[row])

    def _names(self) -> Array:
        default = [f"x{j}" for j in range(len(self.coef_))]
        return np.array(getattr(self, "feature_names_in_", default), dtype=object)

    def _eta(self, X: ArrayLike, offset: ArrayLike | None) -> tuple[Family, Array]:
        check_is_fitted(self)
        rows, shift = validation.read_rows(self, X, offset)
        return self._sandwich.loss.family, rows @ self.coef_ + self.intercept_ + shift

    def predict(self, X: ArrayLike, offset: ArrayLike | None = None) -> Array:
        """Return the mean of the response."""
        family, eta = self._eta(X, offset)
        return family.mean(eta)

    def deviance_residuals(
        self, X: ArrayLike, y: ArrayLike, offset: ArrayLike | None = None
    ) -> Array:
        """Return the signed roots of the rows' deviances."""
        family, eta = self._eta(X, offset)
        response = validation.column("y", y, len(eta))
        validation.check_response(response, family)
        return diagnostics.deviance_residuals(family, response, eta)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return D^2, the share of the intercept-only model's deviance that the model explains.

        It is not robust: one outlier in `y` can decide it. To compare models on contaminated data,
        use `pmt.robust_scorer`.
        """
        deviance = self.deviance_residuals(X, y, offset) ** 2
        family, n = self._sandwich.loss.family, len(deviance)
        sample = Sample(
            np.zeros((n, 1)), validation.column("y", y, n),
            validation.column("sample_weight", sample_weight, n, 1.0),
            validation.column("offset", offset, n),
        )  # fmt: skip
        null = diagnostics.null_deviance(Likelihood(family), sample)
        fitted = float(np.average(deviance, weights=sample.weights))
        return 1 - fitted / null if null > 1e-10 else float(fitted <= 1e-10)

    def outlier_bounds(
        self,
        X: ArrayLike,
        offset: ArrayLike | None = None,
        *,
        n_bootstrap: int = 100_000,
        random_state: Any = 0,
    ) -> tuple[float, float]:
        """Return the extremes of `n_bootstrap` deviance residuals simulated from the fit."""
        size = number("n_bootstrap", n_bootstrap, 1, whole=True)
        return diagnostics.bootstrap_bounds(*self._eta(X, offset), size, random_state)

    def outliers(
        self,
        X: ArrayLike,
        y: ArrayLike,
        offset: ArrayLike | None = None,
        *,
        n_bootstrap: int = 100_000,
        random_state: Any = 0,
    ) -> Array:
        """Return a mask of the rows whose deviance residual lies outside `outlier_bounds`."""
        low, high = self.outlier_bounds(
            X, offset, n_bootstrap=n_bootstrap, random_state=random_state
        )
        residuals = self.deviance_residuals(X, y, offset)
        return (residuals < low) | (residuals > high)

    def _terms(self) -> pd.Index:
        check_is_fitted(self)
        return pd.Index(["intercept", *self._names()[self._sandwich.active]], name="term")

    def covariance(self) -> pd.DataFrame:
        """Return the sandwich covariance of the intercept and the non-zero slopes."""
        terms, influence = self._terms(), self._sandwich.influence()
        return pd.DataFrame(influence @ influence.T, terms, terms)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the intercept and the non-zero slopes, with sandwich errors and Wald intervals.

        The intervals hold, in large samples, only where the column `shrunk` is False: without a
        penalty, with `relax=True`, and with SCAD or MCP once all slopes are in the penalty's flat
        part. After lasso or ridge shrinkage they are centred on a biased estimate and do not
        cover. They never allow for the selection of variables.
        """
        if not 0 < level < 1:
            raise ValueError(f"level={level!r} must be between 0 and 1.")
        terms, error = self._terms(), np.linalg.norm(self._sandwich.influence(), axis=1)
        coef = np.append(self.intercept_, self.coef_[self._sandwich.active])
        margin, z = special.ndtri(0.5 + level / 2) * error, coef / np.maximum(error, 1e-150)
        columns = {"coef": coef, "std_error": error, "ci_lower": coef - margin}
        columns |= {"ci_upper": coef + margin, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
        return pd.DataFrame(columns, terms).assign(shrunk=self._sandwich.is_shrunk())
