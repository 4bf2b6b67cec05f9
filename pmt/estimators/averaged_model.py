"""What a fitted averaged model adds: discoveries, intervals, and what does not belong."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special
from sklearn.utils.validation import check_is_fitted

from pmt._kernels.loops.extended_rows import MEAN, ZERO
from pmt.arrays import FloatArray, IntArray, Mask, Names
from pmt.estimators.diagnostics import Simulator
from pmt.estimators.model import GeneralizedLinearModel
from pmt.exceptions import DataWarning
from pmt.fitting.averaging.intervals import response_quantiles
from pmt.fitting.inputs import validation
from pmt.fitting.inputs.frames import DesignMatrix
from pmt.fitting.objective import extended_counts
from pmt.inference import wald
from pmt.inference.sandwich import MixtureSandwich

OUTLYING_RESPONSE, LEVERAGE_CLUSTER = "outlying response", "leverage cluster"
_BLOCK = 2**20  # entries of a temporary matrix


def _probability(name: str, value: float) -> float:
    if not (isinstance(value, int | float | np.floating) and 0 < value < 1):
        raise ValueError(f"{name}={value!r} must be between 0 and 1.")
    return float(value)


def _squared_lengths(rows: DesignMatrix, root: FloatArray | sparse.csr_array) -> FloatArray:
    """Return the variance of each row's linear predictor, if the coefficients' is `root root'`."""
    step, first = max(_BLOCK // root.shape[1], 1), np.ones(1) @ root[[0]]
    blocks = (rows[i : i + step] @ root[1:] + first for i in range(0, rows.shape[0], step))
    return np.concatenate([np.square(block).sum(axis=1) for block in blocks])


class AveragedModel(GeneralizedLinearModel):
    """The methods of `RobustRegressor` that only read a fit."""

    inclusion_: FloatArray
    zero_intercept_: float
    zero_coef_: FloatArray
    _sandwich: MixtureSandwich
    _aside: tuple[IntArray, IntArray, FloatArray, FloatArray]
    _wild: tuple[IntArray, IntArray, FloatArray]
    _is_optional: Mask
    # The posterior draws less the coefficients, over the root of their number: (1 + terms, draws).
    _deviations: sparse.csr_array | None = None

    def _predictors(self, rows: DesignMatrix, offset: FloatArray | float = 0.0) -> FloatArray:
        """Return the log mean, the logit of an extra zero and the log size: (3, rows)."""
        mean = rows @ self.coef_ + self.intercept_ + offset
        zero = rows @ self.zero_coef_ + self.zero_intercept_
        size = np.log(getattr(self.family_, "size", np.inf))
        return np.array([mean, zero, np.full(len(mean), size)])

    def extra_zero_chance(self, X: ArrayLike) -> FloatArray:
        """Return each row's probability of an extra zero. `predict` allows for it already."""
        check_is_fitted(self)
        return special.expit(self._predictors(validation.read_rows(self, X, self._coding))[ZERO])

    def _simulator(self, X: ArrayLike, eta: FloatArray) -> Simulator | None:
        if self.zero_intercept_ == -np.inf:
            return None
        predictors = self._predictors(validation.read_rows(self, X, self._coding))
        predictors[MEAN] = eta
        return lambda rows, rng: extended_counts.sample(predictors[:, rows], rng)

    def _require_posterior(self) -> None:
        check_is_fitted(self)
        if not hasattr(self, "inclusion_"):
            raise AttributeError("This model was fitted by pmt 0.3 or earlier. Fit it again.")

    def _variable_inclusion(self) -> pd.Series:
        """Return the probability of each variable that was not forced in, the highest first."""
        self._require_posterior()
        coding = self._coding
        names = self.term_names_ if coding is None else np.array(coding.names)[coding.columns]
        terms = pd.Series(self.inclusion_, names.astype(object))[self._is_optional]
        if not len(terms):
            raise ValueError("The fit was told to keep every column, so it weighed none.")
        return terms.groupby(level=0).max().sort_values(ascending=False, kind="stable")

    def discoveries(self, fdr: float = 0.1) -> Names:
        """Return the names of the variables that can be claimed at this false discovery rate.

        They are the most probable ones, as many as keeps their mean probability of being useless
        within `fdr`. Each must be more probable than not. A factor is one variable, and a column
        that was forced in is none.
        """
        fdr, inclusion = _probability("fdr", fdr), self._variable_inclusion()
        if self._sandwich.units is not None and not self._sandwich.units.is_plain:
            warnings.warn(
                "The probabilities take the rows to be independent. With groups, time or survey "
                "weights, the false discovery rate is not assured. Use pmt.analysis.analyse.",
                DataWarning,
                stacklevel=2,
            )
        is_claimed = ((1 - inclusion).expanding().mean() <= fdr) & (inclusion > 0.5)
        return inclusion.index[is_claimed].to_numpy(object)

    def _error_of_eta(self, rows: DesignMatrix) -> tuple[FloatArray, float]:
        """Return the variance of each row's linear predictor, and its degrees of freedom."""
        fit, variance, df = self._sandwich, np.zeros(rows.shape[0]), np.inf
        if self._deviations is not None:
            variance = _squared_lengths(rows, self._deviations)
        if (
            not fit.is_shrunk()
            or self._deviations is None
            or (fit.units is not None and not fit.units.is_plain)
        ):
            covariance, dfs = wald.errors(fit)
            if np.isnan(covariance).any():
                raise ValueError("There are no intervals, since some standard errors are NaN.")
            sizes, axes = np.linalg.eigh(covariance)
            root = axes * np.sqrt(np.maximum(sizes, 0))
            variance = np.maximum(variance, _squared_lengths(rows[:, fit.active], root))
            df = np.inf if dfs is None else float(dfs.min())
        return variance, df

    def predict_interval(
        self, X: ArrayLike, level: float = 0.95, *, offset: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return each row's mean, an interval for that mean, and one for a new response.

        The columns are `mean`, `mean_lower`, `mean_upper`, `response_lower` and `response_upper`.
        The new response is one that belongs: no outlier, though perhaps an extra zero. The error of
        the mean is the posterior's, and for a plain fit at least that of `covariance`. Where many
        weak effects are missed, the interval for the mean is too narrow.
        """
        check_is_fitted(self)
        tail, family = (1 - _probability("level", level)) / 2, self.family_
        rows = validation.read_rows(self, X, self._coding)
        linear, zero, _ = self._predictors(rows)
        eta, (variance, df) = linear + self._shift(offset, len(linear), 3), self._error_of_eta(rows)
        margin = special.stdtrit(df, 1 - tail) * np.sqrt(variance)
        self._warn_of_far_rows(rows, linear, family.mean(eta))
        if df < np.inf:  # the dispersion is estimated too
            tail = special.ndtr(special.stdtrit(max(df, self._sandwich.n - self.df_), tail))
        levels = np.array([tail, 1 - tail])
        low, high = response_quantiles(family, eta, variance, levels, special.expit(zero))
        columns = {
            "mean": family.mean(eta),
            "mean_lower": family.mean(eta - margin),
            "mean_upper": family.mean(eta + margin),
            "response_lower": low,
            "response_upper": high,
        }
        return pd.DataFrame(columns, X.index if isinstance(X, pd.DataFrame) else None)

    @property
    def set_aside_(self) -> pd.DataFrame:
        """The rows that do not belong, and why."""
        names, (rows, along, response, expected) = self.term_names_, self._aside
        columns = {
            "reason": np.where(along < 0, OUTLYING_RESPONSE, LEVERAGE_CLUSTER),
            "column": np.where(along < 0, "", names[along]),
            "count" if self._sandwich.has_counts else "response": response,
            "expected": expected,
        }
        return pd.DataFrame(columns, pd.Index(rows, name="row"))

    @property
    def wild_cells_(self) -> pd.DataFrame:
        """The cells of X that lie over ten typical deviations from their column's median."""
        self._require_posterior()
        rows, columns, values = self._wild
        cells = pd.DataFrame({"row": rows, "column": self.term_names_[columns], "value": values})
        return cells.sort_values("row", kind="stable", ignore_index=True)
