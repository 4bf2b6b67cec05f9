"""What a fitted averaged model adds: discoveries, intervals, and what does not belong."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special
from sklearn.utils.validation import check_is_fitted

from pmt._kernels.loops.extended_rows import MEAN, ZERO
from pmt.arrays import FloatArray, IntArray, Mask, Names
from pmt.estimators.diagnostics import Simulator
from pmt.estimators.model import GeneralizedLinearModel
from pmt.fitting.averaging.credible_sets import Presence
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


def posterior_shifts(
    rows: DesignMatrix, root: FloatArray | sparse.csr_array
) -> Iterator[tuple[slice, FloatArray]]:
    """Yield blocks of rows, with their linear predictors under each column of coefficients."""
    step, first = max(_BLOCK // root.shape[1], 1), np.ones(1) @ root[[0]]
    for start in range(0, rows.shape[0], step):
        some = slice(start, start + step)
        yield some, np.asarray(rows[some] @ root[1:] + first)


def squared_lengths(rows: DesignMatrix, root: FloatArray | sparse.csr_array) -> FloatArray:
    """Return the variance of each row's linear predictor, if the coefficients' is `root root'`."""
    return np.concatenate([(block**2).sum(axis=1) for _, block in posterior_shifts(rows, root)])


class AveragedModel(GeneralizedLinearModel):
    """The methods of `RobustRegressor` that only read a fit."""

    inclusion_: FloatArray
    total_set_aside_: float
    zero_intercept_: float
    zero_coef_: FloatArray
    _sandwich: MixtureSandwich
    _aside: tuple[IntArray, IntArray, FloatArray, FloatArray]
    _wild: tuple[IntArray, IntArray, FloatArray]
    _is_optional: Mask
    # The posterior draws less the coefficients, over the root of their number: (1 + terms, draws).
    _deviations: sparse.csr_array | None = None
    _presence: Presence | None = None
    _scattered = 0.0  # the posterior's share of such outliers
    _unselected = 0.0  # the variance of a linear predictor that comes from small effects
    _doubt = (0.0, 0.0)  # the shifts of the linear predictor if the outliers were judged otherwise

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

    def _variable_names(self) -> Names:
        """Return the name of each term's variable."""
        coding = self._coding
        names = self.term_names_ if coding is None else np.array(coding.names)[coding.columns]
        return names.astype(object)

    def _variable_inclusion(self) -> pd.Series:
        """Return the probability of each variable that was not forced in, the highest first."""
        self._require_posterior()
        terms = pd.Series(self.inclusion_, self._variable_names())[self._is_optional]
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
        is_claimed = ((1 - inclusion).expanding().mean() <= fdr) & (inclusion > 0.5)
        return inclusion.index[is_claimed].to_numpy(object)

    def credible_sets(self, level: float = 0.95) -> list[list[str]]:
        """Return lists of names: one variable of each list matters, with this probability.

        A list of several holds columns that are so alike that the data cannot tell which it is.
        None of them need be among the `discoveries`. The most probable come first.
        """
        level, inclusion = _probability("level", level), self._variable_inclusion()
        if self._presence is None:
            raise AttributeError("This model was fitted by pmt 0.4 or earlier. Fit it again.")
        names, sure = self._variable_names(), inclusion.index[inclusion >= level]
        sets = self._presence.credible_sets(self.inclusion_, level)
        return [[name] for name in sure] + [list(names[terms]) for terms in sets]

    @property
    def _needs_the_sandwich(self) -> bool:
        """Whether the posterior's errors fail: for too few groups, or any in a fit by pmt 0.4."""
        if (units := self._sandwich.units) is None or units.is_plain:
            return False
        return units.has_too_few_groups or self._presence is None

    def _estimates(self, level: float) -> pd.DataFrame:
        """Where the coefficients are no plain fit, take the posterior's errors and limits."""
        fit, deviations = self._sandwich, self._deviations
        if deviations is None:
            return super()._estimates(level)
        places = np.flatnonzero(np.append(True, (self.coef_ != 0) | (self.inclusion_ > 0.5)))
        coef = np.append(self.intercept_, self.coef_)[places]
        draws = coef[:, None] + deviations[places].toarray() * np.sqrt(deviations.shape[1])
        lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=1)
        columns = {
            "coef": coef,
            "std_error": draws.std(axis=1),
            "ci_lower": lower,
            "ci_upper": upper,
        }
        names = pd.Index(np.append("intercept", self.term_names_)[places], name="term")
        table = pd.DataFrame(columns | {"z": np.nan, "p_value": np.nan, "shrunk": True}, names)
        table.attrs["variance"] = "posterior"
        if self._needs_the_sandwich:
            table[["std_error", "ci_lower", "ci_upper"]] = np.nan
        elif fit.is_shrunk():
            return table
        plain, is_listed = super()._estimates(level), np.isin(places, np.append(0, 1 + fit.active))
        order = np.argsort(np.append(places[is_listed], places[~is_listed]))
        whole = pd.concat([plain, table[~is_listed]]).take(order) if not is_listed.all() else plain
        whole.attrs = plain.attrs
        return whole

    def _error_of_eta(self, rows: DesignMatrix) -> tuple[FloatArray, float]:
        """Return the variance of each row's linear predictor, and its degrees of freedom."""
        fit, variance = self._sandwich, np.zeros(rows.shape[0])
        has_posterior = self._deviations is not None and not self._needs_the_sandwich
        if self._deviations is not None:
            variance = squared_lengths(rows, self._deviations)
        if has_posterior and fit.is_shrunk():
            return variance, np.inf
        try:
            covariance, dfs = wald.errors(fit)
            if np.isnan(covariance).any():
                raise ValueError("There are no intervals, since some standard errors are NaN.")
        except ValueError:
            if has_posterior:
                return variance, np.inf
            raise
        sizes, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(sizes, 0))
        variance = np.maximum(variance, squared_lengths(rows[:, fit.active], root))
        return variance, np.inf if dfs is None else float(dfs.min())

    def _averaged_eta(self, rows: DesignMatrix, eta: FloatArray) -> FloatArray:
        """Return the link of the predicted mean. Only a classifier's differs from `eta`."""
        return eta

    def predict_interval(
        self, X: ArrayLike, level: float = 0.95, *, offset: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return each row's mean, an interval for that mean, and one for a new response.

        The columns are `mean`, `mean_lower`, `mean_upper`, `response_lower` and `response_upper`.
        The new response is one that belongs: no outlier, though perhaps an extra zero. The error of
        the mean is the posterior's, and for a plain fit at least that of `covariance`.
        """
        check_is_fitted(self)
        tail, family = (1 - _probability("level", level)) / 2, self.family_
        rows = validation.read_rows(self, X, self._coding)
        linear, zero, _ = self._predictors(rows)
        eta, (variance, df) = linear + self._shift(offset, len(linear), 3), self._error_of_eta(rows)
        margin = special.stdtrit(df, 1 - tail) * np.sqrt(variance + self._unselected)
        self._warn_of_far_rows(rows, linear, family.mean(eta))
        if df < np.inf:  # the dispersion is estimated too
            tail = special.ndtr(special.stdtrit(max(df, self._sandwich.n - self.df_), tail))
        levels = np.array([tail, 1 - tail])
        low, high = response_quantiles(family, eta, variance, levels, special.expit(zero))
        columns = {
            "mean": family.mean(self._averaged_eta(rows, eta)),
            "mean_lower": family.mean(eta - margin + self._doubt[0]),
            "mean_upper": family.mean(eta + margin + self._doubt[1]),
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
