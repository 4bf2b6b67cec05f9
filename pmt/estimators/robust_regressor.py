"""The estimator to use by default."""

import warnings
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from pmt.arguments import choice, verbosity
from pmt.estimators import robust_warnings
from pmt.estimators.averaged_model import AveragedModel
from pmt.estimators.sharing import SharedWork
from pmt.fitting import progress
from pmt.fitting.averaging.averaged_fit import (
    NO_COUNTS,
    FitOptions,
    RobustFit,
    count_size,
    fit_robustly,
)
from pmt.fitting.averaging.credible_sets import Presence
from pmt.fitting.inputs import validation
from pmt.fitting.inputs.settings import count_settings
from pmt.fitting.objective.families import Family, provisional_family
from pmt.fitting.objective.losses import Likelihood
from pmt.fitting.objective.penalties import LASSO
from pmt.inference.sandwich import MixtureSandwich
from pmt.inference.screening import Suspects, screen
from pmt.inference.units import Units


class RobustRegressor(AveragedModel, public="pmt"):
    """A generalized linear model, averaged over which variables matter and which rows are outliers.

    Where the evidence is clear, `coef_` is the plain fit on the variables that matter, without the
    outliers. Otherwise it is a sparse imitation of the posterior mean. The fit is repeatable.

    Parameters
    ----------
    penalty : "lasso" or None
        Whether to select variables. Despite its name, "lasso" fits no lasso and has no penalty to
        tune: it selects by a spike-and-slab prior. None keeps all variables, unshrunk.
    penalty_factor : array of shape (n_features,), optional
        Divides each column's prior odds of mattering: 0 always keeps it, and infinity excludes it.
    family : "gaussian", "gamma", "binomial", "poisson", "negative_binomial" or a family object
        With a name, the scale, shape or size is estimated. An object fixes it.
    zeros : "data" or "errors"
        For counts: what zeros are if there are more than the family explains. As data, they get a
        model of their own, and lower the mean. As errors, they are outliers. No sample can tell.
    guard : bool
        Whether to look for clusters of leverage points.
    standardize, tol, max_iter, verbose
        As in `MTRegressor`.

    Attributes
    ----------
    coef_, intercept_, term_names_, df_, converged_, n_iter_
        As in `MTRegressor`.
    inclusion_ : ndarray of shape (n_terms,)
        Each term's probability of mattering. The levels of a factor share one.
    family_ : Family
        With its scale, shape or size; for counts, apart from extra zeros.
    zero_intercept_, zero_coef_
        The logit of the probability of an extra zero; minus infinity and zeros if there are none.
        `intercept_` and `coef_` describe the overall mean, with those zeros in it.
    robust_weights_ : ndarray of shape (n_samples,)
        Each row's probability of being regular; 0 in a leverage cluster.
    set_aside_ : DataFrame
        The rows with a weight below 1/2, by position: `reason` ("outlying response" or "leverage
        cluster"), the `column` along which a cluster lies, the `response` (or `count`), and the
        `expected` one. These are the rows that the fit distrusts. `outliers` is a stricter test.
    total_set_aside_ : float
        The share of the responses' total (of their sizes, if some are negative) in those rows.
    wild_cells_ : DataFrame
        The `row`, `column` and `value` of each cell of X that lies far from the rest of its column.
        One that the other rows contradict costs its row. With `standardize="classical"`, none is
        looked for.
    lasso_share_ : float
        0 for the plain fit, and 1 for the shrunk, averaged one.
    alpha_ : float
        The probability of mattering that a variable needed to be in `coef_`. Unlike the `alpha_`
        of the other estimators, it is no strength of a penalty.
    path_ : Path
        The imitations of the posterior mean at several such probabilities. Its `criterion` is the
        squared distance from that mean, in deviance.
    objective_, criterion_ : float
        Minus the mean log-likelihood of the rows that belong; and their BIC.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 50))
    >>> y = 2 * X[:, 3] - X[:, 7] + rng.normal(size=200)
    >>> y[:4] = 99
    >>> model = pmt.RobustRegressor().fit(X, y)
    >>> model.discoveries(fdr=0.05).tolist(), model.robust_weights_[:5].round().tolist()
    (['x3', 'x7'], [0.0, 0.0, 0.0, 0.0, 1.0])
    """

    def __init__(
        self,
        penalty: str | None = "lasso",
        *,
        penalty_factor: ArrayLike | None = None,
        family: str | Family = "gaussian",
        zeros: str = "data",
        guard: bool = True,
        standardize: str = "robust",
        tol: float = 1e-7,
        max_iter: int = 1000,
        verbose: bool | int = False,
    ) -> None:
        self.penalty = penalty
        self.penalty_factor = penalty_factor
        self.family = family
        self.zeros = zeros
        self.guard = guard
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = "gaussian" not in str(self.family).lower()
        return tags

    def _provisional_family(self) -> Family:
        """Return the family against which the responses are checked."""
        return provisional_family(self.family)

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
        """Fit the model. The arguments are those of `MTRegressor.fit`.

        With `groups`, `time` or `survey_weight`, a count is set aside only if it is an outlier
        beyond doubt, given its neighbours. The others are then fitted without an outlying part.
        """
        memo, family = shared or SharedWork(), self._provisional_family()
        zeros = choice("zeros", self.zeros, ("data", "errors")) == "data"
        guarded = choice("guard", self.guard, (True, False))
        is_robust = choice("standardize", self.standardize, ("robust", "classical")) == "robust"
        sample = self._read(X, y, weights=sample_weight, offset=offset, family=family, memo=memo)
        settings = count_settings(
            sample,
            selects=choice("penalty", self.penalty, ("lasso", None)) is not None,
            penalty_factor=self.penalty_factor,
            robust_scale=is_robust,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        counts, survey_weight = validation.frequencies(
            sample, family, survey_weight, needs_trials=sample_weight is None
        )
        units = Units.read(counts, survey_weight, groups, time)
        if survey_weight is not None:  # counts are first judged without them
            weights = (
                units.effective_weights if count_size(self.family) == NO_COUNTS else units.counts
            )
            sample, memo = replace(sample, weights=weights), SharedWork()
        dependence = units.take(sample.weights > 0).dependence()
        request = FitOptions(sample, settings, self.family, dependence, guarded, zeros)
        with progress.shown(verbosity(self.verbose)):
            self._keep(result := fit_robustly(request, memo))
            if memo.describes_fits or not units.is_plain:
                self._describe(result, request, units)
            if request.has_counts and not units.is_plain:
                result = self._refit_in_units(result, request, units)
            progress.say(f"done: {self._family}, df={self.df_:.0f}")
        found = list(robust_warnings.about_the_fit(result, settings))
        if memo.examines_fits:
            found += robust_warnings.about_the_data(self, result, request, units)
        for warning in found:
            warnings.warn(warning, stacklevel=2)
        return self

    def _refit_in_units(self, first: RobustFit, request: FitOptions, units: Units) -> RobustFit:
        """The first fit took the rows to be independent, and so only names the suspects."""
        sample, used = request.sample, np.flatnonzero(request.sample.weights > 0)
        assert self._sandwich.suspects is not None
        X, y, offset = self._sandwich.design(), sample.y[used], sample.offset[used]
        is_out, inflation, _ = screen(X, y, offset, units.take(used), self._sandwich.suspects)
        counts, wild = units.counts.copy(), self._wild
        counts[used[is_out]] = 0
        units = replace(units, counts=counts)
        rest = replace(sample, weights=units.effective_weights)
        dependence = units.take(rest.weights > 0).dependence()
        second = replace(
            request, sample=rest, dependence=dependence, guarded=False, has_outliers=False
        )
        self._keep(result := fit_robustly(second, SharedWork()))
        self._describe(result, second, units)
        self._sandwich = replace(self._sandwich, suspects=None, inflation=inflation)
        self.robust_weights_[used[is_out]], self._wild = 0.0, wild
        self._list_rows_set_aside(first, request)
        return result

    def _keep(self, result: RobustFit) -> None:
        estimate, data = result.estimate, result.stages.data
        beta, zero = result.to_user(estimate.beta), result.zero_coefficients()
        if not np.isfinite(beta).all():
            raise FloatingPointError("The coefficients overflowed. Rescale X, y or the offset.")
        self.intercept_, self.coef_, self._family = float(beta[0]), beta[1:], estimate.family
        self.zero_intercept_, self.zero_coef_ = float(zero[0]), zero[1:]
        self.inclusion_ = result.posterior.inclusion[1:].clip(0, 1)
        self._flagged = estimate.regular[: data.n_rows] < 0.5
        self._is_optional = data.scale > 0
        self._is_optional[result.forced_by_the_user() - 1] = False
        self._scattered, self._unselected = result.posterior.scattered, result.posterior.unselected
        self.df_, self.l1_ratio_ = 1.0 + np.count_nonzero(self.coef_), 1.0
        self.converged_, self.n_iter_ = estimate.converged, estimate.n_iter
        self.alpha_, self.lasso_share_ = result.threshold, float(not result.is_plain)
        n, total = result.stages.log_likelihood(estimate)
        self.objective_, self.criterion_ = -total / n, self.df_ * float(np.log(n)) - 2 * total

    def _describe(self, result: RobustFit, request: FitOptions, units: Units) -> None:
        sample, estimate, data = request.sample, result.estimate, result.stages.data
        counts, used = estimate.counts, sample.weights > 0
        self.path_, self._deviations, self._doubt = result.path(), result.deviations(), result.doubt
        self._presence = Presence.of(result.posterior, result.variables.singles)
        sandwich = MixtureSandwich.of(
            data, Likelihood(estimate.family), LASSO, alpha=self.lasso_share_, beta=estimate.beta
        )
        terms, size = np.append(0, 1 + sandwich.active), count_size(self.family)
        self._sandwich = replace(
            sandwich,
            units=units.take(used),
            weights_are_trials=validation.holds_shares(sample, estimate.family),
            recoding=None if result.recoding is None else result.recoding[terms][:, terms],
            regular=estimate.regular,
            precision=result.stages.precision,
            extended=counts.extended.at_mean(data, estimate.beta)
            if counts and counts.extended
            else None,
            suspects=Suspects.of(counts, data.n_rows) if counts else None,
            zeros_are_errors=not request.zeros,
            fixed_dispersion=1 / size if isinstance(size, float) else None,
        )
        self.robust_weights_ = np.empty(len(sample.y))
        self.robust_weights_[used] = estimate.regular[: data.n_rows]
        if not used.all():  # such rows took no part, and are judged like new ones
            eta, zero, _ = self._predictors(sample.X[~used], sample.offset[~used])
            self.robust_weights_[~used] = result.stages.judge(estimate, sample.y[~used], eta, zero)
        rows, columns = result.stages.wild_cells
        rows = np.flatnonzero(used)[rows]
        self._wild = rows, columns, sample.X[rows, columns] if len(rows) else np.zeros(0)
        self._list_rows_set_aside(result, request)
        self._usual_range = self._range_of_fit(self.robust_weights_[used])

    def _list_rows_set_aside(self, result: RobustFit, request: FitOptions) -> None:
        sample = request.sample
        along, used = np.full(len(sample.y), -1), np.flatnonzero(sample.weights > 0)
        along[used] = result.stages.findings.columns(len(used))
        rows = used[self.robust_weights_[used] < 0.5]
        eta = sample.X[rows] @ self.coef_ + self.intercept_ + sample.offset[rows]
        sizes = sample.weights * np.abs(sample.y)
        self.total_set_aside_ = float(sizes[rows].sum() / (sizes.sum() or 1.0))
        self._aside = rows, along[rows], sample.y[rows], self.family_.mean(eta)
