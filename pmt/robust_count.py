"""The estimator to use by default."""

import warnings
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pmt import fit_warnings
from pmt.arguments import choice, verbosity
from pmt.arrays import FloatArray, IntArray
from pmt.counts.fitting import CountFit, CountFitter
from pmt.diagnostics import Simulator
from pmt.exceptions import ArgumentError
from pmt.inference import MixtureSandwich
from pmt.inference.screening import Suspects, screen
from pmt.inference.units import Units
from pmt.inputs import validation
from pmt.inputs.frames import DesignMatrix
from pmt.inputs.sample import Sample
from pmt.inputs.settings import count_settings
from pmt.loops.em import POISSON
from pmt.loops.extended_rows import MEAN, OUTLIER, ZERO
from pmt.model import GeneralizedLinearModel
from pmt.objective import extended_counts
from pmt.objective.extended_counts import Rows
from pmt.objective.families import Family, NegativeBinomial, Poisson
from pmt.objective.losses import Likelihood
from pmt.objective.mixture import family_of
from pmt.objective.penalties import LASSO
from pmt.search.data import progress
from pmt.search.penalized.tuning import Path
from pmt.sharing import SharedWork

OUTLYING_RESPONSE, LEVERAGE_CLUSTER = "outlying response", "leverage cluster"


def _size(family: object) -> float | str | None:
    """Translate the argument `family` for `MixtureModel`."""
    if isinstance(family, NegativeBinomial):
        return float(family.size)
    sizes = {"auto": None, "poisson": POISSON, "negative_binomial": "finite", Poisson(): POISSON}
    if isinstance(family, str | Family) and family in sizes:
        return sizes[family]
    raise ArgumentError(
        f"family={family!r} is not one of 'auto', 'poisson', 'negative_binomial' and "
        "pmt.NegativeBinomial(size). For responses that are not counts, use MTRegressor."
    )


class RobustCountRegressor(GeneralizedLinearModel):
    """Poisson or negative binomial regression, by maximum likelihood on the rows that belong.

    From MT's robust start, it selects variables, weighs down outlying responses, and sets aside
    clusters of leverage points that the other rows disagree with. Where the counts need it, it
    models extra zeros, whose chance may depend on the columns.

    Parameters
    ----------
    penalty : "lasso" or None
        "lasso" selects variables, and shrinks them only if many effects are weak. None keeps all.
    penalty_factor : array of shape (n_features,), optional
        A column with a factor of 0 is always kept. Other values weight the lasso.
    family : "auto", "poisson", "negative_binomial" or NegativeBinomial(size)
        "auto" is Poisson unless the counts are overdispersed.
    zeros : "data" or "errors"
        What zeros are if there are more than the family explains. As data, they get a model of
        their own, and lower the mean. As errors, they are outliers. No sample can tell which.
    guard : bool
        Whether to look for clusters of leverage points.
    standardize, tol, max_iter, verbose
        As in `MTRegressor`.

    Attributes
    ----------
    coef_, intercept_, term_names_, df_, converged_, n_iter_
        As in `MTRegressor`.
    family_ : Poisson or NegativeBinomial
        That of the counts apart from extra zeros.
    zero_intercept_, zero_coef_
        The logit of the chance of an extra zero; minus infinity and zeros if there are none.
        `intercept_` and `coef_` describe the overall mean, with those zeros in it.
    robust_weights_ : ndarray of shape (n_samples,)
        Each row's chance of being regular; 0 in a leverage cluster.
    set_aside_ : DataFrame
        The rows with a weight below 1/2, by position: `reason` ("outlying response" or "leverage
        cluster"), the `column` along which a cluster lies, the `count`, and the `expected` one.
    lasso_share_ : float
        How much of the lasso was mixed into the unshrunk fit; 0 if the effects are clear.
    criterion_ : float
        The extended BIC of the unshrunk fit.
    path_, alpha_
        The lasso on the rows that belong, judged by its leave-one-out deviance.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 10))
    >>> y = rng.negative_binomial(3, 3 / (3 + np.exp(2 + 0.5 * X[:, 3])))
    >>> y[:5] = 900
    >>> model = pmt.RobustCountRegressor().fit(X, y)
    >>> np.flatnonzero(model.coef_), round(model.family_.size)
    (array([3]), 3)
    >>> model.set_aside_.index.tolist()  # the last is only in the tail
    [0, 1, 2, 3, 4, 62]
    """

    _sandwich: MixtureSandwich
    zeros: str = "data"  # older pickles lack it

    def __init__(
        self,
        penalty: str | None = "lasso",
        *,
        penalty_factor: ArrayLike | None = None,
        family: str | Family = "auto",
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
        tags.target_tags.positive_only = True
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
        """Fit the model. The arguments are those of `MTRegressor.fit`.

        With `groups`, `time` or `survey_weight`, a row is set aside only if it is an outlier beyond
        doubt, given its neighbours. The others are then fitted by weighted maximum likelihood.
        """
        memo, size = shared or SharedWork(), _size(self.family)
        zeros = choice("zeros", self.zeros, ("data", "errors"))
        guarded = choice("guard", self.guard, (True, False))
        sample = self._read(X, y, weights=sample_weight, offset=offset, family=Poisson(), memo=memo)
        settings = count_settings(
            sample,
            selects=choice("penalty", self.penalty, ("lasso", None)) is not None,
            penalty_factor=self.penalty_factor,
            robust_scale=choice("standardize", self.standardize, ("robust", "classical"))
            == "robust",
            tol=self.tol,
            max_iter=self.max_iter,
        )
        units = Units.read(sample.weights, survey_weight, groups, time)
        with progress.shown(verbosity(self.verbose)):
            fitter = CountFitter(sample, settings, size, memo)
            result = fitter.run(guarded=guarded, zeros=zeros == "data")
            self._keep(result, fitter)
            if memo.describes_fits:
                self._describe(result, fitter, units)
            if not units.is_plain:
                result = self._refit_in_units(fitter, result, units)
            progress.say(f"done: {family_of(result.fit.posterior.size)}, df={self.df_:.0f}")
        found = list(fit_warnings.about_count_tuning(result, settings))
        found += fit_warnings.about_weights(fitter.data)
        if memo.examines_fits:
            moments = extended_counts.moments(self._predictors(sample.X, sample.offset))
            found += fit_warnings.about_count_rows(result, self.term_names_)
            is_kept = self.robust_weights_ >= 0.5
            found += fit_warnings.about_rows_set_aside(sample, self.term_names_, is_kept)
            found += fit_warnings.about_hidden_outliers(result.fit.posterior.size, is_kept)
            found += fit_warnings.about_means(sample, units, self.term_names_, is_kept, *moments)
            found += fit_warnings.about_columns(
                fitter.mt.aliased, self._sandwich, self.term_names_, settings.tol
            )
        for warning in found:
            warnings.warn(warning, stacklevel=2)
        return self

    def _refit_in_units(self, first: CountFitter, result: CountFit, units: Units) -> CountFit:
        """The first fit took the rows to be independent, and so only names the suspects."""
        sample, used = first.sample, np.flatnonzero(first.sample.weights > 0)
        assert self._sandwich.suspects is not None
        X, y, offset = self._sandwich.design(), sample.y[used], sample.offset[used]
        is_out, inflation, _ = screen(X, y, offset, units.take(used), self._sandwich.suspects)
        counts, along = units.counts.copy(), _along(result, sample)
        counts[used[is_out]] = 0
        units = replace(units, counts=counts)
        rest = replace(sample, weights=units.effective_weights)
        fitter = CountFitter(rest, first.settings, first.mixture.size, SharedWork(), robust=False)
        result = fitter.run(guarded=False, zeros=self.zeros == "data")
        self._keep(result, fitter)
        self._describe(result, fitter, units)
        self._sandwich = replace(self._sandwich, suspects=None, inflation=inflation)
        self.robust_weights_[used[is_out]] = 0.0
        self._set_aside(sample, along)
        return result

    def _keep(self, result: CountFit, fitter: CountFitter) -> None:
        parts = fitter.data.to_original(result.coefficients)
        if not np.isfinite(parts[MEAN]).all():
            raise FloatingPointError("The coefficients overflowed. Rescale X, y or the offset.")
        self.intercept_, self.zero_intercept_ = parts[[MEAN, ZERO], 0].tolist()
        self.coef_, self.zero_coef_ = parts[[MEAN, ZERO], 1:]
        self.df_, self.criterion_ = 1.0 + np.count_nonzero(self.coef_), result.criterion
        self.converged_, self.n_iter_ = result.converged, result.n_iter
        self.lasso_share_, path = result.lasso_share, result.path
        self.alpha_ = float(path.trace.alphas[path.best]) if path else 0.0
        self.l1_ratio_, self.objective_ = 1.0, -result.log_likelihood / fitter.mixture.counts.n

    def _describe(self, result: CountFit, fitter: CountFitter, units: Units) -> None:
        data, sample, fit, extended = fitter.data, fitter.sample, result.fit, result.extended
        self.path_ = _path(result)
        sandwich = MixtureSandwich.of(
            data,
            loss=Likelihood(family_of(fit.posterior.size)),
            penalty=LASSO,
            alpha=self.alpha_ * self.lasso_share_,
            beta=fit.beta,
        )
        size = fitter.mixture.size
        self._sandwich = replace(
            sandwich,
            units=units.take(sample.weights > 0),
            chances=result.regular,
            extended=extended.at_mean(data, fit.beta) if extended else None,
            suspects=Suspects.of(result, data.n_rows),
            zeros_are_errors=self.zeros == "errors",
            fixed_excess=1 / size if isinstance(size, float) else None,
        )
        # Rows of weight 0 took no part, and are judged like new ones.
        used, unused = np.flatnonzero(sample.weights > 0), np.flatnonzero(sample.weights == 0)
        self.robust_weights_ = np.empty(len(sample.y))
        self.robust_weights_[used] = result.regular[: len(used)]
        if len(unused):
            y, predictors = (
                sample.y[unused],
                self._predictors(sample.X[unused], sample.offset[unused]),
            )
            predictors = np.vstack([predictors, np.full(len(y), result.coefficients[OUTLIER, 0])])
            judged = Rows.of(y, predictors, fitter.mixture.counts.flat_log_mass(y))
            self.robust_weights_[unused] = 1 - judged.outlying
        self._set_aside(sample, _along(result, sample))
        self._usual_range = self._range_of_fit(self.robust_weights_[used])

    def _set_aside(self, sample: Sample, along: IntArray) -> None:
        rows = np.flatnonzero((sample.weights > 0) & (self.robust_weights_ < 0.5))
        eta = sample.X[rows] @ self.coef_ + self.intercept_ + sample.offset[rows]
        self._aside = rows, along[rows], sample.y[rows], self.family_.mean(eta)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A model of release 0.2 has no zero part."""
        super().__setstate__(state)
        if "coef_" in state and "zero_coef_" not in state:
            self.zero_intercept_, self.zero_coef_ = -np.inf, np.zeros_like(self.coef_)

    def _predictors(self, rows: DesignMatrix, offset: FloatArray | float = 0.0) -> FloatArray:
        """Return the log mean, the logit of an extra zero and the log size: (3, rows)."""
        mean = rows @ self.coef_ + self.intercept_ + offset
        zero = rows @ self.zero_coef_ + self.zero_intercept_
        return np.array(
            [mean, zero, np.full(len(mean), np.log(getattr(self.family_, "size", np.inf)))]
        )

    def extra_zero_chance(self, X: ArrayLike) -> FloatArray:
        """Return each row's chance of an extra zero. `predict` allows for it already."""
        check_is_fitted(self)
        return special.expit(self._predictors(validation.read_rows(self, X, self._coding))[ZERO])

    def _simulator(self, X: ArrayLike, eta: FloatArray) -> Simulator | None:
        if self.zero_intercept_ == -np.inf:
            return None
        predictors = self._predictors(validation.read_rows(self, X, self._coding))
        predictors[MEAN] = eta
        return lambda rows, rng: extended_counts.sample(predictors[:, rows], rng)

    @property
    def set_aside_(self) -> pd.DataFrame:
        """The rows that do not belong, and why."""
        names, (rows, along, count, expected) = self.term_names_, self._aside
        columns = {
            "reason": np.where(along < 0, OUTLYING_RESPONSE, LEVERAGE_CLUSTER),
            "column": np.where(along < 0, "", names[along]),
            "count": count,
            "expected": expected,
        }
        return pd.DataFrame(columns, pd.Index(rows, name="row"))


def _along(result: CountFit, sample: Sample) -> IntArray:
    """Return the column of each row's leverage cluster, or -1."""
    along, used = np.full(len(sample.y), -1), np.flatnonzero(sample.weights > 0)
    along[used] = result.clump_columns[: len(used)]
    return along


def _path(result: CountFit) -> Path:
    """Return the lasso's path; without selection, the one fit."""
    data, path = result.mixture.data, result.path
    if path is None:
        betas = data.to_original(result.fit.beta[None])
        return Path(
            alphas=np.zeros(1),
            intercepts=betas[:, 0],
            coefs=betas[:, 1:],
            df=np.array([float(np.count_nonzero(result.fit.beta))]),
            objective=np.array([-result.log_likelihood / result.mixture.counts.n]),
            converged=np.array([result.converged]),
            criterion=np.array([result.criterion]),
            criterion_se=None,
            best_index=0,
        )
    fits, betas = path.trace.fits, data.to_original(path.trace.fits.betas)
    return Path(
        alphas=path.trace.alphas,
        intercepts=betas[:, 0],
        coefs=betas[:, 1:],
        df=fits.df,
        objective=fits.objective,
        converged=fits.converged,
        criterion=path.deviance,
        criterion_se=None,
        best_index=path.best,
    )
