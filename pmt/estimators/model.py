"""What every fitted estimator can do: predict, judge rows, and give intervals."""

import math
import warnings
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pmt.arguments import whole_number
from pmt.arrays import FloatArray, Mask, Names
from pmt.estimators import diagnostics
from pmt.estimators.diagnostics import RandomState
from pmt.exceptions import DataWarning
from pmt.fitting.inputs import validation
from pmt.fitting.inputs.frames import Coding, DesignMatrix
from pmt.fitting.inputs.sample import Sample
from pmt.fitting.objective.families import Binomial, Family, Gaussian
from pmt.fitting.objective.losses import Likelihood
from pmt.fitting.search.data.memo import Memo
from pmt.fitting.search.penalized.tuning import Path
from pmt.inference import wald
from pmt.inference.sandwich import Sandwich
from pmt.pickling import Stored

_NO_DEVIANCE = 1e-10  # a mean deviance below this is a perfect fit
_FAR = math.log(10)  # see `_range_of_fit`
_REJECTED = 0.1  # a robust weight


class GeneralizedLinearModel(Stored, RegressorMixin, BaseEstimator):
    """The methods that all of pmt's estimators have.

    After a fit with an offset, each needs one. `trials` is for a binomial fit to shares of
    successes. `random_state` is whatever scikit-learn takes, or a NumPy `Generator`.
    """

    # With scikit-learn's metadata routing, these arrive without being asked for.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {
        "offset": True,
        "groups": True,
        "time": True,
        "survey_weight": True,
        "shared": False,
    }
    __metadata_request__predict: ClassVar[dict[str, bool]] = {"offset": True}
    __metadata_request__score: ClassVar[dict[str, bool]] = {"offset": True}

    coef_: FloatArray
    intercept_: float
    alpha_: float
    path_: Path
    robust_weights_: FloatArray
    _sandwich: Sandwich
    _flagged: Mask | None = None  # the rows that a study counts as outliers of the fit
    _coding: Coding | None = None
    _family: Family | None = None
    _usual_range: tuple[float, float] | None = None
    verbose: bool | int

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _read(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        weights: ArrayLike | None,
        offset: ArrayLike | None,
        family: Family,
        memo: Memo,
    ) -> Sample:
        """Begin a fit: forget the last one, and check the data."""
        self.__dict__.pop("coef_", None)  # a failed refit must not leave the old model in place
        memo.claim(X, y, weights, offset)
        read = partial(validation.read_sample, self, X, y, weights=weights, offset=offset)
        if type(X) is np.ndarray:  # it has no column names to record
            sample = memo.recall("sample", read)
            self.n_features_in_ = sample.X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
        else:
            sample = read()
        memo.recall(family, partial(validation.check_sample, sample, family))
        self._coding = sample.coding
        return sample

    @property
    def family_(self) -> Family:
        """The family of the fit, with its size, shape or scale if that was estimated."""
        check_is_fitted(self)
        return self._family or self._sandwich.loss.family

    @property
    def has_offset_(self) -> bool:
        """Whether the fit had an offset, which its methods then need too."""
        check_is_fitted(self)
        return bool(self._sandwich.offset.any())

    @property
    def term_names_(self) -> Names:
        """The name of each entry of `coef_`."""
        if self._coding is not None:
            return self._coding.terms
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_
        return validation.default_names(len(self.coef_))

    def _range_of_fit(self, robust_weights: FloatArray) -> tuple[float, float]:
        """Return the linear predictors, without the offset, beyond which a prediction is absurd.

        They lie as far beyond those of the training rows, less the rejected ones, as that range is
        wide: at least a factor of 10 in the mean or the odds, and under a log link at most 10
        times above the largest response.
        """
        fit, family = self._sandwich, self.family_
        linear = fit.unit * (fit.beta @ fit.Z)[fit.weights > 0]
        is_kept = (robust_weights >= _REJECTED) | (robust_weights.max() < _REJECTED)
        linear = linear[is_kept]
        margin = max(np.ptp(linear), _FAR * (family.scale if isinstance(family, Gaussian) else 1))
        high = linear.max() + margin
        if family.has_log_link:
            rates = np.log(fit.y + 1e-300) - fit.offset
            high = min(high, max(rates[fit.weights > 0][is_kept].max(), linear.min()) + _FAR)
        return float(linear.min() - margin), float(high)

    def _warn_of_far_rows(self, rows: DesignMatrix, linear: FloatArray, mean: FloatArray) -> None:
        fit = self._sandwich
        low, high = self._usual_range or self._range_of_fit(np.ones(np.count_nonzero(fit.weights)))
        beyond = np.maximum(low - linear, linear - high)
        if count := np.count_nonzero(beyond > 0):
            worst = int(beyond.argmax())
            values = (np.ones(1) @ rows[[worst]])[fit.active]
            pulls = np.abs((values - fit.centre) * self.coef_[fit.active])
            column = self.term_names_[fit.active[pulls.argmax()]]
            warnings.warn(
                f"{count} of the {len(linear)} rows lie so far from the training rows that their "
                f"predictions cannot be trusted. Row {worst} gets {mean[worst]:.3g}, mainly "
                f"because {column} is {values[pulls.argmax()]:g}. Look for a typo or another unit, "
                "or transform a skewed column (say, by its log).",
                DataWarning,
                stacklevel=3,
            )

    def _shift(self, offset: ArrayLike | None, n: int, stacklevel: int) -> FloatArray:
        """Return the offset of n new rows."""
        if offset is None and self.has_offset_:
            warnings.warn(
                "This model was fitted with an offset, but none is given, so it is taken as 0. "
                "Pass offset=np.log(exposure), or offset=0 for the rate at unit exposure. In a "
                "search or a Pipeline, call sklearn.set_config(enable_metadata_routing=True) and "
                "pass offset= to fit.",
                DataWarning,
                stacklevel=stacklevel,
            )
        return validation.column("offset", offset, n)

    def _eta(self, X: ArrayLike, offset: ArrayLike | None) -> FloatArray:
        check_is_fitted(self)
        rows = validation.read_rows(self, X, self._coding)
        return rows @ self.coef_ + self.intercept_ + self._shift(offset, rows.shape[0], 4)

    def _trials(self, trials: ArrayLike | None, n: int) -> FloatArray | None:
        if (trials is None) == self._sandwich.weights_are_trials:
            raise ValueError(
                "This model was fitted to shares of successes, so pass each row's trials=."
                if trials is None
                else "trials= is only for a binomial model that was fitted to shares of successes."
            )
        return None if trials is None else validation.column("trials", trials, n)

    def _residuals(self, eta: FloatArray, y: ArrayLike) -> FloatArray:
        response = validation.column("y", y, len(eta))
        validation.check_response(response, self.family_)
        return diagnostics.deviance_residuals(self.family_, response, eta)

    def predict(self, X: ArrayLike, offset: ArrayLike | None = None) -> FloatArray:
        """Return the mean of the response. Warn of rows so far out that theirs is absurd."""
        check_is_fitted(self)
        rows = validation.read_rows(self, X, self._coding)
        linear = rows @ self.coef_ + self.intercept_
        mean = self.family_.mean(linear + self._shift(offset, len(linear), 3))
        self._warn_of_far_rows(rows, linear, mean)
        return mean

    def deviance_residuals(
        self,
        X: ArrayLike,
        y: ArrayLike,
        offset: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
    ) -> FloatArray:
        """Return the signed roots of the rows' deviances."""
        residuals = self._residuals(self._eta(X, offset), y)
        sizes = self._trials(trials, len(residuals))
        return residuals if sizes is None else residuals * np.sqrt(sizes)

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
        deviance = self._residuals(self._eta(X, offset), y) ** 2
        n = len(deviance)
        sample = Sample(
            X=np.zeros((n, 1)),
            y=validation.column("y", y, n),
            weights=validation.column("sample_weight", sample_weight, n, default=1.0),
            offset=validation.column("offset", offset, n),
        )
        null = diagnostics.null_deviance(Likelihood(self.family_), sample)
        fitted = float(np.average(deviance, weights=sample.weights))
        return 1 - fitted / null if null > _NO_DEVIANCE else float(fitted <= _NO_DEVIANCE)

    def outlier_bounds(
        self,
        X: ArrayLike,
        offset: ArrayLike | None = None,
        *,
        n_bootstrap: int = 100_000,
        random_state: RandomState = 0,
        trials: ArrayLike | None = None,
    ) -> tuple[float, float]:
        """Return the extremes of `n_bootstrap` deviance residuals simulated from the fit."""
        eta = self._eta(X, offset)
        return diagnostics.bootstrap_bounds(
            self.family_,
            eta,
            size=whole_number("n_bootstrap", n_bootstrap, least=2),
            random_state=random_state,
            trials=self._trials(trials, len(eta)),
            simulator=self._simulator(X, eta),
        )

    def _simulator(self, X: ArrayLike, eta: FloatArray) -> diagnostics.Simulator | None:
        """Return what draws the responses of these rows, if the family alone does not."""
        return None

    def outliers(
        self,
        X: ArrayLike,
        y: ArrayLike,
        offset: ArrayLike | None = None,
        *,
        n_bootstrap: int = 100_000,
        random_state: RandomState = 0,
        trials: ArrayLike | None = None,
    ) -> Mask:
        """Return a mask of the rows whose deviance residual lies outside `outlier_bounds`.

        This is the paper's rule. It flags only a response that is more extreme than any of
        `n_bootstrap` simulated ones, and works on new rows too. To see which rows a robust model
        left out of its own fit, read its `set_aside_`, which usually lists more.
        """
        residuals = self.deviance_residuals(X, y, offset, trials=trials)
        low, high = self.outlier_bounds(
            X,
            0.0 if offset is None else offset,  # one warning is enough
            n_bootstrap=n_bootstrap,
            random_state=random_state,
            trials=trials,
        )
        return (residuals < low) | (residuals > high)

    def _terms(self) -> pd.Index:
        check_is_fitted(self)
        return pd.Index(["intercept", *self.term_names_[self._sandwich.active]], name="term")

    def _standard_errors(self) -> FloatArray:
        """Return the root of the diagonal of `covariance`, for a study, which needs no names."""
        return np.sqrt(wald.errors(self._sandwich).covariance.diagonal())

    def covariance(self) -> pd.DataFrame:
        """Return the covariance matrix of the intercept and the non-zero slopes."""
        terms = self._terms()
        return pd.DataFrame(wald.errors(self._sandwich).covariance, terms, terms)

    def summary(
        self, level: float = 0.95, *, rate_ratios: bool = False, odds_ratios: bool = False
    ) -> pd.DataFrame:
        """Return the intercept and the non-zero slopes, with sandwich errors and Wald intervals.

        The errors allow for any `groups`, `time` and `survey_weight` of the fit. The table's
        `attrs["variance"]` names the method: "large-sample sandwich", "mixture sandwich",
        "small-sample sandwich" or "quasi-likelihood refit". With the last three, `z` is referred to
        a t distribution, and a column `df` has its degrees of freedom.

        The averaged model also lists every variable that more probably matters than not. For a
        term that its plain fit lacks, and for all if it is `shrunk`, the error and the limits are
        those of the "posterior", and there is no `z` or `p_value`.

        The column `shrunk` is False without a penalty, with `relax=True`, and with SCAD or MCP once
        all slopes are in the penalty's flat part. Otherwise the estimate is biased, so the limits,
        `z` and `p_value` are left empty. They never allow for the selection of variables; those of
        `pmt.analysis.analyse` do.

        The columns are `coef`, `std_error`, `ci_lower`, `ci_upper`, `z`, `p_value` and `shrunk`.
        `rate_ratios` adds the exponentials of the coefficient and its interval, as `rate_ratio`,
        `ratio_lower` and `ratio_upper`. The intercept's is the rate where every term is 0. For a
        binomial family, `odds_ratios` does the same, with the column `odds_ratio`.
        """
        check_is_fitted(self)
        if not 0 < level < 1:
            raise ValueError(f"level={level!r} must be between 0 and 1.")
        if rate_ratios and not self.family_.has_log_link:
            raise ValueError(f"rate_ratios needs the log link, which {self.family_} lacks.")
        if odds_ratios and not isinstance(self.family_, Binomial):
            raise ValueError(f"odds_ratios needs a binomial family, and this is {self.family_}.")
        table = self._estimates(level)
        if rate_ratios or odds_ratios:
            names = ["rate_ratio" if rate_ratios else "odds_ratio", "ratio_lower", "ratio_upper"]
            with np.errstate(over="ignore"):
                table[names] = np.exp(table[["coef", "ci_lower", "ci_upper"]].to_numpy())
        return table

    def _estimates(self, level: float) -> pd.DataFrame:
        """Return the `summary` without its ratios."""
        fit, (covariance, df) = self._sandwich, wald.errors(self._sandwich)
        error, freedom = np.sqrt(covariance.diagonal()), np.inf if df is None else df
        coef = np.append(self.intercept_, self.coef_[fit.active])
        margin = special.stdtrit(freedom, 0.5 + level / 2) * error
        z = coef / np.maximum(error, 1e-150)
        inference = {
            "ci_lower": coef - margin,
            "ci_upper": coef + margin,
            "z": z,
            "p_value": 2 * special.stdtr(freedom, -np.abs(z)),
        }
        if fit.is_shrunk():
            inference = dict.fromkeys(inference, np.full(len(coef), np.nan))
        columns = {"coef": coef, "std_error": error, **inference, "shrunk": fit.is_shrunk()}
        table = pd.DataFrame(columns if df is None else columns | {"df": df}, self._terms())
        table.attrs["variance"] = str(wald.method_for(fit))
        return table
