"""The estimators that users import."""

from numpy.typing import ArrayLike

from pmt.arguments import number
from pmt.estimators.paper_base import PenalizedRegressor
from pmt.exceptions import ArgumentError
from pmt.fitting.inputs.settings import Splitter
from pmt.fitting.objective.families import Family, Poisson
from pmt.fitting.objective.losses import (
    Likelihood,
    Loss,
    QuasiLikelihood,
    Transformed,
    default_mt_loss,
    mt_loss,
)


class MTRegressor(PenalizedRegressor, public="pmt"):
    """Robust penalized regression: minimises `mean(rho(t(y) - m(mu))) + penalty(beta)`.

    t stabilizes the variance (the square root, for Poisson), m centres it, and rho is bounded, so
    a row that does not fit has no influence. The penalty acts on standardized columns, and never
    on the intercept.

    Two kinds of response need another loss. For a gamma one, rho acts on the deviance residual. For
    a binary one, labels that are too improbable are rejected, and the rest get maximum likelihood.

    Parameters
    ----------
    penalty : {"lasso", "ridge", "elasticnet", "scad", "mcp", "bridge", "sign", None}
        None fits every column without shrinkage.
    alpha : float, sequence or None
        The strength. None tunes it on an automatic path, and a sequence tunes it on those values.
    l1_ratio : float or sequence
        The elastic net's share of lasso. A sequence is tuned together with `alpha`.
    criterion : {"bic", "aic", "ebic", "cv", "cv1se"}
        What tunes `alpha`. "cv1se" is the strongest penalty within one standard error of the best.
    calibrate : bool
        Put the loss on the deviance scale in the information criteria.
    relax : bool
        Choose a support by the extended BIC, and refit it without a penalty.
    family : "auto", "poisson", "negative_binomial", "binomial", "gaussian", "gamma" or an object
        "poisson" is the paper's estimator. "auto" is the same, unless that fit shows the counts to
        be overdispersed: then it is "negative_binomial". With a name, the size, scale or shape is
        estimated; see `family_`. A family object fixes it.
    init : "sensitivity", "intercept" or array
        The robust start, none, or the intercept followed by the slopes.
    penalty_shape : float, optional
        SCAD's a (3.7), MCP's gamma (3) or the bridge exponent (0.5).
    penalty_factor : array of shape (n_features,), optional
        Multiplies the strength for each column; 0 always keeps it, and infinity excludes it. The
        factor of a categorical column holds for all of its levels; or give one for each of
        `term_names_`.
    cv : int, splitter or iterable of splits
        A number means that many folds of a fixed shuffle.
    ebic_gamma : float, optional
        The extended BIC charges `log n + gamma log p` a degree of freedom. 1, or 2 with `relax`.
    standardize : {"robust", "classical"}
        Whether the wild values of a column that matters are left out of its mean and scale.
    c : float, optional
        Where rho turns flat. The default gives about 95% efficiency: 2.3 for Poisson. With a
        given c, every family has the paper's loss.
    rho : {"bisquare", "smooth"}
        The bounded loss: Tukey's, or a variant with one more derivative.
    n_components : int or None
        Principal sensitivity components used by the start; None uses all.
    tol : float
        The largest violation of optimality, relative to the root of the column's curvature.
    max_iter : int
        Newton steps at one strength.
    verbose : bool or int
        Print the progress of the fit.
    n_jobs : int, optional
        Threads for the folds of cross-validation; -1 uses all processors.

    Attributes
    ----------
    coef_, intercept_
        On the scale of the user's columns.
    term_names_ : ndarray
        The name of each entry of `coef_`: a column, or `column=level`.
    family_ : Family
        With its size, scale or shape, if that was estimated.
    alpha_, l1_ratio_, df_, criterion_, objective_
        Of the chosen model; `df_` counts the intercept. With `relax`, `alpha_` is the choice on the
        path and the others describe the refit.
    converged_, n_iter_
        Whether the chosen fit reached `tol`, and in how many steps.
    robust_weights_ : ndarray of shape (n_samples,)
        From 1 for a perfect fit to 0 for a rejected row.
    path_ : Path
        The fits at every strength.

    Examples
    --------
    >>> import numpy as np, pmt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 20))
    >>> y = rng.poisson(np.exp(2 + 0.5 * X[:, 3]))
    >>> y[:10] = 500
    >>> model = pmt.MTRegressor(relax=True).fit(X, y)
    >>> np.flatnonzero(model.coef_), model.coef_[3].round(1).item()
    (array([3]), 0.5)
    >>> np.flatnonzero(model.outliers(X, y))
    array([0, 1, 2, 3, 4, 5, 6, 7, 8, 9])
    """

    def __init__(
        self,
        penalty: str | None = "lasso",
        *,
        alpha: ArrayLike | None = None,
        l1_ratio: ArrayLike = 0.5,
        criterion: str = "bic",
        calibrate: bool = True,
        relax: bool = False,
        family: str | Family = "auto",
        init: str | ArrayLike = "sensitivity",
        penalty_shape: float | None = None,
        penalty_factor: ArrayLike | None = None,
        cv: Splitter = 10,
        ebic_gamma: float | None = None,
        standardize: str = "robust",
        c: float | None = None,
        rho: str = "bisquare",
        n_components: int | None = 2,
        tol: float = 1e-7,
        max_iter: int = 1000,
        verbose: bool | int = False,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            penalty,
            alpha=alpha,
            l1_ratio=l1_ratio,
            criterion=criterion,
            calibrate=calibrate,
            family=family,
            init=init,
            penalty_shape=penalty_shape,
            penalty_factor=penalty_factor,
            cv=cv,
            ebic_gamma=ebic_gamma,
            standardize=standardize,
            tol=tol,
            max_iter=max_iter,
            verbose=verbose,
            n_jobs=n_jobs,
        )
        self.relax = relax
        self.c = c
        self.rho = rho
        self.n_components = n_components

    def _loss(self, family: Family) -> Loss:
        return default_mt_loss(family) if self._adapts_loss else mt_loss(family, self.c, self.rho)

    @property
    def _chooses_family(self) -> bool:
        return isinstance(self.family, str) and self.family == "auto"

    @property
    def _adapts_loss(self) -> bool:
        return self.c is None and self.rho == "bisquare"


class MLRegressor(PenalizedRegressor, public="pmt"):
    """Penalized maximum likelihood. For Poisson it is glmnet's `mean(mu - y eta) + penalty(beta)`.

    Not robust. The arguments and attributes are those of `MTRegressor`, less `relax`, `c`, `rho`
    and `n_components`; by default `family="poisson"`, `init="intercept"` and
    `standardize="classical"`.
    """

    def _loss(self, family: Family) -> Loss:
        return Likelihood(family)


class LSTRegressor(PenalizedRegressor, public="pmt"):
    """Least squares on the transformed response: `mean((t(y) - E t(Y))^2) + penalty(beta)`.

    Not robust. The arguments and attributes are those of `MLRegressor`.
    """

    def _loss(self, family: Family) -> Loss:
        return Transformed(family)


class RQLRegressor(PenalizedRegressor, public="pmt"):
    """The robust quasi-likelihood of Cantoni and Ronchetti (2001), penalized, for Poisson counts.

    It clips Pearson residuals at `c` and has no covariate weights, so it does not resist leverage
    points. The other arguments and the attributes are those of `MLRegressor`.
    """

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
        c: float = 1.345,
        tol: float = 1e-7,
        max_iter: int = 1000,
        verbose: bool | int = False,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            penalty,
            alpha=alpha,
            l1_ratio=l1_ratio,
            criterion=criterion,
            calibrate=calibrate,
            family=family,
            init=init,
            penalty_shape=penalty_shape,
            penalty_factor=penalty_factor,
            cv=cv,
            ebic_gamma=ebic_gamma,
            standardize=standardize,
            tol=tol,
            max_iter=max_iter,
            verbose=verbose,
            n_jobs=n_jobs,
        )
        self.c = c

    def _loss(self, family: Family) -> Loss:
        if not isinstance(family, Poisson):
            raise ArgumentError(
                f"family={family!r}: RQLRegressor has only 'poisson'. Use MTRegressor."
            )
        return QuasiLikelihood(family, number("c", self.c, above=0))
