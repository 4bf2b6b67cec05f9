"""The estimator to use by default."""

import warnings
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from pmt import fit_warnings
from pmt.arguments import choice, verbosity
from pmt.counts.em import POISSON
from pmt.counts.fitting import CountFit, CountFitter
from pmt.exceptions import ArgumentError
from pmt.inference import MixtureSandwich
from pmt.inputs.sample import Sample
from pmt.inputs.settings import count_settings
from pmt.model import GeneralizedLinearModel
from pmt.objective.families import Family, NegativeBinomial, Poisson
from pmt.objective.losses import Likelihood
from pmt.objective.mixture import family_of
from pmt.objective.penalties import LASSO
from pmt.search.core import progress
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

    From MT's robust start, it estimates the dispersion, weighs down outlying responses, sets aside
    clusters of leverage points that the other rows disagree with, and selects variables.

    Parameters
    ----------
    penalty : "lasso" or None
        "lasso" selects variables, and shrinks them only if many effects are weak. None keeps all.
    penalty_factor : array of shape (n_features,), optional
        A column with a factor of 0 is always kept. Other values weight the lasso.
    family : "auto", "poisson", "negative_binomial" or NegativeBinomial(size)
        "auto" is Poisson unless the counts are overdispersed.
    guard : bool
        Whether to look for clusters of leverage points.
    standardize, tol, max_iter, verbose
        As in `MTRegressor`.

    Attributes
    ----------
    coef_, intercept_, term_names_, df_, converged_, n_iter_
        As in `MTRegressor`.
    family_ : Poisson or NegativeBinomial
    robust_weights_ : ndarray of shape (n_samples,)
        Each row's chance of being regular; 0 in a leverage cluster.
    set_aside_ : DataFrame
        The rows with a weight below 1/2, by position: `reason` ("outlying response" or "leverage
        cluster"), the `column` along which a cluster lies, the `count`, and the `expected` one.
    lasso_share_ : float
        How much of the lasso was posterior into the unshrunk fit; 0 if the effects are clear.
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
    >>> model.set_aside_.index.tolist()
    [0, 1, 2, 3, 4]
    """

    def __init__(
        self,
        penalty: str | None = "lasso",
        *,
        penalty_factor: ArrayLike | None = None,
        family: str | Family = "auto",
        guard: bool = True,
        standardize: str = "robust",
        tol: float = 1e-7,
        max_iter: int = 1000,
        verbose: bool | int = False,
    ) -> None:
        self.penalty = penalty
        self.penalty_factor = penalty_factor
        self.family = family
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
        shared: SharedWork | None = None,
    ) -> Self:
        """Fit the model. The arguments are those of `MTRegressor.fit`."""
        memo, size = shared or SharedWork(), _size(self.family)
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
        with progress.shown(verbosity(self.verbose)):
            result = CountFitter(sample, settings, size, memo).run(guarded=guarded)
            self._keep(result, sample)
            progress.say(f"done: {self.family_}, df={self.df_:.0f}")
        found = list(fit_warnings.about_count_tuning(result, settings))
        if memo.examines_fits:
            found += fit_warnings.about_count_rows(result, self.term_names_)
            found += fit_warnings.about_columns(
                result.aliased, self._sandwich, self.term_names_, settings.tol
            )
        for doubt in found:
            warnings.warn(doubt, stacklevel=2)
        return self

    def _keep(self, result: CountFit, sample: Sample) -> None:
        mixture, fit = result.mixture, result.fit
        data, family = mixture.data, family_of(fit.posterior.size)
        beta = data.to_original(fit.beta)
        if not np.isfinite(beta).all():
            raise FloatingPointError("The coefficients overflowed. Rescale X, y or the offset.")
        self.intercept_, self.coef_ = float(beta[0]), beta[1:]
        self.df_, self.criterion_ = 1.0 + np.count_nonzero(self.coef_), result.criterion
        self.converged_, self.n_iter_ = result.converged, result.n_iter
        self.lasso_share_, self.path_ = result.lasso_share, _path(result)
        self.alpha_ = float(self.path_.alphas[self.path_.best_index])
        self.l1_ratio_, self.objective_ = 1.0, -fit.posterior.total / mixture.counts.n
        regular = fit.posterior.regular * mixture.kept
        self._sandwich = MixtureSandwich.of(
            data,
            loss=Likelihood(family),
            penalty=LASSO,
            alpha=self.alpha_ * self.lasso_share_,
            beta=fit.beta,
        ).with_chances(regular)
        # Rows of weight 0 took no part, and are judged like new ones.
        used = np.flatnonzero(sample.weights > 0)
        eta = sample.X @ self.coef_ + self.intercept_ + sample.offset
        self.robust_weights_ = mixture.counts.chances(sample.y, eta, fit.posterior)
        self.robust_weights_[used] = regular[: len(used)]
        along = np.full(len(eta), -1)
        for clump in result.clumps:
            along[used[clump.rows[: len(used)]]] = clump.direction.column - 1
        rows = used[self.robust_weights_[used] < 0.5]
        self._aside = rows, along[rows], sample.y[rows], family.mean(eta[rows])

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
            objective=np.array([-result.fit.posterior.total / result.mixture.counts.n]),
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
